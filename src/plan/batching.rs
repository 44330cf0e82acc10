//! Which waiting requests of a tier go into its next broadcast, and when that leaves.
//!
//! The origin, the replay and the planner's estimates all go by these rules. They look only at who
//! asks, and for how many slots.

use std::collections::VecDeque;

use crate::catalog::layout::Layout;
use crate::format::sizes::Framing;
use crate::limits;

/// Edges whose numbers differ by this cannot share a round, and so count as one.
const PERIOD: usize = limits::CODE_VECTORS.most as usize;
/// A broadcast repeats its queries in its header, and the engine limits that.
const MOST_QUERIES: u64 = 1 << 15;
const MOST_QUERY_BYTES: u64 = 32 << 20;
/// An edge's further requests join its first only while all their slots have no more than this.
const JOINED_BYTES: u64 = 64 << 20;
/// Edges must find room for a broadcast, so only a long request makes one larger than this.
pub(crate) const BROADCAST_BYTES: u64 = 128 << 20;
/// An edge is worth waiting for until so many deadlines have passed since it last asked.
pub(crate) const RECENT_DEADLINES: u32 = 4;
/// Rounds count as full with one empty seat for so many taken ones.
const TAKEN_FOR_AN_EMPTY_SEAT: usize = 16;

/// The requests that one broadcast is to serve.
#[derive(Clone)]
pub(crate) struct Batch {
    seats: usize,
    most_for_an_edge: usize,
    most_slots: usize,
    most_rounds: usize,
    /// Where each edge downloads all the rounds, it must not pay for more than K' edges.
    is_unicast: bool,
    by_edge: [usize; PERIOD],
    /// The places in that which are not zero.
    edges: Vec<usize>,
    slots: usize,
    /// The most slots of any one edge.
    longest: usize,
    is_due: bool,
}

impl Batch {
    /// `query_bytes` is what each slot adds to the header.
    pub(super) fn new(active: u32, slot_bytes: u64, query_bytes: u64) -> Self {
        Self {
            seats: active as usize,
            most_for_an_edge: (JOINED_BYTES / slot_bytes.max(1)) as usize,
            most_slots: (MOST_QUERY_BYTES / query_bytes.max(1)).clamp(1, MOST_QUERIES) as usize,
            most_rounds: MOST_QUERIES as usize,
            is_unicast: false,
            by_edge: [0; PERIOD],
            edges: Vec::new(),
            slots: 0,
            longest: 0,
            is_due: false,
        }
    }

    /// It takes all edges, and is due once their slots fill whole rounds.
    pub(crate) fn multicast(tier: &Layout) -> Self {
        let most_rounds =
            (BROADCAST_BYTES / tier.broadcast_bytes().max(1)).min(MOST_QUERIES) as usize;
        Self { most_rounds, ..Self::new(tier.active(), tier.slot_bytes(), Framing::of(tier).query) }
    }

    /// It takes K' edges, and is due once it has them.
    #[cfg(feature = "net")]
    pub(crate) fn unicast(tier: &Layout, most_for_an_edge: usize) -> Self {
        Self { most_for_an_edge, is_unicast: true, ..Self::multicast(tier) }
    }

    pub(super) fn most_for_an_edge(&self) -> usize {
        self.most_for_an_edge
    }

    pub(crate) fn admits(&self, edge: u32, slots: usize) -> bool {
        let has_room = match self.by_edge[edge as usize % PERIOD] {
            0 => !self.is_unicast || self.edges.len() < self.seats,
            own => own + slots <= self.most_for_an_edge.min(self.most_rounds.max(self.longest)),
        };
        has_room && self.slots < self.most_slots && !self.would_overflow(slots)
    }

    fn would_overflow(&self, slots: usize) -> bool {
        self.slots + slots > self.seats * self.most_rounds.max(self.longest).max(slots)
    }

    fn has(&self, edge: u32) -> bool {
        self.by_edge[edge as usize % PERIOD] > 0
    }

