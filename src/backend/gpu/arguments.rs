//! What the host and the shaders agree on.

/// The bytes of a `vec4<u32>`. Blocks on the device are padded to whole vectors.
pub(super) const VECTOR: usize = 16;
/// The invocations of a workgroup. It is also in shaders/common.wgsl.
pub(super) const WORKGROUP: u64 = 256;
/// The tasks that share a workgroup's XOR tables. It is also in shaders/xor_tables.wgsl.
pub(super) const TEAM: usize = 32;

/// A shader's arguments. Invocations are numbered by task, then chunk, then *place*: a column of
/// a stripe, and for a map a slot. Addresses and strides count vectors.
#[repr(C)]
#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
pub(super) struct Dispatch {
    pub(super) first_header: u32,
    /// The first task's invocations that earlier dispatches ran.
    pub(super) skip: u32,
    pub(super) invocations: u32,
    /// The parts that a fold's slots are cut into.
    pub(super) chunks: u32,
    pub(super) chunk_slots: u32,
    /// The invocations of one chunk: `places`, or for tables the whole workgroups that cover them.
    pub(super) span: u32,
    pub(super) places: u32,
    /// Of a block, and so the stride of the sink's blocks.
    pub(super) columns: u32,
    pub(super) stripes: u32,
    /// In the group.
    pub(super) slots: u32,
    /// The group's first column in the panel.
    pub(super) first_slot: u32,
    /// The stride of the panel's rows, in words.
    pub(super) row_words: u32,
    pub(super) source_start: u32,
    pub(super) source_block: u32,
    pub(super) source_slot: u32,
    pub(super) source_stripe: u32,
    pub(super) sink_stripe: u32,
}
