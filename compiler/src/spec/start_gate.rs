//! The start gate: an unprivileged first init container that exits once the pod's NetworkPolicy is being enforced.

use egress_policy::{Canary, CompiledPolicy, Facts};
use k8s_openapi::api::core::v1::Container;
use serde_json::Value;

use super::container::{self, START_GATE_NAME};
use super::{claim, client};
use crate::format::json::{is_set, list, text};

pub(crate) const SUBCOMMAND: &str = "gate";
/// `verify` adds this flag to the arguments, so that a gate that never opens fails its Job.
pub(crate) const FAIL_AFTER_FLAG: &str = "--fail-after=";
/// The gate copies these resources from the pod's first container. They decide the pod's QoS class, or a quota may
/// require them of every container.
pub(crate) const COPIED_RESOURCES: [&str; 3] = ["cpu", "memory", "ephemeral-storage"];

/// Returns the gate's arguments for a gateway's client. `namespace` is the pod's namespace, if it is known.
pub(crate) fn arguments_for_gateway(policy: &CompiledPolicy, namespace: Option<&str>) -> Vec<String> {
    let gateway = format!("--gateway={}", client::proxy_endpoint(policy, namespace));
    [SUBCOMMAND.to_owned(), gateway].into_iter().chain(policy.claims().map(|_| claim::pod_uid_argument())).collect()
}

/// Returns the gate's arguments for a pod that has only a tier, and so tests the profile's canary.
pub(crate) fn arguments_for_canary(canary: &Canary, facts: &Facts) -> Vec<String> {
    let lookup = format!("--lookup=kubernetes.default.svc.{}", facts.cluster_domain);
    vec![SUBCOMMAND.to_owned(), format!("--canary={canary}"), lookup]
}

pub(crate) fn container(image: &str, arguments: &[String]) -> Container {
    Container {
        env: arguments.contains(&claim::pod_uid_argument()).then(|| vec![claim::pod_uid_variable()]),
        ..container::unprivileged(START_GATE_NAME, image, arguments.to_vec())
    }
}

/// Returns whether a container is a start gate, whichever image it runs. [`is_gate_cel`] is the same test in CEL.
pub(crate) fn is_gate(container: &Value) -> bool {
    text(container, "/name") == START_GATE_NAME
        && !is_set(container, "/command")
        && text(container, "/args/0") == SUBCOMMAND
}

/// Returns [`is_gate`] as a CEL expression about the container `c`.
pub(crate) fn is_gate_cel() -> String {
    format!(
        "c.name == '{START_GATE_NAME}' && !has(c.command) && size(c.?args.orValue([])) > 0 && c.args[0] == \
         '{SUBCOMMAND}'"
    )
}

/// Returns whether no other container of a pod starts before a start gate has exited.
pub(crate) fn is_gated(pod: &Value) -> bool {
    list(pod, "/spec/initContainers").first().is_some_and(|first| is_gate(first) && !is_set(first, "/restartPolicy"))
}

/// Returns whether a pod is gated by a start gate that has these arguments and runs one of `images`.
pub(crate) fn has_expected_gate(pod: &Value, arguments: &[String], images: &[String]) -> bool {
    let Some(gate) = pod.pointer("/spec/initContainers/0").filter(|_| is_gated(pod)) else { return false };
    let actual = list(gate, "/args").iter().map(|argument| text(argument, ""));
    actual.filter(|argument| !argument.starts_with(FAIL_AFTER_FLAG)).eq(arguments)
        && container::runs_accepted_image(gate, images)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn gate_counts_only_if_it_runs_first_to_completion_and_is_unaltered() {
        let arguments = [SUBCOMMAND, "--gateway=a:3128"].map(str::to_owned);
        let gate = container::to_json(&container("ours", &arguments));
        let is_expected = |init_containers: Value| {
            has_expected_gate(&json!({"spec": {"initContainers": init_containers}}), &arguments, &["ours".to_owned()])
        };
        assert!(is_expected(json!([gate, {"name": "setup"}])));
        assert!(!is_expected(json!([{"name": "setup"}, gate])));
        for (field, value) in [
            ("restartPolicy", json!("Always")),
            ("command", json!(["true"])),
            ("image", json!("other")),
            ("args", json!([SUBCOMMAND, "--gateway=b:3128"])),
        ] {
            let mut altered = gate.clone();
            altered[field] = value;
            assert!(!is_expected(json!([altered])), "{field}");
        }
    }
}
