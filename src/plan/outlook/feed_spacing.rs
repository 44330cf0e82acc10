//! How long it takes until the first of many users has spent its keys.
//!
//! One user's time has a gamma distribution: exactly so if each request spends one key, and nearly
//! so otherwise. Its *shape* grows with the stock, and the larger that is, the less users differ.

use std::cell::OnceCell;
use std::collections::BTreeMap;

/// Answers are worked out for so many shapes in each doubling, and are interpolated between.
const SHAPES_IN_A_DOUBLING: f64 = 4.0;
const SHAPES: usize = 72;
/// Their times are averaged, in place of the mean.
const QUANTILES: [f64; 4] = [0.125, 0.375, 0.625, 0.875];
const BISECTIONS: usize = 18;
/// Users whose shares of the requests are within this factor count as equally busy.
const ALIKE: f64 = 1.02;

pub(super) struct FeedSpacing {
    /// A share of the requests, and how many users have it. The busiest come last.
    groups: Vec<(f64, f64)>,
    known: [OnceCell<f64>; SHAPES],
}

impl FeedSpacing {
    fn new(groups: Vec<(f64, f64)>) -> Self {
        Self { groups, known: std::array::from_fn(|_| OnceCell::new()) }
    }

    pub(super) fn even(users: u32) -> Self {
        Self::new(vec![(1.0 / f64::from(users), users.into())])
    }

    /// Clients are dealt out to the users in turn. Some client has made a request.
    pub(super) fn of_clients(requests: &[u32], users: u32) -> Self {
        let mut by_user = vec![0.0; requests.len().min(users as usize)];
        for (client, &count) in requests.iter().enumerate() {
            by_user[client % users as usize] += f64::from(count);
        }
        let total: f64 = by_user.iter().sum();
        let mut groups = BTreeMap::<u32, (f64, f64)>::new();
        for count in by_user.into_iter().filter(|&count| count > 0.0) {
            let (shares, users) = groups.entry(count.log(ALIKE) as u32).or_default();
            *shares += count / total;
            *users += 1.0;
        }
        Self::new(groups.into_values().map(|(shares, users)| (shares / users, users)).collect())
    }

    /// The requests of all users until then, for each that one user's stock lasts on average.
    pub(super) fn first_to_run_out(&self, shape: f64) -> f64 {
        let place = (shape.log2() * SHAPES_IN_A_DOUBLING).clamp(0.0, (SHAPES - 2) as f64);
        let at = |index: usize| {
            let shape = (index as f64 / SHAPES_IN_A_DOUBLING).exp2();
            *self.known[index].get_or_init(|| self.work_out(shape))
        };
        let below = at(place as usize);
        below + place.fract() * (at(place as usize + 1) - below)
    }

    fn work_out(&self, shape: f64) -> f64 {
        let (busiest, _) = self.groups[self.groups.len() - 1];
        let any_has_run_out = |time: f64| {
            let of_group =
                |&(share, users): &(f64, f64)| users * (-gamma_below(shape, share * time)).ln_1p();
            1.0 - self.groups.iter().map(of_group).sum::<f64>().exp()
        };
        let time_of = |quantile: &f64| {
            let mut early = 0.0;
            let mut late = (shape + 2.0 * shape.sqrt() + 1.0) / busiest;
            for _ in 0..BISECTIONS {
                let time = f64::midpoint(early, late);
                if any_has_run_out(time) < *quantile {
                    early = time;
                } else {
                    late = time;
                }
            }
            late
        };
        QUANTILES.iter().map(time_of).sum::<f64>() / QUANTILES.len() as f64 / shape
    }
}

/// The chance that a gamma variable of this shape, which is at least 1, is below `x`.
fn gamma_below(shape: f64, x: f64) -> f64 {
    // By Stirling's formula.
    let ln_factorial = shape * shape.ln() - shape
        + (std::f64::consts::TAU * shape).ln() / 2.0
        + 1.0 / (12.0 * shape);
    let mut term = (shape * x.ln() - x - ln_factorial).exp();
    let mut sum = 0.0;
    let mut divisor = shape;
    while term > 1e-14 {
        sum += term;
        divisor += 1.0;
        term *= x / divisor;
    }
    sum.min(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Random;

    #[test]
    fn the_first_user_runs_out_when_it_does_in_a_simulation() {
        let mut random = Random::new(3);
        for (weights, stock) in [
            (vec![1], 40),
            (vec![1; 32], 1),
            (vec![1; 256], 20),
            ([vec![5; 8], vec![1; 24]].concat(), 300),
        ] {
            let owners = (0..weights.len()).flat_map(|user| vec![user; weights[user] as usize]);
            let owners: Vec<usize> = owners.collect();
            let mut requests = 0;
            for _ in 0..1000 {
                let mut spent = vec![0; weights.len()];
                loop {
                    let user = owners[random.below(owners.len())];
                    requests += 1;
                    spent[user] += 1;
                    if spent[user] > stock {
                        break;
                    }
                }
            }
            let shape = f64::from(stock + 1);
            let spacing = FeedSpacing::of_clients(&weights, weights.len() as u32);
            let ratio = shape * spacing.first_to_run_out(shape) / (f64::from(requests) / 1000.0);
            assert!((ratio - 1.0).abs() < 0.05, "a stock of {stock}: {ratio}");
        }
    }
}
