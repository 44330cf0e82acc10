//! The broadcast: the queries that it answers, and a record for each round in each stripe.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use super::body::Body;
use super::envelope::{Envelope, Kind, Reader, Sealed};
use super::records::BodyReader;
use super::request::{read_query, vector_bytes, version_of, write_query};
use crate::catalog::PlacementId;
use crate::catalog::layout::Layout;
use crate::scheme::{Dimensions, Query, Ticket};
use crate::storage::fields::Writer;
use crate::text::escape;
use crate::{Error, Result, limits};

/// One of several equal shares of a delivery's stripes. It is written `3/8`, counting from 1.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug, serde::Serialize)]
pub struct Shard {
    index: u32,
    count: u32,
}

impl Shard {
    /// The whole delivery: shard 1 of 1.
    pub const WHOLE: Self = Self { index: 1, count: 1 };

    /// Shard `index` of `count`, counting from 1.
    pub fn new(index: u32, count: u32) -> Result<Self> {
        if !(1..=count).contains(&index) {
            let reason = format!("there is no shard {index}/{count}: I goes from 1 to COUNT");
            return Err(Error::invalid(reason));
        }
        limits::SHARDS.check(count.into(), "use fewer")?;
        Ok(Self { index, count })
    }

    /// Which shard this is, from 1.
    pub fn index(self) -> u32 {
        self.index
    }

    /// How many shards the delivery has.
    pub fn count(self) -> u32 {
        self.count
    }

    /// This shard's share of `0..stripes`.
    pub(crate) fn share(self, stripes: u64) -> Range<u64> {
        let boundary = |index: u32| stripes * u64::from(index) / u64::from(self.count);
        boundary(self.index - 1)..boundary(self.index)
    }
}

impl fmt::Display for Shard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.index, self.count)
    }
}

impl FromStr for Shard {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.split_once('/').map(|(i, count)| (i.trim().parse(), count.trim().parse())) {
            Some((Ok(index), Ok(count))) => Self::new(index, count),
            _ => Err(Error::invalid(format!(
                "\"{}\" is no shard; write I/COUNT, as in 3/8",
                escape(text)
            ))),
        }
    }
}

/// The round that serves a query in one part: a record of a section.
#[derive(Clone, Copy, PartialEq, Eq, Default)]
pub(crate) struct Seat {
    pub(crate) section: u32,
    pub(crate) record: u32,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) query: Query,
    /// One for each part of its tier.
    pub(crate) seats: Vec<Seat>,
}

/// What all the shards of a broadcast say alike.
#[derive(PartialEq, Eq)]
pub(crate) struct Manifest {
    pub(crate) placement: PlacementId,
    /// In strictly ascending order of user, then ticket.
    pub(crate) entries: Vec<Entry>,
}

impl Manifest {
    pub(crate) fn find(&self, user: u32, ticket: &Ticket) -> Option<&Entry> {
        let key = |entry: &Entry| (entry.query.user, entry.query.ticket);
        self.entries.binary_search_by_key(&(user, *ticket), key).ok().map(|at| &self.entries[at])
    }

    /// The users served, each once.
    pub(crate) fn users(&self) -> Vec<u32> {
        let mut users: Vec<u32> = self.entries.iter().map(|entry| entry.query.user).collect();
        users.dedup();
        users
    }

    /// There must be an entry.
    pub(crate) fn seal(&self, shard: Shard, body: &Body) -> Result<Sealed> {
        self.header(shard, body).seal_version(Kind::Broadcast, version_of(&self.entries[0].query))
    }

    fn header(&self, shard: Shard, body: &Body) -> Writer {
        let mut header = Writer::default();
        header.array(&self.placement.0).u32(shard.index).u32(shard.count);
        header.list(&self.entries, |writer, entry| {
            write_query(writer.u32(entry.query.user), &entry.query);
            writer.list(&entry.seats, |writer, seat| _ = writer.u32(seat.section).u32(seat.record));
        });
        body.write(&mut header);
        header
    }
}

pub(super) fn full_round_bytes(layout: &Layout) -> u64 {
    let body = layout.body(Dimensions::full_round_record);
    let (fixed, each) = header_bytes(layout, &body, layout.slots().into());
    body.len().saturating_add(fixed + each * u64::from(layout.active()))
}

/// A bound on the header that answers so many queries, if the library had so many slots. At worst,
/// each query has a round and a section to itself.
pub(crate) fn header_bound(layout: &Layout, queries: u64, slots: u64) -> u64 {
    let (fixed, each) = header_bytes(layout, &Body::new(Vec::new()), slots);
    let sections =
        header_bytes(layout, &layout.body(Dimensions::full_round_record), slots).0 - fixed;
    fixed + queries * (each + sections)
}

/// The size of the envelope without its entries, and that of an entry for so many slots.
pub(crate) fn header_bytes(layout: &Layout, body: &Body, slots: u64) -> (u64, u64) {
    let masking = layout.masking();
    let seats = vec![Seat::default(); layout.parts().len()];
    let form = masking.form;
    let query = Query { user: 0, ticket: Ticket::default(), vector: Vec::new(), shift: 0, form };
    let entry = Entry { query, seats };
    let [one, two] = [1, 2].map(|count| {
        let manifest =
            Manifest { placement: PlacementId([0; 32]), entries: vec![entry.clone(); count] };
        manifest.header(Shard::WHOLE, body).sealed_len()
    });
    let vector = if masking.vector_len() > 0 { vector_bytes(form, slots as usize) } else { 0 };
    (2 * one - two, two - one + vector as u64)
}

/// One file of a broadcast.
pub(crate) struct ShardFile {
    pub(crate) shard: Shard,
    pub(crate) reader: BodyReader,
}

impl ShardFile {
    pub(crate) fn parse(envelope: &Envelope) -> Result<(Manifest, Self)> {
        let (manifest, shard, body) = envelope.parse(Kind::Broadcast, |reader| {
            let placement = PlacementId(reader.array()?);
            let shard = Shard::new(reader.u32()?, reader.u32()?);
            let shard = shard.map_err(|_| reader.malformed("names an impossible shard"))?;
            let entries = reader.list(&limits::QUERIES, read_entry)?;
            let body = Body::read(reader)?;

            let order = |entry: &Entry| (entry.query.user, entry.query.ticket);
            let sorted = entries.is_sorted_by(|a, b| order(a) < order(b));
            reader.require(sorted, "lists its queries out of order")?;
            let seated = entries.iter().flat_map(|entry| &entry.seats).all(|seat| {
                let section = body.sections().get(seat.section as usize);
                section.is_some_and(|section| (seat.record as usize) < section.records.len())
            });
            reader.require(seated, "seats a query in a round that it lacks")?;
            let mut sections = body.sections().iter();
            let shared =
                sections.all(|section| section.stripes == shard.share(section.striping.stripes()));
            reader.require(shared, "covers other stripes than its shard's")?;
            Ok((Manifest { placement, entries }, shard, body))
        })?;
        let reader = BodyReader::new(envelope, body);
        reader.expect_size()?;
        Ok((manifest, Self { shard, reader }))
    }

    pub(crate) fn label(&self) -> &str {
        self.reader.source().label()
    }
}

fn read_entry(reader: &mut Reader) -> Result<Entry> {
    let user = reader.u32()?;
    let query = read_query(reader, user)?;
    let seat = |reader: &mut Reader| Ok(Seat { section: reader.u32()?, record: reader.u32()? });
    Ok(Entry { query, seats: reader.list(&limits::PARTS, seat)? })
}
