//! Turns a tier's fetches into orders, and sees each order through.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, join_all, try_join};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};
use tokio::time::{Instant, sleep, timeout_at};

use super::{Fetcher, Queued};
use crate::net::edge::assembly::Assembly;
use crate::net::edge::budget::{decoded_bytes, scratch_bytes};
use crate::net::edge::claim::{Place, Purpose};
use crate::net::edge::collect::Collector;
use crate::net::edge::decoded::Stage;
use crate::net::edge::decoding;
use crate::net::edge::fetch::Fetch;
use crate::net::edge::held::HeldCache;
use crate::net::edge::room::POLL;
use crate::net::edge::troubles::Concern;
use crate::net::protocol::{TransferKind, usual_slots};
use crate::net::retry::{Attempt, AttemptError, Backoff, Outlook};
use crate::net::system::locked;
use crate::net::threads::blocking;
use crate::{Demand, Request};

/// How many orders of one tier may be with the origin. Further fetches have spent no key yet.
const OPEN_ORDERS: usize = 4;
/// An order leaves when no miss has come for the first time, or after the second.
const GATHERING: Range<Duration> = Duration::from_millis(3)..Duration::from_millis(30);
/// How many of an order's requests are decoded at once. Each takes the engine's memory.
const DECODINGS: usize = 4;
/// A request that has failed this often is given up for a new one, since its key may be at fault.
const TRIES_OF_A_KEY: u32 = 3;

struct OpenOrder {
    tier: usize,
    queued: Vec<Queued>,
    requests: Vec<Request>,
    /// It is given back when the broadcast is there. The next order must not wait for a decoding.
    turn: Option<OwnedSemaphorePermit>,
    assembly: Option<Arc<Assembly>>,
}

impl OpenOrder {
    fn set(&self, stage: &Stage) {
        for queued in &self.queued {
            queued.fetch.set(stage);
        }
    }
}

impl Fetcher {
    pub(super) async fn place_orders(
        self: Arc<Self>,
        tier: usize,
        mut queue: mpsc::UnboundedReceiver<Queued>,
    ) {
        let turns = Arc::new(Semaphore::new(OPEN_ORDERS));
        let mut waiting = VecDeque::<Queued>::new();
        let most = usual_slots(&self.view.catalog.tiers()[tier]);
        loop {
            if waiting.is_empty() {
                let Some(first) = queue.recv().await else { return };
                waiting.push_back(first);
            }
            let turn = Arc::clone(&turns).acquire_owned().await.ok();
            let latest = Instant::now() + GATHERING.end;
            while let Ok(Some(next)) =
                timeout_at(latest.min(Instant::now() + GATHERING.start), queue.recv()).await
            {
                waiting.push_back(next);
            }

            let mut slots = 0;
            let mut demands = Vec::new();
            for Queued { fetch, .. } in &waiting {
                let own = self.view.catalog.request_slots(fetch.file());
                slots += own;
                if slots > most && !demands.is_empty() {
                    break;
                }
                demands.push((fetch.demand(), own));
            }
            // A request is recorded in the ledger, for which kept files may have to make way.
            self.held.edge.room.shortfall(0);
            match self.keys.spend(tier, &demands).await {
                Ok(requests) => {
                    self.held.edge.counts.requests.inc_by(requests.len() as u64);
                    let queued = waiting.drain(..requests.len()).collect();
                    let order = OpenOrder { tier, queued, requests, turn, assembly: None };
                    HeldCache::spawn(&self.held.retired, Arc::clone(&self).see_through(order));
                }
                Err(error) => {
                    let error = self.held.examine(&error).await;
                    tracing::error!("cannot make a request: {error}");
                    if let Some(first) = waiting.pop_front() {
                        self.end(&first.fetch, &Stage::Failed(error));
                    }
                }
            }
        }
    }

    /// Finds room for the order's files, by the shapes of their requests.
    async fn claim_room(&self, order: &OpenOrder) {
        let edge = &self.held.edge;
        let catalog = &self.view.catalog;
        let mut fetches = Vec::new();
        for Queued { fetch, .. } in &order.queued {
            if fetch.outputs[0].decoded.room.get().is_none() {
                let slots = catalog.request_slots(fetch.file());
                let tier = &catalog.tiers()[order.tier];
                fetches.push((fetch, [decoded_bytes(tier, slots), scratch_bytes(tier, slots)]));
            }
        }
        let total = fetches.iter().flat_map(|&(_, bytes)| bytes).fold(0, u64::saturating_add);
        let is_wanted_soon = edge.room.has_budget() && self.keys.is_nearly_spent(order.tier);
        let preferred = if is_wanted_soon { Place::Memory } else { Place::Disk };
        let mut claim = loop {
            match edge.room.claim(total, Purpose::Files, preferred) {
                Ok(claim) => break claim,
                Err(error) => edge.troubles.note(Concern::Delivery(order.tier), Some(&error)),
            }
            sleep(POLL).await;
        };
        for (fetch, [bytes, scratch]) in fetches {
            locked(&fetch.progress).scratch = (scratch > 0).then(|| claim.split_off(scratch));
            let own = Arc::new(claim.split_off(bytes));
            for output in &fetch.outputs {
                let _ = output.decoded.room.set(Arc::clone(&own));
            }
        }
    }

