//! What a user sends to the server.

use std::collections::BTreeSet;
use std::fmt;

use super::Owner;
use super::envelope::{Envelope, Kind, Reader};
use crate::catalog::PlacementId;
use crate::catalog::tiers::Tiers;
use crate::scheme::{Query, QueryForm};
use crate::storage::Source;
use crate::storage::fields::Writer;
use crate::{Catalog, Error, Result, limits};

/// One user's request for a file or a combination. In a private placement it is safe to send in
/// the clear: it shows who asks, in which tier, and for how many slots, but not for which.
#[derive(Clone)]
pub struct Request {
    pub(crate) owner: Owner,
    /// One for each slot of the file, in order; never empty.
    pub(crate) queries: Vec<Query>,
    /// What errors call it.
    pub(crate) label: String,
    bytes: Vec<u8>,
    /// It is not among the bytes.
    pub(crate) server_keys: usize,
}

impl Request {
    pub(crate) fn new(owner: Owner, queries: Vec<Query>) -> Result<Self> {
        let mut header = Writer::default();
        owner.write(&mut header);
        let version = version_of(&queries[0]);
        let bytes =
            header.list(&queries, write_query).seal_version(Kind::Request, version)?.bytes.to_vec();
        Ok(Self {
            owner,
            queries,
            label: format!("the request of user {}", owner.user),
            bytes,
            server_keys: 0,
        })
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
            reader.require(
                queries.iter().all(|query| query.form == queries[0].form),
                "spans tiers",
            )?;
            let tickets: BTreeSet<_> = queries.iter().map(|query| query.ticket).collect();
            reader.require(tickets.len() == queries.len(), "uses one key twice")?;
            let label = envelope.source.label().to_owned();
            let bytes = envelope.sealed.bytes.to_vec();
            Ok(Self { owner, queries, label, bytes, server_keys: 0 })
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

    /// How many keys that a server drew were spent by the call that made it. That server can read
    /// the request. It is 0 for a request that was read, or repeated.
    pub fn server_keys(&self) -> usize {
        self.server_keys
    }

    /// The tier that it asks in, from 0.
    pub fn tier(&self) -> usize {
        self.queries[0].tier()
    }

    pub(crate) fn expect(&self, placement: PlacementId, tiers: &Tiers) -> Result<()> {
        placement.expect(self.owner.placement, &self.label)?;
        let masking = tiers.get(self.tier()).map(|layout| layout.masking());
        if masking.is_some_and(|masking| self.queries.iter().all(|query| masking.fits_query(query)))
        {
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

/// The format version of a file that has such queries.
pub(super) fn version_of(query: &Query) -> u32 {
    1 + u32::from(query.form.tier.is_some())
}

/// The bytes that a vector of `len` elements takes in a query.
pub(super) fn vector_bytes(form: QueryForm, len: usize) -> usize {
    if form.bits { len.div_ceil(8) } else { len }
}

pub(super) fn write_query(writer: &mut Writer, query: &Query) {
    writer.array(&query.ticket);
    if let Some(tier) = query.form.tier {
        writer.u32(tier).u8(query.form.bits.into());
    }
    writer.u32(query.vector.len() as u32);
    if query.form.bits {
        let byte = |bits: &[u8]| bits.iter().rfold(0, |byte, bit| byte << 1 | bit);
        writer.array(&query.vector.chunks(8).map(byte).collect::<Vec<u8>>());
    } else {
        writer.array(&query.vector);
    }
    writer.u32(query.shift);
}

pub(super) fn read_query(reader: &mut Reader, user: u32) -> Result<Query> {
    let ticket = reader.array()?;
    let mut form = QueryForm::default();
    if reader.version > 1 {
        form = QueryForm { tier: Some(reader.count(&limits::TIERS)?), bits: reader.flag()? };
    }
    let len = reader.count(&limits::SLOTS)? as usize;
    let mut vector = reader.take(vector_bytes(form, len))?.to_vec();
    if form.bits {
        vector = vector.iter().flat_map(|byte| (0..8).map(move |bit| byte >> bit & 1)).collect();
        reader.require(!vector.split_off(len).contains(&1), "has bits beyond a query's end")?;
    }
    Ok(Query { user, ticket, vector, shift: reader.u32()?, form })
}

impl Catalog {
    /// Checks that a request is well formed for this placement. A server that gathers requests
    /// can so turn a bad one away at once, where it would otherwise fail the whole delivery.
    pub fn check_request(&self, request: &Request) -> Result<()> {
        self.expect_current(request.placement(), &request.label).map_err(|error| {
            let Some(made) = self.edition_of(request.placement()) else { return error };
            error.advising(Self::updates_after(request.placement(), made + 1, self.edition()))
        })?;
        request.expect(self.id(), self.tiers())?;
        // Each query costs the server a round, so a short request could order thousands.
        let slots = request.slots();
        let most = self.most_extents(request.tier());
        if slots > most {
            let reason = format!("it asks for {slots} slots, and no file lies in more than {most}");
            return Err(Error::damaged(&request.label, reason));
        }
        Ok(())
    }
}
