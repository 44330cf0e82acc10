//! Scratch memory that starts on a cache line.

use bytemuck::{Pod, Zeroable};

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct Line([u8; 64]);

/// Grows on demand, so that a buffer which a job never uses costs nothing.
#[derive(Default)]
pub(super) struct Buffer(Vec<Line>);

impl Buffer {
    /// The first `len` bytes, holding whatever they held before.
    pub(super) fn bytes(&mut self, len: usize) -> &mut [u8] {
        let lines = len.div_ceil(size_of::<Line>());
        if self.0.len() < lines {
            self.0 = vec![Line::zeroed(); lines];
        }
        &mut bytemuck::cast_slice_mut(&mut self.0)[..len]
    }

    /// A workspace holds key material and decoded bytes.
    pub(super) fn wipe(&mut self) {
        zeroize::Zeroize::zeroize(bytemuck::cast_slice_mut::<Line, u64>(&mut self.0));
    }
}
