//! Makes a user's cache and keys from a feed, with pads that never leave the user's machine.
//!
//! The feed is read once, a *window* at a time: one band of as many slots as fit in memory. Each
//! window is checked against the catalog (`window.rs`) and then given to the maker. All that is
//! made waits in the cache's staging area until the whole feed has passed.

mod pass;
mod rebuild;
mod window;

use std::path::Path;

use super::cache::Admission;
use super::cache::create::{UnfinishedFolder, UnfinishedInMemory};
use super::cache::store::{Item, Staging};
use super::cache::trust::Arrival;
use super::make::key_counts::{KeyCounts, NewKey};
use super::make::{Digester, KeyTarget, Output};
use super::{Cache, Feed, Imported};
use crate::check::digest::Seed;
use crate::engine::{Engine, Work};
use crate::format::coded_data::CodedData;
use crate::format::feed::FeedKind;
use crate::format::{Owner, cache};
use crate::{Advice, Error, ReadAt, Result, Source, WriteAt, limits};

/// What [`Engine::fill`] or one of its siblings did.
#[derive(Clone, PartialEq, Eq, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Filled {
    /// The keys that were drawn for each tier, or the most for any if they differ. It is 0 in a
    /// placement that needs no keys.
    pub added: usize,
    /// The spent keys that were deleted, because their requests have been decoded.
    pub freed: usize,
    /// The unspent keys that the cache now has, in the tier that has the fewest.
    pub keys_left: usize,
    /// How many unspent keys a server drew, and so could know. They are spent last.
    pub server_keys: usize,
    /// How many unspent or pending keys [`Engine::replace_keys`] deleted.
    pub discarded: usize,
    /// What the back end did.
    pub work: Work,
}

