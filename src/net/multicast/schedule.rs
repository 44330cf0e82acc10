//! What the origin sends next of one transfer.

use std::collections::BTreeMap;
use std::ops::Range;

use super::code::{most_symbols, source_symbols};
use crate::net::protocol::{Lack, Length, Report};

/// A short fragment needs more than its percentage to be as safe, and a decoder may need one or two
/// symbols more than the fragment has.
const SPARE_SYMBOLS: u32 = 4;
/// Repairs allow for no greater share of losses. An edge that has more asks again.
const MOST_LOSS: f64 = 0.5;

/// An edge is weak if it loses this many more packets in a hundred than most others do.
const WEAKER: u8 = 10;

/// Symbols of a fragment that are to go out together.
pub struct Turn {
    pub fragment: usize,
    pub symbols: Range<u32>,
    /// Whether only edges that are weak or late want them. Other transfers then go first.
    pub can_wait: bool,
}

pub struct Schedule {
    length: Length,
    /// Repair symbols for each hundred that the first pass sends unasked.
    repair_percent: u8,
    /// For each fragment that has had its first pass, how many symbols have been given out.
    given: Vec<u32>,
    /// How many some edge wants in all, by fragment.
    repairs: BTreeMap<usize, u32>,
    /// The same, for edges that are weak or have missed most of a fragment. They wait for the end of
    /// the first pass, so that they hold up nobody, and so that all who came late share one repeat.
    repeats: BTreeMap<usize, u32>,
}

impl Schedule {
    pub fn new(length: Length, repair_percent: u8) -> Self {
        Self {
            length,
            repair_percent,
            given: Default::default(),
            repairs: Default::default(),
            repeats: Default::default(),
        }
    }

    /// `usual_loss` is the median of what the transfer's edges lose.
    pub fn note(&mut self, report: &Report, usual_loss: u8) {
        let is_weak = report.loss.saturating_sub(usual_loss) > WEAKER;
        for &Lack { fragment, sent, symbols } in &report.lacks {
            let Some(&given) = self.given.get(fragment) else { continue };
            let len = self.length.fragment_len(fragment);
            let is_most = symbols > source_symbols(len) / 2 && symbols > 256;
            // An edge that came late has missed packets, which says little of how many it loses.
            let loss = if is_most { 0.0 } else { (f64::from(report.loss) / 100.0).min(MOST_LOSS) };
            // What survives the losses on average, and two standard deviations.
            let symbols = f64::from(symbols);
            let enough = (symbols + 2.0 * (symbols * loss).sqrt()) / (1.0 - loss);
            let more = (enough as u32).min(2 * source_symbols(len) + 128) + SPARE_SYMBOLS / 2;
            let list = if is_most || is_weak { &mut self.repeats } else { &mut self.repairs };
            let wanted = list.entry(fragment).or_default();
            *wanted = (sent.min(given) + more).min(most_symbols(len)).max(*wanted);
        }
    }

    /// Whether every fragment has been given out once.
    fn has_passed(&self) -> bool {
        self.given.len() == self.length.fragments()
    }

    /// What to send when the transfer's first `made` bytes exist.
    pub fn next(&mut self, made: u64) -> Option<Turn> {
        loop {
            let mut repair = self.repairs.pop_first();
            let can_wait = repair.is_none();
            if can_wait && self.has_passed() {
                repair = self.repeats.pop_first();
            }
            let Some((fragment, wanted)) = repair else { break };
            let given = &mut self.given[fragment];
            if *given < wanted {
                let symbols = std::mem::replace(given, wanted)..wanted;
                return Some(Turn { fragment, symbols, can_wait });
            }
        }
        let fragment = self.given.len();
        if self.has_passed() || self.length.span(fragment).end > made {
            return None;
        }
        let sources = source_symbols(self.length.fragment_len(fragment));
        let spare = match self.repair_percent {
            0 => 0,
            percent => (sources * u32::from(percent)).div_ceil(100) + SPARE_SYMBOLS,
        };
        self.given.push(sources + spare);
        Some(Turn { fragment, symbols: 0..sources + spare, can_wait: false })
    }
}
