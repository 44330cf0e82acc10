//! Draws lines and marks on labelled axes.

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::cli::report::number::decimal;

pub type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
pub type Drawn<T = ()> = Result<T, DrawingAreaErrorKind<std::io::Error>>;
pub type Position = (f64, f64);

pub const INK: RGBColor = RGBColor(0x24, 0x29, 0x2f);
const GRID: RGBColor = RGBColor(0xe6, 0xe8, 0xeb);
/// A line may stray from its data by this share of an axis, which is less than a pixel.
const TOLERANCE: f64 = 5e-4;

pub fn font(size: u32) -> TextStyle<'static> {
    ("sans-serif", size).into_font().color(&INK)
}

#[derive(Clone, Copy)]
pub struct Pen {
    pub colour: RGBColor,
    pub width: u32,
    pub dashed: bool,
}

pub const fn pen(rgb: u32, width: u32, dashed: bool) -> Pen {
    let [_, red, green, blue] = rgb.to_be_bytes();
    Pen { colour: RGBColor(red, green, blue), width, dashed }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mark {
    Solid,
    Hollow,
    /// Large enough to go round another.
    Ring,
}

pub struct Axis<'a> {
    pub title: &'a str,
    pub from: f64,
    pub to: f64,
    /// Whether values on it are base-10 logarithms.
    pub logarithmic: bool,
}

impl Axis<'_> {
    /// Where a value lies: 0 at the axis's start, and 1 at its end.
    fn along(&self, value: f64) -> f64 {
        (value - self.from) / (self.to - self.from)
    }

    fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        let least = ((self.to - self.from) / 8.0).max(if self.logarithmic { 1.0 } else { 0.0 });
        let decade = 10f64.powf(least.log10().floor());
        let step = [1.0, 2.0, 5.0].map(|m| m * decade).into_iter().find(|&step| step >= least);
        let step = step.unwrap_or(10.0 * decade);
        let multiples = (self.from / step).ceil() as i32..=(self.to / step + 1e-9).floor() as i32;
        multiples.map(move |multiple| f64::from(multiple) * step).map(|value| {
            let label = match value {
                _ if !self.logarithmic => decimal(value),
                _ if self.to <= 5.0 => decimal(10f64.powf(value)),
                0.0 => "1".to_owned(),
                _ => format!("10{}", superscript(value as i64)),
            };
            (value, label)
        })
    }
}

fn superscript(number: i64) -> String {
    let raised =
        |digit: char| digit.to_digit(10).and_then(|d| "⁰¹²³⁴⁵⁶⁷⁸⁹".chars().nth(d as usize));
    number.to_string().chars().map(|digit| raised(digit).unwrap_or('⁻')).collect()
}

/// A pair of axes, between two corners of the canvas.
pub struct Panel<'a, 'b> {
    pub canvas: &'a Area<'b>,
    pub bottom_left: (i32, i32),
    pub top_right: (i32, i32),
    pub x: Axis<'a>,
    pub y: Axis<'a>,
}

impl Panel<'_, '_> {
    pub fn draw_axes(&self) -> Drawn {
        let (left, bottom) = self.bottom_left;
        let (right, top) = self.top_right;
        let canvas = self.canvas;
        let text = |h, v| font(24).pos(Pos::new(h, v));
        for (value, label) in self.x.ticks() {
            let (x, _) = self.pixel((self.x.along(value), 0.0));
            canvas.draw(&PathElement::new([(x, top), (x, bottom)], GRID))?;
            canvas.draw_text(&label, &text(HPos::Center, VPos::Top), (x, bottom + 14))?;
        }
        for (value, label) in self.y.ticks() {
            let (_, y) = self.pixel((0.0, self.y.along(value)));
            canvas.draw(&PathElement::new([(left, y), (right, y)], GRID))?;
            canvas.draw_text(&label, &text(HPos::Right, VPos::Center), (left - 12, y))?;
        }
        canvas.draw(&PathElement::new([(left, top), (left, bottom), (right, bottom)], INK))?;
        let below = (left.midpoint(right), bottom + 50);
        canvas.draw_text(self.x.title, &text(HPos::Center, VPos::Top), below)?;
        canvas.draw_text(self.y.title, &text(HPos::Left, VPos::Bottom), (left, top - 18))
    }

