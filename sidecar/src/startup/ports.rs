//! Binds the sidecar's ports, and starts the server for each.
//!
//! The ports are bound before the rules are installed, but listen only afterwards. Connection tracking starts with the
//! rules, and would misread a connection that was made before.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;

use egress_policy::sidecar_ports::{DNS, GATEWAY, GATEWAY_DNS, PROXY};
use socket2::{Domain, Socket, Type};
use tokio::runtime::Handle;

use super::Tasks;
use super::components::Components;
use crate::dns;
use crate::errors::Fatal;
use crate::listener::{BoundPort, Pool};
use crate::proxy::ListenerKind;
use crate::settings::Settings;

const MAX_CANARY_CONNECTIONS: usize = 64;
/// At most this many of the interfaces' IP addresses get listeners of their own.
const MAX_ADDRESSES: usize = 16;

/// The sockets on one IP address that receive redirected traffic: DNS over UDP and TCP, and connections for the
/// transparent proxy.
struct Redirected {
    address: IpAddr,
    udp: UdpSocket,
    tcp: BoundPort,
    proxy: BoundPort,
}

impl Redirected {
    fn bind(address: SocketAddr) -> io::Result<Self> {
        let [mut dns, mut proxy] = [address; 2];
        dns.set_port(DNS);
        proxy.set_port(GATEWAY);
        Ok(Self {
            address: address.ip(),
            udp: UdpSocket::bind(dns)?,
            tcp: BoundPort::to(dns)?,
            proxy: BoundPort::to(proxy)?,
        })
    }
}

/// The DNS sockets on which a gateway with a gateway address answers its client pods.
struct PublicDns {
    udp: Vec<UdpSocket>,
    tcp: BoundPort,
}

impl PublicDns {
    fn bind(gateway_addresses: &[IpAddr]) -> Result<Self, Fatal> {
        let bind = |address: IpAddr| {
            let socket = Socket::new(Domain::for_address((address, 0).into()), Type::DGRAM, None)?;
            if address.is_ipv6() {
                socket.set_only_v6(false)?;
            }
            socket.set_reuse_address(true)?;
            socket.bind(&SocketAddr::new(address, GATEWAY_DNS).into())?;
            Ok(UdpSocket::from(socket))
        };
        let tcp = bind_public((Ipv6Addr::UNSPECIFIED, GATEWAY_DNS).into())?;
        let everywhere = bind(Ipv6Addr::UNSPECIFIED.into()).or_else(|_: io::Error| bind(Ipv4Addr::UNSPECIFIED.into()));
        let mut udp = vec![everywhere.map_err(|error| cannot_listen(&format!("UDP port {GATEWAY_DNS}"), &error))?];
        // A separate socket for each gateway address reveals which of them a query was sent to. A Service IP cannot be
        // bound, so errors are ignored.
        udp.extend(gateway_addresses.iter().filter_map(|address| bind(*address).ok()));
        Ok(Self { udp, tcp })
    }
}

pub struct Ports {
    api: BoundPort,
    explicit_proxy: Option<BoundPort>,
    canary: Option<BoundPort>,
    redirected: Vec<Redirected>,
    resolver: Option<PublicDns>,
}

fn cannot_listen(what: &str, error: &io::Error) -> Fatal {
    let fix = match error.kind() {
        io::ErrorKind::PermissionDenied => {
            "for ports below 1024, set the sysctl net.ipv4.ip_unprivileged_port_start to 0"
        }
        _ => "is another sidecar running in this namespace, or has the workload taken the port?",
    };
    Fatal::CannotEnforce(format!("cannot listen on {what}: {error}; {fix}"))
}

/// Binds a port that other hosts may connect to. On a kernel without IPv6, `[::]` falls back to IPv4.
pub fn bind_public(address: SocketAddr) -> Result<BoundPort, Fatal> {
    let bound = match BoundPort::to(address) {
        Err(error) if address.ip().is_unspecified() && error.kind() != io::ErrorKind::AddrInUse => {
            BoundPort::to((Ipv4Addr::UNSPECIFIED, address.port()).into())
        }
        bound => bound,
    };
    bound.map_err(|error| cannot_listen(&address.to_string(), &error))
}

