//! Warns of what requests show under a new edition.

use veilcast::Catalog;

use super::{count, warn};

pub fn warn_of_changes(catalog: &Catalog, before: &Catalog) {
    let changes = catalog.crowd_changes(before);
    if changes.outgrown > 0 {
        warn(format_args!(
            "{} outgrew the slots; a request for one takes a key for each slot, and others see how many",
            count(changes.outgrown, "file")
        ));
    }
    if let Some(crowd) = changes.shrunk {
        warn(format_args!(
            "a request of {crowd} now hides among only {}",
            count(crowd.files, "file")
        ));
    }
}
