//! Feeds and updates, which are the same for all edges. Whoever asks while one is under way joins it.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use tokio::time::timeout;

use super::context::Context;
use super::edition::Edition;
use super::failure::{self, outdated, redacted};
use super::sending;
use super::transfer::{Content, Stage, Transfer};
use crate::format::envelope::Envelope;
use crate::net::http::response::Refusal;
use crate::net::protocol::{Announcement, Bytes32, Signature, TransferKind};
use crate::net::publisher::stored_signature;
use crate::net::retry::{Attempt, AttemptError};
use crate::net::system::nameless_file;
use crate::net::threads::{blocking, computing};
use crate::reports::{Description, PlacementId};
use crate::running::FeedKind;
use crate::storage::Source;
use crate::{Error, Site, Update};

/// An edge reads one feed at a time, so a new one waits this long for the end of another.
const AFTER_ANOTHER_FEED: Duration = Duration::from_secs(5);

fn feed_contents(edition: &Edition, kind: FeedKind) -> Bytes32 {
    Bytes32::hash_of(format!("feed {kind:?} {}", edition.id).as_bytes())
}

/// A feed of this edition that has yet to begin. It gives keys, so every edge may as well listen.
pub fn gathering_feed(origin: &Context, placement: &str) -> Option<(FeedKind, Announcement)> {
    let is_of_it = |old: &Transfer| old.feed.as_ref().is_some_and(|(_, id)| id == placement);
    let feed = origin.store.find(|old| is_of_it(old) && old.is_gathering())?;
    Some((feed.feed.as_ref()?.0, feed.announcement.clone()))
}

/// A feed that is under way, and that an edge which wants this kind had better take first.
fn feed_to_join(origin: &Context, edition: &Edition, kind: FeedKind) -> Option<Announcement> {
    if let Some(same) = origin.store.joinable(feed_contents(edition, kind)) {
        return Some(same.announcement.clone());
    }
    let (gathering, feed) = gathering_feed(origin, &edition.id)?;
    (gathering == FeedKind::Whole || matches!(kind, FeedKind::ForTier(_))).then_some(feed)
}

pub async fn feed(
    origin: &Arc<Context>,
    edition: &Arc<Edition>,
    user: u32,
    kind: FeedKind,
) -> Result<Announcement, Refusal> {
    let malformed = |error| Refusal::new(StatusCode::BAD_REQUEST, error);
    kind.check(edition.site.catalog().tiers()).map_err(malformed)?;
    let on_the_air = || origin.store.find(|old| old.feed.is_some() && !old.state.borrow().is_sent);
    if feed_to_join(origin, edition, kind).is_none()
        && let Some(other) = on_the_air()
    {
        let _ = timeout(AFTER_ANOTHER_FEED, other.wait_until_sent()).await;
    }
    let _one_at_a_time = edition.offering.lock().await;
    if let Some(feed) = feed_to_join(origin, edition, kind) {
        return Ok(feed);
    }
    if origin.edition().id != edition.id {
        return Err(outdated());
    }
    let (content, bytes) = match open_feed(origin, edition, kind).await {
        Ok(opened) => opened,
        Err(error) => {
            return Err(failure::refuse(origin, edition, TransferKind::Feed, error.into()).await);
        }
    };
    let announcement =
        sending::announcement(origin, TransferKind::Feed, bytes, feed_contents(edition, kind))
            .map_err(Refusal::failed)?;
    let mut edges = match kind {
        FeedKind::Whole => origin.enrolled(),
        _ => origin.presence.up_to(edition.site.catalog().edition()),
    };
    if let Some(other) = on_the_air() {
        let state = other.state.borrow();
        edges.retain(|user| state.edges.get(user) != Some(&Stage::Listening));
    }
    edges.push(user);
    let mut transfer = Transfer::new(TransferKind::Feed, announcement.clone(), content, &edges);
    transfer.feed = Some((kind, edition.id.clone()));
    if transfer.reads_the_library() && origin.edition().id != edition.id {
        return Err(outdated());
    }
    sending::launch(origin, edition, &Arc::new(transfer));
    failure::succeed(origin, edition, TransferKind::Feed);
    tracing::info!(bytes, "offers a feed");
    origin.tell_the_edges();
    Ok(announcement)
}

/// Also returns its size. A copy in the spool outlasts changes to the library.
async fn open_feed(
    origin: &Arc<Context>,
    edition: &Edition,
    kind: FeedKind,
) -> crate::Result<(Content, u64)> {
    let site = Arc::clone(&edition.site);
    let shared = Arc::clone(origin);
    computing(&origin.engine, move |engine| {
        // The reader outlives this call, and so must not have an engine that is cancelled with it.
        let reader = shared.engine.with_own_threads().feed_reader(Arc::clone(&site), kind)?;
        let bytes = reader.size();
        if shared.store.has_room_for_a_feed(bytes)
            && let Ok(file) = nameless_file(&shared.spool)
        {
            match engine.feed(&site, kind, &file) {
                Ok(_) => return Ok((Content::File(file.into()), bytes)),
                Err(Error::Io { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        Ok((Content::Feed(Box::new(reader)), bytes))
    })
    .await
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
    let earlier = edition.site.catalog().edition_of(follows).ok_or_else(outdated)?;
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
    let edges = origin.presence.up_to(earlier);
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
