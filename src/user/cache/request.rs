//! Spends keys on requests, and finds those requests again in a broadcast.

use super::Cache;
use super::store::Item;
use crate::format::ledger::{Issued, Ledger};
use crate::scheme::{Secret, Ticket};
use crate::user::broadcast::{Broadcast, Wanted};
use crate::user::demand::{self, Demand, Goal};
use crate::{Advice, Error, Layout, Request, Result, limits};

/// Without keys there are no imports to clear the ledger, so it keeps only so many decoded requests.
const DECODED_WITHOUT_KEYS: usize = 64;

impl Cache {
    /// Makes a request, and spends a key for each slot that it needs.
    ///
    /// The keys are recorded as spent, durably, before this returns. Until the request has been
    /// decoded, asking for the same thing again returns the same bytes and spends nothing.
    pub fn request(&self, demand: &Demand) -> Result<Request> {
        let resolved = demand.resolve(&self.catalog)?;
        let goal = Goal::new(&self.catalog, &resolved)?;
        let layout = &self.catalog.tiers()[goal.tier];
        self.with_ledger(|ledger| {
            let mut ledger = self.without_recently_lost_keys(ledger)?;
            // Not every loss shows in a folder's times, so the keys to be used are looked for too.
            let pending = ledger.issued.iter().find(|old| !old.decoded && old.resolved == resolved);
            let tickets = pending.map_or(ledger.stocks[goal.tier].tickets(), |old| &old.tickets);
            let is_gone = |&ticket| matches!(self.store.open(Item::Key(ticket)), Ok(None));
            if layout.needs_keys() && tickets.iter().take(goal.targets.len()).any(is_gone) {
                ledger = self.without_lost_keys(ledger)?;
            }
            if let Some(old) =
                ledger.issued.iter().find(|old| !old.decoded && old.resolved == resolved)
            {
                self.store.settle()?;
                return self.compose(&goal, &old.tickets);
            }
            let tickets = self.take_tickets(&mut ledger, layout, goal.targets.len())?;
            let request = self.compose(&goal, &tickets)?;
            ledger.issued.push(Issued { resolved: resolved.clone(), tickets, decoded: false });
            limits::OPEN_REQUESTS.check(ledger.issued.len() as u64, "decode some first")?;
            self.store.save(&ledger).map(|()| request)
        })
    }

    /// Gives up a pending request, and deletes its keys. Returns whether there was one. Asking for
    /// the same thing again then spends new keys, and the request's broadcast no longer decodes.
    pub fn abandon(&self, demand: &Demand) -> Result<bool> {
        let resolved = demand.resolve(&self.catalog)?;
        self.with_ledger(|ledger| {
            let mut ledger = self.without_recently_lost_keys(ledger)?;
            let is_it = |issued: &Issued| !issued.decoded && issued.resolved == resolved;
            let Some(place) = ledger.issued.iter().position(is_it) else { return Ok(false) };
            ledger.issued.remove(place);
            self.store.save(&ledger)?;
            self.store.discard_unlisted(&ledger);
            Ok(true)
        })
    }

    fn take_tickets(
        &self,
        ledger: &mut Ledger,
        layout: &Layout,
        needed: usize,
    ) -> Result<Vec<Ticket>> {
        if !layout.needs_keys() {
            let is_done = |issued: &Issued| issued.decoded && !self.tier_of(issued).needs_keys();
            let done = ledger.issued.iter().filter(|issued| is_done(issued)).count();
            let mut surplus = 0..done.saturating_sub(DECODED_WITHOUT_KEYS);
            ledger.issued.retain(|issued| !is_done(issued) || surplus.next().is_none());
            return (0..needed).map(|_| self.entropy.identifier()).collect();
        }
        let stock = &mut ledger.stocks[layout.tier()];
        let left = stock.tickets().len();
        if left < needed {
            return Err(Error::NoKeys { user: self.user(), needed, left });
        }
        Ok(stock.spend(needed))
    }

    fn compose(&self, goal: &Goal, tickets: &[Ticket]) -> Result<Request> {
        let layout = &self.catalog.tiers()[goal.tier];
        let mut queries = Vec::new();
        let vector_bytes = layout.masking().vector_len() * tickets.len();
        limits::HEADER_BYTES.check(vector_bytes as u64, Advice::LargerSlots)?;
        for (target, ticket) in goal.targets.iter().zip(tickets) {
            let secret = self.key(layout, ticket)?.map_or_else(Secret::default, |key| key.secret);
            queries.push(layout.masking().query(
                self.user(),
                *ticket,
                &secret,
                &target.vector(layout),
            ));
        }
        Request::new(self.owner(), queries)
    }

    /// What [`Engine::decode`](crate::Engine::decode) or a sibling would take from a broadcast.
    pub fn demand_in(&self, broadcast: &Broadcast) -> Result<Demand> {
        self.answered_by(broadcast).map(|issued| Demand::of(&self.catalog, &issued.resolved))
    }

    /// The one request of this cache that is to be decoded from the broadcast. Its demand is the
    /// one that was chosen, which may be another of the same bundle.
    pub(crate) fn answered_by(&self, broadcast: &Broadcast) -> Result<Issued> {
        self.catalog.expect_current(broadcast.placement(), broadcast.label())?;
        let user = self.user();
        let file = broadcast.label().to_owned();
        let Ledger { issued: mut answered, has_digests, .. } = self.ledger()?;
        answered.retain(|issued| {
            issued.tickets.iter().all(|t| broadcast.manifest.find(user, t).is_some())
        });
        let any_answered = !answered.is_empty();
        match &broadcast.wanted {
            None => {}
            Some(Wanted::Demand(demand)) => {
                let resolved = demand.resolve(&self.catalog)?;
                answered
                    .retain(|issued| demand::brings(&self.catalog, &issued.resolved, &resolved));
                for issued in &mut answered {
                    issued.resolved = resolved.clone();
                }
            }
            Some(Wanted::Request(request)) => {
                self.owner().expect(request.owner, &request.label)?;
                answered.retain(|issued| issued.tickets[0] == request.queries[0].ticket);
            }
        }
        // A server could put two requests in one broadcast, and learn from a refusal that they
        // differ. A cache that has read a feed does not trust the server, and refuses either way.
        let is_open = has_digests && broadcast.wanted.is_none() && answered.len() > 1;
        if is_open || answered.iter().any(|issued| issued.resolved != answered[0].resolved) {
            let shown =
                |issued: &Issued| format!("\"{}\"", Demand::of(&self.catalog, &issued.resolved));
            return Err(Error::Ambiguous { file, demands: answered.iter().map(shown).collect() });
        }
        answered.pop().ok_or_else(|| {
            let reason = if any_answered {
                format!("it answers only other requests of user {user}")
            } else if broadcast.manifest.entries.iter().any(|entry| entry.query.user == user) {
                format!(
                    "user {user}'s request in it is not on this cache's record; new keys have freed \
                     its own, or another cache made it. Make a new request"
                )
            } else {
                format!("it has no request from user {user}; deliver again with that user's request")
            };
            Error::NotServed { file, reason }
        })
    }

    pub(crate) fn mark_decoded(&self, first_ticket: &Ticket) -> Result<()> {
        self.with_ledger(|ledger| {
            let mut ledger = self.without_recently_lost_keys(ledger)?;
            let own = ledger.issued.iter_mut().filter(|issued| issued.tickets[0] == *first_ticket);
            for issued in own {
                issued.decoded = true;
            }
            self.store.save(&ledger)
        })
    }
}
