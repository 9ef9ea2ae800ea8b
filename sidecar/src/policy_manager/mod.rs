//! Owns the active policy, and updates it from the policy file, the claim, the `.always` lists, the API, `ctl` and the
//! clock.
//!
//! Every update is read, checked and installed on a dedicated thread. Lookups use the old policy until the kernel
//! enforces the new one.

mod api_edit;
mod claim_file;
mod claim_updates;
mod enforce;
mod expiry;
mod file_watcher;
mod folder;
mod guardrails;
mod inputs;
mod live;
mod load;
mod loaded_policy;
mod network_policy_limits;
mod persist;
mod profile;
mod reload;
mod saved_edit;
mod secret_updates;
mod sources;
mod status;
mod update_thread;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use crate::audit::Audit;
use crate::decision::PolicySnapshot;
use crate::errors::UpdateError;
use crate::interception::TlsInterceptor;
use crate::metrics::Metrics;
use crate::settings::Mode;
use crate::system;
use update_thread::UpdateThread;

pub use api_edit::Edit;
pub use enforce::Enforcer;
pub use expiry::log_expired_rules;
pub use folder::SourceFolder;
pub use inputs::PolicyInputs;
pub use live::ExportedPolicy;
pub use profile::SidecarProfile;
pub use sources::{FileStamps, LIST_FILES, PolicySources, secret_files};
pub use status::PolicyStatus;

const MAX_PROXY_ADDRESSES: usize = 256;

pub struct PolicyManager {
    sources: PolicySources,
    mode: Mode,
    /// This lock serializes updates: only its owner may change the policy.
    inputs: Arc<tokio::sync::Mutex<PolicyInputs>>,
    update_thread: UpdateThread,
    status: Mutex<PolicyStatus>,
    enforcer: Arc<Enforcer>,
    interceptor: Arc<TlsInterceptor>,
    audit: Arc<Audit>,
    metrics: Arc<Metrics>,
}

/// What is known about the client that writes through the API.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Writer {
    WithToken,
    /// The client could be the workload or anyone on the network, so it must not choose where a secret is sent.
    Unknown,
}

/// Says whether an update must be saved, to the state folder or the policy file.
#[derive(Clone, Copy, PartialEq)]
enum Storage {
    Write,
    Skip,
}

impl PolicyManager {
    /// `inputs` must be active already. This function must be called on the thread that answers lookups.
    pub fn new(
        sources: PolicySources,
        inputs: PolicyInputs,
        mode: Mode,
        enforcer: Arc<Enforcer>,
        interceptor: Arc<TlsInterceptor>,
        audit: Arc<Audit>,
        metrics: Arc<Metrics>,
    ) -> io::Result<Self> {
        audit.mute(&inputs.lists.muted);
        let status = Mutex::new(PolicyStatus::of(&inputs.policy, &sources.profile));
        let (inputs, update_thread) = (Arc::new(inputs.into()), UpdateThread::start()?);
        Ok(Self { sources, mode, inputs, update_thread, status, enforcer, interceptor, audit, metrics })
    }

    pub fn status(&self) -> PolicyStatus {
        self.status.lock().clone()
    }

    /// Fails if the policy uses claims. A write could otherwise give a pod more than its claim, or than its pool.
    pub fn refuse_writes_under_claims(&self) -> Result<(), UpdateError> {
        if self.enforcer.lease_manager.policy().get().evaluator.compiled().claims().is_none() {
            return Ok(());
        }
        let message =
            "this policy uses claims, so the API cannot change it; change the pod's claim with `egress-compile claim`";
        Err(UpdateError::Conflict(message.to_owned()))
    }

