//! Recovers a demand from a broadcast, a cache and a key, and verifies it.

use std::io::Write;
use std::ops::Range;

use super::cache::demand::{Goal, Target};
use super::checked::Checked;
use super::job::PartJob;
use super::ordered::{Ordered, Turn};
use super::progress::{Monitor, Phase};
use super::{Broadcast, Cache, Engine, Work};
use crate::backend::Stripe;
use crate::format::body::Address;
use crate::format::broadcast::{Entry, Manifest, Seat, ShardFile};
use crate::format::keys::Key;
use crate::format::records::{BodyReader, RecordReader};
use crate::program::Program;
use crate::scheme::{self, Holder, Query, Secret, Ticket};
use crate::{Demand, Error, OutputFile, Part, Result};

const ROLE: &str = "the decoded file";

/// What [`Engine::decode`] did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Decoded {
    /// What the request had asked for.
    pub demand: Demand,
    /// The size of what was written.
    pub bytes: u64,
    /// Whether the cache could note that the request is answered. If not, as on a read-only disk,
    /// the request stays pending, and asking again repeats it.
    pub recorded: bool,
    /// What the back end did.
    pub work: Work,
}

impl Engine {
    /// Writes what the cache's user asked for, stripe by stripe, and verifies it.
    ///
    /// Each stripe is written only after its inputs pass their checksums. The hash of the whole, or
    /// for a combination its fingerprint, is known only at the end, so after an error discard what
    /// was written. The same broadcast decodes again until [`Cache::import`] frees its key.
    ///
    /// Whatever the demand was, the same bytes of the broadcast are read and checked.
    pub fn decode(
        &self,
        cache: &Cache,
        broadcast: Broadcast,
        output: impl Write + Send,
    ) -> Result<Decoded> {
        self.decode_and_keep(cache, broadcast, output, |_| Ok(()))
    }

    /// Decodes into a file, which is committed once it is verified. Only then does the request
    /// count as decoded, so no fault can cost both the file and its key.
    pub fn decode_to_file(
        &self,
        cache: &Cache,
        broadcast: Broadcast,
        output: OutputFile,
    ) -> Result<Decoded> {
        self.decode_and_keep(cache, broadcast, output, OutputFile::commit)
    }

    fn decode_and_keep<W: Write + Send>(
        &self,
        cache: &Cache,
        mut broadcast: Broadcast,
        output: W,
        keep: impl FnOnce(W) -> Result<()>,
    ) -> Result<Decoded> {
        cache.catalog().id().expect(broadcast.placement(), broadcast.label())?;
        let issued = cache.answered_by(&broadcast)?;
        let goal = Goal::new(cache.catalog(), &issued.resolved)?;
        if goal.targets.len() > 1 {
            // The slots of one file are interleaved in the broadcast, but are written in turn.
            let spooled =
                |file: ShardFile| Ok(ShardFile { reader: file.reader.spooled()?, ..file });
            broadcast.shards = broadcast.shards.into_iter().map(spooled).collect::<Result<_>>()?;
        }

        let monitor = Monitor::start(self, Phase::Decode, goal.bytes())?;
        let mut output = Checked::new(output, goal.expected);
        let mut decoding = Decoding {
            engine: self,
            cache,
            broadcast: &broadcast,
            monitor: &monitor,
            work: self.no_work(),
        };
        for (target, ticket) in goal.targets.iter().zip(&issued.tickets) {
            decoding.slot(target, ticket, &mut output)?;
        }
        broadcast.shards.iter().try_for_each(|file| file.reader.expect_end())?;
        output.flush().map_err(|cause| Error::io("write", ROLE, cause))?;

        if !output.is_as_expected() {
            let reason = format!(
                "what {} decodes to is not what the catalog describes, though every checksum on the \
                 way was right; the server's library, the cache or a back end is at fault",
                broadcast.label()
            );
            return Err(Error::Verification { reason });
        }
        keep(output.into_inner())?;
        let recorded = issued.decoded || cache.mark_decoded(&issued.tickets[0]).is_ok();
        let demand = Demand::of(cache.catalog(), &issued.resolved);
        Ok(Decoded { demand, bytes: monitor.done(), recorded, work: decoding.work })
    }
}

