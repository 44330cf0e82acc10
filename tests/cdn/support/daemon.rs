//! A running origin or edge.

use std::fs;
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use super::curl::{Curl, Response};
use super::{Host, wait_until};
use crate::common::Sandbox;

/// Dropping it kills the process, as `kill -9` does.
pub struct Daemon {
    child: Child,
    host: Host,
    folder: PathBuf,
    log: NamedTempFile,
    url: String,
    pub address: String,
}

impl Daemon {
    pub fn start(sandbox: &Sandbox, host: &Host, line: &str) -> Self {
        Self::try_start(sandbox, host, line)
            .unwrap_or_else(|_ended| panic!("`{line}` did not start"))
    }

    /// The error is a process that reported no address.
    pub fn try_start(sandbox: &Sandbox, host: &Host, line: &str) -> Result<Self, Box<Self>> {
        let folder = sandbox.path(".");
        let log = NamedTempFile::new().unwrap();
        let mut command = host.veilcast();
        command.current_dir(&folder).args(line.split_whitespace());
        command.args((!line.contains("--port")).then_some("--port=0"));
        command.arg("--json").stderr(log.reopen().unwrap());
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let reports = serde_json::Deserializer::from_reader(child.stdout.take().unwrap());
        let report = reports.into_iter::<serde_json::Value>().next().and_then(Result::ok);
        let field = |name: &str| Some(report.as_ref()?[name].as_str()?.to_owned());
        let [url, address] = ["url", "address"].map(|name| field(name).unwrap_or_default());
        let url = url.replace("0.0.0.0", "127.0.0.1");
        let daemon = Self { child, host: host.clone(), folder, log, url, address };
        if report.is_some() { Ok(daemon) } else { Err(Box::new(daemon)) }
    }

    #[track_caller]
    pub fn ready(self) -> Self {
        wait_until("it is healthy", || self.get("/health", &[]).status == 200);
        self
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}{path}", self.url)
    }

    pub fn call(&self, path: &str, flags: &[&str]) -> Curl {
        let mut command = Curl::command(&self.host);
        command.current_dir(&self.folder).args(["--cacert", "credentials/origin.crt"]);
        command.args(flags).arg(self.url(path));
        Curl::start(command)
    }

    pub fn get(&self, path: &str, flags: &[&str]) -> Response {
        self.call(path, flags).response()
    }

    pub fn download(&self, name: &str) -> Curl {
        self.call(&format!("/files/{name}"), &[])
    }

    /// By its name after `veilcast_origin_` or `veilcast_edge_`.
    #[track_caller]
    pub fn metric(&self, name: &str) -> u64 {
        let is_of_clients = name.starts_with("client_") || name.starts_with("kept_");
        let page =
            self.get(if is_of_clients { "/metrics/clients" } else { "/metrics" }, &[]).text();
        let value = page.lines().find_map(|line| {
            let (_role, rest) = line.strip_prefix("veilcast_")?.split_once('_')?;
            rest.strip_prefix(name)?.strip_prefix(' ')?.parse().ok()
        });
        value.unwrap_or_else(|| panic!("no {name} in: {page}"))
    }

    #[track_caller]
    pub fn wait_for(&self, metric: &str, reached: impl Fn(u64) -> bool) {
        wait_until(&format!("{metric} changes"), || reached(self.metric(metric)));
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// An entry of its folder in `/proc`.
    pub(super) fn proc(&self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.child.id()).into()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.log.path()).unwrap()
    }

    /// All that it has read so far, from the page cache too.
    pub fn bytes_read(&self) -> u64 {
        let counts = fs::read_to_string(self.proc("io")).unwrap();
        counts.lines().find_map(|line| line.strip_prefix("rchar: ")).unwrap().parse().unwrap()
    }

    /// The memory that it has allocated and touched.
    pub fn heap_bytes(&self) -> u64 {
        let status = fs::read_to_string(self.proc("status")).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
    }

    /// All its writable memory that belongs to no file.
    pub fn heap(&self) -> Vec<u8> {
        let memory = fs::File::open(self.proc("mem")).unwrap();
        let mut bytes = Vec::new();
        for line in fs::read_to_string(self.proc("maps")).unwrap().lines() {
            if line.contains(" rw-p ") && !line.contains('/') {
                let mut ends =
                    line.split(['-', ' ']).map(|end| u64::from_str_radix(end, 16).unwrap());
                let start = ends.next().unwrap();
                let end = ends.next().unwrap();
                let mut region = vec![0; (end - start) as usize];
                // A region may have been given back since it was listed.
                let _ = memory.read_exact_at(&mut region, start);
                bytes.append(&mut region);
            }
        }
        bytes
    }

    fn descriptors(&self) -> impl Iterator<Item = PathBuf> {
        let entries = fs::read_dir(self.proc("fd")).unwrap();
        entries.flatten().filter_map(|entry| fs::read_link(entry.path()).ok())
    }

    pub fn open_files(&self) -> usize {
        self.descriptors().count()
    }

    pub fn nameless_files(&self) -> usize {
        self.descriptors().filter(|path| path.to_string_lossy().ends_with("(deleted)")).count()
    }

    /// Asks it to stop, and checks that it does so cleanly and never panicked.
    #[track_caller]
    pub fn stop(mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.exit_code(), Some(0));
    }

    /// For one that may have given up by itself, with an error.
    #[track_caller]
    pub fn stop_or_fail(mut self) {
        self.signal(Signal::TERM);
        assert!(matches!(self.exit_code(), Some(0 | 1)));
    }

    /// Waits for it to end with an error, and returns its log.
    #[track_caller]
    pub fn failure(mut self) -> String {
        assert_eq!(self.exit_code(), Some(1));
        self.log()
    }

    /// Waits for its end, and returns the signal that brought it about.
    #[track_caller]
    pub fn fatal_signal(mut self) -> Option<i32> {
        self.exit_code();
        self.child.wait().unwrap().signal()
    }

    #[track_caller]
    fn exit_code(&mut self) -> Option<i32> {
        wait_until("it exits", || self.child.try_wait().unwrap().is_some());
        assert!(!self.log().contains("panicked"));
        self.child.wait().unwrap().code()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("{} said:\n{}", self.url, lines[lines.len().saturating_sub(20)..].join("\n"));
        }
    }
}
