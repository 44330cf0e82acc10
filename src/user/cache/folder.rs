//! A cache on disk: a folder that only its owner can enter.

use std::collections::HashSet;
use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hex::FromHex;

use super::store::{Item, Staging, Store};
use crate::catalog::PlacementId;
use crate::folders::names::{
    CACHE_LOCK, CATALOG, DATA, DIGESTS, KEYS, LEDGER, NEXT_EDITION, PATCH,
};
use crate::format::Owner;
use crate::format::envelope::Envelope;
use crate::format::ledger::Ledger;
use crate::scheme::Ticket;
use crate::storage::temporary::StagingFolder;
use crate::storage::{self, GOOD_COPY, Lock, Staged, StagedFile, failed, sync_folder};
use crate::text::label;
use crate::{Catalog, Error, OutputFile, Result, Source, folders};

const PRIVATE_FILE: u32 = 0o600;

const DATA_REMEDY: &str =
    "make this user's cache in another folder, and copy the file `data` from there";
pub(super) const DIGESTS_REMEDY: &str = "fill the cache from a feed, which makes its digests anew";
const KEY_REMEDY: &str = "delete this key's file, and make a new request";
pub(super) const LEDGER_REMEDY: &str =
    "make this user's cache anew, and never restore an older ledger, which would spend keys twice";

fn create_private_folder(path: &Path) -> Result<()> {
    match storage::create_private_folder(path) {
        Err(_) if path.is_dir() => Ok(()),
        result => result.map_err(failed("create", path)),
    }
}

fn key_name(ticket: &Ticket) -> String {
    hex::encode(ticket)
}

fn item_path(folder: &Path, item: Item) -> PathBuf {
    match item {
        Item::Key(ticket) => folder.join(KEYS).join(key_name(&ticket)),
        Item::Digests => folder.join(DIGESTS),
        Item::Catalog => folder.join(CATALOG),
        Item::Data => folder.join(DATA),
        Item::Patch => folder.join(PATCH),
    }
}

fn edition_folder(folder: &Path, edition: PlacementId) -> PathBuf {
    folder.join(NEXT_EDITION).join(edition.to_string())
}

fn read_ledger(folder: &Path) -> Result<Ledger> {
    Ledger::parse(&Envelope::read(&Source::stored(&folder.join(LEDGER), LEDGER_REMEDY)?, 0)?)
}

/// Refuses a path that is there, but is plainly no cache.
pub(super) fn expect_cache(folder: &Path) -> Result<()> {
    let lacks = |name| matches!(folder.join(name).try_exists(), Ok(false));
    if !(folder.is_file() || (folder.is_dir() && lacks(DATA) && lacks(LEDGER))) {
        return Ok(());
    }
    let remedy = folders::did_you_mean(folder, folders::is_cache);
    let remedy = remedy.as_deref().unwrap_or("a cache is a folder such as SITE/user-1");
    Err(Error::damaged(&label(folder), format!("it is not a cache; {remedy}")))
}

/// A cache that is being built, in a staging folder.
pub(crate) struct NewFolder(PathBuf);

impl NewFolder {
    /// Writes all but the coded data and the keys.
    pub(crate) fn create(path: PathBuf, catalog: &str, ledger: &Ledger) -> Result<Self> {
        create_private_folder(&path)?;
        create_private_folder(&path.join(KEYS))?;
        let ledger = ledger.seal()?;
        for (name, bytes) in
            [(CATALOG, catalog.as_bytes()), (LEDGER, &ledger.bytes), (CACHE_LOCK, &[])]
        {
            let mut file = OutputFile::unswept(&path.join(name), PRIVATE_FILE)?;
            file.write_all(bytes).map_err(|cause| Error::io("write", "the cache", cause))?;
            file.commit()?;
        }
        Ok(Self(path))
    }

    pub(crate) fn data_file(&self) -> Result<OutputFile> {
        OutputFile::unswept(&self.0.join(DATA), PRIVATE_FILE)
    }

    pub(crate) fn key_file(&self, ticket: &Ticket) -> Result<StagedFile> {
        StagedFile::create(item_path(&self.0, Item::Key(*ticket)))
    }

