//! Where the coded bytes lie in a cache, a key or a broadcast.
//!
//! A body is a list of *sections*. A section covers a range of the stripes of one part of the slots,
//! and has the same *records* for each stripe. A record is some blocks, followed by a checksum.

use std::ops::Range;

use super::envelope::Reader;
use crate::catalog::layout::{Layout, Part};
use crate::catalog::striping::Striping;
use crate::catalog::tiers::Tiers;
use crate::scheme::Dimensions;
use crate::storage::fields::Writer;
use crate::{Result, limits};

pub(crate) const CHECKSUM_BYTES: u64 = 8;

#[derive(Clone, PartialEq, Eq, Debug)]
pub(crate) struct Section {
    pub(crate) striping: Striping,
    pub(crate) stripes: Range<u64>,
    /// The blocks of each record. A record of no blocks has no checksum either.
    pub(crate) records: Vec<u64>,
}

/// What some records of a stripe have between them. Sums saturate.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default)]
struct Tally {
    blocks: u64,
    checksums: u64,
}

impl Section {
    /// The tally before each record, and then that of them all.
    fn tallies(&self) -> Vec<Tally> {
        let after = self.records.iter().scan(Tally::default(), |tally, &blocks| {
            tally.blocks = tally.blocks.saturating_add(blocks);
            tally.checksums += u64::from(blocks > 0);
            Some(*tally)
        });
        [Tally::default()].into_iter().chain(after).collect()
    }

    /// The bytes that the tallied records have in these stripes. It saturates.
    fn bytes(&self, stripes: Range<u64>, records: Tally) -> u64 {
        let checksums =
            (stripes.end - stripes.start).saturating_mul(records.checksums * CHECKSUM_BYTES);
        records.blocks.saturating_mul(self.striping.columns(&stripes)).saturating_add(checksums)
    }

    fn write(writer: &mut Writer, section: &Self) {
        let Striping { bytes, subfiles, block } = section.striping;
        writer
            .u64(bytes)
            .u32(subfiles)
            .u32(block)
            .u64(section.stripes.start)
            .u64(section.stripes.end);
        writer.list(&section.records, |writer, &blocks| _ = writer.u64(blocks));
    }

    fn read(reader: &mut Reader) -> Result<Self> {
        let striping =
            Striping { bytes: reader.u64()?, subfiles: reader.u32()?, block: reader.u32()? };
        let stripes = reader.u64()?..reader.u64()?;
        let records = reader.list(&limits::QUERIES, Reader::u64)?;
        let sound = (1..=limits::SLOT_BYTES.most).contains(&striping.bytes)
            && (1..=limits::STRIPE_BYTES.most).contains(&striping.stripe_bytes())
            && stripes.start <= stripes.end
            && stripes.end <= striping.stripes();
        reader.require(sound, "describes impossible stripes")?;
        Ok(Self { striping, stripes, records })
    }
}

/// Picks out one record.
#[derive(Clone, Copy)]
pub(crate) struct Address {
    pub(crate) section: usize,
    pub(crate) stripe: u64,
    pub(crate) record: usize,
}

#[derive(Clone, PartialEq, Eq, Debug)]
pub(crate) struct Body {
    sections: Vec<Section>,
    /// Where each section starts, and then where the last ends. Sums saturate.
    offsets: Vec<u64>,
    /// For each section. With them, a record is located at once, however many come before it.
    tallies: Vec<Vec<Tally>>,
}

impl Body {
    pub(crate) fn new(sections: Vec<Section>) -> Self {
        let mut offsets = vec![0u64];
        let tallies: Vec<_> = sections.iter().map(Section::tallies).collect();
        for (section, tallies) in sections.iter().zip(&tallies) {
            let bytes = section.bytes(section.stripes.clone(), tallies[section.records.len()]);
            offsets.push(offsets[offsets.len() - 1].saturating_add(bytes));
        }
        Self { sections, offsets, tallies }
    }

    pub(crate) fn sections(&self) -> &[Section] {
        &self.sections
    }

    pub(crate) fn len(&self) -> u64 {
        self.offsets[self.sections.len()]
    }

    /// The record's blocks within the body. Its checksum follows them.
    pub(crate) fn locate(&self, at: Address) -> Range<u64> {
        let section = &self.sections[at.section];
        let tallies = &self.tallies[at.section];
        let start = self.offsets[at.section]
            + section.bytes(section.stripes.start..at.stripe, tallies[section.records.len()])
            + section.bytes(at.stripe..at.stripe + 1, tallies[at.record]);
        start..start + section.records[at.record] * section.striping.block_len(at.stripe) as u64
    }

    /// Every record that has blocks, in the order stored.
    pub(crate) fn addresses(&self) -> impl Iterator<Item = Address> {
        self.sections.iter().enumerate().flat_map(|(index, section)| {
            let stored: Vec<usize> =
                (0..section.records.len()).filter(|&r| section.records[r] > 0).collect();
            // A hostile header could otherwise spin through 2^44 stripes of nothing.
            let stripes = if stored.is_empty() { 0..0 } else { section.stripes.clone() };
            stripes.flat_map(move |stripe| {
                stored.clone().into_iter().map(move |record| Address {
                    section: index,
                    stripe,
                    record,
                })
            })
        })
    }

    pub(crate) fn write(&self, writer: &mut Writer) {
        writer.list(&self.sections, Section::write);
    }

    pub(crate) fn read(reader: &mut Reader) -> Result<Self> {
        let body = Self::new(reader.list(&limits::SECTIONS, Section::read)?);
        reader.require(body.len() < 1 << 62, "describes more bytes than a file can hold")?;
        Ok(body)
    }
}

impl Part {
    pub(crate) fn section(&self, records: Vec<u64>) -> Section {
        Section { striping: self.striping, stripes: 0..self.striping.stripes(), records }
    }
}

impl Layout {
    /// A body with one record for each stripe of each part.
    pub(crate) fn body(&self, blocks: impl Fn(&Dimensions) -> u64) -> Body {
        Body::new(self.parts().iter().map(|part| part.section(vec![blocks(&part.size)])).collect())
    }
}

impl Tiers {
    /// A body with one record for each stripe of each part.
    pub(crate) fn body(&self, blocks: impl Fn(&Dimensions) -> u64) -> Body {
        Body::new(self.parts().map(|part| part.section(vec![blocks(&part.size)])).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_tile_the_body() {
        let striping = Striping { bytes: 1001, subfiles: 3, block: 64 };
        assert_eq!((striping.stripes(), striping.block_len(4), striping.block_len(5)), (6, 64, 14));
        let section = |stripes, records| Section { striping, stripes, records };
        let body = Body::new(vec![
            section(0..6, vec![2, 0, 5]),
            section(2..2, vec![1]),
            section(4..6, vec![7]),
        ]);
        let mut next = 0;
        for address in body.addresses() {
            let blocks = body.locate(address);
            assert_eq!(blocks.start, next);
            next = blocks.end + CHECKSUM_BYTES;
        }
        assert_eq!((next, body.len()), (7 * 334 + 12 * 8 + 7 * 78 + 2 * 8, next));
    }
}