    /// Joins the positions from left to right, as far as they are within the axes.
    pub fn line(&self, positions: impl IntoIterator<Item = Position>, pen: Pen) -> Drawn {
        let mut positions: Vec<Position> =
            positions.into_iter().map(|position| self.scaled(position)).collect();
        positions.sort_by(|a, b| a.0.total_cmp(&b.0));
        let beyond = positions.split_off(positions.partition_point(|position| position.0 <= 1.0));
        if let (Some(&from), Some(to)) = (positions.last(), beyond.first()) {
            positions.push((1.0, from.1 + (to.1 - from.1) * (1.0 - from.0) / (to.0 - from.0)));
        }
        let near = |index: usize| {
            positions[index.saturating_sub(1)..positions.len().min(index + 2)].iter()
        };
        let kept = (0..positions.len()).filter(|&index| near(index).any(within));
        let kept: Vec<Position> =
            kept.map(|i| (positions[i].0, positions[i].1.clamp(0.0, 1.0))).collect();
        let Some(&first) = kept.first() else { return Ok(()) };
        let mut corners = vec![first];
        simplify(&kept, &mut corners);
        stroke(self.canvas, corners.into_iter().map(|position| self.pixel(position)).collect(), pen)
    }

    pub fn mark(&self, position: Position, kind: Mark, pen: Pen) -> Drawn {
        let position = self.scaled(position);
        if within(&position) { mark(self.canvas, self.pixel(position), kind, pen) } else { Ok(()) }
    }

    fn scaled(&self, (x, y): Position) -> Position {
        (self.x.along(x), self.y.along(y))
    }

    fn pixel(&self, (x, y): Position) -> (i32, i32) {
        let between =
            |from: i32, to: i32, share: f64| from + (f64::from(to - from) * share).round() as i32;
        let (left, bottom) = self.bottom_left;
        let (right, top) = self.top_right;
        (between(left, right, x), between(bottom, top, y))
    }
}

fn within(&(x, y): &Position) -> bool {
    [x, y].iter().all(|share| (-1e-9..=1.0 + 1e-9).contains(share))
}

/// Adds the positions after the first that the line cannot do without (Douglas and Peucker's method).
/// Pixels are whole numbers, so a line through all of them would be a staircase.
fn simplify(positions: &[Position], corners: &mut Vec<Position>) {
    let [from, between @ .., to] = positions else { return };
    let dx = to.0 - from.0;
    let dy = to.1 - from.1;
    let off = |position: &Position| ((position.0 - from.0) * dy - (position.1 - from.1) * dx).abs();
    match between.iter().map(off).enumerate().max_by(|a, b| a.1.total_cmp(&b.1)) {
        Some((index, area)) if area > TOLERANCE * dx.hypot(dy) => {
            simplify(&positions[..=index + 1], corners);
            simplify(&positions[index + 1..], corners);
        }
        _ => corners.push(*to),
    }
}

pub fn stroke(canvas: &Area, pixels: Vec<(i32, i32)>, pen: Pen) -> Drawn {
    let style = pen.colour.stroke_width(pen.width);
    if pen.dashed {
        return canvas.draw(&plotters::element::DashedPathElement::new(pixels, 12, 8, style));
    }
    canvas.draw(&PathElement::new(pixels, style))
}

/// Names a legend's sample, which starts at `x`, and moves `x` on to the next.
pub fn label(canvas: &Area, text: &str, x: &mut i32, y: i32) -> Drawn {
    let style = font(24).pos(Pos::new(HPos::Left, VPos::Center));
    canvas.draw_text(text, &style, (*x + 54, y))?;
    // The viewer picks the font, so a label's width is an estimate.
    *x += 96 + 11 * text.len() as i32;
    Ok(())
}

pub fn mark(canvas: &Area, pixel: (i32, i32), kind: Mark, pen: Pen) -> Drawn {
    let colour = pen.colour;
    let radius = 4 + pen.width * 2 / 3;
    if kind == Mark::Ring {
        return canvas.draw(&Circle::new(pixel, 2 * radius + 2, colour.stroke_width(pen.width)));
    }
    canvas.draw(&Circle::new(pixel, radius, colour.filled()))?;
    if kind == Mark::Hollow {
        canvas.draw(&Circle::new(pixel, radius - 2, WHITE.filled()))?;
    }
    Ok(())
}
