//! The paper's two figures, side by side: load against memory, and subpacketization.

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use veilcast::Scheme;
use veilcast::curves::{Choice, Curve, Envelope, Point};

use super::plot::{self, Area, Axis, Drawn, INK, Mark, Panel, Pen, font, pen};
use super::subject::Subject;
use crate::cli::{Failure, Outcome};

const SIZE: (u32, u32) = (1600, 860);
const TOP: i32 = 130;
const BOTTOM: i32 = 660;
/// Envelopes are drawn through this many positions, several for each pixel.
const SAMPLES: u32 = 4200;
/// Marks for more points than this would run together, so only the runnable ones get one.
const MOST_MARKED: usize = 40;
/// With more active users and slots than this, every curve would hug linear axes.
const MOST_LINEAR: u32 = 50;

const CONVERSE: Pen = Pen { colour: INK, width: 3, dashed: true };

/// One for each series, in the order of the schemes. Curves often coincide, so the one that is
/// drawn first is broad, and the one that is drawn last is dashed. The colours are Okabe and Ito's,
/// which colour-blind readers can tell apart.
const PENS: [Pen; 7] = [
    pen(0x0072b2, 7, false),
    pen(0xe69f00, 3, true),
    pen(0x009e73, 2, false),
    pen(0xcc79a7, 2, false),
    pen(0x999999, 2, false),
    pen(0xd55e00, 2, false),
    pen(0x56b4e9, 2, false),
];

/// The schemes that share a line.
struct Series<'a> {
    curves: &'a [Curve],
    pen: Pen,
}

impl<'a> Series<'a> {
    /// Those that have points, in the order of drawing: the default scheme, and over it the others
    /// from last to first. A scheme that is one point extends the line of the scheme before it.
    fn all(curves: &'a [Curve], active: u32) -> Vec<Self> {
        let lines = curves.chunk_by(|_, next| next.scheme.only_t(active).is_some());
        let mut all: Vec<_> =
            lines.zip(PENS.into_iter().cycle()).map(|(curves, pen)| Self { curves, pen }).collect();
        all[1..].reverse();
        all.retain(|series| series.curves.iter().any(|curve| !curve.points.is_empty()));
        all
    }

    fn schemes(&self) -> Vec<Scheme> {
        self.curves.iter().map(|curve| curve.scheme).collect()
    }

    fn label(&self) -> String {
        Vec::from_iter(self.curves.iter().map(|curve| curve.scheme.name())).join(", ")
    }

    fn mark(&self, panel: &Panel, height: impl Fn(&Point) -> f64) -> Drawn {
        for curve in self.curves {
            let few = curve.omitted.is_none() && curve.points.len() <= MOST_MARKED;
            for point in curve.points.iter().filter(|point| few || point.why_not.is_none()) {
                let kind = if point.why_not.is_none() { Mark::Solid } else { Mark::Hollow };
                panel.mark((point.memory.to_f64(), height(point)), kind, self.pen)?;
            }
        }
        Ok(())
    }
}

struct Figure<'a, 'b> {
    canvas: Area<'b>,
    subject: &'a Subject,
    series: Vec<Series<'a>>,
    choice: Option<&'a Choice>,
}

