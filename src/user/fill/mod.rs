//! Makes a user's cache and keys from a feed, with pads that never leave the user's machine.
//!
//! The feed is read once, a *window* at a time: one band of as many slots as fit in memory. Each
//! window is checked against the catalog (`window.rs`) and then coded (`coding.rs`). All that is
//! made waits in the cache's intake until the whole feed has passed.

mod coding;
mod pass;
mod rebuild;
mod window;

use std::path::Path;
use std::sync::Arc;

use self::coding::{Destination, Output};
use super::cache::create::{UnfinishedFolder, UnfinishedInMemory};
use super::cache::store::{Intake, Item};
use super::holdings::Holding;
use super::key_counts::KeyCounts;
use super::{Cache, Feed, Imported};
use crate::check::digest::{DigestKey, Seed};
use crate::engine::{Engine, Work};
use crate::format::coded_data::CodedData;
use crate::format::feed::{FeedFile, FeedKind};
use crate::format::{Owner, cache, digests, keys};
use crate::scheme::{Secret, Ticket};
use crate::storage::Staged;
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

impl Engine {
    /// Adds `keys` keys for each tier to a cache, drawn here from a feed of either kind, and deletes
    /// the keys whose requests have been decoded.
    ///
    /// The whole feed, and the cache's coded data, are checked against the cache's catalog before
    /// any key counts. After an error the cache is as it was. After a success, even with no keys,
    /// the cache has digests with which [`decode`](Self::decode) verifies each stripe.
    pub fn fill(&self, cache: &Cache, feed: Feed, keys: u32) -> Result<Filled> {
        self.fill_tiers(cache, feed, &vec![keys; cache.catalog().tiers().len()])
    }

    /// [`fill`](Self::fill), with a number of keys for each of the [tiers](crate::Catalog::tiers).
    pub fn fill_tiers(&self, cache: &Cache, feed: Feed, keys: &[u32]) -> Result<Filled> {
        feed.expect_catalog(cache.catalog())?;
        let keys = KeyCounts::by_tier(cache.catalog().tiers(), keys)?;
        let mut intake = cache.intake_for(keys.total())?;
        let data = Data::Stored(cache.data());
        let (tickets, work) = self.draw(&feed.0, cache.user(), data, &mut *intake, &keys)?;
        admit(cache, intake, &tickets, work)
    }

    /// Starts a cache again from a whole feed of a later edition, for a user who has missed updates.
    /// The cache takes the feed's catalog, and loses all its keys and requests. It gets `keys` new
    /// keys for each tier. After an error the cache is as it was.
    ///
    /// With a feed of the cache's own edition, this is [`fill`](Self::fill).
    pub fn refill(&self, cache: &mut Cache, feed: Feed, keys: u32) -> Result<Filled> {
        cache.refresh()?;
        let old = cache.catalog();
        let new = feed.catalog();
        if new.origin() != old.origin() || old.edition_of(new.id()).is_some() {
            return self.fill(cache, feed, keys);
        }
        if feed.kind() != FeedKind::Whole {
            feed.expect_catalog(old)?;
        }
        let counts = KeyCounts::alike(new.tiers(), keys);
        limits::KEYS.check(counts.total(), Advice::FewerKeys)?;
        let mut next = cache.next_edition(new.clone())?;
        let data = next.stage(Item::Data, new.tiers().cache_bytes())?;
        let (tickets, work) =
            self.draw(&feed.0, cache.user(), Data::New(&*data), &mut *next.intake, &counts)?;
        let added = if tickets.is_empty() { 0 } else { keys as usize };
        next.start_again(tickets);
        cache.move_on(next)?;
        Ok(Filled { added, freed: 0, keys_left: added, server_keys: 0, work })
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
        expect_whole(&feed, user)?;
        let new = UnfinishedFolder::start(folder.as_ref(), feed.catalog(), user)?;
        let mut intake = new.intake()?;
        let keys = KeyCounts::alike(feed.catalog().tiers(), keys);
        let (tickets, work) =
            self.draw(&feed.0, user, Data::New(&new.data), &mut *intake, &keys)?;
        new.finish(|cache| admit(cache, intake, &tickets, work))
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
        let mut intake = new.intake()?;
        let keys = KeyCounts::alike(feed.catalog().tiers(), keys);
        let (tickets, work) = self.draw(&feed.0, user, Data::New(&storage), &mut *intake, &keys)?;
        let cache = new.finish(feed.catalog(), &Source::new(cache::ROLE, storage))?;
        let filled = admit(&cache, intake, &tickets, work)?;
        Ok((cache.drawing_from(self.core.entropy.clone()), filled))
    }

    /// Reads the whole feed, and leaves new keys and digests in the intake.
    fn draw(
        &self,
        feed: &FeedFile,
        user: u32,
        data: Data,
        intake: &mut dyn Intake,
        keys: &KeyCounts,
    ) -> Result<(Vec<(usize, Ticket)>, Work)> {
        let tiers = feed.catalog.tiers();
        let entropy = &self.core.entropy;
        let owner = Owner { placement: feed.catalog.id(), user };
        let pad_bytes = keys.sum(|layout| layout.masking().pad_len() as u64);
        limits::PAD_BYTES.check(pad_bytes, Advice::FewerKeys)?;

        let tickets = entropy.tickets(keys)?;
        let stage = |&(tier, ticket): &(usize, Ticket)| {
            let secret = tiers[tier].masking().draw(|bytes| entropy.fill(bytes))?;
            Ok((secret, intake.stage(Item::Key(ticket), tiers[tier].key_bytes())?))
        };
        let keys: Vec<(Secret, Arc<dyn Staged>)> =
            tickets.iter().map(stage).collect::<Result<_>>()?;
        let mut seed = Seed::default();
        entropy.fill(&mut seed[..])?;
        let digest_file = intake.stage(Item::Digests, tiers.digest_bytes())?;

        let coded_data = match data {
            Data::New(target) => Destination::Data(cache::start(target, owner, tiers)?),
            Data::Stored(stored) => Destination::Comparison(stored),
        };
        let mut outputs = vec![Output {
            holding: Holding { user, secret: None },
            tier: None,
            destination: coded_data,
        }];
        for ((tier, ticket), (secret, file)) in tickets.iter().zip(&keys) {
            let writer = keys::start(&**file, 0, owner, (ticket, secret), &tiers[*tier])?;
            let holding = Holding { user, secret: Some(secret) };
            let destination = Destination::Key(writer, &**file);
            outputs.push(Output { holding, tier: Some(*tier), destination });
        }
        let digests = digests::start(&*digest_file, owner, &seed, tiers)?;
        let digest_key = DigestKey::new(&seed, self.core.cpu.kernel);
        let work = pass::run(self, feed, &outputs, (&digest_key, &digests))?;
        Ok((tickets, work))
    }
}

fn expect_whole(feed: &Feed, user: u32) -> Result<()> {
    feed.catalog().layout().system.check_user(user)?;
    if feed.kind() == FeedKind::Whole {
        return Ok(());
    }
    let reason = "it has only what a cache lacks, so it cannot make one";
    Err(Error::foreign(feed.0.reader.source().label(), reason).advising(Advice::WholeFeed))
}

fn admit(
    cache: &Cache,
    intake: Box<dyn Intake>,
    tickets: &[(usize, Ticket)],
    work: Work,
) -> Result<Filled> {
    let (Imported { added, freed, keys_left }, server_keys) = cache.admit_own(intake, tickets)?;
    Ok(Filled { added, freed, keys_left, server_keys, work })
}
