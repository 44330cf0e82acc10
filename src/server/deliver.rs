//! Makes a broadcast: all its rounds from one pass over the library, as far as memory allows.

use std::io::Write;
use std::ops::Range;

use super::Site;
use super::site::reader::{SlotReader, SlotStripe};
use crate::backend::{SharedSlots, Stripe};
use crate::engine::job::PartJob;
use crate::engine::ordered::{self, Ordered, Turn};
use crate::engine::progress::{Monitor, Phase};
use crate::engine::{Engine, Work};
use crate::format::body::{Address, Body, Section};
use crate::format::broadcast::{Entry, Manifest, Seat};
use crate::format::envelope::Seal;
use crate::format::records::checksum;
use crate::program::{Block, Builder, Program};
use crate::scheme::{self, Code, Holder, Query, Round};
use crate::{Catalog, Error, Part, Request, Result, Shard, limits};

const ROLE: &str = "the broadcast";
/// A pass of no more rounds than this is bound by reading, and takes whole blocks at a time.
const FEW_ROUNDS: usize = 4;

/// What [`Engine::deliver`] did.
#[derive(Clone, PartialEq, Eq, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Delivered {
    /// The size of what was written.
    pub bytes: u64,
    /// The users served, in ascending order.
    pub users: Vec<u32>,
    /// The rounds that they took.
    pub rounds: usize,
    /// What the back end did.
    pub work: Work,
}

impl Engine {
    /// Writes one broadcast that serves all the requests, stripe by stripe.
    ///
    /// More requests than K' go in several rounds, and fewer make the broadcast shorter. The bytes
    /// depend only on the site and on which requests there are, not on their order. After an error,
    /// discard what was written.
    pub fn deliver(
        &self,
        site: &Site,
        requests: &[Request],
        output: impl Write + Send,
    ) -> Result<Delivered> {
        self.deliver_shard(site, requests, Shard::WHOLE, output)
    }

    /// Writes one shard of that broadcast, and reads only the shard's share of the library.
    pub fn deliver_shard(
        &self,
        site: &Site,
        requests: &[Request],
        shard: Shard,
        mut output: impl Write + Send,
    ) -> Result<Delivered> {
        let catalog = site.catalog();
        let mut manifest = manifest(catalog, requests)?;
        let parts = asked_parts(catalog, &manifest);
        let passes = schedule(&parts, &mut manifest.entries);
        let body = body_of(&passes, shard);
        let mut sealed = manifest.seal(shard, &body)?;
        let bytes = sealed.bytes.len() as u64 + body.len();

        let mut work = self.no_work();
        site.reading(self, || {
            // Where the caches hold everything, there is nothing to send or to read.
            let sections = passes.iter().zip(body.sections()).enumerate();
            let sections = sections
                .filter(|(_, (_, section))| section.records.iter().any(|&blocks| blocks > 0));
            let read = sections.clone().map(|(_, (pass, section))| {
                let span = pass.part.span(section.stripes.clone());
                (span.end - span.start) * pass.part.size.slots() as u64
            });
            let total = read.fold(0, u64::saturating_add);
            let monitor = Monitor::start(self, Phase::Deliver, total)?;
            let mut reader = SlotReader::new(site, &monitor);
            reader.map_files(self, passes.iter().all(|pass| pass.rounds.len() <= FEW_ROUNDS));

            // It holds every query, which can be tens of megabytes that the passes have a use for.
            let header = std::mem::take(&mut sealed.bytes);
            output.write_all(&header).map_err(|cause| Error::io("write", ROLE, cause))?;
            drop(header);
            let engine = self.for_many_jobs(0);
            for (index, (pass, section)) in sections {
                let mut sink = |slices: &[&[u8]]| ordered::write_all(&mut output, ROLE, slices);
                let ordered = Ordered::new(&mut sink, section.stripes.start, self.core.cpu.ram);
                let uncoded = pass.part.size.holder() == Holder::Broadcast;
                let lane_blocks = if uncoded { section.records[0] } else { 0 };
                let open = |stripe| {
                    let slots = reader.stripe(pass.part, stripe);
                    Ok(DeliveryStripe {
                        slots: if uncoded { slots } else { slots.mapped() },
                        lane: Vec::with_capacity(
                            lane_blocks as usize * section.striping.block_len(stripe),
                        ),
                        turn: ordered.turn(stripe),
                        seal: &sealed.seal,
                        section: (index, section),
                    })
                };
                PartJob::new(pass.part, section.stripes.clone(), &monitor, &open)
                    .of_content(Some(site.content(pass.part.section)))
                    .holding(lane_blocks)
                    .run(&engine, &pass.program(&manifest.entries), &mut work)?;
            }
            output.flush().map_err(|cause| Error::io("write", ROLE, cause))
        })?;

        let rounds_of = |part: &Part| -> usize {
            passes.iter().filter(|pass| pass.part == part).map(|pass| pass.rounds.len()).sum()
        };
        let sent = catalog.tiers().iter().filter(|layout| !layout.is_pinned());
        let rounds = sent.filter_map(|layout| layout.parts().iter().map(rounds_of).max()).sum();
        Ok(Delivered { bytes, users: manifest.users(), rounds, work })
    }
}

