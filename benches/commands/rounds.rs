//! A busy origin: many rounds in one pass, and many keys, with pads of bytes and pads of bits.

use std::fs::File;
use std::hint::black_box;

use veilcast::arithmetic::Kernel;

use crate::clock::seconds;
use crate::cycle::{Cycle, HEADLINE, MIB, library, library_of};
use crate::measure::{Step, alternate};
use crate::options::OPTIONS;

const ROUNDS: usize = 64;
/// A round does K' - t multiply-adds on each byte of the library.
const MULTIPLY_ADDS: f64 = (ROUNDS * 6) as f64 * (1024 * MIB) as f64;

fn cycle(library: std::path::PathBuf, demands: &str, rounds: usize) -> Cycle {
    Cycle::with_rounds(library, &format!("{HEADLINE} --demands {demands}"), rounds)
}

fn busy_origins() -> [Cycle; 2] {
    ["any", "files"].map(|demands| cycle(library(1024, 1), demands, ROUNDS))
}

/// The best kernel, and the best without GFNI if that is another.
fn kernels() -> Vec<Kernel> {
    let plain = Kernel::available().into_iter().find(|kernel| !kernel.name().ends_with("gfni"));
    let mut kernels = vec![Kernel::best()];
    if let Some(plain) = plain
        && plain != Kernel::best()
    {
        kernels.push(plain);
    }
    kernels
}

/// Compares a step under `any` with the same under `files`, on each of [`kernels`].
fn bits_against_bytes(steps: [Step; 2], delivered: Option<u64>) {
    for kernel in kernels() {
        let [any, files] =
            steps.each_ref().map(|step| step.with(&format!("--kernel {}", kernel.name())));
        let peak = files.run().peak_mib;
        let [any, files] = alternate(3, [&|| any.run().seconds, &|| files.run().seconds]);
        let rate =
            delivered.map(|bytes| format!(", {:.0} MB/s of files", bytes as f64 / files / 1e6));
        println!(
            "{:12} any {any:.3} s, files {files:.3} s: {:.2} times as fast, peak {peak:.0} MiB{}",
            kernel.name(),
            any / files,
            rate.unwrap_or_default()
        );
    }
}

pub fn many_rounds() {
    let cycles = busy_origins();
    if OPTIONS.prepare {
        return;
    }
    bits_against_bytes(cycles.each_ref().map(Cycle::deliver), Some(8 * ROUNDS as u64 * MIB));
    for cycle in cycles {
        cycle.decode().run();
        cycle.check_decoded();
    }
}

pub fn many_rounds_on_threads() {
    let cycles = busy_origins();
    if OPTIONS.prepare {
        return;
    }
    for (demands, cycle) in ["any", "files"].iter().zip(cycles) {
        let on = |threads| cycle.deliver().with(&format!("--threads {threads}")).run().seconds;
        let [one, two, in_cache] = alternate(3, [&|| on(1), &|| on(2), &rate_in_cache]);
        println!("{demands:6} one thread {one:.3} s, two {two:.3} s: {:.2} times", one / two);
        if *demands == "any" {
            let rate = MULTIPLY_ADDS / one;
            println!(
                "       one thread does {:.0} G multiply-adds/s: {:.0}% of the kernel's {:.0} in cache",
                rate / 1e9,
                100.0 * rate / in_cache,
                in_cache / 1e9
            );
        }
    }
}

/// The best kernel's multiply-adds a second, on the best of some products that fit the cache.
fn rate_in_cache() -> f64 {
    const LEN: usize = 4032;
    const REPEATS: usize = 1000;
    let rate = |columns: usize, rows: usize| {
        let mut bytes = vec![0; (columns + rows) * LEN + 64];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        let matrix = bytes[..columns * rows].to_vec();
        let start = bytes.as_ptr().align_offset(64);
        let (inputs, outputs) = bytes[start..].split_at_mut(columns * LEN);
        let inputs: Vec<_> = inputs.chunks(LEN).collect();
        let mut outputs: Vec<_> = outputs.chunks_exact_mut(LEN).take(rows).collect();
        let kernel = Kernel::best();
        let product = |_| kernel.multiply(&matrix, &inputs, black_box(&mut outputs)).unwrap();
        (REPEATS * columns * rows * LEN) as f64 / seconds(|| (0..REPEATS).for_each(product))
    };
    rate(8, 8).max(rate(32, 8)).max(rate(32, 48)).max(rate(64, 16))
}

pub fn one_round() {
    let cycle = cycle(library(1024, 4), "files", 1);
    if OPTIONS.prepare {
        return;
    }
    for kernel in kernels() {
        print!("{:12} ", kernel.name());
        cycle.deliver().with(&format!("--kernel {}", kernel.name())).report_against_floor();
    }
    cycle.decode().run();
    cycle.check_decoded();
}

pub fn many_keys() {
    let cycles = ["any", "files"].map(|demands| cycle(library(256, 16), demands, 1));
    if !OPTIONS.prepare {
        bits_against_bytes(cycles.each_ref().map(|cycle| cycle.rekey(64)), None);
    }
}

pub fn busy_against_older() {
    let Some(older) = &OPTIONS.older else {
        return eprintln!("NOT RUN: the comparison, which needs --older BINARY");
    };
    let cycle = cycle(library(1024, 1), "files", ROUNDS);
    for kernel in Kernel::available()
        .into_iter()
        .filter(|it| it.name().starts_with("avx") || *it == Kernel::best())
    {
        let new = cycle.deliver().with(&format!("--kernel {}", kernel.name()));
        let [then, now] = alternate(7, [&|| new.by(older).run().seconds, &|| new.run().seconds]);
        println!(
            "{:12} older {then:.3} s, this {now:.3} s: {:.2} times as fast",
            kernel.name(),
            then / now
        );
    }
}

/// Delivers the same requests with this binary and an older one. The broadcasts must be equal.
pub fn against_older(files: usize, kib: u64) {
    let Some(older) = &OPTIONS.older else {
        return eprintln!("NOT RUN: the comparison, which needs --older BINARY");
    };
    for demands in ["any", "files"] {
        let cycle = cycle(library_of(files, kib << 10), demands, 256);
        if OPTIONS.prepare {
            continue;
        }
        for rounds in [1, 4, 16, 64, 256] {
            let new = cycle.deliver_rounds(rounds);
            let old = new.by(older);
            let run_and_hash = |step: &Step| {
                let sample = step.run();
                let mut hasher = blake3::Hasher::new();
                hasher.update_reader(File::open(cycle.path("broadcast")).unwrap()).unwrap();
                (sample, hasher.finalize())
            };
            let (was, expected) = run_and_hash(&old);
            let (is, actual) = run_and_hash(&new);
            assert_eq!(actual, expected, "the broadcasts differ");
            // Short runs are the noisy ones.
            let [before, now] = match (0.3 / was.seconds) as usize {
                0 => [was.seconds, is.seconds],
                runs => {
                    alternate(runs.clamp(3, 15) | 1, [&|| old.run().seconds, &|| new.run().seconds])
                }
            };
            println!(
                "{demands:6}{rounds:4} rounds: older {before:.3} s, this {now:.3} s: {:.2} times as fast, \
                 peak {:.0} MiB against {:.0}",
                before / now,
                is.peak_mib,
                was.peak_mib
            );
        }
    }
}
