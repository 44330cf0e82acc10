//! Places into a site's folder, which several processes may be doing at once.
//!
//! The site's lock is held only to agree on the catalog. Each run then builds its caches in a
//! staging folder of its own, and renames them into place when all are whole.

use std::collections::HashMap;
use std::path::Path;
use std::{fs, io};

use super::passes::{Passes, Product};
use crate::catalog::CatalogFile;
use crate::folders::names::{CATALOG, EXCLUSIONS, KEYS, SITE_FILES, SITE_LOCK, STAMPS};
use crate::folders::{self, cache_path, read_exclusions};
use crate::format::ledger::Ledger;
use crate::format::{Owner, exclusions};
use crate::plan::{Arrangement, agreement};
use crate::server::site::{Site, expect_listing};
use crate::storage::temporary::{self, StagingFolder};
use crate::storage::{Lock, StagedFile, failed, parent, sync_folder};
use crate::text::label;
use crate::user::cache::folder::{self as cache_folder, NewFolder};
use crate::user::make::key_counts::KeyCounts;
use crate::user::make::{KeyTarget, Output};
use crate::{
    Advice, Catalog, Engine, Error, Globs, Library, OutputFile, Plan, Result, Settings, Skipped,
    Work,
};

/// What [`Engine::place_folder`] did.
#[derive(Debug)]
#[non_exhaustive]
pub struct Placed {
    /// The site, ready to deliver from.
    pub site: Site,
    /// The packing and the sizes.
    pub plan: Plan,
    /// What the library's folder holds that is not part of the library.
    pub skipped: Vec<Skipped>,
    /// The patterns that were left out: those of the settings, and those that the site remembered.
    pub excluded: Globs,
    /// The users whose caches were made.
    pub placed: Vec<u32>,
    /// The users who had a cache in the site already. Those were not touched.
    pub kept: Vec<u32>,
    /// Whether this call made the catalog, and so hashed the library.
    pub new_catalog: bool,
    /// What the back end did.
    pub work: Work,
}

impl Engine {
    /// Makes the folder `site`, with `catalog.json` and a cache `user-J` for each of `users`.
    ///
    /// A later call with the same library adds users, and leaves the caches that are there as they
    /// are. It takes the placement from the site, which the settings must not contradict.
    /// Calls may run at once, in one process or many; they hash the library once
    /// between them. With no users, this only makes the catalog.
    ///
    /// The site remembers [`Settings::exclude`], so a later call need not repeat it.
    pub fn place_folder(
        &self,
        library: impl AsRef<Path>,
        site: impl AsRef<Path>,
        settings: &Settings,
        users: impl IntoIterator<Item = u32>,
    ) -> Result<Placed> {
        let folder = site.as_ref();
        settings.system(1).check()?;
        let checked = |user| settings.system(1).check_user(user).map(|()| user);
        let mut users: Vec<u32> = users.into_iter().map(checked).collect::<Result<_>>()?;
        users.sort_unstable();
        users.dedup();
        expect_room_for_a_site(folder)?;
        let excluded = Globs::from_iter([read_exclusions(folder)?, settings.exclude.clone()]);
        let library = Library::open_for(library.as_ref(), Some(folder), &excluded)?;
        // Settings that cannot work are refused before anything is written.
        let path = folder.join(CATALOG);
        let draft = if path.exists() { None } else { Some(library.draft(settings)?) };

        let (mut rollback, lock) = Rollback::enter(folder)?;
        let (site, plan, skipped) = if path.try_exists().map_err(failed("read", &path))? {
            let catalog = folders::read_catalog(folder, folders::is_site)?;
            let library = library.as_served_by(&catalog);
            expect_included(&catalog, &excluded, folder)?;
            expect_listing(&library, &catalog)?;
            let arrangement = Arrangement::of_catalog(&catalog, settings)?;
            if !agreement::holds(&catalog, &arrangement, settings) {
                let error =
                    Error::foreign(&label(&path), "the site was placed with other settings");
                return Err(error.advising(Advice::RepeatSettings { site: label(folder) }));
            }
            remember(&excluded, folder)?;
            let site = Site::unchecked(catalog, library.store.clone(), Some(folder));
            (site, Plan::of(&arrangement, settings), library.skipped().to_vec())
        } else {
            let draft = draft.map_or_else(|| library.draft(settings), Ok)?;
            let plan = Plan::of(&draft, settings);
            let site = self.prepare_draft(&library, draft)?;
            (create_site(site, folder, &excluded, &mut rollback)?, plan, library.skipped().to_vec())
        };
        let staging = StagingFolder::create(folder)?;
        drop(lock);

        let mut kept = Vec::new();
        for &user in &users {
            kept.extend(
                cache_folder::holds_cache(&cache_path(folder, user), site.catalog(), user)?
                    .then_some(user),
            );
        }
        users.retain(|user| kept.binary_search(user).is_err());
        let work =
            site.reading(self, || self.build_caches(&site, staging.path(), &users, &plan.stocks))?;

        let mut placed = Vec::new();
        for user in users {
            let published = cache_folder::publish(
                &cache_path(staging.path(), user),
                &cache_path(folder, user),
            )?;
            (if published { &mut placed } else { &mut kept }).push(user);
        }
        kept.sort_unstable();
        sync_folder(folder)?;
        let new_catalog = rollback.dismiss();
        Ok(Placed { site, plan, skipped, excluded, placed, kept, new_catalog, work })
    }

