//! Tells a [`Guard`] of the server's files.

use super::Site;
use crate::folders::guard::{Guard, Listing};
use crate::library::Library;

impl<'a> Guard<'a> {
    /// Protects a library's files, and keeps secrets out of its folder.
    pub fn library(mut self, library: &'a Library) -> Self {
        let files = library.files().collect();
        self.libraries.extend(library.store.folder().map(|root| Listing { root, files }));
        self
    }

    /// Protects a site and its library.
    pub fn site(mut self, site: &'a Site) -> Self {
        let files = site.catalog().files().iter().map(|file| (file.name(), file.size())).collect();
        self.libraries.extend(site.library_folder().map(|root| Listing { root, files }));
        self.sites.extend(site.folder());
        self.catalogs.push(site.catalog());
        self
    }
}
