//! The ports that the sidecar listens on, and the servers behind them.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;

use tokio::net::{TcpListener, UdpSocket};
use tokio::task::JoinSet;

use super::forever;
use crate::cli::Fatal;
use crate::settings::{Mode, Settings};
use crate::{DNS_PORT, GATEWAY_PORT, Sidecar, api, dns, gateway, host, listener};

const DEFAULT_PROXY: SocketAddr = SocketAddr::new(IpAddr::V6(Ipv6Addr::UNSPECIFIED), 3128);

pub struct Ports {
    api: TcpListener,
    proxy: Option<TcpListener>,
    /// For each address family: DNS over UDP, DNS over TCP, and the gateway.
    redirected: Vec<(UdpSocket, TcpListener, TcpListener)>,
}

impl Ports {
    pub fn bind(settings: &Settings) -> Result<Self, Fatal> {
        let taken = |what: String| {
            move |error: io::Error| {
                Fatal::CannotEnforce(format!(
                    "cannot listen on {what}: {error}; is another sidecar running in this namespace, or has the workload taken the port?"
                ))
            }
        };
        let public = |address: SocketAddr| {
            let without_ipv6 =
                |error: io::Error| match address.ip().is_unspecified() && error.kind() != io::ErrorKind::AddrInUse {
                    true => listener::bind((Ipv4Addr::UNSPECIFIED, address.port()).into()),
                    false => Err(error),
                };
            listener::bind(address).or_else(without_ipv6).map_err(taken(address.to_string()))
        };
        let loopback = |address: IpAddr| {
            let udp = std::net::UdpSocket::bind((address, DNS_PORT))?;
            udp.set_nonblocking(true)?;
            Ok((
                UdpSocket::from_std(udp)?,
                listener::bind((address, DNS_PORT).into())?,
                listener::bind((address, GATEWAY_PORT).into())?,
            ))
        };
        let mut redirected = Vec::new();
        if settings.mode != Mode::Proxy {
            let what = || taken(format!("the loopback ports {DNS_PORT} and {GATEWAY_PORT}"));
            redirected.push(loopback(Ipv4Addr::LOCALHOST.into()).map_err(what())?);
            match loopback(Ipv6Addr::LOCALHOST.into()) {
                Ok(ports) => redirected.push(ports),
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => return Err(what()(error)),
                Err(error) => tracing::info!(
                    "no IPv6 here ({error}); if it is turned on later it is filtered, and needs a restart for lookups over it"
                ),
            }
        }
        let proxy = settings.proxy_addr.or((settings.mode == Mode::Proxy).then_some(DEFAULT_PROXY));
        Ok(Self { api: public(settings.http_addr)?, proxy: proxy.map(public).transpose()?, redirected })
    }

    pub fn serve(self, sidecar: &Rc<Sidecar>, tasks: &mut JoinSet<io::Result<()>>) {
        let limit = gateway::connection_limit(
            host::descriptor_limit(),
            self.redirected.len() + usize::from(self.proxy.is_some()),
        );
        for (udp, tcp, inspected) in self.redirected {
            tasks.spawn_local(dns::server::serve_udp(Rc::clone(sidecar), udp));
            tasks.spawn_local(forever(dns::server::serve_tcp(Rc::clone(sidecar), tcp)));
            tasks.spawn_local(forever(gateway::serve(Rc::clone(sidecar), inspected, gateway::Door::Redirect, limit)));
        }
        self.proxy.map(|proxy| {
            tasks.spawn_local(forever(gateway::serve(Rc::clone(sidecar), proxy, gateway::Door::Proxy, limit)))
        });
        tasks.spawn_local(forever(api::serve(Rc::clone(sidecar), self.api)));
    }
}
