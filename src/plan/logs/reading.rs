//! What became of a log's lines.

use serde::Serialize;

/// What became of a log's lines. Blank ones and those about the log itself are in none of the kinds.
///
/// The fields after `prefix` are serialized only where they have something to say.
#[derive(Clone, PartialEq, Eq, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Reading {
    /// All the lines.
    pub lines: u64,
    /// Those that each count as one request for a whole file.
    pub requests: u64,
    /// Those for a further range of a file that the same client was reading already.
    pub further_ranges: u64,
    /// Those in which no request, status, time or client was found.
    pub malformed: Unused,
    /// Those that are not a GET with the status 200 or 206.
    pub not_downloads: Unused,
    /// The downloads of something that the library lacks.
    pub unknown_files: Unused,
    /// The distinct clients that made the requests.
    pub clients: u32,
    /// From the first request to the last.
    pub seconds: u64,
    /// The path at which the server has the library, such as `/` or `/static/`.
    pub prefix: String,
    /// The downloads that were left out for not being from the host that was named.
    #[serde(skip_serializing_if = "is_default")]
    pub other_hosts: Unused,
    /// Where the requests are for several hosts: some of those, the busiest first.
    #[serde(skip_serializing_if = "is_default")]
    pub hosts: Vec<String>,
    /// The requests that count, but whose logged size is far from their file's.
    #[serde(skip_serializing_if = "is_default")]
    pub odd_sizes: Unused,
    /// Which address was taken for the client, where lines have several that differ: `usual`, `first`
    /// or `forwarded`.
    #[serde(skip_serializing_if = "is_default")]
    pub client_address: Option<&'static str>,
    /// Whether a gzipped log breaks off, or is followed by something else.
    #[serde(skip_serializing_if = "is_default")]
    pub ends_badly: bool,
    #[serde(skip)]
    pub(super) first_lack: Option<&'static str>,
}

/// The lines that could not be used for one reason.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Unused {
    /// How many there are.
    pub count: u64,
    /// The number of the first, counting from 1.
    pub first_line: Option<u64>,
}

impl Unused {
    pub(super) fn add(&mut self, line: u64) {
        self.count += 1;
        self.first_line.get_or_insert(line);
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Reading {
    /// Each kind of line that was left out, with what such lines are.
    pub fn left_out(&self) -> Vec<(Unused, String)> {
        let lack = self.first_lack.map(|field| format!(" (the first has no {field})"));
        let mut kinds = vec![
            (self.malformed, format!("not understood{}", lack.unwrap_or_default())),
            (self.not_downloads, "other than a GET with the status 200 or 206".to_owned()),
            (self.other_hosts, "not for the host that was named".to_owned()),
            (self.unknown_files, format!("for no file that the library has under {}", self.prefix)),
        ];
        kinds.retain(|(unused, _)| unused.count > 0);
        kinds
    }

    pub(super) fn why_useless(&self) -> String {
        let described = |(unused, why): (Unused, String)| {
            let first = unused.first_line.unwrap_or_default();
            format!("{} line(s), from line {first}, are {why}", unused.count)
        };
        let kinds: Vec<String> = self.left_out().into_iter().map(described).collect();
        match &kinds[..] {
            [] if self.ends_badly => "it breaks off before its first line".to_owned(),
            [] => "it is empty".to_owned(),
            _ => format!("it has no download of any of the library's files: {}", kinds.join("; ")),
        }
    }
}
