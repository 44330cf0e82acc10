//! TLS 1.3 between an origin and the edges that pin its certificate.

use std::io;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, ring, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{
    ClientConfig, DigitallySignedStruct, PeerIncompatible, ServerConfig, SignatureScheme,
};
use tokio_rustls::TlsAcceptor;

use super::credentials::OriginCredentials;
use super::error::{Error, Result};
use super::protocol::Bytes32;

#[allow(deprecated, reason = "ring has no post-quantum exchange, but needs only a C compiler")]
fn provider() -> CryptoProvider {
    ring::default_provider()
}

pub fn acceptor(credentials: &OriginCredentials) -> Result<TlsAcceptor> {
    let chain = vec![CertificateDer::from(credentials.certificate().to_vec())];
    let key = PrivateKeyDer::Pkcs8(credentials.private_key().to_vec().into());
    let config = ServerConfig::builder_with_provider(provider().into())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(io::Error::other)
        .map_err(Error::cannot("use the origin's certificate"))?;
    Ok(Arc::new(config).into())
}

pub fn pinning(pin: Bytes32) -> Result<ClientConfig> {
    let provider = provider();
    let verifier = Pinned { pin: pin.0, algorithms: provider.signature_verification_algorithms };
    let mut config = ClientConfig::builder_with_provider(provider.into())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(io::Error::other)
        .map_err(Error::cannot("set up TLS"))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth();
    config.enable_sni = false;
    Ok(config)
}

/// Accepts one certificate, at any address, from a server that proves it has the private key.
#[derive(Debug)]
struct Pinned {
    pin: [u8; 32],
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp_response: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if Bytes32::hash_of(certificate) == Bytes32(self.pin) {
            return Ok(ServerCertVerified::assertion());
        }
        let reason = "its certificate is not the one that these credentials pin";
        Err(rustls::Error::General(reason.to_owned()))
    }

    fn verify_tls12_signature(
        &self,
        _message: &[u8],
        _certificate: &CertificateDer<'_>,
        _signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
