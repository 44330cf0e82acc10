//! The text of `catalog.json`.

use std::marker::PhantomData;
use std::time::Duration;

use serde::de::{Error as _, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use super::json::Json;
use crate::catalog::fingerprint::Fingerprint;
use crate::catalog::layout::Layout;
use crate::catalog::name::Name;
use crate::catalog::site_plan::SitePlan;
use crate::catalog::tiers::Tiers;
use crate::catalog::{Catalog, CatalogFile, Extent, Grouping, PlacementId};
use crate::scheme::{Demands, Dimensions, Scheme, System};
use crate::storage::Source;
use crate::{Error, Result, limits};

pub(crate) const FORMAT: &str = "veilcast-catalog";
const NEWEST_VERSION: u32 = 4;

#[derive(Deserialize)]
struct Document {
    version: u32,
    #[serde(with = "hex")]
    placement: [u8; 32],
    users: u32,
    active: u32,
    demands: Demands,
    private: bool,
    /// Version 1 has the parts of its one tier here, and none of the next seven members.
    parts: Option<Bounded<PartEntry, { limits::PARTS.most }>>,
    earlier: Option<Bounded<IdEntry, { limits::EDITIONS.most }>>,
    query_version: Option<u32>,
    one_per_slot: Option<bool>,
    tiers: Option<Bounded<TierEntry, { limits::TIERS.most }>>,
    bundles: Option<Bounded<NameEntry, { limits::FILES.most }>>,
    pin_patterns: Option<Bounded<String, { limits::FILES.most }>>,
    bundle_patterns: Option<Bounded<String, { limits::FILES.most }>>,
    /// From version 4 on, as is the next.
    plan: Option<PlanEntry>,
    raised: Option<Bounded<(NameEntry, u32), { limits::FILES.most }>>,
    files: Bounded<FileEntry, { limits::FILES.most }>,
    fingerprints: Bounded<Fingerprint, { limits::SLOTS.most }>,
}

#[derive(Deserialize)]
struct IdEntry(#[serde(with = "hex")] [u8; 32]);

#[derive(Serialize, Deserialize)]
struct TierEntry {
    slots: u32,
    pinned: bool,
    parts: Bounded<PartEntry, { limits::PARTS.most }>,
}

#[derive(Serialize, Deserialize)]
struct PlanEntry {
    cache_bytes: u64,
    deadline_millis: u64,
    keys: Bounded<u32, { limits::TIERS.most }>,
    classes: Bounded<u32, { limits::EXTENTS.most }>,
}

impl PlanEntry {
    fn into_plan(self, raised: Vec<(NameEntry, u32)>) -> Result<SitePlan> {
        let raised = raised.into_iter().map(|(name, class)| Ok((name.try_into()?, class)));
        Ok(SitePlan {
            cache_bytes: self.cache_bytes,
            deadline: Duration::from_millis(self.deadline_millis),
            keys: self.keys.0,
            classes: self.classes.0,
            raised: raised.collect::<Result<_>>()?,
        })
    }
}

fn push_plan(text: &mut String, plan: &SitePlan) {
    let entry = PlanEntry {
        cache_bytes: plan.cache_bytes,
        deadline_millis: plan.deadline.as_millis() as u64,
        keys: Bounded(plan.keys.clone()),
        classes: Bounded(plan.classes.clone()),
    };
    text.extend([",\n  \"plan\": ", &compact(&entry)]);
    push_list(text, "raised", plan.raised.iter().map(|(name, it)| (NameEntry::from(name), it)));
}

#[derive(Serialize, Deserialize)]
struct NameEntry {
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    /// In place of `name`, for one that is not UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    name_hex: Option<String>,
}

impl From<&Name> for NameEntry {
    fn from(name: &Name) -> Self {
        let text = str::from_utf8(name.as_bytes()).ok().map(str::to_owned);
        Self { name_hex: text.is_none().then(|| hex::encode(name.as_bytes())), name: text }
    }
}

impl TryFrom<NameEntry> for Name {
    type Error = Error;

    fn try_from(entry: NameEntry) -> Result<Self> {
        match (entry.name, entry.name_hex.map(hex::decode)) {
            (Some(name), None) => Self::new(name.as_bytes()),
            (None, Some(Ok(name))) => Self::new(&name),
            _ => Err(Error::invalid("a file needs one name, as text or in hexadecimal")),
        }
    }
}

#[derive(Serialize, Deserialize)]
struct PartEntry {
    scheme: Scheme,
    t: u32,
    bytes: u64,
    block_bytes: u64,
}

#[derive(Serialize, Deserialize)]
struct FileEntry {
    // A flattened `NameEntry` would make the parser hold all of an entry's unknown members.
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    name_hex: Option<String>,
    size: u64,
    #[serde(with = "hex")]
    blake3: [u8; 32],
    #[serde(rename = "pieces")]
    extents: Bounded<(u32, u64), { limits::EXTENTS.most }>,
}

impl From<&CatalogFile> for FileEntry {
    fn from(file: &CatalogFile) -> Self {
        let NameEntry { name, name_hex } = (&file.name).into();
        let extents =
            Bounded(file.extents.iter().map(|extent| (extent.slot, extent.offset)).collect());
        Self { name, name_hex, size: file.size, blake3: file.blake3, extents }
    }
}

impl TryFrom<FileEntry> for CatalogFile {
    type Error = Error;

    fn try_from(entry: FileEntry) -> Result<Self> {
        let name = NameEntry { name: entry.name, name_hex: entry.name_hex }.try_into()?;
        let extents =
            entry.extents.0.into_iter().map(|(slot, offset)| Extent { slot, offset }).collect();
        Ok(Self { name, size: entry.size, blake3: entry.blake3, extents })
    }
}

/// A list that is refused as soon as it passes `MOST` items.
#[derive(Serialize)]
#[serde(transparent)]
struct Bounded<T, const MOST: u64>(Vec<T>);

impl<'de, T: Deserialize<'de>, const MOST: u64> Deserialize<'de> for Bounded<T, MOST> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Items<T, const MOST: u64>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>, const MOST: u64> Visitor<'de> for Items<T, MOST> {
            type Value = Bounded<T, MOST>;

            fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.write_str("a list")
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
                let mut items = Vec::with_capacity(1);
                while let Some(item) = list.next_element()? {
                    if items.len() as u64 == MOST {
                        return Err(A::Error::custom(format!(
                            "a list exceeds the limit of {MOST}"
                        )));
                    }
                    items.push(item);
                }
                Ok(Bounded(items))
            }
        }

        deserializer.deserialize_seq(Items(PhantomData))
    }
}

