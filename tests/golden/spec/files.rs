//! The header of each kind of binary file.

use std::ops::Range;

use super::catalog::Catalog;
use super::container::{self, Envelope, Fields, Section};
use super::schemes::Code;

/// Checks an envelope, and parses the header's fields after the placement, all of them. Returns
/// those and the envelope's length.
fn open<'a, T>(
    catalog: &Catalog,
    kind: &str,
    file: &'a [u8],
    parse: impl FnOnce(&mut Fields<'a>) -> Option<T>,
) -> (T, usize) {
    let Envelope { kind: found, version, mut header, seal } = Envelope::parse(file).unwrap();
    let expected = match kind {
        "LDGR" => version.clamp(1, 2),
        "KEY1" | "RQST" | "BCST" => catalog.query_version,
        "PTCH" => 2,
        _ => 1,
    };
    assert_eq!((found, version), (kind.as_bytes(), expected));
    assert_eq!(blake3::hash(&file[..seal.start]).as_bytes(), &file[seal.clone()]);
    let placement = header.take(32).unwrap().to_vec();
    let may_be_older = ["DATA", "KEY1"].contains(&kind) && catalog.earlier.contains(&placement);
    assert!(placement == catalog.placement || may_be_older);
    let fields = parse(&mut header).unwrap();
    assert!(header.0.is_empty());
    (fields, seal.end)
}

fn whole<T>(file: &[u8], (parsed, len): (T, usize)) -> T {
    assert_eq!(len, file.len());
    parsed
}

fn ticket(fields: &mut Fields) -> Option<Vec<u8>> {
    fields.take(16).map(Vec::from)
}

/// By section, record and block: that block's bytes in all the stripes, joined.
#[derive(Default)]
pub struct Body(Vec<Vec<Vec<Vec<u8>>>>);

impl Body {
    /// Also returns where the body ends.
    fn read(sections: &[Section], file: &[u8], start: usize) -> (Self, usize) {
        let empty = |section: &Section| section.records.iter().map(|&n| vec![vec![]; n]).collect();
        let (mut body, mut end) = (Self(sections.iter().map(empty).collect()), start);
        for record in container::records(sections, start, file.len()).unwrap() {
            let (bytes, seal) = (&file[record.blocks.clone()], &file[start - 32..start]);
            end = record.blocks.end + 8;
            assert_eq!(file[end - 8..end], container::checksum(bytes, seal, record.address));
            let blocks = &mut body.0[record.address[0]][record.address[2]];
            let more = bytes.chunks(bytes.len() / blocks.len());
            blocks.iter_mut().zip(more).for_each(|(block, more)| block.extend(more));
        }
        (body, end)
    }

    pub fn joined_blocks(&self, section: usize, record: usize) -> Vec<Vec<u8>> {
        self.0.get(section).map(|records| records[record].clone()).unwrap_or_default()
    }
}

fn check_section(
    catalog: &Catalog,
    part: usize,
    section: &Section,
    (index, count): (usize, usize),
) {
    let (tier, part) = (catalog.tier_of_part(part).unwrap().0, &catalog.parts[part]);
    let subfiles = Code::new(&tier, part).subfiles.len();
    assert_eq!(
        (section.bytes, section.subfiles, section.block_bytes),
        (part.bytes, subfiles, part.block_bytes)
    );
    let stripes = part.bytes.div_ceil(subfiles * part.block_bytes);
    assert_eq!(section.stripes, stripes * (index - 1) / count..stripes * index / count);
}

fn section_for_each_part(
    catalog: &Catalog,
    parts: Range<usize>,
    header: &mut Fields,
) -> Option<Vec<Section>> {
    let sections = container::sections(header)?;
    assert_eq!(sections.len(), parts.len());
    for (part, section) in parts.zip(&sections) {
        check_section(catalog, part, section, (1, 1));
        assert_eq!(section.records.len(), 1);
    }
    Some(sections)
}

