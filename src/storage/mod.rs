//! Where bytes come from and go to: files, streams, memory, or storage of your own.
//!
//! Calls read a [`Source`], and write to any [`Write`](std::io::Write) or [`WriteAt`]. An
//! [`OutputFile`] is a file that appears whole or not at all.

mod lock;
mod output;
mod source;
pub(crate) mod temporary;

use std::io;
use std::path::Path;

pub(crate) use lock::Lock;
pub use output::OutputFile;
pub(crate) use source::GOOD_COPY;
pub use source::{Appender, ReadAt, Source, WriteAt};

use crate::Error;
use crate::text::label;

/// For `map_err`: says what could not be done to which path.
pub(crate) fn failed(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::io(action, &label(path), cause)
}

/// Makes a folder's entries survive a power cut.
pub(crate) fn sync_folder(folder: &Path) -> crate::Result<()> {
    match std::fs::File::open(folder).and_then(|folder| folder.sync_all()) {
        // Some network file systems cannot sync a folder, and commit its entries at once.
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(()),
        result => result.map_err(failed("sync", folder)),
    }
}

/// The folder that holds `path`.
pub(crate) fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
