//! The edition of the library, which every file of format version 2 states. A library that has not
//! changed since it was placed is in edition 0.

use super::envelope::{Reader, Writer};
use crate::Result;

pub(super) fn write(header: &mut Writer) -> &mut Writer {
    header.u32(0)
}

pub(super) fn read(reader: &mut Reader) -> Result<()> {
    let edition = reader.u32()?;
    reader.require(edition == 0, "follows an update, which takes a newer veilcast")
}
