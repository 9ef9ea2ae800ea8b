//! TLS to a server, whose certificate is always checked: against the system's roots or those in `SSL_CERT_FILE`.

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use rustls::crypto::ring::kx_group;
use rustls::crypto::{CryptoProvider, SupportedKxGroup};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

/// The names of protocols in a handshake.
pub const HTTP1: &[u8] = b"http/1.1";
pub const HTTP2: &[u8] = b"h2";

/// The key exchanges, in the order of browsers. ring has no tuned code for the last, which takes milliseconds.
pub static ALL_GROUPS: &[&dyn SupportedKxGroup] = &[kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
pub static FAST_GROUPS: &[&dyn SupportedKxGroup] = &[kx_group::X25519, kx_group::SECP256R1];

pub fn provider(groups: &[&'static dyn SupportedKxGroup]) -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "ring lacks only post-quantum key exchange, and keeps the image small")]
    let mut provider = rustls::crypto::ring::default_provider();
    // As browsers do: it is the fastest.
    provider.cipher_suites.sort_by_key(|suite| suite.suite() != rustls::CipherSuite::TLS13_AES_128_GCM_SHA256);
    provider.kx_groups = groups.to_vec();
    provider.into()
}

#[derive(Default)]
pub struct Roots {
    extra: Vec<CertificateDer<'static>>,
    /// Built on first use, so that a sidecar that never needs the roots does not hold them.
    config: OnceLock<Result<Arc<ClientConfig>, rustls::Error>>,
}

impl Roots {
    /// The system's, and those in a PEM file.
    pub fn with_extra(file: Option<&Path>) -> Result<Self, String> {
        let Some(file) = file else { return Ok(Self::default()) };
        let unusable = |why: String| format!("MITMPROXY_UPSTREAM_EXTRA_CA: {} {why}; give a PEM file", file.display());
        let read = CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let extra = read.map_err(|error| unusable(format!("cannot be read: {error}")))?;
        if RootCertStore::empty().add_parsable_certificates(extra.iter().cloned()).0 == 0 {
            return Err(unusable("holds no certificate".to_owned()));
        }
        Ok(Self { extra, config: OnceLock::new() })
    }

    pub fn certificates(&self) -> Vec<CertificateDer<'static>> {
        [egress_authority::trust::system_roots(), self.extra.clone()].concat()
    }

    /// Reads the roots now, rather than at the first connection.
    pub fn load(&self) {
        self.config.get_or_init(|| self.build());
    }

    fn build(&self) -> Result<Arc<ClientConfig>, rustls::Error> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.certificates());
        let builder =
            ClientConfig::builder_with_provider(provider(ALL_GROUPS)).with_safe_default_protocol_versions()?;
        Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
    }

    /// `host` is a name or an address, and `protocols` are offered to it.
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
