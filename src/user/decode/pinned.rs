//! Reads pinned files, which every cache holds as they are.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::slots::ROLE;
use crate::format::body::Address;
use crate::storage::OutputFolder;
use crate::text::escape;
use crate::user::Cache;
use crate::{CatalogFile, Error, Name, Result};

impl Cache {
    /// Writes a pinned file, and verifies it. This takes no request, no key and no broadcast, and
    /// leaves no trace in the cache. After an error, discard what was written.
    pub fn read_pinned(&self, name: impl AsRef<OsStr>, mut output: impl Write) -> Result<u64> {
        let file = self.pinned_file(name.as_ref())?;
        write(self, file, &mut output)?;
        Ok(file.size)
    }

    /// Writes a bundle whose files are all pinned into a folder, which is committed once they are
    /// all verified. Returns their size.
    pub fn read_pinned_bundle(&self, name: impl AsRef<OsStr>, output: OutputFolder) -> Result<u64> {
        let Some(bundle) = self.catalog().find_bundle(&name) else {
            let name = escape(name.as_ref().as_bytes());
            return Err(Error::invalid(format!("the catalog has no bundle named \"{name}\"")));
        };
        let mut bytes = 0;
        for file in bundle.files {
            let created = create_in(&output, bundle.name, file);
            let created = created.map_err(|cause| Error::io("write", "the folder", cause))?;
            bytes += self.read_pinned(&file.name, created)?;
        }
        output.commit()?;
        Ok(bytes)
    }

    /// See [`transports`](crate::transports).
    #[doc(hidden)]
    pub fn read_pinned_at(
        &self,
        name: impl AsRef<OsStr>,
        mut buffer: &mut [u8],
        offset: u64,
    ) -> Result<()> {
        let file = self.pinned_file(name.as_ref())?;
        let end = offset.checked_add(buffer.len() as u64).filter(|&end| end <= file.size);
        let end = end.ok_or_else(|| Error::invalid("those bytes lie beyond the file's end"))?;
        read(self, file, offset..end, |bytes| buffer.write_all(bytes))
    }

    fn pinned_file(&self, name: &OsStr) -> Result<&CatalogFile> {
        let file = self.catalog().find(name)?;
        if !self.catalog().tier_of(file).is_pinned() {
            let reason =
                format!("\"{}\" is not pinned, so it takes a request and a broadcast", file.name);
            return Err(Error::invalid(reason));
        }
        Ok(file)
    }
}

/// One of a bundle's files, named as it is within the bundle.
pub(super) fn create_in(
    folder: &OutputFolder,
    bundle: &Name,
    file: &CatalogFile,
) -> io::Result<File> {
    let within = Path::new(&file.name).strip_prefix(Path::new(bundle));
    folder.create_file(within.map_err(io::Error::other)?)
}

pub(super) fn write(cache: &Cache, file: &CatalogFile, output: &mut dyn Write) -> Result<()> {
    let mut hasher = blake3::Hasher::new();
    read(cache, file, 0..file.size, |bytes| {
        hasher.update(bytes);
        output.write_all(bytes)
    })?;
    if hasher.finalize() != file.blake3 {
        return Err(cache.data().source().damaged("a pinned file in it fails its hash"));
    }
    output.flush().map_err(|cause| Error::io("write", ROLE, cause))
}

fn read(
    cache: &Cache,
    file: &CatalogFile,
    wanted: Range<u64>,
    mut take: impl FnMut(&[u8]) -> io::Result<()>,
) -> Result<()> {
    let part = &cache.catalog().tier_of(file).parts()[0];
    let start = file.extents[0].offset;
    let wanted = start + wanted.start..start + wanted.end;
    let mut bytes = Vec::new();
    for stripe in part.stripes_of(&wanted) {
        let span = part.span(stripe..stripe + 1);
        bytes.resize((span.end - span.start) as usize, 0);
        let at = Address { section: part.section, stripe, record: 0 };
        cache.data().record(at).read(&mut bytes)?;
        let within = |at: u64| (at.clamp(span.start, span.end) - span.start) as usize;
        take(&bytes[within(wanted.start)..within(wanted.end)])
            .map_err(|cause| Error::io("write", ROLE, cause))?;
    }
    Ok(())
}
