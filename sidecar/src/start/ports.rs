//! The ports that the sidecar listens on, and the servers behind them.
//!
//! They are taken before the rules go in, and opened after: the kernel would lose track of a connection made between.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;

use egress_policy::sidecar_ports::{DNS, GATEWAY, PROXY};
use tokio::runtime::Handle;

use super::Tasks;
use super::parts::Parts;
use crate::errors::Fatal;
use crate::gateway::{self, Door};
use crate::listener::{Bound, Pool};
use crate::settings::{Mode, Settings};
use crate::{api, dns, host};

const MAX_CONNECTIONS: usize = 2048;
/// How many addresses of the namespace's interfaces get listeners of their own.
const MAX_ADDRESSES: usize = 16;

/// What is redirected to one address: lookups over UDP and TCP, and inspected connections.
struct Redirected {
    address: IpAddr,
    udp: UdpSocket,
    tcp: Bound,
    gateway: Bound,
}

impl Redirected {
    fn bind(address: SocketAddr) -> io::Result<Self> {
        let [mut dns, mut gateway] = [address; 2];
        dns.set_port(DNS);
        gateway.set_port(GATEWAY);
        Ok(Self {
            address: address.ip(),
            udp: UdpSocket::bind(dns)?,
            tcp: Bound::to(dns)?,
            gateway: Bound::to(gateway)?,
        })
    }
}

pub struct Ports {
    api: Bound,
    proxy: Option<Bound>,
    redirected: Vec<Redirected>,
}

fn taken(what: &str, error: &io::Error) -> Fatal {
    Fatal::CannotEnforce(format!(
        "cannot listen on {what}: {error}; is another sidecar running in this namespace, or has the workload taken the port?"
    ))
}

/// `[::]` falls back to IPv4 on a kernel without IPv6.
fn bind_public(address: SocketAddr) -> Result<Bound, Fatal> {
    let bound = match Bound::to(address) {
        Err(error) if address.ip().is_unspecified() && error.kind() != io::ErrorKind::AddrInUse => {
            Bound::to((Ipv4Addr::UNSPECIFIED, address.port()).into())
        }
        bound => bound,
    };
    bound.map_err(|error| taken(&address.to_string(), &error))
}

/// On loopback, and on the interfaces' addresses, since a socket that is bound to an interface cannot reach loopback.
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
                return Err(taken(&format!("the ports {DNS} and {GATEWAY} of {}", address.ip()), &error));
            }
            Err(error) if address.ip().is_loopback() => tracing::info!(
                "no IPv6 here ({error}); if it is turned on later it is filtered, and needs a restart for lookups over it"
            ),
            Err(error) => tracing::debug!("what leaves from {} is redirected to loopback: {error}", address.ip()),
        }
    }
    Ok(redirected)
}

/// How many connections the gateway may hold, and still leave descriptors for DNS and the API.
fn connection_limit(descriptors: u64) -> usize {
    let reserved = (dns::MAX_CLIENTS + api::MAX_CLIENTS + 3 * MAX_ADDRESSES + 192) as u64;
    let room = descriptors.saturating_sub(reserved) / gateway::DESCRIPTORS_EACH;
    usize::try_from(room).unwrap_or(usize::MAX).clamp(8, MAX_CONNECTIONS)
}

impl Ports {
    pub fn bind(settings: &Settings, interfaces: &[SocketAddr]) -> Result<Self, Fatal> {
        let (redirected, default_proxy) = match settings.mode {
            Mode::Proxy => (Vec::new(), Some((Ipv6Addr::UNSPECIFIED, PROXY).into())),
            _ => (bind_redirected(interfaces)?, None),
        };
        let api = bind_public(settings.http_addr)?;
        Ok(Self { api, proxy: settings.proxy_addr.or(default_proxy).map(bind_public).transpose()?, redirected })
    }

    /// The addresses other than loopback that have listeners. Only the rules keep outsiders from those.
    pub fn interface_addresses(&self) -> Vec<IpAddr> {
        self.redirected.iter().map(|bound| bound.address).filter(|address| !address.is_loopback()).collect()
    }

    pub fn close_interfaces(&mut self) {
        self.redirected.retain(|bound| bound.address.is_loopback());
    }

    /// Starts the DNS server here and the gateway on its own threads. Returns the API's listener, which opens last.
    pub fn serve(self, parts: &Parts, gateway_threads: &Handle, tasks: &mut Tasks) -> Result<TcpListener, Fatal> {
        let open = |bound: Bound| bound.open().map_err(|error| taken("a port", &error));
        let lookups = Pool::new(dns::MAX_CLIENTS, Arc::clone(&parts.metrics));
        let connections = Pool::new(connection_limit(host::descriptor_limit()), Arc::clone(&parts.metrics));
        let mut doors = Vec::from_iter(self.proxy.map(|proxy| (Door::Proxy, proxy)));
        for Redirected { udp, tcp, gateway, .. } in self.redirected {
            tasks.spawn_local(Arc::clone(&parts.dns).serve_udp(udp));
            tasks.spawn_local(Arc::clone(&parts.dns).serve_tcp(Arc::clone(&lookups), open(tcp)?));
            doors.push((Door::Redirect, gateway));
        }
        for (door, bound) in doors {
            tasks.spawn_on(
                Arc::clone(&parts.gateway).serve(door, Arc::clone(&connections), open(bound)?),
                gateway_threads,
            );
        }
        open(self.api)
    }
}
