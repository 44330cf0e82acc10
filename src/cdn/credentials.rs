//! The secrets by which an origin and its edges know each other.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use veilcast::OutputFile;
use zeroize::Zeroizing;

use super::protocol::Hex;
use super::runtime::random;
use crate::cli::{Failure, Outcome};

const VERSION: u32 = 1;
const MOST_BYTES: u64 = 128 << 20;

/// The names by which other clients than edges, such as Prometheus, can check the certificate.
const NAMES: [&str; 4] = ["veilcast-origin", "localhost", "127.0.0.1", "::1"];

#[derive(Serialize, Deserialize)]
pub struct OriginCredentials {
    /// In DER.
    #[serde(with = "hex")]
    pub certificate: Vec<u8>,
    /// In PKCS #8.
    #[serde(with = "hex")]
    pub private_key: Vec<u8>,
    /// Only the tokens' hashes, by user.
    token_hashes: BTreeMap<u32, Hex>,
}

#[derive(Serialize, Deserialize)]
pub struct EdgeCredentials {
    pub user: u32,
    token: Hex,
    /// The hash of the one certificate that this edge accepts.
    pub origin_pin: Hex,
}

impl OriginCredentials {
    /// With no edges yet. The second value is the certificate in PEM.
    pub fn generate() -> Outcome<(Self, String)> {
        let made = rcgen::generate_simple_self_signed(NAMES.map(str::to_owned))
            .map_err(Failure::cannot("make a certificate"))?;
        let credentials = Self {
            certificate: made.cert.der().to_vec(),
            private_key: made.signing_key.serialize_der(),
            token_hashes: BTreeMap::new(),
        };
        Ok((credentials, made.cert.pem()))
    }

    pub fn knows(&self, user: u32) -> bool {
        self.token_hashes.contains_key(&user)
    }

    /// Gives a user a new token, in place of any that it had.
    pub fn enroll(&mut self, user: u32) -> Outcome<EdgeCredentials> {
        let token = Hex(random()?);
        self.token_hashes.insert(user, Hex::hash_of(&token.0));
        Ok(EdgeCredentials { user, token, origin_pin: Hex::hash_of(&self.certificate) })
    }

    /// The user whom an `Authorization` header proves.
    pub fn identify(&self, authorization: &str) -> Option<u32> {
        let (user, digits) = authorization.strip_prefix("Bearer ")?.split_once('.')?;
        let (user, mut token) = (user.parse().ok()?, [0; 32]);
        hex::decode_to_slice(digits, &mut token).ok()?;
        (Some(&Hex::hash_of(&token)) == self.token_hashes.get(&user)).then_some(user)
    }
}

impl EdgeCredentials {
    pub fn authorization(&self) -> String {
        format!("Bearer {}.{}", self.user, hex::encode(self.token.0))
    }
}

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    version: u32,
    credentials: T,
}

/// `whose` is for the error, such as "an edge's".
pub fn read<T: DeserializeOwned>(path: &Path, whose: &str) -> Outcome<T> {
    let (shown, mut text) = (path.display(), Zeroizing::new(Vec::new()));
    let mode = File::open(path).and_then(|file| {
        (&file).take(MOST_BYTES).read_to_end(&mut text)?;
        Ok(file.metadata()?.mode())
    });
    if mode.map_err(Failure::cannot(format!("read {shown}")))? & 0o077 != 0 {
        return Err(Failure::new(format!(
            "{shown} holds secrets, but others have access to it; run `chmod 600 {shown}`"
        )));
    }
    // The parser's own message could quote a secret.
    let malformed = |_| {
        Failure::new(format!("{shown} is not {whose} credentials; `veilcast enroll` makes them"))
    };
    let Stored { version, credentials: serde::de::IgnoredAny } =
        serde_json::from_slice(&text).map_err(malformed)?;
    if version != VERSION {
        return Err(Failure::new(format!(
            "{shown} has format version {version}, and this release reads {VERSION}; upgrade veilcast"
        )));
    }
    serde_json::from_slice(&text).map(|stored: Stored<T>| stored.credentials).map_err(malformed)
}

pub fn write(path: &Path, credentials: &impl Serialize) -> Outcome {
    let stored = Stored { version: VERSION, credentials };
    let text = Zeroizing::new(serde_json::to_string_pretty(&stored).map_err(Failure::new)?);
    let mut file = OutputFile::create_private(path)?;
    writeln!(file, "{}", *text).map_err(Failure::cannot("write the credentials"))?;
    Ok(file.commit()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_proves_only_its_own_user_and_only_until_it_is_replaced() {
        let mut origin = OriginCredentials::generate().unwrap().0;
        let [first, second] = [1, 2].map(|user| origin.enroll(user).unwrap().authorization());
        assert_eq!([&first, &second].map(|header| origin.identify(header)), [Some(1), Some(2)]);
        let others =
            ["Bearer 2.", "Bearer 3.", "1."].map(|start| first.replace("Bearer 1.", start));
        for wrong in others.iter().map(String::as_str).chain(["", "Bearer 1.", &first[..40]]) {
            assert_eq!(origin.identify(wrong), None, "{wrong}");
        }
        origin.enroll(1).unwrap();
        assert_eq!(origin.identify(&first), None);
    }
}
