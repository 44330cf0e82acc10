//! The lower convex envelope of points in the plane.

/// A point of the plane, such as a memory and a load.
pub(super) type Position = (f64, f64);

/// The corners of the envelope, from its leftmost point down to its lowest. Earlier points win ties.
pub(super) fn lower_hull<T>(mut points: Vec<(Position, T)>) -> Vec<(Position, T)> {
    points.sort_by(|(a, _), (b, _)| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1)));
    let mut hull: Vec<(Position, T)> = Vec::new();
    for (point, item) in points {
        if hull.last().is_some_and(|(last, _)| last.1 <= point.1) {
            continue;
        }
        // Slopes are negative. The margin drops a point that is on the line but for rounding.
        while let [.., (a, _), (b, _)] = hull[..]
            && slope(a, b) >= slope(b, point) * (1.0 + 1e-9)
        {
            hull.pop();
        }
        hull.push((point, item));
    }
    hull
}

/// The corners of [`lower_hull`], for points that carry nothing.
pub(super) fn corners(points: impl Iterator<Item = Position>) -> Vec<Position> {
    lower_hull(points.map(|point| (point, ())).collect())
        .into_iter()
        .map(|(point, ())| point)
        .collect()
}

pub(super) fn slope(from: Position, to: Position) -> f64 {
    (to.1 - from.1) / (to.0 - from.0)
}
