//! Envelopes and bodies. The mutation tests and the fuzzers use this too, so it takes any bytes.

use std::ops::Range;

/// Reads fields from the front of some bytes.
#[derive(Clone, Copy)]
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    /// An integer of `len` bytes.
    pub fn number(&mut self, len: usize) -> Option<usize> {
        Some(self.take(len)?.iter().rev().fold(0, |sum, &byte| sum << 8 | usize::from(byte)))
    }

    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        self.number(4).and_then(|len| self.take(len))
    }

    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.number(4)?).map(|_| item(self)).collect()
    }
}

pub struct Envelope<'a> {
    pub kind: &'a [u8],
    pub version: usize,
    pub header: Fields<'a>,
    /// Where the seal lies.
    pub seal: Range<usize>,
}

impl<'a> Envelope<'a> {
    pub fn parse(file: &'a [u8]) -> Option<Self> {
        let mut fields = Fields(file.strip_prefix(b"VEILCAST")?);
        let (kind, version, header) = (fields.take(4)?, fields.number(4)?, fields.bytes()?);
        let start = file.len() - fields.0.len();
        fields.take(32).map(|_| Self {
            kind,
            version,
            header: Fields(header),
            seal: start..start + 32,
        })
    }
}

pub struct Section {
    pub bytes: usize,
    pub subfiles: usize,
    pub block_bytes: usize,
    pub stripes: Range<usize>,
    pub records: Vec<usize>,
}

pub fn sections(header: &mut Fields) -> Option<Vec<Section>> {
    header.list(|fields| {
        Some(Section {
            bytes: fields.number(8)?,
            subfiles: fields.number(4)?,
            block_bytes: fields.number(4)?,
            stripes: fields.number(8)?..fields.number(8)?,
            records: fields.list(|fields| fields.number(8))?,
        })
    })
}

pub struct Record {
    /// Its section, its stripe, and its place in the stripe.
    pub address: [usize; 3],
    /// Where its blocks lie in the file. The checksum follows.
    pub blocks: Range<usize>,
}

/// The records of a body that starts at `start`, or `None` if they do not end by `limit`.
pub fn records(sections: &[Section], mut start: usize, limit: usize) -> Option<Vec<Record>> {
    let mut found = Vec::new();
    for (index, section) in sections.iter().enumerate() {
        let stored: Vec<_> =
            section.records.iter().enumerate().filter(|record| *record.1 > 0).collect();
        let columns = section.bytes.div_ceil(section.subfiles.max(1));
        for stripe in section.stripes.clone().take_while(|_| !stored.is_empty()) {
            let left = columns.checked_sub(stripe.checked_mul(section.block_bytes)?)?;
            for &(record, blocks) in &stored {
                let end = start.checked_add(blocks.checked_mul(left.min(section.block_bytes))?)?;
                found.push(Record { address: [index, stripe, record], blocks: start..end });
                start = end.checked_add(8).filter(|&next| next <= limit)?;
            }
        }
    }
    Some(found)
}

pub fn checksum(blocks: &[u8], seal: &[u8], address: [usize; 3]) -> [u8; 8] {
    let address = address.map(|number| (number as u64).to_le_bytes());
    crc64_nvme(&[blocks, seal, address.as_flattened()].concat()).to_le_bytes()
}

pub fn crc64_nvme(bytes: &[u8]) -> u64 {
    const TABLE: [u64; 256] = {
        let (mut table, mut step) = ([0; 256], 0);
        while step < 256 * 8 {
            let crc = if step % 8 == 0 { step as u64 / 8 } else { table[step / 8] };
            table[step / 8] = (crc >> 1) ^ ((crc & 1) * 0xAD93_D235_94C9_3659_u64.reverse_bits());
            step += 1;
        }
        table
    };
    !bytes.iter().fold(!0, |crc, &byte| TABLE[usize::from(crc as u8 ^ byte)] ^ (crc >> 8))
}

/// A run's part and its slot.
pub type Run = (usize, usize);

/// A patch's runs, and their sections. `header` is past the user.
pub fn patch_sections(header: &mut Fields) -> Option<(Vec<Run>, Vec<Section>)> {
    let shares = header.take(32).and_then(|_| sections(header))?;
    let runs = header.list(|run| {
        let (part, slot, stripes) =
            (run.number(4)?, run.number(4)?, run.number(8)?..run.number(8)?);
        let share = shares.get(part)?;
        Some(((part, slot), Section { stripes, records: share.records.clone(), ..*share }))
    })?;
    Some(runs.into_iter().unzip())
}

/// The body of an update that carries so many bytes.
pub fn update_sections(bytes: usize) -> Vec<Section> {
    let (block_bytes, records) = (1 << 20, vec![1]);
    let stripes = 0..bytes.div_ceil(block_bytes);
    Vec::from_iter((bytes > 0).then_some(Section {
        bytes,
        subfiles: 1,
        block_bytes,
        stripes,
        records,
    }))
}
