//! How work is laid out and moved, by counts that hold on any device.

use std::sync::Condvar;
use std::time::Duration;

use super::*;
use crate::backend::memory::MemoryJob;

/// The bytes read, copied again and uploaded, the dispatches, and the workgroups of `action`.
fn counts(gpu: &mut Gpu, action: impl FnOnce(&Gpu)) -> [u64; 5] {
    gpu.context.counts = Arc::default();
    action(gpu);
    let all = &gpu.context.counts;
    [&all.read, &all.copied, &all.uploaded, &all.dispatches, &all.workgroups]
        .map(|count| count.0.load(Ordering::Relaxed))
}

#[test]
fn a_library_is_read_straight_into_staging_memory() {
    let Some(mut gpu) = shared() else { return };
    let mut host_bytes = |content| {
        let job = Recorder { content, ..Recorder::new(0..10, 256) };
        let [read, copied, ..] = counts(&mut gpu, |gpu| drop(job.run(gpu, &small_fold())));
        [read, copied]
    };
    assert_eq!(host_bytes(Some(CONTENT)), [10_240, 0]);
    assert_eq!(host_bytes(None), [10_240, 10_240], "other readers check what they read");
}

#[test]
fn a_resident_delivery_uploads_only_its_bits() {
    let Some(mut gpu) = shared() else { return };
    let program = random::rounds_of_bits(&mut Random::new(0), (2048, 1), 1, 8);
    let job = || Recorder::new(0..4, 64);
    gpu.retain(SlotShape::of(&program), &job(), u64::MAX).unwrap();
    let [read, _, uploaded, ..] = counts(&mut gpu, |gpu| drop(job().run(gpu, &program)));
    assert!(read == 0 && (2048..2048 + 256).contains(&uploaded), "{read} and {uploaded}");
}

/// One round for K' = 8 and t = 2, of 32 slots.
#[test]
fn a_dispatch_follows_the_device_and_not_the_threads() {
    let Some(mut gpu) = shared() else { return };
    let program = random::rounds_of_bits(&mut Random::new(0), (32, 28), 1, 8);
    let block_len = 4032;
    let stated = gpu.context.device.raw.limits();
    let zeros = vec![0; 36 * block_len];
    let slots = vec![&zeros[..]; 32 * 28];
    let mut workgroups = |kind, threads, stripes: usize| {
        gpu.context.limits = Limits::new(&stated, kind, None);
        gpu.context.threads = Threads::Fresh(threads);
        let job = MemoryJob::new(&program, &[], &slots, stripes * block_len, block_len);
        let [.., dispatches, workgroups] = counts(&mut gpu, |gpu| _ = job.run(gpu).unwrap());
        workgroups / dispatches
    };
    let on_software = workgroups(wgpu::DeviceType::Cpu, 1, 16);
    assert_eq!(workgroups(wgpu::DeviceType::Cpu, 16, 16), on_software);
    let on_card = workgroups(wgpu::DeviceType::DiscreteGpu, 2, 36);
    assert!(on_software < 250 && on_card > 950, "{on_software} and {on_card}");
}

#[test]
fn reading_goes_on_while_a_write_is_blocked() {
    let Some(mut gpu) = shared() else { return };
    // A batch has one stripe.
    gpu.context.limits = Limits { workspace: 256, ..gpu.context.limits };
    let events = Mutex::new((false, false));
    let changed = Condvar::new();
    let wait_for = |happened: fn(&(bool, bool)) -> bool| {
        let patience = Duration::from_secs(30);
        let waited = changed.wait_timeout_while(locked(&events), patience, |it| !happened(it));
        assert!(!waited.unwrap().1.timed_out());
    };
    let on_finish = &|index| {
        if index == 0 {
            locked(&events).0 = true;
            changed.notify_all();
            wait_for(|&(_, read_on)| read_on);
        }
    };
    let on_next = &|index| {
        match index {
            1 => wait_for(|&(writing, _)| writing),
            3 => locked(&events).1 = true,
            _ => {}
        }
        changed.notify_all();
        Ok(())
    };
    Recorder { on_next, on_finish, ..Recorder::new(0..6, 256) }.run(&gpu, &small_fold());
}

#[test]
fn stripes_that_hold_much_memory_come_few_at_a_time() {
    let Some(gpu) = shared() else { return };
    let finished = AtomicU64::new(0);
    let most_open = AtomicU64::new(0);
    let on_finish = &|_| _ = finished.fetch_add(1, Ordering::Relaxed);
    let on_next = &|index: u64| {
        most_open.fetch_max(index + 1 - finished.load(Ordering::Relaxed), Ordering::Relaxed);
        Ok(())
    };
    Recorder { on_next, on_finish, held_bytes: 4 << 20, ..Recorder::new(0..100, 16) }
        .run(&gpu, &small_fold());
    assert!(most_open.into_inner() <= 12);
}