    /// Applies a write from the API, and returns the new policy's status. `permit` is called under the update lock, so
    /// that its answer cannot become stale.
    pub async fn edit(
        self: &Arc<Self>,
        edit: Edit,
        body: &[u8],
        max_rules: usize,
        permit: impl FnOnce(&PolicyStatus) -> Result<Writer, &'static str>,
    ) -> Result<PolicyStatus, UpdateError> {
        let inputs = self.lock_inputs().await;
        self.refuse_writes_under_claims()?;
        let (writer, body) = (permit(&self.status()).map_err(UpdateError::Forbidden)?, body.to_vec());
        let update = move |manager: &Self, inputs: &mut PolicyInputs| {
            let edited = api_edit::apply(edit, &body, &inputs.policy, &manager.sources.profile, max_rules)?;
            let next = inputs.with(inputs.policy.edited(edited, manager.sources.has_upstream_proxy)?);
            if writer == Writer::Unknown && !next.policy.current.policy.credentials.is_empty() {
                return Err(UpdateError::Forbidden(
                    "a policy with credentials changes through the API only with a token",
                ));
            }
            next.check_credentials(&next.api_secrets)?;
            next.check_guardrails(&manager.sources)?;
            manager.update(inputs, next, Storage::Write).map(|()| manager.status())
        };
        self.on_update_thread(inputs, update).await.inspect_err(|_| self.metrics.bad_updates.add(1))
    }

    /// Blocks these addresses of the upstream proxy for the workload. Its earlier addresses stay blocked, up to a
    /// limit.
    pub async fn block_upstream_proxy(self: &Arc<Self>, addresses: &[SocketAddr]) -> Result<(), UpdateError> {
        let inputs = self.lock_inputs().await;
        if addresses.iter().all(|address| inputs.upstream_proxy.contains(address)) {
            return Ok(());
        }
        let upstream_proxy = inputs.upstream_proxy.iter().take(MAX_PROXY_ADDRESSES).chain(addresses).copied().collect();
        let update = |manager: &Self, inputs: &mut PolicyInputs| {
            manager.update(inputs, PolicyInputs { upstream_proxy, ..inputs.clone() }, Storage::Skip)
        };
        self.on_update_thread(inputs, update).await
    }

    /// Opens the start gate, which delegates the pod and Service ranges to the CNI from now on.
    pub async fn open_gate(self: &Arc<Self>) -> Result<(), UpdateError> {
        let update = |manager: &Self, inputs: &mut PolicyInputs| {
            manager.update(inputs, PolicyInputs { awaits_gate: false, ..inputs.clone() }, Storage::Skip)
        };
        self.on_update_thread(self.lock_inputs().await, update).await
    }

    /// Waits for any update in progress. No other update can start until the returned guard is dropped.
    async fn lock_inputs(&self) -> OwnedMutexGuard<PolicyInputs> {
        Arc::clone(&self.inputs).lock_owned().await
    }

