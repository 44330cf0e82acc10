//! Turns waiting orders into broadcasts.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::time::{Instant, timeout_at};

use super::context::Context;
use super::edition::Edition;
use super::failure::{self, Fault};
use super::queue::{Due, Order};
use super::sending;
use super::transfer::{Content, Transfer};
use crate::Request;
use crate::net::protocol::{Bytes32, TransferKind};
use crate::net::system::{locked, nameless_file};
use crate::net::threads::{blocking, computing, warn_of_fallback};

/// It also bounds how late the dispatcher notices that an edge has gone.
const HOUSEKEEPING: Duration = Duration::from_secs(1);

pub async fn run(origin: &Arc<Context>) {
    let mut tidied = Instant::now();
    loop {
        let edition = origin.edition();
        let now = Instant::now();
        if now >= tidied + HOUSEKEEPING {
            tidied = now;
            origin.store.expire();

            if origin.health.forget_the_old() {
                origin.tell_the_edges();
            }
        }
        let enrolled = origin.enrolled_count();
        let lagging = origin.store.lagging_edges();
        let due = locked(&edition.queue)
            .due(|waiters| origin.presence.worth_waiting_until(waiters, enrolled, &lagging));
        if let Some(Due { at, tier }) = due
            && at <= now
        {
            let orders = locked(&edition.queue).take_batch(tier, origin.presence.deadline);
            tokio::spawn(deliver(Arc::clone(origin), edition, tier, orders));
            continue;
        }
        let mut latest = tidied + HOUSEKEEPING;
        if let Some(due) = due {
            latest = latest.min(due.at);
        }
        drop(edition);
        let _ = timeout_at(latest, origin.queue_changed.notified()).await;
    }
}

async fn deliver(origin: Arc<Context>, edition: Arc<Edition>, tier: usize, orders: Vec<Order>) {
    let made = make(&origin, &edition, tier, orders).await;
    let made = match made {
        Ok(transfer) => Some(transfer),
        Err(fault) => {
            let refusal = failure::refuse(&origin, &edition, TransferKind::Broadcast, fault).await;
            locked(&edition.queue).answer(tier, &Err(refusal));
            None
        }
    };
    locked(&edition.queue).note_made(tier);
    origin.queue_changed.notify_one();
    if let Some(transfer) = made {
        transfer.wait_until_sent().await;
    }
    locked(&edition.queue).note_sent(tier);
    origin.queue_changed.notify_one();
}

/// Answers the orders as soon as the broadcast has its first bytes, and returns when it has them
/// all. An error is from before the answer.
async fn make(
    origin: &Arc<Context>,
    edition: &Arc<Edition>,
    tier: usize,
    orders: Vec<Order>,
) -> Result<Arc<Transfer>, Fault> {
    let shared = Arc::clone(origin);
    let catalog = edition.site.catalog().clone();
    let edges = orders.len();
    let site = Arc::clone(&edition.site);
    let prepare = move || -> Result<_, Fault> {
        let users: Vec<u32> = orders.iter().map(Order::user).collect();
        let has_old_edge = orders.iter().any(|order| !order.streams);
        let requests: Vec<Request> = orders.into_iter().flat_map(|it| it.requests).collect();
        let mut hashes: Vec<_> =
            requests.iter().map(|it| Bytes32::hash_of(it.as_bytes())).collect();
        hashes.sort_unstable_by_key(|hash| hash.0);
        // The same requests give the same broadcast, even from an origin that was restarted.
        let contents = Bytes32::hash_of(&hashes.iter().flat_map(|it| it.0).collect::<Vec<_>>());
        let bytes = catalog.broadcast_bytes(&requests)?;
        let announcement =
            sending::announcement(&shared, TransferKind::Broadcast, bytes, contents)?;
        let file = Content::File(nameless_file(&shared.spool)?.into());
        let mut transfer = Transfer::new(TransferKind::Broadcast, announcement, file, &users);
        transfer.requests = hashes;
        transfer.has_old_edge = has_old_edge;
        Ok((Arc::new(transfer), requests))
    };
    let (transfer, requests) = blocking(prepare).await?;
    let bytes = transfer.announcement.bytes.0;
    origin.store.make_room(bytes).await;

    let _first = origin.precedence.claim();
    let output = Arc::clone(&transfer);
    let mut making =
        pin!(computing(&origin.engine, move |it| it.deliver(&site, &requests, &*output)));
    let ended = match select(making.as_mut(), pin!(transfer.wait_for(0))).await {
        Either::Left((Err(error), _)) if !transfer.is_made() => return Err(error.into()),
        Either::Left((ended, _)) => Some(ended),
        Either::Right(_) => None,
    };
    tracing::info!(edges, bytes, "made a broadcast");
    origin.counts.broadcast_bytes.inc_by(bytes);
    {
        // Under the queue's lock, so that a repeated order finds itself in one place or the other.
        let mut queue = locked(&edition.queue);
        sending::launch(origin, edition, &transfer);
        queue.answer(tier, &Ok(Arc::clone(&transfer)));
    }
    let ended = match ended {
        Some(ended) => ended,
        None => making.await,
    };
    match ended {
        Ok(delivered) => {
            warn_of_fallback(&delivered.work);
            failure::succeed(origin, edition, TransferKind::Broadcast);
        }
        // Each read was checked, so a library that changed only afterwards has spoiled nothing.
        Err(_) if transfer.is_made() => {}
        Err(error) => sending::abort(origin, edition, &transfer, error).await,
    }
    Ok(transfer)
}