struct Decoding<'a> {
    engine: &'a Engine,
    cache: &'a Cache,
    broadcast: &'a Broadcast,
    monitor: &'a Monitor<'a>,
    work: Work,
}

impl Decoding<'_> {
    /// Decodes the answer to one query.
    fn slot(
        &mut self,
        target: &Target,
        ticket: &Ticket,
        output: &mut (dyn Write + Send),
    ) -> Result<()> {
        let (cache, Broadcast { manifest, shards, .. }) = (self.cache, self.broadcast);
        let layout = cache.catalog().layout();
        let (key, no_secret) = (cache.key(ticket)?, Secret::default());
        let secret = key.as_ref().map_or(&no_secret, |key| &key.secret);
        let demand = target.vector(layout);
        let query = layout.masking().query(cache.user(), *ticket, secret, &demand);
        let entry = manifest.find(query.user, ticket);
        let entry =
            entry.filter(|entry| entry.query == query && entry.seats.len() == layout.parts().len());
        let altered = || {
            Error::damaged(self.broadcast.label(), "it holds this user's request in altered form")
        };

        for (index, (part, &seat)) in
            layout.parts().iter().zip(&entry.ok_or_else(altered)?.seats).enumerate()
        {
            let code = scheme::code(&part.size);
            let queries = round_of(manifest, index, seat);
            let users: Vec<u32> = queries.iter().map(|query| query.user).collect();
            let sound = code.seating().admits(&users)
                && queries.iter().all(|q| layout.masking().fits_query(q));
            if !sound {
                return Err(disagrees(&shards[0]));
            }
            let round = code.round(&queries);
            let program = code.decode(&round, query.user, secret, &demand);
            for file in shards {
                let message_blocks = part.size.round_record(round.rank());
                let section = &file.reader.body().sections()[seat.section as usize];
                if (section.striping, section.records[seat.record as usize])
                    != (part.striping, message_blocks)
                {
                    return Err(disagrees(file));
                }
                let inputs =
                    Inputs { part, index, cache: cache.data(), key: key.as_ref(), file, seat };
                self.shard(&inputs, &program, &target.bytes, output)?;
            }
        }
        Ok(())
    }

    /// Decodes the stripes of one shard that have any of the `wanted` bytes.
    ///
    /// The round's other stripes are read and checked too. Otherwise whoever serves the broadcast
    /// could tell where in its slot the file lies, from what is read or from what damage goes unseen.
    fn shard(
        &mut self,
        inputs: &Inputs,
        program: &Program,
        wanted: &Range<u64>,
        output: &mut (dyn Write + Send),
    ) -> Result<()> {
        let reader = &inputs.file.reader;
        let section = &reader.body().sections()[inputs.seat.section as usize];
        let (all, needed) = (&section.stripes, inputs.part.stripes_of(wanted));
        let [start, end] =
            [needed.start, needed.end].map(|stripe| stripe.clamp(all.start, all.end));
        let blocks = section.records[inputs.seat.record as usize];
        let check = |stripes: Range<u64>| {
            let addresses =
                stripes.take_while(|_| blocks > 0).map(|stripe| inputs.messages(stripe));
            reader.scan(addresses, |_, _| self.monitor.check())
        };

        check(all.start..start)?;
        if start < end {
            let ordered = Ordered::new(output, ROLE, start);
            let open = |stripe| {
                DecodingStripe::open(inputs, stripe, wanted, ordered.turn(stripe), self.monitor)
            };
            let stripes = PartJob::new(inputs.part, start..end, self.monitor, &open);
            let held = if inputs.reads_ahead() { blocks } else { 0 };
            stripes.holding(held).run(self.engine, program, &mut self.work)?;
        }
        check(end..all.end)
    }
}

/// The queries that share a seat in one part.
fn round_of(manifest: &Manifest, part: usize, seat: Seat) -> Vec<&Query> {
    let seated = |entry: &&Entry| entry.seats.get(part) == Some(&seat);
    manifest.entries.iter().filter(seated).map(|entry| &entry.query).collect()
}

fn disagrees(file: &ShardFile) -> Error {
    Error::damaged(file.label(), "its header disagrees with the catalog")
}

