//! The paper's two figures, side by side: load against memory, and subpacketization.

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use veilcast::Scheme;
use veilcast::curves::{Choice, Curve, Envelope, Point};

use super::Subject;
use super::plot::{self, Area, Axis, Drawn, INK, Mark, Panel, Pen, Place, font};
use crate::cli::{Failure, Outcome};

const SIZE: (u32, u32) = (1600, 860);
const TOP: i32 = 130;
const BOTTOM: i32 = 660;
/// Envelopes are drawn through this many places, several for each pixel.
const SAMPLES: u32 = 4200;
/// Marks for more points than this would run together, so only the runnable ones get one.
const MOST_MARKED: usize = 40;
/// With more active users and slots than this, every curve would hug linear axes.
const MOST_LINEAR: u32 = 50;

const CONVERSE: Pen = Pen { colour: INK, width: 3, dashed: true };

struct Series {
    label: &'static str,
    schemes: &'static [Scheme],
    pen: Pen,
}

/// In the order of drawing. Curves often coincide, so the first is broad and the last is dashed.
/// The colours are Okabe and Ito's, which colour-blind readers can tell apart.
const SERIES: [Series; 5] = [
    series("wedge", &[Scheme::Wedge], 0x0072b2, 7, false),
    series("uncoded", &[Scheme::Uncoded], 0x999999, 2, false),
    series("virtual-users", &[Scheme::VirtualUsers], 0xcc79a7, 2, false),
    series("privacy-keys", &[Scheme::PrivacyKeys], 0x009e73, 2, false),
    series("mds, single-message", &[Scheme::Mds, Scheme::SingleMessage], 0xe69f00, 3, true),
];

const fn series(
    label: &'static str,
    schemes: &'static [Scheme],
    rgb: u32,
    width: u32,
    dashed: bool,
) -> Series {
    let [_, red, green, blue] = rgb.to_be_bytes();
    Series { label, schemes, pen: Pen { colour: RGBColor(red, green, blue), width, dashed } }
}

struct Figure<'a, 'b> {
    canvas: Area<'b>,
    subject: &'a Subject,
    curves: &'a [Curve],
    choice: Option<&'a Choice>,
}

pub fn svg(subject: &Subject, curves: &[Curve], choice: Option<&Choice>) -> Outcome<String> {
    let mut text = String::new();
    let canvas = SVGBackend::with_string(&mut text, SIZE).into_drawing_area();
    Figure { canvas, subject, curves, choice }.draw().map_err(Failure::cannot("draw the plot"))?;
    Ok(text)
}

