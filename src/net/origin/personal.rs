//! Makes the transfers that are for one edge alone: its cache and its packs of keys.

use std::fs::File;
use std::io;
use std::sync::Arc;

use axum::http::StatusCode;

use super::context::Context;
use super::edition::Edition;
use super::failure::{self, Fault};
use super::permits::SpoolPermit;
use super::sending;
use super::transfer::{Content, Transfer};
use crate::net::http::response::Refusal;
use crate::net::protocol::{Bytes32, PACK_KEYS, TransferKind};
use crate::net::system::{nameless_file, random};
use crate::net::threads::{blocking, in_background, warn_of_fallback};
use crate::storage::{ReadAt, WriteAt};
use crate::{Engine, Error};

/// A pack has no more keys than fit in this, but at least one.
const PACK_BYTES: u64 = 1 << 30;

/// The edge that a transfer is made for.
#[derive(Clone)]
pub struct Recipient {
    pub origin: Arc<Context>,
    pub edition: Arc<Edition>,
    pub user: u32,
}

/// An empty file in the spool.
struct Spooled {
    file: Arc<File>,
    permit: SpoolPermit,
}

impl Recipient {
    /// The coded data, and after it the digests if they are wanted. The bytes are the same each
    /// time. It outlasts this call, so an edge that hangs up meanwhile loses nothing.
    pub async fn cache(&self, has_digests: bool) -> Result<Arc<Transfer>, Refusal> {
        let name = format!("cache {} {} {has_digests}", self.edition.id, self.user);
        let contents = Bytes32::hash_of(name.as_bytes());
        let transfer = match self.origin.store.find(|old| old.announcement.contents == contents) {
            Some(transfer) => transfer,
            None => self.start_cache(contents, has_digests).await?,
        };
        transfer.touch();
        transfer.wait_for(0).await?;
        Ok(transfer)
    }

    async fn start_cache(
        &self,
        contents: Bytes32,
        has_digests: bool,
    ) -> Result<Arc<Transfer>, Refusal> {
        let tiers = self.edition.site.catalog().tiers();
        let data_bytes = tiers.cache_bytes();
        let bytes = data_bytes + if has_digests { tiers.digest_bytes() } else { 0 };
        let spooled = self.spool(TransferKind::Cache).await?;
        let file = Arc::clone(&spooled.file);
        let transfer = self.launch(TransferKind::Cache, spooled, bytes, contents)?;

        let site = Arc::clone(&self.edition.site);
        let user = self.user;
        let write = move |engine: &Engine| {
            warn_of_fallback(&engine.write_cache(&site, user, &*file)?);
            if has_digests {
                engine.write_digests(&site, user, &After { file: &file, start: data_bytes })?;
            }
            Ok(())
        };
        let Self { origin, edition, .. } = self.clone();
        let cache = Arc::clone(&transfer);
        tokio::spawn(transfer.dropped.clone().run_until_cancelled_owned(async move {
            match in_background(&origin.engine, write).await {
                Ok(()) => {
                    failure::succeed(&origin, &edition, TransferKind::Cache);
                    tracing::info!(edge = user, "made a cache");
                    cache.note_made();
                }
                Err(error) => sending::abort(&origin, &edition, &cache, error).await,
            }
        }));
        Ok(transfer)
    }

    /// A new pack, for one tier or for each. It may have fewer keys than `wanted`.
    pub async fn pack(&self, wanted: u32, tier: Option<usize>) -> Result<Arc<Transfer>, Refusal> {
        let counts = self.key_counts(wanted, tier)?;
        let total: u64 = counts.iter().copied().map(u64::from).sum();
        let spooled = self.spool(TransferKind::Pack).await?;

        let file = Arc::clone(&spooled.file);
        let site = Arc::clone(&self.edition.site);
        let user = self.user;
        let write = move |engine: &Engine| {
            warn_of_fallback(&engine.rekey_tiers(&site, user, &counts, &*file)?);
            file.size().map_err(|cause| Error::io("read", "the spool", cause))
        };
        let bytes = match in_background(&self.origin.engine, write).await {
            Ok(bytes) => bytes,
            Err(error) => return Err(self.refuse(TransferKind::Pack, error.into()).await),
        };
        failure::succeed(&self.origin, &self.edition, TransferKind::Pack);
        self.origin.counts.keys.inc_by(total);
        tracing::info!(edge = user, count = total, "made keys");
        let contents = Bytes32(random().map_err(Refusal::failed)?);
        self.launch(TransferKind::Pack, spooled, bytes, contents)
    }

    /// How many keys each tier gets.
    fn key_counts(&self, wanted: u32, only: Option<usize>) -> Result<Vec<u32>, Refusal> {
        let mut key_bytes = Vec::new();
        for tier in self.edition.site.catalog().tiers().iter() {
            let is_chosen = only.is_none_or(|only| only == tier.tier());
            key_bytes.push(if is_chosen { tier.key_bytes() } else { 0 });
        }
        let Some(fitting) = PACK_BYTES.checked_div(key_bytes.iter().sum()) else {
            let reason = "this placement, or that tier of it, uses no keys";
            return Err(Refusal::new(StatusCode::BAD_REQUEST, reason));
        };
        let count = wanted.min(fitting.clamp(1, PACK_KEYS.into()) as u32);
        Ok(key_bytes.iter().map(|&bytes| if bytes > 0 { count } else { 0 }).collect())
    }

    /// An edge has one place in the spool, so whatever it asked for before has to go.
    async fn spool(&self, kind: TransferKind) -> Result<Spooled, Refusal> {
        let is_earlier = |old: &Transfer| old.kind.is_personal() && old.is_for(self.user);
        self.origin
            .store
            .withdraw(is_earlier, &Refusal::unavailable("another call took its place"));
        let permit = self.origin.permits.to_spool(self.user).await?;
        let folder = self.origin.spool.clone();
        match blocking(move || nameless_file(&folder)).await {
            Ok(file) => Ok(Spooled { file: Arc::new(file), permit }),
            Err(error) => Err(self.refuse(kind, error.into()).await),
        }
    }

    fn launch(
        &self,
        kind: TransferKind,
        spooled: Spooled,
        bytes: u64,
        contents: Bytes32,
    ) -> Result<Arc<Transfer>, Refusal> {
        let announcement =
            sending::announcement(&self.origin, kind, bytes, contents).map_err(Refusal::failed)?;
        let mut transfer =
            Transfer::new(kind, announcement, Content::File(spooled.file), &[self.user]);
        transfer.spooled = Some(spooled.permit);
        let transfer = Arc::new(transfer);
        sending::launch(&self.origin, &self.edition, &transfer);
        Ok(transfer)
    }

    async fn refuse(&self, kind: TransferKind, fault: Fault) -> Refusal {
        failure::refuse(&self.origin, &self.edition, kind, fault).await
    }
}

/// A file, from so many bytes on.
struct After<'a> {
    file: &'a File,
    start: u64,
}

impl WriteAt for After<'_> {
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.file.write_all_at(bytes, self.start + offset)
    }
}
