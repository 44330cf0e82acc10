//! Where a feed's catalog and records lie. The forging tests use this too, so it takes any bytes.

use std::ops::Range;

use super::catalog::Catalog;
use super::container::{Envelope, Section};

pub struct Feed {
    pub for_keys: bool,
    /// Where the catalog's text lies. The body follows.
    pub text: Range<usize>,
    pub catalog: Catalog,
    /// For each part, the stripes in a band and the slots in a record.
    pub cuts: Vec<(usize, usize)>,
}

/// Where the hash of the catalog's text lies in the file.
pub const TEXT_HASH: Range<usize> = 61..93;

fn binomial(n: usize, k: usize) -> Option<usize> {
    let smaller = k.min(n.checked_sub(k)?);
    (0..smaller).try_fold(1usize, |product, i| Some(product.checked_mul(n - i)? / (i + 1)))
}

impl Feed {
    pub fn parse(file: &[u8]) -> Option<Self> {
        let Envelope { kind, mut header, seal, .. } = Envelope::parse(file)?;
        header.take(32).filter(|_| kind == b"FEED")?;
        let (for_keys, len) = (header.number(1)? == 1, header.number(8)?);
        header.take(32)?;
        let cuts = header.list(|cut| cut.number(4).zip(cut.number(4)))?;
        let text = seal.end..seal.end.checked_add(len)?;
        let catalog = Catalog::unchecked(&serde_json::from_slice(file.get(text.clone())?).ok()?)?;
        Some(Self { for_keys, text, catalog, cuts })
    }

    /// A part's subfiles, and how many of them are sent.
    pub fn blocks(&self, index: usize) -> Option<(usize, usize)> {
        let Catalog { users, active, .. } = self.catalog;
        let (part, slots) =
            (&self.catalog.parts[index], self.catalog.tier_of_part(index)?.0.slots());
        let merged = |base: usize| Some((base.checked_pow(slots as u32)? - 1) / (base - 1));
        let (positions, has_key_feed) = match (&*part.scheme, &*self.catalog.demands) {
            ("wedge" | "single-message", _) => (active, true),
            ("uncoded", _) => (1, true),
            ("mds", _) => (active, false),
            ("privacy-keys", _) => (users, false),
            (_, "files") => (users.checked_mul(slots)?, false),
            (_, "binary") => (users.checked_mul(merged(2)?)?, false),
            _ => (users.checked_mul(merged(256)?)?, false),
        };
        let subfiles = binomial(positions, part.t)?;
        let lacking = binomial(positions.checked_sub(1)?, part.t).unwrap_or(0);
        Some((subfiles, if self.for_keys && has_key_feed { lacking } else { subfiles }))
    }

    pub fn sections(&self) -> Option<Vec<Section>> {
        let section = |(index, &(band, run)): (usize, &(usize, usize))| {
            let (part, slots) =
                (&self.catalog.parts[index], self.catalog.tier_of_part(index)?.0.slots());
            let (subfiles, sent) = self.blocks(index)?;
            let block_bytes = part.block_bytes.checked_mul(band).filter(|&it| it > 0 && run > 0)?;
            let records =
                (0..slots).step_by(run).map(|first| run.min(slots - first).checked_mul(sent));
            Some(Section {
                bytes: part.bytes,
                subfiles,
                block_bytes,
                stripes: 0..part.bytes.div_ceil(subfiles.checked_mul(block_bytes)?),
                records: records.collect::<Option<_>>()?,
            })
        };
        (0..self.catalog.parts.len()).zip(&self.cuts).map(section).collect()
    }
}
