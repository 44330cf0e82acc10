//! Takes decoded slots stripe by stripe: checks all of each, and writes the bytes that are wanted.

use std::io::Write;
use std::ops::Range;

use crate::catalog::fingerprint::Fingerprint;
use crate::check::files::{FileCheck, SlotCursor};
use crate::user::demand::{Goal, Target};
use crate::{Catalog, Error, Result, WriteAt};

pub(super) const ROLE: &str = "the decoded file";

pub(super) struct SlotWriter<'a> {
    catalog: &'a Catalog,
    files: FileCheck<'a>,
    /// One for each of the goal's targets.
    slots: Vec<Slot<'a>>,
    first: &'a mut (dyn Write + Send),
    others: Option<&'a dyn WriteAt>,
    /// Whether a combination was found to go on past its longest file.
    overruns: bool,
    scratch: Vec<u8>,
}

struct Slot<'a> {
    target: &'a Target,
    /// Where its next wanted byte goes in the output.
    offset: u64,
    /// A combination of slots holds no file to check.
    cursor: Option<SlotCursor>,
    /// For a slot with bytes that neither a digest nor a file's hash covers.
    fingerprint: Option<Fingerprint>,
    /// For the dummies and the slot that they repeat, which must all come out alike. So a dummy is
    /// checked as strictly as that slot is, and takes about as long.
    likeness: Option<Box<blake3::Hasher>>,
}

impl<'a> SlotWriter<'a> {
    /// The first target's bytes go to `first`, and the others' to their offsets in `others`.
    pub(super) fn new(
        catalog: &'a Catalog,
        goal: &'a Goal,
        has_digests: bool,
        first: &'a mut (dyn Write + Send),
        others: Option<&'a dyn WriteAt>,
    ) -> Self {
        let whole_slot = 0..catalog.tiers()[goal.tier].slot_bytes();
        // The rest of such a file is in slots that were not asked for.
        let has_foreign_extent = |slot| {
            let mut files = catalog.occupants(slot, &whole_slot).iter().map(|it| it.file);
            files.any(|file| {
                !goal.files.as_ref().is_some_and(|wanted| wanted.contains(&file))
                    && catalog.files()[file].slots() > 1
            })
        };
        let mut end = 0;
        let real = goal.real_targets();
        let slots = goal.targets.iter().enumerate().map(|(index, target)| {
            let likeness = (real < goal.targets.len() && index + 1 >= real).then(Box::default);
            if target.is_dummy {
                return Slot { target, offset: end, cursor: None, fingerprint: None, likeness };
            }
            let slot = goal.files.as_ref().map(|_| target.weights[0].0);
            let offset = end;
            end += target.bytes.end - target.bytes.start;
            let uncovered = !has_digests && slot.is_none_or(has_foreign_extent);
            let fingerprint = uncovered.then(Fingerprint::default);
            Slot { target, offset, cursor: slot.map(SlotCursor::new), fingerprint, likeness }
        });
        let slots = slots.collect();
        let files = FileCheck::new(catalog);
        Self { catalog, files, slots, first, others, overruns: false, scratch: Vec::new() }
    }

    /// `stripes` has the same `span` of each of these targets, each with its padding.
    pub(super) fn write(
        &mut self,
        targets: &[usize],
        span: Range<u64>,
        stripes: &[u8],
    ) -> Result<()> {
        let len = span.end - span.start;
        for (&index, blocks) in targets.iter().zip(stripes.chunks(stripes.len() / targets.len())) {
            let slot = &mut self.slots[index];
            if let Some(likeness) = &mut slot.likeness {
                likeness.update(blocks);
            }
            if slot.target.is_dummy {
                continue;
            }
            let wanted = &blocks[slot.target.within(&span)];
            match self.others.filter(|_| index > 0) {
                Some(others) => others.write_all_at(wanted, slot.offset),
                None => self.first.write_all(wanted),
            }
            .map_err(|cause| Error::io("write", ROLE, cause))?;
            slot.offset += wanted.len() as u64;

            if let Some(cursor) = &mut slot.cursor {
                self.files.absorb(cursor, blocks, len);
            } else {
                self.overruns |= blocks[wanted.len()..].iter().any(|&byte| byte != 0);
            }
            if let Some(fingerprint) = &mut slot.fingerprint {
                blocks[..len as usize].clone_into(&mut self.scratch);
                fingerprint.absorb(&mut self.scratch);
            }
        }
        Ok(())
    }

    /// Whether the slots, once all their stripes are written, were what the catalog describes.
    pub(super) fn is_as_described(&self) -> bool {
        let expected = |target: &Target| {
            let mut sum = Fingerprint::default();
            for &(slot, weight) in &target.weights {
                sum.add_scaled(weight, &self.catalog.fingerprints()[slot as usize]);
            }
            sum
        };
        let fits =
            |slot: &Slot| slot.fingerprint.is_none_or(|found| found == expected(slot.target));
        let copies = self.slots.iter().filter_map(|slot| slot.likeness.as_ref());
        let copies: Vec<blake3::Hash> = copies.map(|hasher| hasher.finalize()).collect();
        let are_alike = copies.windows(2).all(|pair| pair[0] == pair[1]);
        self.files.fault().is_none() && !self.overruns && are_alike && self.slots.iter().all(fits)
    }
}
