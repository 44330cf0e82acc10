//! Work that a device drops without a word is found, and never reaches an output.

use super::*;
use crate::backend::fallback;

fn job<'a>() -> Recorder<'a> {
    Recorder::new(0..5, 64)
}

/// Drops each copy, dispatch and submission of `run` in turn. Returns how many there were.
fn dropping_each(
    gpu: &Gpu,
    run: impl Fn() -> Result<()>,
    after_drop: impl Fn(Result<()>),
) -> usize {
    let device = &gpu.context.device;
    let drop_each = |work: Work| {
        let countdown = &device.countdowns[work as usize];
        countdown.store(usize::MAX, Ordering::Relaxed);
        run().unwrap();
        let count = usize::MAX - countdown.load(Ordering::Relaxed);
        for done_before in 0..count {
            countdown.store(done_before, Ordering::Relaxed);
            after_drop(run());
            assert!(gpu.is_lost(), "{work:?} {done_before} of {count}");
            device.forget_fault();
        }
        count
    };
    [Work::Copy, Work::Dispatch, Work::Submission].map(drop_each).iter().sum()
}

fn assert_found(outcome: Result<()>) {
    let message = outcome.unwrap_err().to_string();
    assert!(message.contains("dropped work"), "{message}");
}

/// Loads, folds, maps and multiplies, in several groups.
fn every_step() -> Program {
    let mut builder = Builder::new(6, 2, 1);
    let lane = builder.lane(1);
    let sums = builder.allocate(2);
    let row = builder.row(&[2, 3, 5, 7, 11, 13]);
    builder.map(lane, &[0, 1], &[17, 19]);
    builder.fold(sums, row, 1);
    builder.sum(sums + 1, [(23, 0), (29, sums)]);
    builder.finish(sums + 1, 1)
}

fn small_device() -> Option<Gpu> {
    let mut gpu = private()?;
    gpu.context.limits = Limits { group: 1024, ..cramped(gpu.context.limits, 1024) };
    Some(gpu)
}

#[test]
fn whatever_is_dropped_fails_the_job_and_only_right_bytes_are_written() {
    let Some(gpu) = small_device() else { return };
    let program = every_step();
    let expected = job().run(&Reference, &every_step());
    let run = || {
        let job = job();
        let outcome = gpu.run(&program, &job);
        let record = job.record();
        assert!(expected.finished.starts_with(&record.finished));
        assert!(record.lane_writes.is_subset(&expected.lane_writes));
        outcome
    };
    assert!(dropping_each(&gpu, run, assert_found) > 100);
}

#[test]
fn a_library_whose_upload_was_dropped_is_not_kept() {
    let Some(gpu) = small_device() else { return };
    let shape = SlotShape::of(&every_step());
    let retain = || gpu.retain(shape, &job(), u64::MAX).map(|_| gpu.release(CONTENT));
    let drops = dropping_each(&gpu, retain, |outcome| {
        assert_found(outcome);
        assert_eq!(gpu.retained_stripes(shape, &job()), 0);
    });
    assert!(drops > 10);
}

/// Stripes are then half read, and their lanes half written.
#[test]
fn the_cpu_takes_over_wherever_work_is_dropped() {
    let Some(gpu) = small_device() else { return };
    let program = every_step();
    let expected = job().run(&Reference, &every_step());
    let run = || {
        let job = job();
        let cpu = cpu().on(Threads::Caller);
        let failure = fallback::run([&gpu, &cpu], &program, &job).unwrap();
        assert_eq!(job.record().finished, expected.finished);
        failure.map_or(Ok(()), Err)
    };
    dropping_each(&gpu, run, assert_found);
}

#[test]
fn a_dispatch_that_stops_early_is_found() {
    let Some(mut gpu) = private() else { return };
    sabotage(&mut gpu, |device, source| {
        let early = "if id.x < 256u { report_done(member); }";
        shaders::parse(device, source.replace("    report_done(member);", early))
    });
    assert_equals_cpu(&gpu, &small_fold(), 4096, 4096);
    assert_found(run_on_random_bytes(&gpu, &small_fold(), 4112, 4112).map(drop));
}
