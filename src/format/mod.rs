//! The stored formats, as `docs/formats.md` specifies them.
//!
//! Every parser here takes its input for hostile: a count is checked against a limit, or against
//! the bytes that are really there, before anything is allocated for it.

pub(crate) mod body;
pub(crate) mod broadcast;
pub(crate) mod cache;
pub(crate) mod catalog;
pub(crate) mod catalog_json;
pub(crate) mod coded_data;
pub(crate) mod digests;
mod editions;
pub(crate) mod envelope;
pub(crate) mod exclusions;
pub(crate) mod feed;
pub(crate) mod fingerprint;
pub(crate) mod globs;
pub(crate) mod json;
pub(crate) mod keys;
pub(crate) mod layout;
pub(crate) mod ledger;
pub(crate) mod name;
pub(crate) mod patch;
pub(crate) mod records;
pub(crate) mod request;
pub(crate) mod sizes;
pub(crate) mod stamps;
pub(crate) mod tiers;
pub(crate) mod update;

use std::fmt;

use self::envelope::{Reader, Writer};
use crate::{Error, Result};

/// Identifies one edition of a placement: the hash of all that its catalog says. Equal libraries placed with equal
/// settings have equal identifiers, so their caches, keys, requests and broadcasts go together.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PlacementId(pub(crate) [u8; 32]);

impl PlacementId {
    /// Checks that `file`, which states `found`, is of this placement.
    pub(crate) fn expect(self, found: Self, file: &str) -> Result<()> {
        if found == self {
            return Ok(());
        }
        let reason = format!(
            "it is from another placement ({found:.12}, not {self:.12}), made from a different \
             library or with different settings"
        );
        Err(Error::foreign(file, reason))
    }
}

impl fmt::Display for PlacementId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

/// From the 64 hexadecimal digits that it is displayed as.
impl std::str::FromStr for PlacementId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let id = hex::FromHex::from_hex(text).map(Self);
        id.map_err(|_| Error::invalid("a placement's identifier has 64 hexadecimal digits"))
    }
}

impl fmt::Debug for PlacementId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl serde::Serialize for PlacementId {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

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
