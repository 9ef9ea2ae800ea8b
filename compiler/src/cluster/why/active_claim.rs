//! Finds the claim that narrows a pod of a pool, and words the advice to change it.

use std::sync::Arc;

use egress_policy::{Claim, ClaimState, Diagnostic, Evaluator, Time};
use serde_json::Value;

use super::answer::Advice;
use crate::cluster::pod_api::Revision;
use crate::cluster::pod_claim::{self, Unenforced};
use crate::format::json::text;
use crate::review::claim::ClaimedPolicy;
use crate::review::claim_steps::ClaimFix;
use crate::spec::layout::PodRole;

const SUGGESTED_DURATION: &str = "15m";
const SANDBOX_CLAIM_FIELD: &str = "`spec.additionalPodMetadata` of the pod's SandboxClaim";

pub(super) struct ActiveClaim {
    /// `None` if the pod gets its policy unchanged.
    pub policy: Option<ClaimedPolicy>,
    /// The state of the claim, for the title of the answer.
    pub title: String,
    /// What to do first, if a grant would not work or the answer may be out of date.
    pub obstacle: Option<String>,
    /// Whether the gateway does not know the pod, and so refuses all of its traffic.
    pub is_unknown_to_gateway: bool,
    /// The arguments by which `claim` and `grant` find the pod.
    pod_arguments: String,
    /// Whether agent-sandbox writes the claim, so that `claim` and `grant` refuse to.
    is_from_agent_sandbox: bool,
}

impl ActiveClaim {
    /// Returns `None` for a pod that has no claim and is in no pool. `reported` comes from its sidecar or gateway.
    pub fn of(
        pod: &Value,
        role: PodRole,
        pool: &Arc<Evaluator>,
        reported: Option<&Revision>,
        time: Time,
    ) -> Result<Option<Self>, Diagnostic> {
        let (claims, mut state) = (pool.compiled().claims(), pod_claim::state(pod));
        if claims.is_none() && matches!(state, ClaimState::Absent) {
            return Ok(None);
        }
        if let ClaimState::Valid(claim) = &state
            && let Err(error) = pool.narrowed_at(claim, time)
        {
            state = ClaimState::Invalid(error.message);
        }
        let pod_arguments = format!("-n {} {}", text(pod, "/metadata/namespace"), text(pod, "/metadata/name"));
        let is_from_agent_sandbox = pod_claim::is_claimed_through_agent_sandbox(pod);
        let mut claim = state.in_force(claims);
        let (mut title, mut obstacle) = match &state {
            ClaimState::Invalid(reason) => (
                format!("invalid, so all domains and IP addresses are denied: {reason}"),
                Some(match is_from_agent_sandbox {
                    true => format!("replace the invalid claim in {SANDBOX_CLAIM_FIELD}"),
                    false => format!("replace the invalid claim with `egress-compile claim {pod_arguments} POLICY`"),
                }),
            ),
            ClaimState::Valid(_) => ("valid".to_owned(), None),
            _ if claim.is_some() => ("none, so all domains and IP addresses are denied".to_owned(), None),
            _ => ("none, so the pool's whole policy applies".to_owned(), None),
        };
        let enforced = reported.map(|reported| reported.claim.as_ref());
        let unenforced = Unenforced::of(pod, role, claims);
        match unenforced {
            Some(reason @ Unenforced::NotAPool) => {
                (claim, title, obstacle) = (None, format!("ignored, because the pod {}", reason.problem()), None);
            }
            Some(reason @ Unenforced::InjectedBeforeClaims) => {
                obstacle = Some(reason.fix().to_owned());
                title += &format!("; the pod {}", reason.problem());
                if role.has_sidecar() {
                    claim = Some(Claim::deny_all());
                    title += ", so its sidecar reads no claim and denies them all";
                }
            }
            None if enforced
                .is_some_and(|enforced| enforced.is_none_or(|claim| claim.hash != pod_claim::hash(pod))) =>
            {
                title += "; this is the annotation, which is not enforced yet";
                obstacle =
                    Some("the claim is not enforced yet, so run `egress-compile status --wait` first".to_owned());
            }
            None if claims.is_none() => {
                let advice = "this claim cannot be changed, because the policy no longer has `claims`; \
                    add that key again, or replace the pod";
                obstacle = Some(advice.to_owned());
            }
            None => {}
        }
        Ok(Some(Self {
            policy: claim.map(|claim| ClaimedPolicy::new(pool, claim, time)).transpose()?,
            title,
            obstacle,
            is_unknown_to_gateway: role == PodRole::Client && claims.is_some() && matches!(enforced, Some(None)),
            pod_arguments,
            is_from_agent_sandbox,
        }))
    }

