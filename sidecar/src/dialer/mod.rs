//! Opens the sidecar's own outgoing TCP connections, which bypass its firewall, either directly or through the upstream
//! proxy.

mod happy_eyeballs;
pub mod tls;
mod upstream_proxy;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use egress_policy::{DomainName, Port};
use parking_lot::Mutex;
use socket2::{Domain, Socket, TcpKeepalive, Type};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::decision::Reason;
use crate::firewall::Firewall;
use crate::system;
use happy_eyeballs::{Connected, first_to_connect};

pub use upstream_proxy::UpstreamProxy;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// This is longer than the connect timeout, because the upstream proxy must make its own lookup and connection.
const TUNNEL_TIMEOUT: Duration = Duration::from_secs(30);
/// A client's keepalive probes stop at the proxy, so ours must be at least as frequent as any client's. This is Go's
/// interval.
const KEEPALIVE: Duration = Duration::from_secs(15);
/// The list of the namespace's own IP addresses is cached for this long.
const OWN_ADDRESSES_AGE: Duration = Duration::from_secs(1);

/// The kind of traffic on a connection, which decides how it goes through an upstream proxy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Traffic {
    /// Arbitrary bytes, which need a `CONNECT` tunnel.
    Tunnel,
    /// Plain HTTP requests. They are sent to the upstream proxy as requests, because most proxies refuse `CONNECT` to
    /// port 80.
    PlainRequests,
}

pub struct Dialer {
    firewall: Option<Arc<Firewall>>,
    resolvers: Vec<SocketAddr>,
    /// IP addresses that route to this process although no interface has them, such as the gateway's Service IP.
    aliases: Vec<IpAddr>,
    upstream_proxy: Option<Arc<UpstreamProxy>>,
    own_addresses: Mutex<Option<(Instant, Vec<SocketAddr>)>>,
}

impl Dialer {
    pub fn new(
        firewall: Option<Arc<Firewall>>,
        resolvers: Vec<SocketAddr>,
        aliases: Vec<IpAddr>,
        upstream_proxy: Option<Arc<UpstreamProxy>>,
    ) -> Self {
        Self { firewall, resolvers, aliases, upstream_proxy, own_addresses: Mutex::new(None) }
    }

    /// Returns whether the upstream proxy resolves domain names, so that [`Self::connect_via_proxy_by_name`] must be
    /// used.
    pub fn proxy_resolves_names(&self) -> bool {
        self.upstream_proxy.as_ref().is_some_and(|proxy| proxy.by_name)
    }

    pub fn has_upstream_proxy(&self) -> bool {
        self.upstream_proxy.is_some()
    }

    pub fn upstream_proxy(&self) -> Option<&Arc<UpstreamProxy>> {
        self.upstream_proxy.as_ref()
    }

    /// Returns the reason, if any, why the proxy must not connect to this address for a workload, whatever the policy
    /// allows.
    pub fn reason_to_block(&self, address: SocketAddr) -> Option<Reason> {
        if self.aliases.contains(&address.ip()) || self.is_own(address.ip()) {
            Some(Reason::SidecarAddress)
        } else if self.is_resolver(address.ip(), Port::tcp(address.port())) {
            Some(Reason::DnsFilterBypass)
        } else {
            None
        }
    }

    /// Does the same as [`Self::reason_to_block`] for a domain whose IP address only the upstream proxy will know.
    pub fn reason_to_block_domain(&self, name: &DomainName, port: u16) -> Option<Reason> {
        let proxy = self.upstream_proxy.as_ref().and_then(|proxy| proxy.domain_and_port.as_ref());
        if proxy.is_some_and(|(own, own_port)| (own, *own_port) == (name, port)) {
            Some(Reason::UpstreamProxyAddress)
        } else {
            (port == 53).then_some(Reason::DnsFilterBypass)
        }
    }

    /// Returns whether a connection to this address and port would reach a DNS resolver, and so bypass the DNS filter.
    pub fn is_resolver(&self, address: IpAddr, port: Port) -> bool {
        let is_upstream =
            |number| self.resolvers.iter().any(|server| (server.ip(), server.port()) == (address, number));
        address == system::DOCKER_RESOLVER
            || port.parts().is_some_and(|(_, number)| number == 53 || is_upstream(number))
    }

