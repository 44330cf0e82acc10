//! Groups a library's files into units: what one request brings, which is a file or a bundle.

use std::cmp::Ordering;
use std::path::Path;

use crate::{Globs, Name, Result};

/// A file, or those files of a bundle that are pinned, or those that are not.
pub(crate) struct Unit {
    /// Indices into the library's files, in the order in which they lie in a slot.
    pub(crate) files: Vec<usize>,
    pub(crate) bytes: u64,
    /// The share of all requests that are for it, which the planner fills in.
    pub(crate) chance: f64,
    /// Whether the settings ask for it to be pinned.
    pub(crate) pinned: bool,
    pub(crate) bundle: Option<Name>,
}

/// `files` are in order of name, so those of a folder are neighbours.
pub(crate) fn of(files: &[(Name, u64)], pin: &Globs, bundle: &Globs) -> Result<Vec<Unit>> {
    let folders: Vec<_> = files.iter().map(|(name, _)| bundle_of(name, bundle)).collect();
    let indices: Vec<usize> = (0..files.len()).collect();
    let mut units = Vec::new();
    for members in indices.chunk_by(|&a, &b| folders[a].is_some() && folders[a] == folders[b]) {
        let bundle = folders[members[0]].map(Name::new).transpose()?;
        let mut members = members.to_vec();
        members.sort_by(|&a, &b| playing_order(files[a].0.as_bytes(), files[b].0.as_bytes()));
        let is_pinned = |&file: &usize| !pin.is_empty() && pin.matches(Path::new(&files[file].0));
        let (kept, sent): (Vec<_>, Vec<_>) = members.into_iter().partition(is_pinned);
        for (members, pinned) in [(kept, true), (sent, false)] {
            if !members.is_empty() {
                let bytes = members.iter().fold(0, |sum, &file| files[file].1.saturating_add(sum));
                let bundle = bundle.clone();
                units.push(Unit { files: members, bytes, chance: 0.0, pinned, bundle });
            }
        }
    }
    Ok(units)
}

/// The outermost folder above the file that matches.
fn bundle_of<'a>(name: &'a Name, globs: &Globs) -> Option<&'a [u8]> {
    if globs.is_empty() {
        return None;
    }
    let folders = Path::new(name).ancestors().skip(1).filter(|path| !path.as_os_str().is_empty());
    let outermost = folders.filter(|folder| globs.matches_entry(folder, true)).last()?;
    Some(&name.as_bytes()[..outermost.as_os_str().len()])
}

/// Playlists come first, since a player reads them first. Numbers compare by their values.
fn playing_order(a: &[u8], b: &[u8]) -> Ordering {
    let playlists_first = is_playlist(b).cmp(&is_playlist(a));
    playlists_first.then_with(|| words(a).cmp(words(b))).then_with(|| a.cmp(b))
}

fn is_playlist(name: &[u8]) -> bool {
    let name = name.to_ascii_lowercase();
    [".m3u8", ".m3u", ".mpd"].iter().any(|ending| name.ends_with(ending.as_bytes()))
}

/// Each run of digits and each other byte, as something that sorts naturally.
fn words(name: &[u8]) -> impl Iterator<Item = (u8, usize, &[u8])> {
    name.chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit()).map(|word| {
        let digits = &word[word.iter().take_while(|&&byte| byte == b'0').count()..];
        if word[0].is_ascii_digit() { (b'0', digits.len(), digits) } else { (word[0], 0, word) }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn playlists_come_first_and_numbers_count_up() {
        let expected = [
            "t/720/index.m3u8",
            "t/z.MPD",
            "t/720/seg1.ts",
            "t/1080/seg1.ts",
            "t/init.mp4",
            "t/seg0.ts",
            "t/seg02.ts",
            "t/seg2.ts",
            "t/seg10.ts",
            "t/seg99999999999999999999999.ts",
        ];
        let mut names = expected;
        names.sort_unstable();
        names.sort_by(|a, b| playing_order(a.as_bytes(), b.as_bytes()));
        assert_eq!(names, expected);
    }
}
