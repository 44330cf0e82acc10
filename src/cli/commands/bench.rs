//! `veilcast bench`: each phase on each back end, beside the speed of merely reading the library.

use std::fmt::Write as _;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde_json::json;
use veilcast::{BackendKind, Engine, Library};

use super::cycle::{self, KeySource, Timing};
use super::demo::Trial;
use super::options::{Backend, Compute, Residency};
use super::sample;
use crate::cli::report::{self, Facts, Format, costs, count, progress};
use crate::cli::{Failure, Outcome, process};

const GENERATED_FILES: u64 = 32;
/// An origin that serves many rounds at once has many files.
const GENERATED_FILES_PER_ROUND: u64 = 16;
const GENERATED_BYTES: u64 = 1 << 30;

const COUNTED: &str = "\
read, place and deliver count the library's bytes once; with tiers, deliver counts only those of
the last tier, which it reads. decode counts the cache, key and broadcast bytes that it reads. Each
is the best of the runs, with all checks on and its output flushed to the temporary folder (TMPDIR);
read is plain positioned reads on the same threads, after a warm-up.";

#[derive(clap::Args)]
#[command(mut_arg("backend", |arg| arg.help("The back end to measure; auto measures all")))]
pub struct BenchArgs {
    /// How often to run each back end; the reference and software adapters run once
    #[arg(long, value_name = "COUNT", default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// How many rounds the broadcast has: each online user asks for so many files, and decodes one
    #[arg(long, value_name = "COUNT", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=4096))]
    rounds: u32,
    #[command(flatten)]
    trial: Trial,
    #[command(flatten)]
    compute: Compute,
    #[command(flatten)]
    residency: Residency,
    #[command(flatten)]
    format: Format,
}

struct Contender {
    engine: Engine,
    /// A graphics adapter that is emulated on the CPU.
    software: bool,
    /// Too slow for noise to matter.
    slow: bool,
}

#[derive(Serialize)]
struct Measurement {
    backend: String,
    software_adapter: bool,
    place: Timing,
    /// Of what then stayed on the adapter for the delivery.
    #[serde(skip_serializing_if = "Option::is_none")]
    upload: Option<Timing>,
    deliver: Timing,
    /// The delivery again, credited with the sizes of all the files that were asked for.
    files_delivered: Timing,
    decode: Timing,
    /// The decoded files that were compared with their originals, over all runs.
    verified_files: usize,
}

pub fn run(args: &BenchArgs) -> Outcome {
    let cancel = process::cancel_on_signal();
    let contenders = contenders(&args.compute)?;
    let scratch = sample::scratch_folder()?;
    let files = GENERATED_FILES.max(GENERATED_FILES_PER_ROUND * u64::from(args.rounds));
    let sizes = |total| vec![total / files; files as usize];
    let folder = args.trial.library(scratch.path(), GENERATED_BYTES, sizes, &cancel)?;
    let mut settings = args.trial.settings(30, 8, 2);
    let library = Library::open_excluding(&folder, &settings.exclude)?;
    if args.rounds > 1 {
        let mut for_one_file = settings.clone();
        for_one_file.keys = 1;
        for_one_file.keys_for_any_file = true;
        let keys = library.plan(&for_one_file)?.keys.saturating_mul(args.rounds);
        settings.keys = settings.keys.max(keys);
    }
    let plan = library.plan(&settings)?;
    costs::warn(library.skipped(), &plan, &settings);

    let threads = contenders[0].engine.threads();
    read_once(&folder, &library, threads)?;
    let reads = (0..args.runs).map(|_| read_once(&folder, &library, threads));
    let read = fastest(reads.collect::<Outcome<Vec<_>>>()?);

    let mut measurements = Vec::new();
    for Contender { engine, software, slow } in &contenders {
        let engine = progress::with_bars(engine).with_cancel(&cancel);
        let mut cycles = Vec::new();
        for _ in 0..if *slow { 1 } else { args.runs } {
            let work = scratch.path().join("cycle");
            let keys_from = KeySource::Server;
            let residency = args.residency;
            let rounds = args.rounds as usize;
            cycles.push(cycle::run(
                &engine, &folder, &settings, keys_from, residency, rounds, &work,
            )?);
            fs::remove_dir_all(work).map_err(Failure::cannot("clear the temporary folder"))?;
        }
        measurements.push(Measurement {
            backend: engine.backend(),
            software_adapter: *software,
            place: fastest(cycles.iter().map(|cycle| cycle.place)),
            upload: Some(fastest(cycles.iter().filter_map(|cycle| cycle.upload)))
                .filter(|upload| upload.bytes > 0),
            deliver: fastest(cycles.iter().map(|cycle| cycle.deliver)),
            files_delivered: fastest(
                cycles.iter().map(|cycle| Timing { bytes: cycle.wanted_bytes, ..cycle.deliver }),
            ),
            decode: fastest(cycles.iter().map(|cycle| cycle.decode)),
            verified_files: cycles.iter().map(|cycle| cycle.served.len()).sum(),
        });
    }

    if args.residency.resident.is_some() && measurements.iter().all(|it| it.upload.is_none()) {
        report::warn(Residency::NOTHING_KEPT);
    }
    let mut facts = Facts::default();
    facts.contents(&plan).service(&plan);
    facts.add("read", format!("{:.2} GB/s on {}", read.rate(), count(threads, "thread")));
    let text = format!(
        "{facts}\n\n{}\n{COUNTED}",
        table(&measurements, read, settings.active, args.rounds)
    );
    let json = json!({
        "generated": args.trial.library.is_none(),
        "library": plan.survey,
        "layout": plan.layout,
        "threads": threads,
        "rounds": args.rounds,
        "read": read,
        "backends": measurements,
        "counted": COUNTED.replace('\n', " "),
    });
    args.format.report(&json, &text)
}