    fn build_caches(
        &self,
        site: &Site,
        staging: &Path,
        users: &[u32],
        keys: &[u32],
    ) -> Result<Work> {
        let catalog = site.catalog().to_json();
        let tiers = site.catalog().tiers();
        let mut folders = HashMap::new();
        let owner = |user| Owner { placement: site.catalog().id(), user };
        let mut products = Vec::new();
        for &user in users {
            let mut ledger = Ledger::new(owner(user), tiers.len());
            products.push(Product { user, key: None });
            for key in KeyCounts::by_tier(tiers, keys)?.new_keys(&self.core.entropy)? {
                ledger.stocks[key.tier].add_from_server(key.ticket);
                products.push(Product { user, key: Some(key) });
            }
            folders.insert(user, NewFolder::create(cache_path(staging, user), &catalog, &ledger)?);
        }
        products.sort_by_key(|product| product.key.map(|key| key.tier));

        let mut passes = Passes::start(self, site, &products)?;
        let mut unflushed = Vec::new();
        for batch in passes.batches.clone() {
            let mut data_files = Vec::new();
            let mut key_files = Vec::new();
            for &Product { user, key } in batch {
                match key {
                    None => data_files.push((user, folders[&user].data_file()?)),
                    Some(key) => key_files.push((user, key, folders[&user].key_file(&key.ticket)?)),
                }
            }
            let mut outputs = Vec::new();
            for (user, file) in &data_files {
                outputs.push(Output::data(file, owner(*user), tiers)?);
            }
            for (user, key, file) in &key_files {
                outputs.push(Output::key(
                    self,
                    KeyTarget::Staged(file),
                    owner(*user),
                    tiers,
                    *key,
                )?);
            }
            passes.make(batch, &outputs)?;
            drop(outputs);
            unflushed.extend(key_files.into_iter().map(|(.., file)| file.closed()));
            for (_, file) in data_files {
                file.commit()?;
            }
        }
        if !unflushed.is_empty() {
            StagedFile::sync_all(&unflushed.iter().collect::<Vec<_>>())?;
            for folder in folders.values() {
                folder.sync_keys()?;
            }
        }
        Ok(passes.work)
    }
}

/// A path that is one level off would put a site among a cache's files.
fn expect_room_for_a_site(folder: &Path) -> Result<()> {
    let what = if folders::is_cache(folder) {
        "a cache"
    } else if folder.ends_with(KEYS) && folders::is_cache(parent(folder)) {
        "part of a cache"
    } else if folder.is_file() {
        "a file"
    } else {
        return Ok(());
    };
    let remedy = folders::did_you_mean(folder, folders::is_site);
    let remedy = remedy.as_deref().unwrap_or("give the site a folder of its own");
    let reason = format!("it is {what}, not a site; {remedy}");
    Err(failed("place into", folder)(io::Error::new(io::ErrorKind::AlreadyExists, reason)))
}

