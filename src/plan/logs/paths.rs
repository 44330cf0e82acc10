//! From the target of a request to a file of the library.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use percent_encoding::percent_decode;
use unicode_normalization::UnicodeNormalization;

use crate::Name;

/// What a server sends for a folder, in order of preference.
const INDEX_PAGES: [&str; 2] = ["index.html", "index.htm"];
/// No more steps than this are tried as a prefix.
const DEEPEST_PREFIX: usize = 8;

/// A target's path, decoded, with `/` before each step and with no empty, `.` or `..` steps.
pub(super) fn path_of(target: &[u8]) -> Vec<u8> {
    let mut path = target.split(|byte| b"?#".contains(byte)).next().unwrap_or_default();
    // A request to a proxy names the host too.
    if !path.starts_with(b"/")
        && let Some(at) = path.windows(3).position(|mark| mark == b"://")
    {
        path = &path[at + 3..];
        path = &path[path.iter().position(|&byte| byte == b'/').unwrap_or(path.len())..];
    }
    let decoded: Vec<u8> = percent_decode(&unescaped(path)).collect();
    let mut tidy = Vec::with_capacity(decoded.len() + 1);
    for step in decoded.split(|&byte| byte == b'/') {
        match step {
            b"" | b"." => {}
            b".." => tidy.truncate(tidy.iter().rposition(|&byte| byte == b'/').unwrap_or(0)),
            _ => {
                tidy.push(b'/');
                tidy.extend_from_slice(step);
            }
        }
    }
    tidy
}

/// Servers write a quote as `\"` or `\x22`, and do likewise with other awkward bytes.
fn unescaped(mut text: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(text.len());
    loop {
        let mut decoded = [0];
        let (byte, rest) = match text {
            [] => return bytes,
            [b'\\', b'x', a, b, rest @ ..]
                if hex::decode_to_slice([*a, *b], &mut decoded).is_ok() =>
            {
                (decoded[0], rest)
            }
            [b'\\', plain @ (b'\\' | b'"'), rest @ ..] | [plain, rest @ ..] => (*plain, rest),
        };
        bytes.push(byte);
        text = rest;
    }
}

/// Finds a library's files by their paths.
pub(super) struct Finder(HashMap<Vec<u8>, u32>);

impl Finder {
    pub(super) fn new(names: &[&Name]) -> Self {
        let paths =
            || names.iter().zip(0..).map(|(name, at)| ([b"/", name.as_bytes()].concat(), at));
        let mut files: HashMap<Vec<u8>, u32> = paths().collect();
        for (path, file) in paths() {
            if let Some(path) = composed(&path) {
                files.entry(path).or_insert(file);
            }
        }
        for page in INDEX_PAGES.map(|page| format!("/{page}")) {
            for (path, file) in paths() {
                if let Some(folder) = path.strip_suffix(page.as_bytes()) {
                    files.entry(folder.to_vec()).or_insert(file);
                }
            }
        }
        Self(files)
    }

    /// The index of the file that a server has at `path`, if it has the library at `prefix`.
    pub(super) fn find(&self, path: &[u8], prefix: &[u8]) -> Option<u32> {
        let within = path.strip_prefix(prefix)?;
        let respelled = |spell: &Spelling| self.0.get(&spell(within)?);
        self.0.get(within).or_else(|| SPELLINGS.iter().find_map(respelled)).copied()
    }

    /// The prefix under which the most of these paths are files. Of equals it takes the shortest.
    pub(super) fn likeliest_prefix<'a>(&self, paths: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
        let mut votes = BTreeMap::<&[u8], usize>::new();
        for path in paths {
            // Any path at all would be the prefix of the library's own index page, so a prefix ends
            // only before a slash, or is the whole of an empty path.
            let slashes = (0..path.len()).filter(|&at| path[at] == b'/').take(DEEPEST_PREFIX + 1);
            let ends = if path.is_empty() { vec![0] } else { slashes.collect() };
            for end in ends {
                if self.find(path, &path[..end]).is_some() {
                    *votes.entry(&path[..end]).or_default() += 1;
                }
            }
        }
        let best = votes.into_iter().min_by_key(|&(prefix, votes)| (Reverse(votes), prefix.len()));
        best.map(|(prefix, _)| prefix.to_vec()).unwrap_or_default()
    }
}

type Spelling = fn(&[u8]) -> Option<Vec<u8>>;

/// What is tried for a path that names no file as it stands.
const SPELLINGS: [Spelling; 4] = [composed, from_windows, decoded_again, with_spaces];

/// An editor or a shell on Windows may have saved the log in its own encoding.
fn from_windows(path: &[u8]) -> Option<Vec<u8>> {
    let is_other = str::from_utf8(path).is_err();
    is_other
        .then(|| encoding_rs::WINDOWS_1252.decode_without_bom_handling(path).0.as_bytes().into())
}

/// CloudFront encodes the percent signs of a request once more.
fn decoded_again(path: &[u8]) -> Option<Vec<u8>> {
    path.contains(&b'%').then(|| percent_decode(path).collect())
}

/// IIS writes a plus for a space.
fn with_spaces(path: &[u8]) -> Option<Vec<u8>> {
    let spaced = |&byte: &u8| if byte == b'+' { b' ' } else { byte };
    path.contains(&b'+').then(|| path.iter().map(spaced).collect())
}

/// macOS and Linux spell accented letters differently.
fn composed(path: &[u8]) -> Option<Vec<u8>> {
    let text = str::from_utf8(path).ok().filter(|text| !text.is_ascii())?;
    Some(text.nfc().collect::<String>().into_bytes())
}
