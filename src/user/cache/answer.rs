//! Finds which of a cache's requests a broadcast is to be decoded for.
//!
//! A server may repeat an old broadcast, or answer one pending request and not another. Whether
//! decoding then succeeds must not show if two requests were alike. So a name is matched against
//! the ledger alone, and only the request that it picks is looked for in the broadcast.

use super::Cache;
use crate::format::ledger::{Issued, Ledger, ResolvedDemand};
use crate::scheme::Ticket;
use crate::user::broadcast::Broadcast;
use crate::user::demand::{self, Demand};
use crate::{Advice, Error, Result};

/// A request that a broadcast answers.
pub(crate) struct Answer {
    pub(crate) issued: Issued,
    /// What is to be written: what was asked for, or something else of the same bundle.
    pub(crate) wanted: ResolvedDemand,
}

impl Cache {
    /// What [`Engine::decode`](crate::Engine::decode) or a sibling would take from a broadcast.
    pub fn demand_in(&self, broadcast: &Broadcast) -> Result<Demand> {
        Ok(Demand::of(&self.catalog, &self.answer_in(broadcast)?.wanted))
    }

    pub(crate) fn answer_in(&self, broadcast: &Broadcast) -> Result<Answer> {
        self.catalog.expect_current(broadcast.placement(), broadcast.label())?;
        let ledger = self.ledger()?;
        let is_answered = |issued: &&Issued| {
            let has = |ticket| broadcast.manifest.find(self.user(), ticket).is_some();
            issued.tickets.iter().all(has)
        };
        let answered: Vec<&Issued> = ledger.issued.iter().filter(is_answered).collect();
        let named = broadcast.demand.as_ref().map(|it| it.resolve(&self.catalog)).transpose()?;

        let mut eligible: Vec<&Issued> = ledger.issued.iter().collect();
        if let Some(request) = &broadcast.request {
            self.owner().expect(request.owner, &request.label)?;
            eligible.retain(|issued| issued.tickets[0] == request.queries[0].ticket);
        } else if eligible.iter().any(|issued| !issued.decoded) {
            eligible.retain(|issued| !issued.decoded);
        }
        if let Some(named) = &named {
            self.keep_those_that_bring(named, &mut eligible);
        } else if broadcast.request.is_none() {
            self.expect_one(broadcast, &ledger, &answered)?;
        }
        match eligible.into_iter().rfind(is_answered) {
            Some(issued) => {
                let wanted = named.unwrap_or_else(|| issued.resolved.clone());
                Ok(Answer { issued: issued.clone(), wanted })
            }
            None => Err(self.not_served(broadcast, &ledger, &answered)),
        }
    }

    /// Of pending requests it keeps one: that for the very same thing, or else the latest.
    fn keep_those_that_bring(&self, named: &ResolvedDemand, requests: &mut Vec<&Issued>) {
        requests.retain(|issued| demand::brings(&self.catalog, &issued.resolved, named));
        if let Some(&latest) = requests.last()
            && !latest.decoded
        {
            let same = requests.iter().copied().find(|issued| issued.resolved == *named);
            *requests = vec![same.unwrap_or(latest)];
        }
    }

    /// A server could put two requests in one broadcast, and learn from a refusal that they differ.
    /// A cache that has read a feed does not trust the server, and refuses either way.
    fn expect_one(
        &self,
        broadcast: &Broadcast,
        ledger: &Ledger,
        answered: &[&Issued],
    ) -> Result<()> {
        let differ = answered.windows(2).any(|pair| pair[0].resolved != pair[1].resolved);
        if answered.len() < 2 || !(differ || ledger.has_digests) {
            return Ok(());
        }
        let shown =
            |issued: &&Issued| format!("\"{}\"", Demand::of(&self.catalog, &issued.resolved));
        let demands = answered.iter().map(shown).collect();
        Err(Error::Ambiguous { file: broadcast.label().to_owned(), demands })
    }

    /// The reason follows from what the broadcast answers, and never from what was wanted.
    fn not_served(&self, broadcast: &Broadcast, ledger: &Ledger, answered: &[&Issued]) -> Error {
        let user = self.user();
        let is_old = broadcast.request.is_none()
            && answered.iter().any(|issued| issued.decoded)
            && ledger.issued.iter().any(|issued| !issued.decoded);
        let reason = if is_old && answered.iter().all(|issued| issued.decoded) {
            format!(
                "it answers only other requests of user {user}, which have been decoded, while \
                 another is pending"
            )
        } else if !answered.is_empty() {
            format!("it answers only other requests of user {user}")
        } else if broadcast.manifest.entries.iter().any(|entry| entry.query.user == user) {
            format!(
                "user {user}'s request in it is not on this cache's record; new keys have freed \
                 its own, or another cache made it. Make a new request"
            )
        } else {
            format!("it has no request from user {user}; deliver again with that user's request")
        };
        let advice = is_old.then_some(Advice::ChooseDecodedRequest);
        Error::NotServed { file: broadcast.label().to_owned(), reason, advice }
    }

    pub(crate) fn mark_decoded(&self, first_ticket: &Ticket) -> Result<()> {
        self.with_ledger(|ledger| {
            let mut ledger = self.without_recently_lost_keys(ledger)?;
            for issued in &mut ledger.issued {
                issued.decoded |= issued.tickets[0] == *first_ticket;
            }
            self.store.save(&ledger)
        })
    }
}
