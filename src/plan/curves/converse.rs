//! Lower bounds on the load. Each is a line R >= intercept - slope M, and holds even for a server
//! that knows at placement who will be active.

use crate::plan::hull::{self, Position};
use crate::scheme::System;

/// The corners of the highest of the bounds, from no memory to no load.
pub(super) fn corners(system: &System) -> Vec<Position> {
    let active = u64::from(system.active);
    let slots = u64::from(system.slots);
    let mut lines = without_privacy(active, slots);
    if system.private {
        lines.extend(with_privacy(active, slots));
    }
    // The lines that are ever highest are the corners of this hull, and meet at its slopes.
    let lines =
        hull::corners(lines.into_iter().map(|Line { intercept, slope }| (slope, -intercept)));
    let mut corners = Vec::new();
    if let Some(steepest) = lines.last() {
        corners.push((0.0, -steepest.1));
    }
    for pair in lines.windows(2).rev() {
        let memory = -hull::slope(pair[0], pair[1]);
        corners.push((memory, (-pair[0].1 - pair[0].0 * memory).max(0.0)));
    }
    corners
}

struct Line {
    intercept: f64,
    slope: f64,
}

/// Yan and Tuninetti's bound, for users who collude.
fn with_privacy(active: u64, slots: u64) -> impl Iterator<Item = Line> {
    (1..=slots).map(move |l| {
        let m = active.min(l + 1);
        let rest = (m * (slots - l)) as f64 / (slots - l + m) as f64;
        Line { intercept: l as f64 + rest, slope: l as f64 }
    })
}

/// Yu, Maddah-Ali and Avestimehr's bound, and R >= 0. It is linear in α until l changes, so only
/// those values of α matter, and α = 1, which is also α = 0 of the next s.
fn without_privacy(active: u64, slots: u64) -> Vec<Line> {
    let pairs = |x: u64| x * (x - 1) / 2;
    let mut lines = vec![Line { intercept: 0.0, slope: 0.0 }];
    let mut l = 1;
    for s in 1..=active.min(slots) {
        // l serves as long as s(s-1)/2 + αs is within its reach.
        let reach = |l: u64| (slots - l + 1) * l + pairs(l);
        while reach(l) < pairs(s + 1) {
            let alpha = (reach(l) - pairs(s)) as f64 / s as f64;
            lines.push(Line { intercept: (s - 1) as f64 + alpha, slope: l as f64 });
            l += 1;
        }
        let slope = (pairs(s + 1) - pairs(l)) as f64 / (slots - l + 1) as f64;
        lines.push(Line { intercept: s as f64, slope });
    }
    lines
}
