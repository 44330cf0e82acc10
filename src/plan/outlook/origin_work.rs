//! The cores and the reading that an origin needs to keep up with its busiest minute.
//!
//! The rates are those of one core of the machine in `docs/performance.md`. They are constants, so
//! that equal settings give equal plans everywhere.

use std::iter::Sum;

use super::{Asking, Outlook, Seats};
use crate::limits;
use crate::scheme::{Demands, System};

/// Bytes a second: of multiply-adds in a product of bits and in a general one,
const BITS_RATE: f64 = 50e9;
const GENERAL_RATE: f64 = 70e9;
/// of a library that is read from memory, and of broadcasts that are checksummed and written.
const READING_RATE: f64 = 5e9;
const WRITING_RATE: f64 = 1e9;
/// About what a stripe has of each slot.
const STRIPE_BYTES: f64 = 112e3;

#[derive(Clone, Copy, Default)]
pub(in crate::plan) struct OriginWork {
    pub(in crate::plan) cores: f64,
    /// In bytes a second.
    pub(in crate::plan) reading: f64,
}

impl Sum for OriginWork {
    fn sum<I: Iterator<Item = Self>>(tiers: I) -> Self {
        let add =
            |a: Self, b: Self| Self { cores: a.cores + b.cores, reading: a.reading + b.reading };
        tiers.fold(Self::default(), add)
    }
}

impl Outlook {
    /// For one tier. It takes a round to be as long as at t = 1, whatever t is.
    pub(in crate::plan) fn origin_work(
        &self,
        system: System,
        slot_bytes: u64,
        asking: &Asking,
        seats: &Seats,
    ) -> OriginWork {
        let slot = slot_bytes as f64;
        let slots = f64::from(system.slots);
        let active = f64::from(system.active);
        let queries = self.peak_rate * asking.slots;
        let round_slots =
            |seated: usize| seated as f64 * (1.0 - (seated - 1) as f64 / 2.0 / active);
        let sent_slots = queries * seats.mean(round_slots);

        // An origin that is busy lets its broadcasts grow, but each pass has only so much workspace.
        let broadcasts = (queries * seats.broadcasts).min(1.0 / self.deadline);
        let passes = sent_slots * slot.min(STRIPE_BYTES) / limits::WORKSPACE_BYTES.most as f64;
        let reading = broadcasts.max(passes) * slots * slot;

        let general = slots * active / GENERAL_RATE;
        let of_round = |seated: usize| match system.demands {
            Demands::Any => general,
            _ => general.min(seated as f64 * (slots / 8.0 + active) / BITS_RATE),
        };
        let arithmetic = queries * seats.mean(of_round) * slot;
        let cores = arithmetic + reading / READING_RATE + sent_slots * slot / WRITING_RATE;
        OriginWork { cores, reading }
    }
}
