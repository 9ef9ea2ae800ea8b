//! Decides what to write to a pod's annotation, given the pod's pool and its current claim.

use std::sync::Arc;

use egress_policy::{Claim, ClaimState, Code, Diagnostic, Evaluator, Sets, Time, write};
use serde_json::Value;

use crate::cluster::pod_claim;
use crate::review::grant::{AlreadyAllowed, Grant, Granted};

pub(crate) enum Edit {
    Replace(Box<Claim>),
    Grant(Grant),
    Release,
}

pub(super) enum Plan {
    Write(String),
    /// The pod's claim stays as it is. For a grant, this contains the reason.
    Keep(Option<AlreadyAllowed>),
    /// Contains one error for each thing that the pool does not allow.
    Refuse(Vec<Diagnostic>),
}

impl Edit {
    pub(super) fn plan(&self, pool: &Arc<Evaluator>, pod: &Value, time: Time) -> Result<Plan, Diagnostic> {
        let claim = match self {
            Self::Release => Claim::deny_all(),
            Self::Replace(claim) => match claim.excess(pool) {
                excess if excess.is_empty() => Claim::clone(claim),
                excess => return Ok(Plan::Refuse(excess)),
            },
            Self::Grant(grant) => match grant.add_to(current_claim(pool, pod)?.as_ref(), pool, time)? {
                Granted::Claim(claim) => *claim,
                Granted::AlreadyAllowed(reason) => return Ok(Plan::Keep(Some(reason))),
                Granted::Excess(excess) => return Ok(Plan::Refuse(excess)),
            },
        };
        // A sidecar would treat a claim that is too complex as invalid.
        pool.narrowed_at(&claim, time)?;
        let text = annotation_text(&claim)?;
        Ok(if pod_claim::annotation(pod) == Some(&text) { Plan::Keep(None) } else { Plan::Write(text) })
    }
}

/// Returns the claim that a grant extends, or `None` if the pod has the pool's whole policy.
fn current_claim(pool: &Evaluator, pod: &Value) -> Result<Option<Claim>, Diagnostic> {
    match pod_claim::state(pod) {
        ClaimState::Invalid(reason) => {
            let message = format!("the pod's claim is invalid, so nothing can be added to it: {reason}");
            Err(Diagnostic::error(Code::InvalidValue, message).help("first replace it with `claim` or `release`"))
        }
        state => Ok(state.in_force(pool.compiled().claims())),
    }
}

/// Returns the annotation's value for a claim. It fails if a sidecar would reject that text, as it does if expanding
/// the domain sets has made it too long.
pub(crate) fn annotation_text(claim: &Claim) -> Result<String, Diagnostic> {
    let text = write::claim(claim).to_string();
    match ClaimState::of(Some(&text), Sets::built_in()) {
        ClaimState::Invalid(reason) => {
            let error = Diagnostic::error(Code::Limit, format!("the resulting claim would be invalid: {reason}"));
            Err(error.help("use fewer rules or smaller domain sets"))
        }
        _ => Ok(text),
    }
}
