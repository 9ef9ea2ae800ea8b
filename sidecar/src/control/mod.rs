//! The policy in force, and how it changes: from its file, the `.always` lists and the API.

mod alarm;
mod edit;
mod enforce;
mod inputs;
mod load;
mod secrets;
mod store;
mod watch;

use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::audit::Audit;
use crate::engine::Snapshot;
use crate::errors::UpdateError;
use crate::metrics::Metrics;
use crate::settings::Mode;
use crate::vault::Vault;

pub use edit::Edit;
pub use enforce::Enforcer;
pub use inputs::{Inputs, Status};
pub use load::Sources;

const MAX_PROXY_ADDRESSES: usize = 256;

pub struct Control {
    sources: Sources,
    mode: Mode,
    /// Whoever holds this is the only one changing the policy.
    inputs: tokio::sync::Mutex<Inputs>,
    status: Mutex<Status>,
    enforcer: Arc<Enforcer>,
    vault: Arc<Vault>,
    audit: Arc<Audit>,
    metrics: Arc<Metrics>,
}

/// Who is writing through the API.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Writer {
    WithToken,
    /// It may be the workload, or anyone on the network, so it cannot say where a secret goes.
    Unknown,
}

/// Whether an update is written to the policy file, or came from there.
#[derive(Clone, Copy, PartialEq)]
enum Storage {
    Write,
    Leave,
}

impl Control {
    /// `inputs` are in force already.
    pub fn new(
        sources: Sources,
        inputs: Inputs,
        mode: Mode,
        enforcer: Arc<Enforcer>,
        vault: Arc<Vault>,
        audit: Arc<Audit>,
        metrics: Arc<Metrics>,
    ) -> Self {
        audit.mute(&inputs.lists.muted);
        let status = Mutex::new(Status::of(&inputs.policy));
        Self { sources, mode, inputs: inputs.into(), status, enforcer, vault, audit, metrics }
    }

    pub fn status(&self) -> Status {
        self.status.lock().clone()
    }

    /// Applies a write of the API, and returns the new hash. `permit` is asked once no other update can come between.
    pub async fn edit(
        &self,
        edit: Edit,
        body: &[u8],
        max_rules: usize,
        permit: impl FnOnce(&Status) -> Result<Writer, &'static str>,
    ) -> Result<String, UpdateError> {
        let mut inputs = self.inputs.lock().await;
        let writer = permit(&self.status()).map_err(UpdateError::Forbidden)?;
        let update = async {
            let next = inputs.with(edit::apply(edit, body, &inputs.policy, max_rules)?);
            if writer == Writer::Unknown && !next.policy.current.policy.credentials.is_empty() {
                return Err(UpdateError::Forbidden(
                    "a policy with credentials changes through the API only with a token",
                ));
            }
            next.check_credentials(&next.posted)?;
            self.update(&mut inputs, next, Storage::Write).await
        };
        update.await.inspect_err(|_| self.metrics.bad_updates.add(1))?;
        Ok(self.status().hash)
    }

    /// Closes these addresses of a company's proxy to the workload. Earlier ones stay closed, as far as they fit.
    pub async fn close_proxy(&self, addresses: &[SocketAddr]) -> Result<(), UpdateError> {
        let mut inputs = self.inputs.lock().await;
        if addresses.iter().all(|address| inputs.proxy.contains(address)) {
            return Ok(());
        }
        let proxy = inputs.proxy.iter().take(MAX_PROXY_ADDRESSES).chain(addresses).copied().collect();
        let next = Inputs { proxy, ..inputs.clone() };
        self.update(&mut inputs, next, Storage::Leave).await
    }

    /// Leaves the pod and Service ranges to the CNI from now on.
    pub async fn open_gate(&self) -> Result<(), UpdateError> {
        let mut inputs = self.inputs.lock().await;
        let next = Inputs { awaits_gate: false, ..inputs.clone() };
        self.update(&mut inputs, next, Storage::Leave).await
    }

    /// Puts new inputs in force. The caller holds the lock that `inputs` is from.
    async fn update(&self, inputs: &mut Inputs, mut next: Inputs, storage: Storage) -> Result<(), UpdateError> {
        next.files = Arc::new(self.sources.secrets(&next.policy));
        // A canary that an update adds must not cut a running workload off from its Services.
        next.awaits_gate &= !self.enforcer.ledger.policy().get().delegates();
        let snapshot = next.snapshot(&self.sources)?;
        if let Some(key) = snapshot.requires_filter().filter(|_| matches!(self.mode, Mode::Dns | Mode::Disabled)) {
            let mode = self.mode.as_str();
            return Err(UpdateError::Invalid(format!(
                "the policy has {key}, and the sidecar runs in the mode {mode}; restart it in the mode dns+nft"
            )));
        }
        // The policy comes into force even so, since the last one may allow more.
        if let Some(Err(why)) = snapshot.evaluator.decrypts().then(|| self.vault.prepare()) {
            tracing::error!("the names that the policy decrypts are blocked: {why}");
        }
        let staged = match self.sources.policy_file.as_deref().filter(|_| storage == Storage::Write) {
            Some(path) => Some(store::stage(path, next.policy.text()).await.map_err(UpdateError::Store)?),
            None => None,
        };
        announce(&snapshot, self.mode);
        self.enforcer.switch_to(snapshot).map_err(UpdateError::Kernel)?;
        self.audit.flush();
        self.audit.mute(&next.lists.muted);
        self.status.lock().describe(&next.policy);
        if let Some(staged) = staged {
            let unstored = |error| {
                format!(
                    "the policy file cannot be written ({error}), so the API's update lasts only until a restart or the file's next change"
                )
            };
            let warning = staged.commit().await.err().map(unstored);
            self.status.lock().file_error = warning.inspect(|warning| tracing::warn!("{warning}"));
        }
        let status = self.status();
        tracing::info!("the policy from {} is in force: {}", status.origin, status.hash);
        self.metrics.updates.add(1);
        *inputs = next;
        Ok(())
    }
}

/// Logs what in a policy has no effect: by its own rules, or in this mode.
pub fn announce(snapshot: &Snapshot, mode: Mode) {
    let (evaluator, policy) = (&snapshot.evaluator, &snapshot.evaluator.compiled().policy);
    let _ = inputs::reading(|diagnostics| {
        egress_policy::lint(evaluator, diagnostics);
        diagnostics
            .retain_warnings(|warning| warning.location().is_none_or(|at| at.source.name() != inputs::PROXY_SOURCE));
        Some(())
    });
    snapshot.unfilled().for_each(|why| tracing::warn!("{why}"));
    match mode {
        Mode::Full if snapshot.is_gated => {
            tracing::info!("pod and service ranges are closed until the NetworkPolicy is seen to block the canary");
        }
        Mode::Full if !evaluator.delegated().is_empty() => {
            tracing::info!(
                "pod and service ranges are left to the NetworkPolicy: where no CNI enforces it, they are open"
            );
        }
        Mode::Dns => tracing::warn!(
            "the mode dns filters lookups only: any address can be reached, and ports and `inspect` are not enforced; \
             set OPENSANDBOX_EGRESS_MODE=dns+nft, or under OpenSandbox's server `mode = \"dns+nft\"` in its [egress] section"
        ),
        Mode::Proxy if policy.require_full_isolation => tracing::info!(
            "the policy requires full isolation, which in the mode proxy only the network around the workload can give"
        ),
        _ => {}
    }
}
