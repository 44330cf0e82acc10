//! The programs that make what users hold: caches and keys, many in one pass.

use std::ops::Range;

use crate::catalog::layout::Part;
use crate::format::body::Address;
use crate::program::{Block, Builder, Program};
use crate::scheme::{Code, Holder, Secret};

/// One program makes at most this many bytes from each stripe of a slot.
const PROGRAM_BYTES: u64 = 16 << 20;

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

/// How many holdings one program takes.
pub(crate) fn most_in_a_program(part: &Part) -> usize {
    let blocks = (part.size.held + 2 * part.size.subfiles) as u64;
    (PROGRAM_BYTES / (blocks * u64::from(part.striping.block))).max(1) as usize
}

/// The program reads only these slots. A key is the sum of its outputs over all the slots.
pub(crate) fn program(
    part: &Part,
    code: &dyn Code,
    slots: &Range<usize>,
    holdings: &[Holding],
) -> HoldingsProgram {
    let size = &part.size;
    let mut builder = Builder::new(slots.len(), size.subfiles, 0);
    let output_blocks = holdings.iter().filter(|it| it.secret.is_some()).count() * size.key_blocks;
    let first = builder.allocate(output_blocks);
    let mut lanes = Vec::new();
    let mut keys = Vec::new();
    for (index, &Holding { user, secret }) in holdings.iter().enumerate() {
        let holder = match secret {
            None => {
                code.place_cache(&mut builder, user);
                Holder::Cache
            }
            Some(secret) => {
                let output = first + (keys.len() * size.key_blocks) as Block;
                code.place_key(&mut builder, output, user, &secret.for_slots(slots));
                keys.extend((size.key_blocks > 0).then_some(index));
                Holder::Key
            }
        };
        lanes.extend((size.holder() == holder && size.held > 0).then_some(index));
    }
    HoldingsProgram { program: builder.finish(first, output_blocks), lanes, keys }
}
