//! Reads JSON files, in any of the ways that editors and shells save text.

use serde::de::DeserializeOwned;
use zeroize::{Zeroize, Zeroizing};

use super::envelope::check_version;
use crate::limits::Limit;
use crate::storage::Source;
use crate::text::escape;
use crate::{Error, Result};

const MARK: &[u8] = "\u{feff}".as_bytes();

/// A file's text in UTF-8. It can be parsed more than once, such as first for its version.
pub(crate) struct Json<'a> {
    source: &'a Source,
    /// What the file should be, such as `a veilcast catalog`.
    noun: &'a str,
    text: Vec<u8>,
    secret: bool,
}

impl<'a> Json<'a> {
    /// Reads a file of at most `limit` bytes.
    pub(crate) fn read(source: &'a Source, noun: &'a str, limit: &Limit) -> Result<Self> {
        Self { source, noun, text: source.read_all(limit)?, secret: false }.in_utf8()
    }

    /// Reads a file whose text is never quoted in an error, and is wiped from memory.
    #[cfg(any(feature = "net", test))]
    pub(crate) fn read_secret(source: &'a Source, noun: &'a str, limit: &Limit) -> Result<Self> {
        Self { source, noun, text: source.read_all(limit)?, secret: true }.in_utf8()
    }

    fn in_utf8(self) -> Result<Self> {
        let Some(encoding) = Wide::of(&self.text) else { return Ok(self) };
        // Room for the longest outcome, since growing would leave unwiped copies behind.
        let mut narrow = Self { text: Vec::with_capacity(self.text.len() / 2 * 3), ..self };
        for character in encoding.characters(&self.text) {
            let Some(character) = character else {
                let bits = 8 * encoding.unit_bytes;
                let line = last_line(&narrow.text);
                return Err(self.refuse(&format!("line {line} is not UTF-{bits}")));
            };
            narrow.text.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        }
        Ok(narrow)
    }

    /// Reads the members `format` and `version` first and alone, so that a newer file is reported as
    /// newer whatever else it holds.
    pub(crate) fn expect_format(&self, format: &str, newest: u32) -> Result<()> {
        #[derive(serde::Deserialize)]
        struct Heading {
            format: String,
            version: u32,
        }
        let heading = self.parse::<Heading>()?;
        let file = self.source.label();
        if heading.format != format {
            return Err(Error::damaged(file, format!("it is not {}", self.noun)));
        }
        check_version(heading.version, newest, file)
    }

    pub(crate) fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        let mut text = &self.text[..];
        while let Some(rest) = text.strip_prefix(MARK) {
            text = rest;
        }
        serde_json::from_slice(text).map_err(|error| self.refuse(&self.explain(&error)))
    }

    fn explain(&self, error: &serde_json::Error) -> String {
        if let Err(fault) = str::from_utf8(&self.text)
            && let line = last_line(&self.text[..fault.valid_up_to()])
            && line <= error.line()
        {
            return format!("line {line} is not UTF-8; save the file as UTF-8");
        }
        let mut full = error.to_string();
        let place = format!(" at line {} column {}", error.line(), error.column());
        let fault = full.strip_suffix(&place).unwrap_or(&full);
        // Only these messages quote what the parser met, which can be long, hostile or secret.
        let quotes = error.is_data() && !fault.starts_with("missing field");
        let fault = if quotes && self.secret { "a wrong value" } else { fault };
        let explanation = escape(fault).chars().take(300).chain(place.chars()).collect();
        full.zeroize();
        explanation
    }

    fn refuse(&self, fault: &str) -> Error {
        self.source.damaged(format_args!("it is not {} ({fault})", self.noun))
    }
}

impl Drop for Json<'_> {
    fn drop(&mut self) {
        if self.secret {
            self.text.zeroize();
        }
    }
}

/// Whether a file that starts so is text. The start of a binary file has several zero bytes, even
/// when it is damaged.
pub(crate) fn is_text(start: &[u8]) -> bool {
    !start.contains(&0) || Wide::of(start).is_some()
}

