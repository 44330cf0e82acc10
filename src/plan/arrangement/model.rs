//! Quick estimates of what a tier costs, for comparing thousands of tiers.
//!
//! They only steer choices. The ceiling on a cache and the figures in a plan go by exact sizes.
//!
//! The planner has an [`Outlook`], which says how full rounds are and what feeds cost. Settings with
//! their own K' have none: half of the rounds are then taken to be full, and keys to come for free.

use std::collections::HashMap;
use std::iter;
use std::rc::Rc;

use super::corners::{self, Corner, Curve};
use crate::format::footprint::{BOOKKEEPING_PER_KEY, DISK_BLOCK};
use crate::plan::Settings;
use crate::plan::batching::Batch;
use crate::plan::hull::{self, Position};
use crate::plan::outlook::{Asking, Class, OriginWork, Outlook, Seats};
use crate::plan::rank::most_seats;
use crate::scheme::{Demands, Dimensions};
use crate::{Result, limits};

/// A broadcast's header, without its queries.
const HEADER_BYTES: f64 = 150.0;
/// A query in that header, without its vector.
const QUERY_BYTES: f64 = 40.0;
/// A slot's fingerprint in the catalog, and its digest.
const SLOT_OVERHEAD: f64 = 80.0;
/// A key's header,
const KEY_HEADER_BYTES: f64 = 200.0;
/// and that with the unused end of its last block on the disk.
const KEY_OVERHEAD: f64 = 2500.0;
/// Each key is a file, and work for the user at each feed.
const MOST_KEYS: u64 = 8192;
/// The planner leaves room for the library to grow.
pub(super) const MOST_PAD_BYTES: u64 = limits::PAD_BYTES.most / 4 * 3;
/// The stocks that are tried are so far apart.
const STOCK_STEP: f64 = 1.3;
/// Shorter blocks cost more time between the kernel's calls than in them.
const SHORTEST_BLOCK: u64 = 256;
/// Two parts cost a pass each, and so must send less than this share of what one does.
const WORTH_TWO_PARTS: f64 = 0.99;

/// A tier, as far as its costs go.
#[derive(Clone, Copy)]
pub(super) struct TierShape<'a> {
    pub(super) slots: u32,
    pub(super) slot_bytes: u64,
    pub(super) asking: Asking,
    /// It may be empty if each request is for one slot.
    pub(super) classes: &'a [Class],
}

/// One way to serve a tier.
#[derive(Clone, Copy)]
pub(super) struct Way {
    pub(super) lower: Corner,
    /// A corner with more memory, and its share of each slot.
    pub(super) upper: Option<(Corner, f64)>,
    pub(super) keys: u32,
}

impl Way {
    fn at(corner: Corner, keys: u32) -> Self {
        Self { lower: corner, upper: None, keys }
    }

    fn parts(&self) -> impl Iterator<Item = (&Corner, f64)> {
        let upper = self.upper.as_ref().map(|(corner, share)| (corner, *share));
        iter::once((&self.lower, 1.0 - upper.map_or(0.0, |(_, share)| share))).chain(upper)
    }
}

/// The corners that are worth having in a tier, by rising memory, and how its queries travel.
#[derive(Clone)]
pub(super) struct Choices {
    corners: Rc<[Corner]>,
    seats: Rc<Seats>,
}

/// Tiers whose requests are each for one slot travel alike if they have about the same share of the
/// requests, and allow about as many slots to an edge.
type SeatsKey = (i32, usize);

pub(super) struct Model<'a> {
    /// With the K' that it is for.
    pub(super) settings: Settings,
    outlook: Option<&'a Outlook>,
    /// About the size of the catalog, apart from its slots.
    catalog_bytes: f64,
    /// By the number of slots.
    curves: HashMap<u32, Rc<[Curve]>>,
    seats: HashMap<SeatsKey, Rc<Seats>>,
    /// By the number of slots, their size, and how queries travel.
    choices: HashMap<(u32, u64, SeatsKey), Choices>,
}

impl<'a> Model<'a> {
    pub(super) fn new(
        settings: Settings,
        outlook: Option<&'a Outlook>,
        catalog_bytes: u64,
    ) -> Self {
        Self {
            settings,
            outlook,
            catalog_bytes: catalog_bytes as f64,
            curves: HashMap::new(),
            seats: HashMap::new(),
            choices: HashMap::new(),
        }
    }

    pub(super) fn choices(&self, tier: TierShape) -> Result<Choices> {
        let curves = corners::curves(&self.settings, tier.slots)?;
        Ok(self.useful(&curves, Rc::new(self.seats_of(tier)), tier))
    }

