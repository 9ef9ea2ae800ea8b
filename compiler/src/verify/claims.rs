//! Tests a policy with `claims`: a pod without a claim runs the policy's tests, and another checks that its claim is
//! enforced.

use egress_policy::{Claim, Claims, Diagnostic, Evaluator};
use serde_json::{Value, json};

use super::checks::{self, ProbeChecks};
use crate::compile::claims::watches_pods;

/// Returns the copy under test with `claims: optional`, so that a pod without a claim gets all of the policy. A gateway
/// without an address cannot enforce claims, so that copy has no `claims`.
pub(super) fn adapt(copy: Evaluator, skipped: &mut Vec<String>) -> Result<Evaluator, Diagnostic> {
    let mut compiled = copy.compiled().clone();
    if watches_pods(&compiled) && compiled.gateway_address().is_none() {
        compiled.policy.claims = None;
        skipped.push("Not tested: claims, because they need `--gateway-address`.".to_owned());
        return Evaluator::new(compiled);
    }
    let Some(claims) = &mut compiled.policy.claims else { return Ok(copy) };
    claims.value = Claims::Optional;
    Evaluator::new(compiled)
}

/// Returns the checks for a pod whose claim denies everything: no domain resolves that does for a pod without a claim.
pub(super) fn checks(copy: &Evaluator) -> ProbeChecks {
    let mut found = ProbeChecks::default();
    if copy.compiled().claims().is_none() {
        return found;
    }
    match checks::allowed_external_domain(copy) {
        Some(domain) => found.arguments.push(format!("--no-name={domain}.")),
        None => found.skipped.push("Not tested: claims, because the policy has no domain rule to deny.".to_owned()),
    }
    found
}

/// Gives a pod template a claim that denies everything.
pub(super) fn deny_all(template: &mut Value) {
    if let Some(Value::Object(metadata)) = template.get_mut("metadata") {
        metadata.insert("annotations".to_owned(), json!({Claim::ANNOTATION: "{}"}));
    }
}
