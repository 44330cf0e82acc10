//! What a server needs to follow a site's folder while other processes update it.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::Site;
use crate::folders::names::{CATALOG, SITE_LOCK, UPDATES};
use crate::format::feed::FeedKind;
use crate::format::stamps::Stamp;
use crate::storage::failed;
use crate::sync::locked;
use crate::{Catalog, OutputFile, PlacementId, Result};

pub(super) fn catalog_stamp(folder: &Path) -> Option<Stamp> {
    fs::metadata(folder.join(CATALOG)).ok().map(|file| Stamp::of(&file))
}

fn update_path(folder: &Path, follows: PlacementId) -> PathBuf {
    folder.join(UPDATES).join(follows.to_string())
}

impl Site {
    /// See [`transports`](crate::transports).
    #[doc(hidden)]
    pub fn reopen(&self) -> Result<Option<Self>> {
        let is_same = |now: Stamp| self.catalog_stamp.is_some_and(|then| then.has_times_of(&now));
        let folder = self.folder().filter(|it| catalog_stamp(it).is_some_and(|now| !is_same(now)));
        folder.map(|folder| Self::read(self.store.clone(), folder)).transpose()
    }

    /// See [`transports`](crate::transports).
    #[doc(hidden)]
    pub fn is_busy(&self) -> bool {
        let lock = self.folder().and_then(|folder| File::open(folder.join(SITE_LOCK)).ok());
        lock.is_some_and(|lock| matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }

    /// See [`transports`](crate::transports).
    #[doc(hidden)]
    pub fn update_after(&self, edition: PlacementId) -> Option<PathBuf> {
        let is_earlier = self.catalog.earlier().contains(&edition);
        let path = self.folder().filter(|_| is_earlier).map(|folder| update_path(folder, edition));
        path.filter(|path| path.is_file())
    }

    /// See [`transports`](crate::transports).
    #[doc(hidden)]
    pub fn modified(&self) -> Vec<Option<SystemTime>> {
        let time = |stamp: &Stamp| {
            let is_known = (1..=i64::MAX as u64).contains(&stamp.modified);
            is_known.then(|| SystemTime::UNIX_EPOCH + Duration::from_nanos(stamp.modified))
        };
        locked(&self.trusted).iter().map(time).collect()
    }

    /// The site's copy of the update that led to this edition.
    pub(crate) fn latest_update(&self) -> Option<PathBuf> {
        self.update_after(*self.catalog.earlier().last()?)
    }

    /// Where the site's `folder` is to keep the update that follows this edition.
    pub(crate) fn make_room_for_update(&self, folder: &Path) -> Result<PathBuf> {
        let kept = update_path(folder, self.catalog.id());
        fs::create_dir_all(folder.join(UPDATES)).map_err(failed("create", &kept))?;
        Ok(kept)
    }

    /// Whether its catalog was written after the last change to what has this stamp.
    pub(crate) fn is_later_than(&self, stamp: &Stamp) -> bool {
        self.catalog_stamp.is_some_and(|catalog| catalog.modified > stamp.changed)
    }

    /// Keeps the update that leads from this edition to `next`, and drops those that are not worth
    /// keeping. A link costs no room for as long as the file itself is kept too.
    pub(crate) fn keep_update(&self, update: &Path, next: &Catalog) -> Result<()> {
        let Some(folder) = self.folder() else { return Ok(()) };
        let update = update.canonicalize().map_err(failed("read", update))?;
        let kept = self.make_room_for_update(folder)?;
        // It may have been written there.
        if kept.canonicalize().ok().as_ref() != Some(&update) {
            let _ = fs::remove_file(&kept);
            if fs::hard_link(&update, &kept).is_err() {
                let mut copy = OutputFile::create(&kept)?;
                let copied =
                    File::open(&update).and_then(|mut file| io::copy(&mut file, &mut copy));
                copied.map_err(failed("write", &kept)).and_then(|_| copy.commit())?;
            }
        }

        let worth_keeping = next.tiers().feed_bytes(FeedKind::Whole);
        let mut bytes = 0u64;
        for path in next.earlier().iter().rev().map(|&edition| update_path(folder, edition)) {
            let Ok(file) = fs::metadata(&path) else { break };
            bytes = bytes.saturating_add(file.len());
            if bytes > worth_keeping && path != kept {
                let _ = fs::remove_file(path);
            }
        }
        Ok(())
    }
}
