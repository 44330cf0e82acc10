//! Whole commands against their floors. Linux only; it needs GNU time, and 20 GiB of disk and memory.
//!
//! `cargo bench --bench commands -- --help` lists the options. Libraries and requests are kept under
//! `target/tmp` between runs, and outputs go to /dev/shm.
//! Every figure is a median, with the two sides run in turn.

mod clock;
mod cycle;
mod floor;
mod in_memory;
mod machine;
mod measure;
#[path = "../common/median.rs"]
mod median;
mod options;
mod rounds;
mod supply;

use std::fs;

use cycle::{Cycle, HEADLINE, MIB, library};
use measure::{Sample, against, alternate, evict};
use options::OPTIONS;

const SCENARIOS: &[(&str, fn())] = &[
    ("headline", headline),
    ("feeds", supply::feeds),
    ("updates", supply::updates),
    ("threads", threads),
    ("memory", in_memory::run),
    ("t1", || cliff(20, 128, "--users 30 --active 12 --t 1")),
    ("t2", || cliff(20, 128, "--users 30 --active 12 --t 2")),
    ("t6", || cliff(20, 128, "--users 30 --active 12 --t 6")),
    ("small-files", || cliff(2048, 2, HEADLINE)),
    ("rebuilt", || cliff(5, 128, "--users 30 --active 12 --t 2")),
    ("mds-t1", || cliff(32, 128, "--users 30 --active 8 --t 1 --scheme mds")),
    ("mds-t2", || cliff(32, 128, "--users 16 --active 8 --t 2 --scheme mds")),
    ("cold", cold),
    ("shards", shards),
    ("growth", growth),
    ("rounds", rounds::many_rounds),
    ("rounds-threads", rounds::many_rounds_on_threads),
    ("one-round", rounds::one_round),
    ("keys", rounds::many_keys),
    ("spread", machine::spread),
    ("resident", machine::resident),
    ("thousands", machine::thousands_of_keys),
    ("older-busy", rounds::busy_against_older),
    ("older-8", || rounds::against_older(8, 1024)),
    ("older-64", || rounds::against_older(64, 1024)),
    ("older-1024", || rounds::against_older(1024, 256)),
    ("older-16384", || rounds::against_older(16384, 8)),
];

fn main() {
    // `cargo test --all-targets` runs this too, without the flag.
    if !std::env::args().any(|arg| arg == "--bench") {
        return;
    }
    let wanted = &OPTIONS.scenarios;
    for name in wanted {
        assert!(SCENARIOS.iter().any(|(known, _)| known == name), "no scenario is named {name}");
    }
    for (name, run) in SCENARIOS {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            println!("\n== {name}");
            run();
        }
    }
}

fn headline() {
    let cycle = Cycle::new(library(32, 128), HEADLINE);
    let place = cycle.place("1,5,9");
    let rekey = cycle.rekey(1);
    for step in [place, rekey, cycle.request(), cycle.deliver(), cycle.decode()] {
        step.report_against_floor();
    }
    cycle.check_decoded();
}

fn cliff(files: usize, mib: u64, settings: &str) {
    println!("{files} files of {mib} MiB, {settings}");
    let cycle = Cycle::new(library(files, mib), settings);
    cycle.deliver().report_against_floor();
    cycle.decode().report_against_floor();
    cycle.check_decoded();
}

fn threads() {
    let cycle = Cycle::new(library(32, 128), HEADLINE);
    for step in [cycle.place("1,5,9"), cycle.deliver(), cycle.decode()] {
        let on = |threads| step.with(&format!("--threads {threads}")).run().seconds;
        let [one, two] = alternate(5, [&|| on(1), &|| on(2)]);
        println!("{:8} one thread {one:.3} s, two {two:.3} s: {:.2} times", step.name(), one / two);
    }
    cycle.check_decoded();
}

fn cold() {
    let cycle = Cycle::new(library(32, 128), HEADLINE);
    let deliver = cycle.deliver();
    let cold = |run: &dyn Fn() -> f64| {
        evict(&deliver.inputs);
        run()
    };
    let [read, delivered] = alternate(
        3,
        [&|| cold(&|| floor::read(&deliver.inputs)), &|| cold(&|| deliver.run().seconds)],
    );
    println!(
        "reading {read:.2} s, deliver {delivered:.2} s: {:.0}% of its speed",
        100.0 * read / delivered
    );
    cycle.decode().run();
    cycle.check_decoded();
}

fn shards() {
    let cycle = Cycle::new(library(32, 128), HEADLINE);
    let whole = cycle.deliver();
    let shard = |index| {
        whole.with(&format!("--shard {index}/8")).writing(cycle.path(&format!("shard-{index}")))
    };
    let all = || (1..=8).map(|index| shard(index).run()).collect::<Vec<Sample>>();
    // What it maps is in its peak memory, and its buffers are too.
    let share =
        |run: &Sample| format!("{:.4}", (run.read as f64 / MIB as f64 + run.peak_mib) / 4096.0);
    let shares: Vec<_> = all().iter().map(share).collect();
    println!("share of the library that each shard reads or maps: {}", shares.join(" "));
    let [one, eight] =
        alternate(9, [&|| whole.run().cpu, &|| all().iter().map(|run| run.cpu).sum()]);
    against("CPU time of eight shards", eight, "one delivery", one);
    let [single] = alternate(9, [&|| shard(3).with("--threads 1").run().seconds]);
    println!("one shard on one thread: {single:.3} s");
    let names: Vec<_> = (1..=8).map(|index| cycle.path(&format!("shard-{index}"))).collect();
    cycle.decode_from(&names).run();
    cycle.check_decoded();
}

fn growth() {
    for mib in [32, 128, 320] {
        let cycle = Cycle::new(library(32, mib), HEADLINE);
        let gib = (32 * mib) as f64 / 1024.0;
        // The first user's cache is a plain copy of some subfiles, so it would flatter `place`.
        for step in [cycle.place("8"), cycle.deliver(), cycle.decode()] {
            let peak = step.run().peak_mib;
            let [seconds] = alternate(3, [&|| step.run().seconds]);
            println!(
                "{gib:4} GiB {:8} {seconds:6.3} s, {:.3} s/GiB, peak {peak:.0} MiB",
                step.name(),
                seconds / gib
            );
        }
        cycle.check_decoded();
        if mib != 128 {
            fs::remove_dir_all(&cycle.library).unwrap();
        }
    }
}
