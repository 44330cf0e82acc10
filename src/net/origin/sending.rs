//! Multicasts one transfer: each fragment once, and then the repairs that its edges ask for.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

use super::context::Context;
use super::edition::Edition;
use super::failure;
use super::gathering::gather;
use super::sent::Part;
use super::transfer::{Stage, State, Transfer};
use crate::net::error::Result;
use crate::net::multicast::{self, Encoder, Schedule, Tally, Turn};
use crate::net::protocol::{
    Announcement, Burst, Bytes32, LONG_POLL, Length, Session, TransferKind,
};
use crate::net::system::{locked, random};
use crate::net::threads::blocking;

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
        gather(&origin, &transfer).await;
        if transfer.kind == TransferKind::Feed {
            // It is on offer no longer.
            origin.tell_the_edges();
        }
        if let Err(error) = Sender::new(&origin, &transfer, session).run().await {
            abort(&origin, &edition, &transfer, error).await;
        }
    }));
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
        let mut began = Some(Instant::now());
        loop {
            states.mark_unchanged();
            let is_heard = self.take_reports();
            let made = self.transfer.state.borrow().made;
            let mut next = None;
            if is_heard && let Some(turn) = self.schedule.next(made) {
                next = Some(self.send(turn).await?);
            }
            if let Some((burst, done)) = std::mem::replace(&mut in_flight, next) {
                let _ = done.await;
                self.transfer.bursts.send_modify(|bursts| bursts.push(burst));
                if burst.fragment + 1 == self.transfer.announcement.bytes.fragments()
                    && let Some(began) = began.take()
                {
                    self.note_sent();
                    self.note_the_rate(began);
                }
            } else if in_flight.is_none() {
                if !is_heard {
                    self.note_sent();
                }
                let _ = timeout(SILENCE, states.changed()).await;
            }
        }
    }

    fn note_sent(&self) {
        let mark = |state: &mut State| !std::mem::replace(&mut state.is_sent, true);
        self.transfer.state.send_if_modified(mark);
    }

    fn note_the_rate(&self, began: Instant) {
        if self.transfer.kind == TransferKind::Feed {
            let rate = self.transfer.announcement.bytes.0 as f64 / began.elapsed().as_secs_f64();
            *locked(&self.origin.feed_rate) = Some(rate as u64);
        }
    }

    /// Schedules the repairs that edges have asked for, and says whether anybody listens.
    fn take_reports(&mut self) -> bool {
        let mut is_heard = false;
        self.transfer.state.send_if_modified(|state| {
            let usual_loss = state.usual_loss();
            for report in state.reports.drain(..) {
                self.schedule.note(&report, usual_loss);
            }
            is_heard = state.anyone_is(Stage::Listening) && state.last_used.elapsed() < SILENCE;
            false
        });
        is_heard
    }

    async fn send(&mut self, turn: Turn) -> crate::Result<(Burst, oneshot::Receiver<()>)> {
        let Turn { fragment, symbols, can_wait } = turn;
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

        let tally = Tally {
            payload: counts.transfers.of(kind).multicast_bytes.clone(),
            on_the_wire: counts.sent.of(if is_repair { Part::Repairs } else { kind.into() }),
        };
        let transmitter = self.origin.transmitter.as_ref().expect("the transfer has a session");
        Ok((burst, transmitter.send(packets, kind.is_urgent() && !can_wait, tally)))
    }
}
