//! What the file system said of each library file when its hash was last found right.
//!
//! A file with the same stamp need not be hashed again. Stamps are only a shortcut: without them,
//! the library is hashed and they are written anew.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

use super::envelope::{Envelope, Kind, Sealed};
use crate::catalog::PlacementId;
use crate::storage::fields::Writer;
use crate::{Result, limits};

const ANY_INODE: u64 = u64::MAX;

/// Times are nanoseconds since 1970. A program can set the first back, but not the second.
#[derive(Clone, Copy, PartialEq, Eq, Default, Debug)]
pub(crate) struct Stamp {
    pub(crate) size: u64,
    pub(crate) modified: u64,
    pub(crate) changed: u64,
    pub(crate) inode: u64,
}

impl Stamp {
    pub(crate) fn of(file: &Metadata) -> Self {
        let time =
            |seconds: i64, nanos| seconds.wrapping_mul(1_000_000_000).wrapping_add(nanos) as u64;
        Self {
            size: file.len(),
            modified: time(file.mtime(), file.mtime_nsec()),
            changed: time(file.ctime(), file.ctime_nsec()),
            inode: file.ino(),
        }
    }

    /// Whether the two differ in nothing but their inode numbers.
    pub(crate) fn has_times_of(&self, other: &Self) -> bool {
        Self { inode: other.inode, ..*self } == *other
    }

    /// For a file whose inode number means nothing, as on exFAT and some FUSE mounts.
    pub(crate) fn for_any_inode(self) -> Self {
        Self { inode: ANY_INODE, ..self }
    }

    /// Whether a file that was right under this stamp is still right under the `present` one.
    pub(crate) fn vouches_for(&self, present: &Self) -> bool {
        self == present || *self == present.for_any_inode()
    }
}

pub(crate) fn seal(placement: PlacementId, stamps: &[Stamp]) -> Result<Sealed> {
    let mut header = Writer::default();
    header.array(&placement.0).list(stamps, |writer, stamp| {
        writer.u64(stamp.size).u64(stamp.modified).u64(stamp.changed).u64(stamp.inode);
    });
    header.seal(Kind::Stamps)
}

pub(crate) fn parse(envelope: &Envelope) -> Result<(PlacementId, Vec<Stamp>)> {
    envelope.parse_whole(Kind::Stamps, |reader| {
        let placement = PlacementId(reader.array()?);
        let stamps = reader.list(&limits::FILES, |reader| {
            let size = reader.u64()?;
            let modified = reader.u64()?;
            Ok(Stamp { size, modified, changed: reader.u64()?, inode: reader.u64()? })
        })?;
        Ok((placement, stamps))
    })
}
