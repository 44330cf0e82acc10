//! A cache's record of its keys and requests. It names the user's demands, so it is a secret.
//!
//! A key exists only while the ledger lists it. Replacing the ledger is therefore the one step by
//! which keys are added, spent and freed.

use std::collections::BTreeSet;

use zeroize::Zeroize;

use super::Owner;
use super::envelope::{Envelope, Kind, Reader, Sealed, Writer};
use super::keys::PackId;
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
    /// Oldest first.
    pub(crate) unspent: Vec<Ticket>,
    /// Oldest first.
    pub(crate) issued: Vec<Issued>,
}

impl Ledger {
    pub(crate) fn new(owner: Owner, unspent: Vec<Ticket>) -> Self {
        Self { owner, packs: Vec::new(), unspent, issued: Vec::new() }
    }

    /// Unspent and spent alike.
    pub(crate) fn tickets(&self) -> impl Iterator<Item = &Ticket> {
        self.unspent.iter().chain(self.issued.iter().flat_map(|issued| &issued.tickets))
    }

    pub(crate) fn ticket_set(&self) -> BTreeSet<Ticket> {
        self.tickets().copied().collect()
    }

    pub(crate) fn seal(&self) -> Result<Sealed> {
        let id = |writer: &mut Writer, id: &[u8; 16]| _ = writer.array(id);
        let mut header = Writer::default();
        self.owner.write(&mut header);
        header.list(&self.packs, id).list(&self.unspent, id);
        header.list(&self.issued, |writer, issued| {
            writer.u8(issued.decoded.into()).list(&issued.tickets, id);
            match &issued.resolved {
                ResolvedDemand::File(file) => writer.u8(0).u32(*file),
                ResolvedDemand::Combination(terms) => writer
                    .u8(1)
                    .list(terms, |writer, &(file, weight)| _ = writer.u32(file).u8(weight)),
            };
        });
        header.seal(Kind::Ledger)
    }

    pub(crate) fn parse(envelope: &Envelope) -> Result<Self> {
        envelope.parse_whole(Kind::Ledger, |reader| {
            let ledger = Self {
                owner: Owner::read(reader)?,
                packs: reader.list(&limits::PACKS, Reader::array)?,
                unspent: reader.list(&limits::KEYS, Reader::array)?,
                issued: reader.list(&limits::OPEN_REQUESTS, read_issued)?,
            };
            let distinct = ledger.ticket_set().len() == ledger.tickets().count();
            reader.require(distinct, "lists a key twice").map(|()| ledger)
        })
    }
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
