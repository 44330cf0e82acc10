//! Reads a log, and keeps its downloads of a library's files.

use std::collections::HashMap;
use std::fmt;
use std::hash::{DefaultHasher, Hasher};
use std::io::Read;

use serde::Serialize;

use super::line;
use super::paths::{self, Finder};
use super::text::Lines;
use crate::plan::Popularity;
use crate::text::escape;
use crate::{Error, Library, Name, Result, limits};

/// The prefix is guessed from so many downloads.
const SAMPLE: usize = 4096;
/// A client that returns to the same file or bundle within so many milliseconds is still reading it.
pub(super) const SESSION: i64 = 600_000;

/// The downloads of a library's files that a web server has logged.
#[derive(Clone)]
pub struct AccessLog {
    /// The files that were asked for.
    pub(super) names: Vec<Name>,
    /// In order of time, and never empty.
    pub(super) entries: Vec<Entry>,
    reading: Reading,
}

#[derive(Clone, Copy)]
pub(super) struct Entry {
    /// Milliseconds since 1970.
    pub(super) time: i64,
    /// Clients count from 0, in the order of their first downloads in the log.
    pub(super) client: u32,
    /// An index into the names.
    pub(super) file: u32,
    partial: bool,
}

/// What became of a log's lines. Blank ones are in none of the kinds.
#[derive(Clone, PartialEq, Eq, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Reading {
    /// All the lines.
    pub lines: u64,
    /// Those that each count as one request for a whole file.
    pub requests: u64,
    /// Those for a further range of a file that the same client was reading already.
    pub further_ranges: u64,
    /// Those in neither the Common nor the Combined format.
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
    fn add(&mut self, line: u64) {
        self.count += 1;
        self.first_line.get_or_insert(line);
    }
}

impl AccessLog {
    /// Reads a log in the Common or Combined format, plain or gzipped. Errors call it `label`.
    ///
    /// `prefix` is the path at which the server has the library, such as `/static/`. With `None`,
    /// it is the one that best fits the first few thousand downloads. Lines that cannot be used are
    /// only [counted](Self::reading), but a log with no other lines is an error.
    pub fn read(
        label: &str,
        log: impl Read,
        library: &Library,
        prefix: Option<&str>,
    ) -> Result<Self> {
        let label = escape(label);
        let names = Vec::from_iter(library.files().map(|file| file.0));
        let mut reader = Reader {
            finder: Finder::new(&names),
            prefix: prefix.map(|prefix| paths::path_of(prefix.as_bytes())),
            waiting: Vec::new(),
            clients: HashMap::new(),
            entries: Vec::new(),
            reading: Reading::default(),
        };
        let failed = |cause| Error::io("read", &label, cause);
        let mut lines = Lines::new(log).map_err(failed)?;
        while let Some(line) = lines.next().map_err(failed)? {
            reader.take(line);
            limits::LOG_REQUESTS.check(reader.entries.len() as u64, "use a part of the log")?;
        }
        reader.finish(&names, &label)
    }

    /// What became of its lines.
    pub fn reading(&self) -> &Reading {
        &self.reading
    }

    /// How often each file was asked for.
    pub fn popularity(&self) -> Popularity {
        let mut counts = vec![0; self.names.len()];
        for entry in &self.entries {
            counts[entry.file as usize] += 1;
        }
        self.names.iter().zip(counts).collect()
    }
}

impl fmt::Debug for AccessLog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AccessLog").field(&self.reading).finish()
    }
}

struct Download {
    line: u64,
    seconds: i64,
    /// A hash, which takes less room than a name.
    client: u64,
    path: Vec<u8>,
    partial: bool,
}

struct Reader {
    finder: Finder,
    prefix: Option<Vec<u8>>,
    /// The downloads that wait for the prefix to be guessed.
    waiting: Vec<Download>,
    clients: HashMap<u64, u32>,
    /// Until the end, a file is an index into the whole library.
    entries: Vec<Entry>,
    reading: Reading,
}

