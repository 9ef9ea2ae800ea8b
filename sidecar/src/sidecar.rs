//! The state that every task shares, and the sidecar's own way out of the namespace.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use egress_policy::{DomainName, Port};
use hickory_proto::rr::RecordType;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpStream;
use tokio::sync::{Mutex, Notify, watch};

use crate::audit::Audit;
use crate::dns::{Question, Resolver, Upstream};
use crate::engine::{Leases, Snapshot};
use crate::firewall::{Firewall, conntrack};
use crate::metrics::Metrics;
use crate::policy::{Inputs, Status};
use crate::settings::{Mode, Settings};
use crate::{DOCKER_RESOLVER, api};

/// How long one address gets to accept a connection: the last of a name's, and one with others after it.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const FALLBACK_TIMEOUT: Duration = Duration::from_secs(2);
const WARNING_INTERVAL: Duration = Duration::from_secs(30);

pub struct Sidecar {
    pub settings: Settings,
    pub mode: Mode,
    /// Why the mode is lower than the one asked for.
    pub degraded: Vec<String>,
    pub token: Option<api::Token>,
    pub search: Vec<String>,
    /// Whoever holds this is the only one changing the policy.
    pub inputs: Mutex<Inputs>,
    pub status: RefCell<Status>,
    pub policy: watch::Sender<Rc<Snapshot>>,
    pub leases: RefCell<Leases>,
    pub firewall: Option<RefCell<Firewall>>,
    /// Why the table may not be what it should, until it is written anew.
    pub damage: RefCell<Option<String>>,
    pub damaged: Notify,
    pub resolver: Resolver,
    pub upstream: Upstream,
    pub upstream_warned: Cell<Option<Instant>>,
    pub audit: Audit,
    pub metrics: Metrics,
}

impl Sidecar {
    pub fn snapshot(&self) -> Rc<Snapshot> {
        Rc::clone(&self.policy.borrow())
    }

    pub fn is_enforcing(&self) -> bool {
        self.damage.borrow().is_none()
    }

    /// Whether a connection here would reach a resolver without the filter.
    pub fn is_resolver(&self, address: IpAddr, port: Port) -> bool {
        let is_upstream =
            |number| self.upstream.servers.iter().any(|server| (server.ip(), server.port()) == (address, number));
        address == DOCKER_RESOLVER || port.parts().is_some_and(|(_, number)| number == 53 || is_upstream(number))
    }

    pub fn original_destination(&self, tcp: bool, local: SocketAddr, client: SocketAddr) -> Option<SocketAddr> {
        conntrack::original_destination(&mut self.firewall.as_ref()?.borrow_mut().netlink, tcp, local, client).ok()
    }

    pub fn upstream_failed(&self, question: &Question) {
        self.metrics.upstream_failures.add(1);
        tracing::debug!("no upstream answered for {}", question.name);
        if self.upstream_warned.get().is_none_or(|last| last.elapsed() > WARNING_INTERVAL) {
            self.upstream_warned.set(Some(Instant::now()));
            let (name, servers) = (&question.name, &self.upstream.servers);
            tracing::warn!(
                "no usable answer for {name} from {servers:?}; check that these resolvers work and can be reached"
            );
        }
    }

    /// A name's addresses, IPv4 first, with no policy applied and nothing leased.
    pub async fn addresses_of(&self, name: &DomainName) -> Vec<IpAddr> {
        let [v4, v6] =
            [RecordType::A, RecordType::AAAA].map(|kind| Question { name: name.to_string(), kind: kind.into() });
        let answers: [_; 2] = tokio::join!(self.resolver.fetch(self, &v4), self.resolver.fetch(self, &v6)).into();
        answers.iter().flatten().flat_map(|answer| answer.addresses.iter().copied()).collect()
    }

    /// Connects past the firewall. The caller has decided that the sidecar may.
    pub async fn dial(&self, address: SocketAddr) -> io::Result<TcpStream> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        socket.set_tcp_nodelay(true)?;
        let connect = || socket.connect(&address.into());
        let started = match &self.firewall {
            None => connect(),
            Some(firewall) => {
                let wildcard: IpAddr =
                    if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
                socket.bind(&SocketAddr::new(wildcard, 0).into())?;
                socket.set_mark(firewall.borrow().mark())?;
                let port = socket.local_addr()?.as_socket().map_or(0, |local| local.port());
                firewall.borrow_mut().with_own_port(port, connect)?
            }
        };
        started
            .or_else(|error| if error.raw_os_error() == Some(nix::libc::EINPROGRESS) { Ok(()) } else { Err(error) })?;
        let stream = TcpStream::from_std(socket.into())?;
        tokio::time::timeout(CONNECT_TIMEOUT, stream.writable()).await??;
        stream.take_error()?.map_or(Ok(stream), Err)
    }

    /// Connects to the first of a few addresses that accepts.
    pub async fn dial_any(&self, addresses: impl Iterator<Item = SocketAddr>) -> io::Result<TcpStream> {
        let (mut addresses, mut failure) = (addresses.take(16).peekable(), io::ErrorKind::AddrNotAvailable.into());
        while let Some(address) = addresses.next() {
            let patience = if addresses.peek().is_some() { FALLBACK_TIMEOUT } else { CONNECT_TIMEOUT };
            match tokio::time::timeout(patience, self.dial(address)).await.unwrap_or_else(|late| Err(late.into())) {
                Ok(stream) => return Ok(stream),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }
}