pub fn svg(subject: &Subject, curves: &[Curve]) -> Outcome<String> {
    let choice = subject.recommendation.as_ref().map(|recommendation| &recommendation.choice);
    let mut text = String::new();
    let canvas = SVGBackend::with_string(&mut text, SIZE).into_drawing_area();
    let series = Series::all(curves, subject.settings.active);
    Figure { canvas, subject, series, choice }.draw().map_err(Failure::cannot("draw the plot"))?;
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
        let active = f64::from(settings.active);
        let all = f64::from(*slots);
        let logarithmic = settings.active.min(*slots) > MOST_LINEAR;
        let scale = |load: f64| if logarithmic { load.max(1e-9).log10() } else { load };
        let title = if logarithmic { "load R, in slots (log scale)" } else { "load R, in slots" };
        // With many slots, only caches of less than one slot need a load far above K'.
        let from = if logarithmic { -2.0 } else { 0.0 };
        let to = scale(all.min(2.0 * active));
        let panel = self.panel(100, 860, Axis { title, from, to, logarithmic })?;

        let draw = |envelope: Envelope, pen| {
            // Closer together at small memories, where the load falls fastest.
            let memories =
                (0..=SAMPLES).map(|step| all * (f64::from(step) / f64::from(SAMPLES)).powi(2));
            panel.line(memories.map(|memory| (memory, scale(envelope.load_at(memory)))), pen)
        };
        for series in &self.series {
            draw(tradeoff.envelope(&series.schemes()), series.pen)?;
        }
        draw(tradeoff.converse(), CONVERSE)?;
        for series in &self.series {
            series.mark(&panel, |point| scale(point.load.to_f64()))?;
        }
        match self.choice {
            Some(choice) => panel.mark(
                (choice.memory.to_f64(), scale(choice.load.to_f64())),
                Mark::Ring,
                CONVERSE,
            ),
            None => Ok(()),
        }
    }

    fn subpacketization(&self) -> Drawn {
        let Subject { tradeoff, slots, settings, .. } = self.subject;
        let outline = |series: &Series| tradeoff.subpacketization(series.curves[0].scheme);
        let peak = |series: &Series| {
            let within =
                outline(series).into_iter().filter(|position| position.0 <= f64::from(*slots));
            within.fold(1f64, |peak, position| peak.max(position.1))
        };
        // A scheme whose t outruns the users could flatten the others, so the axis has a ceiling.
        let ordinary = |series: &&Series| series.curves[0].highest_t <= settings.users.into();
        let ceiling = 4.0 * self.series.iter().filter(ordinary).map(peak).fold(1.0, f64::max);
        let shown: Vec<_> = self.series.iter().filter(|series| peak(series) <= ceiling).collect();
        let top = shown.iter().copied().map(peak).fold(1.0, f64::max);
        let title = "subpacketization L (log scale)";
        let y = Axis { title, from: 0.0, to: (1.05 * top).ceil(), logarithmic: true };
        let panel = self.panel(1010, 1550, y)?;

        let mut y = BOTTOM + 162;
        for series in &self.series {
            if peak(series) <= ceiling {
                panel.line(outline(series), series.pen)?;
                continue;
            }
            let style = font(22).color(&series.pen.colour).pos(Pos::new(HPos::Right, VPos::Center));
            let note = format!("{} is off the right-hand scale", series.label());
            self.canvas.draw_text(&note, &style, (1550, y))?;
            y += 26;
        }
        for series in &shown {
            series.mark(&panel, |point| point.subpacketization.log10())?;
        }
        Ok(())
    }

    fn panel(&self, left: i32, right: i32, y: Axis<'static>) -> Drawn<Panel<'_, 'b>> {
        let to = self.subject.slots.into();
        let x = Axis { title: "memory M, in slots", from: 0.0, to, logarithmic: false };
        let panel = Panel {
            canvas: &self.canvas,
            bottom_left: (left, BOTTOM),
            top_right: (right, TOP),
            x,
            y,
        };
        panel.draw_axes()?;
        Ok(panel)
    }

    fn legend(&self) -> Drawn {
        let mut x = 100;
        let y = BOTTOM + 120;
        let mut line = |text: &str, pen| {
            plot::stroke(&self.canvas, vec![(x, y), (x + 44, y)], pen)?;
            plot::label(&self.canvas, text, &mut x, y)
        };
        for series in &self.series {
            line(&series.label(), series.pen)?;
        }
        line("converse", CONVERSE)?;

        let mut x = 100;
        let y = y + 42;
        let mut mark = |text: &str, kind| {
            plot::mark(&self.canvas, (x + 22, y), kind, CONVERSE)?;
            plot::label(&self.canvas, text, &mut x, y)
        };
        mark("runs", Mark::Solid)?;
        mark("cannot run", Mark::Hollow)?;
        if self.choice.is_some() {
            mark("chosen", Mark::Ring)?;
        }
        Ok(())
    }
}
