//! The exact memory, load and subpacketization of every scheme, and the converse.
//!
//! Memory and load are counted in slots. For bytes, see [`Library::plan`](crate::Library::plan).
//!
//! ```
//! use veilcast::{Memory, Settings, Size, curves::Tradeoff};
//!
//! let quarter = Memory::Cache(Size::Share(0.25));
//! let tradeoff = Tradeoff::new(&Settings::new(30, 12, quarter), 20, None)?;
//! let best = tradeoff.choose(quarter)?;
//! assert_eq!([best.parts[0].t, best.parts[1].t], [2, 3]);
//! assert_eq!(best.load.to_string(), "105/38");
//! assert!(tradeoff.converse().load_at(5.0) < best.load.to_f64());
//! # Ok::<(), veilcast::Error>(())
//! ```

mod choice;
mod converse;
mod exact;
mod points;
mod sketch;
#[cfg(test)]
mod tests;

pub use choice::{Choice, Portion};
pub use exact::Exact;
pub use points::{Curve, Point};

use super::Settings;
use super::hull::{self, Position};
use crate::Result;
use crate::scheme::{Scheme, System};

/// What the schemes achieve for one number of users, active users and slots.
#[derive(Clone, Debug)]
pub struct Tradeoff {
    system: System,
    /// The only scheme to choose from.
    scheme: Option<Scheme>,
    /// The keys that memory includes: at least one, as for a cache size.
    keys: u32,
    slot_bytes: Option<u64>,
}

impl Tradeoff {
    /// Takes all of the settings but their memory and packing. With `slot_bytes`, a point that has
    /// more subfiles than that is not runnable.
    pub fn new(settings: &Settings, slots: u32, slot_bytes: Option<u64>) -> Result<Self> {
        let system = settings.checked_system(slots)?;
        let keys = settings.keys.max(1);
        Ok(Self { system, scheme: settings.scheme, keys, slot_bytes })
    }

    pub(super) fn slots(&self) -> u32 {
        self.system.slots
    }

    /// The least load that these schemes reach between them, runnable or not. As in the paper,
    /// sending everything and caching everything are always among the points.
    pub fn envelope(&self, schemes: &[Scheme]) -> Envelope {
        let schemes = schemes.iter().chain([&Scheme::BASELINE]);
        let points = schemes.flat_map(|&scheme| self.sketch(scheme));
        Envelope(hull::corners(points.map(|point| (point.memory, point.load))))
    }

    /// A bound below the load of any scheme. `docs/schemes.md` gives its source, with a caveat.
    pub fn converse(&self) -> Envelope {
        Envelope(converse::corners(&self.system))
    }

    /// Memory against the base-10 logarithm of the subpacketization, for plots: at every t, or at
    /// a sample where there are thousands. The logarithm is infinite where it is beyond reckoning.
    pub fn subpacketization(&self, scheme: Scheme) -> Vec<(f64, f64)> {
        self.sketch(scheme).iter().map(|point| (point.memory, point.log10_subfiles)).collect()
    }
}

/// Load as a falling, convex function of memory, in floating point.
#[derive(Clone, Debug)]
pub struct Envelope(Vec<Position>);

impl Envelope {
    /// The load with a cache of `memory` slots.
    pub fn load_at(&self, memory: f64) -> f64 {
        let next = self.0.partition_point(|corner| corner.0 <= memory).max(1);
        let from = self.0[next - 1];
        match self.0.get(next) {
            Some(&to) => from.1 + (memory - from.0) * hull::slope(from, to),
            None => from.1,
        }
    }
}