impl Reader {
    fn take(&mut self, text: &[u8]) {
        self.reading.lines += 1;
        // Logs that were joined may have a byte-order mark at the start of each.
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text).trim_ascii();
        let line = self.reading.lines;
        match line::parse(text) {
            None if text.is_empty() => {}
            None => self.reading.malformed.add(line),
            Some(line::Line {
                method: b"GET",
                status: status @ (200 | 206),
                client,
                target,
                seconds,
            }) => {
                let mut hasher = DefaultHasher::new();
                hasher.write(client);
                let client = hasher.finish();
                let path = paths::path_of(target);
                self.waiting.push(Download { line, seconds, client, path, partial: status == 206 });
                if self.prefix.is_some() || self.waiting.len() == SAMPLE {
                    self.find_files();
                }
            }
            Some(_) => self.reading.not_downloads.add(line),
        }
    }

    fn find_files(&mut self) {
        let paths = self.waiting.iter().map(|download| &download.path[..]);
        let prefix = self.prefix.get_or_insert_with(|| self.finder.likeliest_prefix(paths));
        for Download { line, seconds, client, path, partial } in self.waiting.drain(..) {
            let Some(file) = self.finder.find(&path, prefix) else {
                self.reading.unknown_files.add(line);
                continue;
            };
            let next = self.clients.len() as u32;
            let client = *self.clients.entry(client).or_insert(next);
            self.entries.push(Entry { time: seconds * 1000, client, file, partial });
        }
    }

    fn finish(mut self, library: &[&Name], label: &str) -> Result<AccessLog> {
        self.find_files();
        let Self { mut entries, mut reading, prefix, clients, .. } = self;
        reading.prefix = escape(prefix.unwrap_or_default()) + "/";
        reading.clients = clients.len() as u32;
        drop(clients);
        // A server logs a request when it ends, but with the time when it began.
        entries.sort_by_key(|entry| entry.time);
        let Some(last) = entries.last() else {
            return Err(Error::damaged(label, why_useless(&reading)));
        };
        reading.seconds = ((last.time - entries[0].time) / 1000) as u64;

        let downloads = entries.len();
        let mut last_read = HashMap::new();
        entries.retain(|entry| {
            if !entry.partial {
                return true;
            }
            let before = last_read.insert((entry.client, entry.file), entry.time);
            before.is_none_or(|before| entry.time - before > SESSION)
        });
        reading.requests = entries.len() as u64;
        reading.further_ranges = (downloads - entries.len()) as u64;
        // The format has whole seconds. To leave a second's requests together would fill rounds
        // that in truth are not full.
        for second in entries.chunk_by_mut(|a, b| a.time == b.time) {
            let count = second.len() as i64;
            for (entry, index) in second.iter_mut().zip(0..) {
                entry.time += 1000 * index / count;
            }
        }

        let mut names = Vec::new();
        let mut numbers = vec![None; library.len()];
        for entry in &mut entries {
            let file = entry.file as usize;
            entry.file = *numbers[file].get_or_insert_with(|| {
                names.push(library[file].clone());
                names.len() as u32 - 1
            });
        }
        Ok(AccessLog { names, entries, reading })
    }
}

fn why_useless(reading: &Reading) -> String {
    let Reading { malformed, not_downloads, unknown_files, prefix, .. } = reading;
    let kinds = [
        (malformed, "in neither the Common nor the Combined log format".to_owned()),
        (not_downloads, "not a GET with the status 200 or 206".to_owned()),
        (unknown_files, format!("for no file that the library has under {prefix}")),
    ];
    let mut described = Vec::new();
    for (unused, why) in kinds {
        if let Some(first) = unused.first_line {
            described.push(format!("{} line(s), from line {first}, are {why}", unused.count));
        }
    }
    if described.is_empty() {
        return "it is empty".to_owned();
    }
    format!("it has no download of any of the library's files: {}", described.join("; "))
}
