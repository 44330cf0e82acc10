//! What a user sends to the server.

use std::collections::BTreeSet;
use std::fmt;

use super::envelope::{Envelope, Kind, Reader, Writer};
use super::layout::Layout;
use super::{Owner, PlacementId};
use crate::scheme::Query;
use crate::storage::Source;
use crate::{Error, Result, limits};

/// One user's request for a file or a combination. In a private placement it is safe to send in
/// the clear: it shows who asks and for how many slots, and nothing about which.
#[derive(Clone)]
pub struct Request {
    pub(crate) owner: Owner,
    /// One for each slot of the file, in order; never empty.
    pub(crate) queries: Vec<Query>,
    /// What errors call it.
    pub(crate) label: String,
    bytes: Vec<u8>,
}

impl Request {
    pub(crate) fn new(owner: Owner, queries: Vec<Query>) -> Result<Self> {
        let mut header = Writer::default();
        owner.write(&mut header);
        let bytes = header.list(&queries, write_query).seal(Kind::Request)?.bytes.to_vec();
        Ok(Self { owner, queries, label: format!("the request of user {}", owner.user), bytes })
    }

    /// Reads a request, and checks that it is intact.
    pub fn read(source: impl Into<Source>) -> Result<Self> {
        Self::parse(&Envelope::read(&source.into(), 0)?)
    }

    pub(crate) fn parse(envelope: &Envelope) -> Result<Self> {
        envelope.parse_whole(Kind::Request, |reader| {
            let owner = Owner::read(reader)?;
            let queries = reader.list(&limits::EXTENTS, |reader| read_query(reader, owner.user))?;
            reader.require(!queries.is_empty(), "asks for nothing")?;
            let tickets: BTreeSet<_> = queries.iter().map(|query| query.ticket).collect();
            reader.require(tickets.len() == queries.len(), "uses one key twice")?;
            let (label, bytes) =
                (envelope.source.label().to_owned(), envelope.sealed.bytes.to_vec());
            Ok(Self { owner, queries, label, bytes })
        })
    }

    /// The request as it is stored and sent.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The user who asks.
    pub fn user(&self) -> u32 {
        self.owner.user
    }

    /// The placement that the user's cache is from.
    pub fn placement(&self) -> PlacementId {
        self.owner.placement
    }

    /// How many slots it asks for. Each takes a key, and a seat in a round.
    pub fn slots(&self) -> usize {
        self.queries.len()
    }

    pub(crate) fn expect(&self, placement: PlacementId, layout: &Layout) -> Result<()> {
        placement.expect(self.owner.placement, &self.label)?;
        let masking = layout.masking();
        if self.queries.iter().all(|query| masking.fits_query(query)) {
            return Ok(());
        }
        Err(Error::damaged(&self.label, "its header disagrees with the catalog"))
    }
}

impl PartialEq for Request {
    fn eq(&self, other: &Self) -> bool {
        self.bytes == other.bytes
    }
}

impl Eq for Request {}

/// Without privacy the queries are the demand, so they stay out of logs.
impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Request");
        fields.field("user", &self.user()).field("slots", &self.slots()).finish_non_exhaustive()
    }
}

pub(super) fn write_query(writer: &mut Writer, query: &Query) {
    writer.array(&query.ticket).bytes(&query.vector).u32(query.shift);
}

pub(super) fn read_query(reader: &mut Reader, user: u32) -> Result<Query> {
    let (ticket, vector) = (reader.array()?, reader.bytes(&limits::SLOTS)?.to_vec());
    Ok(Query { user, ticket, vector, shift: reader.u32()? })
}