    /// Runs `work` on the update thread. Any work that reads files, or whose cost grows with the policy, belongs there.
    async fn on_update_thread<T: Send + 'static>(
        self: &Arc<Self>,
        mut inputs: OwnedMutexGuard<PolicyInputs>,
        work: impl FnOnce(&Self, &mut PolicyInputs) -> T + Send + 'static,
    ) -> T {
        let manager = Arc::clone(self);
        self.update_thread.run(move || work(&manager, &mut inputs)).await
    }

    /// Makes `next` the active inputs. This function must be called from [`Self::on_update_thread`].
    fn update(&self, inputs: &mut PolicyInputs, mut next: PolicyInputs, storage: Storage) -> Result<(), UpdateError> {
        next.files = Arc::new(self.sources.secrets(&next.policy));
        next.advance_to(system::now());
        // Once the ranges are open, an update that adds a canary must not cut the running workload off from its
        // Services.
        next.awaits_gate &= !self.enforcer.lease_manager.policy().get().delegates();
        let snapshot = next.snapshot(&self.sources)?;
        if let Some(key) =
            snapshot.needs_connection_filter().filter(|_| matches!(self.mode, Mode::Dns | Mode::Disabled))
        {
            let mode = self.mode.as_str();
            return Err(UpdateError::Invalid(format!(
                "the policy has {key}, and the sidecar runs in the mode {mode}; restart it in the mode dns+nft"
            )));
        }
        // The update continues despite this error, because the previous policy may allow more than the new one.
        if let Some(Err(why)) = snapshot.evaluator.decrypts().then(|| self.interceptor.prepare()) {
            tracing::error!("the domains that need TLS decryption are blocked, because there is no usable CA: {why}");
        }
        let staged = match (storage, &self.sources.state_dir, &self.sources.policy_file) {
            (Storage::Write, Some(folder), _) => Some(saved_edit::stage(folder, &next.policy)),
            (Storage::Write, None, Some(path)) => Some(persist::stage(path, next.policy.text())),
            _ => None,
        };
        let staged = staged.transpose().map_err(UpdateError::Store)?;
        // A run shares standard error with its command, and has printed its policy's warnings at the start.
        if !self.sources.is_run {
            log_policy_notes(&snapshot, self.mode);
        } else if next.files != inputs.files {
            snapshot.missing_credentials().for_each(|why| tracing::warn!("{why}"));
        }
        let status = PolicyStatus::of(&next.policy, &self.sources.profile);
        self.switch_to(snapshot).map_err(UpdateError::Kernel)?;
        self.audit.mute(&next.lists.muted);
        self.status.lock().replace_keeping_errors(status);
        if let Some(staged) = staged {
            let not_stored = |error| {
                format!(
                    "the policy file cannot be written ({error}), so the API's update lasts only until a restart or the file's next change"
                )
            };
            let warning = staged.commit().err().map(not_stored);
            self.status.lock().file_error = warning.inspect(|warning| tracing::warn!("{warning}"));
        }
        let status = self.status();
        tracing::info!("the policy from {} is now active: {}", status.origin, status.hash);
        self.metrics.updates.add(1);
        *inputs = next;
        Ok(())
    }

    /// Activates a policy, first in the kernel and then for lookups and the proxy. After an error, nothing has changed.
    fn switch_to(&self, snapshot: PolicySnapshot) -> io::Result<()> {
        if snapshot.always_inspects {
            // The list of listeners is computed on first use. Doing that here keeps the work off the thread that
            // answers lookups.
            snapshot.listeners();
        }
        let installed = self.enforcer.install(snapshot)?;
        let (lease_manager, audit) = (Arc::clone(&self.enforcer.lease_manager), Arc::clone(&self.audit));
        let publish = move || {
            let replaced = lease_manager.publish(installed);
            audit.flush();
            replaced
        };
        // Freeing a large policy is slow too, so the old policy is returned to this thread and dropped here.
        self.update_thread.between_lookups(publish).map(drop)
    }
}

/// Logs the parts of a policy that have no effect, either because of its other rules or because of the mode.
pub fn log_policy_notes(snapshot: &PolicySnapshot, mode: Mode) {
    let (evaluator, policy) = (snapshot.evaluator.unclaimed(), &snapshot.evaluator.compiled().policy);
    let _ = loaded_policy::with_diagnostics(|diagnostics| {
        egress_policy::lint(evaluator, diagnostics);
        diagnostics.retain_warnings(|warning| {
            warning.location().is_none_or(|location| location.source.name() != inputs::UPSTREAM_PROXY_SOURCE)
        });
        Some(())
    });
    claim_updates::log_claim(snapshot);
    log_expired_rules(snapshot);
    snapshot.missing_credentials().for_each(|why| tracing::warn!("{why}"));
    match mode {
        Mode::Full if snapshot.is_gated => {
            tracing::info!("pod and Service ranges are blocked until the NetworkPolicy is seen to block the canary");
        }
        Mode::Full if !evaluator.delegated().is_empty() => {
            tracing::info!(
                "pod and Service ranges are delegated to the CNI; if it does not enforce NetworkPolicy, they are open"
            );
        }
        Mode::Dns => tracing::warn!(
            "`dns` mode filters only DNS lookups: any IP address can be reached, and ports and `inspect` are not enforced; \
                 set OPENSANDBOX_EGRESS_MODE=dns+nft, or set `mode = \"dns+nft\"` in the [egress] section of OpenSandbox's server configuration"
        ),
        Mode::Proxy if policy.require_full_isolation => tracing::info!(
            "the policy requires full isolation; in `proxy` mode, the network around the workload must block everything but this proxy"
        ),
        _ => {}
    }
}