    pub fn advice(&self, fix: ClaimFix) -> Advice {
        match (&self.obstacle, fix) {
            (Some(obstacle), _) => Advice::without_rules(obstacle),
            (None, ClaimFix::Entry(_, rule) | ClaimFix::Rule(rule)) if self.is_from_agent_sandbox => {
                Advice { text: format!("add as the claim's first rule, in {SANDBOX_CLAIM_FIELD}"), rules: vec![rule] }
            }
            (None, ClaimFix::Entry(entry, _)) => self.advice_to_grant(&entry),
            (None, ClaimFix::Rule(rule)) => Advice {
                text: format!("run `egress-compile claim {} POLICY` with this as the first rule", self.pod_arguments),
                rules: vec![rule],
            },
            (None, ClaimFix::Advice(advice)) => Advice::without_rules(advice),
        }
    }

    pub fn advice_to_grant(&self, entry: &str) -> Advice {
        if self.is_from_agent_sandbox && self.obstacle.is_none() {
            return Advice::without_rules(format!("allow {entry} in the claim, in {SANDBOX_CLAIM_FIELD}"));
        }
        // A shell would read the brackets of an IPv6 address as a pattern.
        let entry = if entry.contains('[') { format!("'{entry}'") } else { entry.to_owned() };
        let command = format!("egress-compile grant {} {entry} --for {SUGGESTED_DURATION}", self.pod_arguments);
        Advice::without_rules(self.obstacle.clone().unwrap_or(command))
    }
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use egress_policy::read;
    use serde_json::json;

    use super::*;
    use crate::cluster::pod_state::container_name;
    use crate::review::test_policies::evaluator;

    const POOL: &str = "{claims: required, allowList: [a.test]}";

    /// Returns the advice to allow `a.test`, as it is worded for an external destination and for one in the cluster.
    fn advice(pool: &str, claim: &str, propagated: &str) -> [String; 2] {
        let annotations = json!({Claim::ANNOTATION: claim, "agents.x-k8s.io/propagated-annotations": propagated});
        let pod = json!({
            "metadata": {"namespace": "n", "name": "p", "annotations": annotations},
            "spec": {"initContainers": [{"name": container_name(PodRole::Sidecar), "args": ["--claim-file"]}]},
        });
        let (pool, time) = (Arc::new(evaluator(pool)), SystemTime::UNIX_EPOCH.into());
        let claim = ActiveClaim::of(&pod, PodRole::Sidecar, &pool, None, time).unwrap().unwrap();
        let fix = ClaimFix::Entry("a.test".to_owned(), read::allow_rules("a.test").unwrap().remove(0));
        [claim.advice(fix).text, claim.advice_to_grant("a.test").text]
    }

    #[test]
    fn advice_names_no_command_that_would_refuse_the_pod() {
        assert_eq!(advice(POOL, "{}", "other"), ["egress-compile grant -n n p a.test --for 15m"; 2]);
        for (pool, claim, propagated, words) in [
            (POOL, "{}", Claim::ANNOTATION, "SandboxClaim"),
            (POOL, "{", Claim::ANNOTATION, "SandboxClaim"),
            ("[a.test]", "{}", "", "no longer has `claims`"),
        ] {
            for text in advice(pool, claim, propagated) {
                assert!(text.contains(words) && !text.contains("egress-compile"), "{text}");
            }
        }
    }
}
