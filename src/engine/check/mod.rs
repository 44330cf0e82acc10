//! Checks library bytes that came from someone else: those of a feed or an update, and those that were decoded.

pub(super) mod digest;
pub(super) mod files;
pub(super) mod tree;
