//! Sizes as people type and read them.

use std::fmt;
use std::str::FromStr;

use crate::text::escape;
use crate::{Error, Result};

/// A number of bytes, or a share of a library.
///
/// It parses from forms such as `25%`, `4096`, `500MB`, `10 GB`, `10GiB` and `1.5g`. Case does not
/// matter. `GB` is 10^9 bytes; `GiB`, `Gi` and a bare `G` are 2^30, as in GNU tools.
#[derive(Clone, Copy, PartialEq, Debug)]
#[non_exhaustive]
pub enum Size {
    /// So many bytes.
    Bytes(u64),
    /// A share of the bytes of all the library's files: 0.25 is 25%.
    Share(f64),
}

impl Size {
    /// In bytes, rounded down, for a library of this size.
    pub fn of(self, library_bytes: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Share(share) => (share * library_bytes as f64) as u64,
        }
    }
}

impl FromStr for Size {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        parse(text.trim()).ok_or_else(|| {
            Error::invalid(format!(
                "\"{}\" is not a size; write a share such as 25%, or bytes such as 500MB, 10GiB or 1.5g",
                escape(text)
            ))
        })
    }
}

fn parse(text: &str) -> Option<Size> {
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    let number = &text[..end];
    let unit = text[end..].trim_start().to_ascii_lowercase();
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = [whole, fraction].concat().parse().ok()?;
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    let multiplier = match unit.as_str() {
        "%" => return Some(Size::Share(digits as f64 / (divisor as f64 * 100.0))),
        "" | "b" => digits.is_multiple_of(divisor).then_some(1)?,
        _ => {
            let (prefix, rest) = unit.split_at_checked(1)?;
            let base: u128 = match rest {
                "b" => 1000,
                "" | "i" | "ib" => 1024,
                _ => return None,
            };
            base.pow("kmgtp".find(prefix)? as u32 + 1)
        }
    };
    u64::try_from(digits.checked_mul(multiplier)? / divisor).ok().map(Size::Bytes)
}

/// Bytes show to three figures, as `1.50 GiB`.
impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Bytes(bytes) => Human(bytes).fmt(f),
            Self::Share(share) => f.pad(&format!("{}%", (share * 1e8).round() / 1e6)),
        }
    }
}

/// Shows a byte count to three figures.
pub(crate) struct Human(pub(crate) u64);

impl fmt::Display for Human {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = self.0.max(1).ilog(1024);
        let value = self.0 as f64 / 1024f64.powi(power as i32);
        let decimals =
            if power == 0 { 0 } else { usize::from(value < 100.0) + usize::from(value < 10.0) };
        let unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize];
        f.pad(&format!("{value:.decimals$} {unit}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_parse_as_people_type_them() {
        for (text, bytes) in [
            ("0", 0),
            ("4096", 4096),
            ("12 B", 12),
            ("10GiB", 10 << 30),
            (" 10 GB ", 10_000_000_000),
            ("10\u{a0}gb", 10_000_000_000),
            ("1.5g", 3 << 29),
            (".5Mi", 1 << 19),
            ("2.kB", 2000),
            ("0.001KiB", 1),
        ] {
            assert_eq!(text.parse::<Size>().unwrap(), Size::Bytes(bytes), "{text}");
        }
        assert_eq!("12.5 %".parse::<Size>().unwrap().of(800), 100);
        for bad in
            ["", "%", "-1G", "1,5G", "1e3", "1..2G", "0.25", "NaN%", "5 éB", "1GBs", "99999PiB"]
        {
            assert!(bad.parse::<Size>().is_err(), "{bad}");
        }
    }

    #[test]
    fn sizes_show_to_three_figures() {
        let shown =
            [0, 1023, 1536, 10 << 20, 999 << 30, u64::MAX].map(|bytes| Human(bytes).to_string());
        assert_eq!(shown, ["0 B", "1023 B", "1.50 KiB", "10.0 MiB", "999 GiB", "16.0 EiB"]);
        assert_eq!(Size::Share(0.07).to_string(), "7%");
    }
}