pub fn cache_data(catalog: &Catalog, user: usize, file: &[u8]) -> Body {
    let (sections, start) = open(catalog, "DATA", file, |header| {
        assert_eq!(header.number(4)?, user);
        section_for_each_part(catalog, 0..catalog.parts.len(), header)
    });
    whole(file, Body::read(&sections, file, start))
}

/// The coded data of an earlier edition, with the patch laid over it.
pub fn patched_data(catalog: &Catalog, user: usize, data: &[u8], patch: &[u8]) -> Body {
    let (sections, start) = open(catalog, "DATA", data, |header| {
        header.take(4).and_then(|_| container::sections(header))
    });
    let mut body = whole(data, Body::read(&sections, data, start));
    let ((shares, (runs, sections)), start) = open(catalog, "PTCH", patch, |header| {
        assert_eq!(header.number(4)?, user);
        let mut ahead = *header;
        assert_eq!(ahead.take(32)?, &data[20..52]);
        Some((container::sections(&mut ahead)?, container::patch_sections(header)?))
    });
    body.0.resize(shares.len(), vec![Vec::new()]);
    for (part, (records, share)) in body.0.iter_mut().zip(&shares).enumerate() {
        records[0]
            .resize(share.records[0] * catalog.tier_of_part(part).unwrap().0.slots(), Vec::new());
        records[0]
            .iter_mut()
            .for_each(|block| block.resize(share.bytes.div_ceil(share.subfiles), 0));
    }
    let changes = whole(patch, Body::read(&sections, patch, start));
    for (index, (&(part, slot), section)) in runs.iter().zip(&sections).enumerate() {
        let blocks = body.0[part][0].iter_mut().skip(slot * section.records[0]);
        for (block, new) in blocks.zip(changes.joined_blocks(index, 0)) {
            block[section.stripes.start * section.block_bytes..][..new.len()].copy_from_slice(&new);
        }
    }
    body
}

#[derive(Default)]
pub struct Key {
    pub ticket: Vec<u8>,
    pub pad: Vec<u8>,
    pub position: usize,
    pub body: Body,
}

impl Key {
    /// Also returns where the key ends.
    pub fn parse(catalog: &Catalog, user: usize, file: &[u8]) -> (Self, usize) {
        let ((ticket, pad, position, sections), start) = open(catalog, "KEY1", file, |header| {
            assert_eq!(header.number(4)?, user);
            let (ticket, pad) = (ticket(header)?, header.bytes()?.to_vec());
            let position = header.number(4)?;
            let tier =
                &catalog.tiers[if catalog.query_version == 1 { 0 } else { header.number(4)? }];
            Some((
                ticket,
                pad,
                position,
                section_for_each_part(catalog, tier.parts.clone(), header)?,
            ))
        });
        let (body, end) = Body::read(&sections, file, start);
        (Self { ticket, pad, position, body }, end)
    }
}

pub fn pack(catalog: &Catalog, user: usize, file: &[u8]) -> Vec<Key> {
    let (count, mut end) = open(catalog, "PACK", file, |header| {
        assert_eq!(header.number(4)?, user);
        header.take(16).and_then(|_| header.number(4))
    });
    let next = |_| {
        let (key, len) = Key::parse(catalog, user, &file[end..]);
        end += len;
        key
    };
    let keys = (0..count).map(next).collect();
    whole(file, (keys, end))
}

pub enum Wish {
    File(usize),
    Combination(Vec<(usize, u8)>),
    Bundle(usize),
}

pub struct Request {
    pub tickets: Vec<Vec<u8>>,
    pub wish: Wish,
}

pub struct Ledger {
    pub user: usize,
    pub requests: Vec<Request>,
}

