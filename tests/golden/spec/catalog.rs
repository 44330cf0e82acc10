//! `catalog.json`, the placement hash and fingerprints.

use std::ops::Range;

use serde_json::{Value, json};

#[derive(Clone)]
pub struct Catalog {
    pub version: usize,
    pub query_version: usize,
    pub one_per_slot: bool,
    pub earlier: Vec<Vec<u8>>,
    pub placement: Vec<u8>,
    pub users: usize,
    pub active: usize,
    pub demands: String,
    pub private: bool,
    pub tiers: Vec<Tier>,
    /// Those of all the tiers.
    pub parts: Vec<Part>,
    /// The bundles, the patterns to pin, and the patterns to bundle.
    pub grouping: [Vec<Vec<u8>>; 3],
    pub files: Vec<File>,
    pub fingerprints: Vec<Vec<u8>>,
}

#[derive(Clone)]
pub struct Tier {
    pub slots: Range<usize>,
    pub parts: Range<usize>,
    pub pinned: bool,
}

#[derive(Clone)]
pub struct Part {
    pub scheme: String,
    pub t: usize,
    pub bytes: usize,
    pub block_bytes: usize,
}

#[derive(Clone)]
pub struct File {
    pub name: Vec<u8>,
    pub size: usize,
    pub blake3: Vec<u8>,
    /// Slots and offsets.
    pub pieces: Vec<(usize, usize)>,
}

fn number(value: &Value) -> Option<usize> {
    value.as_u64().map(|number| number as usize)
}

fn unhex(value: &Value) -> Option<Vec<u8>> {
    hex::decode(value.as_str()?).ok()
}

fn list<T>(value: &Value, item: impl Fn(&Value) -> Option<T>) -> Option<Vec<T>> {
    value.as_array()?.iter().map(item).collect()
}

impl Catalog {
    pub fn parse(text: &[u8]) -> Self {
        let json: Value = serde_json::from_slice(text).unwrap();
        assert_eq!(json["format"], "veilcast-catalog");
        let catalog = Self::unchecked(&json).unwrap();
        assert!([1, 2].contains(&catalog.version));
        assert_eq!(catalog.placement, catalog.hash());
        catalog
    }

    pub fn unchecked(json: &Value) -> Option<Self> {
        let part = |part: &Value| {
            Some(Part {
                scheme: part["scheme"].as_str()?.to_owned(),
                t: number(&part["t"])?,
                bytes: number(&part["bytes"])?,
                block_bytes: number(&part["block_bytes"])?,
            })
        };
        let name =
            |of: &Value| of["name"].as_str().map(Vec::from).or_else(|| unhex(&of["name_hex"]));
        let file = |file: &Value| {
            Some(File {
                name: name(file)?,
                size: number(&file["size"])?,
                blake3: unhex(&file["blake3"])?,
                pieces: list(&file["pieces"], |piece| number(&piece[0]).zip(number(&piece[1])))?,
            })
        };
        let (version, fingerprints) =
            (number(&json["version"])?, list(&json["fingerprints"], unhex)?);
        let (listed, grouping) = if version == 1 {
            let only =
                json!({ "slots": fingerprints.len(), "pinned": false, "parts": json["parts"] });
            (vec![only], Default::default())
        } else {
            let patterns = |member| list(&json[member], |text| text.as_str().map(Vec::from));
            let bundles = list(&json["bundles"], name)?;
            let grouping = [bundles, patterns("pin_patterns")?, patterns("bundle_patterns")?];
            (json["tiers"].as_array()?.clone(), grouping)
        };
        let (mut tiers, mut parts) = (Vec::<Tier>::new(), Vec::new());
        for tier in listed {
            let (first_slot, first_part) = (tiers.last().map_or(0, |it| it.slots.end), parts.len());
            parts.extend(list(&tier["parts"], part)?);
            tiers.push(Tier {
                slots: first_slot..first_slot.checked_add(number(&tier["slots"])?)?,
                parts: first_part..parts.len(),
                pinned: tier["pinned"].as_bool()?,
            });
        }
        Some(Self {
            version,
            query_version: if version == 1 { 1 } else { number(&json["query_version"])? },
            one_per_slot: version != 1 && json["one_per_slot"].as_bool()?,
            earlier: if version == 1 { Vec::new() } else { list(&json["earlier"], unhex)? },
            placement: unhex(&json["placement"])?,
            users: number(&json["users"])?,
            active: number(&json["active"])?,
            demands: json["demands"].as_str()?.to_owned(),
            private: json["private"].as_bool()?,
            tiers,
            parts,
            grouping,
            files: list(&json["files"], file)?,
            fingerprints,
        })
    }

