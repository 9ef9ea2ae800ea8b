//! Queries the upstream resolvers in order until one of them answers.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Semaphore;
use tokio::time::timeout_at;

use super::sockets::{Received, UpstreamSockets};
use crate::dialer::Dialer;
use crate::dns_state::{Failover, NextStep};
use crate::metrics::Metrics;
use crate::protocol::upstream_query::{Reply, UpstreamQuery};
use crate::protocol::{CnameChain, Question, Transport};

const MAX_TCP: usize = 64;
const WARNING_INTERVAL: Duration = Duration::from_secs(30);
/// Records from a fallback resolver are cached only this long, because the first resolver may soon recover and answer
/// differently.
const FALLBACK_TTL: u32 = 5;

/// The upstream resolvers, and the options for querying them.
pub struct UpstreamConfig {
    pub addresses: Vec<SocketAddr>,
    /// The time to wait for one resolver before the next is queried.
    pub per_server_timeout: Duration,
    /// The time limit for one lookup, across all resolvers.
    pub timeout: Duration,
    pub rotate: bool,
    pub transport: Transport,
}

pub struct Upstream {
    servers: UpstreamConfig,
    sockets: Arc<UpstreamSockets>,
    dialer: Arc<Dialer>,
    metrics: Arc<Metrics>,
    lookups: AtomicUsize,
    tcp_slots: Semaphore,
    last_warning: Mutex<Option<Instant>>,
}

impl Upstream {
    pub fn new(
        servers: UpstreamConfig,
        sockets: Arc<UpstreamSockets>,
        dialer: Arc<Dialer>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let (lookups, tcp_slots) = (AtomicUsize::new(0), Semaphore::new(MAX_TCP));
        Self { servers, sockets, dialer, metrics, lookups, tcp_slots, last_warning: Mutex::new(None) }
    }

    /// Returns whether an incoming query is one of the sidecar's own, which Docker's resolver is forwarding.
    pub fn is_own(&self, question: &Question, token: u128) -> bool {
        self.sockets.has_issued(question, token)
    }

    /// Sends such a query to the server that Docker's resolver had addressed it to.
    pub async fn relay(&self, question: &Question, server: SocketAddr) -> Option<CnameChain> {
        self.ask_in_turn(question, &[server]).await.map(|(chain, _)| chain)
    }

    /// Makes one lookup that bypasses the cache and the policy. A failure is not logged or counted.
    pub async fn probe(&self, question: &Question) -> Option<CnameChain> {
        self.ask_in_turn(question, &self.servers.addresses).await.map(|(chain, _)| chain)
    }

    /// Makes one lookup. Returns `None` if no resolver answered in time.
    pub(super) async fn ask(&self, question: &Question) -> Option<CnameChain> {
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
            chain.limit_ttl(if chain.has_records() { FALLBACK_TTL } else { 0 });
        }
        Some(chain)
    }

    /// Queries the resolvers in `order`. Returns the answer, and the resolver that gave it.
    async fn ask_in_turn(&self, question: &Question, order: &[SocketAddr]) -> Option<(CnameChain, SocketAddr)> {
        let mut exchange = self.sockets.exchange(question, order)?;
        let mut query = UpstreamQuery::new(exchange.id, question, exchange.token)?;
        let start = Instant::now();
        let servers = VecDeque::from(order.to_vec());
        let mut failover = Failover::new(servers, self.servers.per_server_timeout, start, start + self.servers.timeout);
        let mut repeat_with = None;
        loop {
            let (server, mut reply) =
                match repeat_with.take().map_or_else(|| failover.next_step(Instant::now()), NextStep::Ask) {
                    NextStep::GiveUp => return None,
                    NextStep::Ask(server) if self.servers.transport == Transport::Tcp => (server, Reply::Truncated),
                    NextStep::Ask(server) => match exchange.send(query.bytes(), server) {
                        Ok(()) => continue,
                        Err(_) => (server, Reply::NoAnswer),
                    },
                    NextStep::Wait(until) => match timeout_at(until.into(), exchange.next_reply()).await {
                        Ok(reply) => match reply? {
                            (server, Received::Packet(packet)) => (server, query.read_reply(&packet)),
                            (server, Received::PortClosed) => (server, Reply::NoAnswer),
                        },
                        Err(_) => continue,
                    },
                };
            if matches!(reply, Reply::Truncated) {
                let over_tcp = timeout_at(failover.tcp_deadline().into(), Box::pin(self.over_tcp(&query, server)));
                let is_for_query = |reply: &Reply| !matches!(reply, Reply::Stray);
                reply = over_tcp.await.ok().flatten().filter(is_for_query).unwrap_or(Reply::NoAnswer);
            }
            match reply {
                Reply::Answer(chain) => return Some((*chain, server)),
                Reply::Failure => return None,
                Reply::Stray => {}
                Reply::NoAnswer | Reply::Truncated => failover.give_up_on(server, Instant::now()),
                Reply::NotUnderstood => {
                    query.drop_edns();
                    repeat_with = Some(server);
                }
            }
        }
    }

    async fn over_tcp(&self, query: &UpstreamQuery, server: SocketAddr) -> Option<Reply> {
        let _slot = self.tcp_slots.acquire().await.ok()?;
        let (packet, mut stream) = (query.bytes(), self.dialer.dial(server).await.ok()?);
        stream.write_all(&[&u16::try_from(packet.len()).ok()?.to_be_bytes(), packet].concat()).await.ok()?;
        let mut response = vec![0; stream.read_u16().await.ok()?.into()];
        stream.read_exact(&mut response).await.ok()?;
        Some(query.read_reply(&response))
    }

    fn report_failure(&self, question: &Question) {
        self.metrics.upstream_failures.add(1);
        let (name, servers, mut last_warning) = (&question.name, &self.servers.addresses, self.last_warning.lock());
        tracing::debug!("no upstream resolver answered for {name}");
        if last_warning.is_none_or(|last| last.elapsed() > WARNING_INTERVAL) {
            *last_warning = Some(Instant::now());
            tracing::warn!(
                "no usable answer for {name} from {servers:?}; check that these resolvers work and can be reached"
            );
        }
    }
}
