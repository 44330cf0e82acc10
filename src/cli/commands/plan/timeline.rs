//! A replay over time, side by side: what the origin sends in each window, and in all so far.

use std::ops::Range;
use std::time::Duration;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use veilcast::logs::Load;

use super::plot::{self, Area, Axis, Drawn, Panel, Pen, Position, font, pen};
use super::replay::{
    BROADCASTS, COLD_LRU, MULTICAST_LRU, Replayed, WARM_LRU, WITH_FEEDS, WITH_PACKS,
};
use crate::cli::commands::log;
use crate::cli::report::number::decimal;
use crate::cli::{Failure, Outcome};

const SIZE: (u32, u32) = (1600, 820);
const TOP: i32 = 130;
const BOTTOM: i32 = 660;
/// Where there are more windows than this, a step of a line shows the busiest of several.
const MOST_STEPS: u64 = 300;

const CODED: u32 = 0x0072b2;
const RIVAL: u32 = 0x009e73;
const LRU: u32 = 0xd55e00;

/// One way of serving the log.
struct Series<'a> {
    name: &'static str,
    pen: Pen,
    load: &'a Load,
}

/// The axis of time, in steps of some windows each.
struct Steps {
    length: Duration,
    count: usize,
}

pub fn svg(replayed: &Replayed) -> Outcome<String> {
    let mut text = String::new();
    let canvas = SVGBackend::with_string(&mut text, SIZE).into_drawing_area();
    draw(canvas, replayed).map_err(Failure::cannot("draw the plot"))?;
    Ok(text)
}

fn draw(canvas: Area, replayed: &Replayed) -> Drawn {
    let replay = &replayed.replay;
    let main = |name, colour, load| Series { name, pen: pen(colour, 4, false), load };
    let variant = |name, colour, load| Series { name, pen: pen(colour, 2, true), load };
    // What no cache at all would send could flatten these lines, so it is left out.
    let mut series = vec![main(BROADCASTS, CODED, &replay.broadcasts)];
    if replay.feeds > 0 {
        series[0] = main(WITH_FEEDS, CODED, &replay.coded);
        series.push(variant(WITH_PACKS, CODED, &replay.with_packs));
    }
    series.push(main(MULTICAST_LRU, RIVAL, &replay.multicast_lru));
    series.push(main(WARM_LRU, LRU, &replay.warm_lru));
    series.push(variant(COLD_LRU, LRU, &replay.cold_lru));
    let window = replayed.window.as_millis() as u64;
    let steps = Steps::covering(&series, window);

    canvas.fill(&WHITE)?;
    let centred = font(30).pos(Pos::new(HPos::Center, VPos::Top));
    canvas.draw_text(&log::describe(&replayed.reading), &centred, (SIZE.0 as i32 / 2, 30))?;
    let in_window = format!("in {} s", decimal(window as f64 / 1000.0));
    panel(&canvas, 100..760, &in_window, &steps, &series, peaks)?;
    panel(&canvas, 890..1550, "so far", &steps, &series, running_total)?;

    let mut x = 100;
    let y = BOTTOM + 120;
    for Series { name, pen, .. } in &series {
        plot::stroke(&canvas, vec![(x, y), (x + 44, y)], *pen)?;
        plot::label(&canvas, name, &mut x, y)?;
    }
    canvas.present()
}

impl Steps {
    fn covering(series: &[Series], window_millis: u64) -> Self {
        let windows = series.iter().flat_map(|series| series.load.windows());
        let last = windows.map(|(start, _)| start.as_millis() as u64).max().unwrap_or(0);
        let millis = window_millis * (last / window_millis + 1).div_ceil(MOST_STEPS);
        Self { length: Duration::from_millis(millis), count: (last / millis + 1) as usize }
    }
}

/// A stair for each step, as high as its busiest window.
fn peaks(steps: &[Load]) -> Vec<Position> {
    let mut line = Vec::new();
    for (index, step) in steps.iter().enumerate() {
        line.push((index as f64, step.peak() as f64));
        line.push(((index + 1) as f64, step.peak() as f64));
    }
    line
}

fn running_total(steps: &[Load]) -> Vec<Position> {
    let mut line = vec![(0.0, 0.0)];
    let mut total = 0.0;
    for (index, step) in steps.iter().enumerate() {
        total += step.total() as f64;
        line.push(((index + 1) as f64, total));
    }
    line
}

/// `line` counts in steps and in bytes.
fn panel(
    canvas: &Area,
    pixels: Range<i32>,
    what: &str,
    steps: &Steps,
    series: &[Series],
    line: fn(&[Load]) -> Vec<Position>,
) -> Drawn {
    let lines: Vec<Vec<Position>> = series
        .iter()
        .map(|series| line(&series.load.in_steps(steps.length, steps.count)))
        .collect();
    let most = lines.iter().flatten().map(|position| position.1).fold(1.0, f64::max);
    let step = steps.length.as_millis() as f64 / 1000.0;
    let span = steps.count as f64 * step;
    let times = [("days", 86_400.0), ("hours", 3600.0), ("minutes", 60.0), ("seconds", 1.0)];
    let sizes = [("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3), ("bytes", 1.0)];
    let (time, seconds) = unit(&times, span);
    let (size, bytes) = unit(&sizes, most);
    let across = format!("{time} from the first request");
    let up = format!("{size} sent {what}");
    let axis = |title, to| Axis { title, from: 0.0, to, logarithmic: false };
    let x = axis(&across, span / seconds);
    let y = axis(&up, 1.05 * most / bytes);
    let panel =
        Panel { canvas, bottom_left: (pixels.start, BOTTOM), top_right: (pixels.end, TOP), x, y };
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
