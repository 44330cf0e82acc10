//! Rebuilds the blocks that a feed for keys leaves out, from the rest and the user's coded data.

use crate::catalog::layout::Part;
use crate::format::body::Address;
use crate::format::coded_data::CodedData;
use crate::program::{Block, Program};
use crate::scheme::Code;
use crate::user::make::holdings::{self, Holding};
use crate::{Kernel, Result};

/// Each block of coded data is one block that is left out, plus multiples of blocks that are sent.
/// Addition is its own inverse, so the program that made the coded data also undoes it.
pub(super) struct Rebuilder<'a> {
    /// In ascending order.
    sent: Vec<Block>,
    /// It makes the coded data of one slot.
    placing: Program,
    data: &'a CodedData,
    kernel: Kernel,
}

impl<'a> Rebuilder<'a> {
    pub(super) fn new(part: &Part, code: &dyn Code, data: &'a CodedData, kernel: Kernel) -> Self {
        let user = data.owner.user;
        let placing =
            holdings::program(part, code, &(0..1), &[Holding { user, secret: None }], false);
        Self { sent: code.key_feed_subfiles(), placing: placing.program, data, kernel }
    }

    /// Fills `blocks` with a stripe of one slot. It takes the blocks that were sent off the front
    /// of `sent`, and uses `held` for those of the coded data's record `at`.
    pub(super) fn rebuild(
        &self,
        at: Address,
        slot: usize,
        sent: &mut &[u8],
        held: &mut Vec<u8>,
        blocks: &mut [u8],
    ) -> Result<()> {
        let len = blocks.len() / self.placing.slot_blocks();
        let own = sent.split_off(..self.sent.len() * len).expect("the record has every stripe");
        for (&subfile, block) in self.sent.iter().zip(own.chunks(len)) {
            blocks[subfile as usize * len..][..len].copy_from_slice(block);
        }
        // The catalog's hashes check these bytes, and more strictly than their checksum would.
        held.resize(self.placing.lane_blocks() * len, 0);
        self.data.read_share(at, slot, held)?;

        let mut inputs = Vec::new();
        for map in self.placing.maps().iter() {
            for (&output, row) in map.outputs.iter().zip(map.rows()) {
                let mut missing = 0;
                inputs.clear();
                inputs.extend(map.inputs.iter().map(
                    |input| match self.sent.binary_search(input) {
                        Ok(index) => &own[index * len..][..len],
                        Err(_) => {
                            missing = *input as usize;
                            &held[output as usize * len..][..len]
                        }
                    },
                ));
                self.kernel.multiply(row, &inputs, &mut [&mut blocks[missing * len..][..len]])?;
            }
        }
        Ok(())
    }
}