/// Stores a new site. The catalog comes last, since it is what makes the folder a site.
fn create_site(
    mut site: Site,
    folder: &Path,
    excluded: &Globs,
    rollback: &mut Rollback,
) -> Result<Site> {
    let is_new = |name: &&str| folder.join(name).symlink_metadata().is_err();
    rollback.made_files = [CATALOG, STAMPS, EXCLUSIONS].into_iter().filter(is_new).collect();
    site.settle_in(folder)?;
    remember(excluded, folder)?;
    OutputFile::replace(&folder.join(CATALOG), 0o666, site.catalog().to_json().as_bytes())?;
    sync_folder(parent(folder))?;
    Ok(site)
}

/// Adds to the patterns that a site leaves out. Only under its lock.
fn remember(excluded: &Globs, folder: &Path) -> Result<()> {
    let old = read_exclusions(folder)?;
    let all = Globs::from_iter([old.clone(), excluded.clone()]);
    if all == old {
        return Ok(());
    }
    OutputFile::replace(&folder.join(EXCLUSIONS), 0o666, exclusions::write(&all)?.as_bytes())
}

fn expect_included(catalog: &Catalog, excluded: &Globs, folder: &Path) -> Result<()> {
    let is_excluded = |file: &&CatalogFile| excluded.matches(Path::new(&file.name));
    match catalog.files().iter().find(is_excluded) {
        Some(file) => {
            let reason = format!(
                "the site serves \"{}\", which is to be excluded; drop that pattern, or place into a new \
             folder",
                file.name
            );
            Err(Error::foreign(&label(&folder.join(CATALOG)), reason))
        }
        None => Ok(()),
    }
}

/// Takes back what a failed run added to a site, unless another run has come to rely on it.
/// It must outlive the site's lock and the run's staging folder.
struct Rollback<'a> {
    folder: &'a Path,
    /// The folders that the run made, innermost first.
    made_folders: Vec<&'a Path>,
    made_lock: bool,
    /// The site's own files that the run made, which it does only along with the catalog.
    made_files: Vec<&'static str>,
    /// How many entries the folder had, apart from the site's own files.
    others: usize,
}

impl<'a> Rollback<'a> {
    fn enter(folder: &'a Path) -> Result<(Self, Lock)> {
        let missing = |path: &&Path| !path.as_os_str().is_empty() && !path.exists();
        let made_folders = folder.ancestors().take_while(missing).collect();
        let made_lock = !folder.join(SITE_LOCK).exists();
        let mut rollback =
            Self { folder, made_folders, made_lock, made_files: Vec::new(), others: 0 };
        loop {
            fs::create_dir_all(folder).map_err(failed("create", folder))?;
            match Lock::acquire(&folder.join(SITE_LOCK), 0o666) {
                Ok(lock) => {
                    temporary::sweep(folder);
                    rollback.others = rollback.count_others();
                    return Ok((rollback, lock));
                }
                // Another run has just failed, and taken its folder back.
                Err(error) if error.kind() == io::ErrorKind::NotFound && !folder.exists() => {}
                Err(error) => return Err(failed("write in", folder)(error)),
            }
        }
    }

    fn count_others(&self) -> usize {
        let names = fs::read_dir(self.folder)
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.file_name());
        names.filter(|name| !SITE_FILES.iter().any(|own| name == own)).count()
    }

    /// The run succeeded. Returns whether it made the catalog.
    fn dismiss(&mut self) -> bool {
        self.made_folders = Vec::new();
        self.made_lock = false;
        !std::mem::take(&mut self.made_files).is_empty()
    }
}

impl Drop for Rollback<'_> {
    fn drop(&mut self) {
        let path = self.folder.join(SITE_LOCK);
        let made_catalog = !self.made_files.is_empty();
        match (self.made_lock || made_catalog).then(|| Lock::acquire(&path, 0o666)) {
            Some(Ok(lock)) if self.count_others() <= self.others => {
                for name in &self.made_files {
                    let _ = fs::remove_file(self.folder.join(name));
                }
                if self.made_lock && (made_catalog || !self.folder.join(STAMPS).exists()) {
                    temporary::remove_locked(&path, lock.into_file());
                }
            }
            // Without locks, no other run has got in either.
            Some(Err(error)) if self.made_lock && error.kind() == io::ErrorKind::Unsupported => {
                let _ = fs::remove_file(&path);
            }
            _ => {}
        }
        for folder in &self.made_folders {
            let _ = fs::remove_dir(folder);
        }
    }
}
