//! What in a pod would let it get round its NetworkPolicy, which in the gateway layout is all that holds it.

use egress_policy::Code;
use serde_json::Value;

use super::container::others;
use super::hazards::{FORBIDDEN_CAPABILITIES, GVISOR, capability};
use super::workload::Report;
use super::{Problem, Settings, hazards};
use crate::json::{is_set, items, text};

/// A runtime class with one of these in its name has a kernel of its own, and privileges end at that kernel.
pub(crate) const SANDBOXES: [&str; 3] = ["gvisor", "runsc", "kata"];
pub(crate) const NODE_NAMESPACES: [(&str, &str); 2] = [
    ("hostNetwork", "NetworkPolicy does not apply on the node's network"),
    ("hostPID", "the workload could reach the node's processes, and their networks"),
];

pub(crate) fn find(pod: &Value, settings: &Settings) -> Report {
    let mut report = Report::default();
    for (key, reason) in NODE_NAMESPACES.iter().filter(|(key, _)| is_set(pod, &format!("/spec/{key}"))) {
        report.refusals.push(Problem::new(format!("/spec/{key}"), format!("with `{key}`, {reason}"), "remove it"));
    }
    if let Some(secret) = &settings.token_secret {
        report.refusals.extend(hazards::token_uses(pod, secret));
    }
    report.refusals.extend(hazards::secret_leaks(pod, settings));

    let runtime = text(pod, "/spec/runtimeClassName").to_ascii_lowercase();
    let is_under = |names: &[&str]| names.iter().any(|name| runtime.contains(name));
    for (at, container) in others(pod) {
        if is_set(container, "/securityContext/privileged") && !is_under(&SANDBOXES) {
            let help = "remove it, or run the pod under gVisor or Kata";
            let message = "a privileged container could leave the pod's network";
            report.refusals.push(Problem::new(format!("{at}/securityContext/privileged"), message, help));
        }
        for (item, added) in items(container, "/securityContext/capabilities/add") {
            let name = capability(added);
            // A Kata guest writes its own packets.
            if FORBIDDEN_CAPABILITIES.contains(&name.as_str()) && !is_under(&GVISOR) {
                let help = "remove it, or run the pod under gVisor";
                let message = format!("with the capability {name}, a container could pose as another pod to some CNIs");
                report.warnings.push(Problem::new(format!("{at}{item}"), message, help).coded(Code::NotEnforced));
            }
        }
    }
    report
}
