//! Patterns that pick some of a library's files by name.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use globset::{Candidate, GlobBuilder, GlobSet};
use unicode_normalization::UnicodeNormalization;

use crate::text::escape;
use crate::{Error, Result};

/// Patterns for paths within a library, such as `.DS_Store`, `*.part` or `/drafts/`.
///
/// A pattern with a `/` before its end starts at the library's folder, and any other matches at
/// every depth. One that ends in `/` matches only folders. Matching a folder matches all within it.
/// `*` and `?` stay within a name, `**` spans folders, and `[a-z]` and `{one,two}` are choices.
///
/// ```
/// let globs = veilcast::planning::Globs::new(["*.part", "/drafts/"])?;
/// assert!(globs.matches("films/a.part") && globs.matches("drafts/2/a.mkv"));
/// assert!(!globs.matches("films/drafts/a.mkv"));
/// # Ok::<(), veilcast::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct Globs(
    /// In order of their text, and each once.
    Vec<(String, GlobSet)>,
);

impl Globs {
    /// Fails if a pattern is malformed, or could match no path within a library.
    pub fn new<P: AsRef<str>>(patterns: impl IntoIterator<Item = P>) -> Result<Self> {
        patterns.into_iter().map(|pattern| pattern.as_ref().parse::<Self>()).collect()
    }

    /// The patterns as they were given, sorted and each once.
    pub fn patterns(&self) -> Vec<&str> {
        self.0.iter().map(|(text, _)| text.as_str()).collect()
    }

    /// Whether there are no patterns.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether a pattern matches the file of this name, or a folder that it lies in.
    pub fn matches(&self, name: impl AsRef<Path>) -> bool {
        let name = name.as_ref();
        let mut folders = name.ancestors().skip(1).filter(|folder| !folder.as_os_str().is_empty());
        self.matches_entry(name, false) || folders.any(|folder| self.matches_entry(folder, true))
    }

    /// Leaves the folders above `name` out of account.
    pub(crate) fn matches_entry(&self, name: &Path, is_folder: bool) -> bool {
        // macOS and Linux spell accented letters differently.
        let accented = name.to_str().filter(|name| !self.is_empty() && !name.is_ascii());
        let composed = accented.map(|name| name.nfc().collect::<String>());
        let name = Candidate::new(composed.as_ref().map_or(name, Path::new));
        let mut fitting = self.0.iter().filter(|(text, _)| is_folder || !text.ends_with('/'));
        fitting.any(|(_, glob)| glob.is_match_candidate(&name))
    }
}

/// One pattern.
impl FromStr for Globs {
    type Err = Error;

    fn from_str(pattern: &str) -> Result<Self> {
        let malformed = |fault: &dyn fmt::Display| {
            Error::invalid(escape(format!("\"{pattern}\" is not a usable pattern: {fault}")))
        };
        let whole = anchored(pattern).map_err(|fault| malformed(&fault))?;
        let glob = GlobBuilder::new(&whole).literal_separator(true).empty_alternates(true).build();
        let glob = glob.and_then(|glob| GlobSet::builder().add(glob).build());
        Ok(Self(vec![(pattern.to_owned(), glob.map_err(|error| malformed(error.kind()))?)]))
    }
}

/// The patterns of them all.
impl FromIterator<Self> for Globs {
    fn from_iter<I: IntoIterator<Item = Self>>(all: I) -> Self {
        let mut patterns: Vec<_> = all.into_iter().flat_map(|globs| globs.0).collect();
        patterns.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        patterns.dedup_by(|a, b| a.0 == b.0);
        Self(patterns)
    }
}

/// The pattern as it must match a whole path from the library's folder.
fn anchored(pattern: &str) -> Result<String, &'static str> {
    let steps: Vec<&str> = pattern.split('/').filter(|step| !matches!(*step, "" | ".")).collect();
    if steps.is_empty() || steps.contains(&"..") {
        return Err("it names nothing within the library");
    }
    let anywhere = if pattern.trim_end_matches('/').contains('/') { "" } else { "**/" };
    Ok(format!("{anywhere}{}", steps.join("/")).nfc().collect())
}

impl PartialEq for Globs {
    fn eq(&self, other: &Self) -> bool {
        self.patterns() == other.patterns()
    }
}

impl Eq for Globs {}

impl fmt::Debug for Globs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Globs").field(&self.patterns()).finish()
    }
}

/// The patterns, with commas between them and with control characters spelled out.
impl fmt::Display for Globs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&escape(self.patterns().join(", ")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_as_the_manual_says() {
        let names = ["a.tmp", "tmp", "x/a.tmp", "x/tmp/a", "x/y/b"];
        for (pattern, expected) in [
            ("*.tmp", &["a.tmp", "x/a.tmp"][..]),
            ("/*.tmp", &["a.tmp"]),
            ("./tmp", &["tmp"]),
            ("tmp", &["tmp", "x/tmp/a"]),
            ("tmp/", &["x/tmp/a"]),
            ("x/*.tmp", &["x/a.tmp"]),
            ("x/?", &["x/y/b"]),
            ("x/**", &["x/a.tmp", "x/tmp/a", "x/y/b"]),
            ("**/{a,b}", &["x/tmp/a", "x/y/b"]),
            ("y/b", &[]),
        ] {
            let globs = Globs::new([pattern]).unwrap();
            let matched: Vec<_> = names.into_iter().filter(|name| globs.matches(name)).collect();
            assert_eq!(matched, expected, "{pattern}");
        }
        for (pattern, name) in [("caf\u{e9}*", "cafe\u{301}s"), ("cafe\u{301}*", "caf\u{e9}s")] {
            assert!(Globs::new([pattern]).unwrap().matches(name));
        }
        for pattern in ["", "/", "../x", "[a", "{a"] {
            assert!(Globs::new([pattern]).is_err(), "{pattern}");
        }
    }
}