/// The coded data of the cache that is being filled.
#[derive(Clone, Copy)]
enum Data<'a> {
    New(&'a dyn WriteAt),
    /// It is checked against the feed.
    Stored(&'a CodedData),
}

/// The keys that a pass over a feed has left in a staging area.
struct Drawn {
    keys: Vec<NewKey>,
    work: Work,
}

impl Engine {
    /// Adds `keys` keys for each tier that the feed covers, drawn here, and deletes the keys whose
    /// requests have been decoded. [`Cache::FULL_STOCK`] stands for as many as the site's plan allows.
    ///
    /// The whole feed, and the cache's coded data, are checked against the cache's catalog before
    /// any key counts. After an error the cache is as it was, except that on a planned site the spent
    /// keys go first, to make room. After a success, even with no keys, the cache has digests with
    /// which [`decode`](Self::decode) verifies each stripe.
    pub fn fill(&self, cache: &Cache, feed: Feed, keys: u32) -> Result<Filled> {
        self.fill_tiers(cache, feed, &by_tier(cache, keys, false)?)
    }

    /// See [`transports`](crate::transports).
    #[doc(hidden)]
    pub fn fill_tiers(&self, cache: &Cache, feed: Feed, keys: &[u32]) -> Result<Filled> {
        self.add_keys(cache, &feed, keys, false)
    }

    /// Starts a cache again from a whole feed of a later edition, for a user who has missed updates.
    /// The cache takes the feed's catalog, and loses all its keys and requests. It gets `keys` new
    /// keys for each tier. After an error the cache is as it was.
    ///
    /// The later edition must keep the cache's [guarantees](Cache::guarantees). With a feed of the
    /// cache's own edition, this is [`fill`](Self::fill).
    pub fn refill(&self, cache: &mut Cache, feed: Feed, keys: u32) -> Result<Filled> {
        self.follow(cache, &feed, keys, false)
    }

    /// [`refill`](Self::refill), for a cache that someone else has had, and whose keys are therefore
    /// no secret. In the same step it deletes all earlier keys, and gives up the pending requests.
    pub fn replace_keys(&self, cache: &mut Cache, feed: Feed, keys: u32) -> Result<Filled> {
        self.follow(cache, &feed, keys, true)
    }

    /// Makes a user's cache in a new folder, with `keys` keys, from a whole feed. The folder
    /// appears whole or not at all, and never replaces anything.
    pub fn fill_folder(
        &self,
        folder: impl AsRef<Path>,
        feed: Feed,
        user: u32,
        keys: u32,
    ) -> Result<(Cache, Filled)> {
        let keys = KeyCounts::for_new_cache(feed.catalog(), keys)?;
        self.fill_folder_with(folder.as_ref(), &feed, user, &keys)
    }

    pub(crate) fn fill_folder_with(
        &self,
        folder: &Path,
        feed: &Feed,
        user: u32,
        keys: &KeyCounts,
    ) -> Result<(Cache, Filled)> {
        expect_whole(feed, user)?;
        let new = UnfinishedFolder::start(folder, feed.catalog(), user)?;
        let mut staging = new.staging()?;
        let drawn = self.draw(feed, user, Data::New(&new.data), &mut *staging, keys)?;
        new.finish(|cache| admit(cache, staging, drawn, admission(feed, false)))
    }

    /// Makes a user's cache from a whole feed, with its coded data in `storage` and its keys in
    /// memory, as [`Cache::in_memory`] keeps them. The storage must be empty, and may be a
    /// `Mutex<Vec<u8>>` or a `File` that is open for reading and writing.
    pub fn fill_storage(
        &self,
        storage: impl ReadAt + WriteAt + 'static,
        feed: Feed,
        user: u32,
        keys: u32,
    ) -> Result<(Cache, Filled)> {
        expect_whole(&feed, user)?;
        let new = UnfinishedInMemory::start(feed.catalog(), user);
        let mut staging = new.staging()?;
        let keys = KeyCounts::for_new_cache(feed.catalog(), keys)?;
        let drawn = self.draw(&feed, user, Data::New(&storage), &mut *staging, &keys)?;
        let cache = new.finish(feed.catalog(), &Source::new(cache::ROLE, storage))?;
        let filled = admit(&cache, staging, drawn, admission(&feed, false))?;
        Ok((cache.drawing_from(self.core.entropy.clone()), filled))
    }

    fn add_keys(&self, cache: &Cache, feed: &Feed, keys: &[u32], discard: bool) -> Result<Filled> {
        feed.expect_own(cache.catalog())?;
        if matches!(feed.kind(), FeedKind::ForTier(_)) && cache.digests()?.is_none() {
            let reason = "it is for one tier, and a cache's first feed must cover them all";
            return Err(Error::foreign(feed.label(), reason).advising(Advice::WholeFeed));
        }
        let covered = |(tier, &keys)| if feed.kind().covers(tier) { keys } else { 0 };
        let keys: Vec<u32> = keys.iter().enumerate().map(covered).collect();
        let keys = KeyCounts::by_tier(cache.catalog().tiers(), &keys)?;
        let freed = if cache.catalog().plan().is_some() { cache.free_spent_keys()? } else { 0 };
        let admission = admission(feed, discard);
        let mut staging = cache.staging_for(keys.total(), admission)?;
        let data = Data::Stored(cache.data());
        let drawn = self.draw(feed, cache.user(), data, &mut *staging, &keys)?;
        let filled = admit(cache, staging, drawn, admission)?;
        Ok(Filled { freed: freed + filled.freed, ..filled })
    }

    /// Adds keys, or starts the cache again if the feed is of an edition that it has not had.
    fn follow(&self, cache: &mut Cache, feed: &Feed, keys: u32, discard: bool) -> Result<Filled> {
        cache.refresh()?;
        let old = cache.catalog();
        let new = feed.catalog();
        if new.origin() != old.origin() || old.edition_of(new.id()).is_some() {
            return self.add_keys(cache, feed, &by_tier(cache, keys, discard)?, discard);
        }
        if feed.kind() != FeedKind::Whole {
            feed.expect_own(old)?;
        }
        let counts = KeyCounts::for_new_cache(new, keys)?;
        limits::KEYS.check(counts.total(), Advice::FewerKeys)?;
        let arrival = Arrival { catalog: new.clone(), file: feed.label(), consent: &feed.consent };
        let mut next = cache.next_edition(&arrival)?;
        let data = next.stage(Item::Data, new.tiers().cache_bytes())?;
        let Drawn { keys: drawn, work } =
            self.draw(feed, cache.user(), Data::New(&*data), &mut *next.staging, &counts)?;
        let added = counts.most() as usize;
        let keys_left = counts.fewest() as usize;
        next.start_again(drawn);
        let moved = cache.move_on(next, &arrival)?;
        let discarded = moved.filter(|_| discard).map_or(0, |moved| moved.void_keys);
        Ok(Filled { added, freed: 0, keys_left, server_keys: 0, discarded, work })
    }

    /// Reads the whole feed, and stages new keys, and digests unless it is for one tier.
    fn draw(
        &self,
        feed: &Feed,
        user: u32,
        data: Data,
        staging: &mut dyn Staging,
        counts: &KeyCounts,
    ) -> Result<Drawn> {
        let tiers = feed.catalog().tiers();
        let owner = Owner { placement: feed.catalog().id(), user };
        let pad_bytes = counts.sum(|layout| layout.masking().pad_len() as u64);
        limits::PAD_BYTES.check(pad_bytes, Advice::FewerKeys)?;

        let keys = counts.new_keys(&self.core.entropy)?;
        let mut files = Vec::new();
        for key in &keys {
            files.push(staging.stage(Item::Key(key.ticket), tiers[key.tier].key_bytes())?);
        }
        let mut outputs = vec![match data {
            Data::New(target) => Output::data(target, owner, tiers)?,
            Data::Stored(stored) => Output::Comparison(stored),
        }];
        for (&key, file) in keys.iter().zip(&files) {
            outputs.push(Output::key(self, KeyTarget::Staged(&**file), owner, tiers, key)?);
        }
        if matches!(feed.kind(), FeedKind::ForTier(_)) {
            return Ok(Drawn { work: pass::run(self, &feed.file, &outputs, None)?, keys });
        }
        let mut seed = Seed::default();
        self.core.entropy.fill(&mut seed[..])?;
        let digest_file = staging.stage(Item::Digests, tiers.digest_bytes())?;
        let digester = Digester::start(self, &*digest_file, owner, tiers, &seed)?;
        let work = pass::run(self, &feed.file, &outputs, Some(&digester))?;
        Ok(Drawn { keys, work })
    }
}

/// The keys to add to each tier of a cache, which may be about to `discard` those that it has.
fn by_tier(cache: &Cache, keys: u32, discard: bool) -> Result<Vec<u32>> {
    match keys {
        Cache::FULL_STOCK if discard => Ok(cache.full_stock()),
        Cache::FULL_STOCK => cache.lacking_keys(),
        _ => Ok(vec![keys; cache.catalog().tiers().len()]),
    }
}

fn expect_whole(feed: &Feed, user: u32) -> Result<()> {
    feed.catalog().layout().system.check_user(user)?;
    if feed.kind() == FeedKind::Whole {
        return Ok(());
    }
    let reason = "it has only what a cache lacks, so it cannot make one";
    Err(Error::foreign(feed.label(), reason).advising(Advice::WholeFeed))
}

fn admission(feed: &Feed, discards_keys: bool) -> Admission {
    Admission { catalog_is_trusted: feed.consent.is_trusted(), discards_keys }
}

fn admit(
    cache: &Cache,
    staging: Box<dyn Staging>,
    drawn: Drawn,
    admission: Admission,
) -> Result<Filled> {
    let admitted = cache.admit_own(staging, &drawn.keys, admission)?;
    let Imported { added, freed, keys_left } = admitted.imported;
    Ok(Filled {
        added,
        freed,
        keys_left,
        server_keys: admitted.server_keys,
        discarded: admitted.discarded,
        work: drawn.work,
    })
}
