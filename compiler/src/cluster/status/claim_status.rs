//! Determines the state of one pod's claim, and whether it is enforced.

use egress_policy::{ClaimState, Claims};
use serde_json::Value;

use crate::cluster::pod_api::EnforcedClaim;
use crate::cluster::pod_claim::{self, Unenforced};
use crate::spec::layout::PodRole;

#[derive(Clone)]
pub(crate) struct ClaimStatus {
    /// `none`, `valid` or `invalid`, as in the sidecar's API.
    pub state: &'static str,
    /// Whether the sidecar, or every ready replica of the gateway, has confirmed the annotation's exact text.
    pub is_enforced: bool,
    hash: Option<String>,
    why_invalid: Option<String>,
    unenforced: Option<Unenforced>,
}

impl ClaimStatus {
    /// Returns `None` for a gateway, and for a pod that has no claim and is in no pool.
    pub(super) fn read(pod: &Value, role: PodRole, claims: Option<Claims>) -> Option<Self> {
        let hash = pod_claim::hash(pod);
        if role == PodRole::Gateway || (claims.is_none() && hash.is_none()) {
            return None;
        }
        let state = pod_claim::state(pod);
        let (state, why_invalid) =
            (state.as_str(), if let ClaimState::Invalid(reason) = state { Some(reason) } else { None });
        Some(Self { state, is_enforced: false, hash, why_invalid, unenforced: Unenforced::of(pod, role, claims) })
    }

    pub fn hash(&self) -> Option<&str> {
        self.hash.as_deref()
    }

    pub(super) fn compare_with(&mut self, reports: &[Option<EnforcedClaim>]) {
        let current: Vec<&EnforcedClaim> = reports.iter().flatten().filter(|report| report.hash == self.hash).collect();
        self.is_enforced = self.unenforced.is_none() && !reports.is_empty() && current.len() == reports.len();
        if self.state == "valid" && current.iter().any(|report| report.is_invalid) {
            self.state = "invalid";
            self.why_invalid = Some("the log of its sidecar or gateway says why".to_owned());
        }
    }

    /// Whether waiting can make the claim enforced.
    pub(super) fn is_awaited(&self) -> bool {
        !self.is_enforced && self.unenforced.is_none()
    }

    pub fn error(&self) -> Option<&'static str> {
        self.unenforced.map(|_| "claim-not-enforced").or(self.why_invalid.as_ref().map(|_| "claim"))
    }

    /// Describes the error in a phrase whose subject is the pod.
    pub fn problem(&self) -> Option<String> {
        match (self.unenforced, &self.why_invalid) {
            (Some(reason), _) => Some(format!("{}, so no claim works; {}", reason.problem(), reason.fix())),
            (None, Some(reason)) => {
                Some(format!("has an invalid claim, so all domains and IP addresses are denied: {reason}"))
            }
            (None, None) => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use egress_policy::Claim;
    use serde_json::json;

    use super::*;
    use crate::cluster::pod_api::hash;
    use crate::cluster::pod_state::container_name;

    const CLAIM: &str = r#"["a.test"]"#;

    fn client(claim: &str, arguments: &[&str], claims: Option<Claims>) -> Option<ClaimStatus> {
        let gate = json!({"name": container_name(PodRole::Client), "args": arguments});
        let pod = json!({"metadata": {"annotations": {Claim::ANNOTATION: claim}}, "spec": {"initContainers": [gate]}});
        ClaimStatus::read(&pod, PodRole::Client, claims)
    }

    #[test]
    fn claim_is_enforced_only_once_every_replica_reports_its_text() {
        let is_enforced = |texts: &[Option<&str>]| {
            let mut status = client(CLAIM, &["--pod-uid=1"], Some(Claims::Required)).unwrap();
            let report = |text| EnforcedClaim { hash: Some(hash(text)), is_invalid: false };
            status.compare_with(&texts.iter().map(|text| text.map(report)).collect::<Vec<_>>());
            status.is_enforced
        };
        assert!(is_enforced(&[Some(CLAIM), Some(CLAIM)]));
        assert!(!is_enforced(&[Some(CLAIM), Some("[]")]) && !is_enforced(&[Some(CLAIM), None]) && !is_enforced(&[]));
    }

    #[test]
    fn only_a_claim_that_is_invalid_or_cannot_be_enforced_is_an_error() {
        let (pool, current) = (Some(Claims::Required), ["--pod-uid=1"]);
        assert_eq!(client("", &current, pool).unwrap().error(), None);
        assert_eq!(client("{", &current, pool).unwrap().error(), Some("claim"));
        for unenforced in [client("", &[], pool), client(CLAIM, &[], None)].map(Option::unwrap) {
            assert_eq!((unenforced.error(), unenforced.is_awaited()), (Some("claim-not-enforced"), false));
        }
        assert!(client("", &[], None).is_none());
    }
}
