//! Signatures by which an edge knows a catalog to be its publisher's, whatever the origin says.
//!
//! A catalog's identifier is the hash of all that it states, its earlier editions included. So one
//! short signature covers the catalog, and with it every feed and update that is checked against it.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::{fmt, fs, io};

use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};
use zeroize::Zeroize;

use super::error::{Error, Result};
use super::protocol::{Bytes32, Signature};
use super::secret_file::{self, Kind};
use super::system::random;
use crate::folders::names::CATALOG;
use crate::format::json::Json;
use crate::limits::Limit;
use crate::running::Guard;
use crate::storage::{OutputFile, Source};
use crate::{Catalog, Site};

const FOLDER: &str = "signatures";
const FORMAT: &str = "veilcast signature";
const VERSION: u32 = 1;
const FILE_BYTES: Limit = Limit { most: 64 << 10, what: "bytes of a signature" };

const KEY: Kind = Kind {
    noun: "a publisher's key",
    telltale: "signing_key",
    mismatch: |path| Error::NotPublisherKey { path },
};

/// The secret key with which a publisher signs its catalogs. The origin does not need it.
pub struct PublisherKey(KeyFields);

#[derive(Serialize, Deserialize)]
struct KeyFields {
    /// An Ed25519 seed.
    signing_key: Bytes32,
}

/// A publisher's public Ed25519 key. As text it is 64 hexadecimal digits.
///
/// Parsing refuses whatever no [`PublisherKey`] can have as its public half, since anybody can make
/// signatures for some of those.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Publisher([u8; 32]);

#[derive(Serialize, Deserialize)]
struct SignatureFile {
    format: String,
    version: u32,
    publisher: String,
    signature: Signature,
}

fn message(placement: &str) -> Vec<u8> {
    format!("{FORMAT} {VERSION} {placement}").into_bytes()
}

fn signature_path(site: &Path, placement: &str) -> PathBuf {
    site.join(FOLDER).join(format!("{placement}.json"))
}

impl PublisherKey {
    /// Draws a new key.
    pub fn generate() -> Result<Self> {
        Ok(Self(KeyFields { signing_key: Bytes32(random()?) }))
    }

    /// Reads what [`save`](Self::save) wrote. A file that others have access to is refused.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        secret_file::read(path.as_ref(), &KEY).map(Self)
    }

    /// [`open`](Self::open), after saving a new key there if there is no such file.
    pub fn open_or_generate(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        if path.exists() {
            return Self::open(path);
        }
        Guard::new().check(path)?;
        let key = Self::generate()?;
        key.save(path)?;
        Ok(key)
    }

    /// Writes a file that only its owner can read, and that appears whole or not at all.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        secret_file::write(path.as_ref(), &self.0)
    }

    /// What to give the edges, as [`EdgeConfig::publisher`](crate::net::EdgeConfig::publisher).
    pub fn publisher(&self) -> Publisher {
        Publisher(self.pair().verifying_key().to_bytes())
    }

    /// Signs a catalog, and stores the signature in its site's folder, where an origin finds it.
    /// Each edition needs its own.
    pub fn sign(&self, catalog: &Catalog, site: impl AsRef<Path>) -> Result<()> {
        let folder = site.as_ref();
        let placement = catalog.id().to_string();
        let signed = SignatureFile {
            format: FORMAT.to_owned(),
            version: VERSION,
            publisher: self.publisher().to_string(),
            signature: self.signature_of(&placement),
        };
        let path = signature_path(folder, &placement);
        let failed = || Error::cannot(format!("write {}", path.display()));
        fs::create_dir_all(folder.join(FOLDER)).map_err(failed())?;
        let mut file = OutputFile::create(&path)?;
        serde_json::to_writer_pretty(&mut file, &signed)
            .map_err(io::Error::from)
            .map_err(failed())?;
        Ok(file.commit()?)
    }

    /// [Signs](Self::sign) the catalog that a site's folder has now, and returns it. The folder
    /// needs to hold nothing else.
    pub fn sign_folder(&self, site: impl AsRef<Path>) -> Result<Catalog> {
        let catalog = Catalog::read(Source::open(site.as_ref().join(CATALOG))?)?;
        self.sign(&catalog, site)?;
        Ok(catalog)
    }

    fn signature_of(&self, placement: &str) -> Signature {
        Signature(self.pair().sign(&message(placement)).to_bytes())
    }

    fn pair(&self) -> SigningKey {
        SigningKey::from_bytes(&self.0.signing_key.0)
    }
}

impl Drop for KeyFields {
    fn drop(&mut self) {
        self.signing_key.0.zeroize();
    }
}

