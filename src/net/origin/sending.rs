//! Multicasts one transfer: each fragment once, and then the repairs that its edges ask for.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{Instant, timeout, timeout_at};

use super::context::Context;
use super::edition::Edition;
use super::failure;
use super::transfer::{Stage, State, Transfer};
use crate::net::error::Result;
use crate::net::multicast::{self, Encoder, Schedule};
use crate::net::protocol::{
    Announcement, Burst, Bytes32, LONG_POLL, Length, Session, TransferKind,
};
use crate::net::system::random;
use crate::net::threads::blocking;

/// How long a broadcast waits for edges that have not said whether they listen.
const LISTENER_WAIT: Duration = Duration::from_secs(2);
/// A feed or an update begins when no edge has joined it for the first time, or after the second.
const GATHERING: Range<Duration> = Duration::from_secs(1)..Duration::from_secs(10);
/// A listener calls at least once in a long poll. Without any call, they are all gone.
const SILENCE: Duration = LONG_POLL.saturating_mul(2);
/// For edges of the first release, which cannot ask for repairs.
const OLD_REPAIR_PERCENT: u8 = 7;

/// For a new transfer of these `contents`.
pub fn announcement(
    origin: &Context,
    kind: TransferKind,
    bytes: u64,
    contents: Bytes32,
) -> Result<Announcement> {
    let multicast = match &origin.transmitter {
        Some(transmitter) if !kind.is_personal() => Some(transmitter.new_session()?),
        _ => None,
    };
    Ok(Announcement {
        id: hex::encode(random::<16>()?),
        bytes: Length(bytes),
        contents,
        multicast,
        hashes: Vec::new(),
        signature: None,
    })
}

/// Ends a transfer that could not be read, and tells its edges why.
pub async fn abort(origin: &Context, edition: &Edition, transfer: &Transfer, error: crate::Error) {
    if transfer.dropped.is_cancelled() && transfer.state.borrow().failure.is_some() {
        return;
    }
    let refusal = failure::refuse(origin, edition, transfer.kind, error.into()).await;
    origin.store.fail(transfer, refusal);
}

/// Puts a transfer in the store, and multicasts it, if it has a session, for as long as it stays there.
pub fn launch(origin: &Arc<Context>, edition: &Arc<Edition>, transfer: &Arc<Transfer>) {
    origin.store.add(Arc::clone(transfer));
    origin.counts.transfers.of(transfer.kind).transfers.inc();
    let Some(session) = transfer.announcement.multicast else { return };
    let origin = origin.clone();
    let edition = edition.clone();
    let transfer = transfer.clone();
    tokio::spawn(transfer.dropped.clone().run_until_cancelled_owned(async move {
        gather(&transfer).await;
        transfer.state.send_modify(|state| state.has_begun = true);
        if let Err(error) = Sender::new(&origin, &transfer, session).run().await {
            abort(&origin, &edition, &transfer, error).await;
        }
    }));
}

/// Waits until every edge has said how it will collect the transfer, or it is time to do without.
async fn gather(transfer: &Transfer) {
    if transfer.has_old_edge {
        let _ = transfer.wait_for(transfer.announcement.bytes.0 - 1).await;
    }
    let mut states = transfer.state.subscribe();
    let started = Instant::now();
    loop {
        let latest = match &*states.borrow_and_update() {
            state if !state.anyone_is(Stage::Expected) => return,
            _ if transfer.kind == TransferKind::Broadcast => started + LISTENER_WAIT,
            state => (state.last_used + GATHERING.start).min(started + GATHERING.end),
        };
        if timeout_at(latest, states.changed()).await.is_err() {
            return;
        }
    }
}

struct Sender<'a> {
    origin: &'a Context,
    transfer: &'a Arc<Transfer>,
    session: Session,
    schedule: Schedule,
    /// The fragment that was repaired last, which is likely to be asked for again.
    repaired: Option<(usize, Encoder)>,
}

impl<'a> Sender<'a> {
    fn new(origin: &'a Context, transfer: &'a Arc<Transfer>, session: Session) -> Self {
        let default = if transfer.has_old_edge { OLD_REPAIR_PERCENT } else { 0 };
        let percent = origin.repair_percent.unwrap_or(default);
        let schedule = Schedule::new(transfer.announcement.bytes, percent);
        Self { origin, transfer, session, schedule, repaired: None }
    }

    /// The next burst is made ready while one is being sent.
    async fn run(mut self) -> crate::Result<()> {
        let mut states = self.transfer.state.subscribe();
        let mut in_flight = None;
        loop {
            states.mark_unchanged();
            let is_heard = self.take_reports();
            let made = self.transfer.state.borrow().made;
            let mut next = None;
            if is_heard && let Some((fragment, symbols)) = self.schedule.next(made) {
                next = Some(self.send(fragment, symbols).await?);
            }
            if let Some((burst, done)) = std::mem::replace(&mut in_flight, next) {
                let _ = done.await;
                self.transfer.bursts.send_modify(|bursts| bursts.push(burst));
            } else if in_flight.is_none() {
                if !is_heard || self.schedule.has_passed() {
                    let mark = |state: &mut State| !std::mem::replace(&mut state.is_sent, true);
                    self.transfer.state.send_if_modified(mark);
                }
                let _ = timeout(SILENCE, states.changed()).await;
            }
        }
    }

    /// Schedules the repairs that edges have asked for, and says whether anybody listens.
    fn take_reports(&mut self) -> bool {
        let mut is_heard = false;
        self.transfer.state.send_if_modified(|state| {
            for report in state.reports.drain(..) {
                self.schedule.note(&report);
            }
            is_heard = state.anyone_is(Stage::Listening) && state.last_used.elapsed() < SILENCE;
            false
        });
        is_heard
    }

    async fn send(
        &mut self,
        fragment: usize,
        symbols: Range<u32>,
    ) -> crate::Result<(Burst, oneshot::Receiver<()>)> {
        let transfer = Arc::clone(self.transfer);
        let session = self.session;
        let is_repair = symbols.start > 0;
        let sent = symbols.end;
        let known = self.repaired.take_if(|(known, _)| *known == fragment);
        let (encoder, packets) = blocking(move || -> crate::Result<_> {
            let encoder = match known {
                Some((_, encoder)) => encoder,
                None => Encoder::new(transfer.read(transfer.announcement.bytes.span(fragment))?),
            };
            let packets =
                multicast::burst(&session, fragment, &encoder, symbols, transfer.has_old_edge);
            Ok((encoder, packets))
        })
        .await?;

        let counts = &self.origin.counts;
        let kind = self.transfer.kind;
        let burst = Burst { fragment, sent, hash: encoder.hash };
        if is_repair {
            counts.repair_bytes.inc_by(packets.iter().map(|packet| packet.len() as u64).sum());
            self.repaired = Some((fragment, encoder));
        }

        let counter = &counts.transfers.of(kind).multicast_bytes;
        let transmitter = self.origin.transmitter.as_ref().expect("the transfer has a session");
        Ok((burst, transmitter.send(packets, kind.is_urgent(), counter)))
    }
}
