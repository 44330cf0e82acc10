//! Makes coded data, keys and digests from a library's slots, many at once.
//!
//! The slots come in [`Window`]s. A server has them all at hand, and gives each part as one window.
//! A user has only as much of a feed as fits in memory, and a key is then summed over its windows.

pub(crate) mod holdings;
pub(crate) mod key_counts;
mod output;
mod stripe;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use self::holdings::{Capacity, Holding};
pub(crate) use self::output::{Digester, KeyTarget, Output};
use self::stripe::{Batch, Lane, MakingStripe};
use crate::Result;
use crate::backend::ContentId;
use crate::catalog::layout::Part;
use crate::check::digest::{DIGEST_BYTES, DigestKey};
use crate::engine::job::PartJob;
use crate::engine::progress::Monitor;
use crate::engine::{Engine, Work};
use crate::format::body::Address;
use crate::format::digests;
use crate::format::records::RecordWriter;
use crate::scheme::Code;
use crate::sync::locked;

/// Some stripes of some consecutive slots. A stripe's windows come in the order of their slots.
pub(crate) trait Window: Sync {
    fn part(&self) -> &Part;

    fn stripes(&self) -> Range<u64>;

    /// They count from the tier's first. The other calls count from the window's.
    fn slots(&self) -> Range<usize>;

    fn read(&self, stripe: u64, slots: Range<usize>, blocks: &mut [u8]) -> Result<()>;

    /// A slot's blocks, if they lie in memory.
    fn borrow(&self, stripe: u64, slot: usize) -> Option<&[u8]>;

    /// The bytes of progress that one reading of a stripe stands for.
    fn progress(&self, stripe: u64) -> u64;

    /// Identifies slots that a back end may have retained.
    fn content(&self) -> Option<ContentId> {
        None
    }

    /// Whether the slots were rebuilt with the cache's coded data, which is then known to be right.
    fn proves_coded_data(&self) -> bool {
        false
    }

    /// The digests of one stripe, for each slot in turn.
    fn digests(&self, stripe: u64, key: &DigestKey) -> Result<Vec<u8>> {
        let part = self.part();
        let each = digests::per_stripe(part) * DIGEST_BYTES;
        let mut blocks = vec![0; part.size.subfiles * part.striping.block_len(stripe)];
        let mut digests = vec![0; self.slots().len() * each];
        for (slot, digest) in digests.chunks_mut(each).enumerate() {
            self.read(stripe, slot..slot + 1, &mut blocks)?;
            key.digest(&blocks, digest)?;
        }
        Ok(digests)
    }
}

pub(crate) struct Maker<'a> {
    engine: Engine,
    monitor: &'a Monitor<'a>,
    outputs: &'a [Output<'a>],
    digester: Option<&'a Digester<'a>>,
    /// The records that later windows go on with, by their stripe and their batch.
    open_lanes: Mutex<HashMap<(u64, usize), Vec<Lane<'a>>>>,
    open_digests: Mutex<HashMap<u64, RecordWriter<'a>>>,
    differs: AtomicBool,
}

impl<'a> Maker<'a> {
    /// The caller's windows take `window_bytes` of the engine's memory.
    pub(crate) fn new(
        engine: &Engine,
        window_bytes: usize,
        monitor: &'a Monitor<'a>,
        outputs: &'a [Output<'a>],
        digester: Option<&'a Digester<'a>>,
    ) -> Self {
        Self {
            engine: engine.for_many_jobs(window_bytes),
            monitor,
            outputs,
            digester,
            open_lanes: Mutex::default(),
            open_digests: Mutex::default(),
            differs: AtomicBool::new(false),
        }
    }

    /// Whether coded data that was compared came out otherwise.
    pub(crate) fn found_a_difference(&self) -> bool {
        self.differs.load(Ordering::Relaxed)
    }

    /// Adds a window to every output that has a share in it. `code` is that of its part.
    pub(crate) fn add(&self, window: &dyn Window, code: &dyn Code, work: &mut Work) -> Result<()> {
        if let Some(digester) = self.digester {
            self.digest(window, digester)?;
        }
        let part = window.part();
        let outputs: Vec<&Output> = self.outputs.iter().filter(|it| it.takes(window)).collect();
        let capacity = Capacity::of(part, self.engine.ram());
        let batches = capacity.batches(&outputs, |output| matches!(output, Output::Key(_)));
        for (index, outputs) in batches.into_iter().enumerate() {
            let holdings: Vec<Holding> = outputs.iter().map(|output| output.holding()).collect();
            let continues = window.slots().start > 0;
            let made = holdings::program(part, code, &window.slots(), &holdings, continues);
            if made.lanes.is_empty() && made.keys.is_empty() {
                self.monitor.advance(window.stripes().map(|it| window.progress(it)).sum())?;
                continue;
            }
            let batch = Batch { maker: self, window, outputs, index, made: &made };
            let open = |stripe| Ok(MakingStripe::open(&batch, stripe));
            PartJob::new(part, window.stripes(), self.monitor, &open)
                .of_content(window.content())
                .run(&self.engine, &made.program, work)?;
        }
        Ok(())
    }

    fn digest(&self, window: &dyn Window, digester: &'a Digester) -> Result<()> {
        let part = window.part();
        self.engine.core.cpu.threads.for_each(
            usize::MAX,
            window.stripes(),
            |stripe, (): &mut ()| {
                let at = Address { section: part.section, stripe, record: 0 };
                let open = locked(&self.open_digests).remove(&stripe);
                let mut record = open.unwrap_or_else(|| digester.writer.record(at));
                record.write(&window.digests(stripe, &digester.key)?)?;
                if !is_last(window) {
                    locked(&self.open_digests).insert(stripe, record);
                }
                self.monitor.advance(window.progress(stripe))
            },
        )
    }
}

/// Whether it completes its stripes.
fn is_last(window: &dyn Window) -> bool {
    window.slots().end == window.part().size.slots()
}