    /// Takes a request if it admits it, and returns whether it did.
    pub(crate) fn add(&mut self, edge: u32, slots: usize) -> bool {
        if !self.admits(edge, slots) {
            self.is_due |= self.would_overflow(slots);
            return false;
        }
        let place = edge as usize % PERIOD;
        if self.by_edge[place] == 0 {
            self.edges.push(place);
        }
        self.by_edge[place] += slots;
        self.longest = self.longest.max(self.by_edge[place]);
        self.slots += slots;
        self.is_due |= self.slots >= self.most_slots || self.is_full();
        true
    }

    fn is_full(&self) -> bool {
        if self.is_unicast {
            return self.edges.len() == self.seats;
        }
        if self.slots < self.seats * self.longest {
            return false;
        }
        let empty = self.slots.next_multiple_of(self.seats) - self.slots;
        empty * TAKEN_FOR_AN_EMPTY_SEAT <= self.slots
    }

    /// Whether it should leave without waiting for the deadline. Later requests do not undo that.
    pub(crate) fn is_due(&self) -> bool {
        self.is_due
    }

    /// Tells how many queries each round seats. Rounds are filled, longest queues first.
    pub(super) fn for_each_round(&mut self, mut visit: impl FnMut(usize)) {
        self.edges.sort_unstable_by_key(|&place| self.by_edge[place]);
        let mut finished = 0;
        let mut offered = 0;
        let mut seated = 0;
        let mut round = 0;
        while seated < self.slots {
            while self.edges.get(finished).is_some_and(|&place| self.by_edge[place] <= round) {
                finished += 1;
            }
            offered += self.edges.len() - finished;
            round += 1;
            let so_far = offered.min(round * self.seats);
            visit(so_far - seated);
            seated = so_far;
        }
    }

    fn clear(&mut self) {
        for place in self.edges.drain(..) {
            self.by_edge[place] = 0;
        }
        self.slots = 0;
        self.longest = 0;
        self.is_due = false;
    }
}

/// A request in a [`Queue`].
#[derive(Clone, Copy)]
pub(super) struct Waiting {
    pub(super) since: f64,
    pub(super) edge: u32,
    pub(super) slots: usize,
    /// What it is for, as far as the caller cares.
    #[cfg_attr(not(feature = "logs"), allow(dead_code, reason = "only a replay needs it"))]
    pub(super) unit: usize,
}

/// Is told of each broadcast: its time, its rounds and its requests.
pub(super) trait Sender: FnMut(f64, &mut Batch, &[Waiting]) {}

impl<F: FnMut(f64, &mut Batch, &[Waiting])> Sender for F {}

/// One tier's queue at an origin that takes no time to work.
pub(super) struct Queue {
    deadline: f64,
    batch: Batch,
    /// Both oldest first.
    taken: Vec<Waiting>,
    left: VecDeque<Waiting>,
    /// The times and the edges of recent requests, oldest first.
    recent: VecDeque<(f64, u32)>,
    /// The latest of those whose edge is not waiting.
    awaited: Option<(f64, u32)>,
}

impl Queue {
    /// All edges have come online at the time 0.
    pub(super) fn new(batch: Batch, deadline: f64) -> Self {
        let (left, recent) = Default::default();
        Self { deadline, batch, taken: Vec::new(), left, recent, awaited: None }
    }

    /// Sends what is overdue by then, or has nobody left to wait for.
    pub(super) fn advance(&mut self, now: f64, send: &mut impl Sender) {
        while let Some(leaves) = self.leaves_at().filter(|&leaves| leaves <= now) {
            self.send(leaves, send);
        }
    }

    fn memory(&self) -> f64 {
        f64::from(RECENT_DEADLINES) * self.deadline
    }

    fn leaves_at(&self) -> Option<f64> {
        let latest = self.taken.first()?.since + self.deadline;
        let hope = self.awaited.map_or(0.0, |(asked, _)| asked + self.memory()).max(self.deadline);
        Some(hope.max(self.recent.back()?.0).min(latest))
    }