    /// As [`choices`](Self::choices), but those of a tier of about this shape, which are remembered.
    /// There are none if the tier cannot run.
    pub(super) fn rough_choices(&mut self, tier: TierShape) -> Choices {
        let slots = tier.slots.next_multiple_of(1 << tier.slots.ilog2().saturating_sub(3));
        let of_slots = || corners::curves(&self.settings, slots).unwrap_or_default().into();
        let curves = Rc::clone(self.curves.entry(slots).or_insert_with(of_slots));
        if tier.asking.most > 1 {
            return self.useful(&curves, Rc::new(self.seats_of(tier)), tier);
        }
        let finest = limits::SUBFILES.most * self.shortest_block().max(4);
        let slot_bytes = 1 << tier.slot_bytes.min(finest).ilog2();
        let mut travel = (0, 0);
        if self.outlook.is_some() {
            let joined = self.batch(tier).most_for_an_edge().clamp(1, 8);
            travel = ((4.0 * tier.asking.chance.log2()).round() as i32, joined.next_power_of_two());
        }
        if let Some(known) = self.choices.get(&(slots, slot_bytes, travel)) {
            return known.clone();
        }
        if !self.seats.contains_key(&travel) {
            self.seats.insert(travel, Rc::new(self.seats_of(tier)));
        }
        let asking = Asking::of(&[Class { slots: 1, chance: 1.0 }]);
        let similar = TierShape { slots, slot_bytes, asking, classes: &[] };
        let choices = self.useful(&curves, Rc::clone(&self.seats[&travel]), similar);
        self.choices.insert((slots, slot_bytes, travel), choices.clone());
        choices
    }

    fn shortest_block(&self) -> u64 {
        if self.outlook.is_some() { SHORTEST_BLOCK } else { 1 }
    }

    fn batch(&self, tier: TierShape) -> Batch {
        let query_bytes = QUERY_BYTES + self.vector_bytes(tier);
        Batch::new(self.settings.active, tier.slot_bytes, query_bytes as u64)
    }

    fn vector_bytes(&self, tier: TierShape) -> f64 {
        f64::from(tier.slots) / if self.settings.demands == Demands::Any { 1.0 } else { 8.0 }
    }

    fn seats_of(&self, tier: TierShape) -> Seats {
        let single = [Class { slots: 1, chance: tier.asking.chance }];
        let classes = if tier.classes.is_empty() { &single } else { tier.classes };
        match self.outlook {
            Some(outlook) => outlook.seats(self.batch(tier), classes),
            None => Seats::unknown(self.settings.active, most_seats(self.settings.system(1))),
        }
    }

    fn useful(&self, curves: &[Curve], seats: Rc<Seats>, tier: TierShape) -> Choices {
        let most_subfiles = (tier.slot_bytes / self.shortest_block()).max(1);
        let mut points = Vec::new();
        for curve in curves {
            if self.settings.t().is_some() || curve.size.subfiles as u64 <= most_subfiles {
                let corner = curve.corner(&seats);
                let way = Way::at(corner, self.fewest_keys(tier));
                points
                    .push(((self.memory(&way, tier), self.broadcasts(&way, &seats, tier)), corner));
            }
        }
        let corners = hull::lower_hull(points).into_iter().map(|(_, corner)| corner).collect();
        Choices { corners, seats }
    }

    /// Enough for any request, or as many as the settings give.
    pub(super) fn fewest_keys(&self, tier: TierShape) -> u32 {
        self.settings.keys.max(tier.asking.most).max(1)
    }

    pub(super) fn most_keys(&self, tier: TierShape) -> u32 {
        let most = MOST_KEYS.min(MOST_PAD_BYTES / u64::from(tier.slots)) as u32;
        self.fewest_keys(tier).max(if self.settings.chooses_keys() { most } else { 0 })
    }

    fn stocks(&self, tier: TierShape) -> impl Iterator<Item = u32> {
        let most = self.most_keys(tier);
        let next = move |&keys: &u32| {
            (keys < most).then(|| ((f64::from(keys) * STOCK_STEP) as u32).clamp(keys + 1, most))
        };
        iter::successors(Some(self.fewest_keys(tier)), next)
    }

    /// The corners of the envelope of a tier's traffic against its memory, by rising memory. It looks
    /// at no more keys than fit `most_memory`.
    pub(super) fn points(
        &self,
        choices: &Choices,
        tier: TierShape,
        most_memory: f64,
    ) -> Vec<(Position, Way)> {
        let mut points = Vec::new();
        for &corner in choices.corners.iter() {
            for keys in self.stocks(tier) {
                let way = Way::at(corner, keys);
                let position = self.position(&way, choices, tier);
                points.push((position, way));
                if position.0 > most_memory || corner.size.key_record() == 0 {
                    break;
                }
            }
        }
        if self.outlook.is_some() { hull::lower_hull(points) } else { points }
    }

