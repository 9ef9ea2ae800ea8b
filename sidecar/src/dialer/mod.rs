//! The sidecar's own way out: TCP connections past the firewall, to whichever of a host's addresses answers.

pub mod tls;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use egress_policy::Port;
use parking_lot::Mutex;
use socket2::{Domain, Socket, TcpKeepalive, Type};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::firewall::Firewall;
use crate::host;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long an address has to itself before the next is tried beside it, as RFC 8305 advises.
const HEAD_START: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 16;
/// A client's own probes end at the gateway, so these must be as frequent as any client's. Go's are this.
const KEEPALIVE: Duration = Duration::from_secs(15);
/// How long the list of the namespace's addresses is used before it is read again.
const OWN_ADDRESSES_AGE: Duration = Duration::from_secs(1);

pub struct Dialer {
    firewall: Option<Arc<Firewall>>,
    resolvers: Vec<SocketAddr>,
    own_addresses: Mutex<Option<(Instant, Vec<SocketAddr>)>>,
}

impl Dialer {
    pub fn new(firewall: Option<Arc<Firewall>>, resolvers: Vec<SocketAddr>) -> Self {
        Self { firewall, resolvers, own_addresses: Mutex::new(None) }
    }

    /// Why no connection is made there on the workload's behalf, whatever the policy says.
    pub fn forbids(&self, address: SocketAddr) -> Option<&'static str> {
        if self.is_own(address.ip()) {
            Some("the sidecar's own address")
        } else if self.is_resolver(address.ip(), Port::tcp(address.port())) {
            Some("way round the DNS filter")
        } else {
            None
        }
    }

    /// Whether a connection here would reach a resolver without the filter.
    pub fn is_resolver(&self, address: IpAddr, port: Port) -> bool {
        let is_upstream =
            |number| self.resolvers.iter().any(|server| (server.ip(), server.port()) == (address, number));
        address == host::DOCKER_RESOLVER || port.parts().is_some_and(|(_, number)| number == 53 || is_upstream(number))
    }

    fn is_own(&self, address: IpAddr) -> bool {
        let mut own = self.own_addresses.lock();
        if own.as_ref().is_none_or(|(read, _)| read.elapsed() > OWN_ADDRESSES_AGE) {
            *own = host::addresses().ok().map(|addresses| (Instant::now(), addresses));
        }
        own.as_ref().is_none_or(|(_, own)| host::is_among(address, own))
    }

    /// Connects past the firewall. The caller has decided that the sidecar may.
    pub async fn dial(&self, address: SocketAddr) -> io::Result<TcpStream> {
        established(self.begin(address)?).await
    }

    /// Connects to the first of a host's addresses that accepts.
    pub async fn dial_any(&self, addresses: &[SocketAddr]) -> io::Result<(TcpStream, SocketAddr)> {
        let (first, others) = addresses.split_first().ok_or(io::ErrorKind::AddrNotAvailable)?;
        self.dial_preferring(*first, async { others.to_vec() }).await
    }

    /// Connects to `preferred`, or if that fails or is slow to one of `others`, which is awaited only then.
    pub async fn dial_preferring(
        &self,
        preferred: SocketAddr,
        others: impl Future<Output = Vec<SocketAddr>>,
    ) -> io::Result<(TcpStream, SocketAddr)> {
        let mut first = pin!(async { Ok((self.dial(preferred).await?, preferred)) });
        let rest = async { self.race(alternating(preferred, others.await)).await };
        match timeout(HEAD_START, &mut first).await {
            Ok(Ok(connected)) => return Ok(connected),
            Ok(Err(error)) => return Box::pin(rest).await.ok_or(error),
            Err(_) => {}
        }
        let mut rest = Box::pin(rest);
        tokio::select! {
            outcome = &mut first => match outcome {
                Ok(connected) => Ok(connected),
                Err(error) => rest.await.ok_or(error),
            },
            outcome = &mut rest => match outcome {
                Some(connected) => Ok(connected),
                None => first.await,
            },
        }
    }

    async fn race(&self, addresses: Vec<SocketAddr>) -> Option<(TcpStream, SocketAddr)> {
        let mut attempts = JoinSet::new();
        for address in addresses {
            let Ok(stream) = self.begin(address) else { continue };
            attempts.spawn(async move { Some((established(stream).await.ok()?, address)) });
            if let Ok(Some(Ok(Some(connected)))) = timeout(HEAD_START, attempts.join_next()).await {
                return Some(connected);
            }
        }
        loop {
            if let Ok(Some(connected)) = attempts.join_next().await? {
                return Some(connected);
            }
        }
    }

    /// Sends the first packet. The socket is not bound before, so that the kernel can use one port for many servers.
    fn begin(&self, address: SocketAddr) -> io::Result<TcpStream> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE))?;
        if let Some(firewall) = &self.firewall {
            socket.set_mark(firewall.pass()?)?;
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

/// Orders the addresses to try after `tried` so that the families take turns, since one may lead nowhere.
fn alternating(tried: SocketAddr, addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let untried = addresses.into_iter().filter(|address| *address != tried);
    let (same, other): (Vec<_>, Vec<_>) = untried.partition(|address| address.is_ipv4() == tried.is_ipv4());
    let turns = (0..MAX_ADDRESSES).flat_map(|index| [other.get(index), same.get(index)]);
    turns.flatten().copied().take(MAX_ADDRESSES).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn other_family_is_tried_next() {
        let addresses = ["[2001:db8::1]:1", "[2001:db8::2]:2", "[2001:db8::3]:3", "198.51.100.1:4", "198.51.100.2:5"];
        let addresses = addresses.map(|address| address.parse().unwrap());
        let ports: Vec<u16> = super::alternating(addresses[0], addresses.into()).iter().map(|at| at.port()).collect();
        assert_eq!(ports, [4, 2, 5, 3]);
    }
}