fn compact(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("plain data always serializes")
}

const LINE_START: &str = "\n    ";

/// Adds a list with an item on each line, which keeps a large catalog short and easy to search.
fn push_list(text: &mut String, key: &str, items: impl Iterator<Item = impl Serialize>) {
    text.push_str(&format!(",\n  \"{key}\": ["));
    for (index, item) in items.enumerate() {
        text.extend([if index == 0 { "" } else { "," }, LINE_START, &compact(&item)]);
    }
    text.push_str("\n  ]");
}

impl Catalog {
    /// Reads a `catalog.json`, and checks that it is intact.
    pub fn read(source: impl Into<Source>) -> Result<Self> {
        read(&source.into())
    }

    /// The text of its `catalog.json`.
    pub fn to_json(&self) -> String {
        write(self)
    }
}

fn write(catalog: &Catalog) -> String {
    let id = catalog.id();
    let layout = catalog.layout();
    let System { users, active, demands, private, .. } = layout.system;
    let version = catalog.version();
    let mut text = format!(
        "{{\n  \"format\": \"{FORMAT}\",\n  \"version\": {version},\n  \"placement\": \"{id}\",\n  \
         \"users\": {users},\n  \"active\": {active},\n  \"demands\": \"{demands}\",\n  \
         \"private\": {private}"
    );
    if version > 1 {
        let tiers = catalog.tiers().iter().map(|layout| TierEntry {
            slots: layout.slots(),
            pinned: layout.is_pinned(),
            parts: Bounded(part_entries(layout).collect()),
        });
        let Grouping { bundles, pin_patterns, bundle_patterns, one_per_slot, plan } =
            catalog.grouping();
        let queries = 1 + u32::from(layout.tiered);
        text += &format!(",\n  \"query_version\": {queries},\n  \"one_per_slot\": {one_per_slot}");
        push_list(&mut text, "earlier", catalog.earlier().iter());
        push_list(&mut text, "tiers", tiers);
        push_list(&mut text, "pin_patterns", pin_patterns.iter());
        push_list(&mut text, "bundle_patterns", bundle_patterns.iter());
        push_list(&mut text, "bundles", bundles.iter().map(NameEntry::from));
        if let Some(plan) = plan {
            push_plan(&mut text, plan);
        }
    } else {
        push_list(&mut text, "parts", part_entries(layout));
    }
    push_list(&mut text, "files", catalog.files().iter().map(FileEntry::from));
    push_list(&mut text, "fingerprints", catalog.fingerprints().iter());
    text + "\n}\n"
}

fn part_entries(layout: &Layout) -> impl Iterator<Item = PartEntry> {
    layout.parts().iter().map(|part| PartEntry {
        scheme: part.scheme(),
        t: part.t(),
        bytes: part.bytes(),
        block_bytes: part.striping.block.into(),
    })
}

fn line_bytes(item: &impl Serialize) -> u64 {
    (",".len() + LINE_START.len() + compact(item).len()) as u64
}

/// A close upper bound on the text for these files, whatever their hashes and the layout.
pub(crate) fn size_bound(files: &[CatalogFile], slots: u32) -> u64 {
    let files: u64 = files.iter().map(|file| line_bytes(&FileEntry::from(file))).sum();
    let all_else = 512;
    files + u64::from(slots) * line_bytes(&Fingerprint::default()) + all_else
}

