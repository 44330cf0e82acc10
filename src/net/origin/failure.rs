//! Turns the outcome of an origin's work into its health, and into the answer for the edges.

use std::time::Duration;

use axum::http::StatusCode;
use tokio::time::{Instant, sleep};

use super::context::Context;
use super::edition::Edition;
use crate::Error;
use crate::net::http::response::Refusal;
use crate::net::protocol::TransferKind;
use crate::net::retry::AttemptError;
use crate::net::system::locked;

/// A library changes just before its site is updated. Edges wait this long for the update to begin,
/// and then for as long as it runs, before their clients get an error.
const GRACE: Duration = Duration::from_secs(3);

/// Why a job failed.
pub enum Fault {
    LibraryChanged,
    Other(AttemptError),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        match error {
            Error::LibraryChanged { .. } => Self::LibraryChanged,
            error => Self::Other(redacted(error)),
        }
    }
}

impl From<crate::net::Error> for Fault {
    fn from(error: crate::net::Error) -> Self {
        Self::Other(error.into())
    }
}

const LIBRARY_CHANGED: &str = "the library changed since placement; update the site, or restore \
                               the file, which a restart of the origin names";

/// An error of the engine's, without the library file that it may name: logs name no files.
pub fn redacted(error: Error) -> AttemptError {
    match error {
        Error::LibraryChanged { .. } => AttemptError::refused(LIBRARY_CHANGED),
        Error::Io { action, cause, .. } => AttemptError::about_a_file(action, &cause),
        error => error.into(),
    }
}

pub fn outdated() -> Refusal {
    Refusal::new(StatusCode::CONFLICT, "the origin serves another placement")
}

pub fn succeed(origin: &Context, edition: &Edition, kind: TransferKind) {
    *locked(&edition.differs_since) = None;
    if origin.health.succeed(kind) {
        origin.tell_the_edges();
    }
}

pub async fn refuse(
    origin: &Context,
    edition: &Edition,
    kind: TransferKind,
    fault: Fault,
) -> Refusal {
    let cause = match fault {
        Fault::LibraryChanged if is_updated_in_time(origin, edition).await => return outdated(),
        Fault::LibraryChanged => LIBRARY_CHANGED.to_owned(),
        Fault::Other(error) => error.to_string(),
    };
    let action = match kind {
        TransferKind::Broadcast => "make a broadcast",
        TransferKind::Cache => "make a cache",
        TransferKind::Pack => "make keys",
        TransferKind::Feed => "send a feed",
        TransferKind::Update => "send an update",
    };
    let reason = format!("cannot {action}: {cause}");
    origin.counts.failures.inc();
    if origin.health.fail(kind, &reason) {
        tracing::error!("{reason}");
        origin.tell_the_edges();
    }
    Refusal::failed(reason)
}

async fn is_updated_in_time(origin: &Context, edition: &Edition) -> bool {
    let since = *locked(&edition.differs_since).get_or_insert_with(Instant::now);
    loop {
        let update_seen = *locked(&origin.update_seen);
        if origin.edition().id != edition.id {
            return true;
        }
        if update_seen.is_some_and(|seen| seen.max(since).elapsed() > GRACE) {
            return false;
        }
        sleep(Duration::from_millis(20)).await;
    }
}
