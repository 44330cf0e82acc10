//! `catalog.json`, the placement hash and fingerprints.

use serde_json::Value;

pub struct Catalog {
    pub placement: Vec<u8>,
    pub users: usize,
    pub active: usize,
    pub demands: String,
    pub private: bool,
    pub parts: Vec<Part>,
    pub files: Vec<File>,
    pub fingerprints: Vec<Vec<u8>>,
}

pub struct Part {
    pub scheme: String,
    pub t: usize,
    pub bytes: usize,
    pub block_bytes: usize,
}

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
        assert_eq!(
            (json["format"].as_str(), json["version"].as_u64()),
            (Some("veilcast-catalog"), Some(1))
        );
        let catalog = Self::unchecked(&json).unwrap();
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
        let file = |file: &Value| {
            Some(File {
                name: file["name"].as_str().map(Vec::from).or_else(|| unhex(&file["name_hex"]))?,
                size: number(&file["size"])?,
                blake3: unhex(&file["blake3"])?,
                pieces: list(&file["pieces"], |piece| number(&piece[0]).zip(number(&piece[1])))?,
            })
        };
        Some(Self {
            placement: unhex(&json["placement"])?,
            users: number(&json["users"])?,
            active: number(&json["active"])?,
            demands: json["demands"].as_str()?.to_owned(),
            private: json["private"].as_bool()?,
            parts: list(&json["parts"], part)?,
            files: list(&json["files"], file)?,
            fingerprints: list(&json["fingerprints"], unhex)?,
        })
    }

    pub fn hash(&self) -> [u8; 32] {
        let u32 = |number: usize| (number as u32).to_le_bytes().to_vec();
        let u64 = |number: usize| (number as u64).to_le_bytes().to_vec();
        let bytes = |bytes: &[u8]| [&u32(bytes.len()), bytes].concat();

        let mut fields = vec![b"veilcast placement 1".to_vec(), u32(self.users), u32(self.active)];
        fields.extend([
            bytes(self.demands.as_bytes()),
            vec![self.private.into()],
            u32(self.parts.len()),
        ]);
        for part in &self.parts {
            fields.extend([bytes(part.scheme.as_bytes()), u32(part.t)]);
            fields.extend([u64(part.bytes), u32(part.block_bytes)]);
        }
        fields.extend([u32(self.slots()), u32(self.files.len()), self.fingerprints.concat()]);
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