impl Catalog {
    /// See [`transports`](crate::transports).
    #[doc(hidden)]
    pub fn broadcast_bytes(&self, requests: &[Request]) -> Result<u64> {
        let mut manifest = manifest(self, requests)?;
        let parts = asked_parts(self, &manifest);
        let body = body_of(&schedule(&parts, &mut manifest.entries), Shard::WHOLE);
        Ok(manifest.seal(Shard::WHOLE, &body)?.bytes.len() as u64 + body.len())
    }
}

fn asked_parts<'a>(catalog: &'a Catalog, manifest: &Manifest) -> Vec<(&'a Part, Box<dyn Code>)> {
    let asked = |part: &&Part| manifest.entries.iter().any(|entry| entry.query.tier() == part.tier);
    catalog.tiers().parts().filter(asked).map(|part| (part, scheme::code(&part.size))).collect()
}

fn body_of(passes: &[Pass], shard: Shard) -> Body {
    Body::new(passes.iter().map(|pass| pass.section(shard)).collect())
}

/// The requests' queries in their canonical order, each once, and not yet seated.
fn manifest(catalog: &Catalog, requests: &[Request]) -> Result<Manifest> {
    if requests.is_empty() {
        return Err(Error::invalid("a broadcast needs at least one request"));
    }
    for request in requests {
        catalog.check_request(request)?;
    }
    let labelled =
        requests.iter().flat_map(|r| r.queries.iter().map(|query| (query, r.label.as_str())));
    let mut queries: Vec<(&Query, &str)> = labelled.collect();
    queries.sort_unstable();
    queries.dedup_by(|a, b| a.0 == b.0);
    limits::QUERIES.check(queries.len() as u64, "deliver in several broadcasts")?;
    let same_key = |a: &Query, b: &Query| (a.user, a.ticket) == (b.user, b.ticket);
    if let Some(&[(_, first), (query, second)]) =
        queries.windows(2).find(|w| same_key(w[0].0, w[1].0))
    {
        let reason = format!(
            "it was made with the same key as {first}, and broadcasting both would reveal what \
             user {} asked for; that user's cache was probably copied, or restored from a backup",
            query.user
        );
        return Err(Error::foreign(second, reason));
    }
    let entries =
        queries.into_iter().map(|(query, _)| Entry { query: query.clone(), seats: Vec::new() });
    Ok(Manifest { placement: catalog.id(), entries: entries.collect() })
}

/// The rounds of one part that are made together. They are one section of the broadcast.
struct Pass<'a> {
    part: &'a Part,
    code: &'a dyn Code,
    /// Each round's entries, and the blocks of its record.
    rounds: Vec<(Vec<usize>, u64)>,
    work_blocks: u64,
    terms: u64,
}