impl<'b> Figure<'_, 'b> {
    fn draw(self) -> Drawn {
        self.canvas.fill(&WHITE)?;
        let centred = font(30).pos(Pos::new(HPos::Center, VPos::Top));
        self.canvas.draw_text(&self.subject.title(), &centred, (SIZE.0 as i32 / 2, 30))?;
        self.load()?;
        self.subpacketization()?;
        self.legend()?;
        self.canvas.present()
    }

    fn load(&self) -> Drawn {
        let Subject { tradeoff, slots, settings, .. } = self.subject;
        let (active, all) = (f64::from(settings.active), f64::from(*slots));
        let logarithmic = settings.active.min(*slots) > MOST_LINEAR;
        let scale = |load: f64| if logarithmic { load.max(1e-9).log10() } else { load };
        let title = if logarithmic { "load R, in slots (log scale)" } else { "load R, in slots" };
        // With many slots, only caches of less than one slot need a load far above K'.
        let (from, to) = (if logarithmic { -2.0 } else { 0.0 }, scale(all.min(2.0 * active)));
        let panel = self.panel(100, 860, Axis { title, from, to, logarithmic })?;

        let draw = |envelope: Envelope, pen| {
            // Closer together at small memories, where the load falls fastest.
            let memories =
                (0..=SAMPLES).map(|step| all * (f64::from(step) / f64::from(SAMPLES)).powi(2));
            panel.line(memories.map(|memory| (memory, scale(envelope.load_at(memory)))), pen)
        };
        for series in self.series() {
            draw(tradeoff.envelope(series.schemes), series.pen)?;
        }
        draw(tradeoff.converse(), CONVERSE)?;
        self.marks(&panel, |point| scale(point.load.to_f64()))?;
        self.choice.map_or(Ok(()), |choice| {
            panel.mark((choice.memory.to_f64(), scale(choice.load.to_f64())), Mark::Ring, CONVERSE)
        })
    }

    fn subpacketization(&self) -> Drawn {
        let all = f64::from(self.subject.slots);
        let outline = |scheme| self.subject.tradeoff.subpacketization(scheme);
        let peak = |places: &[Place]| {
            places.iter().filter(|place| place.0 <= all).fold(0f64, |peak, place| peak.max(place.1))
        };
        // Virtual users would flatten the others, so they get only so much room.
        let others =
            peak(&outline(Scheme::PrivacyKeys)).max(peak(&outline(Scheme::Wedge))).max(1.0);
        let virtual_peak = peak(&outline(Scheme::VirtualUsers));
        let off_scale = virtual_peak > 4.0 * others;
        let top = if off_scale { others } else { others.max(virtual_peak) };
        let title = "subpacketization L (log scale)";
        let y = Axis { title, from: 0.0, to: (1.05 * top).ceil(), logarithmic: true };
        let panel = self.panel(1010, 1550, y)?;

        for series in self.series() {
            let scheme = series.schemes[0];
            if scheme == Scheme::VirtualUsers && off_scale {
                let style =
                    font(22).color(&series.pen.colour).pos(Pos::new(HPos::Right, VPos::Center));
                self.canvas.draw_text(
                    "virtual-users is off the right-hand scale",
                    &style,
                    (1550, BOTTOM + 162),
                )?;
            } else {
                panel.line(outline(scheme), series.pen)?;
            }
        }
        self.marks(&panel, |point| match point.scheme {
            Scheme::VirtualUsers if off_scale => f64::INFINITY,
            _ => point.subpacketization.log10(),
        })
    }

    fn panel(&self, left: i32, right: i32, y: Axis) -> Drawn<Panel<'_, 'b>> {
        let to = self.subject.slots.into();
        let x = Axis { title: "memory M, in slots", from: 0.0, to, logarithmic: false };
        let panel = Panel {
            canvas: &self.canvas,
            bottom_left: (left, BOTTOM),
            top_right: (right, TOP),
            x,
            y,
        };
        panel.draw_axes().map(|()| panel)
    }

    /// Those that have points.
    fn series(&self) -> impl Iterator<Item = &'static Series> {
        SERIES.iter().filter(|series| self.curves_of(series).any(|curve| !curve.points.is_empty()))
    }

    fn curves_of(&self, series: &Series) -> impl Iterator<Item = &Curve> {
        self.curves.iter().filter(|curve| series.schemes.contains(&curve.scheme))
    }

    fn marks(&self, panel: &Panel, height: impl Fn(&Point) -> f64) -> Drawn {
        for series in self.series() {
            for curve in self.curves_of(series) {
                let few = curve.omitted.is_none() && curve.points.len() <= MOST_MARKED;
                for point in curve.points.iter().filter(|point| few || point.why_not.is_none()) {
                    let kind = if point.why_not.is_none() { Mark::Solid } else { Mark::Hollow };
                    panel.mark((point.memory.to_f64(), height(point)), kind, series.pen)?;
                }
            }
        }
        Ok(())
    }

    fn legend(&self) -> Drawn {
        let style = font(24).pos(Pos::new(HPos::Left, VPos::Center));
        // The viewer picks the font, so a label's width is an estimate.
        let label = |text: &str, x: &mut i32, y| {
            let drawn = self.canvas.draw_text(text, &style, (*x + 54, y));
            *x += 96 + 11 * text.len() as i32;
            drawn
        };
        let (mut x, y) = (100, BOTTOM + 120);
        let lines = self.series().map(|series| (series.label, series.pen));
        for (text, pen) in lines.chain([("converse", CONVERSE)]) {
            plot::stroke(&self.canvas, vec![(x, y), (x + 44, y)], pen)?;
            label(text, &mut x, y)?;
        }
        let (mut x, y) = (100, y + 42);
        let marks = [("runs", Mark::Solid), ("cannot run", Mark::Hollow)];
        for (text, kind) in marks.into_iter().chain(self.choice.map(|_| ("chosen", Mark::Ring))) {
            plot::mark(&self.canvas, (x + 22, y), kind, CONVERSE)?;
            label(text, &mut x, y)?;
        }
        Ok(())
    }
}
