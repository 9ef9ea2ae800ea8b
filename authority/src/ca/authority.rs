//! Generates a CA, loads one from PEM, and issues server certificates with it.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rcgen::{BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair, SerialNumber};
use rcgen::{ExtendedKeyUsagePurpose, KeyUsagePurpose};
use ring::rand::{SecureRandom, SystemRandom};
use rustls::crypto::ring::sign::any_supported_type;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SigningKey};
use x509_parser::parse_x509_certificate;

use super::anchor;
use super::error::Error;
use super::signer::Signer;
use crate::roots;

/// The file name of the CA's certificate, as in a Kubernetes TLS Secret.
pub const CERTIFICATE_FILE: &str = "tls.crt";
/// The file name of the CA's private key, as in a Kubernetes TLS Secret.
pub const KEY_FILE: &str = "tls.key";

const DAY: Duration = Duration::from_secs(86_400);
const AUTHORITY_DAYS: u32 = 3650;
const HOST_DAYS: u32 = 7;
/// The maximum length of a common name in X.509.
const MAX_COMMON_NAME: usize = 64;

/// The certificate and the private key of a new CA, in PEM.
#[non_exhaustive]
pub struct Files {
    pub certificate: String,
    pub key: String,
}

/// A server certificate for one host, with its key.
#[derive(Clone)]
#[non_exhaustive]
pub struct Issued {
    pub certified: Arc<CertifiedKey>,
    /// The period in which the certificate may be served. It is valid for one more day at each end, to allow for clock
    /// skew.
    pub fresh: Range<SystemTime>,
}

/// A loaded CA that can issue server certificates.
pub struct Authority {
    /// The CA's own certificate, followed by those of its issuers.
    chain: Vec<CertificateDer<'static>>,
    anchors: Vec<CertificateDer<'static>>,
    issuer: Issuer<'static, Signer>,
    /// All server certificates share one key, so that issuing one costs only a signature.
    host_key: KeyPair,
    host_signer: Arc<dyn SigningKey>,
}

/// Parses a CA's certificate and the chain that follows it. The first certificate must be a CA's, and valid at `now`.
pub fn certificates(pem: &[u8], now: SystemTime) -> Result<Vec<CertificateDer<'static>>, Error> {
    let chain: Vec<_> =
        CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().map_err(|_| Error::NoCertificate)?;
    let (_, ca) = chain.first().and_then(|der| parse_x509_certificate(der).ok()).ok_or(Error::NoCertificate)?;
    if !ca.is_ca() || ca.key_usage().ok().flatten().is_some_and(|usage| !usage.value.key_cert_sign()) {
        return Err(Error::NotAnAuthority);
    }
    if !ca.validity().is_valid_at(time::OffsetDateTime::from(now).into()) {
        return Err(Error::OutOfDate);
    }
    Ok(chain)
}

/// Generates a P-256 key, which every client accepts. With rcgen's default, P-384, ring signs many times more slowly.
fn new_key() -> Result<KeyPair, rcgen::Error> {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
}

fn parameters(common_name: &str, now: SystemTime, days: u32) -> Result<CertificateParams, rcgen::Error> {
    let mut serial = [0; 16];
    SystemRandom::new().fill(&mut serial).map_err(|_| rcgen::Error::RingUnspecified)?;
    let mut parameters = CertificateParams::default();
    parameters.serial_number = Some(SerialNumber::from_slice(&serial));
    (parameters.not_before, parameters.not_after) = ((now - DAY).into(), (now + DAY * days).into());
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    // Python's strict verification requires this extension, as well as key usages.
    parameters.use_authority_key_identifier_extension = true;
    Ok(parameters)
}

impl Authority {
    pub fn generate(now: SystemTime) -> Result<Files, Error> {
        let key = new_key()?;
        // Clients find an issuer by its name, so two CAs in one bundle must have different names.
        let digest = ring::digest::digest(&ring::digest::SHA256, key.public_key_raw());
        let tag: String = digest.as_ref().iter().take(4).map(|byte| format!("{byte:02x}")).collect();
        let mut parameters = parameters(&format!("Egress gateway authority {tag}"), now, AUTHORITY_DAYS)?;
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        Ok(Files { certificate: parameters.self_signed(&key)?.pem(), key: key.serialize_pem() })
    }

