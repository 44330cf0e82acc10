//! A cache's record of its keys and requests. It names the user's demands, so it is a secret.
//!
//! A key exists only while the ledger lists it. Replacing the ledger is therefore the one step by
//! which keys are added, spent and freed.

use std::collections::BTreeSet;

use zeroize::Zeroize;

use super::Owner;
use super::envelope::{Envelope, Kind, Reader, Sealed};
use super::keys::PackId;
use crate::scheme::Ticket;
use crate::storage::fields::Writer;
use crate::{Result, limits};

/// A demand, with files and bundles as their places in the catalog.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum ResolvedDemand {
    File(u32),
    /// Files in ascending order, each with its coefficient.
    Combination(Vec<(u32, u8)>),
    Bundle(u32),
}

impl Drop for ResolvedDemand {
    fn drop(&mut self) {
        match self {
            Self::File(index) | Self::Bundle(index) => index.zeroize(),
            Self::Combination(terms) => terms.zeroize(),
        }
    }
}

/// A request that has been made.
#[derive(Clone)]
pub(crate) struct Issued {
    pub(crate) resolved: ResolvedDemand,
    /// One for each query; where there are keys, these are spent.
    pub(crate) tickets: Vec<Ticket>,
    pub(crate) decoded: bool,
}

/// The unspent keys of one tier.
#[derive(Clone, Default)]
pub(crate) struct Stock {
    /// In the order of spending: the user's own, and then those from a server, each oldest first.
    tickets: Vec<Ticket>,
    own: usize,
}

impl Stock {
    pub(crate) fn tickets(&self) -> &[Ticket] {
        &self.tickets
    }

    /// How many of the keys the user drew.
    pub(crate) fn own(&self) -> usize {
        self.own
    }

    pub(crate) fn add_own(&mut self, ticket: Ticket) {
        self.tickets.insert(self.own, ticket);
        self.own += 1;
    }

    pub(crate) fn add_from_server(&mut self, ticket: Ticket) {
        self.tickets.push(ticket);
    }

    /// Takes the next `count` keys, which must be there.
    pub(crate) fn spend(&mut self, count: usize) -> Vec<Ticket> {
        self.own = self.own.saturating_sub(count);
        self.tickets.drain(..count).collect()
    }

    /// Its keys under other tickets, if each has one.
    pub(crate) fn renamed(&self, ticket: impl Fn(&Ticket) -> Option<Ticket>) -> Option<Self> {
        Some(Self {
            tickets: self.tickets.iter().map(ticket).collect::<Option<_>>()?,
            own: self.own,
        })
    }

    pub(crate) fn retain(&mut self, keep: impl Fn(&Ticket) -> bool) {
        self.own = self.tickets[..self.own].iter().filter(|ticket| keep(ticket)).count();
        self.tickets.retain(keep);
    }
}

/// What later editions are held to, beyond what the cache's catalog shows.
#[derive(Clone, Copy, PartialEq, Default)]
pub(crate) struct Trust {
    pub(crate) needs_trusted_catalog: bool,
    /// The smallest crowd of an earlier edition, if that was larger than the present one, or 0.
    pub(crate) crowd: u32,
}

#[derive(Clone)]
pub(crate) struct Ledger {
    pub(crate) owner: Owner,
    /// Every pack ever imported.
    pub(crate) packs: Vec<PackId>,
    /// One for each tier.
    pub(crate) stocks: Vec<Stock>,
    /// Whether the cache has read a feed, and so has digests.
    pub(crate) has_digests: bool,
    pub(crate) trust: Trust,
    /// Oldest first.
    pub(crate) issued: Vec<Issued>,
}

impl Ledger {
    pub(crate) fn new(owner: Owner, tiers: usize) -> Self {
        let stocks = vec![Stock::default(); tiers];
        Self {
            owner,
            packs: Vec::new(),
            stocks,
            has_digests: false,
            trust: Trust::default(),
            issued: Vec::new(),
        }
    }

    /// Unspent and spent alike.
    pub(crate) fn tickets(&self) -> impl Iterator<Item = &Ticket> {
        let unspent = self.stocks.iter().flat_map(Stock::tickets);
        unspent.chain(self.issued.iter().flat_map(|issued| &issued.tickets))
    }

    /// Forgets the unspent keys and the pending requests, and returns how many keys those were.
    pub(crate) fn discard_keys(&mut self) -> usize {
        let before = self.tickets().count();
        self.stocks.fill(Stock::default());
        self.issued.retain(|issued| issued.decoded);
        before - self.tickets().count()
    }

