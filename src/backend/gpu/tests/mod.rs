//! Tests that need an adapter. Without one they say so, or fail if `VEILCAST_REQUIRE_GPU` is 1.

mod answers;
mod dropped;
mod faults;
mod flow;
mod limits;
mod resident;

use std::collections::HashSet;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, OnceLock};

use super::device::Work;
use super::*;
use crate::backend::Stripe;
use crate::backend::cpu::kernel::Kernel;
use crate::backend::memory::run_on_random_bytes;
use crate::backend::reference::Reference;
use crate::program::{Block, Builder, random};
use crate::sync::locked;
use crate::testing::{Random, not_run};

const CONTENT: ContentId = ContentId([1; 32]);

fn cpu() -> Cpu {
    Cpu::new(Kernel::best(), Threads::Ambient)
}

fn find_adapter() -> Option<(Adapter, wgpu::Adapter)> {
    let found = adapter::find(None);
    if let Err(error) = &found {
        assert!(std::env::var("VEILCAST_REQUIRE_GPU").as_deref() != Ok("1"), "{error}");
        not_run(&format!("{}: no GPU adapter", std::thread::current().name().unwrap_or("a test")));
    }
    found.ok()
}

/// A back end with settings of its own, on a device that tests share to compile shaders only once.
fn shared() -> Option<Gpu> {
    static SHARED: OnceLock<Gpu> = OnceLock::new();
    let gpu = match SHARED.get() {
        Some(gpu) => gpu,
        None => find_adapter().map(|_| SHARED.get_or_init(|| Gpu::open(None, &cpu()).unwrap()))?,
    };
    let adapter = gpu.adapter.clone();
    let context = gpu.context.clone();
    Some(Gpu { adapter, context, residents: Residents::default() })
}

/// A device to break, or to count the memory of.
fn private() -> Option<Gpu> {
    find_adapter().map(|(adapter, handle)| Gpu::untried(adapter, &handle, &cpu()).unwrap())
}

/// Limits so small that small programs meet them all.
fn cramped(limits: Limits, buffer: usize) -> Limits {
    let transfer = buffer / 4;
    let half = buffer / 2;
    Limits { buffer, transfer, workspace: half, group: half, workgroups: 3, ..limits }
}

/// Plays a faulty driver, by changing the text of the shaders.
fn sabotage(gpu: &mut Gpu, parse: shaders::Parse) {
    gpu.context.shaders = Arc::new(Shaders::new(&gpu.context.device, parse));
}

#[track_caller]
fn assert_equals_cpu(gpu: &Gpu, program: &Program, len: usize, block_len: usize) {
    let expected = run_on_random_bytes(&cpu(), program, len, block_len).unwrap();
    let actual = run_on_random_bytes(gpu, program, len, block_len).unwrap();
    assert!(
        actual == expected,
        "{len} bytes in blocks of {block_len}, by {:?}",
        gpu.context.methods
    );
}

/// A delivery in miniature, which needs one shader.
fn small_fold() -> Program {
    probe::program(&[2, 3, 5, 7], 4)
}

/// A job whose inputs depend only on the stripe's index, and which records what is done with it.
struct Recorder<'a> {
    indices: Range<u64>,
    block_len: usize,
    /// The stripe whose blocks have one byte.
    short: u64,
    content: Option<ContentId>,
    /// Called with each index before the stripe is given out.
    on_next: &'a (dyn Fn(u64) -> Result<()> + Sync),
    /// Called with each index before the stripe is finished.
    on_finish: &'a (dyn Fn(u64) + Sync),
    held_bytes: usize,
    given: AtomicU64,
    record: Mutex<Record>,
}

#[derive(Default)]
struct Record {
    /// The stripes whose slots were read.
    read: Vec<u64>,
    /// Each finished stripe's index and the hash of its results, in the order of finishing.
    finished: Vec<(u64, blake3::Hash)>,
    /// The stripe, lane, slot and bytes of all that was written to lanes.
    lane_writes: HashSet<(u64, usize, usize, blake3::Hash)>,
}

impl Recorder<'_> {
    fn new(indices: Range<u64>, block_len: usize) -> Self {
        let short = u64::MAX;
        let content = Some(CONTENT);
        let on_next = &|_| Ok(());
        let on_finish = &|_| ();
        Self {
            indices,
            block_len,
            short,
            content,
            on_next,
            on_finish,
            held_bytes: 0,
            given: Default::default(),
            record: Default::default(),
        }
    }

    fn record(self) -> Record {
        let mut record = self.record.into_inner().unwrap();
        record.read.sort_unstable();
        record
    }

    fn run(self, backend: &dyn Backend, program: &Program) -> Record {
        backend.run(program, &self).unwrap();
        self.record()
    }
}

impl Job for Recorder<'_> {
    fn stripes(&self) -> u64 {
        self.indices.end - self.indices.start
    }

    fn block_len(&self) -> usize {
        self.block_len
    }

    fn first_index(&self) -> u64 {
        self.indices.start
    }

    fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    fn content(&self) -> Option<ContentId> {
        self.content
    }

    fn next(&self) -> Result<Option<Box<dyn Stripe + '_>>> {
        let index = self.indices.start + self.given.fetch_add(1, Ordering::Relaxed);
        if index >= self.indices.end {
            return Ok(None);
        }
        (self.on_next)(index)?;
        Ok(Some(Box::new(Recorded { job: self, index, next_slot: 0, lanes: Vec::new() })))
    }
}

struct Recorded<'a> {
    job: &'a Recorder<'a>,
    index: u64,
    next_slot: usize,
    lanes: Vec<Vec<u8>>,
}

impl Stripe for Recorded<'_> {
    fn index(&self) -> u64 {
        self.index
    }

    fn block_len(&self) -> usize {
        if self.index == self.job.short { 1 } else { self.job.block_len }
    }

    fn load(&mut self, blocks: &mut [u8]) -> Result<()> {
        blocks.copy_from_slice(&Random::new(!self.index).bytes(blocks.len()));
        Ok(())
    }

    fn read_slots(&mut self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        if slots.start == 0 {
            self.next_slot = 0;
            self.job.record.lock().unwrap().read.push(self.index);
        }
        assert_eq!(std::mem::replace(&mut self.next_slot, slots.end), slots.start);
        for (blocks, slot) in blocks.chunks_mut(blocks.len() / slots.len()).zip(slots) {
            blocks
                .copy_from_slice(&Random::new(self.index << 32 | slot as u64).bytes(blocks.len()));
        }
        Ok(())
    }

    fn write_lane(&mut self, lane: usize, slots: Range<usize>, blocks: &[u8]) -> Result<()> {
        let each = blocks.chunks(blocks.len() / slots.len()).map(blake3::hash).zip(slots);
        let writes = each.map(|(hash, slot)| (self.index, lane, slot, hash));
        self.job.record.lock().unwrap().lane_writes.extend(writes);
        self.lanes.resize(self.lanes.len().max(lane + 1), Vec::new());
        self.lanes[lane].extend_from_slice(blocks);
        Ok(())
    }

    fn finish(self: Box<Self>, output: &[u8]) -> Result<()> {
        (self.job.on_finish)(self.index);
        let hash = blake3::Hasher::new().update(&self.lanes.concat()).update(output).finalize();
        self.job.record.lock().unwrap().finished.push((self.index, hash));
        Ok(())
    }
}
