//! `veilcast bench`: each phase on each back end, beside the speed of merely reading the library.

mod floor;
mod report;

use veilcast::running::BackendKind;
use veilcast::{Engine, Library, Settings};

use self::report::{BenchReport, Counted, Measurement};
use super::backends;
use super::cycle::{CycleArgs, Files, KeySource, Runner, Sample, Timing};
use super::options::{Backend, Compute, Residency};
use crate::cli::report::{Format, warn};
use crate::cli::{Failure, Outcome, process};

const GENERATED_FILES: u64 = 32;
/// An origin that serves many rounds at once has many files.
const GENERATED_FILES_PER_ROUND: u64 = 16;
const GENERATED_BYTES: u64 = 1 << 30;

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
    cycle: CycleArgs,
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

pub fn run(args: &BenchArgs) -> Outcome {
    let cancel = process::cancel_on_signal();
    let contenders = contenders(&args.compute)?;
    let files = GENERATED_FILES.max(GENERATED_FILES_PER_ROUND * u64::from(args.rounds));
    let mut runner = Runner::new(&args.cycle, Sample::equal(files, GENERATED_BYTES), &cancel)?;
    let mut settings = args.cycle.settings()?;
    let library = Library::open_excluding(runner.library(), &settings.exclude)?;
    if library.files().all(|(_, size)| size == 0) {
        return Err(nothing_to_measure(args, files));
    }
    if args.rounds > 1 {
        let mut for_one_file = settings.clone();
        for_one_file.keys = 1;
        for_one_file.keys_for_any_file = true;
        let keys = library.plan(&for_one_file)?.keys.saturating_mul(args.rounds);
        settings.keys = settings.keys.max(keys);
    }
    let plan = library.plan(&settings)?;
    settings.keys_for_any_file = true;

    let threads = contenders[0].engine.threads();
    // The first read only warms up.
    floor::read(runner.library(), &library, threads)?;
    let mut reads = Vec::new();
    for _ in 0..args.runs {
        reads.push(floor::read(runner.library(), &library, threads)?);
    }
    let mut backends = Vec::new();
    for contender in &contenders {
        backends.push(measure(args, contender, &mut runner, &settings)?);
    }
    if args.residency.resident.is_some() && backends.iter().all(|it| it.upload.is_none()) {
        warn(Residency::NOTHING_KEPT);
    }
    args.format.print(&BenchReport {
        plan: &plan,
        generated: args.cycle.library.is_none(),
        library: &plan.survey,
        layout: &plan.layout,
        threads,
        rounds: args.rounds,
        read: fastest(reads),
        backends,
        counted: Counted,
    })
}

fn nothing_to_measure(args: &BenchArgs, generated_files: u64) -> Failure {
    if args.cycle.library.is_some() {
        return Failure::new(
            "every file of the library is empty, so there is no speed to measure; name another \
             folder, or none for a generated library",
        );
    }
    Failure::usage(format!(
        "that size leaves all {generated_files} generated files empty, so there is no speed to \
         measure; give {generated_files} bytes at the least, and 1GiB or so for steady figures"
    ))
}

fn measure(
    args: &BenchArgs,
    contender: &Contender,
    runner: &mut Runner,
    settings: &Settings,
) -> Outcome<Measurement> {
    let transport = Files {
        keys_from: KeySource::Server,
        residency: args.residency,
        rounds: args.rounds as usize,
    };
    let count = if contender.slow { 1 } else { args.runs };
    let mut places = Vec::new();
    let mut runs = Vec::new();
    let mut verified_files = 0;
    for _ in 0..count {
        let finished = runner.run(&contender.engine, settings, &transport)?;
        places.push(finished.place);
        verified_files += finished.verified.len();
        runs.push(finished.measured);
    }
    let upload = fastest(runs.iter().filter_map(|run| run.upload));
    let deliver = fastest(runs.iter().map(|run| run.deliver));
    Ok(Measurement {
        backend: contender.engine.backend(),
        software_adapter: contender.software,
        place: fastest(places),
        upload: if upload.bytes > 0 { Some(upload) } else { None },
        deliver,
        files_delivered: Timing { bytes: runs[0].wanted_bytes, ..deliver },
        decode: fastest(runs.iter().map(|run| run.decode)),
        verified_files,
    })
}

fn fastest(timings: impl IntoIterator<Item = Timing>) -> Timing {
    timings.into_iter().min_by(|a, b| a.seconds.total_cmp(&b.seconds)).unwrap_or_default()
}

fn contenders(compute: &Compute) -> Outcome<Vec<Contender>> {
    let is_wanted = |backend| compute.backend == backend || compute.backend == Backend::Auto;
    let mut contenders = Vec::new();
    for backend in [Backend::Cpu, Backend::Reference] {
        if is_wanted(backend) {
            let engine = compute.builder()?.backend(backend.into()).build()?;
            contenders.push(Contender {
                engine,
                software: false,
                slow: backend == Backend::Reference,
            });
        }
    }
    if !is_wanted(Backend::Gpu) {
        return Ok(contenders);
    }
    let adapters = backends::adapters();
    // Asking for a GPU where there is none must fail, so one attempt is made regardless.
    let selectors = if compute.adapter.is_some() || (adapters.is_empty() && contenders.is_empty()) {
        vec![compute.adapter.clone()]
    } else {
        (1..=adapters.len()).map(|number| Some(number.to_string())).collect()
    };
    for adapter in selectors {
        let builder = Compute { adapter, ..compute.clone() }.builder()?;
        let engine = builder.backend(BackendKind::Gpu).build()?;
        let software = adapters.iter().any(|it| it.software && engine.backend().contains(&it.name));
        contenders.push(Contender { engine, software, slow: software });
    }
    Ok(contenders)
}
