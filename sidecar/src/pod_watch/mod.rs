//! Implements `--watch-pods`: follows the pool's pods in the Kubernetes API, and keeps the claim table up to date.
//!
//! Events are read on one thread and claims on another, so that a slow claim delays no lookup, no connection, and no
//! pod's deletion.

mod api_server;
mod clients;
mod objects;
mod replicas;
mod watcher;

use std::io;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use egress_policy::{CompiledPolicy, Sets, printable, write};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{sleep, timeout};

use crate::claim_table::{ClaimTable, Directory, EnforcedClaim, MAX_AGE, Pool, Uid};
use crate::decision::{ActivePolicy, PolicySnapshot};
use crate::dialer::Dialer;
use crate::metrics::{Metrics, PodReadings};
use crate::protocol::announcement::{PodStatus, Reply};
use crate::resolver::HostResolver;
use crate::system;
use replicas::Replicas;
use watcher::{Change, Watcher};

pub use api_server::ApiServer;
pub use clients::Clients;

/// The clock is read at least this often, because it may be set forward while a rule waits to expire.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A new replica reads claims for at most this long before it is ready, so that large claims cannot keep it unready.
const MAX_FIRST_READING: Duration = Duration::from_secs(10);
/// A request for the revision waits at most this long for the claims to be read under a new policy.
const MAX_CATCH_UP: Duration = Duration::from_secs(20);
const CATCH_UP_INTERVAL: Duration = Duration::from_millis(20);

pub struct PodWatchConfig {
    pub api_server: ApiServer,
    /// The domain sets that a claim may use.
    pub sets: Sets,
    /// The bytes of memory that all claims together may use.
    pub budget: usize,
}

/// Why a watch is missing changes, if it is.
struct Outage(Mutex<Option<String>>);

impl Outage {
    fn new() -> Self {
        Self(Mutex::new(Some("the first list has not ended".to_owned())))
    }

    fn reason(&self) -> Option<String> {
        self.0.lock().clone()
    }

    fn begin(&self, what: &str, reason: String) {
        if self.0.lock().replace(reason.clone()).as_ref() != Some(&reason) {
            tracing::warn!("cannot watch {what}: {reason}");
        }
    }

    fn end(&self, what: &str) {
        if self.0.lock().take().is_some() {
            tracing::info!("watching {what}");
        }
    }
}

pub struct PodWatch {
    directory: Arc<Directory>,
    table: Mutex<ClaimTable>,
    replicas: Mutex<Replicas>,
    pods_outage: Outage,
    replicas_outage: Outage,
    /// When the first lists had both ended.
    first_listed: OnceLock<Instant>,
    /// Whether the first lists have ended, and their claims have been read.
    has_started: AtomicBool,
    has_jobs: Notify,
    has_new_deadline: Notify,
    policy: ActivePolicy,
    metrics: Arc<Metrics>,
}

impl PodWatch {
    /// Starts the watch. The future that is returned with it ends only if its thread has failed.
    pub fn start(
        PodWatchConfig { api_server, sets, budget }: PodWatchConfig,
        policy: ActivePolicy,
        host_resolver: Arc<HostResolver>,
        dialer: Arc<Dialer>,
        metrics: Arc<Metrics>,
    ) -> io::Result<(Arc<Self>, impl Future<Output = io::Result<()>>)> {
        let first_pool = policy.get();
        let table = ClaimTable::new(pool_of(Arc::clone(&first_pool))?, budget);
        let pod_watch = Arc::new(Self {
            directory: table.directory(),
            table: Mutex::new(table),
            replicas: Mutex::default(),
            pods_outage: Outage::new(),
            replicas_outage: Outage::new(),
            first_listed: OnceLock::new(),
            has_started: false.into(),
            has_jobs: Notify::new(),
            has_new_deadline: Notify::new(),
            policy,
            metrics,
        });
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_all().max_blocking_threads(1).thread_name("claims").build()?;
        let (this, (ended, outcome)) = (Arc::clone(&pod_watch), oneshot::channel());
        std::thread::Builder::new().name("pod-watch".to_owned()).spawn(move || {
            let watcher = Watcher { api_server: &api_server, host_resolver: &host_resolver, dialer: &dialer };
            let _ = ended.send(runtime.block_on(this.run(watcher, first_pool, Arc::new(sets))));
        })?;
        Ok((pod_watch, async { outcome.await.map_err(io::Error::other)? }))
    }

    async fn run(&self, watcher: Watcher<'_>, first_pool: Arc<PolicySnapshot>, sets: Arc<Sets>) -> io::Result<()> {
        let pods = watcher.follow(self.policy.clone(), CompiledPolicy::pod_selector, |change| self.change_pod(change));
        let replicas = watcher.follow(self.policy.clone(), Replicas::labels, |change| self.change_replica(change));
        tokio::select! {
            () = pods => Ok(()),
            () = replicas => Ok(()),
            () = self.follow_clock() => Ok(()),
            failure = self.follow_pool(first_pool) => failure,
            failure = self.read_claims(sets) => failure,
        }
    }

    /// Changes the table, and then starts the work that the change has caused.
    fn edit<T>(&self, change: impl FnOnce(&mut ClaimTable) -> T) -> T {
        let mut table = self.table.lock();
        let (outcome, warnings) = (change(&mut table), table.take_warnings());
        if table.has_jobs() {
            self.has_jobs.notify_one();
        }
        if !self.has_started() && !table.is_stale() && self.replicas_outage.reason().is_none() {
            let is_late = self.first_listed.get_or_init(Instant::now).elapsed() > MAX_FIRST_READING;
            self.has_started.store(!table.has_jobs() || is_late, Ordering::Relaxed);
        }
        drop(table);
        warnings.iter().for_each(|warning| tracing::warn!("{}", printable(warning)));
        outcome
    }