    /// Makes the names of its keys survive a power cut.
    pub(crate) fn sync_keys(&self) -> Result<()> {
        sync_folder(&self.0.join(KEYS))
    }
}

/// Whether `path` is this user's cache already, in any edition so far. Anything else that is in the
/// way is an error.
pub(crate) fn holds_cache(path: &Path, catalog: &Catalog, user: u32) -> Result<bool> {
    match fs::read_dir(path).map(|mut entries| entries.next().is_none()) {
        Ok(true) => return Ok(false),
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
        Ok(false) | Err(_) => {}
    }
    match read_ledger(path).map(|ledger| ledger.owner) {
        Ok(Owner { placement, user: found })
            if found == user && catalog.edition_of(placement).is_some() =>
        {
            Ok(true)
        }
        _ => Err(in_the_way(path)),
    }
}

pub(super) fn in_the_way(path: &Path) -> Error {
    let reason =
        "something else has that name, and a new cache never replaces anything; move it away first";
    failed("create", path)(io::Error::new(io::ErrorKind::AlreadyExists, reason))
}

/// Renames a finished cache into place, or returns false if another has got there first.
pub(crate) fn publish(built: &Path, path: &Path) -> Result<bool> {
    use io::ErrorKind::{AlreadyExists, DirectoryNotEmpty};
    match fs::rename(built, path) {
        Err(error) if matches!(error.kind(), AlreadyExists | DirectoryNotEmpty) => Ok(false),
        result => result.map(|()| true).map_err(failed("create", path)),
    }
}

pub(super) struct FolderStore(pub(super) PathBuf);

/// Whether the modes of a cache's folder, and of the secrets in it, shut out all but its owner.
pub(super) fn is_private(folder: &Path) -> bool {
    let paths = [folder.to_owned(), folder.join(LEDGER), folder.join(KEYS)];
    paths.iter().flat_map(fs::metadata).all(|entry| entry.mode() & 0o077 == 0)
}

impl FolderStore {
    /// Opens an item of the ledger's edition, which may not have been moved to its place yet.
    pub(super) fn current(&self, item: Item) -> Result<Source> {
        let remedy = match item {
            Item::Key(_) => KEY_REMEDY,
            Item::Digests => DIGESTS_REMEDY,
            Item::Catalog => GOOD_COPY,
            Item::Data | Item::Patch => DATA_REMEDY,
        };
        if !matches!(item, Item::Key(_)) && self.is_moving() {
            let folder = edition_folder(&self.0, self.ledger()?.owner.placement);
            if let Some(source) = if_there(Source::stored(&item_path(&folder, item), remedy))? {
                return Ok(source);
            }
        }
        Source::stored(&item_path(&self.0, item), remedy)
    }

    pub(super) fn catalog(&self) -> Result<Catalog> {
        if self.is_moving() {
            Catalog::read(self.current(Item::Catalog)?)
        } else {
            folders::read_catalog(&self.0, folders::is_cache)
        }
    }

    fn is_moving(&self) -> bool {
        self.0.join(NEXT_EDITION).is_dir()
    }
}

