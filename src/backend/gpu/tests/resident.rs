//! Retained stripes are not read again, and give the same bytes.

use super::*;

/// Checks a job's results, and returns the stripes that it read.
#[track_caller]
fn reads<'a>(gpu: &Gpu, program: &Program, job: impl Fn() -> Recorder<'a>) -> Vec<u64> {
    let record = job().run(gpu, program);
    assert_eq!(record.finished, job().run(&Reference, program).finished);
    record.read
}

#[test]
fn the_budget_decides_how_much_is_kept_and_the_rest_streams() {
    let Some(mut gpu) = shared() else { return };
    let program = trials::every_shader();
    let roomy = gpu.context.limits;
    let blocks = (program.slots() * program.slot_blocks()) as u64;
    let job =
        |indices: Range<u64>| move || Recorder { short: 9, ..Recorder::new(indices.clone(), 250) };
    // Many stripes in a page, a few, and a stripe over several pages with a sliced workspace.
    for limits in [roomy, cramped(roomy, 32 << 10), cramped(roomy, 4096)] {
        gpu.context.limits = limits;
        for (budget, kept) in [(256 * blocks - 1, 0), (256 * blocks * 7 + 5, 7), (u64::MAX, 10)] {
            let retaining = job(0..10)();
            let bytes = gpu.retain(SlotShape::of(&program), &retaining, budget).unwrap();
            assert_eq!(bytes, blocks * (250 * kept.min(9) + kept / 10));
            let record = retaining.record();
            assert!(record.finished.is_empty() && record.read.into_iter().eq(0..kept));

            for indices in [0..10, 2..5, 5..9, 9..10] {
                let streamed: Vec<u64> = indices.clone().filter(|&index| index >= kept).collect();
                let retained =
                    gpu.retained_stripes(SlotShape::of(&program), &job(indices.clone())());
                assert_eq!(retained as usize + streamed.len(), indices.clone().count());
                assert_eq!(reads(&gpu, &program, job(indices)), streamed);
            }
            gpu.release(CONTENT);
            assert_eq!(reads(&gpu, &program, job(0..10)).len(), 10);
        }
    }
}

#[test]
fn random_programs_on_a_resident_library() {
    let Some(mut gpu) = shared() else { return };
    for seed in 0..24 {
        let mut random = Random::new(seed);
        let program = random::program(&mut random, 10);
        gpu.context.limits = cramped(gpu.context.limits, 16 << 10 << (seed % 6));
        gpu.context.methods = Methods::all(Method::ALL[random.below(2)]);
        let block_len = 1 + random.below(1500);
        let job = || Recorder { short: 11, ..Recorder::new(0..12, block_len) };
        let kept = gpu.retain(SlotShape::of(&program), &job(), u64::MAX).unwrap();
        assert!(kept > 0 || program.slots() == 0);
        assert!(reads(&gpu, &program, job).is_empty());
        gpu.release(CONTENT);
    }
}

#[test]
fn other_content_or_another_shape_is_not_served_from_it() {
    let Some(gpu) = shared() else { return };
    let program = small_fold();
    let job = || Recorder::new(0..5, 64);
    gpu.retain(SlotShape::of(&program), &job(), u64::MAX).unwrap();
    for content in [None, Some(ContentId([2; 32]))] {
        assert_eq!(reads(&gpu, &program, || Recorder { content, ..job() }).len(), 5);
    }
    assert_eq!(reads(&gpu, &probe::program(&[2, 3], 2), job).len(), 5);
    assert_eq!(reads(&gpu, &program, || Recorder::new(0..5, 48)).len(), 5);
    assert_eq!(
        gpu.retain(SlotShape::of(&program), &Recorder { content: None, ..job() }, 9999).unwrap(),
        0
    );
}

#[test]
fn retains_nest_and_the_last_release_frees_the_memory() {
    let Some(gpu) = private() else { return };
    let program = small_fold();
    let job = || Recorder::new(0..8, 64);
    job().run(&gpu, &program);
    let before = faults::memory(&gpu);
    for (budget, kept, read) in [(3, 3, 0..3), (5, 5, 3..5), (1, 5, 0..0)] {
        let retaining = job();
        assert_eq!(
            gpu.retain(SlotShape::of(&program), &retaining, 256 * budget).unwrap(),
            256 * kept
        );
        assert!(retaining.record().read.into_iter().eq(read));
    }
    for _ in 0..3 {
        assert_eq!(reads(&gpu, &program, job), [5, 6, 7]);
        gpu.release(CONTENT);
    }
    assert_eq!(faults::memory(&gpu), before);
    assert_eq!(reads(&gpu, &program, job).len(), 8);
}

#[test]
fn a_running_job_outlives_a_release_and_ignores_a_retain() {
    let Some(mut gpu) = shared() else { return };
    gpu.context.limits = cramped(gpu.context.limits, 4096);
    let program = small_fold();
    let job = || Recorder::new(0..40, 64);
    let retain = &|index| match index {
        20 => gpu.retain(SlotShape::of(&program), &job(), u64::MAX).map(drop),
        _ => Ok(()),
    };
    let release = &|index| {
        if index == 20 {
            gpu.release(CONTENT);
        }
        Ok(())
    };
    let expected = job().run(&Reference, &program).finished;
    let record = Recorder { on_next: retain, ..job() }.run(&gpu, &program);
    assert_eq!((record.read.len(), &record.finished), (40, &expected));
    let record = Recorder { on_next: release, ..job() }.run(&gpu, &program);
    assert_eq!((record.read.len(), &record.finished), (0, &expected));
    assert_eq!(reads(&gpu, &program, job).len(), 40);
}

#[test]
fn more_than_the_device_holds_is_refused_before_any_is_read() {
    let Some(mut gpu) = shared() else { return };
    let shape = SlotShape::of(&small_fold());
    let job = |stripes| Recorder::new(0..stripes, 64);
    let refuses = |gpu: &Gpu, job: Recorder, budget| {
        let message = gpu.retain(shape, &job, budget).unwrap_err().to_string();
        assert!(message.contains("exceeds the GPU's memory"), "{message}");
        assert!(job.record().read.is_empty());
    };
    match gpu.context.limits.memory {
        Some(memory) => refuses(&gpu, job(1 << 40), memory),
        None => not_run("a budget beyond the device's real memory: this driver does not tell it"),
    }

    gpu.context.limits.memory = Some(gpu.context.limits.job_bytes() + 10 * 256);
    refuses(&gpu, job(11), u64::MAX);
    assert_eq!(gpu.retain(shape, &job(11), 6 * 256).unwrap(), 6 * 256);
    refuses(&gpu, Recorder { content: Some(ContentId([2; 32])), ..job(5) }, u64::MAX);
    assert_eq!(gpu.retain(shape, &job(10), u64::MAX).unwrap(), 10 * 256, "it shares the six");
}