    /// The way with the least traffic within `memory`, and that traffic.
    pub(super) fn best_within(
        &self,
        choices: &Choices,
        tier: TierShape,
        memory: f64,
    ) -> Option<(f64, Way)> {
        let traffic = |way: &Way| self.position(way, choices, tier).1;
        let mut ways = Vec::new();
        for &corner in choices.corners.iter() {
            let fewest = Way::at(corner, self.fewest_keys(tier));
            let room = memory - self.memory(&fewest, tier);
            if room >= 0.0 {
                let more = (room / self.key_bytes(&fewest, tier).max(1.0)) as u32;
                let way =
                    Way::at(corner, fewest.keys.saturating_add(more).min(self.most_keys(tier)));
                ways.push((traffic(&way) * WORTH_TWO_PARTS, way));
            }
        }
        for pair in choices.corners.windows(2) {
            for keys in self.stocks(tier) {
                let shared = |share| Way { lower: pair[0], upper: Some((pair[1], share)), keys };
                let [least, most] = [0.0, 1.0].map(|share| self.memory(&shared(share), tier));
                if least < memory && memory < most {
                    let way = shared((memory - least) / (most - least));
                    ways.push((traffic(&way), way));
                }
            }
        }
        let (_, best) = ways.into_iter().min_by(|a, b| a.0.total_cmp(&b.0))?;
        Some((traffic(&best), best))
    }

    /// The memory, and the traffic for the library's average request.
    pub(super) fn position(&self, way: &Way, choices: &Choices, tier: TierShape) -> Position {
        (self.memory(way, tier), self.broadcasts(way, &choices.seats, tier) + self.feeds(way, tier))
    }

    pub(super) fn origin_work(&self, choices: &Choices, tier: TierShape) -> OriginWork {
        let system = self.settings.system(tier.slots);
        let work =
            |it: &Outlook| it.origin_work(system, tier.slot_bytes, &tier.asking, &choices.seats);
        self.outlook.map(work).unwrap_or_default()
    }

    fn memory(&self, way: &Way, tier: TierShape) -> f64 {
        let slots = f64::from(tier.slots);
        let held = |size: &Dimensions| size.cache_record() as f64 / f64::from(size.system.slots);
        let data = slots * bytes(way, tier, |corner| held(&corner.size));
        data + f64::from(way.keys) * self.key_bytes(way, tier) + slots * SLOT_OVERHEAD
    }

    fn key_bytes(&self, way: &Way, tier: TierShape) -> f64 {
        let blocks = bytes(way, tier, |corner| corner.size.key_record() as f64);
        let has_pad = self.settings.private && has_vector(way);
        if !has_pad && way.parts().all(|(corner, _)| corner.size.key_record() == 0) {
            return 0.0;
        }
        // This rougher figure keeps the catalogs that settings with a K' have always given.
        if self.outlook.is_none() {
            return blocks + if has_pad { self.vector_bytes(tier) } else { 0.0 } + KEY_OVERHEAD;
        }
        let file = blocks + f64::from(tier.slots) + KEY_HEADER_BYTES;
        let block = DISK_BLOCK as f64;
        (file / block).ceil() * block + 3.0 * BOOKKEEPING_PER_KEY as f64
    }

    fn broadcasts(&self, way: &Way, seats: &Seats, tier: TierShape) -> f64 {
        let vector = if has_vector(way) { self.vector_bytes(tier) } else { 0.0 };
        let header = HEADER_BYTES * seats.broadcasts + QUERY_BYTES;
        tier.asking.slots * (bytes(way, tier, |corner| corner.blocks) + header + vector)
    }

    fn feeds(&self, way: &Way, tier: TierShape) -> f64 {
        let Some(outlook) = self.outlook.filter(|_| self.key_bytes(way, tier) > 0.0) else {
            return 0.0;
        };
        let of_slot = bytes(way, tier, |corner| corner.size.key_feed_blocks() as f64);
        let feed = f64::from(tier.slots) * (of_slot + SLOT_OVERHEAD) + self.catalog_bytes;
        outlook.feeds(&tier.asking, way.keys) * feed
    }
}

/// The bytes of so many blocks of each part.
fn bytes(way: &Way, tier: TierShape, blocks: impl Fn(&Corner) -> f64) -> f64 {
    let of_part = |(corner, share): (&Corner, f64)| {
        share * tier.slot_bytes.div_ceil(corner.size.subfiles as u64) as f64 * blocks(corner)
    };
    way.parts().map(of_part).sum()
}

fn has_vector(way: &Way) -> bool {
    way.parts().any(|(corner, _)| corner.has_vector)
}

/// The steps from each tier's points to its next, as a tier and the index of the point that the
/// step reaches. Those that save the most traffic for each byte of memory come first.
pub(super) fn steps(tiers: &[Vec<Position>]) -> Vec<(usize, usize)> {
    let mut steps = Vec::new();
    for (tier, points) in tiers.iter().enumerate() {
        // A tier's steps must stay in order, even where rounding bends its curve.
        let mut slope = f64::NEG_INFINITY;
        for (index, pair) in points.windows(2).enumerate() {
            slope = slope.max(hull::slope(pair[0], pair[1]));
            steps.push((slope, tier, index + 1));
        }
    }
    steps.sort_by(|a, b| a.0.total_cmp(&b.0));
    steps.into_iter().map(|(_, tier, point)| (tier, point)).collect()
}
