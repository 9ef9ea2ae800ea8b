//! The gateway: checks the name on a connection, and carries it. It knows nothing of where it runs.
//!
//! A connection goes opening → admit → dial, and then on as a tunnel, as plain HTTP, or decrypted as HTTP/1 or HTTP/2.

mod admission;
mod cached_decision;
mod captured;
mod connection;
mod decrypted;
mod first_bytes;
mod http1;
mod http2;
mod http_message;
mod request_filter;
mod route;
mod socket_io;
mod splice;
mod stream;
mod tunnel;

use std::io;
use std::net::TcpListener;
use std::sync::Arc;

use crate::audit::Audit;
use crate::decision::ActivePolicy;
use crate::dialer::Dialer;
use crate::interception::TlsInterceptor;
use crate::listener::Pool;
use crate::resolver::HostResolver;
use connection::Connection;

#[cfg(feature = "fuzzing")]
pub use http_message::head::Head;
pub use splice::MAX_PIPES;
pub use tunnel::relay;

const HTTP_PORT: u16 = 80;

pub struct Proxy {
    pub policy: ActivePolicy,
    pub host_resolver: Arc<HostResolver>,
    pub dialer: Arc<Dialer>,
    pub interceptor: Arc<TlsInterceptor>,
    pub audit: Arc<Audit>,
    /// It serves several workloads, so the audit log says which.
    pub is_shared: bool,
    /// The port of its canary, which listens before any other port does.
    pub canary_port: Option<u16>,
}

/// How the clients of a listener say where they are going.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ListenerKind {
    /// They connected to an address, and NAT brought them here.
    Transparent,
    /// As `Redirect`, but every connection comes here, and no firewall has judged it.
    Captured,
    Explicit,
    /// They connected to the gateway's own address, as the one that their name resolved to.
    GatewayAddress,
}

impl Proxy {
    pub async fn serve(self: Arc<Self>, kind: ListenerKind, pool: Arc<Pool>, listener: TcpListener) -> io::Result<()> {
        pool.serve(listener, |client, _, slot| Connection::new(Arc::clone(&self), client, slot).run(kind)).await
    }
}
