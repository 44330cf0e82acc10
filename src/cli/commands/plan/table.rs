//! The corner points, as a table for people.

use tabular::{Row, Table};
use veilcast::curves::{Curve, Exact, Point};

use super::subject::Subject;
use crate::cli::report::number::{decimal, fraction, rounded};
use crate::cli::report::{bytes, count};

/// A longer curve shows only its ends and what runs.
const SHOWN_IN_FULL: usize = 16;
/// The points shown at each end, at the least.
const END: usize = 3;

pub fn text(subject: &Subject, curves: &[Curve]) -> String {
    let slot_bytes = subject.survey().map(|survey| survey.slot_bytes);
    let mut heading = vec!["scheme", "t", "memory", "", "load", "", "subfiles"];
    if slot_bytes.is_some() {
        heading.extend(["cache", "broadcast"]);
    }
    let in_bytes = if slot_bytes.is_some() { "{:>}  {:>}  " } else { "" };
    // A fraction brings its own gap, so that a column without any takes no room.
    let mut table =
        Table::new(&["{:<}  {:>}  {:>}{:<}  {:>}{:<}  {:>}  ", in_bytes, "{:<}"].concat());
    table.add_row(Row::from_cells(heading).with_cell("runs"));
    let named = |curve: &&Curve| subject.settings.scheme.is_none_or(|only| only == curve.scheme);
    for curve in curves.iter().filter(named) {
        add_points(&mut table, curve, slot_bytes);
        if let Some(why) = &curve.omitted {
            table.add_heading(format!("  ({why})"));
        }
    }
    format!("{table}\nMemory and load are counted in slots; --json has every value exactly.\n")
}

fn add_points(table: &mut Table, curve: &Curve, slot_bytes: Option<u64>) {
    let points = &curve.points;
    let shown = |index: usize| {
        let neighbours = &points[index.saturating_sub(1)..points.len().min(index + 2)];
        points.len() <= SHOWN_IN_FULL
            || !(END..points.len() - END).contains(&index)
            || neighbours.iter().any(|point| point.why_not.is_none())
    };
    let mut above = None;
    let indices: Vec<usize> = (0..points.len()).collect();
    for run in indices.chunk_by(|&a, &b| !shown(a) && !shown(b)) {
        let point = &points[run[0]];
        if run.len() > 1 {
            table.add_heading(format!("  ... {} that cannot run", count(run.len(), "point")));
            above = None;
            continue;
        }
        let runs = match &point.why_not {
            None => "yes".to_owned(),
            Some(why) if above == Some(why) => "no: as above".to_owned(),
            Some(why) => format!("no: {why}"),
        };
        above = point.why_not.as_ref();
        table.add_row(Row::from_cells(cells(point, slot_bytes)).with_cell(runs));
    }
}

fn cells(point: &Point, slot_bytes: Option<u64>) -> Vec<String> {
    let mut cells = vec![point.scheme.to_string(), point.t.to_string()];
    for value in [&point.memory, &point.load] {
        cells.extend([
            rounded(value),
            fraction(value).map_or_else(String::new, |f| format!("  = {f}")),
        ]);
    }
    cells.push(rounded(&point.subpacketization));
    if let Some(slot_bytes) = slot_bytes {
        cells.extend([&point.memory, &point.load].map(|slots| size(slots, slot_bytes)));
    }
    cells
}

fn size(slots: &Exact, slot_bytes: u64) -> String {
    match slots.to_f64() * slot_bytes as f64 {
        size if size < u64::MAX as f64 => bytes(size.round() as u64).to_string(),
        size if size.is_finite() => format!("{} B", decimal(size)),
        _ => "-".to_owned(),
    }
}
