//! Feeds and updates, which are the same for all edges. Whoever asks while one is under way joins it.

use std::fs::File;

use std::sync::Arc;

use super::context::Context;
use super::edition::Edition;
use super::failure::{self, outdated, redacted};
use super::sending;
use super::transfer::{Content, Transfer};
use crate::format::envelope::Envelope;
use crate::net::http::response::Refusal;
use crate::net::protocol::{Announcement, Bytes32, Signature, TransferKind};
use crate::net::publisher::stored_signature;
use crate::net::retry::{Attempt, AttemptError};
use crate::net::threads::{blocking, computing};
use crate::reports::{Description, PlacementId};
use crate::running::FeedKind;
use crate::storage::Source;
use crate::{Site, Update};

fn feed_contents(edition: &Edition, kind: FeedKind) -> Bytes32 {
    Bytes32::hash_of(format!("feed {kind:?} {}", edition.id).as_bytes())
}

fn is_gathering(transfer: &Transfer) -> bool {
    transfer.announcement.multicast.is_some() && !transfer.state.borrow().has_begun
}

/// A feed that has yet to begin. Any feed gives keys, so every edge may as well listen.
pub fn gathering_feed(origin: &Context) -> Option<Announcement> {
    let feed = origin.store.find(|old| old.kind == TransferKind::Feed && is_gathering(old));
    feed.map(|feed| feed.announcement.clone())
}

pub async fn feed(
    origin: &Arc<Context>,
    edition: &Arc<Edition>,
    kind: FeedKind,
) -> Result<Announcement, Refusal> {
    let _one_at_a_time = edition.offering.lock().await;
    let contents = feed_contents(edition, kind);
    let whole = origin.store.joinable(feed_contents(edition, FeedKind::Whole));
    let whole = whole.filter(|whole| is_gathering(whole));
    if let Some(feed) = origin.store.joinable(contents).or(whole) {
        return Ok(feed.announcement.clone());
    }

    // The reader outlives this call, and so must not have an engine that is cancelled with it.
    let site = Arc::clone(&edition.site);
    let engine = origin.engine.with_own_threads();
    let opened = computing(&origin.engine, move |_| engine.feed_reader(site, kind)).await;
    let reader = match opened {
        Ok(reader) => Box::new(reader),
        Err(error) => {
            return Err(failure::refuse(origin, edition, TransferKind::Feed, error.into()).await);
        }
    };
    let announcement = sending::announcement(origin, TransferKind::Feed, reader.size(), contents)
        .map_err(Refusal::failed)?;
    if origin.edition().id != edition.id {
        return Err(outdated());
    }
    let edges = if kind == FeedKind::Whole { origin.enrolled() } else { origin.presence.present() };
    let transfer =
        Transfer::new(TransferKind::Feed, announcement.clone(), Content::Feed(reader), &edges);
    sending::launch(origin, edition, &Arc::new(transfer));
    failure::succeed(origin, edition, TransferKind::Feed);
    tracing::info!(bytes = announcement.bytes.0, "offers a feed");
    origin.tell_the_edges();
    Ok(announcement)
}

/// The update that follows an earlier edition. Without one that it can read, the edge has to start
/// again.
pub async fn update(
    origin: &Arc<Context>,
    edition: &Arc<Edition>,
    follows: &str,
    latest_version: u32,
) -> Result<Announcement, Refusal> {
    let follows: PlacementId = follows.parse().map_err(|_| outdated())?;
    edition.site.catalog().edition_of(follows).ok_or_else(outdated)?;
    let _one_at_a_time = edition.offering.lock().await;
    let lost = |error: AttemptError| {
        tracing::warn!("{error}; edges that lack that update have to fill their caches anew");
        outdated()
    };
    let site = Arc::clone(&edition.site);
    let Stored { source, file, bytes, contents, signature } =
        blocking(move || open_update(&site, follows, latest_version)).await.map_err(lost)?;
    if let Some(update) = origin.store.joinable(contents) {
        return Ok(Announcement { signature, ..update.announcement.clone() });
    }

    blocking(move || Description::verify(source)).await.map_err(|error| lost(redacted(error)))?;
    let announcement = sending::announcement(origin, TransferKind::Update, bytes, contents)
        .map_err(Refusal::failed)?;
    let edges = origin.presence.present();
    let transfer = Transfer::new(
        TransferKind::Update,
        announcement.clone(),
        Content::File(file.into()),
        &edges,
    );
    sending::launch(origin, edition, &Arc::new(transfer));
    failure::succeed(origin, edition, TransferKind::Update);
    tracing::info!(bytes, "offers an update");
    Ok(Announcement { signature, ..announcement })
}

/// An update in the site's folder. It is opened once, so what is checked is what is sent.
struct Stored {
    source: Source,
    file: File,
    bytes: u64,
    contents: Bytes32,
    signature: Option<Signature>,
}

fn open_update(site: &Site, follows: PlacementId, latest_version: u32) -> Attempt<Stored> {
    let gone = || AttemptError::new("the site has no copy of an earlier update");
    let path = site.update_after(follows).ok_or_else(gone)?;
    let unreadable = || AttemptError::cannot("read an update");
    let file = File::open(path).map_err(unreadable())?;
    let bytes = file.metadata().map_err(unreadable())?.len();
    let source = Source::new("the update", file.try_clone().map_err(unreadable())?);
    if Envelope::read(&source, 0)?.version > latest_version {
        return Err(AttemptError::new("an edge of an earlier release cannot read an update"));
    }
    let update = Update::open(source.clone())?;
    update.expect_catalog(site.catalog())?;
    if site.catalog().edition_of(follows).map(|edition| edition + 1) != Some(update.edition()) {
        return Err(gone());
    }

    let leads_to = update.placement().to_string();
    let contents = Bytes32::hash_of(format!("update {follows} {leads_to} {bytes}").as_bytes());
    let signature = stored_signature(site, &leads_to).ok().flatten();
    Ok(Stored { source, file, bytes, contents, signature })
}