    /// Every attempt sends the same bytes, which tells nobody anything new.
    async fn see_through(self: Arc<Self>, mut order: OpenOrder) {
        let concern = Concern::Delivery(order.tier);
        let mut backoff = Backoff::default();
        self.claim_room(&order).await;
        order.set(&Stage::Asked);
        let mut failed = vec![true; order.queued.len()];
        let error = loop {
            match self.attempt(&mut order).await {
                Ok(failures) => {
                    failed = failures.iter().map(Option::is_some).collect();
                    match failures.iter().flatten().next() {
                        Some(first) => break Some(self.held.examine(first).await),
                        None => break None,
                    }
                }
                // Only this order is at fault, so it must not stand in the way of the next ones.
                Err(error) if error.outlook == Outlook::Rejected => break Some(error),
                Err(error) => {
                    order.set(&Stage::Asked);
                    self.held.edge.troubles.note(concern, Some(&error));
                    backoff.after(&error).await;
                }
            }
        };
        order.turn = None;
        order.assembly = None;
        self.held.edge.troubles.set(concern, None);
        self.held.edge.troubles.set(Concern::Fetch, error.as_ref());
        let error = error.map(AttemptError::costly);
        let mut retries = Vec::new();
        for (queued, has_failed) in order.queued.into_iter().zip(failed) {
            if let Some(error) = error.clone().filter(|_| has_failed) {
                retries.push(self.retry(queued, error));
            }
        }
        join(self.keys.free_spent(), join_all(retries)).await;
    }

    /// Ends the fetches that it could decode, and returns why it could not decode the others.
    async fn attempt(&self, order: &mut OpenOrder) -> Attempt<Vec<Option<crate::Error>>> {
        let held = &self.held;
        let edge = &*self.held.edge;
        let announcement = edge.link.about(&held.placement).order(&order.requests).await?;
        let _arriving = held.arriving.read().await;
        let collector = Collector::begin(
            edge,
            &held.placement,
            TransferKind::Broadcast,
            announcement,
            &mut order.assembly,
        )?;
        edge.troubles.set(Concern::Delivery(order.tier), None);
        order.set(&Stage::Arriving);

        let reading = collector.assembly.reading();
        let turns = Semaphore::new(DECODINGS);
        let (collected, is_collected) = watch::channel(false);
        let collecting = async {
            collector.run().await?;
            order.turn = None;
            _ = collected.send(true);
            Ok(())
        };
        let decodings =
            order.queued.iter().zip(&order.requests).map(|(Queued { fetch, .. }, request)| {
                let reading = &reading;
                let turns = &turns;
                let mut is_collected = is_collected.clone();
                async move {
                    let turn = turns.acquire().await;
                    let decoded = decoding::decode(held, fetch, request, reading).await;
                    drop(turn);
                    // Whatever the decoding made of it, the rest of the broadcast is fetched.
                    let _ = is_collected.wait_for(|&is_collected| is_collected).await;
                    decoded.map(|()| self.finish(fetch)).err()
                }
            });
        let decodings: Vec<_> = decodings.collect();
        let decoding = async { Attempt::Ok(join_all(decodings).await) };
        Ok(try_join(collecting, decoding).await?.1)
    }

    fn finish(&self, fetch: &Fetch) {
        let unstored = locked(&fetch.progress).unstored.take();
        let Some(cause) = unstored else { return self.end(fetch, &Stage::Whole) };
        self.held.edge.room.note_failure(&cause);
        let error = AttemptError::about_a_file("store", &cause);
        tracing::error!("{error}");
        self.end(fetch, &Stage::Failed(error));
    }

    async fn retry(&self, mut queued: Queued, error: AttemptError) {
        queued.fetch.set(&Stage::Failed(error.clone()));
        queued.backoff.after(&error).await;
        if queued.backoff.failures().is_multiple_of(TRIES_OF_A_KEY) {
            self.abandon(queued.fetch.demand()).await;
        }
        let _ = self.senders[queued.fetch.tier()].send(queued);
    }

    async fn abandon(&self, demand: Demand) {
        let held = Arc::clone(&self.held);
        let _ = blocking(move || held.cache.abandon(&demand)).await;
    }
}
