//! Makes untrusted text safe to show.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Spells out every byte that is not UTF-8, and every character that could drive a terminal or
/// reorder the text around it.
pub(crate) fn escape(bytes: impl AsRef<[u8]>) -> String {
    let mut text = String::new();
    for chunk in bytes.as_ref().utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() || changes_layout(character) {
                text.extend(character.escape_default());
            } else {
                text.push(character);
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

/// Bidirectional controls, and the line and paragraph separators.
fn changes_layout(character: char) -> bool {
    matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// A path, as errors name it.
pub(crate) fn label(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

#[cfg(test)]
mod tests {
    use super::escape;

    #[test]
    fn only_harmful_text_is_spelled_out() {
        assert_eq!(escape("日本語 é/-x"), "日本語 é/-x");
        assert_eq!(escape("a\x1b[2J\n\u{9b}\u{202e}"), "a\\u{1b}[2J\\n\\u{9b}\\u{202e}");
        assert_eq!(escape(b"caf\xe9"), "caf\\xe9");
    }
}
