//! Brings unspent keys to the next edition.
//!
//! A key holds blocks of the sum of all slots, each times its element of the pad. So it follows by
//! adding each delta times the same element. A new slot gets a fresh element. Where a pad's elements
//! must keep their sum, the anchor's element makes up for those, and the key adds the anchor too.

use crate::user::make::holdings::Capacity;
use std::ops::Range;

use zeroize::Zeroizing;

use super::deltas::{Coder, segments};
use crate::catalog::layout::Part;
use crate::engine::Work;
use crate::format::body::Address;
use crate::format::footprint::DISK_BLOCK;
use crate::format::keys::{self, Key};
use crate::format::ledger::Ledger;
use crate::format::records::BodyWriter;
use crate::format::update::delta::{Delta, SlotDelta};
use crate::scheme::{self, Secret, Ticket};
use crate::user::cache::edition::NextEdition;
use crate::user::make::holdings::{self, Holding};
use crate::{Catalog, Layout, Result, field};

/// Whether the keys of a tier are written anew. Otherwise they are void, or right as they are.
fn are_rewritten(layout: &Layout, delta: &Delta, pads_grow: bool) -> bool {
    let change = &delta.tiers[layout.tier()];
    layout.needs_keys() && !change.voids_keys && (pads_grow || !change.deltas.is_empty())
}

/// The tiers whose keys are written anew, each with its unspent keys.
fn rewritten<'a>(
    ledger: &'a Ledger,
    [old, new]: [&'a Catalog; 2],
    delta: &'a Delta,
) -> impl Iterator<Item = (&'a Layout, &'a [Ticket])> {
    let tiers = old.tiers().iter().zip(new.tiers().iter()).zip(&ledger.stocks);
    tiers
        .filter(|((old, new), _)| are_rewritten(new, delta, new.slots() > old.slots()))
        .map(|((_, new), stock)| (new, stock.tickets()))
}

pub(super) fn bytes(ledger: &Ledger, catalogs: [&Catalog; 2], delta: &Delta) -> u64 {
    let each = rewritten(ledger, catalogs, delta);
    each.map(|(layout, tickets)| layout.key_bytes().saturating_mul(tickets.len() as u64))
        .fold(0, u64::saturating_add)
}

pub(super) fn make(
    coder: &Coder,
    ledger: &Ledger,
    room: Option<u64>,
    next: &mut NextEdition,
    work: &mut Work,
) -> Result<()> {
    for (tier, change) in coder.delta.tiers.iter().enumerate() {
        if change.voids_keys {
            next.void(tier);
        }
    }
    let catalogs = [coder.cache.catalog(), coder.catalog];
    for (layout, tickets) in rewritten(ledger, catalogs, coder.delta) {
        next.renew(layout.tier());
        let each = layout.parts().iter().map(|part| Capacity::of(part, coder.engine.ram()).keys);
        let most = each.fold(holdings::most_open_keys(), usize::min);
        let fitting = room.unwrap_or(u64::MAX) / layout.key_bytes().next_multiple_of(DISK_BLOCK);
        for batch in tickets.chunks(fitting.clamp(1, most as u64) as usize) {
            make_batch(coder, layout, batch, next, work)?;
            if room.is_some() {
                coder.cache.delete_succeeded(next, batch);
            }
            coder.monitor.advance(layout.key_bytes() * batch.len() as u64)?;
        }
    }
    Ok(())
}

/// One key on its way.
struct Renewal<'a> {
    old: &'a Key,
    /// What each delta is multiplied by. The anchor comes last.
    weights: Zeroizing<Vec<u8>>,
    new: BodyWriter<'a>,
    /// Keys of format version 1 may have pads of bytes, whatever the demands.
    has_only_bits: bool,
}

