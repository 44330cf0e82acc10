//! Origins and edges to test, and ways to watch them.

mod arrivals;
mod curl;
mod daemon;
mod deployment;
mod disk;
mod network;
mod nginx;
mod tap;

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

pub use arrivals::Scenario;
pub use curl::{Curl, Response};
pub use daemon::Daemon;
pub use deployment::{Deployment, MIB};
pub use disk::peak_disk;
pub use network::{Host, Network};
pub use nginx::Nginx;
pub use tap::Tap;

use crate::common::{Sandbox, not_run};

/// For anything that must happen. It is long, because the machine may be busy.
pub const PATIENCE: Duration = Duration::from_secs(90);

#[track_caller]
pub fn wait_until(what: &str, mut happened: impl FnMut() -> bool) {
    let start = Instant::now();
    while !happened() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(40));
    }
}

/// `None`, after saying so, unless the command works here.
pub fn requires(what: &str, command: &[&str]) -> Option<()> {
    let mut probe = Command::new(command[0]);
    let probe = probe.args(&command[1..]).stdout(Stdio::null()).stderr(Stdio::null());
    if probe.status().is_ok_and(|status| status.success()) {
        return Some(());
    }
    let message = format!("{} needs {what}", std::thread::current().name().unwrap_or("a test"));
    assert!(std::env::var("VEILCAST_REQUIRE_NETWORK").as_deref() != Ok("1"), "{message}");
    not_run(&message);
    None
}

/// A site in `site`, made from `lib`, with credentials in `credentials`.
pub struct Cdn {
    pub sandbox: Sandbox,
    /// What `place` reported.
    pub placed: serde_json::Value,
}

impl Cdn {
    /// `None` without curl.
    pub fn new(sandbox: Sandbox, users: u32, placement: &str) -> Option<Self> {
        requires("curl", &["curl", "--version"])?;
        sandbox.ok(&format!("enroll --out credentials --edges {users}"));
        let placed = place(&sandbox, &format!("--users {users} {placement}"));
        Some(Self { sandbox, placed })
    }

    pub fn origin(&self, flags: &str) -> Daemon {
        self.origin_on(&Host::local(), flags)
    }

    pub fn origin_on(&self, host: &Host, flags: &str) -> Daemon {
        let line = "serve lib --site site --credentials credentials/origin.json --spool .";
        Daemon::start(&self.sandbox, host, &format!("{line} {flags}"))
    }

    /// Returns once the edge has its cache and keys.
    pub fn edge(&self, user: u32, origin: &str, flags: &str) -> Daemon {
        self.start_edge(&Host::local(), user, origin, flags).ready()
    }

    pub fn start_edge(&self, host: &Host, user: u32, origin: &str, flags: &str) -> Daemon {
        let own = format!("--credentials credentials/edge-{user}.json --state edge-{user}");
        Daemon::start(&self.sandbox, host, &format!("edge --origin {origin} {own} {flags}"))
    }

    pub fn credentials(&self, name: &str) -> serde_json::Value {
        let text = self.sandbox.read(format!("credentials/{name}.json"));
        serde_json::from_slice::<serde_json::Value>(&text).unwrap()["credentials"].take()
    }

    pub fn token(&self, user: u32) -> String {
        self.credentials(&format!("edge-{user}"))["token"].as_str().unwrap().to_owned()
    }

    /// A path of the protocol, below the placement's.
    pub fn path(&self, rest: &str) -> String {
        format!("/v1/placements/{}{rest}", self.placed["placement"].as_str().unwrap())
    }

    /// Replaces or removes files of the library as a publisher would, and updates the site.
    pub fn publish(&self, changes: &[(&str, Option<&[u8]>)], flags: &str) -> serde_json::Value {
        let sandbox = &self.sandbox;
        std::fs::create_dir_all(sandbox.path("old")).unwrap();
        for &(name, bytes) in changes {
            let [file, old] = ["lib", "old"].map(|folder| sandbox.path(format!("{folder}/{name}")));
            if file.exists() {
                std::fs::copy(&file, old).unwrap();
            }
            match bytes {
                Some(bytes) => {
                    sandbox.write("next", bytes);
                    std::fs::rename(sandbox.path("next"), file).unwrap();
                }
                None => std::fs::remove_file(file).unwrap(),
            }
        }
        sandbox.json(&format!("update lib --site site --out update {flags}"))
    }

    /// Checks that a download gave the library's file.
    #[track_caller]
    pub fn expect(&self, download: Curl, name: &str) {
        let response = download.response();
        assert_eq!(response.status, 200, "{name}: {}", response.text());
        assert!(response.body == self.sandbox.read(format!("lib/{name}")), "{name} differs");
    }

    /// Asks each edge for its file, all at once, and checks the results.
    #[track_caller]
    pub fn fetch_together<'a>(&self, demands: impl IntoIterator<Item = (&'a Daemon, String)>) {
        let started = demands.into_iter().map(|(edge, name)| (edge.download(&name), name));
        for (download, name) in started.collect::<Vec<_>>() {
            self.expect(download, &name);
        }
    }
}

pub fn place(sandbox: &Sandbox, flags: &str) -> serde_json::Value {
    sandbox.json(&format!("place lib --out site --only none {flags}"))
}

/// `f3`, `f4`, ... for as many edges as there are.
pub fn files_from(first: usize, edges: &[Daemon]) -> impl Iterator<Item = (&Daemon, String)> {
    edges.iter().zip((first..).map(|index| format!("f{index}")))
}
