//! The lines of a log, however it was compressed, encoded and ended.

use std::io::{self, BufRead, BufReader, Read};

use flate2::bufread::MultiGzDecoder;

/// The rest of a longer line is not looked at. All that matters comes early.
const LONGEST_LINE: usize = 16 << 10;
const BUFFER_BYTES: usize = 64 << 10;

pub(super) struct Lines<'a> {
    text: Box<dyn BufRead + 'a>,
    line: Vec<u8>,
}

impl<'a> Lines<'a> {
    pub(super) fn new(log: impl Read + 'a) -> io::Result<Self> {
        let (mut start, mut text) = buffered(log)?;
        if start == [0x1f, 0x8b] {
            (start, text) = buffered(MultiGzDecoder::new(text))?;
        }
        // Windows' shell writes UTF-16 when its output is redirected.
        text = match start[..] {
            [0xff, 0xfe] => buffered(Utf16 { text, unit: u16::from_le_bytes })?.1,
            [0xfe, 0xff] => buffered(Utf16 { text, unit: u16::from_be_bytes })?.1,
            _ => text,
        };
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

/// The first two bytes, and a reader of all the bytes.
fn buffered<'a>(mut bytes: impl Read + 'a) -> io::Result<(Vec<u8>, Box<dyn BufRead + 'a>)> {
    let mut start = Vec::new();
    bytes.by_ref().take(2).read_to_end(&mut start)?;
    let all = io::Cursor::new(start.clone()).chain(bytes);
    Ok((start, Box::new(BufReader::with_capacity(BUFFER_BYTES, all))))
}

/// Reads UTF-16 as ASCII. Servers escape all else in the fields that matter.
struct Utf16<R> {
    text: R,
    unit: fn([u8; 2]) -> u16,
}

impl<R: Read> Read for Utf16<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut bytes = Vec::new();
        self.text.by_ref().take(2 * buffer.len() as u64).read_to_end(&mut bytes)?;
        let (units, _) = bytes.as_chunks();
        for (byte, &unit) in buffer.iter_mut().zip(units) {
            *byte = match (self.unit)(unit) {
                ascii @ ..0x80 => ascii as u8,
                0xfeff => b' ',
                _ => b'?',
            };
        }
        Ok(units.len())
    }
}
