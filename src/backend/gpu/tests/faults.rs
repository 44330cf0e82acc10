//! A failing device gives an error, and never wrong bytes, a panic or an endless wait.

use std::time::Duration;

use super::*;
use crate::Error;

const STRIPES: u64 = 60;

fn job<'a>() -> Recorder<'a> {
    Recorder::new(0..STRIPES, 256)
}

/// Returns the error, having checked that what was finished before it is right.
#[track_caller]
fn failure(gpu: &Gpu, program: &Program, failing: Recorder) -> Error {
    let error = gpu.run(program, &failing).unwrap_err();
    assert!(job().run(&Reference, program).finished.starts_with(&failing.record().finished));
    error
}

#[test]
fn a_device_lost_in_the_middle_of_a_job() {
    for at in [0, 1, 30, STRIPES - 1] {
        let Some(mut gpu) = private() else { return };
        gpu.context.limits = cramped(gpu.context.limits, 16 << 10);
        let on_next = &|index| {
            if index == at {
                gpu.context.device.raw.destroy();
            }
            Ok(())
        };
        let error = failure(&gpu, &small_fold(), Recorder { on_next, ..job() });
        assert!(matches!(error, Error::Backend { .. }), "{error}");
        assert!(matches!(failure(&gpu, &small_fold(), job()), Error::Backend { .. }));
        assert!(gpu.retain(SlotShape { slots: 4, slot_blocks: 1 }, &job(), 1 << 20).is_err());
    }
}

#[test]
fn the_cpu_takes_over_from_a_lost_device() {
    let Some(mut gpu) = private() else { return };
    gpu.context.limits = cramped(gpu.context.limits, 16 << 10);
    let on_next = &|index| {
        if index == 30 {
            gpu.context.device.raw.destroy();
        }
        Ok(())
    };
    let failing = Recorder { on_next, ..job() };
    let failure = crate::backend::fallback::run([&gpu, &Reference], &small_fold(), &failing);
    assert!(matches!(failure, Ok(Some(Error::Backend { .. }))) && gpu.is_lost());
    assert_eq!(failing.record().finished, job().run(&Reference, &small_fold()).finished);
}

/// Without loop counters, a shader must end, and stay within its buffers, by itself.
#[test]
fn shaders_end_and_harm_nothing_when_their_code_is_garbage() {
    let Some(mut gpu) = private() else { return };
    sabotage(&mut gpu, |device, source| {
        let garbage = "~code[header], ~code[header + 1u], ~code[header + 2u],";
        let source = source.replace("code[header], code[header + 1u], code[header + 2u],", garbage);
        shaders::parse(device, source.replace("code[header + 3u]", "~code[header + 3u]"))
    });
    let program = trials::every_shader();
    let expected = run_on_random_bytes(&Reference, &program, 16, 16).unwrap();
    assert!(run_on_random_bytes(&gpu, &program, 16, 16).unwrap() != expected);
}

#[test]
fn each_allocation_may_fail_and_the_next_job_still_runs() {
    let Some(mut gpu) = private() else { return };
    gpu.context.limits = cramped(gpu.context.limits, 16 << 10);
    let program = small_fold();
    let left = &gpu.context.device.countdowns[Work::Allocation as usize];
    let expected = job().run(&gpu, &program).finished;
    let allocations = usize::MAX - left.load(Ordering::Relaxed);
    assert!(allocations >= 10, "both rings were filled");
    for allowed in 0..allocations {
        left.store(allowed, Ordering::Relaxed);
        let message = failure(&gpu, &program, job()).to_string();
        assert!(message.contains("could not allocate"), "{message}");
        assert_eq!(job().run(&gpu, &program).finished, expected);
    }

    left.store(15, Ordering::Relaxed);
    assert!(gpu.retain(SlotShape { slots: 4, slot_blocks: 1 }, &job(), 1 << 20).is_err());
    assert_eq!(job().run(&gpu, &program).read.len() as u64, STRIPES, "nothing stays behind");
}

