//! Reads a log, and keeps its downloads of a library's files.

use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::hash::{DefaultHasher, Hasher};
use std::io::Read;

use super::line::{self, Line, Parser, Place};
use super::log::{AccessLog, Entry, SESSION, seconds_of};
use super::paths::{self, Finder};
use super::reading::Reading;
use super::text::Lines;
use crate::text::escape;
use crate::{Error, Library, Name, Result, limits};

/// The prefix, and the place of the client, are judged by so many downloads.
const SAMPLE: usize = 4096;
/// So many hosts are counted, and so many of those are named.
const MOST_HOSTS: usize = 1024;
const NAMED_HOSTS: usize = 4;
/// Headers may make a logged size larger by this much.
const HEADER_BYTES: u64 = 2048;
/// Compression may make it smaller by this factor.
const MOST_COMPRESSION: u64 = 10;

impl AccessLog {
    /// Reads a web server's log: of text, of JSON lines or in the W3C format, plain or gzipped.
    /// Errors call it `label`.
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
        Self::read_host(label, log, library, prefix, None)
    }

    /// As [`read`](Self::read), but with a `host` it keeps only the requests for that one.
    pub fn read_host(
        label: &str,
        log: impl Read,
        library: &Library,
        prefix: Option<&str>,
        host: Option<&str>,
    ) -> Result<Self> {
        let label = escape(label);
        let (names, sizes): (Vec<&Name>, _) = library.files().unzip();
        let mut reader = Reader {
            parser: Parser::default(),
            finder: Finder::new(&names),
            sizes,
            prefix: prefix.map(|prefix| paths::path_of(prefix.as_bytes())),
            host: host.map(|host| line::host_name(host.as_bytes())),
            place: None,
            waiting: Vec::new(),
            clients: HashMap::new(),
            hosts: HashMap::new(),
            downloads: Vec::new(),
            reading: Reading::default(),
        };
        let failed = |cause| Error::io("read", &label, cause);
        let ends_badly = Cell::new(false);
        let mut lines = Lines::new(log, &ends_badly).map_err(failed)?;
        while let Some(line) = lines.next().map_err(failed)? {
            reader.take(line);
            limits::LOG_REQUESTS.check(reader.downloads.len() as u64, "use a part of the log")?;
        }
        reader.reading.ends_badly = ends_badly.get();
        reader.finish(&names, &label)
    }
}

/// A download whose file has not been looked for yet.
struct Unmatched {
    line: u64,
    millis: i64,
    /// Hashes, which take less room than names.
    clients: [u64; 3],
    path: Vec<u8>,
    is_partial: bool,
    bytes: Option<u64>,
    host: Option<String>,
}

#[derive(Clone, Copy)]
struct Download {
    /// Its file is an index into the whole library.
    entry: Entry,
    is_partial: bool,
}

struct Reader {
    parser: Parser,
    finder: Finder,
    sizes: Vec<u64>,
    prefix: Option<Vec<u8>>,
    host: Option<String>,
    /// Where lines have their clients, once that has been judged.
    place: Option<Place>,
    waiting: Vec<Unmatched>,
    clients: HashMap<u64, u32>,
    hosts: HashMap<String, u64>,
    downloads: Vec<Download>,
    reading: Reading,
}

