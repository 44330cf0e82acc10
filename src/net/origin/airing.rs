//! Multicasts one transfer: each fragment once, and then the repairs that its edges ask for.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{Instant, timeout, timeout_at};

use super::context::Context;
use super::edition::Edition;
use super::failure;
use super::health::Job;
use super::transfer::{Collection, State, Transfer};
use crate::net::error::Result;
use crate::net::multicast::{self, Encoder, Schedule, Transmitter};
use crate::net::protocol::{Announcement, Burst, Bytes32, Cargo, LONG_POLL, Length, Session};
use crate::net::runtime::blocking;
use crate::net::system::random;

/// How long a broadcast waits for edges that have not said whether they listen.
const LISTENER_WAIT: Duration = Duration::from_secs(2);
/// A feed or an update begins when no edge has joined it for the first time, or after the second.
const GATHERING: Range<Duration> = Duration::from_secs(1)..Duration::from_secs(10);
/// A listener calls at least once in a long poll. Without any call, they are all gone.
const SILENCE: Duration = LONG_POLL.saturating_mul(2);
/// For edges of the first release, which cannot ask for repairs.
const OLD_REPAIR_PERCENT: u8 = 7;

/// For a new transfer of these `contents`.
pub fn announcement(origin: &Context, bytes: u64, contents: Bytes32) -> Result<Announcement> {
    Ok(Announcement {
        id: hex::encode(random::<16>()?),
        bytes: Length(bytes),
        contents,
        multicast: origin.transmitter.as_ref().map(Transmitter::new_session).transpose()?,
        hashes: Vec::new(),
        signature: None,
    })
}

fn job_of(transfer: &Transfer) -> Job {
    match transfer.cargo {
        Cargo::Broadcast => Job::Broadcast,
        Cargo::Feed => Job::Feed,
        Cargo::Update => Job::Update,
    }
}

/// Ends a transfer that could not be read, and tells its edges why.
pub async fn abort(origin: &Context, edition: &Edition, transfer: &Transfer, error: crate::Error) {
    if transfer.dropped.is_cancelled() && transfer.state.borrow().failure.is_some() {
        return;
    }
    let refusal = failure::refuse(origin, edition, job_of(transfer), error.into()).await;
    origin.store.fail(transfer, refusal);
}

/// Puts a transfer in the store, and multicasts it for as long as it stays there.
pub fn launch(origin: &Arc<Context>, edition: &Arc<Edition>, transfer: &Arc<Transfer>) {
    origin.store.add(Arc::clone(transfer));
    origin.counts.transfers.of(transfer.cargo).transfers.add(1);
    let Some(session) = transfer.announcement.multicast else { return };
    let origin = origin.clone();
    let edition = edition.clone();
    let transfer = transfer.clone();
    tokio::spawn(transfer.dropped.clone().run_until_cancelled_owned(async move {
        gather(&transfer).await;
        transfer.state.send_modify(|state| state.has_begun = true);
        if let Err(error) = Airing::new(&origin, &transfer, session).run().await {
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
            state if !state.anyone_is(Collection::Expected) => return,
            _ if transfer.cargo == Cargo::Broadcast => started + LISTENER_WAIT,
            state => (state.last_used + GATHERING.start).min(started + GATHERING.end),
        };
        if timeout_at(latest, states.changed()).await.is_err() {
            return;
        }
    }
}

struct Airing<'a> {
    origin: &'a Context,
    transfer: &'a Arc<Transfer>,
    session: Session,
    schedule: Schedule,
    /// The fragment that was repaired last, which is likely to be asked for again.
    repaired: Option<(usize, Encoder)>,
}

impl<'a> Airing<'a> {
    fn new(origin: &'a Context, transfer: &'a Arc<Transfer>, session: Session) -> Self {
        let default = if transfer.has_old_edge { OLD_REPAIR_PERCENT } else { 0 };
        let percent = origin.repair_percent.unwrap_or(default);
        let schedule = Schedule::new(transfer.announcement.bytes, percent);
        Self { origin, transfer, session, schedule, repaired: None }
    }

    /// The next burst is made ready while one is on the air.
    async fn run(mut self) -> crate::Result<()> {
        let mut states = self.transfer.state.subscribe();
        let mut flying = None;
        loop {
            states.mark_unchanged();
            let (next, is_heard) = self.choose();
            let next = match next {
                Some((fragment, symbols)) => Some(self.send(fragment, symbols).await?),
                None => None,
            };
            if let Some((burst, done)) = std::mem::replace(&mut flying, next) {
                let _ = done.await;
                self.transfer.bursts.send_modify(|bursts| bursts.push(burst));
            } else if flying.is_none() {
                if !is_heard || self.schedule.has_passed() {
                    let mark = |state: &mut State| !std::mem::replace(&mut state.is_aired, true);
                    self.transfer.state.send_if_modified(mark);
                }
                let _ = timeout(SILENCE, states.changed()).await;
            }
        }
    }

    /// What to send next, and whether anybody listens.
    fn choose(&mut self) -> (Option<(usize, Range<u32>)>, bool) {
        let mut made = 0;
        let mut is_heard = false;
        self.transfer.state.send_if_modified(|state| {
            for report in state.reports.drain(..) {
                self.schedule.note(&report);
            }
            is_heard =
                state.anyone_is(Collection::Listening) && state.last_used.elapsed() < SILENCE;
            made = state.made;
            false
        });
        (is_heard.then(|| self.schedule.next(made)).flatten(), is_heard)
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
                multicast::burst(&session, (fragment, &encoder), symbols, transfer.has_old_edge);
            Ok((encoder, packets))
        })
        .await?;

        let counts = &self.origin.counts;
        let cargo = self.transfer.cargo;
        let burst = Burst { fragment, sent, hash: encoder.hash };
        if is_repair {
            counts.repair_bytes.add(packets.iter().map(|packet| packet.len() as u64).sum());
            self.repaired = Some((fragment, encoder));
        }
        // No edge can ask for anything until it has an update.
        let is_urgent = cargo != Cargo::Feed;
        let counter = &counts.transfers.of(cargo).multicast_bytes;
        let transmitter = self.origin.transmitter.as_ref().expect("the transfer has a session");
        Ok((burst, transmitter.send(packets, is_urgent, counter)))
    }
}