    pub fn hash(&self) -> [u8; 32] {
        let u32 = |number: usize| (number as u32).to_le_bytes().to_vec();
        let u64 = |number: usize| (number as u64).to_le_bytes().to_vec();
        let bytes = |bytes: &[u8]| [&u32(bytes.len()), bytes].concat();

        let tiered = self.version != 1;
        let mut fields = vec![format!("veilcast placement {}", 1 + u8::from(tiered)).into_bytes()];
        fields.extend([u32(self.users), u32(self.active)]);
        fields.extend([bytes(self.demands.as_bytes()), vec![self.private.into()]]);
        if tiered {
            fields.extend([u32(self.earlier.len()), self.earlier.concat()]);
            fields.extend([
                vec![self.query_version as u8, self.one_per_slot.into()],
                u32(self.tiers.len()),
            ]);
        }
        for tier in &self.tiers {
            fields.extend(tiered.then(|| vec![tier.pinned.into()]));
            fields.push(u32(tier.parts.len()));
            for part in &self.parts[tier.parts.clone()] {
                fields.extend([bytes(part.scheme.as_bytes()), u32(part.t)]);
                fields.extend([u64(part.bytes), u32(part.block_bytes)]);
            }
            fields.push(u32(tier.slots.len()));
        }
        for texts in self.grouping.iter().filter(|_| tiered) {
            fields.push(u32(texts.len()));
            fields.extend(texts.iter().map(|text| bytes(text)));
        }
        fields.extend([u32(self.files.len()), self.fingerprints.concat()]);
        for file in &self.files {
            fields.extend([
                bytes(&file.name),
                u64(file.size),
                file.blake3.clone(),
                u32(file.pieces.len()),
            ]);
            fields.extend(file.pieces.iter().flat_map(|&(slot, offset)| [u32(slot), u64(offset)]));
        }
        blake3::hash(&fields.concat()).into()
    }

    /// One tier, as if it were the whole placement. The files keep their slots' numbers.
    pub fn tier(&self, tier: usize) -> Option<Self> {
        let tier = self.tiers.get(tier)?;
        Some(Self {
            tiers: vec![tier.clone()],
            parts: self.parts[tier.parts.clone()].to_vec(),
            fingerprints: self.fingerprints.get(tier.slots.clone())?.to_vec(),
            ..self.clone()
        })
    }

    /// The tier of a part, and the part's place in it.
    pub fn tier_of_part(&self, part: usize) -> Option<(Self, usize)> {
        let index = self.tiers.iter().position(|tier| tier.parts.contains(&part))?;
        Some((self.tier(index)?, part - self.tiers[index].parts.start))
    }

    pub fn slots(&self) -> usize {
        self.fingerprints.len()
    }

    pub fn has_vector(&self) -> bool {
        self.parts.iter().any(|part| !["virtual-users", "uncoded"].contains(&&*part.scheme))
    }

    pub fn has_pad(&self) -> bool {
        self.private && self.has_vector()
    }

    pub fn has_shift(&self) -> bool {
        self.parts.iter().any(|part| part.scheme == "virtual-users")
    }
}

pub fn fingerprint(slot: &[u8]) -> [u8; 32] {
    let mut rest = [&[0; 32], slot].concat();
    for top in 0..slot.len() {
        for power in [22, 2, 1, 0] {
            rest[top + 32 - power] ^= rest[top];
        }
    }
    rest[slot.len()..].try_into().unwrap()
}
