//! A replay over time, side by side: what the origin sends in each window, and in all so far.

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use veilcast::logs::Load;

use super::plot::{self, Area, Axis, Drawn, Panel, Pen, Place, font, pen};
use super::replay::Replayed;
use crate::cli::commands::log;
use crate::cli::report::number::decimal;
use crate::cli::{Failure, Outcome};

const SIZE: (u32, u32) = (1600, 820);
const TOP: i32 = 130;
const BOTTOM: i32 = 660;
/// Where there are more windows than this, a step of a line shows the busiest of several.
const MOST_STEPS: u64 = 300;

/// A load, in steps of some windows each.
struct Series {
    name: &'static str,
    pen: Pen,
    peaks: Vec<u64>,
    sums: Vec<u64>,
}

pub fn svg(replayed: &Replayed) -> Outcome<String> {
    let mut text = String::new();
    let canvas = SVGBackend::with_string(&mut text, SIZE).into_drawing_area();
    draw(canvas, replayed).map_err(Failure::cannot("draw the plot"))?;
    Ok(text)
}

fn draw(canvas: Area, replayed: &Replayed) -> Drawn {
    let mut loads = replayed.loads();
    let window = replayed.pacing.window.as_millis() as u64;
    // What no cache at all would send could flatten the other lines.
    loads.pop();
    let starts = loads.iter().flat_map(|(_, load)| load.windows());
    let last = starts.map(|(start, _)| start.as_millis() as u64).max().unwrap_or(0);
    let step = window * (last / window + 1).div_ceil(MOST_STEPS);
    let steps = (last / step + 1) as usize;
    let series = loads.into_iter().map(|(name, load)| Series::new(name, load, step, steps));
    let series: Vec<Series> = series.collect();

    canvas.fill(&WHITE)?;
    let centred = font(30).pos(Pos::new(HPos::Center, VPos::Top));
    canvas.draw_text(&log::describe(&replayed.reading), &centred, (SIZE.0 as i32 / 2, 30))?;
    let step = step as f64 / 1000.0;
    let in_window = format!("in {} s", decimal(window as f64 / 1000.0));
    let stairs = |series: &Series| {
        let ends = |(&bytes, at): (&u64, u32)| [at, at + 1].map(|at| (at.into(), bytes as f64));
        series.peaks.iter().zip(0..).flat_map(ends).collect()
    };
    panel(&canvas, (100, 760), &in_window, step, &series, stairs)?;
    let rising = |series: &Series| {
        let so_far = series.sums.iter().zip(1..).scan(0.0, |sum, (&bytes, at): (_, u32)| {
            *sum += bytes as f64;
            Some((at.into(), *sum))
        });
        [(0.0, 0.0)].into_iter().chain(so_far).collect()
    };
    panel(&canvas, (890, 1550), "so far", step, &series, rising)?;

    let mut x = 100;
    let y = BOTTOM + 120;
    for Series { name, pen, .. } in &series {
        plot::stroke(&canvas, vec![(x, y), (x + 44, y)], *pen)?;
        plot::label(&canvas, name, &mut x, y)?;
    }
    canvas.present()
}

impl Series {
    fn new(name: &'static str, load: &Load, step_millis: u64, steps: usize) -> Self {
        let mut peaks = vec![0; steps];
        let mut sums = vec![0u64; steps];
        for (start, bytes) in load.windows() {
            let at = (start.as_millis() as u64 / step_millis) as usize;
            peaks[at] = bytes.max(peaks[at]);
            sums[at] = sums[at].saturating_add(bytes);
        }
        let colour = if name.starts_with("LRU") { 0xd55e00 } else { 0x0072b2 };
        let is_variant = name.ends_with("packs") || name.ends_with("empty");
        Self { name, pen: pen(colour, if is_variant { 2 } else { 4 }, is_variant), peaks, sums }
    }
}

/// `line` gives places in steps of `step` seconds, and in bytes.
fn panel(
    canvas: &Area,
    (left, right): (i32, i32),
    what: &str,
    step: f64,
    series: &[Series],
    line: impl Fn(&Series) -> Vec<Place>,
) -> Drawn {
    let lines: Vec<Vec<Place>> = series.iter().map(line).collect();
    let most = lines.iter().flatten().map(|place| place.1).fold(1.0, f64::max);
    let span = series[0].peaks.len() as f64 * step;
    let times = [("days", 86_400.0), ("hours", 3600.0), ("minutes", 60.0), ("seconds", 1.0)];
    let sizes = [("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3), ("bytes", 1.0)];
    let (time, seconds) = unit(&times, span);
    let (size, bytes) = unit(&sizes, most);
    let across = format!("{time} from the first request");
    let up = format!("{size} sent {what}");
    let axis = |title, to| Axis { title, from: 0.0, to, logarithmic: false };
    let x = axis(&across, span / seconds);
    let y = axis(&up, 1.05 * most / bytes);
    let panel = Panel { canvas, bottom_left: (left, BOTTOM), top_right: (right, TOP), x, y };
    panel.draw_axes()?;
    for (series, line) in series.iter().zip(lines) {
        panel.line(
            line.into_iter().map(|(at, sent)| (at * step / seconds, sent / bytes)),
            series.pen,
        )?;
    }
    Ok(())
}

/// The largest of the units of which `value` has a few.
fn unit(units: &[(&'static str, f64)], value: f64) -> (&'static str, f64) {
    *units.iter().find(|(_, unit)| value >= 3.0 * unit).unwrap_or(&units[units.len() - 1])
}
