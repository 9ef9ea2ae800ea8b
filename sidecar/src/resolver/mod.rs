//! Resolves allowed DNS questions and leases their answers. It caches answers, merges identical queries, and writes
//! leases in batches.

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

/// One batch of leases covers at most this many IP addresses, which is far fewer than the lease table can store.
const BATCH_ADDRESSES: usize = 1024;

/// The reason why no answer can be sent for a question that was allowed.
pub enum ResolveError {
    /// This domain is blocked. It is either the target of an alias in the answer, or the question's own name under a
    /// newer policy.
    Blocked(String),
    Failed,
}

/// An answer that is waiting for its leases to be written.
struct LeaseRequest {
    question: Question,
    answer: Arc<Answer>,
    done: oneshot::Sender<Result<(), ResolveError>>,
}

/// An answer from the upstream resolvers.
#[derive(Clone)]
struct Fetched {
    answer: Arc<Answer>,
    /// The serial number of the policy that blocked the next name of the CNAME chain, if one did.
    cut_short_by: Option<u64>,
}

type SharedQuery = Arc<OnceCell<Option<Fetched>>>;

pub struct Resolver {
    lookup_filter: Arc<LookupFilter>,
    policy: ActivePolicy,
    upstream: Arc<Upstream>,
    lease_manager: Arc<LeaseManager>,
    cache: Mutex<Cache>,
    in_flight: Mutex<HashMap<Question, SharedQuery>>,
    requests: Mutex<VecDeque<LeaseRequest>>,
    requested: Notify,
    /// This is set if only the upstream proxy can resolve external domains.
    virtual_addresses: OnceLock<Mutex<VirtualAddresses>>,
}

/// A guard that removes a question from `in_flight` when the lookup that sent the query completes or is cancelled.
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

    /// Makes external domains resolve to virtual addresses from now on. Every connection to such an address must be
    /// redirected to the proxy.
    pub fn use_virtual_addresses(&self) {
        self.virtual_addresses.get_or_init(Mutex::default);
    }

    /// Returns the virtual address for an allowed domain, or `None` if the domain must be sent to the upstream
    /// resolvers.
    pub fn virtual_address(&self, snapshot: &PolicySnapshot, name: &str) -> Option<IpAddr> {
        let addresses = self.virtual_addresses.get()?;
        let is_local =
            self.lookup_filter.is_in_cluster(snapshot, name) || self.lookup_filter.may_be_search_step(snapshot, name);
        (!is_local).then(|| addresses.lock().assign(name))
    }

    /// Returns a cached answer if its leases last long enough. Most lookups need nothing more.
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

    /// Returns the answer once its IP addresses have been leased in the kernel. `policy` is the client's.
    pub async fn resolve(&self, policy: &ActivePolicy, question: &Question) -> Result<Arc<Answer>, ResolveError> {
        let answer = self.fetch(policy, question).await.ok_or(ResolveError::Failed)?;
        let (done, outcome) = oneshot::channel();
        self.requests.lock().push_back(LeaseRequest { question: question.clone(), answer: Arc::clone(&answer), done });
        self.requested.notify_one();
        outcome.await.unwrap_or(Err(ResolveError::Failed)).map(|()| answer)
    }

    /// Returns the answer from the cache or from an upstream resolver, without creating leases.
    async fn fetch(&self, policy: &ActivePolicy, question: &Question) -> Option<Arc<Answer>> {
        if let Some(answer) = self.cache.lock().get(question, Instant::now()) {
            return Some(answer);
        }
        let shared_query = Arc::clone(self.in_flight.lock().entry(question.clone()).or_default());
        let ask = || async {
            let _in_flight = InFlightGuard(self, question);
            let fetched = self.ask(policy, question).await?;
            self.cache.lock().insert(question.clone(), Arc::clone(&fetched.answer), Instant::now());
            Some(fetched)
        };
        let Fetched { answer, cut_short_by } = shared_query.get_or_init(ask).await.clone()?;
        // The query may have been sent for another client, whose claim allows less.
        if cut_short_by.is_some_and(|serial| serial != policy.get().serial) {
            return Box::pin(self.ask(policy, question)).await.map(|fetched| fetched.answer);
        }
        Some(answer)
    }

    /// Queries the upstream resolvers, and follows a CNAME that they left unresolved. The client could not follow it,
    /// because the policy need not allow its target.
    async fn ask(&self, policy: &ActivePolicy, question: &Question) -> Option<Fetched> {
        let (mut chain, mut cut_short_by) = (self.upstream.ask(question).await?, None);
        while let Some(next) = chain.unresolved_alias() {
            let (snapshot, aliases) = (policy.get(), chain.aliases());
            let effective_name = self.lookup_filter.effective_name(&snapshot, &question.name, &aliases);
            if effective_name != question.name && !self.lookup_filter.decide(&snapshot, effective_name).passes() {
                chain.limit_ttl(0);
                cut_short_by = Some(snapshot.serial);
                break;
            }
            if !chain.continue_with(self.upstream.ask(&next).await?) {
                break;
            }
        }
        Some(Fetched { answer: Arc::new(Answer::new(chain, Instant::now())?), cut_short_by })
    }

    /// Runs forever, and grants the leases of all waiting answers in batches.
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