    pub(crate) fn ticket_set(&self) -> BTreeSet<Ticket> {
        self.tickets().copied().collect()
    }

    pub(crate) fn repeats_a_key(&self) -> bool {
        // Each request does this, and sorting numbers keeps a large stock from slowing it.
        let mut numbers: Vec<u128> = self.tickets().map(|&it| u128::from_ne_bytes(it)).collect();
        numbers.sort_unstable();
        numbers.windows(2).any(|pair| pair[0] == pair[1])
    }

    /// It has the lowest version that can express it.
    pub(crate) fn seal(&self) -> Result<Sealed> {
        let mut header = Writer::default();
        self.owner.write(&mut header);
        header.list(&self.packs, write_id);
        let is_bundle = |issued: &Issued| matches!(issued.resolved, ResolvedDemand::Bundle(_));
        if let [stock] = &self.stocks[..]
            && !self.has_digests
            && self.trust == Trust::default()
            && !self.issued.iter().any(is_bundle)
        {
            header.list(&stock.tickets, write_id).list(&self.issued, write_issued);
            return header.seal(Kind::Ledger);
        }
        header.u8(self.has_digests.into());
        header.list(&self.stocks, |writer, stock| {
            writer.u32(stock.own as u32).list(&stock.tickets, write_id);
        });
        header.list(&self.issued, write_issued);
        if self.trust == Trust::default() {
            return header.seal_version(Kind::Ledger, 2);
        }
        header.u8(self.trust.needs_trusted_catalog.into()).u32(self.trust.crowd);
        header.seal_version(Kind::Ledger, 3)
    }

    pub(crate) fn parse(envelope: &Envelope) -> Result<Self> {
        envelope.parse_whole(Kind::Ledger, |reader| {
            let owner = Owner::read(reader)?;
            let packs = reader.list(&limits::PACKS, Reader::array)?;
            let (has_digests, stocks) = if reader.version == 1 {
                (false, vec![Stock { own: 0, tickets: reader.list(&limits::KEYS, Reader::array)? }])
            } else {
                (reader.flag()?, reader.list(&limits::TIERS, read_stock)?)
            };
            let issued = reader.list(&limits::OPEN_REQUESTS, read_issued)?;
            let sound = stocks
                .iter()
                .all(|stock| stock.own <= if has_digests { stock.tickets.len() } else { 0 });
            reader.require(sound, "counts more keys as the user's own than it can have")?;
            let mut trust = Trust::default();
            if reader.version > 2 {
                trust = Trust { needs_trusted_catalog: reader.flag()?, crowd: reader.u32()? };
            }
            let ledger = Self { owner, packs, stocks, has_digests, trust, issued };
            reader.require(!ledger.repeats_a_key(), "lists a key twice").map(|()| ledger)
        })
    }
}

fn write_id(writer: &mut Writer, id: &[u8; 16]) {
    writer.array(id);
}

fn read_stock(reader: &mut Reader) -> Result<Stock> {
    Ok(Stock { own: reader.u32()? as usize, tickets: reader.list(&limits::KEYS, Reader::array)? })
}

fn write_issued(writer: &mut Writer, issued: &Issued) {
    writer.u8(issued.decoded.into()).list(&issued.tickets, write_id);
    match &issued.resolved {
        ResolvedDemand::File(file) => writer.u8(0).u32(*file),
        ResolvedDemand::Combination(terms) => {
            writer.u8(1).list(terms, |writer, &(file, weight)| _ = writer.u32(file).u8(weight))
        }
        ResolvedDemand::Bundle(bundle) => writer.u8(2).u32(*bundle),
    };
}

fn read_issued(reader: &mut Reader) -> Result<Issued> {
    let decoded = reader.u8()?;
    let tickets = reader.list(&limits::EXTENTS, Reader::array)?;
    reader.require(decoded <= 1, "has a request in an unknown state")?;
    let term = |reader: &mut Reader| Ok((reader.u32()?, reader.u8()?));
    let resolved = match reader.u8()? {
        0 => ResolvedDemand::File(reader.u32()?),
        1 => ResolvedDemand::Combination(reader.list(&limits::COMBINED_FILES, term)?),
        2 if reader.version > 1 => ResolvedDemand::Bundle(reader.u32()?),
        _ => return Err(reader.malformed("has a demand of an unknown kind")),
    };
    Ok(Issued { resolved, tickets, decoded: decoded == 1 })
}
