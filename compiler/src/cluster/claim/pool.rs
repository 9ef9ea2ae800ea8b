//! Finds the pool that a pod belongs to, and explains why if the pod cannot have a claim.

use std::sync::Arc;

use egress_policy::{Code, Diagnostic, Evaluator, Time};
use serde_json::Value;

use crate::cluster::client::Cluster;
use crate::cluster::deployed::Deployed;
use crate::cluster::pod_claim::{self, Unenforced};
use crate::cluster::pod_state;
use crate::format::json::text;
use crate::spec::layout::PodRole;

pub(super) struct Pool {
    pub deployed: Deployed,
    /// The pool's policy, without the rules that have expired.
    pub evaluator: Arc<Evaluator>,
    /// Whether the pod's own sidecar enforces its claim. Otherwise the pool's gateway does.
    pub has_sidecar: bool,
}

fn refusal(pod: &Value, problem: &str, help: &str) -> Diagnostic {
    let message = format!("the pod {} {problem}, so its claim cannot be set", text(pod, "/metadata/name"));
    Diagnostic::error(Code::Conflict, message).help(help)
}

impl Pool {
    pub fn of(cluster: &Cluster, pod: &Value, time: Time) -> Result<Self, Diagnostic> {
        if !pod_state::is_live(pod) {
            return Err(refusal(pod, "has finished", "use another pod"));
        }
        let Some((role, deployed)) = Deployed::of_pod(cluster, pod)? else {
            let help = "inject it with a policy that has `claims`, and apply that policy in its namespace";
            return Err(refusal(pod, "has no policy with a sidecar or a gateway", help));
        };
        if role == PodRole::Gateway {
            return Err(refusal(pod, "is a gateway", "give the name of one of its client pods"));
        }
        let Some(compiled) = &deployed.compiled else {
            let help = "use the release of `egress-compile` that compiled the policy";
            return Err(refusal(pod, "has a policy that cannot be read", help));
        };
        // Without `claims`, the NetworkPolicy may open addresses by itself, even if a sidecar still reads the claim.
        let not_a_pool = compiled.claims().is_none().then_some(Unenforced::NotAPool);
        if let Some(reason) = not_a_pool.or(Unenforced::of(pod, role, compiled.claims())) {
            return Err(refusal(pod, reason.problem(), reason.fix()));
        }
        let evaluator = Arc::new(Evaluator::new(compiled.at(time))?);
        Ok(Self { deployed, evaluator, has_sidecar: role.has_sidecar() })
    }

    pub fn check_can_receive_claim(&self, pod: &Value) -> Result<(), Diagnostic> {
        if self.has_sidecar && pod_state::is_terminating(pod) {
            let help = "the kubelet does not refresh a terminating pod, so it keeps its claim until it exits";
            return Err(refusal(pod, "is terminating", help));
        }
        if pod_claim::is_claimed_through_agent_sandbox(pod) {
            let help = "its controller would undo the change; edit `spec.additionalPodMetadata` of the SandboxClaim";
            return Err(refusal(pod, "gets its claim from agent-sandbox", help));
        }
        Ok(())
    }
}
