//! Takes up the site's new editions and signatures, as they appear in its folder.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::context::Context;
use super::edition::Edition;
use super::failure::{outdated, redacted};
use super::transfer::Transfer;
use crate::net::publisher::stored_signature;
use crate::net::retry::{Attempt, AttemptError, Reminder};
use crate::net::system::locked;
use crate::net::threads::{blocking, computing};
use crate::{Error, Site};

const POLL: Duration = Duration::from_millis(100);
/// An edition is signed just after it is made. Where the last one was signed, the next waits this
/// long for its signature, so that no edge refuses it meanwhile.
const SIGNING: Duration = Duration::from_secs(2);

pub async fn run(origin: &Arc<Context>) {
    let mut latest = Arc::clone(&origin.edition().site);
    let failing = Reminder::default();
    loop {
        let started = Instant::now();
        let outcome = look(origin, &mut latest).await;
        locked(&origin.update_seen).get_or_insert_with(Instant::now);
        if let Err(error) = outcome {
            failing.warn(format_args!("cannot follow the site's folder: {error}"));
            // Finding that out may have taken the hashing of large files. So the next look waits,
            // unless a delivery finds that the library has changed since.
            let next = Instant::now() + 4 * (started.elapsed() + POLL);
            let edition = origin.edition();
            while Instant::now() < next && *locked(&edition.differs_since) < Some(started) {
                sleep(POLL).await;
            }
        }
        sleep(POLL).await;
    }
}

/// `latest` is what the folder was last found to hold. Until the library matches that too, the
/// origin goes on with the edition that it has.
async fn look(origin: &Arc<Context>, latest: &mut Arc<Site>) -> Attempt {
    let site = Arc::clone(latest);
    let (is_busy, reopened) = blocking(move || (site.is_busy(), site.reopen())).await;
    if let Some(site) = reopened? {
        *latest = Arc::new(site);
        *locked(&origin.update_seen) = None;
    } else if is_busy {
        *locked(&origin.update_seen) = Some(Instant::now());
    }
    if latest.catalog().id().to_string() != origin.edition().id {
        take_up(origin, Arc::clone(latest)).await?;
    }
    if read_signature(&origin.edition()).await? {
        origin.tell_the_edges();
    }
    Ok(())
}

async fn take_up(origin: &Arc<Context>, site: Arc<Site>) -> Attempt {
    let before = origin.edition();
    let started = Instant::now();
    let was_signed = locked(&before.signature).is_some();
    let is_multicast = origin.transmitter.is_some();
    let opened = computing(&origin.engine, move |engine| {
        Edition::open(engine, site, is_multicast, Some(&before))
    });
    let edition = match opened.await {
        Ok(edition) => Arc::new(edition),
        // The site has just been updated, so the usual advice to update it would be wrong.
        Err(Error::LibraryChanged { .. }) => {
            let reason =
                "the library is not that of the site's new catalog yet; put its files in place";
            return Err(AttemptError::refused(reason));
        }
        Err(error) => return Err(redacted(error)),
    };
    while was_signed && locked(&edition.signature).is_none() && started.elapsed() < SIGNING {
        sleep(POLL / 4).await;
        read_signature(&edition).await?;
    }

    let before = origin.editions.send_replace(Arc::clone(&edition));
    // An edge can finish a feed and then catch up, if the feed was copied and there is a way on.
    let is_later = edition.site.catalog().edition_of(before.site.catalog().id()).is_some();
    let is_lost = |old: &Transfer| old.reads_the_library() || (old.feed.is_some() && !is_later);
    origin.store.withdraw(is_lost, &outdated());
    origin.health.clear();
    origin.tell_the_edges();
    tracing::info!(edition = edition.site.catalog().edition(), "serves a new catalog");
    let resident = origin.resident_bytes;
    let retaining = computing(&origin.engine, move |engine| {
        before.retain(engine, 0)?;
        edition.retain(engine, resident)
    });
    retaining.await.map_err(redacted)
}

/// Says whether it has changed.
async fn read_signature(edition: &Arc<Edition>) -> Attempt<bool> {
    let shared = Arc::clone(edition);
    let signature = blocking(move || stored_signature(&shared.site, &shared.id)).await?;
    Ok(std::mem::replace(&mut *locked(&edition.signature), signature) != signature)
}
