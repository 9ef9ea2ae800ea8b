//! The built-in proxy, which checks the SNI or `Host` of TCP connections and forwards them. It is the same in every
//! mode.
//!
//! The proxy reads a connection's first bytes, checks its route against the policy, and connects to the server. It then
//! relays the connection as an opaque tunnel, as plain HTTP, or decrypted as HTTP/1 or HTTP/2.

mod admission;
mod cached_decision;
mod captured;
mod connection;
mod decrypted;
mod denial;
mod first_bytes;
mod http1;
mod http2;
mod http_message;
mod request_filter;
mod request_line;
mod route;
mod socket_io;
mod splice;
mod stream;
mod tunnel;

use std::io;
use std::net::TcpListener;
use std::sync::Arc;

use crate::audit::Audit;
use crate::dialer::Dialer;
use crate::interception::TlsInterceptor;
use crate::listener::Pool;
use crate::pod_watch::Clients;
use crate::resolver::HostResolver;
use connection::Connection;

#[cfg(feature = "fuzzing")]
pub use http_message::head::Head;
pub use splice::MAX_PIPES;
pub use tunnel::relay;

const HTTP_PORT: u16 = 80;
const HTTPS_PORT: u16 = 443;

pub struct Proxy {
    pub clients: Clients,
    pub host_resolver: Arc<HostResolver>,
    pub dialer: Arc<Dialer>,
    pub interceptor: Arc<TlsInterceptor>,
    pub audit: Arc<Audit>,
    /// Whether the proxy serves several workloads, in which case audit lines include the client's IP address.
    pub is_shared: bool,
    /// The port of the gateway's canary. The canary starts listening before any other port does.
    pub canary_port: Option<u16>,
}

/// The kind of a listener, which determines how the proxy learns each connection's destination.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ListenerKind {
    /// The firewall allowed the connection and redirected it here with NAT. The socket knows the original destination.
    Transparent,
    /// Under `run`, NAT redirects every connection here, and no firewall has filtered it.
    Captured,
    /// The client uses this listener as its HTTP proxy, and names the destination in each request.
    Explicit,
    /// The client connected to the gateway address, because its domain resolved to that. The SNI, `Host` or port
    /// identifies the domain.
    GatewayAddress,
}

impl Proxy {
    pub async fn serve(self: Arc<Self>, kind: ListenerKind, pool: Arc<Pool>, listener: TcpListener) -> io::Result<()> {
        pool.serve(listener, |client, _, slot| Connection::new(Arc::clone(&self), client, slot).run(kind)).await
    }
}
