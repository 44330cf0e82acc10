//! How every header of format version 2 ends: with the edition of the library that it is for, and
//! with its own fields once for each tier.
//!
//! A placement has one tier, and its library is in edition 0. The fields leave room for files of
//! several sizes of slot, and for libraries that change.

use super::envelope::{Reader, Writer};
use crate::Result;

pub(super) fn write(header: &mut Writer, tier: impl FnOnce(&mut Writer)) {
    tier(header.u32(0).u32(1));
}

pub(super) fn read<T>(
    reader: &mut Reader,
    tier: impl FnOnce(&mut Reader) -> Result<T>,
) -> Result<T> {
    let plain = (reader.u32()?, reader.u32()?) == (0, 1);
    reader.require(plain, "has tiers or follows an update, which takes a newer veilcast")?;
    tier(reader)
}
