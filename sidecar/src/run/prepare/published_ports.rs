//! Binds the ports of `--publish` on the host's loopback, so that a port that is taken fails before the command starts.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};

use crate::errors::Fatal;
use crate::listener::BoundPort;

/// Binds each port on the host's IPv4 loopback, and on its IPv6 loopback if it has one.
pub fn bind(ports: &[u16]) -> Result<Vec<(u16, TcpListener)>, Fatal> {
    let mut listeners = Vec::new();
    for &port in ports {
        for address in [SocketAddr::from((Ipv4Addr::LOCALHOST, port)), SocketAddr::from((Ipv6Addr::LOCALHOST, port))] {
            match BoundPort::to(address).and_then(BoundPort::open) {
                Ok(listener) => listeners.push((port, listener)),
                Err(error) if address.is_ipv6() && error.kind() != io::ErrorKind::AddrInUse => {}
                Err(error) => return Err(Fatal::BadInput(format!("cannot publish on {address}: {error}"))),
            }
        }
    }
    Ok(listeners)
}
