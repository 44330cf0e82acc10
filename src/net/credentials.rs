//! The secrets by which an origin and its edges know each other.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::Path;
use std::{fmt, io};

use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::ParsedCertificate;
use serde::{Deserialize, Serialize};
use zeroize::Zeroize;

use super::error::{Error, Result};
use super::protocol::Bytes32;
use super::secret_file::{Kind, read, write};
use super::system::random;

/// The names by which other clients than edges, such as Prometheus, can check the certificate.
const HOST_NAMES: [&str; 4] = ["veilcast-origin", "localhost", "127.0.0.1", "::1"];

/// An origin's certificate and private key, and the hash of each edge's token.
#[derive(Clone)]
pub struct OriginCredentials(OriginFields);

#[derive(Clone, Serialize, Deserialize)]
struct OriginFields {
    /// In DER.
    #[serde(with = "hex")]
    certificate: Vec<u8>,
    /// In PKCS #8.
    #[serde(with = "hex")]
    private_key: Vec<u8>,
    token_hashes: BTreeMap<u32, Bytes32>,
}

/// One edge's user number and token, and the hash of the only certificate that it accepts.
#[derive(Clone)]
pub struct EdgeCredentials(EdgeFields);

#[derive(Clone, Serialize, Deserialize)]
struct EdgeFields {
    user: u32,
    token: Bytes32,
    origin_pin: Bytes32,
}

impl OriginCredentials {
    /// Makes a new certificate, with no edges enrolled yet.
    pub fn generate() -> Result<Self> {
        Self::generate_for(&[])
    }

    /// [`generate`](Self::generate), with more host names or IP addresses in the certificate than
    /// those of loopback. Edges need none, but curl and Prometheus check them.
    pub fn generate_for(hosts: &[&str]) -> Result<Self> {
        let sound = hosts.iter().all(|&host| ServerName::try_from(host).is_ok());
        Error::unless(sound, "each host", "a DNS name or an IP address, without a port")?;
        let names: Vec<String> = HOST_NAMES.iter().chain(hosts).map(|&it| it.to_owned()).collect();
        let made = rcgen::generate_simple_self_signed(names);
        let made = made.map_err(io::Error::other).map_err(Error::cannot("make a certificate"))?;
        Ok(Self(OriginFields {
            certificate: made.cert.der().to_vec(),
            private_key: made.signing_key.serialize_der(),
            token_hashes: BTreeMap::new(),
        }))
    }

    /// Reads what [`save`](Self::save) wrote. A file that others have access to is refused.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        read(path.as_ref(), &ORIGIN).map(Self)
    }

    /// Writes a file that only its owner can read, and that appears whole or not at all.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        write(path.as_ref(), &self.0)
    }

    /// Gives a user a new token, in place of any that it had. Users are numbered from 1.
    pub fn enroll(&mut self, user: u32) -> Result<EdgeCredentials> {
        Error::unless(user > 0, "user", "at least 1")?;
        let token = Bytes32(random()?);
        let origin_pin = Bytes32::hash_of(&self.0.certificate);
        self.0.token_hashes.insert(user, Bytes32::hash_of(&token.0));
        Ok(EdgeCredentials(EdgeFields { user, token, origin_pin }))
    }

    /// Whether the user has a token.
    pub fn is_enrolled(&self, user: u32) -> bool {
        self.0.token_hashes.contains_key(&user)
    }

    /// Whether the certificate is valid for this host name or IP address.
    pub fn has_host(&self, host: &str) -> bool {
        let certificate = CertificateDer::from(self.certificate());
        let Ok(parsed) = ParsedCertificate::try_from(&certificate) else { return false };
        let Ok(host) = ServerName::try_from(host) else { return false };
        rustls::client::verify_server_name(&parsed, &host).is_ok()
    }

    /// In ascending order.
    pub(super) fn users_up_to(&self, last: u32) -> impl Iterator<Item = u32> {
        self.0.token_hashes.range(..=last).map(|(&user, _)| user)
    }

    /// It looks only at the users after `last`, of whom there are seldom any.
    pub(super) fn count_up_to(&self, last: u32) -> usize {
        let hashes = &self.0.token_hashes;
        hashes.len() - hashes.range((Bound::Excluded(last), Bound::Unbounded)).count()
    }

    /// The certificate, which is no secret, for clients such as curl and Prometheus.
    pub fn certificate_pem(&self) -> String {
        let config = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
        pem::encode_config(&pem::Pem::new("CERTIFICATE", self.certificate()), config)
    }

    pub(super) fn certificate(&self) -> &[u8] {
        &self.0.certificate
    }

    pub(super) fn private_key(&self) -> &[u8] {
        &self.0.private_key
    }

    /// The user whom an `Authorization` header proves.
    pub(super) fn identify(&self, authorization: &str) -> Option<u32> {
        let (scheme, secret) = authorization.split_once(' ')?;
        if !scheme.eq_ignore_ascii_case("bearer") {
            return None;
        }
        let (user, digits) = secret.trim().split_once('.')?;
        let user = user.parse().ok()?;
        let mut token = [0; 32];
        hex::decode_to_slice(digits, &mut token).ok()?;
        (Some(&Bytes32::hash_of(&token)) == self.0.token_hashes.get(&user)).then_some(user)
    }
}

