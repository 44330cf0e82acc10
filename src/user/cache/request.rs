//! Spends keys on requests.

use super::Cache;
use super::store::Item;
use crate::format::ledger::{Issued, Ledger};
use crate::scheme::{Secret, Ticket};
use crate::user::demand::{Demand, Goal};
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
            let own = ledger.stocks[goal.tier].own();
            let tickets = self.take_tickets(&mut ledger, layout, goal.targets.len())?;
            let mut request = self.compose(&goal, &tickets)?;
            if layout.needs_keys() {
                request.server_keys = tickets.len().saturating_sub(own);
            }
            ledger.issued.push(Issued { resolved: resolved.clone(), tickets, decoded: false });
            limits::OPEN_REQUESTS.check(ledger.issued.len() as u64, "decode some first")?;
            self.store.save(&ledger)?;
            Ok(request)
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
            let mut surplus = done.saturating_sub(DECODED_WITHOUT_KEYS);
            ledger.issued.retain(|issued| {
                let goes = surplus > 0 && is_done(issued);
                surplus -= usize::from(goes);
                !goes
            });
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
}
