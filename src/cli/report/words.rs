//! Values as the words of a report.

use std::fmt::Display;
use std::path::Path;

use veilcast::planning::Size;
use veilcast::reports::Work;
use veilcast::running::FeedKind;

pub fn bytes(bytes: u64) -> Size {
    Size::Bytes(bytes)
}

/// A path as one word for a shell. One that is unsafe to print is left for the reader to fill in.
pub fn quoted(path: &Path, stand_in: &str) -> String {
    match path.to_str() {
        Some(text) if text.starts_with('-') => word(&format!("./{text}"), stand_in),
        text => word(text.unwrap_or(stand_in), stand_in),
    }
}

/// Any text as one word for a shell, or `stand_in` if it is unsafe to print.
pub fn word(text: &str, stand_in: &str) -> String {
    if text.contains(char::is_control) {
        return stand_in.to_owned();
    }
    let plain = text.chars().all(|c| c.is_alphanumeric() || "/._-+,:@".contains(c));
    if plain { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// `1 key`, `2 keys`.
pub fn count(number: impl Display, noun: &str) -> String {
    let number = number.to_string();
    format!("{number} {noun}{}", if number == "1" { "" } else { "s" })
}

pub fn percent(part: u64, whole: u64) -> String {
    format!("{:.1}%", 100.0 * part as f64 / whole.max(1) as f64)
}

/// A size, and its share of the library if that has any bytes.
pub fn of_library(size: u64, library_bytes: u64) -> String {
    match library_bytes {
        0 => bytes(size).to_string(),
        _ => format!("{}, {} of the library", bytes(size), percent(size, library_bytes)),
    }
}

/// Ascending numbers, with runs shortened: `1-4, 9`.
pub fn numbers(numbers: &[u32]) -> String {
    if numbers.is_empty() {
        return "none".to_owned();
    }
    let mut words = Vec::new();
    for run in numbers.chunk_by(|a, b| a.checked_add(1) == Some(*b)) {
        match run {
            [first, _, .., last] => words.push(format!("{first}-{last}")),
            short => words.extend(short.iter().map(u32::to_string)),
        }
    }
    words.join(", ")
}

pub fn feed(kind: FeedKind) -> String {
    match kind {
        FeedKind::Whole => "a whole feed".to_owned(),
        FeedKind::ForTier(tier) => format!("a feed for keys of tier {}", tier + 1),
        _ => "a feed for keys".to_owned(),
    }
}

/// The only tier that a feed is for, counting from 1.
pub fn tier_of_feed(kind: FeedKind) -> Option<usize> {
    let FeedKind::ForTier(tier) = kind else { return None };
    Some(tier + 1)
}

/// The back end, and what `--verify` checked.
pub fn backend(work: &Work) -> String {
    match work.verified_stripes {
        0 => work.backend.clone(),
        checked => {
            format!("{}; {checked} of {} verified", work.backend, count(work.stripes, "stripe"))
        }
    }
}

/// Such as " of tiers 1, 3", for tiers that count from 0. It is empty for a catalog of one tier.
pub fn of_tiers(tiers: &[usize], catalog: &veilcast::Catalog) -> String {
    let named: Vec<u32> = tiers.iter().map(|&tier| tier as u32 + 1).collect();
    match (catalog.tiers().len(), tiers.len()) {
        (1, _) => String::new(),
        (_, 1) => format!(" of tier {}", numbers(&named)),
        _ => format!(" of tiers {}", numbers(&named)),
    }
}