/// Seats every entry in a round of each part of its tier, and groups the rounds into passes.
fn schedule<'a>(parts: &'a [(&Part, Box<dyn Code>)], entries: &mut [Entry]) -> Vec<Pass<'a>> {
    let mut passes = Vec::new();
    for (part, code) in parts {
        let in_tier: Vec<usize> =
            (0..entries.len()).filter(|&entry| entries[entry].query.tier() == part.tier).collect();
        let users: Vec<u32> = in_tier.iter().map(|&entry| entries[entry].query.user).collect();
        let empty = || Pass { part, code: &**code, rounds: Vec::new(), work_blocks: 0, terms: 0 };
        let mut pass = empty();
        for seated in code.seating().arrange(&users) {
            let members: Vec<usize> = seated.into_iter().map(|index| in_tier[index]).collect();
            let rank = pass.round(&members, entries).rank();
            let (work_blocks, terms) = part.size.delivery_load(rank);
            let bytes = (pass.work_blocks + work_blocks) * u64::from(part.striping.block);
            if bytes > limits::WORKSPACE_BYTES.most || pass.terms + terms > limits::TERMS.most {
                passes.push(std::mem::replace(&mut pass, empty()));
            }
            let seat = Seat { section: passes.len() as u32, record: pass.rounds.len() as u32 };
            for &member in &members {
                entries[member].seats.push(seat);
            }
            pass.rounds.push((members, part.size.round_record(rank)));
            pass.work_blocks += work_blocks;
            pass.terms += terms;
        }
        passes.push(pass);
    }
    passes
}

impl Pass<'_> {
    /// Worked out anew for the program, since thousands of rounds would not all fit in memory.
    fn round(&self, members: &[usize], entries: &[Entry]) -> Round {
        self.code.round(&members.iter().map(|&member| &entries[member].query).collect::<Vec<_>>())
    }

    fn section(&self, shard: Shard) -> Section {
        let whole = self.part.section(self.rounds.iter().map(|&(_, blocks)| blocks).collect());
        Section { stripes: shard.share(whole.stripes.end), ..whole }
    }

    fn program(&self, entries: &[Entry]) -> Program {
        let size = &self.part.size;
        let mut builder = Builder::new(size.slots(), size.subfiles, 0);
        let folded =
            |blocks: u64| if size.holder() == Holder::Broadcast { 0 } else { blocks as usize };
        let output_blocks = self.rounds.iter().map(|&(_, blocks)| folded(blocks)).sum();
        let first = builder.allocate(output_blocks);
        let mut next = first;
        for (members, blocks) in &self.rounds {
            self.code.deliver(&mut builder, next, &self.round(members, entries));
            next += folded(*blocks) as Block;
        }
        builder.finish(first, output_blocks).made_public()
    }
}

/// Reads one stripe of the library, and writes a record for each round.
struct DeliveryStripe<'a, 'w> {
    slots: SlotStripe<'a>,
    /// The record of an uncoded round, which is the slots themselves.
    lane: Vec<u8>,
    turn: Turn<'a, 'w>,
    seal: &'a Seal,
    /// The section that the records are in, and its number.
    section: (usize, &'a Section),
}

impl Stripe for DeliveryStripe<'_, '_> {
    fn index(&self) -> u64 {
        self.slots.index
    }

    fn block_len(&self) -> usize {
        self.slots.block_len
    }

    fn read_slots(&mut self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        self.slots.read(slots, blocks)
    }

    fn shared_slots(&self) -> Option<&dyn SharedSlots> {
        Some(&self.slots)
    }

    fn write_lane(&mut self, _lane: usize, _slots: Range<usize>, blocks: &[u8]) -> Result<()> {
        self.lane.extend_from_slice(blocks);
        Ok(())
    }

    fn finish(self: Box<Self>, output: &[u8]) -> Result<()> {
        let Self { seal, section: (index, section), .. } = *self;
        let stripe = self.slots.index;
        let block_len = self.slots.block_len;
        let mut rest = if self.lane.is_empty() { output } else { &self.lane };
        let mut records = Vec::with_capacity(section.records.len());
        for (record, &blocks) in
            section.records.iter().enumerate().filter(|&(_, &blocks)| blocks > 0)
        {
            let bytes;
            (bytes, rest) = rest.split_at(blocks as usize * block_len);
            records
                .push((bytes, checksum(bytes, seal, Address { section: index, stripe, record })));
        }
        let slices: Vec<&[u8]> =
            records.iter().flat_map(|(bytes, checksum)| [bytes, &checksum[..]]).collect();
        self.turn.write(&slices)?;
        self.slots.report_done()
    }
}
