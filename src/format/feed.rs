//! The feed: a catalog, and then its library in the order in which a user can make keys from it.
//!
//! Each part of the slots is cut into *bands* of a few stripes. A band has a record for each run
//! of slots, so a reader holds only a band of each key at a time, and still meets each file in long
//! runs of consecutive bytes.

use std::ops::Range;

use super::body::{Body, Section};
use super::envelope::{Envelope, Kind, Reader, Sealed};
use super::records::BodyReader;
use crate::catalog::layout::Part;
use crate::catalog::striping::Striping;
use crate::catalog::tiers::Tiers;
use crate::catalog::{Catalog, PlacementId};
use crate::storage::Source;
use crate::storage::fields::Writer;
use crate::{Error, Result, limits};

/// A band of all the slots aims at this size, so that a reader has work for all its threads.
const BAND_OF_LIBRARY: u64 = 16 << 20;
/// The least and the most that a band of one slot aims at.
const BAND_OF_SLOT: Range<u64> = 1 << 20..4 << 20;
/// Small slots share a record of about this size.
const RECORD_BYTES: u64 = 512 << 10;

/// How much of the library a feed carries.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub enum FeedKind {
    /// All of it. It makes a cache, or adds keys to one.
    Whole,
    /// Only what every cache lacks. It adds keys to a cache, which supplies the rest. Under a
    /// scheme whose caches lack different things, this is the whole feed.
    ForKeys,
    /// The same for one tier, which counts from 0. It adds keys of that tier alone, to a cache that
    /// has read a feed of another kind.
    ForTier(usize),
}

impl FeedKind {
    /// Whether such a feed is about this tier at all.
    pub(crate) fn covers(self, tier: usize) -> bool {
        !matches!(self, Self::ForTier(only) if only != tier)
    }

    /// What such a feed of these parts is: one for keys that leaves nothing out is a whole one.
    pub(crate) fn of(self, parts: &[Bands]) -> Self {
        if self == Self::ForKeys && parts.iter().all(Bands::is_whole) { Self::Whole } else { self }
    }

    pub(crate) fn check(self, tiers: &Tiers) -> Result<()> {
        let Self::ForTier(tier) = self else { return Ok(()) };
        let problem = match tiers.get(tier) {
            Some(layout) if layout.needs_keys() => return Ok(()),
            Some(_) => "its requests spend no keys".to_owned(),
            None => format!("the tiers go from 1 to {}", tiers.len()),
        };
        let number = tier.saturating_add(1);
        Err(Error::invalid(format!("there can be no feed for tier {number}: {problem}")))
    }
}

/// How a feed carries one part of the slots.
#[derive(Clone, Copy)]
pub(crate) struct Bands {
    pub(crate) part: Part,
    /// The stripes in each band but the last.
    stripes: u32,
    /// The slots in each record but a band's last.
    run: u32,
    /// How many of a slot's blocks are sent in each stripe.
    pub(crate) sent_blocks: usize,
}

impl Bands {
    fn new(part: Part, kind: FeedKind, stripes: u32, run: u32) -> Self {
        let sent_blocks = match kind {
            FeedKind::Whole => part.size.subfiles,
            _ if kind.covers(part.tier) => part.size.key_feed_blocks(),
            _ => 0,
        };
        Self { part, stripes, run, sent_blocks }
    }

    /// Feeds state their bands and runs, so these choices are free to change.
    fn preferred(part: Part, kind: FeedKind) -> Self {
        let share = BAND_OF_LIBRARY / part.size.slots() as u64;
        let wanted = share.clamp(BAND_OF_SLOT.start, BAND_OF_SLOT.end);
        let stripes = (wanted / part.striping.stripe_bytes()).max(1) as u32;
        let single = Self::new(part, kind, stripes, 1);
        Self { run: (RECORD_BYTES / single.slot_len(0) as u64).max(1) as u32, ..single }
    }

    fn is_within_limits(&self) -> bool {
        let fits = |bytes: u64| (1..=limits::STRIPE_BYTES.most).contains(&bytes);
        fits(u64::from(self.stripes) * self.part.striping.stripe_bytes())
            && fits(u64::from(self.run) * self.slot_len(0) as u64)
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.sent_blocks == self.part.size.subfiles
    }

    pub(crate) fn count(&self) -> u64 {
        self.part.striping.stripes().div_ceil(self.stripes.into())
    }

    pub(crate) fn stripes_of(&self, band: u64) -> Range<u64> {
        let at = |band: u64| (band * u64::from(self.stripes)).min(self.part.striping.stripes());
        at(band)..at(band + 1)
    }

    /// The length of all of one slot's blocks in a band, whether they are sent or not.
    pub(crate) fn slot_len(&self, band: u64) -> usize {
        self.part.size.subfiles * self.part.striping.columns(&self.stripes_of(band)) as usize
    }