/// The ASCII characters at the start of a text, without white space.
pub(crate) fn gist(start: &[u8]) -> Zeroizing<Vec<u8>> {
    let mut gist = Zeroizing::new(start.to_vec());
    gist.retain(u8::is_ascii_graphic);
    gist
}

fn last_line(text: &[u8]) -> usize {
    text.split(|&byte| byte == b'\n').count()
}

/// UTF-16 or UTF-32, in which Windows' editors and shells save text.
#[derive(Clone, Copy)]
struct Wide {
    unit_bytes: usize,
    big_endian: bool,
}

impl Wide {
    /// Known by its byte-order mark, or else by the way in which JSON starts.
    fn of(bytes: &[u8]) -> Option<Self> {
        let all = [(4, false), (4, true), (2, false), (2, true)];
        all.into_iter().map(|(unit_bytes, big_endian)| Self { unit_bytes, big_endian }).find(
            |wide| {
                let first =
                    bytes.get(..wide.unit_bytes).and_then(|unit| char::from_u32(wide.number(unit)));
                matches!(first, Some('\u{feff}' | '{' | ' ' | '\t' | '\r' | '\n'))
            },
        )
    }

    fn number(self, unit: &[u8]) -> u32 {
        let append = |number: u32, byte: &u8| number << 8 | u32::from(*byte);
        if self.big_endian { unit.iter().fold(0, append) } else { unit.iter().rfold(0, append) }
    }

    /// `None` stands for bytes that are no character.
    fn characters(self, bytes: &[u8]) -> impl Iterator<Item = Option<char>> {
        let units = bytes.chunks_exact(self.unit_bytes);
        let half_a_unit = (!units.remainder().is_empty()).then_some(None);
        let numbers = units.map(move |unit| self.number(unit));
        let characters: Box<dyn Iterator<Item = _>> = match self.unit_bytes {
            2 => Box::new(char::decode_utf16(numbers.map(|unit| unit as u16)).map(Result::ok)),
            _ => Box::new(numbers.map(char::from_u32)),
        };
        characters.chain(half_a_unit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::limits::CATALOG_BYTES;

    #[derive(serde::Deserialize, Debug)]
    struct Login {
        name: String,
        pin: u32,
    }

    fn read(bytes: &[u8]) -> Result<Login> {
        Json::read_secret(&Source::from(bytes.to_vec()), "a login", &CATALOG_BYTES)?.parse()
    }

    fn encodings(text: &str) -> [Vec<u8>; 5] {
        [
            text.into(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
            text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
        ]
    }

    #[test]
    fn every_encoding_gives_the_same_values() {
        for start in ["", "\u{feff}", "\u{feff}\u{feff}", "\r\n"] {
            for bytes in encodings(&format!("{start}{{\r\n\"name\": \"é😀\", \"pin\": 7}}\r\n"))
            {
                let Login { name, pin } = read(&bytes).unwrap();
                assert_eq!((&*name, pin, is_text(&bytes[..16])), ("é😀", 7, true));
            }
        }
    }

    #[test]
    fn an_error_gives_its_line_and_no_secret() {
        for line in ["\"pin\": \"hunter2\"}", "\"pin\": hunter2}", "\"hunter2\": 1}", "\"hunter2"] {
            for bytes in encodings(&format!("{{\n\"name\": \"\",\n{line}")) {
                let message = read(&bytes).unwrap_err().to_string();
                assert!(message.contains("line 3") && !message.contains("hunter"), "{message}");
            }
        }
        for (bytes, fault) in [
            (&b"{\n\"name\": \"caf\xe9\"}"[..], "line 2 is not UTF-8"),
            (b"{\0\n\0\"", "line 2 is not UTF-16"),
        ] {
            assert!(read(bytes).unwrap_err().to_string().contains(fault));
        }
    }
}
