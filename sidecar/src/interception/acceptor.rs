//! Accepts a client's TLS connection, with a certificate for the domain in its SNI.

use std::io;
use std::sync::Arc;

use egress_authority::Authority;
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::server::TlsStream;
use tokio_rustls::{LazyConfigAcceptor, StartHandshake};

use super::certificates::Certificates;
use crate::dialer::tls::{ALL_GROUPS, FAST_GROUPS, provider};

/// Accepts TLS with one of two configurations, so that the slow P-384 key exchange is used only for clients that offer
/// nothing else.
///
/// If P-384 were always enabled, rustls would choose it, and spend a round trip asking the client for it. A client that
/// prefers P-384 is instead asked for a fast group, which costs less.
pub struct Acceptor {
    fast: Arc<ServerConfig>,
    any: Arc<ServerConfig>,
}

impl Acceptor {
    pub(super) fn new(ca: Authority) -> Result<Self, rustls::Error> {
        let certificates = Arc::new(Certificates::new(ca));
        let config = |groups| {
            let builder =
                ServerConfig::builder_with_provider(provider(groups)).with_safe_default_protocol_versions()?;
            let config = builder.with_no_client_auth().with_cert_resolver(Arc::<Certificates>::clone(&certificates));
            Ok::<_, rustls::Error>(Arc::new(config))
        };
        Ok(Self { fast: config(FAST_GROUPS)?, any: config(ALL_GROUPS)? })
    }

    pub async fn read_hello<S: AsyncRead + AsyncWrite + Unpin>(&self, stream: S) -> io::Result<Hello<S>> {
        let start = LazyConfigAcceptor::new(rustls::server::Acceptor::default(), stream).await?;
        let offered = start.client_hello().named_groups().unwrap_or_default();
        let has_fast = FAST_GROUPS.iter().any(|group| offered.contains(&group.name()));
        Ok(Hello { config: Arc::clone(if has_fast { &self.fast } else { &self.any }), start })
    }
}

/// A handshake whose ClientHello has been read, and not yet answered.
pub struct Hello<S> {
    config: Arc<ServerConfig>,
    start: StartHandshake<S>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Hello<S> {
    /// Returns the ALPN protocols in `known` that the client offers, in the client's order.
    pub fn offered(&self, known: &[&'static [u8]]) -> Vec<&'static [u8]> {
        let hello = self.start.client_hello();
        let offers = hello.alpn().into_iter().flatten();
        offers.filter_map(|offer| known.iter().copied().find(|protocol| *protocol == offer)).take(known.len()).collect()
    }

    /// Completes the handshake with one of `protocols`, or without ALPN if the list is empty. At most `send_bytes` will
    /// be buffered for sending.
    pub async fn accept(self, protocols: &[&[u8]], send_bytes: usize) -> io::Result<TlsStream<S>> {
        let mut config = ServerConfig::clone(&self.config);
        config.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
        self.start.into_stream_with(config.into(), |tls| tls.set_buffer_limit(Some(send_bytes))).await
    }
}
