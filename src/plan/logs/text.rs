//! The lines of a log, however it was compressed, encoded and ended.

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::GzDecoder;

const GZIP: &[u8] = b"\x1f\x8b";
/// How other kinds of compressed file start, their names, and the commands that unpack them.
const COMPRESSIONS: [(&[u8], &str, &str); 5] = [
    (b"\xfd7zXZ", "xz", "xzcat"),
    (b"BZh", "bzip2", "bzcat"),
    (b"\x28\xb5\x2f\xfd", "zstd", "zstdcat"),
    (b"\x04\x22\x4d\x18", "lz4", "lz4cat"),
    (b"PK\x03\x04", "zip", "unzip -p"),
];
/// The rest of a longer line is not looked at. All that matters comes early.
const LONGEST_LINE: usize = 64 << 10;
const BUFFER_BYTES: usize = 64 << 10;

type Bytes<'a> = Box<dyn BufRead + 'a>;

pub(super) struct Lines<'a> {
    text: Bytes<'a>,
    line: Vec<u8>,
}

impl<'a> Lines<'a> {
    /// It sets `ends_badly` if a gzipped log breaks off, or is followed by something else.
    pub(super) fn new(log: impl Read + 'a, ends_badly: &'a Cell<bool>) -> io::Result<Self> {
        let (mut start, mut text) = buffered(log)?;
        if start.starts_with(GZIP) {
            (start, text) = buffered(Gzip { member: Some(GzDecoder::new(text)), ends_badly })?;
        }
        if let Some((_, name, command)) = COMPRESSIONS.iter().find(|it| start.starts_with(it.0)) {
            let advice =
                format!("it is compressed with {name}; pipe it in through `{command} FILE`");
            return Err(io::Error::new(io::ErrorKind::InvalidData, advice));
        }
        // Windows' shell writes UTF-16 when its output is redirected.
        let wide = match start[..] {
            [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => Some(UTF_16LE),
            [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => Some(UTF_16BE),
            _ => None,
        };
        if wide.is_some() {
            text = buffered(DecodeReaderBytesBuilder::new().encoding(wide).build(text))?.1;
        }
        Ok(Self { text, line: Vec::new() })
    }

    /// The next line, without its LF, CR or CRLF.
    pub(super) fn next(&mut self) -> io::Result<Option<&[u8]>> {
        self.line.clear();
        loop {
            let bytes = self.text.fill_buf()?;
            let end = bytes.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let len = end.unwrap_or(bytes.len());
            let ending = end.map(|end| bytes[end]);
            self.line.extend(&bytes[..len.min(LONGEST_LINE - self.line.len())]);
            self.text.consume(len + usize::from(ending.is_some()));
            if ending == Some(b'\r') && self.text.fill_buf()?.starts_with(b"\n") {
                self.text.consume(1);
            }
            if ending.is_none() && len == 0 && self.line.is_empty() {
                return Ok(None);
            }
            if ending.is_some() || len == 0 {
                return Ok(Some(&self.line));
            }
        }
    }
}

/// The first few bytes, and a reader of all the bytes.
fn buffered<'a>(mut bytes: impl Read + 'a) -> io::Result<(Vec<u8>, Bytes<'a>)> {
    let mut start = Vec::new();
    bytes.by_ref().take(5).read_to_end(&mut start)?;
    let all = io::Cursor::new(start.clone()).chain(bytes);
    Ok((start, Box::new(BufReader::with_capacity(BUFFER_BYTES, all))))
}

/// One member after another, as gzip reads them.
struct Gzip<'a> {
    member: Option<GzDecoder<Bytes<'a>>>,
    ends_badly: &'a Cell<bool>,
}

impl Gzip<'_> {
    /// Skips zeros and line ends, with which tapes and editors pad a file.
    fn start_next_member(&mut self) -> io::Result<()> {
        let Some(mut rest) = self.member.take().map(GzDecoder::into_inner) else { return Ok(()) };
        loop {
            let bytes = rest.fill_buf()?;
            let padding = bytes.iter().take_while(|byte| b"\0\r\n".contains(byte)).count();
            match bytes.first() {
                None => return Ok(()),
                Some(_) if padding > 0 => rest.consume(padding),
                Some(&first) => {
                    self.ends_badly.set(first != GZIP[0]);
                    self.member = (first == GZIP[0]).then(|| GzDecoder::new(rest));
                    return Ok(());
                }
            }
        }
    }
}

impl Read for Gzip<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = self.member.as_mut().filter(|_| !buffer.is_empty()) {
            match member.read(buffer) {
                Ok(0) => self.start_next_member()?,
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                    self.ends_badly.set(true);
                    self.member = None;
                }
                outcome => return outcome,
            }
        }
        Ok(0)
    }
}
