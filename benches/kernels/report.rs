//! The table of speeds and ratios, in Markdown.

use crate::contenders::Contender::Fgf;
use crate::contenders::Contender::{self, *};
use crate::contenders::kernel;
use crate::grid::{Case, Layout};
use crate::median::median;

/// Our contender and its rival.
#[derive(Clone, Copy)]
struct Pair {
    ours: Contender,
    rival: Contender,
}

const RATIOS: [Pair; 4] = [
    Pair { ours: Veilcast, rival: IsaL },
    Pair { ours: Veilcast, rival: Fgf },
    Pair { ours: Veilcast, rival: ReedSolomonErasure },
    Pair { ours: VeilcastAvx2, rival: IsaLAvx2 },
];

/// What a case measured.
pub struct Row {
    pub case: Case,
    /// GB/s of input in each round, for the contenders that ran.
    pub speeds: Vec<(Contender, Vec<f64>)>,
}

impl Row {
    pub fn speed(&self, contender: Contender) -> Option<f64> {
        Some(median(self.rounds(contender)?.to_vec()))
    }

    /// The median of the ratios within each round.
    fn ratio(&self, pair: Pair) -> Option<f64> {
        let pairs = self.rounds(pair.ours)?.iter().zip(self.rounds(pair.rival)?);
        Some(median(pairs.map(|(ours, rival)| ours / rival).collect()))
    }

    fn rounds(&self, contender: Contender) -> Option<&[f64]> {
        self.speeds.iter().find(|(other, _)| *other == contender).map(|(_, speeds)| &speeds[..])
    }
}

pub fn print(rows: &[Row]) {
    let names = RATIOS.map(|Pair { ours, rival }| format!("{} ÷ {}", ours.name(), rival.name()));
    println!("\nveilcast runs {}. Speeds are median GB/s of input.\n", kernel().name());
    println!("| case | veilcast | {} |\n|---|--:|--:|--:|--:|--:|", names.join(" | "));
    for row in rows {
        line(&row.case.to_string(), row.speed(Veilcast), RATIOS.map(|pair| row.ratio(pair)));
    }
    let columns: [Vec<_>; _] =
        RATIOS.map(|pair| grid(rows).iter().filter_map(|row| row.ratio(pair)).collect());
    line(
        "least of the grid",
        None,
        columns.each_ref().map(|column| column.iter().copied().reduce(f64::min)),
    );
    line("its geometric mean", None, columns.each_ref().map(|column| geometric_mean(column)));
    #[cfg(feature = "fgf")]
    println!("\nfgf runs {:?}.", fgf::backend());
    if !cfg!(feature = "fgf") {
        eprintln!("NOT RUN: fgf, which needs `--features fgf`");
    }
    if !cfg!(feature = "isa-l") {
        eprintln!("NOT RUN: ISA-L, which needs `--features isa-l`");
    }
}

/// The rows but those of the engine's own cases, which come last and stand by themselves.
pub fn grid(rows: &[Row]) -> &[Row] {
    &rows[..rows.partition_point(|row| row.case.layout != Layout::Engine)]
}

fn line(label: &str, speed: Option<f64>, ratios: [Option<f64>; RATIOS.len()]) {
    let cell = |value: Option<f64>, digits| {
        value.map_or_else(|| " ".repeat(5), |value| format!("{value:5.digits$}"))
    };
    let ratios = ratios.map(|ratio| cell(ratio, 2)).join(" | ");
    println!("| {label:23} | {} | {ratios} |", cell(speed, 1));
}

fn geometric_mean(values: &[f64]) -> Option<f64> {
    let log_sum = values.iter().map(|value| value.ln()).reduce(|sum, log| sum + log)?;
    Some((log_sum / values.len() as f64).exp())
}
