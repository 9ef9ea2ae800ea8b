//! Asks the upstream resolvers, one after another, until one answers.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Semaphore;
use tokio::time::timeout_at;

use super::sockets::{Heard, Sockets};
use crate::dialer::Dialer;
use crate::dns_state::{Rota, Turn};
use crate::metrics::Metrics;
use crate::protocol::upstream_query::{Outgoing, Reply};
use crate::protocol::{Chain, Question, Transport};

const MAX_TCP: usize = 64;
const WARNING_INTERVAL: Duration = Duration::from_secs(30);
/// How long the records of a later resolver are kept. The first may soon be back, and say otherwise.
const STAND_IN_TTL: u32 = 5;

/// The resolvers, and how they are asked.
pub struct Servers {
    pub addresses: Vec<SocketAddr>,
    /// For one resolver, before the next is asked.
    pub patience: Duration,
    /// For one lookup, over all of them.
    pub timeout: Duration,
    pub rotate: bool,
    pub transport: Transport,
}

pub struct Upstream {
    servers: Servers,
    sockets: Arc<Sockets>,
    dialer: Arc<Dialer>,
    metrics: Arc<Metrics>,
    lookups: AtomicUsize,
    tcp_slots: Semaphore,
    warned: Mutex<Option<Instant>>,
}

impl Upstream {
    pub fn new(servers: Servers, sockets: Arc<Sockets>, dialer: Arc<Dialer>, metrics: Arc<Metrics>) -> Self {
        let (lookups, tcp_slots) = (AtomicUsize::new(0), Semaphore::new(MAX_TCP));
        Self { servers, sockets, dialer, metrics, lookups, tcp_slots, warned: Mutex::new(None) }
    }

    /// Whether a query that came to the proxy is one of the sidecar's own, which Docker's resolver is forwarding.
    pub fn is_own(&self, question: &Question, token: u128) -> bool {
        self.sockets.issued(question, token)
    }

    /// Passes such a query on to where Docker had sent it.
    pub async fn relay(&self, question: &Question, server: SocketAddr) -> Option<Chain> {
        self.ask_in_turn(question, &[server]).await.map(|(chain, _)| chain)
    }

    /// Asks once, past the cache and the policy, and takes no failure for a fault of the resolvers.
    pub async fn probe(&self, question: &Question) -> Option<Chain> {
        self.ask_in_turn(question, &self.servers.addresses).await.map(|(chain, _)| chain)
    }

    /// `None` when no resolver gave an answer in time.
    pub(super) async fn ask(&self, question: &Question) -> Option<Chain> {
        self.metrics.upstream_queries.add(1);
        let mut order = self.servers.addresses.clone();
        if self.servers.rotate && !order.is_empty() {
            let start = self.lookups.fetch_add(1, Ordering::Relaxed) % order.len();
            order.rotate_left(start);
        }
        let Some((mut chain, server)) = self.ask_in_turn(question, &order).await else {
            self.report_failure(question);
            return None;
        };
        if order.first() != Some(&server) {
            chain.limit_ttl(if chain.has_records() { STAND_IN_TTL } else { 0 });
        }
        Some(chain)
    }

    /// Also returns who answered.
    async fn ask_in_turn(&self, question: &Question, order: &[SocketAddr]) -> Option<(Chain, SocketAddr)> {
        let mut exchange = self.sockets.exchange(question, order)?;
        let mut query = Outgoing::new(exchange.id, question, exchange.token)?;
        let start = Instant::now();
        let servers = VecDeque::from(order.to_vec());
        let mut rota = Rota::new(servers, self.servers.patience, start, start + self.servers.timeout);
        let mut again = None;
        loop {
            let (server, mut reply) = match again.take().map_or_else(|| rota.turn(Instant::now()), Turn::Ask) {
                Turn::GiveUp => return None,
                Turn::Ask(server) if self.servers.transport == Transport::Tcp => (server, Reply::Truncated),
                Turn::Ask(server) => match exchange.send(query.bytes(), server) {
                    Ok(()) => continue,
                    Err(_) => (server, Reply::NoAnswer),
                },
                Turn::Wait(until) => match timeout_at(until.into(), exchange.next_reply()).await {
                    Ok(reply) => match reply? {
                        (server, Heard::Packet(packet)) => (server, query.read_reply(&packet)),
                        (server, Heard::PortClosed) => (server, Reply::NoAnswer),
                    },
                    Err(_) => continue,
                },
            };
            if matches!(reply, Reply::Truncated) {
                let over_tcp = timeout_at(rota.blocking_until().into(), Box::pin(self.over_tcp(&query, server)));
                let is_its_own = |reply: &Reply| !matches!(reply, Reply::Stray);
                reply = over_tcp.await.ok().flatten().filter(is_its_own).unwrap_or(Reply::NoAnswer);
            }
            match reply {
                Reply::Answer(chain) => return Some((*chain, server)),
                Reply::Failure => return None,
                Reply::Stray => {}
                Reply::NoAnswer | Reply::Truncated => rota.strike(server, Instant::now()),
                Reply::NotUnderstood => {
                    query.drop_edns();
                    again = Some(server);
                }
            }
        }
    }

    async fn over_tcp(&self, query: &Outgoing, server: SocketAddr) -> Option<Reply> {
        let _slot = self.tcp_slots.acquire().await.ok()?;
        let (packet, mut stream) = (query.bytes(), self.dialer.dial(server).await.ok()?);
        stream.write_all(&[&u16::try_from(packet.len()).ok()?.to_be_bytes(), packet].concat()).await.ok()?;
        let mut response = vec![0; stream.read_u16().await.ok()?.into()];
        stream.read_exact(&mut response).await.ok()?;
        Some(query.read_reply(&response))
    }

    fn report_failure(&self, question: &Question) {
        self.metrics.upstream_failures.add(1);
        let (name, servers, mut warned) = (&question.name, &self.servers.addresses, self.warned.lock());
        tracing::debug!("no upstream answered for {name}");
        if warned.is_none_or(|last| last.elapsed() > WARNING_INTERVAL) {
            *warned = Some(Instant::now());
            tracing::warn!(
                "no usable answer for {name} from {servers:?}; check that these resolvers work and can be reached"
            );
        }
    }
}