/// The three files that a part of a slot is decoded from.
struct Inputs<'a> {
    part: &'a Part,
    /// The part's number, which is its section in the cache and the key.
    index: usize,
    cache: &'a BodyReader,
    key: Option<&'a Key>,
    file: &'a ShardFile,
    seat: Seat,
}

impl Inputs<'_> {
    /// Whether a round's record is read as its stripe is opened: from a stream, or as the slots.
    fn reads_ahead(&self) -> bool {
        self.file.reader.source().is_stream() || self.part.size.holder() == Holder::Broadcast
    }

    fn messages(&self, stripe: u64) -> Address {
        Address { section: self.seat.section as usize, stripe, record: self.seat.record as usize }
    }

    fn record(&self, holder: Holder, stripe: u64) -> RecordReader<'_> {
        let own = Address { section: self.index, stripe, record: 0 };
        match (holder, self.key) {
            (Holder::Broadcast, _) => self.file.reader.record(self.messages(stripe)),
            (Holder::Key, Some(key)) => key.reader.record(own),
            // Without keys, a part has no blocks of one to read.
            (Holder::Cache, _) | (Holder::Key, None) => self.cache.record(own),
        }
    }
}

struct DecodingStripe<'a, 'w> {
    inputs: &'a Inputs<'a>,
    stripe: u64,
    /// The round's record, where it is read ahead.
    messages: Option<Vec<u8>>,
    slots: RecordReader<'a>,
    /// The bytes of the stripe's output to write.
    keep: Range<usize>,
    turn: Turn<'a, 'w>,
    monitor: &'a Monitor<'a>,
}

impl<'a, 'w> DecodingStripe<'a, 'w> {
    fn open(
        inputs: &'a Inputs,
        stripe: u64,
        wanted: &Range<u64>,
        turn: Turn<'a, 'w>,
        monitor: &'a Monitor<'a>,
    ) -> Result<Self> {
        let (reader, holder) = (&inputs.file.reader, inputs.part.size.holder());
        let mut messages = None;
        if inputs.reads_ahead() {
            let place = reader.body().locate(inputs.messages(stripe));
            let bytes = messages.insert(vec![0; (place.end - place.start) as usize]);
            inputs.record(Holder::Broadcast, stripe).read(bytes)?;
        }
        let span = inputs.part.span(stripe..stripe + 1);
        let within = |at: u64| (at.clamp(span.start, span.end) - span.start) as usize;
        let keep = within(wanted.start)..within(wanted.end);
        Ok(Self {
            inputs,
            stripe,
            messages,
            slots: inputs.record(holder, stripe),
            keep,
            turn,
            monitor,
        })
    }
}

impl Stripe for DecodingStripe<'_, '_> {
    fn index(&self) -> u64 {
        self.stripe
    }

    fn block_len(&self) -> usize {
        self.inputs.part.striping.block_len(self.stripe)
    }

    fn load(&mut self, blocks: &mut [u8]) -> Result<()> {
        let Self { inputs, stripe, .. } = *self;
        let key_len = inputs.part.size.key_blocks * inputs.part.striping.block_len(stripe);
        let (messages, key) = blocks.split_at_mut(blocks.len() - key_len);
        match &self.messages {
            Some(read) => messages.copy_from_slice(&read[..messages.len()]),
            None => _ = inputs.record(Holder::Broadcast, stripe).read(messages)?,
        }
        inputs.record(Holder::Key, stripe).read(key).map(drop)
    }

    fn read_slots(&mut self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        let holder = self.inputs.part.size.holder();
        if let (Holder::Broadcast, Some(messages)) = (holder, &self.messages) {
            let start = slots.start * (blocks.len() / slots.len());
            blocks.copy_from_slice(&messages[start..start + blocks.len()]);
            return Ok(());
        }
        if slots.start == 0 {
            self.slots = self.inputs.record(holder, self.stripe);
        }
        self.slots.read(blocks).map(drop)
    }

    fn finish(self: Box<Self>, output: &[u8]) -> Result<()> {
        self.turn.write(&[&output[self.keep.clone()]])?;
        self.monitor.finish_stripe(self.keep.len() as u64)
    }
}
