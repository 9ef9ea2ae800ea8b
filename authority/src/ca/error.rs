//! Lists the reasons why a CA cannot be loaded or used.

/// Why a CA cannot be loaded, or cannot issue a certificate.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("it holds no certificate in PEM")]
    NoCertificate,
    #[error("the certificate is not an authority's: it needs CA:TRUE, and keyCertSign if it lists key usages")]
    NotAnAuthority,
    #[error("the certificate has expired, or is not valid yet")]
    OutOfDate,
    #[error("the key is not an unencrypted RSA, P-256, P-384 or Ed25519 key in PEM")]
    UnreadableKey,
    #[error("the key is not the certificate's")]
    WrongKey,
    #[error("the certificate's subject repeats an attribute, and cannot be written as an issuer")]
    OddSubject,
    #[error("no certificate can be made: {0}")]
    Making(#[from] rcgen::Error),
}
