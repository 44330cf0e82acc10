//! A catalog's identifier, and how it is worked out.

use std::fmt;

use super::fingerprint::Fingerprint;
use super::layout::Layout;
use super::tiers::Tiers;
use super::{CatalogFile, Grouping};
use crate::storage::fields::Writer;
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

/// Hashes the values and not their JSON, so that reformatting a catalog does not change it.
pub(super) fn identify(
    version: u32,
    earlier: &[PlacementId],
    tiers: &Tiers,
    grouping: &Grouping,
    files: &[CatalogFile],
    fingerprints: &[Fingerprint],
) -> PlacementId {
    let mut hasher = blake3::Hasher::new();
    let mut fields = Writer::default();
    let first = &tiers[0];
    fields.array(format!("veilcast placement {version}").as_bytes());
    fields.u32(first.users()).u32(first.active());
    fields.bytes(first.demands().name().as_bytes()).u8(first.private().into());
    let tier = |fields: &mut Writer, layout: &Layout| {
        fields.list(layout.parts(), |fields, part| {
            fields.bytes(part.scheme().name().as_bytes()).u32(part.t());
            fields.u64(part.bytes()).u32(part.striping.block);
        });
        fields.u32(layout.slots());
    };
    if version > 1 {
        fields.list(earlier, |fields, id| _ = fields.array(&id.0));
        fields.u8(1 + u8::from(first.tiered)).u8(grouping.one_per_slot.into());
        fields.list(tiers, |fields, layout| tier(fields.u8(layout.is_pinned().into()), layout));
        fields.list(&grouping.bundles, |fields, name| _ = fields.bytes(name.as_bytes()));
        for patterns in [&grouping.pin_patterns, &grouping.bundle_patterns] {
            fields.list(patterns, |fields, pattern| _ = fields.bytes(pattern.as_bytes()));
        }
        if let Some(plan) = &grouping.plan {
            plan.write(&mut fields);
        }
    } else {
        tier(&mut fields, first);
    }
    hasher.update(fields.u32(files.len() as u32).as_bytes());
    for fingerprint in fingerprints {
        hasher.update(&fingerprint.0);
    }
    for file in files {
        let mut fields = Writer::default();
        file.write(&mut fields);
        hasher.update(fields.as_bytes());
    }
    PlacementId(*hasher.finalize().as_bytes())
}
