//! From an allowed question to an answer that may be sent: the cache, joined queries, and leases in shared batches.

mod host_resolver;
mod lease_manager;
mod lookup_limit;
mod sockets;
mod upstream;

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::{Notify, OnceCell, oneshot};

use crate::decision::{ActivePolicy, LookupFilter, PolicySnapshot};
use crate::dns_state::{Cache, VirtualAddresses};
use crate::protocol::{Answer, Question};

pub use host_resolver::{HostResolver, ResolvedHost};
pub use lease_manager::{InstalledPolicy, LeaseManager};
pub use lookup_limit::{LookupLimit, LookupPermit, Requester};
pub use sockets::UpstreamSockets;
pub use upstream::{Upstream, UpstreamConfig};

/// How many addresses one batch of leases is for, at most: far fewer than the table holds.
const BATCH_ADDRESSES: usize = 1024;

/// Why an answer may not be sent after all.
pub enum ResolveError {
    /// This name is blocked: the one that the answer turned out to be about, or the question's under a newer policy.
    Blocked(String),
    Failed,
}

/// An answer that waits for its leases.
struct LeaseRequest {
    question: Question,
    answer: Arc<Answer>,
    done: oneshot::Sender<Result<(), ResolveError>>,
}

type SharedQuery = Arc<OnceCell<Option<Arc<Answer>>>>;

pub struct Resolver {
    lookup_filter: Arc<LookupFilter>,
    policy: ActivePolicy,
    upstream: Arc<Upstream>,
    lease_manager: Arc<LeaseManager>,
    cache: Mutex<Cache>,
    in_flight: Mutex<HashMap<Question, SharedQuery>>,
    requests: Mutex<VecDeque<LeaseRequest>>,
    requested: Notify,
    /// It is set where only an upstream proxy can resolve outside names.
    virtual_addresses: OnceLock<Mutex<VirtualAddresses>>,
}

/// Ends the joining of a question when its first asker is done, or gone.
struct InFlightGuard<'a>(&'a Resolver, &'a Question);

impl Drop for InFlightGuard<'_> {
    fn drop(&mut self) {
        self.0.in_flight.lock().remove(self.1);
    }
}

impl Resolver {
    pub fn new(lookup_filter: Arc<LookupFilter>, upstream: Arc<Upstream>, lease_manager: Arc<LeaseManager>) -> Self {
        Self {
            lookup_filter,
            policy: lease_manager.policy(),
            upstream,
            lease_manager,
            cache: Mutex::default(),
            in_flight: Mutex::default(),
            requests: Mutex::default(),
            requested: Notify::new(),
            virtual_addresses: OnceLock::new(),
        }
    }

    /// From now on outside names get virtual addresses. Every connection to one must come to the gateway.
    pub fn use_virtual_addresses(&self) {
        self.virtual_addresses.get_or_init(Mutex::default);
    }

    /// The virtual address of an allowed name, unless it is one that the resolvers here are asked for.
    pub fn virtual_address(&self, snapshot: &PolicySnapshot, name: &str) -> Option<IpAddr> {
        let addresses = self.virtual_addresses.get()?;
        let is_local =
            self.lookup_filter.is_in_cluster(snapshot, name) || self.lookup_filter.may_be_search_step(snapshot, name);
        (!is_local).then(|| addresses.lock().assign(name))
    }

    /// A cached answer whose leases are long enough, which is all that most lookups need.
    pub fn cached_and_leased(
        &self,
        snapshot: &PolicySnapshot,
        question: &Question,
        now: Instant,
    ) -> Option<Arc<Answer>> {
        let answer = self.cache.lock().get(question, now)?;
        let effective_name = self.lookup_filter.effective_name(snapshot, &question.name, &answer.aliases);
        let is_allowed =
            effective_name == question.name || self.lookup_filter.decide(snapshot, effective_name).passes();
        (is_allowed && self.lease_manager.covers(effective_name, &answer, now)).then_some(answer)
    }

    /// The answer, once its addresses are in the kernel.
    pub async fn resolve(&self, question: &Question) -> Result<Arc<Answer>, ResolveError> {
        let answer = self.fetch(question).await.ok_or(ResolveError::Failed)?;
        let (done, outcome) = oneshot::channel();
        self.requests.lock().push_back(LeaseRequest { question: question.clone(), answer: Arc::clone(&answer), done });
        self.requested.notify_one();
        outcome.await.unwrap_or(Err(ResolveError::Failed)).map(|()| answer)
    }

    /// The answer, from the cache or upstream. It opens nothing.
    async fn fetch(&self, question: &Question) -> Option<Arc<Answer>> {
        if let Some(answer) = self.cache.lock().get(question, Instant::now()) {
            return Some(answer);
        }
        let shared_query = Arc::clone(self.in_flight.lock().entry(question.clone()).or_default());
        let ask = || async {
            let _in_flight = InFlightGuard(self, question);
            let answer = Arc::new(self.ask(question).await?);
            self.cache.lock().insert(question.clone(), Arc::clone(&answer), Instant::now());
            Some(answer)
        };
        shared_query.get_or_init(ask).await.clone()
    }

    /// Asks upstream, and follows an alias that it stops at. The client could not: the target need not be allowed.
    async fn ask(&self, question: &Question) -> Option<Answer> {
        let mut chain = self.upstream.ask(question).await?;
        while let Some(next) = chain.unresolved_alias() {
            let (snapshot, aliases) = (self.policy.get(), chain.aliases());
            let effective_name = self.lookup_filter.effective_name(&snapshot, &question.name, &aliases);
            if effective_name != question.name && !self.lookup_filter.decide(&snapshot, effective_name).passes() {
                chain.limit_ttl(0);
                break;
            }
            if !chain.continue_with(self.upstream.ask(&next).await?) {
                break;
            }
        }
        Answer::new(chain, Instant::now())
    }

    /// Grants the leases of all the answers that have arrived, in one batch, again and again.
    pub async fn commit_leases(&self) {
        loop {
            let batch = self.next_batch();
            if batch.is_empty() {
                self.requested.notified().await;
                continue;
            }
            let answers: Vec<_> = batch.iter().map(|request| (&request.question, &*request.answer)).collect();
            let outcomes = self.lease_manager.grant(&self.lookup_filter, &answers).await;
            for (request, outcome) in batch.into_iter().zip(outcomes) {
                let _ = request.done.send(outcome);
            }
            if !self.requests.lock().is_empty() {
                tokio::task::yield_now().await;
            }
        }
    }

    fn next_batch(&self) -> Vec<LeaseRequest> {
        let (mut requests, mut batch, mut addresses) = (self.requests.lock(), Vec::new(), 0);
        while let Some(request) =
            requests.pop_front_if(|next| addresses + next.answer.addresses.len() <= BATCH_ADDRESSES)
        {
            addresses += request.answer.addresses.len();
            batch.push(request);
        }
        batch
    }
}
