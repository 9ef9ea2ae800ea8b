//! The DNS server: query → decide → resolve → lease → answer.

mod gateway_answers;
mod reply_batch;
mod tcp;
mod udp;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use egress_policy::Verdict;
use hickory_proto::op::ResponseCode;

use crate::audit::Audit;
use crate::decision::{InForce, Names, Snapshot, host_of_optional_lookup};
use crate::firewall::Firewall;
use crate::metrics::Metrics;
use crate::protocol::{Answer, Query, Transport};
use crate::resolver::{Refusal, Resolver, Source, Ticket, Upstream, Waiting};

pub use gateway_answers::Front;

/// Over TCP, on all addresses together.
pub const MAX_CLIENTS: usize = 256;

pub struct Server {
    pub policy: InForce,
    pub names: Arc<Names>,
    pub resolver: Arc<Resolver>,
    pub waiting: Waiting,
    /// For a gateway, whose clients are on other hosts and connect to it rather than to a name's own addresses.
    pub front: Option<Front>,
    /// With the firewall, it passes on the sidecar's own queries when Docker's resolver sends them back here.
    pub upstream: Arc<Upstream>,
    pub firewall: Option<Arc<Firewall>>,
    pub audit: Arc<Audit>,
    pub metrics: Arc<Metrics>,
}

/// What became of a packet.
enum Progress {
    Answered,
    /// It deserves no reply.
    Ignored,
    Waits(Wait),
}

enum Wait {
    Resolve(Ticket),
    Relay,
}

/// Where a query came from, and where it arrived.
#[derive(Clone, Copy)]
struct Path {
    transport: Transport,
    client: SocketAddr,
    local: SocketAddr,
}

impl Server {
    /// Who asked, if that tells workloads apart.
    fn client(&self, path: Path) -> Option<IpAddr> {
        self.front.as_ref().map(|_| path.client.ip().to_canonical())
    }

    /// What a gateway says of a name that leads to `end`. Names in the cluster keep their true answers.
    fn fronted(&self, snapshot: &Snapshot, query: &Query, end: &str, path: Path, now: Instant) -> Option<Answer> {
        let front = self.front.as_ref().filter(|_| !self.names.is_in_cluster(snapshot, end))?;
        front.answer(query.question.kind, path.local.ip(), now)
    }

    /// The answer for a name that only an upstream proxy can resolve.
    fn virtual_answer(&self, snapshot: &Snapshot, query: &Query, path: Path, now: Instant) -> Option<Answer> {
        let address = self.resolver.virtual_address(snapshot, &query.question.name)?;
        Front { addresses: vec![address] }.answer(query.question.kind, path.local.ip(), now)
    }

    /// Reads a packet into `query`, and answers into `out` if that needs no waiting.
    fn answer_now(&self, packet: &[u8], query: &mut Query, path: Path, now: Instant, out: &mut Vec<u8>) -> Progress {
        match query.read(packet) {
            Ok(()) => {}
            Err(Some(code)) => return refuse(query, code, out),
            Err(None) => return Progress::Ignored,
        }
        if query.token.is_some_and(|token| self.upstream.is_own(&query.question, token)) {
            return Progress::Waits(Wait::Relay);
        }
        let (snapshot, client) = (self.policy.get(), self.client(path));
        let ruling = self.names.judge_question(&snapshot, &query.question, client);
        // Under `audit` too, so that the client goes on to the host, as it will once the policy is enforced.
        if ruling.lookup.decision.verdict != Verdict::Allowed
            && let Some(host) = host_of_optional_lookup(&query.question)
        {
            self.audit.lookup(&snapshot, host, &self.names.judge(&snapshot, host), client);
            return refuse(query, ResponseCode::NXDomain, out);
        }
        self.audit.lookup(&snapshot, &query.question.name, &ruling, client);
        if !ruling.passes() {
            // Not REFUSED, at which musl would give up on the rest of its search list.
            return refuse(query, ResponseCode::NXDomain, out);
        }
        if !query.is_ordinary() {
            return refuse(query, ResponseCode::NotImp, out);
        }
        let fronted = self.fronted(&snapshot, query, &query.question.name, path, now);
        if let Some(answer) = fronted.or_else(|| self.virtual_answer(&snapshot, query, path, now)) {
            query.reply(&answer, path.transport, now, out);
            return Progress::Answered;
        }
        if let Some(answer) = self.resolver.ready(&snapshot, &query.question, now) {
            self.reply(&snapshot, query, &answer, path, now, out);
            return Progress::Answered;
        }
        match self.waiting.ticket(client.map_or(Source::Rule(ruling.lookup.allows.first().copied()), Source::Client)) {
            Some(ticket) => Progress::Waits(Wait::Resolve(ticket)),
            None => {
                self.metrics.shed_lookups.add(1);
                refuse(query, ResponseCode::ServFail, out)
            }
        }
    }

    async fn answer_later(&self, query: &Query, wait: Wait, path: Path, out: &mut Vec<u8>) {
        let Wait::Resolve(_ticket) = wait else {
            return match Box::pin(self.relay(query, path)).await {
                Some(answer) => query.reply(&answer, path.transport, Instant::now(), out),
                None => query.reply_with_code(ResponseCode::ServFail, out),
            };
        };
        let outcome = self.resolver.resolve(&query.question).await;
        let snapshot = self.policy.get();
        match outcome {
            Ok(answer) => self.reply(&snapshot, query, &answer, path, Instant::now(), out),
            Err(Refusal::Blocked(name)) => {
                self.audit.lookup(&snapshot, &name, &self.names.judge(&snapshot, &name), self.client(path));
                query.reply_with_code(ResponseCode::NXDomain, out);
            }
            Err(Refusal::Failed) => {
                // Many resolvers refuse a name with no dot, rather than say that it does not exist.
                if !query.question.name.contains('.') {
                    self.point_to_search_list(&snapshot, &query.question.name, path);
                }
                query.reply_with_code(ResponseCode::ServFail, out);
            }
        }
    }

    async fn relay(&self, query: &Query, path: Path) -> Option<Answer> {
        let server = self.firewall.as_ref()?.original_destination(path.transport, path.local, path.client).ok()?;
        Answer::new(self.upstream.relay(&query.question, server).await?, Instant::now())
    }

    /// Writes an answer whose addresses are leased.
    fn reply(&self, snapshot: &Snapshot, query: &Query, answer: &Answer, path: Path, now: Instant, out: &mut Vec<u8>) {
        let name = &query.question.name;
        let meant = self.names.meant(snapshot, name, &answer.aliases);
        if meant != name {
            self.audit.lookup(snapshot, meant, &self.names.judge(snapshot, meant), self.client(path));
        } else if answer.code == ResponseCode::NXDomain {
            self.point_to_search_list(snapshot, name, path);
        }
        if let Some(end) = answer.aliases.last().filter(|_| answer.code == ResponseCode::NoError)
            && let Some(fronted) = self.fronted(snapshot, query, end, path, now)
        {
            return query.reply(&fronted, path.transport, now, out);
        }
        let readable = answer.without_ech().filter(|_| snapshot.inspects_name(meant));
        query.reply(readable.unwrap_or(answer), path.transport, now, out);
    }

    fn point_to_search_list(&self, snapshot: &Snapshot, name: &str, path: Path) {
        let blocked = self.names.blocked_expansions(snapshot, name);
        if !blocked.is_empty() {
            self.audit.unresolved(name, &blocked, self.client(path));
        }
    }
}

fn refuse(query: &Query, code: ResponseCode, out: &mut Vec<u8>) -> Progress {
    query.reply_with_code(code, out);
    Progress::Answered
}
