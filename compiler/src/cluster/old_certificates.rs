//! Lets the client present an X.509 version 1 certificate, which MicroK8s makes and kubectl accepts.
//!
//! rustls parses a client's certificate only to see that it fits the key, and its parser takes version 3 alone. It
//! leaves that check out for a key that does not tell its public half. The server's certificate is verified as ever.

use std::sync::Arc;

use rustls::crypto::{CryptoProvider, KeyProvider, ring};
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::{Signer, SigningKey};
use rustls::{SignatureAlgorithm, SignatureScheme};

/// kube builds its TLS configuration from the process's provider. One that a host program chose stays.
#[allow(deprecated, reason = "ring is the provider that kube is built with")]
pub(super) fn accept() {
    let _ = CryptoProvider { key_provider: &UncheckedKeys, ..ring::default_provider() }.install_default();
}

#[derive(Debug)]
struct UncheckedKeys;

impl KeyProvider for UncheckedKeys {
    fn load_private_key(&self, key: PrivateKeyDer<'static>) -> Result<Arc<dyn SigningKey>, rustls::Error> {
        Ok(Arc::new(UncheckedKey(ring::sign::any_supported_type(&key)?)))
    }
}

#[derive(Debug)]
struct UncheckedKey(Arc<dyn SigningKey>);

impl SigningKey for UncheckedKey {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        self.0.choose_scheme(offered)
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        self.0.algorithm()
    }
}
