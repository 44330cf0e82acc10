//! The rows of a program's folds on the device, cut into as many columns as one buffer holds.

use std::ops::Range;

use wgpu::Buffer;
use zeroize::Zeroizing;

use super::commands::Commands;
use super::layout::parts;
use super::upload::Uploads;
use crate::Result;

/// Rows of bytes or rows of bits, all of one length.
pub(super) struct Rows<'a> {
    pub(super) rows: Vec<&'a [u8]>,
    /// 1 or 8.
    pub(super) slots_a_byte: usize,
}

impl Rows<'_> {
    pub(super) fn bytes(&self) -> usize {
        self.rows.iter().map(|row| row.len().next_multiple_of(4)).sum()
    }

    /// Whether a buffer holds a word of each row.
    pub(super) fn fit(&self, buffer: usize) -> bool {
        4 * self.rows.len() <= buffer
    }
}

pub(super) struct Panels {
    pub(super) buffers: Vec<Buffer>,
    pub(super) row_words: usize,
    /// The slots of one panel.
    slots: usize,
}

impl Panels {
    /// The rows must [fit](Rows::fit).
    pub(super) fn new(commands: &mut Commands, uploads: &mut Uploads, rows: &Rows) -> Result<Self> {
        let Rows { rows, slots_a_byte } = rows;
        let Some(len) = rows.first().map(|row| row.len()) else {
            return Ok(Self { buffers: Vec::new(), row_words: 0, slots: usize::MAX });
        };
        let row_words = (commands.context.limits.buffer / rows.len() / 4).min(len.div_ceil(4));
        let upload = |bytes: Range<usize>| {
            let mut panel = Zeroizing::new(vec![0; rows.len() * 4 * row_words]);
            for (row, padded) in rows.iter().zip(panel.chunks_mut(4 * row_words)) {
                padded[..bytes.len()].copy_from_slice(&row[bytes.clone()]);
            }
            uploads.buffer(commands, &panel)
        };
        let buffers = parts(0..len, 4 * row_words).map(upload).collect::<Result<_>>()?;
        Ok(Self { buffers, row_words, slots: 4 * row_words * slots_a_byte })
    }

    /// How many slots from `first` on lie in one panel.
    pub(super) fn most_slots(&self, first: usize) -> usize {
        self.slots - first % self.slots
    }

    /// The panel that holds a slot, and the slot's place in it. `None` if there are no rows.
    pub(super) fn locate(&self, slot: usize) -> Option<(&Buffer, usize)> {
        Some((self.buffers.get(slot / self.slots)?, slot % self.slots))
    }
}
