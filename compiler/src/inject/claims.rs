//! Checks the claim annotations in an object. A claim belongs to one pod, and needs a policy that has `claims`.

use egress_policy::{Claim, ClaimState, Code, CompiledPolicy, Sets};
use serde_json::Value;

use super::kinds;
use crate::format::json::{child, items};
use crate::spec::problem::Problem;

/// Returns a refusal for each claim in an object that runs pods, unless that claim would be enforced on a single pod.
pub(super) fn check(object: &Value, policy: &CompiledPolicy, sets: &Sets) -> Vec<Problem> {
    let (mut claims, mut for_one_pod) = (Vec::new(), Vec::new());
    search(object, "", &mut claims, &mut for_one_pod);
    let problem = |at: String| {
        if !for_one_pod.contains(&at) {
            let message = "a claim is for one pod, and cannot be in a template or on a workload";
            let help =
                "remove it, and claim each pod with `egress-compile claim`; to narrow all of them, edit the policy";
            return Some(Problem::new(at, message, help));
        }
        if policy.claims().is_none() {
            let message = "nothing would enforce this claim, because the policy has no `claims`";
            let help = "use a policy with `claims: required` or `claims: optional`, or remove the annotation";
            return Some(Problem::new(at, message, help).with_code(Code::Conflict));
        }
        let Some(annotation) = object.pointer(&at).and_then(Value::as_str) else {
            let help = "put the claim in quotes; `egress-compile claim --print POLICY` prints the value";
            return Some(Problem::new(at, "an annotation must be a string", help).with_code(Code::WrongType));
        };
        let ClaimState::Invalid(reason) = ClaimState::of(Some(annotation), sets) else { return None };
        let help = "check it with `egress-compile claim --print POLICY`, which prints the annotation's value";
        let message = format!("this claim is invalid, so the pod would reach nothing: {reason}");
        Some(Problem::new(at, message, help).with_code(Code::InvalidValue))
    };
    claims.into_iter().filter_map(problem).collect()
}

/// Collects the JSON pointer to each claim in `value`, which is at `at`, and to each place where a claim is for one pod.
fn search(value: &Value, at: &str, claims: &mut Vec<String>, for_one_pod: &mut Vec<String>) {
    // A Pod may be embedded in another object, such as Crossplane's. Some templates have that kind too.
    let annotations = match kinds::of(value) {
        ("", "Pod") if !at.to_ascii_lowercase().ends_with("template") => Some("/metadata/annotations"),
        kinds::SANDBOX_CLAIM => Some("/spec/additionalPodMetadata/annotations"),
        _ => None,
    };
    for_one_pod.extend(annotations.map(|annotations| child(&format!("{at}{annotations}"), Claim::ANNOTATION)));
    for (key, entry) in value.as_object().into_iter().flatten().filter(|(key, _)| *key != "status") {
        if key == Claim::ANNOTATION {
            claims.push(child(at, key));
        } else {
            search(entry, &child(at, key), claims, for_one_pod);
        }
    }
    for (index, item) in items(value, "") {
        search(item, &format!("{at}{index}"), claims, for_one_pod);
    }
}
