//! The sidecar's own way out: TCP connections past the firewall, to whichever of a host's addresses answers.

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
/// A company's proxy has a lookup and a connection of its own to make.
const TUNNEL_TIMEOUT: Duration = Duration::from_secs(30);
/// A client's own probes end at the gateway, so these must be as frequent as any client's. Go's are this.
const KEEPALIVE: Duration = Duration::from_secs(15);
/// How long the list of the namespace's addresses is used before it is read again.
const OWN_ADDRESSES_AGE: Duration = Duration::from_secs(1);

/// What a connection will carry, which says how it goes through an upstream proxy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Traffic {
    /// Any bytes, for which the proxy is asked to `CONNECT`.
    Tunnel,
    /// Plain HTTP requests. They are addressed to the proxy itself, since most allow no `CONNECT` to port 80.
    PlainRequests,
}

pub struct Dialer {
    firewall: Option<Arc<Firewall>>,
    resolvers: Vec<SocketAddr>,
    /// Addresses that lead back here although no interface has them, as a Service's does.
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

    /// Whether a company's proxy resolves the workload's names, so that [`Self::connect_via_proxy_by_name`] is to be used.
    pub fn proxy_resolves_names(&self) -> bool {
        self.upstream_proxy.as_ref().is_some_and(|proxy| proxy.by_name)
    }

    pub fn has_upstream_proxy(&self) -> bool {
        self.upstream_proxy.is_some()
    }

    pub fn upstream_proxy(&self) -> Option<&Arc<UpstreamProxy>> {
        self.upstream_proxy.as_ref()
    }

    /// Why no connection is made there on the workload's behalf, whatever the policy says.
    pub fn reason_to_block(&self, address: SocketAddr) -> Option<Reason> {
        if self.aliases.contains(&address.ip()) || self.is_own(address.ip()) {
            Some(Reason::SidecarAddress)
        } else if self.is_resolver(address.ip(), Port::tcp(address.port())) {
            Some(Reason::DnsFilterBypass)
        } else {
            None
        }
    }

    /// The same, for a name whose address only a company's proxy will know.
    pub fn reason_to_block_domain(&self, name: &DomainName, port: u16) -> Option<Reason> {
        let proxy = self.upstream_proxy.as_ref().and_then(|proxy| proxy.domain_and_port.as_ref());
        if proxy.is_some_and(|(own, own_port)| (own, *own_port) == (name, port)) {
            Some(Reason::UpstreamProxyAddress)
        } else {
            (port == 53).then_some(Reason::DnsFilterBypass)
        }
    }

    /// Whether a connection here would reach a resolver without the filter.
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

    /// Connects past the firewall. The caller has decided that the sidecar may.
    pub async fn dial(&self, address: SocketAddr) -> io::Result<TcpStream> {
        established(self.start_connect(address)?).await
    }

    /// Connects directly to the first of a host's addresses that accepts.
    pub async fn dial_any(&self, addresses: &[SocketAddr]) -> io::Result<Connected> {
        let (first, others) = addresses.split_first().ok_or(io::ErrorKind::AddrNotAvailable)?;
        first_to_connect(*first, async { others.to_vec() }, |address| self.dial(address)).await
    }

    /// Connects for the workload, through the company's proxy if there is one.
    ///
    /// If `preferred` fails or is slow, `others` is awaited, and those are tried too.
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

    /// Connects to the proxy itself. `target` is only for the log.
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

    /// Sends the first packet. The socket is not bound before, so that the kernel can use one port for many servers.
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
