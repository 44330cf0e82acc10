//! Which edges are there, and so could still join a broadcast.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::time::Duration;

use tokio::time::Instant;

use crate::net::system::locked;

/// Edges come back within this long after the origin has started. Till then all count as there.
const STARTING: Duration = Duration::from_secs(5);
/// An edge watches again at once.
const BETWEEN_WATCHES: Duration = Duration::from_secs(2);
/// An edge of the first release does not watch, but calls every ten seconds.
const BETWEEN_HEARTBEATS: Duration = Duration::from_secs(15);

pub struct Presence {
    started: Instant,
    /// Only enrolled users get here, which bounds it.
    edges: Mutex<BTreeMap<u32, Signs>>,
}

struct Signs {
    watches: usize,
    until: Instant,
}

/// An edge is there for as long as this lives, and a little longer.
pub struct Watching<'a>(&'a Presence, u32);

impl Presence {
    pub fn new() -> Self {
        Self { started: Instant::now(), edges: Mutex::default() }
    }

    fn note(&self, user: u32, watches: isize, lasting: Duration) {
        let mut edges = locked(&self.edges);
        let until = Instant::now() + lasting;
        let signs = edges.entry(user).or_insert(Signs { watches: 0, until });
        *signs = Signs { watches: signs.watches.saturating_add_signed(watches), until };
    }

    pub fn heartbeat(&self, user: u32) {
        self.note(user, 0, BETWEEN_HEARTBEATS);
    }

    pub fn watching(&self, user: u32) -> Watching<'_> {
        self.note(user, 1, BETWEEN_WATCHES);
        Watching(self, user)
    }

    pub fn present(&self) -> Vec<u32> {
        let edges = locked(&self.edges);
        let now = Instant::now();
        let there = edges.iter().filter(|(_, signs)| signs.watches > 0 || signs.until > now);
        there.map(|(&user, _)| user).collect()
    }

    /// From when on no edge but these could join them, unless another calls meanwhile.
    pub fn alone_from(&self, users: &BTreeSet<u32>, enrolled: usize) -> Option<Instant> {
        let edges = locked(&self.edges);
        if users.len() >= enrolled {
            return Some(self.started);
        }
        // Callers that give no sign of themselves may well have others like them.
        if !users.iter().any(|user| edges.contains_key(user)) {
            return None;
        }
        let mut latest = self.started + STARTING;
        for (user, signs) in edges.iter() {
            if users.contains(user) {
                continue;
            }
            if signs.watches > 0 {
                return None;
            }
            latest = latest.max(signs.until);
        }
        Some(latest)
    }
}

impl Drop for Watching<'_> {
    fn drop(&mut self) {
        self.0.note(self.1, -1, BETWEEN_WATCHES);
    }
}
