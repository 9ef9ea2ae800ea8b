//! Makes an intermediate CA usable without its root. OpenSSL, and therefore Node and Python, trusts a chain only if it
//! ends in a self-signed certificate.

use rcgen::string::{BmpString, UniversalString};
use rcgen::{CertificateParams, CustomExtension, DistinguishedName, DnType, DnValue, Issuer};
use rustls::pki_types::CertificateDer;
use x509_parser::certificate::X509Certificate;
use x509_parser::der_parser::asn1_rs::Tag;
use x509_parser::extensions::ParsedExtension;
use x509_parser::x509::X509Name;

use super::error::Error;
use super::signer::Signer;

/// Returns a self-signed copy of a CA certificate. It has the same subject, key, dates and constraints, so it validates
/// nothing that the original does not.
pub(crate) fn self_signed_copy(
    original: &X509Certificate<'_>,
    issuer: &Issuer<'_, Signer>,
) -> Result<CertificateDer<'static>, Error> {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name = copy_subject(original.subject()).ok_or(Error::OddSubject)?;
    parameters.not_before = original.validity().not_before.to_datetime();
    parameters.not_after = original.validity().not_after.to_datetime();
    for extension in original.extensions() {
        let describes_issuer = matches!(
            extension.parsed_extension(),
            ParsedExtension::AuthorityKeyIdentifier(_)
                | ParsedExtension::AuthorityInfoAccess(_)
                | ParsedExtension::CRLDistributionPoints(_)
        );
        if let Some(oid) = extension.oid.iter().filter(|_| !describes_issuer) {
            let mut copy = CustomExtension::from_oid_content(&oid.collect::<Vec<_>>(), extension.value.to_vec());
            copy.set_criticality(extension.critical);
            parameters.custom_extensions.push(copy);
        }
    }
    Ok(parameters.signed_by(issuer.key(), issuer)?.into())
}

/// Copies a subject. Each attribute keeps its string type, because some clients compare names byte by byte.
fn copy_subject(original: &X509Name<'_>) -> Option<DistinguishedName> {
    let mut name = DistinguishedName::new();
    for attribute in original.iter_attributes() {
        let bytes = attribute.attr_value().data;
        let text = std::str::from_utf8(bytes);
        let value = match attribute.attr_value().tag() {
            Tag::PrintableString => DnValue::PrintableString(text.ok()?.try_into().ok()?),
            Tag::Ia5String => DnValue::Ia5String(text.ok()?.try_into().ok()?),
            Tag::T61String => DnValue::TeletexString(text.ok()?.try_into().ok()?),
            Tag::BmpString => DnValue::BmpString(BmpString::from_utf16be(bytes.to_vec()).ok()?),
            Tag::UniversalString => DnValue::UniversalString(UniversalString::from_utf32be(bytes.to_vec()).ok()?),
            _ => DnValue::Utf8String(text.ok()?.to_owned()),
        };
        name.push(DnType::from_oid(&attribute.attr_type().iter()?.collect::<Vec<_>>()), value);
    }
    Some(name)
}
