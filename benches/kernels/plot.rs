//! The speeds as an SVG: a panel of bars for each layout and shape, each on its own scale.

use crate::contenders::{Contender, kernel};
use crate::report::Row;

const SERIES: [(Contender, &str); 3] = [
    (Contender::Veilcast, "#0b6fb8"),
    (Contender::IsaL, "#e69f00"),
    (Contender::ReedSolomonErasure, "#9aa0a6"),
];
const MARGIN: f64 = 16.0;
const HEADER: f64 = 64.0;
const PANEL_WIDTH: f64 = 430.0;
const PANEL_HEIGHT: f64 = 150.0;
const BAR_WIDTH: f64 = 28.0;
const BAR_HEIGHT: f64 = 84.0;
const GROUP_WIDTH: f64 = 102.0;

pub fn svg(rows: &[Row]) -> String {
    let mut body =
        text(MARGIN, 26.0, "font-size='15' font-weight='bold'", "GB/s of input, one thread");
    for (place, (contender, colour)) in (0..).zip(SERIES) {
        let x = MARGIN + 190.0 * f64::from(place);
        let label = match contender {
            Contender::Veilcast => format!("veilcast ({})", kernel().name()),
            _ => contender.name().to_owned(),
        };
        body += &(bar(x, 49.0, 11.0, 11.0, colour) + &text(x + 16.0, 48.0, "", &label));
    }

    let mut width = MARGIN;
    let mut height = HEADER;
    for layout in rows.chunk_by(|a, b| a.case.layout == b.case.layout) {
        let shape = |row: &Row| (row.case.inputs, row.case.outputs);
        let mut top = HEADER;
        for rows in layout.chunk_by(|a, b| shape(a) == shape(b)) {
            body += &panel(width, top, rows);
            top += PANEL_HEIGHT;
        }
        width += PANEL_WIDTH;
        height = height.max(top);
    }
    let width = width.max(560.0);
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' \
         viewBox='0 0 {width} {height}' font-family='sans-serif' font-size='12' fill='#202124'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{body}</svg>\n"
    )
}

fn panel(left: f64, top: f64, rows: &[Row]) -> String {
    let case = rows[0].case;
    let title = format!("{} → {}, {}", case.inputs, case.outputs, case.layout);
    let mut body = text(left, top + 16.0, "font-weight='bold'", &title);
    let speeds = rows.iter().flat_map(|row| SERIES.map(|(contender, _)| row.speed(contender)));
    let scale = BAR_HEIGHT / speeds.flatten().fold(0.0, f64::max);
    let floor = top + 36.0 + BAR_HEIGHT;
    for (group, row) in (0..).zip(rows) {
        let left = left + GROUP_WIDTH * f64::from(group);
        for (place, (contender, colour)) in (0..).zip(SERIES) {
            let Some(speed) = row.speed(contender) else { continue };
            let x = left + BAR_WIDTH * f64::from(place);
            let height = speed * scale;
            body += &bar(x, floor, BAR_WIDTH - 2.0, height, colour);
            let label = format!("{speed:.*}", usize::from(speed < 99.95));
            let style = "font-size='10' text-anchor='middle'";
            body += &text(x + BAR_WIDTH / 2.0 - 1.0, floor - height - 3.0, style, &label);
        }
        let size = row.case.size.to_string();
        body += &text(left + 1.5 * BAR_WIDTH, floor + 15.0, "text-anchor='middle'", &size);
    }
    body
}

fn bar(x: f64, floor: f64, width: f64, height: f64, colour: &str) -> String {
    let y = floor - height;
    format!("<rect x='{x}' y='{y:.1}' width='{width}' height='{height:.1}' fill='{colour}'/>\n")
}

fn text(x: f64, y: f64, style: &str, words: &str) -> String {
    format!("<text x='{x}' y='{y:.1}' {style}>{words}</text>\n")
}
