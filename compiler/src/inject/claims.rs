//! Checks the claim annotations in an object. A claim belongs to one pod, and needs a policy that has `claims`.
//!
//! Also warns about the settings of other projects' objects that defeat claims.

use egress_policy::{Claim, ClaimState, Code, CompiledPolicy, Sets};
use serde_json::Value;

use super::kinds;
use crate::format::json::{child, items, text};
use crate::spec::problem::Problem;

/// Returns a refusal for each claim in an object that runs pods, unless that claim would be enforced on a single pod.
pub(super) fn check(object: &Value, policy: &CompiledPolicy) -> Vec<Problem> {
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
        // A sidecar or a gateway has no profile, and so knows only the built-in domain sets.
        let ClaimState::Invalid(reason) = ClaimState::of(Some(annotation), Sets::built_in()) else { return None };
        let help = "check it with `egress-compile claim --print POLICY`, which prints the annotation's value";
        let message = format!("this claim is invalid, so the pod would reach nothing: {reason}");
        Some(Problem::new(at, message, help).with_code(Code::InvalidValue))
    };
    claims.into_iter().filter_map(problem).collect()
}

/// Warns if the controller of a pool's object could give a pod more than the claim that was meant for it.
pub(super) fn warning(object: &Value, policy: &CompiledPolicy) -> Option<Problem> {
    policy.claims()?;
    let (at, unsafe_values, message, help) = match kinds::of(object) {
        kinds::SANDBOX_TEMPLATE => (
            "/spec/envVarsInjectionPolicy",
            ["Allowed", "Overrides"],
            "a SandboxClaim could set the variables of the sidecar or the start gate, on which its pod's claim depends",
            "remove it, or set it to `Disallowed`",
        ),
        kinds::OPENSANDBOX_POOL => (
            "/spec/recycleStrategy/type",
            ["Restart", "Noop"],
            "this pool reuses its pods, so the next sandbox starts with the last one's claim",
            "set it to `Delete`",
        ),
        _ => return None,
    };
    unsafe_values.contains(&text(object, at)).then(|| Problem::new(at, message, help).with_code(Code::Conflict))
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
