//! Opens TLS connections to servers. The certificate is always verified, against the system's roots (or those in
//! `SSL_CERT_FILE`) and any extra roots.

mod verifier;

use std::io;
use std::sync::{Arc, OnceLock};

use rustls::ClientConfig;
use rustls::crypto::ring::kx_group;
use rustls::crypto::{CryptoProvider, SupportedKxGroup};
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use verifier::Verifier;

/// These are the ALPN names of the HTTP versions.
pub const HTTP1: &[u8] = b"http/1.1";
pub const HTTP2: &[u8] = b"h2";

/// The key exchange groups, in the order that browsers use. ring has no optimized code for P-384, which takes
/// milliseconds.
pub static ALL_GROUPS: &[&dyn SupportedKxGroup] = &[kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
pub static FAST_GROUPS: &[&dyn SupportedKxGroup] = &[kx_group::X25519, kx_group::SECP256R1];

pub fn provider(groups: &[&'static dyn SupportedKxGroup]) -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "ring lacks only post-quantum key exchange, and keeps the image small")]
    let mut provider = rustls::crypto::ring::default_provider();
    // AES-128-GCM goes first, as in browsers, because it is the fastest.
    provider.cipher_suites.sort_by_key(|suite| suite.suite() != rustls::CipherSuite::TLS13_AES_128_GCM_SHA256);
    provider.kx_groups = groups.to_vec();
    provider.into()
}

#[derive(Default)]
pub struct Roots {
    extra: Vec<CertificateDer<'static>>,
    excludes_system: bool,
    /// The configuration is built on first use, so that a sidecar that never needs the roots spends no memory on them.
    config: OnceLock<Result<Arc<ClientConfig>, rustls::Error>>,
}

impl Roots {
    /// Returns the system's roots together with `extra`.
    pub fn with_extra(extra: Vec<CertificateDer<'static>>) -> Self {
        Self { extra, ..Self::default() }
    }

    /// Returns these roots without the system's.
    pub fn only(roots: Vec<CertificateDer<'static>>) -> Self {
        Self { excludes_system: true, ..Self::with_extra(roots) }
    }

    pub fn extra(&self) -> &[CertificateDer<'static>] {
        &self.extra
    }

    fn certificates(&self) -> Vec<CertificateDer<'static>> {
        let system = if self.excludes_system { Vec::new() } else { egress_authority::trust::system_roots() };
        [system, self.extra.clone()].concat()
    }

    /// Reads the roots now, rather than at the first connection.
    pub fn load(&self) {
        self.config.get_or_init(|| self.build());
    }

    fn build(&self) -> Result<Arc<ClientConfig>, rustls::Error> {
        let provider = provider(ALL_GROUPS);
        let verifier = Arc::new(Verifier::new(self.certificates(), provider.signature_verification_algorithms));
        let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        Ok(Arc::new(builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth()))
    }

    /// Performs the TLS handshake. `host` is a domain name or an IP address, and `protocols` are offered by ALPN.
    pub async fn secure<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
        host: &str,
        protocols: &[&[u8]],
    ) -> io::Result<TlsStream<S>> {
        let config = self.config.get_or_init(|| self.build()).clone().map_err(io::Error::other)?;
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
        TlsConnector::from(config).with_alpn(protocols).connect(name, stream).await
    }
}
