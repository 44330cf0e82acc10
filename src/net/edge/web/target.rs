//! From the path of a request to a file of the catalog.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::net::edge::view::View;

const PREFIX: &[u8] = b"/files/";
/// What is sent for a folder, in order of preference.
const INDEX_PAGES: [&str; 2] = ["index.html", "index.htm"];
/// All but these are percent-encoded in a redirect, so that no name can be more than a path in it.
const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub enum Target {
    /// By its place in the catalog.
    File(usize),
    /// A folder that was named without its last slash, and the path that has it.
    Folder(String),
    Missing,
}

/// A path that has been decoded, and has no empty, `.` or `..` steps.
pub struct Path(pub Vec<u8>);

impl Path {
    /// `None` if it climbs above the root.
    pub fn parse(encoded: &str) -> Option<Self> {
        let decoded: Vec<u8> = percent_decode_str(encoded).collect();
        let mut path = Vec::new();
        let mut is_folder = true;
        for step in decoded.strip_prefix(b"/")?.split(|&byte| byte == b'/') {
            is_folder = matches!(step, b"" | b"." | b"..");
            if step == b".." {
                path.truncate(path.iter().rposition(|&byte| byte == b'/')?);
            } else if !is_folder {
                path.extend([b"/", step].concat());
            }
        }
        if is_folder {
            path.push(b'/');
        }
        Some(Self(path))
    }

    /// Whether it could be a file's at all.
    pub fn is_served(&self, at_root: bool) -> bool {
        at_root || [&self.0[..], b"/"].concat().starts_with(PREFIX)
    }

    pub fn find(&self, view: &View, at_root: bool) -> Target {
        let file = |path: &[u8]| {
            let names = [path.strip_prefix(PREFIX), path.strip_prefix(b"/").filter(|_| at_root)];
            names.into_iter().flatten().find_map(|name| view.find(name))
        };
        let index_page = |folder: &[u8]| {
            INDEX_PAGES.iter().find_map(|it| file(&[folder, it.as_bytes()].concat()))
        };
        if self.0.ends_with(b"/") {
            return index_page(&self.0).map_or(Target::Missing, Target::File);
        }
        if let Some(index) = file(&self.0) {
            return Target::File(index);
        }
        let folder = [&self.0[..], b"/"].concat();
        match index_page(&folder) {
            Some(_) => Target::Folder(percent_encode(&folder, ESCAPED).to_string()),
            None => Target::Missing,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Path;

    #[test]
    fn dot_segments_and_doubled_slashes_are_resolved_after_decoding() {
        for (encoded, expected) in [
            ("/", Some("/")),
            ("//a///b", Some("/a/b")),
            ("/a/./b/.", Some("/a/b/")),
            ("/a/b/..", Some("/a/")),
            ("/a/%2e%2E%2fb", Some("/b")),
            ("/a/%252e/...", Some("/a/%2e/...")),
            ("/a/../..", None),
            ("*", None),
        ] {
            let parsed = Path::parse(encoded).map(|path| String::from_utf8(path.0).unwrap());
            assert_eq!(parsed.as_deref(), expected, "{encoded}");
        }
    }
}
