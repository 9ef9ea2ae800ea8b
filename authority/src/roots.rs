//! Reads the certificates that a user wants trusted, builds chains from them, and checks a server certificate that is
//! trusted directly.

use std::time::SystemTime;

use rustls::CertificateError;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use x509_parser::certificate::X509Certificate;
use x509_parser::extensions::ParsedExtension;
use x509_parser::parse_x509_certificate;

/// The key of a policy's ConfigMap that contains the profile's `extraRoots`.
#[doc(hidden)]
pub const EXTRA_ROOTS_FILE: &str = "extra-roots.crt";
/// The environment variable that contains the same PEM text where there is no ConfigMap.
#[doc(hidden)]
pub const EXTRA_ROOTS_VARIABLE: &str = "OPENSANDBOX_EGRESS_EXTRA_ROOTS";

/// Why a text is not a usable list of certificates. Each message is written to follow the name of the file.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unusable {
    #[error("contains no certificate in PEM")]
    Empty,
    #[error("contains a private key")]
    PrivateKey,
    /// The number is the certificate's position in the file, counted from 1.
    #[error("has a damaged certificate (number {0})")]
    Damaged(usize),
}

/// Parses PEM text, and removes duplicates. A damaged certificate or a private key is an error.
pub fn read(text: &str) -> Result<Vec<CertificateDer<'static>>, Unusable> {
    if text.contains("PRIVATE KEY-----") {
        return Err(Unusable::PrivateKey);
    }
    let mut certificates = Vec::new();
    for (index, der) in CertificateDer::pem_slice_iter(text.as_bytes()).enumerate() {
        let der = der.ok().filter(|der| parse(der).is_some()).ok_or(Unusable::Damaged(index + 1))?;
        if !certificates.contains(&der) {
            certificates.push(der);
        }
    }
    if certificates.is_empty() { Err(Unusable::Empty) } else { Ok(certificates) }
}

/// Returns every certificate in a PEM file, a DER file or an unencrypted Java trust store. Anything else in the file is
/// ignored.
pub fn find(bytes: &[u8]) -> Vec<CertificateDer<'static>> {
    let mut found: Vec<_> =
        CertificateDer::pem_slice_iter(bytes).flatten().filter(|der| parse(der).is_some()).collect();
    // JKS and PKCS #12 both store a certificate as plain DER, which starts with a SEQUENCE tag and a two-byte length.
    let mut rest = bytes;
    while let Some((_, next)) = rest.split_first() {
        let after = rest.starts_with(&[0x30, 0x82]).then(|| parse_x509_certificate(rest).ok()).flatten();
        let split = after.and_then(|(after, _)| rest.split_at_checked(rest.len() - after.len()));
        found.extend(split.map(|(der, _)| CertificateDer::from(der.to_vec())));
        rest = split.map_or(next, |(_, after)| after);
    }
    found
}

/// Extends a chain with certificates from `known` until it ends in a self-signed root. Returns `None` if that is not
/// possible.
pub fn path_to_root(
    chain: &[CertificateDer<'static>],
    known: &[CertificateDer<'static>],
) -> Option<Vec<CertificateDer<'static>>> {
    let candidates: Vec<_> = chain.iter().chain(known).filter_map(|der| Some((der, parse(der)?))).collect();
    let (mut path, mut current) = (chain.to_vec(), &candidates.first()?.1);
    // Two CAs may have signed each other, so the number of steps is bounded.
    for _ in &candidates {
        if is_issued_by(current, current) {
            return Some(path);
        }
        let issuers = candidates.iter().filter(|(_, issuer)| is_issued_by(current, issuer));
        let (der, issuer) = issuers.min_by_key(|(_, issuer)| !is_issued_by(issuer, issuer))?;
        if !path.contains(der) {
            path.push((*der).clone());
        }
        current = issuer;
    }
    None
}

/// Compares names and key identifiers, as clients do to build a chain. The clients verify the signatures themselves.
fn is_issued_by(certificate: &X509Certificate<'_>, issuer: &X509Certificate<'_>) -> bool {
    let wanted = certificate.extensions().iter().find_map(|extension| match extension.parsed_extension() {
        ParsedExtension::AuthorityKeyIdentifier(authority) => authority.key_identifier.as_ref(),
        _ => None,
    });
    let actual = issuer.extensions().iter().find_map(|extension| match extension.parsed_extension() {
        ParsedExtension::SubjectKeyIdentifier(identifier) => Some(identifier),
        _ => None,
    });
    certificate.issuer().as_raw() == issuer.subject().as_raw() && wanted.zip(actual).is_none_or(|(a, b)| a.0 == b.0)
}

/// Checks the dates and the purpose of a server certificate that is trusted directly, and so has no chain to verify.
#[doc(hidden)]
pub fn check_server(der: &CertificateDer<'_>, now: SystemTime) -> Result<(), CertificateError> {
    let certificate = parse(der).ok_or(CertificateError::BadEncoding)?;
    let (now, validity) = (time::OffsetDateTime::from(now), certificate.validity());
    let usage = certificate.extended_key_usage().map_err(|_| CertificateError::BadEncoding)?;
    if now < validity.not_before.to_datetime() {
        Err(CertificateError::NotValidYet)
    } else if now > validity.not_after.to_datetime() {
        Err(CertificateError::Expired)
    } else if usage.is_some_and(|usage| !usage.value.server_auth) {
        Err(CertificateError::InvalidPurpose)
    } else {
        Ok(())
    }
}

/// Returns whether a certificate has `host` as its common name and no subject alternative names. curl, Node and Python
/// accept such a certificate.
#[doc(hidden)]
pub fn has_only_common_name(der: &CertificateDer<'_>, host: &str) -> bool {
    parse(der).is_some_and(|certificate| {
        let mut names = certificate.subject().iter_common_name().filter_map(|name| name.as_str().ok());
        matches!(certificate.subject_alternative_name(), Ok(None)) && names.any(|name| name.eq_ignore_ascii_case(host))
    })
}

fn parse<'a>(der: &'a CertificateDer<'_>) -> Option<X509Certificate<'a>> {
    parse_x509_certificate(der).ok().map(|(_, certificate)| certificate)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ca::Authority;
    use crate::trust;

    fn new_root() -> String {
        Authority::generate(SystemTime::now()).unwrap().certificate
    }

    #[test]
    fn only_whole_certificates_without_a_key_are_read() {
        let (first, second) = (new_root(), new_root());
        assert_eq!(read(&format!("# A comment\n{first}{second}{first}")).unwrap().len(), 2);
        assert_eq!(read("text"), Err(Unusable::Empty));
        assert_eq!(read(&(first.clone() + &second.replacen("MII", "AAA", 1))), Err(Unusable::Damaged(2)));
        assert_eq!(read(second.trim_end().trim_end_matches("-----END CERTIFICATE-----")), Err(Unusable::Damaged(1)));
        assert_eq!(read(&(first + &Authority::generate(SystemTime::now()).unwrap().key)), Err(Unusable::PrivateKey));
    }

    #[test]
    fn certificates_are_found_in_every_trust_file() {
        let roots = read(&(new_root() + &new_root())).unwrap();
        for (name, bytes) in trust::files(&roots, &[]) {
            assert_eq!(find(&bytes), roots, "{name}");
        }
        assert_eq!(find(&[0x30, 0x82, 0xff, 0xff, 0x30, 0x82]), []);
    }
}