impl Reader {
    fn take(&mut self, text: &[u8]) {
        self.reading.lines += 1;
        // Logs that were joined may have a byte-order mark at the start of each.
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text).trim_ascii();
        let number = self.reading.lines;
        match self.parser.parse(text) {
            None => {}
            Some(Err(lack)) => {
                self.reading.malformed.add(number);
                self.reading.first_lack.get_or_insert(lack);
            }
            Some(Ok(line)) if !line.is_get || ![200, 206].contains(&line.status) => {
                self.reading.not_downloads.add(number);
            }
            Some(Ok(line)) if !self.has_host(&line, text) => self.reading.other_hosts.add(number),
            Some(Ok(line)) => {
                self.waiting.push(Unmatched {
                    line: number,
                    millis: line.millis,
                    clients: line.clients.map(|client| hash_of(&client)),
                    path: paths::path_of(&line.target),
                    is_partial: line.status == 206,
                    bytes: line.bytes,
                    host: line.host,
                });
                if self.waiting.len() == SAMPLE {
                    self.find_files();
                }
            }
        }
    }

    /// A line that has no field for its host may still have it as a word of its own.
    fn has_host(&self, line: &Line, text: &[u8]) -> bool {
        let Some(wanted) = &self.host else { return true };
        let mut words = text.split(|byte| b" \t\"=".contains(byte));
        match &line.host {
            Some(host) => host == wanted,
            None => words.any(|word| line::host_name(word) == *wanted),
        }
    }

    /// The place whose addresses vary most. Behind a proxy, the usual one has only the proxy's.
    fn judge_place(&mut self) -> Place {
        let distinct = |&place: &Place| {
            self.waiting.iter().map(|it| it.clients[place as usize]).collect::<HashSet<_>>().len()
        };
        let best = Place::ALL.into_iter().min_by_key(|place| Reverse(distinct(place)));
        let best = best.unwrap_or(Place::Usual);
        let differs = |other: Place| {
            self.waiting.iter().any(|it| it.clients[other as usize] != it.clients[best as usize])
        };
        let is_in_doubt =
            |other: Place| differs(other) && (best != Place::Usual || distinct(&other) > 1);
        if Place::ALL.into_iter().any(is_in_doubt) {
            self.reading.client_address = Some(["usual", "first", "forwarded"][best as usize]);
        }
        best
    }

    fn find_files(&mut self) {
        let place = self.place.unwrap_or_else(|| self.judge_place());
        self.place = Some(place);
        let paths = self.waiting.iter().map(|download| &download.path[..]);
        let prefix = self.prefix.get_or_insert_with(|| self.finder.likeliest_prefix(paths));
        for Unmatched { line, millis, clients, path, is_partial, bytes, host } in
            self.waiting.drain(..)
        {
            let Some(file) = self.finder.find(&path, prefix) else {
                self.reading.unknown_files.add(line);
                continue;
            };
            if !is_partial && bytes.is_some_and(|bytes| is_far(bytes, self.sizes[file as usize])) {
                self.reading.odd_sizes.add(line);
            }
            if let Some(host) = host
                && (self.hosts.len() < MOST_HOSTS || self.hosts.contains_key(&host))
            {
                *self.hosts.entry(host).or_default() += 1;
            }
            let next = self.clients.len() as u32;
            let client = *self.clients.entry(clients[place as usize]).or_insert(next);
            self.downloads
                .push(Download { entry: Entry { time: millis, client, file }, is_partial });
        }
    }

    fn finish(mut self, library: &[&Name], label: &str) -> Result<AccessLog> {
        self.find_files();
        let Self { mut downloads, mut reading, prefix, clients, hosts, .. } = self;
        reading.prefix = escape(prefix.unwrap_or_default()) + "/";
        reading.clients = clients.len() as u32;
        drop(clients);
        if downloads.is_empty() {
            return Err(Error::damaged(label, reading.why_useless()));
        }
        if hosts.len() > 1 {
            let mut hosts = Vec::from_iter(hosts);
            hosts.sort_by(|a, b| b.1.cmp(&a.1).then_with(|| a.0.cmp(&b.0)));
            reading.hosts = hosts.iter().take(NAMED_HOSTS).map(|(host, _)| escape(host)).collect();
        }
        // A server logs a request when it ends, and some give it the time when it began.
        downloads.sort_by_key(|download| download.entry.time);
        let mut entries = without_further_ranges(&downloads);
        reading.requests = entries.len() as u64;
        reading.further_ranges = (downloads.len() - entries.len()) as u64;
        reading.seconds = seconds_of(&entries);
        drop(downloads);
        let is_evened = entries.iter().all(|entry| entry.time % 1000 == 0);
        spread_over_seconds(&mut entries);

        let mut names = Vec::new();
        let mut numbers = vec![None; library.len()];
        for entry in &mut entries {
            let file = entry.file as usize;
            entry.file = *numbers[file].get_or_insert_with(|| {
                names.push(library[file].clone());
                names.len() as u32 - 1
            });
        }
        Ok(AccessLog { names: names.into(), entries, is_evened, reading })
    }
}

fn hash_of(client: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(client);
    hasher.finish()
}

fn is_far(logged: u64, size: u64) -> bool {
    logged > 2 * size + HEADER_BYTES
        || logged < size.saturating_sub(HEADER_BYTES) / MOST_COMPRESSION
}

/// A range continues whatever the same client last had of the file, whole or in part.
fn without_further_ranges(downloads: &[Download]) -> Vec<Entry> {
    let reader = |download: &Download| (download.entry.client, download.entry.file);
    let partial = downloads.iter().filter(|download| download.is_partial);
    let mut last_read: HashMap<_, Option<i64>> = partial.map(|it| (reader(it), None)).collect();
    let begins = |download: &&Download| {
        let time = download.entry.time;
        let before = last_read.get_mut(&reader(download)).and_then(|last| last.replace(time));
        !download.is_partial || before.is_none_or(|before| time - before > SESSION)
    };
    downloads.iter().filter(begins).map(|download| download.entry).collect()
}

/// Where a log has only whole seconds, to leave a second's requests together would fill rounds that
/// in truth are not full.
fn spread_over_seconds(entries: &mut [Entry]) {
    for second in entries.chunk_by_mut(|a, b| a.time.div_euclid(1000) == b.time.div_euclid(1000)) {
        if second.iter().all(|entry| entry.time % 1000 == 0) {
            let count = second.len() as i64;
            for (entry, index) in second.iter_mut().zip(0..) {
                entry.time += 1000 * index / count;
            }
        }
    }
}