/// Binds the redirect targets on loopback and on each interface's address. The latter are for sockets that are bound to
/// an interface, which cannot reach loopback.
fn bind_redirected(interfaces: &[SocketAddr]) -> Result<Vec<Redirected>, Fatal> {
    let mut addresses: Vec<SocketAddr> = vec![(Ipv4Addr::LOCALHOST, 0).into(), (Ipv6Addr::LOCALHOST, 0).into()];
    for address in interfaces.iter().filter(|address| !address.ip().is_loopback()).take(MAX_ADDRESSES) {
        if addresses.iter().all(|known| known.ip() != address.ip()) {
            addresses.push(*address);
        }
    }
    let mut redirected = Vec::new();
    for address in addresses {
        match Redirected::bind(address) {
            Ok(bound) => redirected.push(bound),
            Err(error) if error.kind() == io::ErrorKind::AddrInUse || address.ip() == Ipv4Addr::LOCALHOST => {
                return Err(cannot_listen(&format!("the ports {DNS} and {GATEWAY} of {}", address.ip()), &error));
            }
            Err(error) if address.ip().is_loopback() => tracing::info!(
                "IPv6 is not available ({error}); if it is enabled later, it is filtered, but DNS over IPv6 needs a restart"
            ),
            Err(error) => {
                tracing::debug!("cannot listen on {}, so its traffic is redirected to loopback: {error}", address.ip())
            }
        }
    }
    Ok(redirected)
}

impl Ports {
    /// Binds every port that the settings require. `gateway_addresses` is empty unless this is a gateway that has one.
    pub fn bind(settings: &Settings, interfaces: &[SocketAddr], gateway_addresses: &[IpAddr]) -> Result<Self, Fatal> {
        let (redirected, default_explicit_proxy) = match settings.mode.is_unprivileged() {
            true => (Vec::new(), Some((Ipv6Addr::UNSPECIFIED, PROXY).into())),
            false => (bind_redirected(interfaces)?, None),
        };
        let api = bind_public(settings.http_addr)?;
        let explicit_proxy = settings.proxy_addr.or(default_explicit_proxy).map(bind_public).transpose()?;
        let resolver = if gateway_addresses.is_empty() { None } else { Some(PublicDns::bind(gateway_addresses)?) };
        let canary = settings.canary_addr.map(bind_public).transpose()?;
        Ok(Self { api, explicit_proxy, canary, redirected, resolver })
    }

    /// Returns the IP addresses other than loopback that have redirect listeners. Only the firewall keeps other hosts
    /// away from those.
    pub fn interface_addresses(&self) -> Vec<IpAddr> {
        self.redirected.iter().map(|bound| bound.address).filter(|address| !address.is_loopback()).collect()
    }

    pub fn close_interfaces(&mut self) {
        self.redirected.retain(|bound| bound.address.is_loopback());
    }

    /// Starts the DNS server on this thread, and the proxy on its own threads. Returns the API's listener, which is
    /// opened last.
    pub fn serve(
        self,
        components: &Components,
        connections: &Arc<Pool>,
        proxy_threads: &Handle,
        tasks: &mut Tasks,
    ) -> Result<TcpListener, Fatal> {
        let open = |bound: BoundPort| bound.open().map_err(|error| cannot_listen("a port", &error));
        if let Some(canary) = self.canary {
            let pool = Pool::new(MAX_CANARY_CONNECTIONS, Arc::clone(&components.metrics));
            tasks.spawn_local(pool.serve(open(canary)?, |_closed_at_once, _, _| async { Ok(()) }));
        }
        let lookups = Pool::new(dns::MAX_CLIENTS, Arc::clone(&components.metrics));
        if let Some(PublicDns { udp, tcp }) = self.resolver {
            for socket in udp {
                tasks.spawn_local(Arc::clone(&components.dns).serve_udp(socket));
            }
            tasks.spawn_local(Arc::clone(&components.dns).serve_tcp(Arc::clone(&lookups), open(tcp)?));
        }
        let mut listeners =
            Vec::from_iter(self.explicit_proxy.map(|explicit_proxy| (ListenerKind::Explicit, explicit_proxy)));
        for Redirected { udp, tcp, proxy, .. } in self.redirected {
            tasks.spawn_local(Arc::clone(&components.dns).serve_udp(udp));
            tasks.spawn_local(Arc::clone(&components.dns).serve_tcp(Arc::clone(&lookups), open(tcp)?));
            listeners.push((ListenerKind::Transparent, proxy));
        }
        for (kind, bound) in listeners {
            tasks.spawn_on(
                Arc::clone(&components.proxy).serve(kind, Arc::clone(connections), open(bound)?),
                proxy_threads,
            );
        }
        open(self.api)
    }
}
