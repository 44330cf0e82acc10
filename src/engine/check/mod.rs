//! Checks library bytes that came from someone else: those of a feed, and those that were decoded.

pub(super) mod digest;
pub(super) mod files;
mod tree;
