//! How slots are cut into stripes and blocks.

use std::ops::Range;

/// How one part of each slot is cut into stripes of `subfiles` blocks.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) struct Striping {
    pub(crate) bytes: u64,
    pub(crate) subfiles: u32,
    pub(crate) block: u32,
}

impl Striping {
    pub(crate) fn stripe_bytes(&self) -> u64 {
        u64::from(self.subfiles) * u64::from(self.block)
    }

    pub(crate) fn stripes(&self) -> u64 {
        self.bytes.div_ceil(self.stripe_bytes())
    }

    /// The last stripe has the shortest blocks that hold what is left, so a part is padded by less
    /// than one byte for each subfile.
    pub(crate) fn block_len(&self, stripe: u64) -> usize {
        self.columns(&(stripe..stripe + 1)) as usize
    }

    /// The sum of these stripes' block lengths.
    pub(crate) fn columns(&self, stripes: &Range<u64>) -> u64 {
        let all = self.bytes.div_ceil(self.subfiles.into());
        let before = |stripe| all.min(stripe * u64::from(self.block));
        before(stripes.end) - before(stripes.start)
    }
}
