//! Which edges are there, and which of them are worth waiting for.
//!
//! It goes by who calls, when and in which tier. All that is public, and shows no demand.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::time::Duration;

use tokio::time::Instant;

use crate::net::protocol::TransferKind;
use crate::net::system::locked;
use crate::plan::batching::RECENT_DEADLINES;

/// Edges come back within this long after the origin has started. Till then all count as there.
const STARTING: Duration = Duration::from_secs(5);
/// An edge watches again at once.
const BETWEEN_WATCHES: Duration = Duration::from_secs(2);
/// An edge of the first release does not watch, but calls every ten seconds.
const BETWEEN_HEARTBEATS: Duration = Duration::from_secs(15);
/// An edge that others have left behind in a broadcast is waited for so small a part of the deadline.
const LAGS_IN_A_DEADLINE: u32 = 16;

pub struct Presence {
    started: Instant,
    pub deadline: Duration,
    /// Only enrolled users get here, which bounds it.
    edges: Mutex<BTreeMap<u32, Signs>>,
}

struct Signs {
    watches: usize,
    since: Instant,
    until: Instant,
    /// That of its cache, if it is one of the site's.
    edition: Option<u32>,
    /// By tier.
    asked: BTreeMap<usize, Asked>,
    /// The kinds of transfer whose last one began without a word from it.
    missed: BTreeSet<TransferKind>,
}

#[derive(Clone, Copy)]
struct Asked {
    at: Instant,
    /// How long after that it is expected to ask again.
    expected_for: Duration,
}

impl Signs {
    fn is_there(&self) -> bool {
        self.watches > 0 || self.until > Instant::now()
    }
}

/// An edge is there for as long as this lives, and a little longer.
pub struct Watching<'a>(&'a Presence, u32);

/// A tier's orders that have no broadcast yet.
pub struct Waiters<'a> {
    pub tier: usize,
    pub edges: &'a BTreeSet<u32>,
    pub since: Instant,
}

impl Presence {
    pub fn new(deadline: Duration) -> Self {
        Self { started: Instant::now(), deadline, edges: Mutex::default() }
    }

    fn note(&self, user: u32, watches: isize, lasting: Duration) {
        let mut edges = locked(&self.edges);
        let now = Instant::now();
        let signs = edges.entry(user).or_insert_with(|| Signs {
            watches: 0,
            since: now,
            until: now,
            edition: None,
            asked: BTreeMap::new(),
            missed: BTreeSet::new(),
        });
        if !signs.is_there() {
            signs.since = now;
        }
        signs.watches = signs.watches.saturating_add_signed(watches);
        signs.until = now + lasting;
    }

    fn change(&self, user: u32, change: impl FnOnce(&mut Signs)) {
        if let Some(signs) = locked(&self.edges).get_mut(&user) {
            change(signs);
        }
    }

    pub fn heartbeat(&self, user: u32) {
        self.note(user, 0, BETWEEN_HEARTBEATS);
    }

    pub fn watching(&self, user: u32, edition: Option<u32>) -> Watching<'_> {
        self.note(user, 1, BETWEEN_WATCHES);
        self.change(user, |signs| signs.edition = edition);
        Watching(self, user)
    }

    /// The silence of an edge that has been asking quickly soon means that it has stopped.
    pub fn note_order(&self, user: u32, tier: usize) {
        let longest = RECENT_DEADLINES * self.deadline;
        self.change(user, |signs| {
            let pace = signs.asked.get(&tier).map_or(longest, |last| 2 * last.at.elapsed());
            let expected_for = pace.clamp(self.deadline, longest);
            signs.asked.insert(tier, Asked { at: Instant::now(), expected_for });
        });
    }

    pub fn note_answer(&self, user: u32, kind: TransferKind, was_in_time: bool) {
        self.change(user, |signs| {
            _ = if was_in_time { signs.missed.remove(&kind) } else { signs.missed.insert(kind) };
        });
    }

    pub fn has_missed(&self, user: u32, kind: TransferKind) -> bool {
        locked(&self.edges).get(&user).is_some_and(|signs| signs.missed.contains(&kind))
    }

    pub fn count(&self) -> usize {
        locked(&self.edges).values().filter(|signs| signs.is_there()).count()
    }

    /// The edges that are there with a cache of this edition, or of an earlier one.
    pub fn up_to(&self, edition: u32) -> Vec<u32> {
        let is_one =
            |signs: &Signs| signs.is_there() && signs.edition.is_some_and(|it| it <= edition);
        locked(&self.edges)
            .iter()
            .filter(|(_, signs)| is_one(signs))
            .map(|(&user, _)| user)
            .collect()
    }

    /// When the waiters should be served, unless another edge calls meanwhile. `lagging` has the edges
    /// that still lack a broadcast, each with the time at which another had it.
    pub fn worth_waiting_until(
        &self,
        waiters: &Waiters,
        enrolled: usize,
        lagging: &BTreeMap<u32, Instant>,
    ) -> Instant {
        let edges = locked(&self.edges);
        let latest = waiters.since + self.deadline;
        if waiters.edges.len() >= enrolled {
            return waiters.since;
        }
        // Callers that give no sign of themselves may well have others like them.
        if !waiters.edges.iter().any(|user| edges.contains_key(user)) {
            return latest;
        }
        let mut until = self.started + STARTING.min(self.deadline);
        for (user, signs) in edges.iter().filter(|(user, _)| !waiters.edges.contains(user)) {
            let mut hope = signs.since + self.deadline;
            if let Some(&asked) = signs.asked.get(&waiters.tier) {
                hope = hope.max(asked.at + asked.expected_for);
            }
            if signs.watches == 0 {
                hope = hope.min(signs.until);
            }
            if let Some(&behind) = lagging.get(user)
                && signs.asked.values().all(|asked| asked.at < behind)
            {
                hope = hope.min(behind + self.deadline / LAGS_IN_A_DEADLINE);
            }
            until = until.max(hope);
        }
        until.clamp(waiters.since, latest)
    }
}

impl Drop for Watching<'_> {
    fn drop(&mut self) {
        self.0.note(self.1, -1, BETWEEN_WATCHES);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_edge_that_asks_in_the_tier_and_keeps_up_is_waited_for() {
        let deadline = Duration::from_secs(16);
        let presence = Presence::new(deadline);
        let _watching = [1, 2].map(|user| presence.watching(user, Some(0)));
        presence.note_order(2, 0);
        let start = Instant::now();
        let wait = |tier, after: u32, lagging: &[(u32, Instant)]| {
            let since = start + after * deadline;
            let waiters = Waiters { tier, edges: &[1].into(), since };
            let lagging = lagging.iter().copied().collect();
            (presence.worth_waiting_until(&waiters, 2, &lagging) - since).as_secs()
        };
        assert_eq!([wait(0, 2, &[]), wait(1, 2, &[]), wait(0, 5, &[])], [16, 0, 0]);
        assert_eq!(wait(0, 2, &[(2, start + 2 * deadline)]), 1);
        presence.note_order(2, 0);
        assert_eq!(wait(0, 2, &[]), 0, "it has been asking quickly, and has stopped");
    }
}
