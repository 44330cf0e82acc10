//! File names in a catalog, and finding the one that a person meant.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;

use unicode_normalization::UnicodeNormalization;

use crate::text::escape;
use crate::{Error, Result, limits};

/// A file's path within its library, with `/` between folders. It need not be UTF-8.
///
/// It is always relative, with no `.` or `..` step, so joining it to a folder stays within that
/// folder. It displays and serializes with control characters and stray bytes spelled out.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Box<[u8]>);

impl Name {
    pub(crate) fn new(bytes: &[u8]) -> Result<Self> {
        limits::NAME_BYTES.check(bytes.len() as u64, "shorten the name")?;
        let plain = |step: &[u8]| !matches!(step, b"" | b"." | b"..") && !step.contains(&0);
        if bytes.split(|&byte| byte == b'/').all(plain) {
            return Ok(Self(bytes.into()));
        }
        Err(Error::invalid(format!("\"{}\" is not a plain relative path", escape(bytes))))
    }

    /// The exact bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl AsRef<OsStr> for Name {
    fn as_ref(&self) -> &OsStr {
        OsStr::from_bytes(&self.0)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&escape(&self.0))
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

impl serde::Serialize for Name {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// The index of the item with the name that was typed. `items` are in order of name.
///
/// An exact match wins. Failing that, a name matches in another Unicode normalization, or as it is
/// displayed. `./` and doubled slashes are ignored.
pub(crate) fn find<T>(items: &[T], name_of: impl Fn(&T) -> &Name, typed: &[u8]) -> Result<usize> {
    let steps = typed.split(|&byte| byte == b'/').filter(|step| !matches!(*step, b"" | b"."));
    let root: &[u8] = if typed.starts_with(b"/") { b"/" } else { b"" };
    let tidy = [root, &steps.collect::<Vec<_>>().join(&b'/')].concat();
    if let Ok(index) = items.binary_search_by(|item| name_of(item).as_bytes().cmp(&tidy)) {
        return Ok(index);
    }

    let comparable = |bytes: &[u8]| escape(bytes).nfc().collect::<String>();
    let wanted = comparable(&tidy);
    let names = || items.iter().map(|item| comparable(name_of(item).as_bytes())).enumerate();
    let mut matches = names().filter(|(_, name)| *name == wanted).map(|(index, _)| index);
    match (matches.next(), matches.next()) {
        (Some(index), None) => Ok(index),
        (Some(_), Some(_)) => Err(Error::invalid(format!(
            "several files are named \"{wanted}\", in different encodings; give the exact bytes of one"
        ))),
        (None, _) => {
            let nearest = nearest(&wanted, names()).map(|index| name_of(&items[index]).to_string());
            Err(Error::UnknownFile { name: escape(typed), nearest })
        }
    }
}

/// The name that is the fewest edits away, ignoring case, if that is under half of its length.
/// A right file name in the wrong folder counts as two edits.
fn nearest(wanted: &str, names: impl Iterator<Item = (usize, String)>) -> Option<usize> {
    // The distance takes quadratic time, and the end of a path is what tells files apart.
    let tail = |name: &str| name.to_lowercase().chars().rev().take(64).collect::<String>();
    let file_name = |reversed: &str| reversed.split('/').next().map(str::to_owned);
    let wanted = tail(wanted);
    let distances = names.filter_map(|(index, name)| {
        let name = tail(&name);
        let edits = strsim::osa_distance(&wanted, &name);
        let edits = if file_name(&name) == file_name(&wanted) { edits.min(2) } else { edits };
        (edits <= name.chars().count().div_ceil(2)).then_some((edits, index))
    });
    distances.min().map(|(_, index)| index)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_leave_its_folder() {
        for bad in ["", "/etc/passwd", "../x", "a/../../x", "a//b", "a/", "./a", "a\0b"] {
            assert!(Name::new(bad.as_bytes()).is_err(), "{bad:?}");
        }
        assert!(Name::new(b"..a/-b/c..").is_ok());
    }

    #[test]
    fn names_are_found_as_people_type_them() {
        let names = [
            &b"caf\xc3\xa9.txt"[..],
            b"films/trailer.mkv",
            b"raw\xff",
            "\u{212b}".as_bytes(),
            "A\u{30a}".as_bytes(),
        ];
        let mut names = names.map(|name| Name::new(name).unwrap());
        names.sort();
        let found = |typed: &str| {
            find(&names, |name| name, typed.as_bytes()).map(|at| names[at].to_string())
        };
        assert_eq!(found("cafe\u{301}.txt").unwrap(), "café.txt");
        assert_eq!(found("./films//trailer.mkv").unwrap(), "films/trailer.mkv");
        assert_eq!(found("raw\\xff").unwrap(), "raw\\xff");
        assert_eq!(found("\u{212b}").unwrap(), "\u{212b}");
        assert!(matches!(found("\u{c5}"), Err(Error::Invalid { .. })));

        let suggested = |typed| match found(typed) {
            Err(Error::UnknownFile { nearest, .. }) => nearest,
            other => panic!("{other:?}"),
        };
        for typo in ["films/trialer.mkv", "trailer.mkv", "FILMS/Trailer.mkv", "/films/trailer.mkv"]
        {
            assert_eq!(suggested(typo).unwrap(), "films/trailer.mkv");
        }
        assert_eq!(suggested("nothing like it"), None);
    }
}