    pub fn load(certificate: &[u8], key: &[u8], now: SystemTime) -> Result<Self, Error> {
        let chain = certificates(certificate, now)?;
        let ca = chain.first().ok_or(Error::NoCertificate)?.clone();
        let key = PrivateKeyDer::from_pem_slice(key).ok().and_then(|der| any_supported_type(&der).ok());
        let key = key.ok_or(Error::UnreadableKey)?;
        CertifiedKey::new(chain.clone(), Arc::clone(&key)).keys_match().map_err(|_| Error::WrongKey)?;
        let (_, parsed) = parse_x509_certificate(&ca).map_err(|_| Error::NoCertificate)?;
        let signer = Signer::new(&*key, &parsed.public_key().subject_public_key.data).ok_or(Error::UnreadableKey)?;
        let issuer = Issuer::from_ca_cert_der(&ca, signer).map_err(|_| Error::OddSubject)?;
        let mut anchors = chain.clone();
        if let (None, Some(first)) = (roots::path_to_root(&chain, &[]), anchors.first_mut()) {
            *first = anchor::self_signed_copy(&parsed, &issuer)?;
        }

        let host_key = new_key()?;
        let host_signer = any_supported_type(&PrivateKeyDer::Pkcs8(host_key.serialize_der().into()));
        let host_signer = host_signer.map_err(|_| Error::UnreadableKey)?;
        let authority = Self { chain, anchors, issuer, host_key, host_signer };
        let trial = authority.issue("trial.invalid", now)?;
        let trial = trial.certified.cert.first().and_then(|der| parse_x509_certificate(der).ok());
        if trial.is_none_or(|(_, trial)| trial.issuer().as_raw() != parsed.subject().as_raw()) {
            return Err(Error::OddSubject);
        }
        Ok(authority)
    }

    pub fn chain(&self) -> &[CertificateDer<'static>] {
        &self.chain
    }

    /// Returns the certificates that clients must trust. That is the chain, but if it has no root, its first
    /// certificate is replaced by a self-signed copy.
    pub fn anchors(&self) -> &[CertificateDer<'static>] {
        &self.anchors
    }

    pub fn issue(&self, host: &str, now: SystemTime) -> Result<Issued, Error> {
        let mut parameters =
            parameters(if host.len() <= MAX_COMMON_NAME { host } else { "Egress gateway" }, now, HOST_DAYS)?;
        parameters.subject_alt_names = vec![rcgen::SanType::DnsName(host.try_into()?)];
        parameters.is_ca = IsCa::ExplicitNoCa;
        parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let certificate = parameters.signed_by(&self.host_key, &self.issuer)?;
        let chain = [certificate.into()].into_iter().chain(self.chain.iter().cloned()).collect();
        let certified = Arc::new(CertifiedKey::new(chain, Arc::clone(&self.host_signer)));
        Ok(Issued { certified, fresh: now..now + DAY * (HOST_DAYS - 1) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trust;

    #[test]
    fn only_a_valid_ca_with_its_own_key_loads() {
        let now = SystemTime::now();
        let (ca, other) = (Authority::generate(now).unwrap(), Authority::generate(now).unwrap());
        let load = |certificate: &str, key: &str, at| Authority::load(certificate.as_bytes(), key.as_bytes(), at);
        let authority = load(&ca.certificate, &ca.key, now).unwrap();
        let host = trust::pem(&authority.issue("a.test", now).unwrap().certified.cert);
        assert!(matches!(load(&ca.certificate, &other.key, now), Err(Error::WrongKey)));
        assert!(matches!(load(&ca.certificate, &ca.certificate, now), Err(Error::UnreadableKey)));
        assert!(matches!(load(&ca.key, &ca.key, now), Err(Error::NoCertificate)));
        assert!(matches!(load(&host, &ca.key, now), Err(Error::NotAnAuthority)));
        assert!(matches!(load(&ca.certificate, &ca.key, now + DAY * 4000), Err(Error::OutOfDate)));
    }
}
