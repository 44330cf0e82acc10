//! What a workload makes of a tier: how full its rounds are, how long its keys last, and how hard
//! the origin works. The search and the forecast both go by this.

mod feed_spacing;
mod origin_work;

use self::feed_spacing::FeedSpacing;
pub(super) use self::origin_work::OriginWork;
use super::Workload;
use super::batching::{Batch, Queue, Waiting};

/// So many requests are played to see how rounds fill.
pub(super) const SAMPLE: usize = 4096;

/// The requests of a tier that ask for one number of slots.
#[derive(Clone, Copy, PartialEq, Debug)]
pub(super) struct Class {
    pub(super) slots: u32,
    /// Their share of all the library's requests.
    pub(super) chance: f64,
}

/// The sums that describe a tier's classes.
#[derive(Clone, Copy, Default)]
pub(super) struct Asking {
    /// The share of all the library's requests that are for this tier.
    pub(super) chance: f64,
    /// The slots of this tier that the library's average request asks for.
    pub(super) slots: f64,
    squares: f64,
    /// The most that one request asks for.
    pub(super) most: u32,
}

impl Asking {
    pub(super) fn of(classes: &[Class]) -> Self {
        let mut sums = Self::default();
        for &Class { slots, chance } in classes {
            sums.chance += chance;
            sums.slots += chance * f64::from(slots);
            sums.squares += chance * f64::from(slots).powi(2);
            sums.most = sums.most.max(slots);
        }
        sums
    }
}

/// How a tier's queries travel. Its counts are for each query.
pub(super) struct Seats {
    /// How many queries a round seats, and how many such rounds there are.
    pub(super) rounds: Vec<(usize, f64)>,
    pub(super) broadcasts: f64,
}

impl Seats {
    /// Where the workload is not known, half of the queries travel alone, and half in full rounds.
    pub(super) fn unknown(active: u32, most_seats: u32) -> Self {
        let full = 0.5 / f64::from(active);
        Self { rounds: vec![(1, 0.5), (most_seats as usize, full)], broadcasts: 0.5 + full }
    }

    /// What a query costs, given what each round does.
    pub(super) fn mean(&self, of_round: impl Fn(usize) -> f64) -> f64 {
        self.rounds.iter().map(|&(seated, rounds)| rounds * of_round(seated)).sum()
    }
}

struct Arrival {
    seconds: f64,
    edge: u32,
    /// From 0 to 1. It picks the class.
    draw: f64,
}

pub(super) struct Outlook {
    sample: Vec<Arrival>,
    deadline: f64,
    /// The share of the workload's requests that are no repeats within a bundle.
    distinct: f64,
    rate: f64,
    peak_rate: f64,
    feeds: FeedSpacing,
}

impl Outlook {
    pub(super) fn new(workload: &Workload, users: u32, distinct: f64) -> Self {
        let mut dice = blake3::Hasher::new().finalize_xof();
        let mut draw = || {
            let mut bytes = [0; 4];
            dice.fill(&mut bytes);
            (f64::from(u32::from_le_bytes(bytes)) + 0.5) / 2f64.powi(32)
        };
        let mut sample = Vec::with_capacity(SAMPLE);
        let mut seconds = 0.0;
        for index in 0..SAMPLE {
            let (gap, client) = match &workload.observed {
                Some(observed) => {
                    let (gap, client) = observed.sample[index % observed.sample.len()];
                    // A tier's share of evenly spread requests is not evenly spread.
                    (if observed.is_evened && gap < 1.0 { -draw().ln() * gap } else { gap }, client)
                }
                None => (-draw().ln() / workload.rate, (draw() * f64::from(users)) as u32),
            };
            seconds += gap;
            sample.push(Arrival { seconds, edge: client % users, draw: draw() });
        }
        let feeds = match &workload.observed {
            Some(observed) => FeedSpacing::of_clients(&observed.requests_by_client, users),
            None => FeedSpacing::even(users),
        };
        Self {
            sample,
            deadline: workload.deadline.as_secs_f64(),
            distinct,
            rate: workload.rate * distinct,
            peak_rate: workload.peak_rate * distinct,
            feeds,
        }
    }

    pub(super) fn rate(&self) -> f64 {
        self.rate
    }

    pub(super) fn deadline(&self) -> f64 {
        self.deadline
    }

    /// The most requests that come within one deadline.
    pub(super) fn most_waiting(&self) -> usize {
        let within = |(index, first): (usize, &Arrival)| {
            self.sample[index..].partition_point(|it| it.seconds <= first.seconds + self.deadline)
        };
        self.sample.iter().enumerate().map(within).max().unwrap_or(1)
    }

    /// Plays the sample. That a tier gets only a share of the requests is as if it had them all, and
    /// that share of the deadline.
    pub(super) fn seats(&self, batch: Batch, classes: &[Class]) -> Seats {
        let mut chance = 0.0;
        let mut below = Vec::with_capacity(classes.len());
        for class in classes {
            chance += class.chance;
            below.push(chance);
        }
        let mut rounds: Vec<u32> = Vec::new();
        let mut broadcasts = 0;
        let mut count = |_: f64, batch: &mut Batch, _: &[Waiting]| {
            broadcasts += 1;
            batch.for_each_round(|seated| {
                if rounds.len() <= seated {
                    rounds.resize(seated + 1, 0);
                }
                rounds[seated] += 1;
            });
        };
        let mut queue = Queue::new(batch, self.deadline * self.distinct * chance);
        let mut queries = 0;
        for &Arrival { seconds, edge, draw } in &self.sample {
            let class = below.partition_point(|&sum| sum < draw * chance);
            let slots = classes.get(class).map_or(1, |class| class.slots as usize);
            queries += slots;
            queue.advance(seconds, &mut count);
            queue.ask(Waiting { since: seconds, edge, slots, unit: 0 }, &mut count);
        }
        queue.advance(f64::INFINITY, &mut count);
        let each = |count: u32| f64::from(count) / queries as f64;
        let sizes = rounds.into_iter().enumerate().filter(|&(_, count)| count > 0);
        Seats {
            rounds: sizes.map(|(seated, count)| (seated, each(count))).collect(),
            broadcasts: each(broadcasts),
        }
    }

    /// The key feeds of a tier that the library's average request causes, if each user stocks so many
    /// keys, and a feed goes out whenever one of them has too few.
    pub(super) fn feeds(&self, asking: &Asking, keys: u32) -> f64 {
        if asking.chance <= 0.0 {
            return 0.0;
        }
        let mean = asking.slots / asking.chance;
        let unevenness = asking.squares / asking.chance / mean.powi(2);
        // The mean number of a user's requests, up to the one that finds too few keys.
        let lasting = (f64::from(keys) + 0.5) / mean + unevenness / 2.0;
        let of_all_users = lasting * self.feeds.first_to_run_out(lasting / unevenness);
        asking.chance / (of_all_users - 1.0).max(1.0)
    }
}