impl Renewal<'_> {
    /// Writes one of the key's records, with `blocks` added.
    fn copy(&self, part: &Part, stripe: u64, blocks: &[u8]) -> Result<()> {
        let at = Address { section: part.place, stripe, record: 0 };
        let mut record =
            Zeroizing::new(vec![0; part.size.key_blocks * part.striping.block_len(stripe)]);
        self.old.reader.record(at).read(&mut record)?;
        field::add(&mut record, blocks);
        self.new.record(at).write(&record)
    }
}

fn make_batch(
    coder: &Coder,
    layout: &Layout,
    tickets: &[Ticket],
    next: &mut NextEdition,
    work: &mut Work,
) -> Result<()> {
    let change = &coder.delta.tiers[layout.tier()];
    let before = &coder.cache.catalog().tiers()[layout.tier()];
    let anchor = change.anchor.as_ref();
    let mut opened = Vec::new();
    for ticket in tickets {
        let old = coder.cache.key(before, ticket)?.expect("the tier has keys");
        opened.push((old, next.stage_key(ticket, layout.key_bytes())?));
    }
    let mut renewals = Vec::new();
    for (old, (ticket, file)) in &opened {
        let fill = |bytes: &mut [u8]| coder.engine.core.entropy.fill(bytes);
        let secret =
            layout.masking().extend(&old.secret, anchor.map(|anchor| anchor.slot), fill)?;
        let then = &old.secret.pad;
        let now = &secret.pad;
        let mut weights = Zeroizing::new(Vec::with_capacity(change.deltas.len() + 1));
        weights.extend(change.deltas.iter().map(|it| then.get(it.slot).unwrap_or(&now[it.slot])));
        weights.extend(anchor.map(|anchor| then[anchor.slot] ^ now[anchor.slot]));
        let new = keys::start(&**file, 0, coder.owner(), ticket, &secret, layout)?;
        renewals.push(Renewal {
            old,
            weights,
            new,
            has_only_bits: field::all_bits(now) && field::all_bits(then),
        });
    }
    let deltas: Vec<&SlotDelta> = change.deltas.iter().chain(anchor).collect();
    let parts = layout.parts().iter().filter(|part| part.size.key_blocks > 0);
    for part in parts {
        code_part(coder, part, &deltas, &renewals, work)?;
    }
    Ok(())
}

fn code_part(
    coder: &Coder,
    part: &Part,
    all: &[&SlotDelta],
    renewals: &[Renewal],
    work: &mut Work,
) -> Result<()> {
    let have_only_bits = renewals.iter().all(|key| key.has_only_bits);
    let code = scheme::code(&if have_only_bits { part.size } else { part.size.for_any_demands() });
    for segment in segments(part, all.iter().copied()) {
        if segment.deltas.is_empty() {
            let threads = &coder.engine.core.cpu.threads;
            threads.for_each(usize::MAX, renewals.iter(), |key, (): &mut ()| {
                for stripe in segment.stripes.clone() {
                    coder.monitor.check()?;
                    key.copy(part, stripe, &[])?;
                }
                Ok(())
            })?;
            continue;
        }
        let deltas: Vec<&SlotDelta> = segment.deltas.iter().map(|&at| all[at]).collect();
        let secret = |key: &Renewal| {
            let pad: Vec<u8> = segment.deltas.iter().map(|&at| key.weights[at]).collect();
            Secret { pad: pad.into(), ..Secret::default() }
        };
        let secrets: Vec<Secret> = renewals.iter().map(secret).collect();
        let user = coder.cache.user();
        let holdings: Vec<_> =
            secrets.iter().map(|it| Holding { user, secret: Some(it) }).collect();
        let add = |stripe: u64, _: Range<usize>, output: &[u8]| {
            let mut each = renewals.iter().zip(output.chunks(output.len() / renewals.len()));
            each.try_for_each(|(key, blocks)| key.copy(part, stripe, blocks))
        };
        let made = holdings::program(part, &*code, &(0..deltas.len()), &holdings, false);
        coder.run(part, segment.stripes, &deltas, &made.program, &add, work)?;
    }
    Ok(())
}
