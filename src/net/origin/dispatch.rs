//! Turns waiting requests into broadcasts, and multicasts those.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::join;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout, timeout_at};

use super::context::{Context, redacted};
use super::store::{Collection, StoredBroadcast};
use crate::net::multicast::Transmitter;
use crate::net::protocol::{Announcement, Bytes32, Contents, FRAGMENT_BYTES};
use crate::net::retry::Attempt;
use crate::net::runtime::{blocking, computing, warn_of_fallback};
use crate::net::system::{locked, nameless_file, random};
use crate::{Engine, Request};

/// How long a multicast waits for edges that have not said whether they listen.
const LISTENER_WAIT: Duration = Duration::from_secs(2);
const HOUSEKEEPING: Duration = Duration::from_secs(10);

pub async fn run(origin: &Arc<Context>) {
    // The next broadcast is made while one is on the air, but they do not pile up.
    let (made, mut to_send) = mpsc::channel(1);
    let making = async {
        loop {
            if let Some(broadcast) = next_broadcast(origin).await {
                let _ = made.send((broadcast, Instant::now() + LISTENER_WAIT)).await;
            }
        }
    };
    let sending = async {
        while let Some((broadcast, latest)) = to_send.recv().await {
            multicast(origin, broadcast, latest).await;
        }
    };
    join(making, sending).await;
}

async fn next_broadcast(origin: &Arc<Context>) -> Option<Arc<StoredBroadcast>> {
    let Context { config, queue, store, metrics, .. } = &**origin;
    loop {
        store.expire();
        let (due, now) = (locked(queue).due(), Instant::now());
        if due.is_some_and(|due| due <= now) {
            break;
        }
        let _ =
            timeout_at(due.unwrap_or(now + HOUSEKEEPING), origin.request_queued.notified()).await;
    }
    let (requests, shared) = (locked(queue).take_batch(), Arc::clone(origin));
    let rounds = requests.iter().map(Request::slots).max().unwrap_or(1) as u64;
    store.make_room(rounds * config.site.catalog().layout().broadcast_bytes()).await;
    let edges = requests.len();
    let made = computing(&config.engine, move |engine| deliver(engine, &shared, &requests));
    let made = made.await.map(Arc::new);

    origin.last_delivery_failed.store(made.is_err(), Ordering::Relaxed);
    match &made {
        Ok(broadcast) => {
            let bytes = broadcast.announcement.contents.bytes;
            tracing::info!(edges, bytes, "made a broadcast");
            metrics.broadcasts.add(1);
            metrics.broadcast_bytes.add(bytes);
        }
        Err(error) => {
            tracing::error!("cannot make a broadcast: {error}");
            metrics.failures.add(1);
        }
    }
    // Under the queue's lock, so that a repeated request finds itself in one place or the other.
    let (mut queue, made) = (locked(queue), made.ok());
    made.iter().for_each(|broadcast| store.add(Arc::clone(broadcast)));
    queue.answer(made.as_ref());
    made
}

fn deliver(engine: &Engine, origin: &Context, requests: &[Request]) -> Attempt<StoredBroadcast> {
    let Context { config, transmitter, .. } = origin;
    let file = nameless_file(&config.spool)?;
    let mut output =
        FragmentHasher { output: &file, fragment: blake3::Hasher::new(), fragments: Vec::new() };
    let delivered = engine.deliver(&config.site, requests, &mut output).map_err(redacted)?;
    warn_of_fallback(&delivered.work);
    if output.fragment.count() > 0 {
        output.end_fragment();
    }
    let announcement = Announcement {
        id: hex::encode(random::<16>()?),
        contents: Contents { bytes: delivered.bytes, fragments: output.fragments },
        multicast: transmitter.as_ref().map(Transmitter::new_session).transpose()?,
    };
    Ok(StoredBroadcast::new(announcement, file, requests))
}

/// Hashes each fragment as it is written.
struct FragmentHasher<W> {
    output: W,
    fragment: blake3::Hasher,
    fragments: Vec<Bytes32>,
}

impl<W> FragmentHasher<W> {
    fn end_fragment(&mut self) {
        self.fragments.push(Bytes32(self.fragment.finalize().into()));
        self.fragment.reset();
    }
}

impl<W: Write> Write for FragmentHasher<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let room = (FRAGMENT_BYTES - self.fragment.count()) as usize;
        let written = self.output.write(&bytes[..bytes.len().min(room)])?;
        self.fragment.update(&bytes[..written]);
        if written == room {
            self.end_fragment();
        }
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

/// Starts when every edge has said how it will collect the broadcast, or else at `latest`.
async fn multicast(origin: &Arc<Context>, broadcast: Arc<StoredBroadcast>, latest: Instant) {
    let Some(session) = broadcast.announcement.multicast else { return };
    let mut collection = broadcast.collection.subscribe();
    let decided = collection.wait_for(|all| !all.contains(&Collection::Expected));
    let _ = timeout(latest - Instant::now(), decided).await.is_ok();

    let origin = Arc::clone(origin);
    blocking(move || {
        let Some(transmitter) = &origin.transmitter else { return };
        let StoredBroadcast { announcement, file, .. } = &*broadcast;
        let wanted = || broadcast.anyone_is(Collection::Listening) && !origin.stop.is_cancelled();
        let sent = &origin.metrics.multicast_bytes;
        if let Err(error) = transmitter.send(&session, &announcement.contents, file, wanted, sent) {
            tracing::warn!("{error}; the edges will fetch what they lack over HTTP");
        }
        broadcast.sent.send_replace(Some(Instant::now()));
    })
    .await;
}
