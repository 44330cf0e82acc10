//! Where bytes come from and go to: files, streams, memory, or storage of your own.
//!
//! Calls read a [`Source`], and write to any [`Write`](std::io::Write) or [`WriteAt`]. An
//! [`OutputFile`] is a file that appears whole or not at all.

mod durable;
pub(crate) mod fields;
pub(crate) mod links;
pub(crate) mod lock;
#[cfg_attr(not(target_os = "linux"), path = "no_mapping.rs")]
pub(crate) mod mapping;
mod output;
mod output_folder;
mod ownership;
mod source;
mod staged;
pub(crate) mod temporary;

use std::io;
use std::path::Path;

pub(crate) use durable::sync_folder;
pub(crate) use lock::Lock;
pub use output::OutputFile;
pub use output_folder::OutputFolder;
pub(crate) use ownership::create_private_folder;
pub(crate) use source::GOOD_COPY;
pub use source::{Appender, ReadAt, Source, WriteAt};
pub(crate) use staged::{SecretBuffer, Staged, StagedFile};

use crate::Error;
use crate::text::label;

/// For `map_err`: says what could not be done to which path.
pub(crate) fn failed(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::io(action, &label(path), cause)
}

/// The folder that holds `path`.
pub(crate) fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
