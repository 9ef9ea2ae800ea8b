//! The DNS server. Each lookup goes through the steps query → decide → resolve → lease → answer.

mod gateway_answers;
mod reply_batch;
mod tcp;
mod udp;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use egress_policy::Verdict;
use hickory_proto::op::ResponseCode;

use crate::audit::Audit;
use crate::decision::denials::{self, DENIAL_ADDRESS};
use crate::decision::{Client, LookupFilter, PolicySnapshot, host_of_optional_lookup};
use crate::firewall::Firewall;
use crate::metrics::Metrics;
use crate::pod_watch::Clients;
use crate::protocol::{Answer, Query, Transport};
use crate::resolver::{LookupLimit, LookupPermit, Requester, ResolveError, Resolver, Upstream};

pub use gateway_answers::GatewayAnswers;

/// The maximum number of DNS clients over TCP, on all listening addresses together.
pub const MAX_CLIENTS: usize = 256;

pub struct Server {
    pub clients: Clients,
    pub lookup_filter: Arc<LookupFilter>,
    pub resolver: Arc<Resolver>,
    pub lookup_limit: LookupLimit,
    /// This is set on a gateway that has a gateway address, whose clients connect to it rather than to a domain's real
    /// addresses.
    pub gateway_answers: Option<GatewayAnswers>,
    /// `upstream` and `firewall` are needed to relay the sidecar's own queries when Docker's resolver sends them back
    /// here.
    pub upstream: Arc<Upstream>,
    pub firewall: Option<Arc<Firewall>>,
    pub audit: Arc<Audit>,
    pub metrics: Arc<Metrics>,
}

/// The state of a query after the part of its handling that needs no waiting.
enum Progress {
    Answered,
    /// The packet gets no reply.
    Ignored,
    Waits(Wait),
}

enum Wait {
    Resolve(LookupPermit),
    Relay,
}

/// Where a query came from, and the local address at which it arrived.
#[derive(Clone, Copy)]
struct QueryOrigin {
    transport: Transport,
    client: SocketAddr,
    local: SocketAddr,
}