/// A bound on what version 2 adds to [`size_bound`].
pub(crate) fn tiers_size_bound(tiers: usize, grouping: &Grouping) -> u64 {
    let bundles = grouping.bundles.iter().map(|name| line_bytes(&NameEntry::from(name)));
    let patterns = grouping.pin_patterns.iter().chain(&grouping.bundle_patterns).map(line_bytes);
    let each_tier = 224;
    let headings = 192;
    bundles.chain(patterns).sum::<u64>() + tiers as u64 * each_tier + headings
}

/// A bound on what version 4 adds to those, whatever its numbers of keys.
pub(crate) fn plan_size_bound(plan: &SitePlan) -> u64 {
    let mut text = String::new();
    push_plan(&mut text, &SitePlan { keys: vec![u32::MAX; plan.keys.len()], ..plan.clone() });
    text.len() as u64
}

fn read_text(source: &Source) -> Result<Json<'_>> {
    let json = Json::read(source, "a whole veilcast catalog", &limits::CATALOG_BYTES)?;
    json.expect_format(FORMAT, NEWEST_VERSION)?;
    Ok(json)
}

/// Whether it says that it is a catalog, of any version.
pub(crate) fn is_catalog(source: &Source) -> bool {
    matches!(read_text(source), Ok(_) | Err(Error::NewerFormat { .. }))
}

fn read(source: &Source) -> Result<Catalog> {
    let file = source.label();
    let document: Document = read_text(source)?.parse()?;
    let stated = document.placement;
    let catalog = document.into_catalog().map_err(|error| match error {
        Error::Invalid { reason, .. } | Error::Limit { reason, .. } => Error::damaged(file, reason),
        other => other,
    })?;
    if catalog.id().0 != stated {
        return Err(source.damaged("its values fail their checksum, so it was edited or damaged"));
    }
    Ok(catalog)
}

impl Document {
    fn into_catalog(self) -> Result<Catalog> {
        let Self { users, active, demands, private, .. } = self;
        let layout = |slots: u32, parts: &[PartEntry]| {
            let system = System { users, active, slots, demands, private };
            let share = |part: &PartEntry| {
                Ok((Dimensions::new(system, part.scheme, part.t)?, part.bytes, part.block_bytes))
            };
            Layout::with_blocks(parts.iter().map(share).collect::<Result<Vec<_>>>()?.into_iter())
        };
        let tier = |tier: &TierEntry| {
            let layout = layout(tier.slots, &tier.parts.0)?;
            if tier.pinned { layout.into_pinned() } else { Ok(layout) }
        };
        let mut earlier = Vec::new();
        let (tiers, grouping) = if self.version == 1 {
            let slots = self.fingerprints.0.len() as u32;
            (Tiers::single(layout(slots, &required("parts", self.parts)?)?), Grouping::default())
        } else {
            earlier.extend(required("earlier", self.earlier)?.iter().map(|id| PlacementId(id.0)));
            let layouts: Vec<_> =
                required("tiers", self.tiers)?.iter().map(tier).collect::<Result<_>>()?;
            let bundles = required("bundles", self.bundles)?.into_iter().map(Name::try_from);
            let mut plan = None;
            if self.version > 3 {
                let entry = self.plan.ok_or_else(|| lacking("plan"))?;
                plan = Some(entry.into_plan(required("raised", self.raised)?)?);
            }
            let grouping = Grouping {
                plan,
                bundles: bundles.collect::<Result<_>>()?,
                pin_patterns: required("pin_patterns", self.pin_patterns)?,
                bundle_patterns: required("bundle_patterns", self.bundle_patterns)?,
                one_per_slot: self.one_per_slot.ok_or_else(|| lacking("one_per_slot"))?,
            };
            let is_plain =
                Grouping { one_per_slot: false, ..grouping.clone() } == Grouping::default();
            match (self.query_version.ok_or_else(|| lacking("query_version"))?, &layouts[..]) {
                (2, _) => (Tiers::new(layouts)?, grouping),
                (1, [only]) if is_plain && !only.is_pinned() && !earlier.is_empty() => {
                    (Tiers::single(only.clone()), grouping)
                }
                _ => return Err(Error::invalid("its query_version does not go with its tiers")),
            }
        };
        let files = self.files.0.into_iter().map(CatalogFile::try_from).collect::<Result<_>>()?;
        Catalog::after(earlier, tiers, grouping, files, self.fingerprints.0)
    }
}

fn required<T, const MOST: u64>(member: &str, list: Option<Bounded<T, MOST>>) -> Result<Vec<T>> {
    list.map(|list| list.0).ok_or_else(|| lacking(member))
}

fn lacking(member: &str) -> Error {
    Error::invalid(format!("it lacks the member `{member}`"))
}