    /// Requests come in order of time, each after an [`advance`](Self::advance) to that time.
    pub(super) fn ask(&mut self, request: Waiting, send: &mut impl Sender) {
        let forgotten = request.since - self.memory();
        while self.recent.pop_front_if(|&mut (asked, _)| asked < forgotten).is_some() {}
        self.recent.push_back((request.since, request.edge));
        let is_first = self.taken.is_empty();
        self.offer(request);
        if self.batch.is_due() {
            self.send(request.since, send);
        } else if is_first || self.awaited.is_some_and(|(_, edge)| self.batch.has(edge)) {
            self.find_the_awaited();
        }
    }

    fn find_the_awaited(&mut self) {
        self.awaited = self.recent.iter().rev().find(|&&(_, edge)| !self.batch.has(edge)).copied();
    }

    fn offer(&mut self, request: Waiting) {
        if self.batch.add(request.edge, request.slots) {
            self.taken.push(request);
        } else {
            self.left.push_back(request);
        }
    }

    fn send(&mut self, now: f64, send: &mut impl Sender) {
        loop {
            send(now, &mut self.batch, &self.taken);
            self.batch.clear();
            self.taken.clear();
            for _ in 0..self.left.len() {
                let request = self.left.pop_front().expect("they were counted");
                self.offer(request);
            }
            if !self.batch.is_due() {
                return self.find_the_awaited();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scheme::Seating;
    use crate::testing::Random;

    #[test]
    fn rounds_are_as_large_as_a_delivery_makes_them() {
        let mut random = Random::new(2);
        for _ in 0..500 {
            let seats = 1 + random.below(9);
            let mut batch = Batch::new(seats as u32, 1, 1);
            let mut users = Vec::new();
            for _ in 0..=random.below(20) {
                let edge = (random.below(12) + 256 * random.below(2)) as u32;
                let slots = 1 + random.below(7);
                assert!(batch.add(edge, slots));
                users.extend(vec![edge; slots]);
            }
            let mut sizes = Vec::new();
            batch.for_each_round(|seated| sizes.push(seated));
            let rounds = Seating::Distinct { seats, period: 256 }.arrange(&users);
            assert_eq!(sizes, Vec::from_iter(rounds.iter().map(Vec::len)));
        }
    }

    #[test]
    fn a_request_waits_only_for_edges_that_have_asked_lately() {
        let mut queue = Queue::new(Batch::new(3, 1, 1), 1.0);
        let mut times = Vec::new();
        let mut note = |now: f64, _: &mut Batch, _: &[Waiting]| times.push(now);
        for (since, edge) in [(10.0, 1), (11.0, 1), (12.0, 2), (14.5, 2), (15.25, 1), (15.5, 2)] {
            queue.advance(since, &mut note);
            queue.ask(Waiting { since, edge, slots: 1, unit: 0 }, &mut note);
        }
        queue.advance(f64::INFINITY, &mut note);
        assert_eq!(times, [10.0, 11.0, 13.0, 15.0, 15.5]);
    }

    #[test]
    fn only_a_long_request_takes_more_rounds_than_edges_have_room_for() {
        let mut batch = Batch { most_rounds: 2, ..Batch::new(2, 1, 1) };
        let taken = [(1, 2), (1, 1), (2, 1), (3, 2), (4, 9)].map(|it| batch.add(it.0, it.1));
        assert_eq!((taken, batch.is_due()), ([true, false, true, false, true], true));
    }

    #[test]
    fn a_long_request_waits_until_others_fill_its_rounds() {
        let mut batch = Batch::new(2, 1, 1);
        for (edge, slots, is_due) in [(1, 3, false), (2, 1, false), (3, 2, true), (4, 9, true)] {
            batch.add(edge, slots);
            assert_eq!(batch.is_due(), is_due, "edge {edge}");
        }
    }
}
