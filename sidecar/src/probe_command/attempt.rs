//! Makes a single DNS lookup or TCP connection, in the way that a workload would, and describes the outcome.

use std::fmt;
use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use dns_lookup::LookupErrorKind;
use egress_policy::{Destination, Host, Invalid, Protocol};

use crate::protocol::canary_discovery;

/// Most CNIs silently drop what they block, so a connection that gets no reply for this long counts as blocked.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// A proxy refuses a blocked connection at once, but may try several IP addresses before it reports that a host is
/// unreachable.
const PROXY_TIMEOUT: Duration = Duration::from_secs(30);
const RECONNECT_INTERVAL: Duration = Duration::from_millis(20);
/// At most this many of a domain's IP addresses are tried.
const MAX_ADDRESSES: usize = 8;

#[derive(Clone)]
pub struct Endpoint {
    host: String,
    port: u16,
    pub display: String,
}

impl Endpoint {
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        let destination: Destination = text.parse()?;
        let unreachable = || {
            Invalid::new(
                format!("`{text}` is not a destination that can be probed"),
                "give a domain name or an IP address, and a TCP port",
            )
        };
        let Some((Protocol::Tcp, port)) = destination.port.parts() else { return Err(unreachable()) };
        let host = match &destination.host {
            Host::Name(name) => name.to_string(),
            Host::Address(address) => address.to_string(),
            Host::Pod { .. } => return Err(unreachable()),
        };
        Ok(Self { host, port, display: destination.to_string() })
    }
}

/// The result of one lookup or connection attempt.
pub enum Outcome {
    Resolved(Vec<IpAddr>),
    NoSuchName,
    /// The resolver failed or did not reply, which says nothing about the policy.
    NoAnswer(io::Error),
    /// The proxy failed or did not reply, which says nothing about the policy.
    NoProxy(io::Error),
    Connected,
    NotConnected(io::Error),
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Resolved(addresses) => {
                write!(f, "resolves to {}", addresses.iter().map(IpAddr::to_string).collect::<Vec<_>>().join(", "))
            }
            Self::NoSuchName => f.write_str("no such name"),
            Self::NoAnswer(error) => write!(f, "DNS does not answer ({error})"),
            Self::NoProxy(error) => write!(f, "the proxy does not answer ({error})"),
            Self::Connected => f.write_str("connected"),
            Self::NotConnected(error) => write!(f, "not connected ({error})"),
        }
    }
}

/// Resolves a name through the C library, with the pod's search list, as most workloads do.
pub fn look_up(name: &str) -> Outcome {
    match dns_lookup::lookup_host(name) {
        Ok(addresses) => Outcome::Resolved(addresses.take(MAX_ADDRESSES).collect()),
        Err(error) if matches!(error.kind(), LookupErrorKind::NoName | LookupErrorKind::NoData) => Outcome::NoSuchName,
        Err(error) => Outcome::NoAnswer(error.into()),
    }
}

pub fn connect(endpoint: &Endpoint) -> Outcome {
    let addresses = match look_up(&endpoint.host) {
        Outcome::Resolved(addresses) => addresses,
        other => return other,
    };
    let mut outcome = Outcome::NoSuchName;
    for address in addresses {
        match TcpStream::connect_timeout(&SocketAddr::new(address, endpoint.port), CONNECT_TIMEOUT) {
            Ok(_) => return Outcome::Connected,
            Err(error) => outcome = Outcome::NotConnected(error),
        }
    }
    outcome
}

/// Asks the proxy for a tunnel, if there is a proxy. If it refuses, this connects directly.
pub fn connect_either_way(endpoint: &Endpoint, proxy: Option<&Endpoint>) -> Outcome {
    match proxy.map(|proxy| tunnels(endpoint, proxy)) {
        Some(Ok(true)) => Outcome::Connected,
        Some(Ok(false)) | None => connect(endpoint),
        Some(Err(error)) => Outcome::NoProxy(error),
    }
}

fn tunnels(endpoint: &Endpoint, proxy: &Endpoint) -> io::Result<bool> {
    let mut stream = TcpStream::connect((proxy.host.as_str(), proxy.port))?;
    stream.set_read_timeout(Some(PROXY_TIMEOUT))?;
    write!(stream, "CONNECT {0} HTTP/1.1\r\nHost: {0}\r\n\r\n", endpoint.display)?;
    let mut status = [0; b"HTTP/1.1 200".len()];
    stream.read_exact(&mut status)?;
    Ok(status.ends_with(b"200"))
}

/// Asks a gateway for the address of its canary, and connects to that address.
pub fn connect_to_canary(gateway: &Endpoint) -> Outcome {
    let ask = || {
        let (mut stream, mut response) = (TcpStream::connect((gateway.host.as_str(), gateway.port))?, Vec::new());
        stream.set_read_timeout(Some(CONNECT_TIMEOUT))?;
        stream.write_all(canary_discovery::REQUEST)?;
        stream.take(canary_discovery::MAX_RESPONSE).read_to_end(&mut response)?;
        canary_discovery::read_response(&response).ok_or_else(|| io::Error::other("it has no canary"))
    };
    match ask().map(|canary| TcpStream::connect_timeout(&canary, CONNECT_TIMEOUT)) {
        Ok(Ok(_)) => Outcome::Connected,
        Ok(Err(error)) => Outcome::NotConnected(error),
        Err(error) => Outcome::NoProxy(error),
    }
}

/// Connects repeatedly until an attempt fails or `limit` has passed. Returns the last outcome, and the time of the last
/// successful attempt.
pub fn until_closed(endpoint: &Endpoint, limit: Duration) -> (Outcome, Option<Duration>) {
    let (start, mut last_open) = (Instant::now(), None);
    loop {
        let outcome = connect(endpoint);
        if !matches!(outcome, Outcome::Connected) || start.elapsed() > limit {
            return (outcome, last_open);
        }
        last_open = Some(start.elapsed());
        thread::sleep(RECONNECT_INTERVAL);
    }
}
