//! A cache's record of its keys and requests. It names the user's demands, so it is a secret.
//!
//! A key exists only while the ledger lists it. Replacing the ledger is therefore the one step by
//! which keys are added, spent and freed.

use std::collections::BTreeSet;

use zeroize::Zeroize;

use super::envelope::{Envelope, Kind, Reader, Sealed, Writer};
use super::keys::PackId;
use super::{Owner, edition};
use crate::scheme::Ticket;
use crate::{Result, limits};

/// A demand, with files as their places in the catalog.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum ResolvedDemand {
    File(u32),
    /// Files in ascending order, each with its coefficient.
    Combination(Vec<(u32, u8)>),
}

impl Drop for ResolvedDemand {
    fn drop(&mut self) {
        match self {
            Self::File(file) => file.zeroize(),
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

#[derive(Clone)]
pub(crate) struct Ledger {
    pub(crate) owner: Owner,
    /// Every pack ever imported.
    pub(crate) packs: Vec<PackId>,
    /// In the order of spending: the user's own, and then those from a server, each oldest first.
    unspent: Vec<Ticket>,
    /// How many of those the user drew.
    own: usize,
    /// Whether the cache has read a feed, and so has digests.
    pub(crate) has_digests: bool,
    /// Oldest first.
    pub(crate) issued: Vec<Issued>,
}

impl Ledger {
    pub(crate) fn new(owner: Owner, unspent: Vec<Ticket>) -> Self {
        Self { owner, packs: Vec::new(), unspent, own: 0, has_digests: false, issued: Vec::new() }
    }

    pub(crate) fn unspent(&self) -> &[Ticket] {
        &self.unspent
    }

    /// How many of the unspent keys the user drew.
    pub(crate) fn own(&self) -> usize {
        self.own
    }

    pub(crate) fn add_own(&mut self, tickets: &[Ticket]) {
        self.unspent.splice(self.own..self.own, tickets.iter().copied());
        self.own += tickets.len();
        self.has_digests = true;
    }

    pub(crate) fn add_pack(&mut self, pack: PackId, tickets: &[Ticket]) {
        self.packs.push(pack);
        self.unspent.extend(tickets);
    }

    /// Takes the next `count` unspent keys, which must be there.
    pub(crate) fn spend(&mut self, count: usize) -> Vec<Ticket> {
        self.own = self.own.saturating_sub(count);
        self.unspent.drain(..count).collect()
    }

    /// Strikes off the other keys, and the requests that were made with them.
    pub(crate) fn keep_keys(&mut self, keep: impl Fn(&Ticket) -> bool) {
        self.own = self.unspent[..self.own].iter().filter(|ticket| keep(ticket)).count();
        self.unspent.retain(&keep);
        self.issued.retain(|issued| issued.tickets.iter().all(&keep));
    }

    /// Unspent and spent alike.
    pub(crate) fn tickets(&self) -> impl Iterator<Item = &Ticket> {
        self.unspent.iter().chain(self.issued.iter().flat_map(|issued| &issued.tickets))
    }

    pub(crate) fn ticket_set(&self) -> BTreeSet<Ticket> {
        self.tickets().copied().collect()
    }

    /// A cache that has read no feed keeps version 1, which every release reads.
    pub(crate) fn seal(&self) -> Result<Sealed> {
        let mut header = Writer::default();
        self.owner.write(&mut header);
        header.list(&self.packs, write_id);
        if !self.has_digests {
            header.list(&self.unspent, write_id).list(&self.issued, write_issued);
            return header.seal(Kind::Ledger);
        }
        header.list(&self.issued, write_issued);
        edition::write(&mut header, |tier| {
            tier.u8(self.has_digests.into()).u32(self.own as u32).list(&self.unspent, write_id);
        });
        header.seal_version(Kind::Ledger, 2)
    }

    pub(crate) fn parse(envelope: &Envelope) -> Result<Self> {
        envelope.parse_whole(Kind::Ledger, |reader| {
            let (owner, packs) =
                (Owner::read(reader)?, reader.list(&limits::PACKS, Reader::array)?);
            let keys = |reader: &mut Reader| reader.list(&limits::KEYS, Reader::array);
            let requests = |reader: &mut Reader| reader.list(&limits::OPEN_REQUESTS, read_issued);
            let ledger = if envelope.version == 1 {
                let unspent = keys(reader)?;
                Self { packs, issued: requests(reader)?, ..Self::new(owner, unspent) }
            } else {
                let issued = requests(reader)?;
                let (has_digests, own, unspent) = edition::read(reader, |tier| {
                    Ok((tier.flag()?, tier.u32()? as usize, keys(tier)?))
                })?;
                let most_own = if has_digests { unspent.len() } else { 0 };
                reader.require(
                    own <= most_own,
                    "counts more keys as the user's own than it can have",
                )?;
                Self { owner, packs, unspent, own, has_digests, issued }
            };
            reader.require(!ledger.repeats_a_key(), "lists a key twice").map(|()| ledger)
        })
    }

    pub(crate) fn repeats_a_key(&self) -> bool {
        self.ticket_set().len() < self.tickets().count()
    }
}

fn write_id(writer: &mut Writer, id: &[u8; 16]) {
    writer.array(id);
}

fn write_issued(writer: &mut Writer, issued: &Issued) {
    writer.u8(issued.decoded.into()).list(&issued.tickets, write_id);
    match &issued.resolved {
        ResolvedDemand::File(file) => writer.u8(0).u32(*file),
        ResolvedDemand::Combination(terms) => {
            writer.u8(1).list(terms, |writer, &(file, weight)| _ = writer.u32(file).u8(weight))
        }
    };
}

fn read_issued(reader: &mut Reader) -> Result<Issued> {
    let (decoded, tickets) = (reader.u8()?, reader.list(&limits::EXTENTS, Reader::array)?);
    reader.require(decoded <= 1, "has a request in an unknown state")?;
    let term = |reader: &mut Reader| Ok((reader.u32()?, reader.u8()?));
    let resolved = match reader.u8()? {
        0 => ResolvedDemand::File(reader.u32()?),
        1 => ResolvedDemand::Combination(reader.list(&limits::COMBINED_FILES, term)?),
        _ => return Err(reader.malformed("has a demand of an unknown kind")),
    };
    Ok(Issued { resolved, tickets, decoded: decoded == 1 })
}
