//! The stored formats, as `docs/formats.md` specifies them.
//!
//! Every parser here takes its input for hostile: a count is checked against a limit, or against
//! the bytes that are really there, before anything is allocated for it.

pub(crate) mod body;
pub(crate) mod broadcast;
pub(crate) mod cache;
pub(crate) mod catalog_json;
pub(crate) mod coded_data;
pub(crate) mod digests;
pub(crate) mod envelope;
pub(crate) mod exclusions;
pub(crate) mod feed;
pub(crate) mod footprint;
pub(crate) mod json;
pub(crate) mod keys;
pub(crate) mod ledger;
pub(crate) mod patch;
mod ranges;
pub(crate) mod records;
pub(crate) mod request;
pub(crate) mod sizes;
pub(crate) mod stamps;
pub(crate) mod update;

use self::envelope::Reader;
use crate::catalog::PlacementId;
use crate::storage::fields::Writer;
use crate::{Error, Result};

/// The user and placement that a file is for. Most headers begin with it.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) struct Owner {
    pub(crate) placement: PlacementId,
    pub(crate) user: u32,
}

impl Owner {
    /// For measuring a header.
    const NOBODY: Self = Self { placement: PlacementId([0; 32]), user: 0 };

    fn write(self, writer: &mut Writer) {
        writer.array(&self.placement.0).u32(self.user);
    }

    fn read(reader: &mut Reader) -> Result<Self> {
        Ok(Self { placement: PlacementId(reader.array()?), user: reader.u32()? })
    }

    /// Checks that `file`, which states `found`, is this owner's.
    pub(crate) fn expect(self, found: Self, file: &str) -> Result<()> {
        self.placement.expect(found.placement, file)?;
        if found.user == self.user {
            return Ok(());
        }
        Err(Error::foreign(file, format!("it is for user {}, not user {}", found.user, self.user)))
    }
}