impl EdgeCredentials {
    /// Reads what [`save`](Self::save) wrote. A file that others have access to is refused.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        read(path.as_ref(), &EDGE).map(Self)
    }

    /// Writes a file that only its owner can read, and that appears whole or not at all.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        write(path.as_ref(), &self.0)
    }

    /// The user whose cache the edge holds.
    pub fn user(&self) -> u32 {
        self.0.user
    }

    pub(super) fn origin_pin(&self) -> Bytes32 {
        self.0.origin_pin
    }

    pub(super) fn authorization(&self) -> String {
        format!("Bearer {}.{}", self.0.user, hex::encode(self.0.token.0))
    }
}

/// Reads a text as either kind of credentials, and uses what it finds.
#[cfg(any(test, feature = "fuzzing"))]
pub(super) fn parse_either(text: &[u8]) -> Option<OriginCredentials> {
    use super::secret_file::parse;

    let path = Path::new("credentials");
    if let Ok(fields) = parse(path, text.to_vec().into(), &EDGE) {
        assert!(EdgeCredentials(fields).authorization().is_ascii());
    }
    parse(path, text.to_vec().into(), &ORIGIN).ok().map(OriginCredentials)
}

impl fmt::Debug for OriginCredentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let edges = self.0.token_hashes.len();
        f.debug_struct("OriginCredentials").field("edges", &edges).finish_non_exhaustive()
    }
}

impl fmt::Debug for EdgeCredentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EdgeCredentials").field("user", &self.0.user).finish_non_exhaustive()
    }
}

impl Drop for OriginFields {
    fn drop(&mut self) {
        self.private_key.zeroize();
    }
}

impl Drop for EdgeFields {
    fn drop(&mut self) {
        self.token.0.zeroize();
    }
}

const ORIGIN: Kind = Kind {
    noun: "an origin's credentials",
    telltale: "certificate",
    mismatch: |path| Error::NotOriginCredentials { path },
};
const EDGE: Kind = Kind {
    noun: "an edge's credentials",
    telltale: "token",
    mismatch: |path| Error::NotEdgeCredentials { path },
};

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_proves_only_its_own_user_and_only_until_it_is_replaced() {
        let mut origin = OriginCredentials::generate().unwrap();
        let [first, second] = [1, 2].map(|user| origin.enroll(user).unwrap().authorization());
        assert_eq!([&first, &second].map(|header| origin.identify(header)), [Some(1), Some(2)]);
        assert_eq!(origin.identify(&first.replace("Bearer", "bEARER ")), Some(1));
        let others =
            ["Bearer 2.", "Bearer 3.", "1."].map(|start| first.replace("Bearer 1.", start));
        for wrong in others.iter().map(String::as_str).chain(["", "Bearer 1.", &first[..40]]) {
            assert_eq!(origin.identify(wrong), None, "{wrong}");
        }
        origin.enroll(1).unwrap();
        assert_eq!(origin.identify(&first), None);
    }
}
