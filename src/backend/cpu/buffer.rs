//! Scratch memory that starts on a cache line.

use bytemuck::{Pod, Zeroable};

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct Line([u8; 64]);

/// Its pages are first touched when they are used, by the thread that uses them.
pub(super) struct Buffer(Vec<Line>);

impl Buffer {
    pub(super) fn with_capacity(len: usize) -> Self {
        Self(Vec::with_capacity(len.div_ceil(size_of::<Line>())))
    }

    /// The first `len` bytes, holding whatever they held before.
    pub(super) fn bytes(&mut self, len: usize) -> &mut [u8] {
        let lines = len.div_ceil(size_of::<Line>());
        if self.0.len() < lines {
            self.0.resize(lines, Line::zeroed());
        }
        &mut bytemuck::cast_slice_mut(&mut self.0)[..len]
    }

    /// A workspace holds key material and decoded bytes.
    pub(super) fn wipe(&mut self) {
        zeroize::Zeroize::zeroize(bytemuck::cast_slice_mut::<Line, u64>(&mut self.0));
    }
}
