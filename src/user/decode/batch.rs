//! Groups the slots of a request, so that one pass over the cache decodes many of them.

use rustix::process::{Resource, getrlimit};

use crate::catalog::layout::{Layout, Part};
use crate::format::broadcast::{Entry, Seat, ShardFile};
use crate::format::keys::Key;
use crate::program::{Block, Builder, Program};
use crate::scheme::{self, DecodeBlocks, Holder, Query, Round, Secret, Ticket};
use crate::user::demand::{Goal, Target};
use crate::user::{Broadcast, Cache};
use crate::{Error, Result, limits};

/// Slots whose rounds are in one section of the broadcast, and which one program decodes.
pub(super) struct Batch {
    pub(super) part: Part,
    pub(super) section: usize,
    /// Their places in the request, in the order of their rounds.
    pub(super) targets: Vec<usize>,
}

/// One slot of a batch.
pub(super) struct Member<'a> {
    pub(super) target: &'a Target,
    pub(super) key: Option<Key>,
    /// Its round's record in the section.
    pub(super) record: usize,
    pub(super) round: Round,
    /// The blocks of that record.
    pub(super) message_blocks: usize,
}

fn altered(broadcast: &Broadcast) -> Error {
    Error::damaged(broadcast.label(), "it holds this user's request in altered form")
}

pub(super) fn disagrees(file: &ShardFile) -> Error {
    Error::damaged(file.label(), "its header disagrees with the catalog")
}

/// The entry of one of the cache's own queries.
fn entry_of<'a>(
    cache: &Cache,
    layout: &Layout,
    broadcast: &'a Broadcast,
    ticket: &Ticket,
) -> Result<&'a Entry> {
    let entry = broadcast.manifest.find(cache.user(), ticket);
    entry
        .filter(|entry| entry.seats.len() == layout.parts().len())
        .ok_or_else(|| altered(broadcast))
}

/// The batches of a request, part by part, and within a part in the order of the broadcast.
pub(super) fn plan(
    cache: &Cache,
    layout: &Layout,
    broadcast: &Broadcast,
    tickets: &[Ticket],
) -> Result<Vec<Batch>> {
    let entries = tickets.iter().map(|ticket| entry_of(cache, layout, broadcast, ticket));
    let entries: Vec<&Entry> = entries.collect::<Result<_>>()?;
    let mut batches = Vec::new();
    for part in layout.parts() {
        let mut seats: Vec<(Seat, usize)> =
            entries.iter().map(|entry| entry.seats[part.place]).zip(0..).collect();
        seats.sort_by_key(|&(seat, _)| (seat.section, seat.record));
        // A batch streams one set of slots past all its members.
        let share_slots = |a: &(Seat, usize), b: &(Seat, usize)| match part.size.holder() {
            Holder::Cache => a.0.section == b.0.section,
            Holder::Broadcast => a.0 == b.0,
            Holder::Key => false,
        };
        let most = most_members(part);
        for members in seats.chunk_by(share_slots).flat_map(|alike| alike.chunks(most)) {
            let targets = members.iter().map(|&(_, target)| target).collect();
            batches.push(Batch { part: *part, section: members[0].0.section as usize, targets });
        }
    }
    Ok(batches)
}

/// Each member takes a workspace, a round's coefficients, and an open key.
fn most_members(part: &Part) -> usize {
    let size = &part.size;
    let workspaces =
        limits::WORKSPACE_BYTES.most / (size.work_blocks() * u64::from(part.striping.block));
    let rounds = limits::ROUND_COEFFICIENTS.most / (2 * size.positions * size.slots()) as u64;
    let programs = limits::TERMS.most / size.delivery_load(size.positions).1.max(1) / 4;
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 8;
    workspaces.min(rounds).min(programs).min(files).max(1) as usize
}

impl Batch {
    /// The program loads each member's messages and key in turn, and yields each one's subfiles.
    pub(super) fn program<'a>(
        &self,
        cache: &Cache,
        broadcast: &Broadcast,
        goal: &'a Goal,
        tickets: &[Ticket],
    ) -> Result<(Program, Vec<Member<'a>>)> {
        let layout = &cache.catalog().tiers()[goal.tier];
        let user = cache.user();
        let size = &self.part.size;
        let code = scheme::code(size);
        let no_secret = Secret::default();

        let member = |&index: &usize| {
            let target = &goal.targets[index];
            let ticket = tickets[index];
            let key = cache.key(layout, &ticket)?;
            let own = entry_of(cache, layout, broadcast, &ticket)?;
            let secret = key.as_ref().map_or(&no_secret, |key| &key.secret);
            if own.query != layout.masking().query(user, ticket, secret, &target.vector(layout)) {
                return Err(altered(broadcast));
            }
            let seat = own.seats[self.part.place];
            let seated = |entry: &&Entry| entry.seats.get(self.part.place) == Some(&seat);
            let entries = broadcast.manifest.entries.iter().filter(seated);
            let queries: Vec<&Query> = entries.map(|entry| &entry.query).collect();
            let users: Vec<u32> = queries.iter().map(|query| query.user).collect();
            let sound = code.seating().admits(&users)
                && queries.iter().all(|query| layout.masking().fits_query(query));
            if !sound {
                return Err(disagrees(&broadcast.shards[0]));
            }
            let round = code.round(&queries);
            let message_blocks = size.round_record(round.rank()) as usize;
            Ok(Member { target, key, record: seat.record as usize, round, message_blocks })
        };
        let members: Vec<Member> = self.targets.iter().map(member).collect::<Result<_>>()?;

        let loaded = members.iter().map(|member| size.loaded_blocks(member.round.rank()));
        let mut builder = Builder::new(size.slots(), size.streamed_blocks(), loaded.clone().sum());
        let output_blocks = members.len() * size.subfiles;
        let first = builder.allocate(output_blocks);
        let mut at = DecodeBlocks { loaded: 0, output: first };
        for (member, loaded) in members.iter().zip(loaded) {
            let secret = member.key.as_ref().map_or(&no_secret, |key| &key.secret);
            code.decode(
                &mut builder,
                at,
                &member.round,
                user,
                secret,
                &member.target.vector(layout),
            );
            at.loaded += loaded as Block;
            at.output += size.subfiles as Block;
        }
        Ok((builder.finish(first, output_blocks), members))
    }
}