    fn change_pod(&self, change: Change) {
        const WHAT: &str = "the pool's pods";
        match change {
            Change::ListBegins => self.edit(ClaimTable::begin_list),
            Change::Put(object) => match object.as_client() {
                Some(pod) => self.edit(|table| table.put(pod)),
                None => self.edit(|table| table.remove(&object.metadata.uid)),
            },
            Change::Removed(object) => self.edit(|table| table.remove(&object.metadata.uid)),
            Change::ListEnded(at) => {
                self.edit(ClaimTable::end_list);
                self.confirm(Some(at));
                self.pods_outage.end(WHAT);
            }
            Change::Confirmed(at) => self.confirm(Some(at)),
            Change::Broken(error) => {
                self.metrics.pod_watch_failures.add(1);
                self.pods_outage.begin(WHAT, error.to_string());
            }
        }
    }

    fn change_replica(&self, change: Change) {
        const WHAT: &str = "the gateway's replicas";
        match change {
            Change::ListBegins => self.replicas.lock().begin_list(),
            Change::Put(object) => self.replicas.lock().put(object),
            Change::Removed(object) => self.replicas.lock().remove(&object.metadata.uid),
            Change::ListEnded(_) => {
                self.replicas.lock().end_list();
                self.replicas_outage.end(WHAT);
                self.tick();
            }
            Change::Confirmed(_) => {}
            Change::Broken(error) => {
                self.metrics.pod_watch_failures.add(1);
                self.replicas_outage.begin(WHAT, error.to_string());
            }
        }
    }

    fn confirm(&self, at: Option<Instant>) {
        self.table.lock().confirm(at);
        self.tick();
    }

    /// Returns the time until the table next needs the clock.
    fn tick(&self) -> Option<Duration> {
        let (wait, has_closed) = self.edit(|table| {
            let was_stale = table.is_stale();
            (table.tick(Instant::now(), system::now()), table.is_stale() && !was_stale)
        });
        if has_closed {
            tracing::error!("every client is blocked until the pool's pods can be watched again");
        }
        wait
    }

    async fn follow_clock(&self) {
        loop {
            let wait = self.tick().map_or(CHECK_INTERVAL, |wait| wait.min(CHECK_INTERVAL));
            let _ = timeout(wait, self.has_new_deadline.notified()).await;
        }
    }

    async fn follow_pool(&self, mut current: Arc<PolicySnapshot>) -> io::Result<()> {
        let mut policy = self.policy.clone();
        loop {
            let next = policy.next().await;
            // A wider pool would open what a claim allowed when it was last seen. A new secret or an expiry cannot.
            let written = |snapshot: &PolicySnapshot| write::compiled(&snapshot.own_policy());
            if self.pods_outage.reason().is_some() && written(&next) != written(&current) {
                self.confirm(None);
            }
            let pool = pool_of(Arc::clone(&next))?;
            self.edit(|table| table.set_pool(pool));
            current = next;
        }
    }

    async fn read_claims(&self, sets: Arc<Sets>) -> io::Result<()> {
        loop {
            let Some(job) = self.table.lock().next_job(system::now()) else {
                self.has_jobs.notified().await;
                continue;
            };
            let sets = Arc::clone(&sets);
            let finished = tokio::task::spawn_blocking(move || job.run(&sets)).await?;
            self.edit(|table| table.finish(finished));
            self.has_new_deadline.notify_one();
        }
    }

    /// Answers a start gate. A replica that may have missed a pod or a replica does not let the workload start.
    pub fn announce(&self, sender: IpAddr, uid: &str) -> Reply {
        let pod = self.table.lock().announce(sender, uid);
        let pod = if self.error().is_some() { PodStatus::WatchBroken } else { pod };
        Reply { pod, replicas: self.replicas.lock().in_family_of(sender) }
    }

    pub fn has_started(&self) -> bool {
        self.has_started.load(Ordering::Relaxed)
    }

    /// Returns why the gateway may not know the current pods, if that is so.
    pub fn error(&self) -> Option<String> {
        let stale = || format!("the API server has confirmed nothing for {} s", MAX_AGE.as_secs());
        let reason = self.pods_outage.reason().or_else(|| self.replicas_outage.reason());
        let reason = reason.or_else(|| self.table.lock().is_stale().then(stale))?;
        Some(format!("the pods cannot be watched: {reason}"))
    }

    /// Waits until the active policy applies to every pod, and returns whether it does.
    pub async fn catch_up(&self) -> bool {
        let caught_up = async {
            while !self.table.lock().enforces(&self.policy.get()) {
                sleep(CATCH_UP_INTERVAL).await;
            }
        };
        timeout(MAX_CATCH_UP, caught_up).await.is_ok()
    }

    pub fn enforced_claim(&self, uid: &str) -> Option<EnforcedClaim> {
        self.table.lock().enforced_claim(uid)
    }

    pub fn enforced_claims(&self) -> Vec<(Uid, EnforcedClaim)> {
        self.table.lock().enforced_claims().map(|(uid, claim)| (Arc::clone(uid), claim)).collect()
    }

    pub fn readings(&self) -> PodReadings {
        let (is_broken, table) = (self.error().is_some(), self.table.lock());
        let invalid = table.enforced_claims().filter(|(_, claim)| matches!(claim, EnforcedClaim::Invalid(_)));
        PodReadings {
            pods: table.pod_count(),
            invalid_claims: invalid.count(),
            claim_bytes: table.claim_bytes(),
            is_broken,
        }
    }
}

fn pool_of(snapshot: Arc<PolicySnapshot>) -> io::Result<Pool> {
    Pool::new(snapshot, system::now()).map_err(|error| io::Error::other(error.to_string()))
}
