//! Describes and checks any of veilcast's files and folders.

use std::fs;
use std::path::{Path, PathBuf};

use crate::folders::names::{CATALOG, DATA, EXCLUSIONS, LEDGER, STAMPS};
use crate::folders::{self, read_exclusions, read_stamps};
use crate::format::broadcast::ShardFile;
use crate::format::cache::CacheData;
use crate::format::digests::DigestFile;
use crate::format::envelope::{Envelope, Kind};
use crate::format::feed::{FeedFile, FeedKind};
use crate::format::keys::{Key, Pack};
use crate::format::ledger::Ledger;
use crate::format::patch::Patch;
use crate::format::records::BodyReader;
use crate::format::update::UpdateFile;
use crate::format::{Owner, exclusions, json, stamps};
use crate::storage::failed;
use crate::text::label;
use crate::{
    Cache, CacheStatus, Catalog, Error, Globs, PlacementId, Request, Result, Shard, Source,
};

/// What a file or folder is. It never holds a key's secret.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Description {
    /// A site's folder.
    #[non_exhaustive]
    Site {
        /// Its catalog.
        catalog: Catalog,
        /// The users whose caches it holds.
        users: Vec<u32>,
        /// What its library leaves out.
        excluded: Globs,
    },
    /// A `catalog.json`.
    Catalog(Catalog),
    /// A cache's folder.
    #[non_exhaustive]
    Cache {
        /// Its copy of the catalog.
        catalog: Catalog,
        /// Its user.
        user: u32,
        /// Its keys and requests.
        status: CacheStatus,
    },
    /// A request.
    Request(Request),
    /// A broadcast, or one shard of one.
    #[non_exhaustive]
    Broadcast {
        /// The placement that it was made from.
        placement: PlacementId,
        /// Which shard it is.
        shard: Shard,
        /// The users that it serves, in ascending order.
        users: Vec<u32>,
        /// Its size.
        bytes: u64,
    },
    /// A pack of keys.
    #[non_exhaustive]
    Keys {
        /// The placement that they are for.
        placement: PlacementId,
        /// The user that they are for.
        user: u32,
        /// How many there are.
        count: u32,
    },
    /// A feed.
    #[non_exhaustive]
    Feed {
        /// The catalog that it carries.
        catalog: Catalog,
        /// How much of the library it carries.
        kind: FeedKind,
        /// Its size.
        bytes: u64,
    },
    /// An update.
    #[non_exhaustive]
    Update {
        /// The identifier of the edition that it leads to.
        placement: PlacementId,
        /// The identifier of the edition that it follows.
        follows: PlacementId,
        /// The number of the edition that it leads to.
        edition: u32,
        /// Its size.
        bytes: u64,
    },
    /// A site's `exclude.json`.
    Exclusions(Globs),
    /// One of the files within a cache or a site.
    #[non_exhaustive]
    Component {
        /// `cache-data`, `patch`, `digests`, `key`, `ledger` or `stamps`.
        kind: &'static str,
        /// The placement that it is from.
        placement: PlacementId,
        /// Its user, if it has one.
        user: Option<u32>,
    },
}

impl Description {
    /// Describes a single file as [`inspect`] does, from any source, such as a stream.
    pub fn inspect(source: impl Into<Source>) -> Result<Self> {
        describe_file(&source.into(), false)
    }

    /// Checks and describes a single file as [`verify`] does, from any source.
    pub fn verify(source: impl Into<Source>) -> Result<Self> {
        describe_file(&source.into(), true)
    }
}

/// Describes a site, a cache, or any file that veilcast writes, from its headers alone.
pub fn inspect(path: impl AsRef<Path>) -> Result<Description> {
    describe(path.as_ref(), false)
}

/// Describes it as [`inspect`] does, after reading every byte and checking every checksum. For a
/// site, that includes the caches in it, but not the library.
pub fn verify(path: impl AsRef<Path>) -> Result<Description> {
    describe(path.as_ref(), true)
}

