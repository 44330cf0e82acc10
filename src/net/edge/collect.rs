//! Gets the whole of a transfer.
//!
//! Nothing here knows a demand, so nothing that it fetches, skips or retries can depend on one.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use axum::body::Bytes;

use super::assembly::Assembly;
use super::context::Context;
use super::link::{PlacementLink, broken};
use crate::net::multicast::{Needs, Next, Receiver, Reception};
use crate::net::protocol::{Announcement, Burst, Report, Session, TransferKind};
use crate::net::retry::{Attempt, AttemptError, Outlook};
use crate::net::system::locked;
use crate::net::threads::blocking;

/// A download is written in steps of this size, so that the next arrives while one is written.
const STEP_BYTES: u64 = 1 << 20;

pub struct Collector<'a> {
    edge: &'a Context,
    link: PlacementLink<'a>,
    kind: TransferKind,
    announcement: Announcement,
    pub assembly: Arc<Assembly>,
}

/// What a fragment's symbols came to.
enum Found {
    TooFewSymbols,
    Right,
    Wrong,
}

pub fn cannot_store(edge: &Context, cause: io::Error) -> AttemptError {
    edge.room.note_failure(&cause);
    AttemptError::cannot("store a transfer")(cause).with(Outlook::Refused)
}

impl<'a> Collector<'a> {
    /// It goes on with the `earlier` attempt's assembly, if that is of the same bytes. Two orders
    /// that one broadcast answers share one.
    pub fn begin(
        edge: &'a Context,
        placement: &'a str,
        kind: TransferKind,
        announcement: Announcement,
        earlier: &mut Option<Arc<Assembly>>,
    ) -> Attempt<Self> {
        if !announcement.is_well_formed() {
            return Err(AttemptError::refused("the origin's announcement is malformed"));
        }
        let mut collecting = locked(&edge.collecting);
        let assembly = match (collecting.get(&announcement.id), earlier.take()) {
            (Some(shared), _) if kind == TransferKind::Broadcast && shared.is_of(&announcement) => {
                Arc::clone(shared)
            }
            (_, Some(earlier)) if earlier.is_of(&announcement) => earlier,
            _ => Arc::new(Assembly::new(&announcement, kind, &edge.room)?),
        };
        collecting.insert(announcement.id.clone(), Arc::clone(&assembly));
        *earlier = Some(Arc::clone(&assembly));
        Ok(Self { edge, link: edge.link.about(placement), kind, announcement, assembly })
    }

    pub async fn run(self) -> Attempt {
        let mut is_collected = self.assembly.is_collected.lock().await;
        if *is_collected {
            return Ok(());
        }
        if let Some((receiver, session)) = self.multicast() {
            self.listen(receiver, session).await?;
        }
        while let Some(gap) = self.assembly.first_gap() {
            self.download(gap).await?;
        }
        // The origin drops a cache or a pack by itself. Any other it only keeps for longer, if this
        // call is lost.
        if !self.kind.is_personal() {
            let _ = self.link.release(&self.announcement.id).await;
        }
        *is_collected = true;
        self.edge.counts.transfers.of(self.kind).transfers.inc();
        tracing::info!(bytes = self.assembly.length.0, "received {}", self.kind.noun());
        Ok(())
    }

    /// The receiver, if a transfer of this kind could come by it.
    fn receiver(&self) -> Option<&Receiver> {
        if self.kind.is_personal() { None } else { self.edge.receiver.as_ref() }
    }

    fn multicast(&self) -> Option<(&Receiver, Session)> {
        let receiver = self.receiver()?;
        let group = receiver.group;
        if let Some(session) = self.announcement.multicast
            && session.group.ip() == group.ip()
            && session.group.port() == group.port()
        {
            return Some((receiver, session));
        }
        self.lose_the_saving(format_args!("the origin does not multicast on {group}"));
        None
    }

    fn lose_the_saving(&self, cause: impl std::fmt::Display) {
        let warning = format_args!("{cause}, so this edge uses HTTP, and the saving is being lost");
        self.edge.losing_the_saving.warn(warning);
    }

