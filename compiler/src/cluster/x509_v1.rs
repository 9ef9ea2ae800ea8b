//! Lets the client present an X.509 version 1 certificate, which MicroK8s issues and kubectl accepts.
//!
//! rustls parses a client certificate only to check that it matches the private key, and its parser accepts only
//! version 3. It skips that check for a key that does not expose its public key, so the keys here do not. The server's
//! certificate is still verified normally.

use std::sync::Arc;

use rustls::crypto::{CryptoProvider, KeyProvider, ring};
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::{Signer, SigningKey};
use rustls::{SignatureAlgorithm, SignatureScheme};

/// Installs a process-wide crypto provider, from which kube builds its TLS configuration. If the host program has
/// already installed one, that one is kept.
#[allow(deprecated, reason = "ring is the provider that kube is built with")]
pub(super) fn allow_client_certificates() {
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
