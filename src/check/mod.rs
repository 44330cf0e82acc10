//! Checks library bytes that came from someone else: those of a feed or an update, and those that were decoded.

pub(crate) mod digest;
pub(crate) mod files;
pub(crate) mod tree;
