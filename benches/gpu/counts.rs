//! Counts that do not depend on a device's speed, and so carry over from any adapter to a card.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::Result;
use crate::backend::cpu::{Cpu, Threads};
use crate::backend::gpu::Gpu;
use crate::backend::gpu::limits::Limits;
use crate::backend::gpu::shaders::{Method, Methods};
use crate::backend::memory::MemoryJob;
use crate::backend::{Backend, Job, SlotShape};
use crate::program::random::rounds_of_bits;
use crate::testing::Random;

/// The stripes of a placement with K' = 8 and t = 2.
const SLOT_BLOCKS: usize = 28;
const BLOCK_LEN: usize = 4032;

/// Slots, stripes and rounds.
const DELIVERIES: [(usize, usize, usize); 2] = [(32, 74, 1), (128, 2, 64)];

/// Delivers within the limits of a discrete card, and returns lines for the summary.
pub fn count(gpu: &mut Gpu, cpu: &Cpu) -> Result<Vec<String>> {
    let stated = gpu.context.device.raw.limits();
    gpu.context.limits = Limits::new(&stated, wgpu::DeviceType::DiscreteGpu, None);
    gpu.context.methods = Methods { xor: Method::Tables, ..gpu.context.methods };
    let mut lines = vec!["with the limits of a discrete card:".to_owned()];
    for (slots, stripes, rounds) in DELIVERIES {
        let program = rounds_of_bits(&mut Random::new(0), (slots, SLOT_BLOCKS), rounds, 8);
        let blocks = slots * SLOT_BLOCKS;
        let len = stripes * BLOCK_LEN;
        let bytes = Random::new(1).bytes(len + blocks);
        let library: Vec<&[u8]> = bytes.windows(len).take(blocks).collect();
        let job = || MemoryJob::new(&program, &[], &library, len, BLOCK_LEN).like_a_library();
        let expected = job().run(cpu)?;

        lines.push(format!("{rounds} round(s) of {slots} slots, {} bytes", blocks * len));
        for (threads, resident) in [(1, false), (8, false), (1, true)] {
            gpu.context.threads = Threads::Fresh(threads);
            if resident {
                gpu.retain(SlotShape::of(&program), &job(), u64::MAX)?;
            }
            gpu.context.counts = Arc::default();
            assert!(job().run(gpu)? == expected, "the delivery is wrong");
            let all = &gpu.context.counts;
            let [read, copied, uploaded, dispatches, workgroups] =
                [&all.read, &all.copied, &all.uploaded, &all.dispatches, &all.workgroups]
                    .map(|count| count.0.load(Ordering::Relaxed));
            lines.push(format!(
                "  {}, {threads} thread(s): {:.2} host copies a byte, {} workgroups a dispatch, \
                 {uploaded} bytes uploaded",
                if resident { "resident" } else { "streamed" },
                (read + copied) as f64 / (blocks * len) as f64,
                workgroups / dispatches,
            ));
        }
        if let Some(content) = job().content() {
            gpu.release(content);
        }
    }
    Ok(lines)
}
