//! Turns waiting requests into broadcasts, and multicasts those.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, timeout, timeout_at};
use veilcast::{Engine, Request};

use super::store::{Attendance, Stored};
use super::{Config, Origin, redacted};
use crate::cdn::multicast::Transmitter;
use crate::cdn::protocol::{Announcement, Contents, Hex, PIECE_BYTES};
use crate::cdn::runtime::{blocking, computing, locked, nameless_file, random};
use crate::cli::Outcome;

/// How long a multicast waits for edges that have not said whether they listen.
const LEAD: Duration = Duration::from_secs(2);
const HOUSEKEEPING: Duration = Duration::from_secs(10);

pub(super) async fn run(origin: &Arc<Origin>) {
    // The next broadcast is made while one is on the air, but they do not pile up.
    let (made, mut to_send) = mpsc::channel(1);
    let making = async {
        loop {
            if let Some(broadcast) = next_broadcast(origin).await {
                let _ = made.send((broadcast, Instant::now() + LEAD)).await;
            }
        }
    };
    let sending = async {
        while let Some((broadcast, latest)) = to_send.recv().await {
            multicast(origin, broadcast, latest).await;
        }
    };
    tokio::join!(making, sending);
}

async fn next_broadcast(origin: &Arc<Origin>) -> Option<Arc<Stored>> {
    let Origin { config, queue, store, metrics, .. } = &**origin;
    loop {
        store.expire();
        let (due, now) = (locked(queue).due(), Instant::now());
        if due.is_some_and(|due| due <= now) {
            break;
        }
        let _ = timeout_at(due.unwrap_or(now + HOUSEKEEPING), origin.arrival.notified()).await;
    }
    let (requests, shared) = (locked(queue).seat(), Arc::clone(origin));
    let rounds = requests.iter().map(Request::slots).max().unwrap_or(1) as u64;
    store.make_room(rounds * config.site.catalog().layout().broadcast_bytes()).await;
    let edges = requests.len();
    let made = computing(&config.engine, move |engine| deliver(engine, &shared.config, &requests));
    let made = made.await.map(Arc::new);

    origin.failing.store(made.is_err(), Ordering::Relaxed);
    match &made {
        Ok(broadcast) => {
            let bytes = broadcast.announcement.contents.bytes;
            tracing::info!(edges, bytes, "made a broadcast");
            metrics.broadcasts.add(1);
            metrics.broadcast_bytes.add(bytes);
        }
        Err(failure) => {
            tracing::error!("cannot make a broadcast: {failure}");
            metrics.failures.add(1);
        }
    }
    // Under the queue's lock, so that a repeated request finds itself in one place or the other.
    let (mut queue, made) = (locked(queue), made.ok());
    made.iter().for_each(|broadcast| store.add(Arc::clone(broadcast)));
    queue.answer(made.as_ref());
    made
}

fn deliver(engine: &Engine, config: &Config, requests: &[Request]) -> Outcome<Stored> {
    let file = nameless_file(&config.spool)?;
    let mut output =
        PieceHasher { output: &file, piece: blake3::Hasher::new(), pieces: Vec::new() };
    let bytes = engine.deliver(&config.site, requests, &mut output).map_err(redacted)?.bytes;
    if output.piece.count() > 0 {
        output.end_piece();
    }
    let announcement = Announcement {
        id: hex::encode(random::<16>()?),
        contents: Contents { bytes, pieces: output.pieces },
        multicast: config.transmitter.as_ref().map(Transmitter::new_session).transpose()?,
    };
    Ok(Stored::new(announcement, file, requests))
}

/// Hashes each piece as it passes.
struct PieceHasher<W> {
    output: W,
    piece: blake3::Hasher,
    pieces: Vec<Hex>,
}

impl<W> PieceHasher<W> {
    fn end_piece(&mut self) {
        self.pieces.push(Hex(self.piece.finalize().into()));
        self.piece.reset();
    }
}

impl<W: Write> Write for PieceHasher<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let room = (PIECE_BYTES - self.piece.count()) as usize;
        let written = self.output.write(&bytes[..bytes.len().min(room)])?;
        self.piece.update(&bytes[..written]);
        if written == room {
            self.end_piece();
        }
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

/// Starts when every edge has said how it will collect the broadcast, or else at `latest`.
async fn multicast(origin: &Arc<Origin>, broadcast: Arc<Stored>, latest: Instant) {
    let Some(session) = broadcast.announcement.multicast else { return };
    let mut attendance = broadcast.attendance.subscribe();
    let decided = attendance.wait_for(|all| !all.contains(&Attendance::Expected));
    let _ = timeout(latest - Instant::now(), decided).await.is_ok();

    let origin = Arc::clone(origin);
    blocking(move || {
        let Some(transmitter) = &origin.config.transmitter else { return };
        let Stored { announcement, file, .. } = &*broadcast;
        let wanted = || broadcast.anyone_is(Attendance::Listening) && !origin.stop.is_cancelled();
        let sent = &origin.metrics.multicast_bytes;
        if let Err(failure) = transmitter.send(&session, &announcement.contents, file, wanted, sent)
        {
            tracing::warn!("{failure}; the edges will fetch what they lack over HTTP");
        }
        broadcast.sent.send_replace(Some(Instant::now()));
    })
    .await;
}
