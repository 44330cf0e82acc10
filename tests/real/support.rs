//! Shorthands for the cycle, and ways to look at what it leaves.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use crate::cases::files_under;
use crate::common::Sandbox;
use crate::container::Envelope;

/// Places `lib` into `site`.
pub const PLACE: &str = "place lib --out site --users 3 --active 2 --t 1";
/// The cache that most tests use.
pub const CACHE: &str = "site/user-1";

impl Sandbox {
    /// With files of these sizes, placed with these further flags.
    pub fn placed(sizes: &[usize], flags: &str) -> Self {
        let sandbox = Self::with_library(sizes);
        sandbox.ok(&format!("{PLACE} {flags}"));
        sandbox
    }

    /// Makes `request` for this demand, and `broadcast` for that.
    #[track_caller]
    pub fn ask(&self, demand: &str) {
        self.ok(&format!("request {CACHE} {demand} --out request"));
        self.deliver();
    }

    #[track_caller]
    pub fn deliver(&self) {
        self.ok("deliver lib request --site site --out broadcast");
    }

    #[track_caller]
    pub fn decode(&self) -> Vec<u8> {
        self.ok(&format!("decode {CACHE} broadcast --out decoded"));
        self.read("decoded")
    }

    /// Runs the whole cycle for a file, and checks the result.
    #[track_caller]
    pub fn fetch(&self, name: &str) {
        self.ask(name);
        assert!(self.decode() == self.read(format!("lib/{name}")), "{name} came out wrong");
    }

    /// Writes `pack`.
    #[track_caller]
    pub fn rekey(&self, keys: usize) {
        self.ok(&format!("rekey lib --site site --user 1 --keys {keys} --out pack"));
    }

    /// The unspent keys, the pending requests and the decoded ones.
    #[track_caller]
    pub fn status(&self) -> (usize, usize, usize) {
        let status = veilcast::Cache::open(self.path(CACHE)).unwrap().status().unwrap();
        (status.keys_left.unwrap(), status.pending.len(), status.decoded.len())
    }

    /// The standard error of a command that must succeed.
    #[track_caller]
    pub fn warnings(&self, line: &str) -> String {
        stderr(&crate::common::succeeded(self.command(line).output().unwrap()))
    }

    pub fn spawn(&self, line: &str) -> Child {
        let mut command = self.command(line);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    /// Runs a shell script, in which `$0` is the binary.
    pub fn shell(&self, script: &str) -> Output {
        let mut shell = Command::new("sh");
        shell.current_dir(self.path("")).args(["-c", script, env!("CARGO_BIN_EXE_veilcast")]);
        shell.output().unwrap()
    }

    /// Runs a command under soft and hard limits, given as to `ulimit`.
    pub fn limited(&self, limit: &str, line: &str) -> Output {
        self.shell(&format!("ulimit {limit} && exec \"$0\" {line}"))
    }

    pub fn edit(&self, name: impl AsRef<Path>, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.read(&name);
        change(&mut bytes);
        self.write(name, &bytes);
    }

    pub fn snapshot(&self, folder: &str) -> BTreeMap<PathBuf, blake3::Hash> {
        let folder = self.path(folder);
        let hashed =
            |file: PathBuf| (file.clone(), blake3::hash(&fs::read(folder.join(file)).unwrap()));
        files_under(&folder).into_iter().map(hashed).collect()
    }

    pub fn key_files(&self) -> Vec<PathBuf> {
        let folder = Path::new(CACHE).join("keys");
        files_under(&self.path(&folder)).iter().map(|key| folder.join(key)).collect()
    }

    /// Every temporary file or folder, at any depth.
    pub fn temporaries(&self) -> Vec<PathBuf> {
        let entries = walkdir::WalkDir::new(self.path("")).into_iter().flatten();
        entries
            .map(|entry| entry.into_path())
            .filter(|path| path.extension() == Some("tmp".as_ref()))
            .collect()
    }
}

pub fn stderr(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into_owned()
}

/// The standard error of a command that must have exited with status 1.
#[track_caller]
pub fn failure(output: Output) -> String {
    assert_eq!(output.status.code(), Some(1), "{}: {}", output.status, stderr(&output));
    stderr(&output)
}

#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(120), "it never happened");
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// The ticket and the vector of a request's first query, or the ticket and the pad of a key.
pub fn ticket_and_vector(file: &[u8]) -> (Vec<u8>, Vec<u8>) {
    let Envelope { kind, mut header, .. } = Envelope::parse(file).unwrap();
    header.take(if kind == b"RQST" { 40 } else { 36 }).unwrap();
    (header.take(16).unwrap().to_vec(), header.bytes().unwrap().to_vec())
}

/// Checks that no key went into two different requests, and returns how many keys went into any.
#[track_caller]
pub fn keys_used_once(requests: &[Vec<u8>]) -> usize {
    let mut by_ticket = BTreeMap::new();
    for request in requests {
        let first = by_ticket.entry(ticket_and_vector(request).0).or_insert(request);
        assert!(*first == request, "a key was used twice");
    }
    by_ticket.len()
}