    /// Reports what it lacks after each of the origin's bursts, until it lacks only fragments that it had
    /// no room for when they came.
    async fn listen(&self, receiver: &Receiver, session: Session) -> Attempt {
        let assembly = &self.assembly;
        let length = self.assembly.length;
        let reception = receiver.subscribe(Reception::new(session, length));
        let mut needs = Needs::new(length, &receiver.quality);
        let mut report = Report::default();
        let mut skipped = BTreeSet::new();
        while assembly.lacking() > skipped.len() {
            let bursts = self.link.report(&self.announcement.id, &report).await?;
            let told = Instant::now();
            for burst in needs.hear(&bursts) {
                if assembly.lacks(burst.fragment) && !assembly.make_room_for(burst.fragment).await {
                    skipped.insert(burst.fragment);
                    needs.note(&burst, 0, true);
                }
                if !assembly.lacks(burst.fragment) || skipped.contains(&burst.fragment) {
                    reception.close(burst.fragment);
                    continue;
                }
                receiver.settle(&reception, &burst, told).await;
                let (received, is_enough) = self.take(&reception, burst).await?;
                needs.note(&burst, received, is_enough);
            }
            let Next { pause, report: next, given_up } = needs.next();
            for run in given_up.chunk_by(|a, b| a + 1 == *b) {
                self.lose_the_saving("most multicast packets do not arrive");
                for &fragment in run {
                    reception.close(fragment);
                }
                if assembly.is_windowed()
                    && assembly.first_gap().is_some_and(|gap| gap.start < run[0])
                {
                    skipped.extend(run);
                } else {
                    self.download(run[0]..run[0] + run.len()).await?;
                }
            }
            if !pause.is_zero() {
                tokio::time::sleep(pause).await;
            }
            report = next;
        }
        Ok(())
    }

    /// How many symbols of the burst's fragment there are, and whether the fragment now is.
    async fn take(&self, reception: &Arc<Reception>, burst: Burst) -> Attempt<(u32, bool)> {
        let reception = Arc::clone(reception);
        let assembly = Arc::clone(&self.assembly);
        let Burst { fragment, hash, .. } = burst;
        let decode = move || -> io::Result<_> {
            let (received, bytes) = reception.decode(fragment);
            let found = match bytes {
                None => Found::TooFewSymbols,
                Some(bytes) if assembly.offer(fragment, &bytes, hash)? => Found::Right,
                Some(_) => Found::Wrong,
            };
            Ok((received, found))
        };
        let (received, found) =
            blocking(decode).await.map_err(|cause| cannot_store(self.edge, cause))?;
        match found {
            Found::TooFewSymbols => return Ok((received, false)),
            Found::Right => {
                let len = self.assembly.length.fragment_len(fragment);
                self.edge.counts.transfers.of(self.kind).multicast_bytes.inc_by(len as u64);
            }
            Found::Wrong => {
                self.edge.counts.bad_fragments.inc();
                self.lose_the_saving("a multicast piece does not have its hash");
                self.download(fragment..fragment + 1).await?;
            }
        }
        Ok((received, true))
    }

    /// These come over TLS, and so need no hash.
    async fn download(&self, fragments: Range<usize>) -> Attempt {
        let length = self.assembly.length;
        let counts = &self.edge.counts;
        let mut at = length.span(fragments.start).start.max(self.assembly.resumed_at);
        let bytes = at..length.span(fragments.end - 1).end;
        let mut reply = self.link.download(self.kind, &self.announcement.id, bytes).await?;
        for fragment in fragments {
            self.assembly.make_room_for(fragment).await;
            let end = length.span(fragment).end;
            let lacking = end - at;
            while at < end {
                let len = (end - at).min(STEP_BYTES);
                let chunks = reply.exactly(len as usize).await.map_err(broken)?;
                self.store(chunks, at).await?;
                at += len;
            }
            self.assembly.add(fragment);
            counts.transfers.of(self.kind).http_bytes.inc_by(lacking);
            if self.receiver().is_some() {
                counts.fallback_bytes.inc_by(lacking);
            }
        }
        reply.finish(0).await.map_err(broken)?;
        Ok(())
    }

    async fn store(&self, chunks: Vec<Bytes>, mut at: u64) -> Attempt {
        let assembly = Arc::clone(&self.assembly);
        let write = move || {
            for chunk in chunks {
                assembly.write(&chunk, at)?;
                at += chunk.len() as u64;
            }
            Ok(())
        };
        blocking(write).await.map_err(|cause| cannot_store(self.edge, cause))
    }
}

impl Drop for Collector<'_> {
    fn drop(&mut self) {
        locked(&self.edge.collecting).remove(&self.announcement.id);
    }
}
