//! The programs that make what users hold: caches and keys, many in one pass.

use rustix::process::{Resource, getrlimit};
use std::ops::Range;

use crate::catalog::layout::Part;
use crate::format::body::Address;
use crate::program::{Block, Builder, Program};
use crate::scheme::{Code, Holder, Secret};
use crate::{limits, scheme};

/// One program makes at most this many bytes of lanes from each stripe of a slot.
const LANE_BYTES: usize = 16 << 20;

/// A user's coded data, or one of its keys.
#[derive(Clone, Copy)]
pub(crate) struct Holding<'a> {
    pub(crate) user: u32,
    /// `None` for the coded data.
    pub(crate) secret: Option<&'a Secret>,
}

impl Holding<'_> {
    /// Its record for one stripe of a part. A key has sections for its own tier alone.
    pub(crate) fn address(&self, part: &Part, stripe: u64) -> Address {
        let section = if self.secret.is_some() { part.place } else { part.section };
        Address { section, stripe, record: 0 }
    }
}

/// A program for some holdings, and which of them, by their index, get its results.
pub(crate) struct HoldingsProgram {
    pub(crate) program: Program,
    /// The holding of each lane.
    pub(crate) lanes: Vec<usize>,
    /// The keys that have equal shares of the output.
    pub(crate) keys: Vec<usize>,
}

/// How many holdings of each kind fill one program.
#[derive(Clone, Copy)]
pub(crate) struct Capacity {
    pub(crate) data: usize,
    pub(crate) keys: usize,
}

impl Capacity {
    /// For a call whose buffers may take `ram` bytes.
    pub(crate) fn of(part: &Part, ram: usize) -> Self {
        let size = &part.size;
        let block = part.striping.block as usize;
        let data = (LANE_BYTES.min(ram / 4) / ((size.held + 2 * size.subfiles) * block)).max(1);
        if size.holder() == Holder::Key {
            return Self { data, keys: data };
        }
        // Each program turns the slots anew, so it pays to have hundreds of keys in one.
        let secret = Secret { pad: vec![0].into(), ..Secret::default() };
        let key = Holding { user: 1, secret: Some(&secret) };
        let one = program(part, &*scheme::code(size), &(0..1), &[key], false).program;
        let workspace = (ram / 8).min(limits::WORKSPACE_BYTES.most as usize);
        let keys = (workspace / (one.work_blocks() * block).max(1))
            .min(workspace / size.slots())
            .min((limits::TERMS.most / 8 / one.cost().max(1)) as usize);
        // The kernels take rows of bits 32 at a time.
        Self { data, keys: if keys > 32 { keys - keys % 32 } else { keys.max(1) } }
    }

    pub(crate) fn min(self, other: Self) -> Self {
        Self { data: self.data.min(other.data), keys: self.keys.min(other.keys) }
    }

    /// Cuts `items` into runs that each fit one program.
    pub(crate) fn batches<T>(self, items: &[T], is_key: impl Fn(&T) -> bool) -> Vec<&[T]> {
        let mut batches = Vec::new();
        let mut start = 0;
        let mut taken = 0;
        for (index, item) in items.iter().enumerate() {
            // As a share of `data * keys`.
            let share = if is_key(item) { self.data } else { self.keys };
            if taken + share > self.data * self.keys {
                batches.push(&items[start..index]);
                start = index;
                taken = 0;
            }
            taken += share;
        }
        if start < items.len() {
            batches.push(&items[start..]);
        }
        batches
    }
}

/// How many keys a batch may have, if each is an open file.
pub(crate) fn most_open_keys() -> usize {
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    usize::try_from(files / 8).unwrap_or(usize::MAX).max(16)
}

/// The program reads only these slots, and a key is the sum of its outputs over all the slots. With
/// `continues`, it loads each key's sum so far, and adds to that.
pub(crate) fn program(
    part: &Part,
    code: &dyn Code,
    slots: &Range<usize>,
    holdings: &[Holding],
    continues: bool,
) -> HoldingsProgram {
    let size = &part.size;
    let output_blocks = holdings.iter().filter(|it| it.secret.is_some()).count() * size.key_blocks;
    let loaded_blocks = if continues { output_blocks } else { 0 };
    let mut builder = Builder::new(slots.len(), size.subfiles, loaded_blocks);
    builder.allocate(output_blocks - loaded_blocks);
    let mut lanes = Vec::new();
    let mut keys = Vec::new();
    for (index, &Holding { user, secret }) in holdings.iter().enumerate() {
        let holder = match secret {
            None => {
                code.place_cache(&mut builder, user);
                Holder::Cache
            }
            Some(secret) => {
                let output = (keys.len() * size.key_blocks) as Block;
                code.place_key(&mut builder, output, user, &secret.for_slots(slots));
                if size.key_blocks > 0 {
                    keys.push(index);
                }
                Holder::Key
            }
        };
        if size.holder() == holder && size.held > 0 {
            lanes.push(index);
        }
    }
    HoldingsProgram { program: builder.finish(0, output_blocks), lanes, keys }
}