fn fastest(timings: impl IntoIterator<Item = Timing>) -> Timing {
    timings.into_iter().min_by(|a, b| a.seconds.total_cmp(&b.seconds)).unwrap_or_default()
}

fn contenders(compute: &Compute) -> Outcome<Vec<Contender>> {
    let wanted = |backend| compute.backend == backend || compute.backend == Backend::Auto;
    let mut contenders = Vec::new();
    for (backend, slow) in [(Backend::Cpu, false), (Backend::Reference, true)] {
        if wanted(backend) {
            let engine = compute.builder()?.backend(backend.into()).build()?;
            contenders.push(Contender { engine, software: false, slow });
        }
    }
    if wanted(Backend::Gpu) {
        let adapters = adapters();
        let numbers = (1..=adapters.len()).map(|number| Some(number.to_string()));
        // Asking for a GPU where there is none must fail, so one attempt is made regardless.
        let only_one = compute.adapter.is_some() || (adapters.is_empty() && contenders.is_empty());
        for adapter in if only_one { vec![compute.adapter.clone()] } else { numbers.collect() } {
            let engine = Compute { adapter, ..compute.clone() }
                .builder()?
                .backend(BackendKind::Gpu)
                .build()?;
            let software = adapters
                .iter()
                .any(|(name, software)| *software && engine.backend().contains(name));
            contenders.push(Contender { engine, software, slow: software });
        }
    }
    Ok(contenders)
}

/// Each adapter's name, and whether it is a software one.
fn adapters() -> Vec<(String, bool)> {
    #[cfg(feature = "gpu")]
    return veilcast::Adapter::list()
        .into_iter()
        .map(|adapter| (adapter.name, adapter.software))
        .collect();
    #[cfg(not(feature = "gpu"))]
    Vec::new()
}

fn read_once(folder: &Path, library: &Library, threads: usize) -> Outcome<Timing> {
    const SHARE: u64 = 16 << 20;
    const CHUNK: usize = 128 << 10;
    let shares = library.files().flat_map(|(name, size)| {
        (0..size.div_ceil(SHARE))
            .map(move |at| (folder.join(Path::new(name)), at * SHARE..size.min((at + 1) * SHARE)))
    });
    let shares: Vec<(PathBuf, _)> = shares.collect();
    let read =
        |(path, range): &(PathBuf, std::ops::Range<u64>), buffer: &mut Vec<u8>| -> io::Result<()> {
            buffer.resize(CHUNK, 0);
            let file = File::open(path)?;
            range.clone().step_by(CHUNK).try_for_each(|at| {
                file.read_exact_at(&mut buffer[..CHUNK.min((range.end - at) as usize)], at)
            })
        };
    let total = library.files().map(|(_, size)| size).sum();
    let timed = Timing::of(total, || process::in_parallel(threads, &shares, read));
    timed.map(|((), timing)| timing).map_err(Failure::cannot("read the library"))
}

fn table(measurements: &[Measurement], read: Timing, users: u32, rounds: u32) -> String {
    let mut table = String::new();
    for measurement in measurements {
        let Measurement { backend, software_adapter, verified_files, files_delivered, .. } =
            measurement;
        let Measurement { place, upload, deliver, decode, .. } = measurement;
        let label =
            if *software_adapter { "; a software adapter's figures, not a card's" } else { "" };
        let _ = writeln!(table, "{backend}: {} verified{label}", count(verified_files, "file"));
        let upload = upload.iter().map(|upload| ("upload", upload));
        let phases = [("place", place)].into_iter().chain(upload);
        for (phase, timing) in phases.chain([("deliver", deliver), ("decode", decode)]) {
            let seconds = timing.seconds;
            let rate = timing.rate();
            let who = if phase == "deliver" {
                let rounds = count(rounds, "round");
                let rate = 1e3 * files_delivered.rate();
                format!("in one broadcast of {rounds}: {rate:.0} MB/s of files")
            } else if phase == "upload" {
                format!("of the {} that deliver finds resident", report::bytes(timing.bytes))
            } else {
                format!("for {}", count(users, "user"))
            };
            let _ = writeln!(
                table,
                "  {phase:8}{seconds:8.3} s {rate:7.2} GB/s {:4.0}% of read, {who}",
                100.0 * rate / read.rate()
            );
        }
    }
    table
}
