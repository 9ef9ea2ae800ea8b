//! Ends a client's TLS, under the name that it asks for.

use std::io;
use std::sync::Arc;

use egress_authority::Authority;
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;

use super::certificates::Certificates;
use crate::dialer::tls::{ALL_GROUPS, FAST_GROUPS, HTTP1, HTTP2, provider};

/// Given the choice, rustls takes the slowest key exchange, and spends a round trip on asking the client for it.
/// So it gets that choice only for a client that offers no other. One that prefers it is asked for a fast one, which costs less.
pub struct Acceptor {
    fast: Arc<ServerConfig>,
    any: Arc<ServerConfig>,
}

impl Acceptor {
    pub(super) fn new(authority: Authority) -> Result<Self, rustls::Error> {
        let certificates = Arc::new(Certificates::new(authority));
        let config = |groups| {
            let builder =
                ServerConfig::builder_with_provider(provider(groups)).with_safe_default_protocol_versions()?;
            let mut config =
                builder.with_no_client_auth().with_cert_resolver(Arc::<Certificates>::clone(&certificates));
            config.alpn_protocols = [HTTP2, HTTP1, b"http/1.0"].map(<[u8]>::to_vec).into();
            Ok::<_, rustls::Error>(Arc::new(config))
        };
        Ok(Self { fast: config(FAST_GROUPS)?, any: config(ALL_GROUPS)? })
    }

    /// At most `send_bytes` will wait to be encrypted or sent.
    pub async fn accept<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
        send_bytes: usize,
    ) -> io::Result<TlsStream<S>> {
        let start = LazyConfigAcceptor::new(rustls::server::Acceptor::default(), stream).await?;
        let offered = start.client_hello().named_groups().unwrap_or_default();
        let has_fast = FAST_GROUPS.iter().any(|group| offered.contains(&group.name()));
        let config = Arc::clone(if has_fast { &self.fast } else { &self.any });
        start.into_stream_with(config, |tls| tls.set_buffer_limit(Some(send_bytes))).await
    }
}
