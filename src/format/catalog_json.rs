//! The text of `catalog.json`.

use std::marker::PhantomData;

use serde::de::{Error as _, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use super::catalog::{Catalog, CatalogFile, Extent};
use super::fingerprint::Fingerprint;
use super::json::Json;
use super::layout::Layout;
use super::name::Name;
use crate::scheme::{Demands, Dimensions, Scheme, System};
use crate::storage::Source;
use crate::{Error, Result, limits};

pub(crate) const FORMAT: &str = "veilcast-catalog";
const VERSION: u32 = 1;

#[derive(Deserialize)]
struct Document {
    #[serde(with = "hex")]
    placement: [u8; 32],
    users: u32,
    active: u32,
    demands: Demands,
    private: bool,
    parts: Bounded<PartEntry, { limits::PARTS.most }>,
    files: Bounded<FileEntry, { limits::FILES.most }>,
    fingerprints: Bounded<Fingerprint, { limits::SLOTS.most }>,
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
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    /// In place of `name`, for one that is not UTF-8.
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
        let name = str::from_utf8(file.name.as_bytes()).ok().map(str::to_owned);
        let name_hex = name.is_none().then(|| hex::encode(file.name.as_bytes()));
        let extents =
            Bounded(file.extents.iter().map(|extent| (extent.slot, extent.offset)).collect());
        Self { name, name_hex, size: file.size, blake3: file.blake3, extents }
    }
}

impl TryFrom<FileEntry> for CatalogFile {
    type Error = Error;

    fn try_from(entry: FileEntry) -> Result<Self> {
        let name = match (entry.name, entry.name_hex.map(hex::decode)) {
            (Some(name), None) => name.into_bytes(),
            (None, Some(Ok(name))) => name,
            _ => return Err(Error::invalid("a file needs one name, as text or in hexadecimal")),
        };
        let extents =
            entry.extents.0.into_iter().map(|(slot, offset)| Extent { slot, offset }).collect();
        Ok(Self { name: Name::new(&name)?, size: entry.size, blake3: entry.blake3, extents })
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
    let (id, layout) = (catalog.id(), catalog.layout());
    let System { users, active, demands, private, .. } = layout.system;
    let mut text = format!(
        "{{\n  \"format\": \"{FORMAT}\",\n  \"version\": {VERSION},\n  \"placement\": \"{id}\",\n  \
         \"users\": {users},\n  \"active\": {active},\n  \"demands\": \"{demands}\",\n  \
         \"private\": {private}"
    );
    let parts = layout.parts().iter().map(|part| PartEntry {
        scheme: part.scheme(),
        t: part.t(),
        bytes: part.bytes(),
        block_bytes: part.striping.block.into(),
    });
    push_list(&mut text, "parts", parts);
    push_list(&mut text, "files", catalog.files().iter().map(FileEntry::from));
    push_list(&mut text, "fingerprints", catalog.fingerprints().iter());
    text + "\n}\n"
}

/// A close upper bound on the text for these files, whatever their hashes and the layout.
pub(crate) fn size_bound(files: &[CatalogFile], slots: u32) -> u64 {
    let line = |text: String| (",".len() + LINE_START.len() + text.len()) as u64;
    let files: u64 = files.iter().map(|file| line(compact(&FileEntry::from(file)))).sum();
    let all_else = 512;
    files + u64::from(slots) * line(compact(&Fingerprint::default())) + all_else
}

fn read_text(source: &Source) -> Result<Json<'_>> {
    let json = Json::read(source, "a whole veilcast catalog", &limits::CATALOG_BYTES)?;
    json.expect_format(FORMAT, VERSION).map(|()| json)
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
        let system =
            System { users, active, slots: self.fingerprints.0.len() as u32, demands, private };
        let share = |part: &PartEntry| {
            Ok((Dimensions::new(system, part.scheme, part.t)?, part.bytes, part.block_bytes))
        };
        let shares: Vec<_> = self.parts.0.iter().map(share).collect::<Result<_>>()?;
        let files = self.files.0.into_iter().map(CatalogFile::try_from).collect::<Result<_>>()?;
        Catalog::new(Layout::with_blocks(shares.into_iter())?, files, self.fingerprints.0)
    }
}
