//! Verifies a server's certificate as rustls does, and also accepts a certificate that is itself one of the trusted
//! roots.
//!
//! `openssl req -x509` marks a self-signed certificate as a CA. Most clients accept such a certificate from a server,
//! but rustls alone does not.

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use egress_authority::roots;
use ring::digest::{SHA256, digest};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

#[derive(Debug)]
pub(super) struct Verifier {
    anchors: RootCertStore,
    /// The SHA-256 fingerprint of each trusted certificate.
    trusted: HashSet<Vec<u8>>,
    algorithms: WebPkiSupportedAlgorithms,
}

fn fingerprint(certificate: &CertificateDer<'_>) -> Vec<u8> {
    digest(&SHA256, certificate).as_ref().to_vec()
}

impl Verifier {
    pub fn new(certificates: Vec<CertificateDer<'static>>, algorithms: WebPkiSupportedAlgorithms) -> Self {
        let (mut anchors, trusted) = (RootCertStore::empty(), certificates.iter().map(fingerprint).collect());
        anchors.add_parsable_certificates(certificates);
        Self { anchors, trusted, algorithms }
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(certificate)?;
        let is_itself_trusted = self.trusted.contains(&fingerprint(certificate));
        if is_itself_trusted {
            roots::check_server(certificate, SystemTime::UNIX_EPOCH + Duration::from_secs(now.as_secs()))?;
        } else {
            verify_server_cert_signed_by_trust_anchor(&parsed, &self.anchors, intermediates, now, self.algorithms.all)?;
        }
        if !(is_itself_trusted && roots::has_only_common_name(certificate, &name.to_str())) {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
