//! Using the whole machine: many threads, a resident library, and thousands of keys.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;
use std::{fs, io, thread};

use veilcast::running::BackendKind;
use veilcast::storage::Source;
use veilcast::{Engine, Request, Site};

use crate::clock::seconds;
use crate::cycle::{Cycle, HEADLINE, MIB, library};
use crate::measure::{Step, against, alternate};
use crate::median::median;
use crate::options::OPTIONS;

const ROUNDS: usize = 64;

fn busy_origin() -> Cycle {
    Cycle::with_rounds(library(1024, 1), &format!("{HEADLINE} --demands files"), ROUNDS)
}

/// A few cores cannot time 32 threads, but the busiest thread's share of the work bounds their gain.
pub fn spread() {
    let cycle = busy_origin();
    for rounds in [ROUNDS, 1] {
        let on = |threads: usize| {
            thread_seconds(&cycle.deliver_rounds(rounds).with(&format!("--threads {threads}")))
        };
        let mut spreads = Vec::new();
        let mut growths = Vec::new();
        for _ in 0..7 {
            let few: f64 = on(2).iter().sum();
            let many = on(32);
            let total: f64 = many.iter().sum();
            spreads.push(total / many.into_iter().fold(0.0, f64::max));
            growths.push(total / few);
        }
        println!(
            "{rounds} round(s) on 32 threads: {:.1} times the busiest one's CPU time, {:.2} times that of two",
            median(spreads),
            median(growths)
        );
    }
}

/// Each thread's CPU time, as it was last seen.
fn thread_seconds(step: &Step) -> Vec<f64> {
    let mut child = step.start();
    let mut seen = HashMap::new();
    while child.try_wait().unwrap().is_none() {
        let tasks = fs::read_dir(format!("/proc/{}/task", child.id())).into_iter().flatten();
        for task in tasks.flatten() {
            let text = fs::read_to_string(task.path().join("schedstat")).unwrap_or_default();
            if let Some(Ok(nanoseconds)) = text.split(' ').next().map(str::parse::<f64>) {
                seen.insert(task.file_name(), nanoseconds / 1e9);
            }
        }
        thread::sleep(Duration::from_millis(2));
    }
    assert!(child.wait().unwrap().success());
    seen.into_values().collect()
}

pub fn resident() {
    let cycle = busy_origin();
    let site = Site::open(&cycle.library, cycle.path("site")).unwrap();
    let read = |path| Request::read(Source::open(path).unwrap()).unwrap();
    let requests: Vec<Request> = cycle.requests.iter().map(read).collect();
    let engine = || Engine::builder().backend(BackendKind::Cpu).threads(1).build().unwrap();
    let reading = engine();
    let keeping = engine();
    let _resident = keeping.retain(&site, u64::MAX).unwrap();
    let time =
        |engine: &Engine| seconds(|| _ = engine.deliver(&site, &requests, io::sink()).unwrap());
    let [read, kept] = alternate(5, [&|| time(&reading), &|| time(&keeping)]);
    let rate = (ROUNDS as u64 * 1024 * MIB) as f64 / kept / 1e9;
    println!("one thread does {rate:.0} GB/s of library times rounds");
    against("resident", kept, "reading the files", read);
}

pub fn thousands_of_keys() {
    let library = library(768, 4);
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let [site, feed, cache] = ["site", "feed", "cache"].map(|name| folder.path().join(name));
    let settings = "--users 16 --active 16 --t 1 --demands files --slot-size 256KiB --only none";
    Step::new("place", &[&library], vec![]).with(settings).run_into(&site);
    Step::new("feed", &[&library, Path::new("--site"), &site], vec![]).run_into(&feed);
    let fill = |keys: usize| {
        let step = Step::new("fill", &[&cache, &feed], vec![]).making(cache.clone());
        step.with(&format!("--user 16 --keys {keys}"))
    };
    let [few, many] = alternate(3, [&|| fill(8).run().seconds, &|| fill(1500).run().seconds]);
    against("1,500 keys", many, "8 keys", few);
    if let Some(older) = &OPTIONS.older {
        against("the older release", fill(1500).by(older).run().seconds, "this one", many);
    }
}