impl fmt::Debug for PublisherKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PublisherKey").finish_non_exhaustive()
    }
}

impl Publisher {
    pub(super) fn has_signed(&self, placement: &str, signature: Option<Signature>) -> bool {
        let Some(Signature(signature)) = signature else { return false };
        let Ok(key) = VerifyingKey::from_bytes(&self.0) else { return false };
        key.verify_strict(&message(placement), &signature.into()).is_ok()
    }
}

impl FromStr for Publisher {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut key = [0; 32];
        let sound = hex::decode_to_slice(text.trim(), &mut key).is_ok();
        Error::unless(sound, "publisher", "64 hexadecimal digits")?;
        Error::unless(is_usable(&key), "publisher", "a usable Ed25519 public key")?;
        Ok(Self(key))
    }
}

/// Whether it is the canonical form of a point that generates the curve's group of prime order.
fn is_usable(bytes: &[u8; 32]) -> bool {
    let Ok(key) = VerifyingKey::from_bytes(bytes) else { return false };
    let point = key.to_edwards();
    !key.is_weak() && point.is_torsion_free() && point.compress().as_bytes() == bytes
}

impl fmt::Display for Publisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

/// The signature that a site's folder has for one of its editions, if any.
pub(super) fn stored_signature(site: &Site, placement: &str) -> Result<Option<Signature>> {
    let Some(folder) = site.folder() else { return Ok(None) };
    let path = signature_path(folder, placement);
    if !path.is_file() {
        return Ok(None);
    }
    read_signature(&Source::open(path)?).map(Some)
}

pub(super) fn read_signature(source: &Source) -> Result<Signature> {
    let json = Json::read(source, "a publisher's signature", &FILE_BYTES)?;
    json.expect_format(FORMAT, VERSION)?;
    let file: SignatureFile = json.parse()?;
    file.publisher.parse::<Publisher>()?;
    Ok(file.signature)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signature_holds_for_one_publisher_and_one_catalog() {
        let key = PublisherKey::generate().unwrap();
        let other = PublisherKey::generate().unwrap();
        let publisher: Publisher = key.publisher().to_string().parse().unwrap();
        assert!(publisher.has_signed("a", Some(key.signature_of("a"))));
        assert!(!publisher.has_signed("b", Some(key.signature_of("a"))));
        assert!(!publisher.has_signed("a", Some(other.signature_of("a"))));
        assert!(!publisher.has_signed("a", None));
    }

    #[test]
    fn a_key_that_is_not_usable_is_refused_as_text_and_in_a_file() {
        let is_taken = |key: &str| {
            let file = format!(
                r#"{{"format":"{FORMAT}","version":1,"publisher":"{key}","signature":"{:0128}"}}"#,
                0
            );
            let is_parsed = key.parse::<Publisher>().is_ok();
            assert_eq!(read_signature(&file.into_bytes().into()).is_ok(), is_parsed);
            is_parsed
        };
        let sound = PublisherKey::generate().unwrap().pair().verifying_key();
        assert!(is_taken(&hex::encode(sound)));

        let of_order_four = VerifyingKey::from_bytes(&[0; 32]).unwrap().to_edwards();
        let of_mixed_order = (sound.to_edwards() + of_order_four).compress();
        for (what, key) in [
            ("the identity", format!("01{}", "00".repeat(31))),
            ("the identity with a sign", format!("01{}80", "00".repeat(30))),
            ("the identity beyond the prime", format!("ee{}7f", "ff".repeat(30))),
            ("of order two", format!("ec{}7f", "ff".repeat(30))),
            ("of order four", "00".repeat(32)),
            ("off the curve", format!("02{}", "00".repeat(31))),
            ("y = 3 beyond the prime", format!("f0{}7f", "ff".repeat(30))),
            ("of mixed order", hex::encode(of_mixed_order.as_bytes())),
        ] {
            assert!(!is_taken(&key), "{what}");
        }
    }

    /// The key is that of the first test of RFC 8032, and the signature is OpenSSL's.
    #[test]
    fn a_stored_signature_stays_good() {
        let seed = "9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60";
        let key =
            PublisherKey(serde_json::from_str(&format!(r#"{{"signing_key":"{seed}"}}"#)).unwrap());
        let public = "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a";
        assert_eq!(key.publisher().to_string(), public);
        let expected = "90b9dd69d7d0e33183952f7a31ff1d4407d88dcb74fdc901af32e3f52a33a46f\
                        5893fda8dd7a8adc8bfb1bf08301533eb4fd7dcf09b8f0352c15fc74548afa08";
        assert_eq!(hex::encode(key.signature_of(&"0".repeat(64)).0), expected);
    }
}