impl Ledger {
    pub fn parse(catalog: &Catalog, file: &[u8]) -> Self {
        let request = |fields: &mut Fields| {
            assert!(fields.number(1)? <= 1);
            let tickets = fields.list(ticket)?;
            let wish = match fields.number(1)? {
                0 => Wish::File(fields.number(4)?),
                1 => Wish::Combination(
                    fields.list(|term| Some((term.number(4)?, term.take(1)?[0])))?,
                ),
                2 => Wish::Bundle(fields.number(4)?),
                _ => return None,
            };
            Some(Request { tickets, wish })
        };
        let parsed = open(catalog, "LDGR", file, |header| {
            let (user, _packs) = (header.number(4)?, header.list(ticket)?);
            if Envelope::parse(file)?.version == 1 {
                let _unspent = header.list(ticket)?;
                return Some(Self { user, requests: header.list(request)? });
            }
            assert!(header.number(1)? <= 1);
            let stocks = header.list(|stock| Some((stock.number(4)?, stock.list(ticket)?)))?;
            assert!(stocks.iter().all(|(own, unspent)| *own <= unspent.len()));
            Some(Self { user, requests: header.list(request)? })
        });
        whole(file, parsed)
    }
}

#[derive(PartialEq)]
pub struct Query {
    pub user: usize,
    pub ticket: Vec<u8>,
    pub tier: usize,
    pub vector: Vec<u8>,
    pub shift: usize,
}

fn query(catalog: &Catalog, user: usize, fields: &mut Fields) -> Option<Query> {
    let ticket = ticket(fields)?;
    let (tier, as_bits) =
        if catalog.query_version == 1 { (0, 0) } else { (fields.number(4)?, fields.number(1)?) };
    assert_eq!(as_bits, usize::from(catalog.query_version > 1 && catalog.demands != "any"));
    let vector = if as_bits == 1 {
        let len = fields.number(4)?;
        let bits = fields.take(len.div_ceil(8))?;
        (0..len).map(|at| bits[at / 8] >> (at % 8) & 1).collect()
    } else {
        fields.bytes()?.to_vec()
    };
    Some(Query { user, ticket, tier, vector, shift: fields.number(4)? })
}

pub fn request(catalog: &Catalog, file: &[u8]) -> Vec<Query> {
    let parsed = open(catalog, "RQST", file, |header| {
        let user = header.number(4)?;
        header.list(|fields| query(catalog, user, fields))
    });
    whole(file, parsed)
}

#[derive(PartialEq)]
pub struct Entry {
    pub query: Query,
    /// Sections and records.
    pub seats: Vec<(usize, usize)>,
}

pub struct Broadcast {
    pub shard: (usize, usize),
    pub entries: Vec<Entry>,
    pub body: Body,
}

impl Broadcast {
    pub fn parse(catalog: &Catalog, file: &[u8]) -> Self {
        let pair = |fields: &mut Fields| fields.number(4).zip(fields.number(4));
        let entry = |fields: &mut Fields| {
            Some(Entry {
                query: query(catalog, fields.number(4)?, fields)?,
                seats: fields.list(pair)?,
            })
        };
        let ((shard, entries, sections), start) = open(catalog, "BCST", file, |header| {
            let shard = pair(header)?;
            Some((shard, header.list(entry)?, container::sections(header)?))
        });
        for Entry { query, seats } in &entries {
            let parts = catalog.tiers[query.tier].parts.clone();
            assert_eq!(parts.len(), seats.len());
            parts
                .zip(seats)
                .for_each(|(part, seat)| check_section(catalog, part, &sections[seat.0], shard));
        }
        Self { shard, entries, body: whole(file, Body::read(&sections, file, start)) }
    }
}

pub fn stamps(catalog: &Catalog, file: &[u8]) {
    let size = |stamp: &mut Fields| stamp.number(8).filter(|_| stamp.take(24).is_some());
    let sizes = whole(file, open(catalog, "STMP", file, |header| header.list(size)));
    assert!(catalog.files.iter().map(|file| file.size).eq(sizes));
}