fn describe(path: &Path, thorough: bool) -> Result<Description> {
    if path.ends_with(EXCLUSIONS) && path.is_file() {
        return exclusions::read(&Source::open(path)?).map(Description::Exclusions);
    }
    if !path.is_dir() {
        return describe_file(&Source::open(path)?, thorough);
    }
    if path.join(LEDGER).exists() || path.join(DATA).is_file() {
        let cache = Cache::open(path)?;
        if thorough {
            cache.verify()?;
        }
        return Ok(Description::Cache {
            catalog: cache.catalog().clone(),
            user: cache.user(),
            status: cache.status()?,
        });
    }

    if matches!(path.join(CATALOG).try_exists(), Ok(false)) {
        let fits = |folder: &Path| folders::is_site(folder) || folders::is_cache(folder);
        let mut reason = "it has no catalog.json, so it is neither a site nor a cache".to_owned();
        if let Some(question) = folders::did_you_mean(path, fits) {
            reason += &format!("; {question}");
        }
        return Err(Error::damaged(&label(path), reason));
    }
    let catalog = folders::read_catalog(path, folders::is_site)?;
    let excluded = read_exclusions(path)?;
    let caches = caches_in(path)?;
    if thorough {
        if path.join(STAMPS).exists() {
            read_stamps(path)?;
        }
        for (user, folder) in &caches {
            let cache = Cache::open(folder)?;
            let found = Owner { placement: cache.catalog().id(), user: cache.user() };
            // A cache that is merely behind the site is sound.
            let is_an_edition = catalog.edition_of(found.placement).is_some();
            let placement = if is_an_edition { found.placement } else { catalog.id() };
            Owner { placement, user: *user }.expect(found, &label(folder))?;
            cache.verify()?;
        }
    }
    Ok(Description::Site {
        catalog,
        users: caches.into_iter().map(|(user, _)| user).collect(),
        excluded,
    })
}

fn caches_in(site: &Path) -> Result<Vec<(u32, PathBuf)>> {
    let mut caches = Vec::new();
    for entry in fs::read_dir(site).map_err(failed("read", site))? {
        let entry = entry.map_err(failed("read", site))?;
        if let Some(user) = folders::user_of(&entry.file_name()) {
            caches.push((user, entry.path()));
        }
    }
    caches.sort_unstable();
    Ok(caches)
}

fn describe_file(source: &Source, thorough: bool) -> Result<Description> {
    let start = source.peek(16)?;
    if start.len() == 16 && json::is_text(&start) {
        return Catalog::read(source.clone()).map(Description::Catalog);
    }

    let envelope = Envelope::read(source, 0)?;
    let check = |reader: &BodyReader| if thorough { reader.verify() } else { Ok(()) };
    let check_whole = |reader: &BodyReader| check(reader).and_then(|()| reader.expect_end());
    let component = |kind, Owner { placement, user }| Description::Component {
        kind,
        placement,
        user: Some(user),
    };
    Ok(match envelope.kind {
        Kind::Request => Description::Request(Request::parse(&envelope)?),
        Kind::Broadcast => {
            let (manifest, file) = ShardFile::parse(&envelope)?;
            check_whole(&file.reader)?;
            let placement = manifest.placement;
            let users = manifest.users();
            Description::Broadcast { placement, shard: file.shard, users, bytes: file.reader.end() }
        }
        Kind::Pack => {
            let pack = Pack::parse(&envelope)?;
            pack.for_each_key(source, |_, key| check(&key.reader))?;
            Description::Keys {
                placement: pack.owner.placement,
                user: pack.owner.user,
                count: pack.count,
            }
        }
        Kind::Cache => {
            let data = CacheData::parse(&envelope)?;
            check_whole(&data.reader)?;
            component("cache-data", data.owner)
        }
        Kind::Key => {
            let key = Key::parse(&envelope)?;
            check_whole(&key.reader)?;
            component("key", key.owner)
        }
        Kind::Feed => {
            let feed = FeedFile::parse(&envelope)?;
            check_whole(&feed.reader)?;
            Description::Feed { kind: feed.kind(), bytes: feed.reader.end(), catalog: feed.catalog }
        }
        Kind::Digests => {
            let digests = DigestFile::parse(&envelope)?;
            check_whole(&digests.reader)?;
            component("digests", digests.owner)
        }
        Kind::Update => {
            let UpdateFile { changes, reader, .. } = UpdateFile::parse(&envelope)?;
            check_whole(&reader)?;
            let placement = changes.leads_to;
            let follows = changes.follows;
            let edition = changes.edition;
            Description::Update { placement, follows, edition, bytes: reader.end() }
        }
        Kind::Patch => {
            let patch = Patch::parse(&envelope)?;
            check_whole(&patch.reader)?;
            component("patch", patch.owner)
        }
        Kind::Ledger => component("ledger", Ledger::parse(&envelope)?.owner),
        Kind::Stamps => Description::Component {
            kind: "stamps",
            placement: stamps::parse(&envelope)?.0,
            user: None,
        },
    })
}
