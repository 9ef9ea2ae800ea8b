//! Detects whether a pod's NetworkPolicy is enforced by connecting to a canary, a destination that the policy forbids.
//!
//! A silent canary alone proves nothing, because the pod's whole network could be down. So each attempt is made between
//! two exchanges that the policy allows: lookups at the cluster's DNS, or requests to the gateway that hosts the
//! canary.

mod announce;

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use egress_policy::{Canary, Host};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hickory_proto::rr::RecordType;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::decision::LookupFilter;
use crate::dialer::Dialer;
use crate::protocol::{Answer, Question, canary_discovery};
use crate::resolver::Upstream;

/// The canary counts as blocked after this many failed attempts in a row.
const FAILURES: usize = 3;
/// Each attempt waits at least this long for the canary. A late reply to an earlier attempt still counts.
const MIN_SILENCE: Duration = Duration::from_millis(100);
/// Each attempt also waits at least this multiple of the slowest reply that has been seen.
const SILENCE_FACTOR: u32 = 4;
/// A CNI may drop allowed packets until it knows the pod. The kernel would retransmit only after a second, so an
/// exchange is restarted at this shorter interval.
const RESEND_INTERVAL: Duration = Duration::from_millis(100);
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(5);
/// Rounds are repeated quickly at first, while enforcement is likely to begin soon, and slowly afterwards.
const SHORT_PAUSE: Duration = Duration::from_millis(50);
const LONG_PAUSE: Duration = Duration::from_secs(1);
const SHORT_PAUSES_FOR: Duration = Duration::from_secs(30);

pub enum Target {
    /// The canary is an arbitrary server. `lookup` is a name that the cluster's DNS answers without asking anyone else.
    Server { canary: Canary, lookup: String },
    /// The canary belongs to a gateway. This is the proxy port of its Service, where a replica reports its canary's
    /// address.
    Gateway(Canary),
}

/// The reason why the NetworkPolicy has not yet been seen to be enforced, or the gateway does not yet serve the pod.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WaitReason {
    #[error("the cluster's DNS does not answer")]
    NoDns,
    #[error("{0} does not resolve")]
    NoSuchName(String),
    #[error("the gateway at {0} does not answer; check that its pods are ready")]
    NoGateway(SocketAddr),
    #[error(
        "the gateway at {0} has no canary; apply the gateway's objects from the release and profile that injected this pod"
    )]
    NoCanary(SocketAddr),
    #[error("the canary cannot be tried: {0}")]
    CannotTry(String),
    #[error(
        "the canary still answers, so the CNI does not enforce this pod's NetworkPolicy yet, or a NetworkPolicy allows the canary"
    )]
    Answers,
    #[error(
        "the gateway at {0} does not watch pods; apply the gateway's objects from the policy that injected this pod"
    )]
    NoPodWatch(SocketAddr),
    #[error("the gateway at {0} {1}")]
    PodNotServed(SocketAddr, &'static str),
}

/// Probes a canary. Its lookups and connections bypass the sidecar's own firewall, so only the CNI can block them.
#[derive(Clone)]
pub struct Prober {
    pub upstream: Arc<Upstream>,
    pub dialer: Arc<Dialer>,
    pub lookup_filter: Arc<LookupFilter>,
}

impl Prober {
    /// Returns once the canary is blocked, however long that takes. `report` is called with the reason for each failed
    /// round.
    pub async fn until_blocked(&self, target: &Target, report: impl FnMut(WaitReason)) {
        let mut slowest_reply = Duration::ZERO;
        repeat(async || self.round(target, &mut slowest_reply).await, report).await;
    }

    async fn round(&self, target: &Target, slowest_reply: &mut Duration) -> Result<(), WaitReason> {
        match target {
            Target::Server { canary, lookup } => {
                let question = Question { name: lookup.clone(), kind: RecordType::A.into() };
                let allowed_exchange = async || self.look_up(&question).await.map(|(_, time)| time);
                self.expect_failures(self.resolve(canary).await?, allowed_exchange, slowest_reply).await
            }
            Target::Gateway(service) => {
                let service = self.resolve(service).await?;
                let (canary, _) = self.ask_gateway(service).await?;
                let replica = SocketAddr::new(canary.ip(), service.port());
                let allowed_exchange = async || match self.ask_gateway(replica).await? {
                    (confirmed, time) if confirmed == canary => Ok(time),
                    _ => Err(WaitReason::NoCanary(replica)),
                };
                self.expect_failures(canary, allowed_exchange, slowest_reply).await
            }
        }
    }

