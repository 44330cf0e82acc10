//! Gets the whole of a broadcast, a feed or an update.
//!
//! Nothing here knows a demand, so nothing that it fetches, skips or retries can depend on one.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use super::assembly::Assembly;
use super::context::Context;
use super::link::{PlacementLink, broken};
use crate::net::multicast::{Needs, Next, Receiver, Reception};
use crate::net::protocol::{Announcement, Burst, Cargo, Report, Session};
use crate::net::retry::{Attempt, AttemptError, Outlook};
use crate::net::runtime::blocking;
use crate::net::system::locked;

/// A download is written in steps of this size, so that the next arrives while one is written.
const STEP_BYTES: usize = 1 << 20;

pub struct Collection<'a> {
    edge: &'a Context,
    link: PlacementLink<'a>,
    cargo: Cargo,
    announcement: Announcement,
    pub assembly: Arc<Assembly>,
}

fn cannot_store(cause: std::io::Error) -> AttemptError {
    AttemptError::cannot("store a transfer")(cause).with(Outlook::Refused)
}

impl<'a> Collection<'a> {
    /// It goes on with the `earlier` attempt's assembly, if that is of the same bytes. Two orders
    /// that one broadcast answers share one.
    pub fn begin(
        (edge, placement): (&'a Context, &'a str),
        cargo: Cargo,
        announcement: Announcement,
        earlier: &mut Option<Arc<Assembly>>,
    ) -> Attempt<Self> {
        if announcement.id.len() > 64 || hex::decode(&announcement.id).is_err() {
            return Err(AttemptError::refused("the origin's announcement is malformed"));
        }
        let mut collecting = locked(&edge.collecting);
        let shared =
            collecting.get(&announcement.id).filter(|_| cargo == Cargo::Broadcast).cloned();
        let is_same = |it: &Arc<Assembly>| {
            (it.contents, it.length) == (announcement.contents, announcement.bytes)
        };
        let assembly = match shared.into_iter().chain(earlier.take()).find(is_same) {
            Some(assembly) => assembly,
            None => Arc::new(Assembly::new(&announcement, edge.folder.nameless_file()?)),
        };
        collecting.insert(announcement.id.clone(), Arc::clone(&assembly));
        *earlier = Some(Arc::clone(&assembly));
        Ok(Self { edge, link: edge.link.about(placement), cargo, announcement, assembly })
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
        // If this is lost, the origin only keeps the transfer for longer.
        let _ = self.link.release(&self.announcement.id).await;
        *is_collected = true;
        self.edge.counts.transfers.of(self.cargo).transfers.add(1);
        tracing::info!(bytes = self.assembly.length.0, "received {}", self.cargo.noun());
        Ok(())
    }

    fn multicast(&self) -> Option<(&Receiver, Session)> {
        let receiver = self.edge.receiver.as_ref()?;
        let session = self.announcement.multicast;
        let is_ours = |it: &Session| {
            (it.group.ip(), it.group.port()) == (receiver.group.ip(), receiver.group.port())
        };
        if !session.as_ref().is_some_and(is_ours) {
            let group = receiver.group;
            self.lose_the_saving(format_args!("the origin does not multicast on {group}"));
        }
        Some((receiver, session.filter(is_ours)?))
    }

    fn lose_the_saving(&self, cause: impl std::fmt::Display) {
        let warning = format_args!("{cause}, so this edge uses HTTP, and the saving is being lost");
        self.edge.losing_the_saving.warn(warning);
    }

    /// Reports what it lacks after each of the origin's bursts, until it lacks nothing.
    async fn listen(&self, receiver: &Receiver, session: Session) -> Attempt {
        let assembly = &self.assembly;
        let length = self.assembly.length;
        let reception = receiver.subscribe(Reception::new(session, length));
        let mut needs = Needs::new(length, &receiver.quality);
        let mut report = Report::default();
        while assembly.first_gap().is_some() {
            let bursts = self.link.report(&self.announcement.id, &report).await?;
            let told = Instant::now();
            for burst in needs.hear(&bursts) {
                if !assembly.lacks(burst.fragment) {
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
                self.download(run[0]..run[0] + run.len()).await?;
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
        let (received, offered) = blocking(move || {
            let (received, bytes) = reception.decode(fragment);
            (received, bytes.map(|bytes| assembly.offer(fragment, &bytes, hash)))
        })
        .await;
        let Some(is_kept) = offered else { return Ok((received, false)) };
        if is_kept.map_err(cannot_store)? {
            let len = self.assembly.length.fragment_len(fragment);
            self.edge.counts.transfers.of(self.cargo).multicast_bytes.add(len as u64);
        } else {
            self.edge.counts.bad_fragments.add(1);
            self.lose_the_saving("a multicast piece does not have its hash");
            self.download(fragment..fragment + 1).await?;
        }
        Ok((received, true))
    }

    /// These come over TLS, and so need no hash.
    async fn download(&self, fragments: Range<usize>) -> Attempt {
        let length = self.assembly.length;
        let counts = &self.edge.counts;
        let bytes = length.span(fragments.start).start..length.span(fragments.end - 1).end;
        let mut reply = self.link.download(&self.announcement.id, bytes).await?;
        for fragment in fragments {
            let span = length.span(fragment);
            for start in span.clone().step_by(STEP_BYTES) {
                let len = (span.end - start).min(STEP_BYTES as u64) as usize;
                let chunks = reply.exactly(len).await.map_err(broken)?;
                let assembly = self.assembly.clone();
                let write = move || {
                    chunks.iter().try_fold(start, |at, chunk| {
                        assembly.write(chunk, at).map(|()| at + chunk.len() as u64)
                    })
                };
                blocking(write).await.map_err(cannot_store)?;
            }
            self.assembly.add(fragment);
            counts.transfers.of(self.cargo).http_bytes.add(span.end - span.start);
            if self.edge.receiver.is_some() {
                counts.fallback_bytes.add(span.end - span.start);
            }
        }
        reply.finish(0).await.map(drop).map_err(broken)
    }
}

impl Drop for Collection<'_> {
    fn drop(&mut self) {
        locked(&self.edge.collecting).remove(&self.announcement.id);
    }
}
