//! Lists the reasons why a CA cannot be loaded or used.

/// Why a CA cannot be loaded, or cannot issue a certificate.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("the file contains no PEM certificate")]
    NoCertificate,
    #[error(
        "the certificate is not a CA certificate: it needs CA:TRUE, and keyCertSign if it lists \
        key usages"
    )]
    NotAnAuthority,
    #[error("the certificate has expired, or is not valid yet")]
    OutOfDate,
    #[error("the key is not an unencrypted RSA, P-256, P-384 or Ed25519 key in PEM")]
    UnreadableKey,
    #[error("the key does not match the certificate")]
    WrongKey,
    #[error("the certificate's subject repeats an attribute, so it cannot be used as an issuer name")]
    OddSubject,
    #[error("cannot create a certificate: {0}")]
    Making(#[from] rcgen::Error),
}