    /// Checks that the canary fails [`FAILURES`] times in a row. `allowed_exchange` must succeed before and after each
    /// attempt, and returns its round-trip time.
    async fn expect_failures(
        &self,
        canary: SocketAddr,
        allowed_exchange: impl AsyncFn() -> Result<Duration, WaitReason>,
        slowest_reply: &mut Duration,
    ) -> Result<(), WaitReason> {
        let (mut round_trip, start) = (allowed_exchange().await?, Instant::now());
        let mut attempts = Vec::new();
        for _ in 0..FAILURES {
            let stream = self.dialer.start_connect(canary).map_err(|error| WaitReason::CannotTry(error.to_string()))?;
            let silence = MIN_SILENCE.max(round_trip.max(*slowest_reply) * SILENCE_FACTOR);
            // The result is ignored, because the socket's state shows whether it connected.
            let _ = timeout(silence, stream.writable()).await;
            attempts.push(stream);
            let waited = start.elapsed();
            round_trip = allowed_exchange().await?;
            if attempts.iter().any(has_connected) {
                *slowest_reply = waited.min(EXCHANGE_TIMEOUT);
                return Err(WaitReason::Answers);
            }
        }
        Ok(())
    }

    /// Finds the server's IP address. A name with a dot is tried as written and then with each search domain. A name
    /// without a dot is tried only with the search domains.
    async fn resolve(&self, server: &Canary) -> Result<SocketAddr, WaitReason> {
        let name = match &server.host {
            Host::Address(address) => return Ok(SocketAddr::new(*address, server.port)),
            Host::Name(name) => name.as_str(),
            Host::Pod { .. } => return Err(WaitReason::CannotTry("it has no address".to_owned())),
        };
        let whole = name.contains('.').then(|| name.to_owned());
        for name in whole.into_iter().chain(self.lookup_filter.expansions(name)) {
            for kind in [RecordType::A, RecordType::AAAA] {
                let (addresses, _) = self.look_up(&Question { name: name.clone(), kind: kind.into() }).await?;
                if let Some(address) = addresses.first() {
                    return Ok(SocketAddr::new(*address, server.port));
                }
            }
        }
        Err(WaitReason::NoSuchName(name.to_owned()))
    }

    async fn look_up(&self, question: &Question) -> Result<(Vec<IpAddr>, Duration), WaitReason> {
        let (chain, time) =
            first_outcome(async || self.upstream.probe(question).await).await.ok_or(WaitReason::NoDns)?;
        Ok((Answer::new(chain, Instant::now()).map(|answer| answer.addresses).unwrap_or_default(), time))
    }

    async fn ask_gateway(&self, gateway: SocketAddr) -> Result<(SocketAddr, Duration), WaitReason> {
        let (response, time) =
            self.exchange(gateway, canary_discovery::REQUEST, canary_discovery::MAX_RESPONSE).await?;
        Ok((canary_discovery::read_response(&response).ok_or(WaitReason::NoCanary(gateway))?, time))
    }

    /// Sends a request to a gateway. Returns at most `limit` bytes of its response, and the round-trip time.
    async fn exchange(
        &self,
        gateway: SocketAddr,
        request: &[u8],
        limit: u64,
    ) -> Result<(Vec<u8>, Duration), WaitReason> {
        let exchange = async || -> io::Result<Vec<u8>> {
            let (mut stream, mut response) = (self.dialer.dial(gateway).await?, Vec::new());
            stream.write_all(request).await?;
            stream.take(limit).read_to_end(&mut response).await?;
            Ok(response)
        };
        first_outcome(async || exchange().await.ok()).await.ok_or(WaitReason::NoGateway(gateway))
    }
}

/// Repeats a round until it succeeds, and reports the reason for each failure.
async fn repeat(mut round: impl AsyncFnMut() -> Result<(), WaitReason>, mut report: impl FnMut(WaitReason)) {
    let start = Instant::now();
    while let Err(waiting) = round().await {
        report(waiting);
        sleep(if start.elapsed() < SHORT_PAUSES_FOR { SHORT_PAUSE } else { LONG_PAUSE }).await;
    }
}

/// Returns whether the canary accepted the connection, even if it then reset it.
fn has_connected(stream: &TcpStream) -> bool {
    let was_reset = |error: io::Error| matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe);
    stream.peer_addr().is_ok() || stream.take_error().map_or(true, |error| error.is_some_and(was_reset))
}

/// Starts `exchange` repeatedly until one of the attempts ends. Returns that attempt's result and duration.
async fn first_outcome<T>(exchange: impl AsyncFn() -> Option<T>) -> Option<(T, Duration)> {
    let timed = async || {
        let start = Instant::now();
        Some((exchange().await?, start.elapsed()))
    };
    let (mut pending, start) = (FuturesUnordered::new(), Instant::now());
    while start.elapsed() < EXCHANGE_TIMEOUT {
        pending.push(timed());
        if let Ok(outcome) = timeout(RESEND_INTERVAL, pending.next()).await {
            return outcome.flatten();
        }
    }
    None
}
