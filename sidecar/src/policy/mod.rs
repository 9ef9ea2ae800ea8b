//! Where the policy comes from, and how it changes: its file, the `.always` lists and the API.

mod alarm;
pub mod edit;
mod load;
mod store;
mod watch;

use std::fmt::Write;

use egress_policy::{
    Action, AddressSet, CompiledPolicy, Diagnostic, Diagnostics, Evaluator, PortSet, Rule, Source, Target, write,
};

use crate::Sidecar;
use crate::engine::Snapshot;
use crate::settings::{Mode, Settings};

pub use load::Lists;
pub use watch::watch;

/// How many of a policy's warnings are logged.
const MAX_WARNINGS: usize = 20;

#[derive(Clone)]
pub struct Loaded {
    pub current: CompiledPolicy,
    /// If the compiler made it: the policy as it came, which is what the NetworkPolicies were made from.
    pub compiled: Option<CompiledPolicy>,
    /// Where it came from, for people.
    pub origin: String,
}

impl Loaded {
    /// The text that is stored and hashed.
    fn text(&self) -> String {
        write::to_text(&if self.compiled.is_some() {
            write::compiled(&self.current)
        } else {
            write::policy(&self.current.policy)
        })
    }
}

#[derive(Clone)]
pub struct Inputs {
    pub policy: Loaded,
    pub lists: Lists,
}

/// What `/status` says of the policy.
pub struct Status {
    pub hash: String,
    pub origin: String,
    pub compiled: bool,
    /// Why the policy file, or a list, is not what is in force.
    pub file_error: Option<String>,
    pub lists_error: Option<String>,
}

impl Status {
    pub fn of(policy: &Loaded) -> Self {
        let digest = ring::digest::digest(&ring::digest::SHA256, policy.text().as_bytes());
        let hash = digest.as_ref().iter().fold("sha256:".to_owned(), |mut hash, byte| {
            let _ = write!(hash, "{byte:02x}");
            hash
        });
        Self {
            hash,
            origin: policy.origin.clone(),
            compiled: policy.compiled.is_some(),
            file_error: None,
            lists_error: None,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum UpdateError {
    #[error("{0}")]
    Invalid(String),
    #[error("the policy could not be stored, so nothing changed: {0}")]
    Store(std::io::Error),
    #[error("the kernel refused the rules, so nothing changed: {0}")]
    Kernel(std::io::Error),
}

impl From<Diagnostic> for UpdateError {
    fn from(diagnostic: Diagnostic) -> Self {
        Self::Invalid(diagnostic.to_string())
    }
}

/// Runs a reader. Its warnings go to the log, and its errors come back one a line.
fn reading<T>(read: impl FnOnce(&mut Diagnostics) -> Option<T>) -> Result<T, UpdateError> {
    let mut diagnostics = Diagnostics::default();
    let value = diagnostics.unless_errors(read);
    let is_error = |diagnostic: &&Diagnostic| diagnostic.severity == egress_policy::Severity::Error;
    diagnostics
        .iter()
        .filter(|found| !is_error(found))
        .take(MAX_WARNINGS)
        .for_each(|warning| tracing::warn!("{warning}"));
    let errors = || diagnostics.iter().filter(is_error).take(MAX_WARNINGS).map(ToString::to_string).collect::<Vec<_>>();
    value.ok_or_else(|| UpdateError::Invalid(errors().join("\n")))
}

impl Inputs {
    pub fn snapshot(&self, settings: &Settings) -> Result<Snapshot, UpdateError> {
        let overrides = [self.lists.denied.clone(), doh_rules(settings), self.lists.allowed.clone()].concat();
        Ok(Snapshot::new(Evaluator::with_overrides(self.policy.current.clone(), overrides)?))
    }
}

fn doh_rules(settings: &Settings) -> Vec<Rule> {
    let networks = settings.doh_blocklist.as_ref().map(|list| AddressSet::from_networks(&list.0).networks());
    let networks = networks.map_or(vec![None], |networks| networks.into_iter().map(Some).collect());
    let location = Source::new("BLOCK_DOH_443", "").locate(0..0);
    let deny = |network| {
        Rule::new(
            Action::Deny,
            Target::Addresses { network, except: Vec::new() },
            PortSet::tcp_and_udp(443),
            location.clone(),
        )
    };
    networks.into_iter().filter(|_| settings.block_doh_443).map(deny).collect()
}

/// Logs what in a policy has no effect: by its own rules, or in this mode.
pub fn announce(snapshot: &Snapshot, mode: Mode) {
    let (evaluator, policy) = (&snapshot.evaluator, &snapshot.evaluator.compiled().policy);
    let _ = reading(|diagnostics| {
        egress_policy::lint(evaluator, diagnostics);
        Some(())
    });
    if mode == Mode::Full && !evaluator.delegated().is_empty() {
        tracing::info!("pod and service ranges are left to the NetworkPolicy: where no CNI enforces it, they are open");
    }
    match mode {
        Mode::Dns => {
            tracing::warn!("the mode dns filters lookups only: addresses, ports and `inspect` are not enforced")
        }
        Mode::Proxy if policy.require_full_isolation => {
            tracing::info!(
                "the policy requires full isolation, which in the mode proxy only the network around the workload can give"
            );
        }
        _ => {}
    }
}

impl Sidecar {
    /// Puts new inputs in force and, with `store`, in the policy file. The caller holds the lock that `inputs` is from.
    pub async fn update(&self, inputs: &mut Inputs, next: Inputs, store: bool) -> Result<(), UpdateError> {
        if next.policy.current.policy.require_full_isolation && matches!(self.mode, Mode::Dns | Mode::Disabled) {
            let mode = self.mode.as_str();
            return Err(UpdateError::Invalid(format!(
                "the policy has requireFullIsolation, and the sidecar runs in the mode {mode}; restart it in the mode dns+nft"
            )));
        }
        let snapshot = next.snapshot(&self.settings)?;
        let staged = match self.settings.policy_file.as_deref().filter(|_| store) {
            Some(path) => Some(store::stage(path, next.policy.text()).await.map_err(UpdateError::Store)?),
            None => None,
        };
        announce(&snapshot, self.mode);
        self.switch_to(snapshot).map_err(UpdateError::Kernel)?;
        self.audit.mute(&next.lists.muted);
        let Status { mut file_error, lists_error, .. } = self.status.replace(Status::of(&next.policy));
        if let Some(staged) = staged {
            let unstored = |error| {
                format!(
                    "the policy file cannot be written ({error}), so the API's update lasts only until a restart or the file's next change"
                )
            };
            file_error = staged.commit().await.err().map(unstored).inspect(|warning| tracing::warn!("{warning}"));
        }
        let mut status = self.status.borrow_mut();
        (status.file_error, status.lists_error) = (file_error, lists_error);
        tracing::info!("the policy from {} is in force: {}", status.origin, status.hash);
        self.metrics.updates.add(1);
        *inputs = next;
        Ok(())
    }
}