fn if_there(opened: Result<Source>) -> Result<Option<Source>> {
    match opened {
        Err(Error::Io { cause, .. }) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

impl Store for FolderStore {
    fn folder(&self) -> Option<&Path> {
        Some(&self.0)
    }

    /// Deleting a key, or copying the cache, sets the time at which the keys' folder changed.
    fn may_have_lost_keys(&self) -> bool {
        let [Ok(keys), Ok(ledger)] = [KEYS, LEDGER].map(|name| fs::metadata(self.0.join(name)))
        else {
            return true;
        };
        (keys.ctime(), keys.ctime_nsec()) >= (ledger.mtime(), ledger.mtime_nsec())
    }

    fn ledger_label(&self) -> String {
        label(&self.0.join(LEDGER))
    }

    fn ledger(&self) -> Result<Ledger> {
        read_ledger(&self.0)
    }

    fn exclusively(&self, change: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        let path = self.0.join(CACHE_LOCK);
        let _lock = Lock::acquire(&path, PRIVATE_FILE).map_err(failed("lock", &path))?;
        change()
    }

    fn save(&self, ledger: &Ledger) -> Result<()> {
        OutputFile::replace_vital(&self.0.join(LEDGER), PRIVATE_FILE, &ledger.seal()?.bytes)
    }

    fn settle(&self) -> Result<()> {
        sync_folder(&self.0)
    }

    fn finish_move(&self, ledger: &Ledger) -> Result<()> {
        if !self.is_moving() {
            return Ok(());
        }
        self.settle()?;
        let next = edition_folder(&self.0, ledger.owner.placement);
        let all = self.0.join(NEXT_EDITION);
        if item_path(&next, Item::Data).exists() {
            // Data of the present edition is read without a patch, whether or not this succeeds.
            let _ = fs::remove_file(item_path(&self.0, Item::Patch));
        }
        for item in [Item::Data, Item::Patch, Item::Digests, Item::Catalog] {
            let path = item_path(&self.0, item);
            match fs::rename(item_path(&next, item), &path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                result => result.map_err(failed("replace", &path))?,
            }
        }
        self.settle()?;
        fs::remove_dir_all(&all).map_err(failed("remove", &all))
    }

    fn present(&self) -> Result<HashSet<Ticket>> {
        let folder = self.0.join(KEYS);
        let mut tickets = HashSet::new();
        let entries = match fs::read_dir(&folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(tickets),
            result => result.map_err(failed("read", &folder))?,
        };
        for entry in entries {
            let name = entry.map_err(failed("read", &folder))?.file_name();
            let ticket = Ticket::from_hex(name.as_encoded_bytes()).ok();
            tickets.extend(ticket.filter(|ticket| name == *key_name(ticket)));
        }
        Ok(tickets)
    }

    fn open(&self, item: Item) -> Result<Option<Source>> {
        if_there(self.current(item))
    }

    fn staging(&self) -> Result<Box<dyn Staging>> {
        let staging = StagingFolder::create(&self.0)?;
        Ok(Box::new(FolderStaging { cache: self.0.clone(), staging, made: 0, staged: Vec::new() }))
    }

    fn discard(&self, ticket: &Ticket) {
        let _ = fs::remove_file(item_path(&self.0, Item::Key(*ticket)));
    }

    /// A key that cannot be deleted is still dead, and the next import tries again.
    fn discard_unlisted(&self, ledger: &Ledger) {
        let listed = ledger.ticket_set();
        for ticket in self.present().iter().flatten().filter(|ticket| !listed.contains(*ticket)) {
            self.discard(ticket);
        }
    }
}

struct FolderStaging {
    cache: PathBuf,
    /// The files in it are numbered.
    staging: StagingFolder,
    made: usize,
    staged: Vec<(Item, Arc<StagedFile>)>,
}

impl Staging for FolderStaging {
    fn stage(&mut self, item: Item, _len: u64) -> Result<Arc<dyn Staged>> {
        self.made += 1;
        let file =
            Arc::new(StagedFile::create(self.staging.path().join(self.made.to_string()))?.closed());
        self.staged.push((item, file.clone()));
        Ok(file)
    }

    fn sync(&self) -> Result<()> {
        let files: Vec<&StagedFile> = self.staged.iter().map(|(_, file)| &**file).collect();
        StagedFile::sync_all(&files)
    }

    fn unstage(&mut self, item: Item) {
        self.staged.retain(|(other, _)| *other != item);
    }

    fn admit(&mut self, edition: Option<PlacementId>) -> Result<()> {
        // Some ways of copying a cache drop a folder that is empty.
        let mut folders = vec![self.cache.join(KEYS)];
        let home =
            edition.map_or(self.cache.clone(), |edition| edition_folder(&self.cache, edition));
        folders.extend(edition.iter().flat_map(|_| [self.cache.join(NEXT_EDITION), home.clone()]));
        for folder in &folders {
            create_private_folder(folder)?;
        }
        for (item, file) in &self.staged {
            let path =
                item_path(if matches!(item, Item::Key(_)) { &self.cache } else { &home }, *item);
            fs::rename(file.path(), &path).map_err(failed("create", &path))?;
        }
        for folder in folders.iter().chain([&self.cache]) {
            sync_folder(folder)?;
        }
        Ok(())
    }
}