#[test]
fn a_validation_error_or_a_shader_that_does_not_compile() {
    let Some(gpu) = private() else { return };
    let on_next = &|index| {
        if index == 30 {
            let mut encoder = gpu.context.device.raw.create_command_encoder(&Default::default());
            encoder.clear_buffer(&gpu.context.device.storage(16)?, 1, None);
            encoder.finish();
        }
        Ok(())
    };
    let error = failure(&gpu, &small_fold(), Recorder { on_next, ..job() });
    assert!(matches!(error, Error::Backend { .. }), "{error}");

    let Some(mut gpu) = private() else { return };
    sabotage(&mut gpu, |device, source| shaders::parse(device, source.replace("fn twice", "fn f")));
    assert!(matches!(failure(&gpu, &small_fold(), job()), Error::Backend { .. }));
}

#[test]
fn a_wait_ends_at_its_deadline() {
    let Some(mut gpu) = private() else { return };
    let program = probe::program(&[7; 64], 64);
    gpu.context.limits.deadline = Duration::ZERO;
    let probe = probe::Probe::new(&gpu.context, &program, 256 << 10);
    let message = probe.and_then(|mut probe| probe.compute(20)).unwrap_err().to_string();
    assert!(message.contains("did not answer"), "{message}");
    assert!(matches!(failure(&gpu, &small_fold(), job()), Error::Backend { .. }));
    gpu.context.device.raw.poll(wgpu::PollType::wait_indefinitely()).unwrap();
}

#[test]
fn a_readback_that_never_resolves_ends_at_the_deadline() {
    let Some(gpu) = private() else { return };
    let after = commands::Commands::new(&gpu.context).unwrap().submit().unwrap();
    let waited = gpu
        .context
        .device
        .wait_mapped(&device::Mapping::unanswered(after), Duration::from_millis(50));
    assert!(waited.unwrap_err().to_string().contains("did not answer"));
}

#[test]
fn the_jobs_own_error_is_returned_and_harms_no_other() {
    let Some(mut gpu) = shared() else { return };
    gpu.context.limits = cramped(gpu.context.limits, 16 << 10);
    let program = trials::every_shader();
    for at in [0, 1, 2, 3, 30] {
        let on_next = &|index| if index == at { Err(Error::Cancelled) } else { Ok(()) };
        assert!(matches!(failure(&gpu, &program, Recorder { on_next, ..job() }), Error::Cancelled));
    }
    assert_equals_cpu(&gpu, &program, 1000, 100);
}

/// The bytes in use on the device, and those that its allocator holds.
pub(super) fn memory(gpu: &Gpu) -> Option<(u64, u64)> {
    let report = gpu.context.device.raw.generate_allocator_report();
    if report.is_none() {
        not_run("a check of device memory: this driver does not report it");
    }
    report.map(|report| (report.total_allocated_bytes, report.total_reserved_bytes))
}

#[test]
fn memory_does_not_grow_over_hundreds_of_deliveries() {
    let Some(gpu) = private() else { return };
    let program = small_fold();
    job().run(&gpu, &program);
    let Some(after_one) = memory(&gpu) else { return };
    for _ in 0..300 {
        job().run(&gpu, &program);
    }
    assert_eq!(memory(&gpu), Some(after_one));
}

#[test]
fn memory_does_not_grow_with_the_length_of_a_job() {
    let Some(mut gpu) = private() else { return };
    let Some((idle, _)) = memory(&gpu) else { return };
    gpu.context.limits = Limits { group: 64 << 10, ..cramped(gpu.context.limits, 256 << 10) };
    let peak = AtomicU64::new(0);
    let on_next = &|_| {
        peak.fetch_max(memory(&gpu).unwrap().0, Ordering::Relaxed);
        Ok(())
    };
    Recorder { on_next, ..Recorder::new(0..1000, 4096) }.run(&gpu, &small_fold());
    // Two rings of three, the slots and the workspace, for 16 MB of input.
    let used = peak.into_inner() - idle;
    assert!(used <= 8 * gpu.context.limits.transfer as u64, "{used} bytes");
}