impl Server {
    /// Returns the client on a gateway, where it distinguishes workloads, and `None` elsewhere.
    fn distinguished<'a>(&self, client: &'a Client) -> Option<&'a Client> {
        self.gateway_answers.as_ref().map(|_| client)
    }

    /// Returns the gateway's answer for a query whose CNAME chain ends at `end`. Names inside the cluster keep their
    /// real answers.
    fn gateway_answer(
        &self,
        snapshot: &PolicySnapshot,
        query: &Query,
        end: &str,
        origin: QueryOrigin,
        now: Instant,
    ) -> Option<Answer> {
        let gateway_answers =
            self.gateway_answers.as_ref().filter(|_| !self.lookup_filter.is_in_cluster(snapshot, end))?;
        gateway_answers.answer(query.question.kind, origin.local.ip(), gateway_answers::TTL, now)
    }

    /// Returns an answer with a virtual address, for a domain that only the upstream proxy can resolve.
    fn virtual_answer(
        &self,
        snapshot: &PolicySnapshot,
        query: &Query,
        origin: QueryOrigin,
        now: Instant,
    ) -> Option<Answer> {
        let address = self.resolver.virtual_address(snapshot, &query.question.name)?;
        GatewayAnswers { addresses: vec![address] }.answer(
            query.question.kind,
            origin.local.ip(),
            gateway_answers::TTL,
            now,
        )
    }

    /// Returns the answer that sends the client of a blocked domain to the proxy, under `explainDenials`. Its TTL is 0,
    /// so that the client gets the real address as soon as the domain is allowed.
    fn denial_answer(
        &self,
        snapshot: &PolicySnapshot,
        query: &Query,
        origin: QueryOrigin,
        now: Instant,
    ) -> Option<Answer> {
        if !query.is_ordinary() || !denials::gets_address(snapshot, &self.lookup_filter, &query.question) {
            return None;
        }
        let answer = |answers: &GatewayAnswers| answers.answer(query.question.kind, origin.local.ip(), 0, now);
        match &self.gateway_answers {
            Some(gateway_answers) => answer(gateway_answers),
            None => answer(&GatewayAnswers { addresses: vec![DENIAL_ADDRESS] }),
        }
    }

    /// Parses a packet into `query`, and writes the reply to `out` if that needs no waiting.
    fn answer_now(
        &self,
        packet: &[u8],
        query: &mut Query,
        origin: QueryOrigin,
        now: Instant,
        out: &mut Vec<u8>,
    ) -> Progress {
        match query.read(packet) {
            Ok(()) => {}
            Err(Some(code)) => return refuse(query, code, out),
            Err(None) => return Progress::Ignored,
        }
        if query.token.is_some_and(|token| self.upstream.is_own(&query.question, token)) {
            return Progress::Waits(Wait::Relay);
        }
        let (sender, snapshot) = self.clients.snapshot_for(origin.client.ip().to_canonical());
        let client = self.distinguished(&sender);
        let address = client.map(|client| client.address);
        let lookup_decision = self.lookup_filter.decide_question(&snapshot, &query.question, address);
        // This applies under `audit: true` too, so that the client falls back to the host, as it will once the policy
        // is enforced.
        if lookup_decision.lookup.decision.verdict != Verdict::Allowed
            && let Some(host) = host_of_optional_lookup(&query.question)
        {
            let host_decision = self.lookup_filter.decide(&snapshot, host);
            self.audit.lookup(&snapshot, host, &host_decision, client);
            query.reply_with_code(ResponseCode::NXDomain, out);
            if !host_decision.passes() {
                query.mark_as_blocked(out);
            }
            return Progress::Answered;
        }
        self.audit.lookup(&snapshot, &query.question.name, &lookup_decision, client);
        if !lookup_decision.passes() {
            match self.denial_answer(&snapshot, query, origin, now) {
                Some(answer) => query.reply(&answer, origin.transport, now, out),
                // The code is NXDOMAIN and not REFUSED, because at REFUSED musl skips the rest of its search list.
                None => query.reply_with_code(ResponseCode::NXDomain, out),
            }
            query.mark_as_blocked(out);
            return Progress::Answered;
        }
        if !query.is_ordinary() {
            return refuse(query, ResponseCode::NotImp, out);
        }
        let gateway_answer = self.gateway_answer(&snapshot, query, &query.question.name, origin, now);
        if let Some(answer) = gateway_answer.or_else(|| self.virtual_answer(&snapshot, query, origin, now)) {
            query.reply(&answer, origin.transport, now, out);
            return Progress::Answered;
        }
        if let Some(answer) = self.resolver.cached_and_leased(&snapshot, &query.question, now) {
            self.reply((&snapshot, client), query, &answer, origin, now, out);
            return Progress::Answered;
        }
        match self
            .lookup_limit
            .permit(address.map_or(Requester::Rule(lookup_decision.lookup.allows.first().copied()), Requester::Client))
        {
            Some(permit) => Progress::Waits(Wait::Resolve(permit)),
            None => {
                self.metrics.shed_lookups.add(1);
                refuse(query, ResponseCode::ServFail, out)
            }
        }
    }

    async fn answer_later(&self, query: &Query, wait: Wait, origin: QueryOrigin, out: &mut Vec<u8>) {
        let Wait::Resolve(_permit) = wait else {
            return match Box::pin(self.relay(query, origin)).await {
                Some(answer) => query.reply(&answer, origin.transport, Instant::now(), out),
                None => query.reply_with_code(ResponseCode::ServFail, out),
            };
        };
        let (sender, policy) = self.clients.policy_for(origin.client.ip().to_canonical());
        let outcome = self.resolver.resolve(&policy, &query.question).await;
        let (snapshot, client) = (policy.get(), self.distinguished(&sender));
        match outcome.and_then(|answer| self.check_claim(&snapshot, &query.question.name, answer)) {
            Ok(answer) => self.reply((&snapshot, client), query, &answer, origin, Instant::now(), out),
            Err(ResolveError::Blocked(name)) => {
                self.audit.lookup(&snapshot, &name, &self.lookup_filter.decide(&snapshot, &name), client);
                query.reply_with_code(ResponseCode::NXDomain, out);
                query.mark_as_blocked(out);
            }
            Err(ResolveError::Failed) => {
                // Many resolvers refuse a name that has no dot, rather than answer that it does not exist.
                if !query.question.name.contains('.') {
                    self.warn_about_search_domains(&snapshot, &query.question.name, client);
                }
                query.reply_with_code(ResponseCode::ServFail, out);
            }
        }
    }

    /// Checks an answer against the client's claim, because the resolver has leased it under the pool's policy.
    fn check_claim(
        &self,
        snapshot: &PolicySnapshot,
        name: &str,
        answer: Arc<Answer>,
    ) -> Result<Arc<Answer>, ResolveError> {
        if self.clients.pod_watch.is_none() {
            return Ok(answer);
        }
        let effective_name = self.lookup_filter.effective_name(snapshot, name, &answer.aliases);
        // As for a lease, the earlier decision on the question still applies to an answer without IP addresses.
        let opens_nothing = answer.addresses.is_empty() && effective_name == name;
        match opens_nothing || self.lookup_filter.decide(snapshot, effective_name).passes() {
            true => Ok(answer),
            false => Err(ResolveError::Blocked(effective_name.to_owned())),
        }
    }

    async fn relay(&self, query: &Query, origin: QueryOrigin) -> Option<Answer> {
        let server =
            self.firewall.as_ref()?.original_destination(origin.transport, origin.local, origin.client).ok()?;
        Answer::new(self.upstream.relay(&query.question, server).await?, Instant::now())
    }

    /// Writes the reply for an answer whose IP addresses have been leased.
    fn reply(
        &self,
        (snapshot, client): (&PolicySnapshot, Option<&Client>),
        query: &Query,
        answer: &Answer,
        origin: QueryOrigin,
        now: Instant,
        out: &mut Vec<u8>,
    ) {
        let name = &query.question.name;
        let effective_name = self.lookup_filter.effective_name(snapshot, name, &answer.aliases);
        if effective_name != name {
            self.audit.lookup(snapshot, effective_name, &self.lookup_filter.decide(snapshot, effective_name), client);
        } else if answer.code == ResponseCode::NXDomain {
            self.warn_about_search_domains(snapshot, name, client);
        }
        if let Some(end) = answer.aliases.last().filter(|_| answer.code == ResponseCode::NoError)
            && let Some(gateway_answer) = self.gateway_answer(snapshot, query, end, origin, now)
        {
            return query.reply(&gateway_answer, origin.transport, now, out);
        }
        let without_ech = answer.without_ech().filter(|_| snapshot.inspects_name(effective_name));
        query.reply(without_ech.unwrap_or(answer), origin.transport, now, out);
    }

    fn warn_about_search_domains(&self, snapshot: &PolicySnapshot, name: &str, client: Option<&Client>) {
        let blocked = self.lookup_filter.blocked_expansions(snapshot, name);
        if !blocked.is_empty() {
            self.audit.unresolved(name, &blocked, client);
        }
    }
}

fn refuse(query: &Query, code: ResponseCode, out: &mut Vec<u8>) -> Progress {
    query.reply_with_code(code, out);
    Progress::Answered
}
