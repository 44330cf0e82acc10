//! What an edge asks for next of one transfer. It knows only of packets, and never of a demand.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use super::code::{most_symbols, source_symbols};
use crate::net::protocol::{Burst, Lack, Length, REPORT_ENTRIES, Report};

/// After this many answers in a row that brought less than half of what was sent, the edge stops
/// asking: each repair for it would cost all the others more than HTTP costs it.
const MOST_STRIKES: u32 = 4;
/// Until it hears well again, it asks for a few symbols of a few fragments.
const PROBE_SYMBOLS: u32 = 16;
const PROBED_FRAGMENTS: usize = 2;
const PROBE_PAUSE: Duration = Duration::from_millis(25);

/// How an edge has been hearing the group. It outlasts a transfer.
#[derive(Default)]
pub struct Quality {
    strikes: AtomicU32,
}

#[derive(Clone, Copy, Default)]
struct Need {
    sent: u32,
    received: u32,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    sent: u64,
    heard: u64,
}

impl Tally {
    fn add(&mut self, more: Self) {
        self.sent += more.sent;
        self.heard += more.heard;
    }

    fn is_mostly_lost(self) -> bool {
        2 * self.heard < self.sent
    }
}

pub struct Needs<'a> {
    length: Length,
    quality: &'a Quality,
    seen: usize,
    /// The fragments that have had a burst, and are still short.
    short: BTreeMap<usize, Need>,
    /// Those of them for which nothing is on its way.
    unasked: BTreeSet<usize>,
    /// The symbols that were sent and heard since the last report, and in all the bursts that the
    /// edge was there for.
    latest: Tally,
    overall: Tally,
}

pub struct Next {
    /// How long to wait before reporting, since an outage may need time to end.
    pub pause: Duration,
    pub report: Report,
    /// The fragments to fetch over HTTP, in order.
    pub given_up: Vec<usize>,
}

impl<'a> Needs<'a> {
    pub fn new(length: Length, quality: &'a Quality) -> Self {
        Self {
            length,
            quality,
            seen: 0,
            short: Default::default(),
            unasked: Default::default(),
            latest: Default::default(),
            overall: Default::default(),
        }
    }

    /// Takes the origin's answer, and returns the last burst of each fragment in it.
    pub fn hear(&mut self, bursts: &[Burst]) -> impl Iterator<Item = Burst> + use<> {
        self.seen += bursts.len();
        let mut last = BTreeMap::new();
        for &burst in bursts {
            if burst.fragment < self.length.fragments() {
                last.insert(burst.fragment, burst);
            }
        }
        last.into_values()
    }

    /// After a burst, the edge has `received` symbols of its fragment, which may be `enough`.
    pub fn note(&mut self, burst: &Burst, received: u32, is_enough: bool) {
        let before = self.short.remove(&burst.fragment).unwrap_or_default();
        let sent = burst.sent.saturating_sub(before.sent);
        let heard = received.saturating_sub(before.received).min(sent);
        // Symbols beyond what a fragment needs are not counted, so they are not lost either.
        let sent = if is_enough { heard } else { sent };
        let tally = Tally { sent: sent.into(), heard: heard.into() };
        self.latest.add(tally);
        if !tally.is_mostly_lost() {
            self.overall.add(tally);
        }
        self.unasked.remove(&burst.fragment);
        if !is_enough {
            self.short.insert(burst.fragment, Need { sent: burst.sent, received });
            self.unasked.insert(burst.fragment);
        }
    }

    pub fn next(&mut self) -> Next {
        let strikes = self.judge_the_latest();
        let Tally { sent, heard } = self.overall;
        let loss = (100 * (sent - heard)).div_ceil(sent.max(1)) as u8;
        let mut next = Next {
            pause: Duration::ZERO,
            report: Report { seen: self.seen, loss, lacks: Vec::new() },
            given_up: Vec::new(),
        };
        let most = if strikes == 0 { REPORT_ENTRIES } else { PROBED_FRAGMENTS };
        while next.report.lacks.len() < most
            && let Some(fragment) = self.unasked.pop_first()
        {
            let Need { sent, received } = self.short[&fragment];
            let len = self.length.fragment_len(fragment);
            if strikes >= MOST_STRIKES || sent >= most_symbols(len) {
                self.short.remove(&fragment);
                next.given_up.push(fragment);
                continue;
            }
            let mut symbols = source_symbols(len).saturating_sub(received).max(1);
            if strikes > 0 {
                symbols = (PROBE_SYMBOLS << strikes).min(2 * source_symbols(len) + 8);
                next.pause = PROBE_PAUSE * (1 << (2 * strikes - 2));
            }
            next.report.lacks.push(Lack { fragment, sent, symbols });
        }
        next
    }

    /// Returns the strikes.
    fn judge_the_latest(&mut self) -> u32 {
        let latest = std::mem::take(&mut self.latest);
        let strikes = &self.quality.strikes;
        if latest.is_mostly_lost() {
            strikes
                .store((strikes.load(Ordering::Relaxed) + 1).min(MOST_STRIKES), Ordering::Relaxed);
        } else if latest.sent > 0 {
            strikes.store(0, Ordering::Relaxed);
        }
        strikes.load(Ordering::Relaxed)
    }
}