    /// How many records each band has.
    pub(crate) fn records(&self) -> usize {
        self.part.size.slots().div_ceil(self.run())
    }

    pub(crate) fn run(&self) -> usize {
        self.run as usize
    }

    pub(crate) fn slots_of(&self, records: Range<usize>) -> Range<usize> {
        let at = |record: usize| (record * self.run()).min(self.part.size.slots());
        at(records.start)..at(records.end)
    }

    /// To a body, a band is one stripe with longer blocks.
    fn section(&self) -> Section {
        let block = self.part.striping.block * self.stripes;
        let blocks = |record| (self.slots_of(record..record + 1).len() * self.sent_blocks) as u64;
        Section {
            striping: Striping { block, ..self.part.striping },
            stripes: 0..self.count(),
            records: (0..self.records()).map(blocks).collect(),
        }
    }
}

pub(crate) fn body(parts: &[Bands]) -> Body {
    Body::new(parts.iter().map(Bands::section).collect())
}

/// The bands of a new feed, for each part.
pub(crate) fn preferred_bands(tiers: &Tiers, kind: FeedKind) -> Vec<Bands> {
    tiers.parts().map(|&part| Bands::preferred(part, kind)).collect()
}

/// Without the catalog's text.
pub(super) fn file_bytes(tiers: &Tiers, kind: FeedKind) -> u64 {
    let parts = preferred_bands(tiers, kind);
    body(&parts).len().saturating_add(header(PlacementId([0; 32]), "", &parts, kind).sealed_len())
}

/// For a feed whose catalog has this text.
fn header(placement: PlacementId, catalog: &str, parts: &[Bands], kind: FeedKind) -> Writer {
    let mut header = Writer::default();
    header.array(&placement.0).u8((kind.of(parts) != FeedKind::Whole).into());
    header.u64(catalog.len() as u64).array(blake3::hash(catalog.as_bytes()).as_bytes());
    header.list(parts, |writer, bands| _ = writer.u32(bands.stripes).u32(bands.run));
    if let FeedKind::ForTier(tier) = kind {
        header.u32(tier as u32);
    }
    header
}

/// The envelope of that feed.
pub(crate) fn seal(
    placement: PlacementId,
    catalog: &str,
    parts: &[Bands],
    kind: FeedKind,
) -> Result<Sealed> {
    let version = if matches!(kind, FeedKind::ForTier(_)) { 3 } else { 2 };
    header(placement, catalog, parts, kind).seal_version(Kind::Feed, version)
}

/// A feed whose header and catalog have been read.
pub(crate) struct FeedFile {
    pub(crate) catalog: Catalog,
    pub(crate) parts: Vec<Bands>,
    kind: FeedKind,
    pub(crate) reader: BodyReader,
}

impl FeedFile {
    pub(crate) fn parse(envelope: &Envelope) -> Result<Self> {
        let source = &envelope.source;
        let (placement, kind, (len, hash), cuts) = envelope.parse(Kind::Feed, |reader| {
            let placement = PlacementId(reader.array()?);
            let mut kind = if reader.flag()? { FeedKind::ForKeys } else { FeedKind::Whole };
            let text: (u64, [u8; 32]) = (reader.u64()?, reader.array()?);
            let cut = |reader: &mut Reader| Ok((reader.u32()?, reader.u32()?));
            let cuts = reader.list(&limits::SECTIONS, cut)?;
            if reader.version > 2 {
                reader.require(kind == FeedKind::ForKeys, "is whole, and yet names a tier")?;
                kind = FeedKind::ForTier(reader.count(&limits::TIERS)? as usize);
            }
            Ok((placement, kind, text, cuts))
        })?;

        limits::CATALOG_BYTES.check_in(len, source.label())?;
        let mut text = Default::default();
        source.read_more(&mut text, len as usize, envelope.end)?;
        if blake3::hash(&text) != hash {
            return Err(source.damaged("its catalog fails its checksum"));
        }
        let label = format!("the catalog in {}", source.label());
        let catalog = Catalog::read(Source::memory(&label, text))?;

        for part in catalog.tiers().parts() {
            part.expect_sensible_blocks().map_err(|error| source.damaged(error))?;
        }
        let bands = |(&part, &(stripes, run))| Bands::new(part, kind, stripes, run);
        let parts: Vec<Bands> = catalog.tiers().parts().zip(&cuts).map(bands).collect();
        let sound = catalog.id() == placement
            && kind.check(catalog.tiers()).is_ok()
            && cuts.len() == catalog.tiers().parts().count()
            && parts.iter().all(Bands::is_within_limits);
        if !sound {
            return Err(source.damaged("its header disagrees with its catalog"));
        }
        let reader = BodyReader::new(envelope, body(&parts)).after(len);
        reader.expect_size()?;
        Ok(Self { catalog, kind: kind.of(&parts), parts, reader })
    }

    pub(crate) fn kind(&self) -> FeedKind {
        self.kind
    }
}