    fn is_own(&self, address: IpAddr) -> bool {
        let mut own = self.own_addresses.lock();
        if own.as_ref().is_none_or(|(read, _)| read.elapsed() > OWN_ADDRESSES_AGE) {
            *own = system::addresses().ok().map(|addresses| (Instant::now(), addresses));
        }
        own.as_ref().is_none_or(|(_, own)| system::is_among(address, own))
    }

    /// Connects directly and bypasses the firewall. The caller must have checked that the connection is allowed.
    pub async fn dial(&self, address: SocketAddr) -> io::Result<TcpStream> {
        established(self.start_connect(address)?).await
    }

    /// Connects directly to the first of a host's IP addresses that accepts the connection.
    pub async fn dial_any(&self, addresses: &[SocketAddr]) -> io::Result<Connected> {
        let (first, others) = addresses.split_first().ok_or(io::ErrorKind::AddrNotAvailable)?;
        first_to_connect(*first, async { others.to_vec() }, |address| self.dial(address)).await
    }

    /// Connects on behalf of the workload, through the upstream proxy if there is one. `others` is awaited, and its
    /// addresses are tried, only if `preferred` fails or is slow.
    pub async fn connect_for_workload(
        &self,
        preferred: SocketAddr,
        others: impl Future<Output = Vec<SocketAddr>>,
        traffic: Traffic,
    ) -> io::Result<Connected> {
        match &self.upstream_proxy {
            None => first_to_connect(preferred, others, |address| self.dial(address)).await,
            Some(proxy) if traffic == Traffic::PlainRequests => {
                Ok((Box::pin(self.connect_to_proxy(proxy, &preferred.to_string())).await?, preferred))
            }
            Some(proxy) => {
                Box::pin(first_to_connect(preferred, others, |address| self.tunnel(proxy, address.to_string()))).await
            }
        }
    }

    pub async fn connect_via_proxy_by_name(
        &self,
        name: &DomainName,
        port: u16,
        traffic: Traffic,
    ) -> io::Result<TcpStream> {
        let (proxy, target) =
            (self.upstream_proxy.as_ref().ok_or(io::ErrorKind::Unsupported)?, format!("{name}:{port}"));
        match traffic {
            Traffic::Tunnel => Box::pin(self.tunnel(proxy, target)).await,
            Traffic::PlainRequests => Box::pin(self.connect_to_proxy(proxy, &target)).await,
        }
    }

    /// Connects to the upstream proxy itself. `target` is used only in the log.
    async fn connect_to_proxy(&self, proxy: &UpstreamProxy, target: &str) -> io::Result<TcpStream> {
        let addresses = proxy.addresses.read().clone();
        let (stream, _) = self.dial_any(&addresses).await.inspect_err(|error| proxy.report_failure(target, error))?;
        Ok(stream)
    }

    async fn tunnel(&self, proxy: &UpstreamProxy, target: String) -> io::Result<TcpStream> {
        let stream = self.connect_to_proxy(proxy, &target).await?;
        let opened = async { timeout(TUNNEL_TIMEOUT, proxy.open_tunnel(stream, &target)).await? };
        opened.await.inspect_err(|error| proxy.report_failure(&target, error))
    }

    /// Sends the SYN without waiting for the reply. The socket is not bound first, so that the kernel can reuse one
    /// source port for many servers.
    pub fn start_connect(&self, address: SocketAddr) -> io::Result<TcpStream> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE))?;
        if let Some(firewall) = &self.firewall {
            socket.set_mark(firewall.secret_mark()?)?;
        }
        match socket.connect(&address.into()) {
            Err(error) if error.raw_os_error() != Some(nix::libc::EINPROGRESS) => return Err(error),
            _ => {}
        }
        if let Some(firewall) = &self.firewall {
            socket.set_mark(firewall.mark())?;
        }
        TcpStream::from_std(socket.into())
    }
}

async fn established(stream: TcpStream) -> io::Result<TcpStream> {
    timeout(CONNECT_TIMEOUT, stream.writable()).await??;
    stream.take_error()?.map_or(Ok(stream), Err)
}
