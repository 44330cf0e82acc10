//! The corner points, as a table for people.

use veilcast::curves::{Curve, Exact, Point};

use super::Subject;
use super::number::{decimal, fraction, rounded};
use crate::cli::report::{bytes, count};

/// A longer curve shows only its ends and what runs.
const SHOWN_IN_FULL: usize = 16;
/// The points shown at each end, at the least.
const END: usize = 3;

enum Line {
    /// Aligned cells, and then free text.
    Row(Vec<String>, String),
    Remark(String),
}

pub fn text(subject: &Subject, curves: &[Curve]) -> String {
    let slot_bytes = subject.survey().map(|survey| survey.slot_bytes);
    let mut heading = vec!["scheme", "t", "memory", "", "load", "", "subfiles"];
    heading.extend(slot_bytes.iter().flat_map(|_| ["cache", "broadcast"]));
    let mut lines = vec![Line::Row(heading.into_iter().map(String::from).collect(), "runs".into())];
    let named = |curve: &&Curve| subject.settings.scheme.is_none_or(|only| only == curve.scheme);
    for curve in curves.iter().filter(named) {
        lines.extend(rows(curve, slot_bytes));
        lines.extend(curve.omitted.iter().map(|why| Line::Remark(format!("({why})"))));
    }

    let mut widths = Vec::new();
    for line in &lines {
        let Line::Row(cells, _) = line else { continue };
        widths.resize(cells.len(), 0);
        widths.iter_mut().zip(cells).for_each(|(width, cell)| *width = cell.len().max(*width));
    }
    let mut text = String::new();
    for line in lines {
        match line {
            Line::Remark(remark) => text += &format!("  {remark}\n"),
            Line::Row(cells, rest) => {
                for (column, (cell, &width)) in cells.iter().zip(&widths).enumerate() {
                    text += &match column {
                        _ if width == 0 => continue,
                        0 | 3 | 5 => format!("{cell:width$}  "),
                        _ => format!("{cell:>width$}  "),
                    };
                }
                text += &format!("{rest}\n");
            }
        }
    }
    text + "\nMemory and load are counted in slots; --json has every value exactly.\n"
}

fn rows(curve: &Curve, slot_bytes: Option<u64>) -> Vec<Line> {
    let points = &curve.points;
    let shown = |index: usize| {
        let neighbours = &points[index.saturating_sub(1)..points.len().min(index + 2)];
        points.len() <= SHOWN_IN_FULL
            || !(END..points.len() - END).contains(&index)
            || neighbours.iter().any(|point| point.why_not.is_none())
    };
    let (mut lines, mut above) = (Vec::new(), None);
    let indices: Vec<usize> = (0..points.len()).collect();
    for run in indices.chunk_by(|&a, &b| !shown(a) && !shown(b)) {
        let point = &points[run[0]];
        if run.len() > 1 {
            lines.push(Line::Remark(format!("... {} that cannot run", count(run.len(), "point"))));
            above = None;
            continue;
        }
        let runs = match &point.why_not {
            None => "yes".to_owned(),
            Some(why) if above == Some(why) => "no: as above".to_owned(),
            Some(why) => format!("no: {why}"),
        };
        above = point.why_not.as_ref();
        lines.push(Line::Row(cells(point, slot_bytes), runs));
    }
    lines
}

fn cells(point: &Point, slot_bytes: Option<u64>) -> Vec<String> {
    let mut cells = vec![point.scheme.to_string(), point.t.to_string()];
    for value in [&point.memory, &point.load] {
        cells.extend([
            rounded(value),
            fraction(value).map_or_else(String::new, |f| format!("= {f}")),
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
