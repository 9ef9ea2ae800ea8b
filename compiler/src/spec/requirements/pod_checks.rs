//! Checks of a pod's fields that the rows for more than one role use.

use serde_json::Value;

use super::row::{Cel, Context};
use crate::format::json::{is_set, items, text};
use crate::spec::pod::{added_capabilities, has_label, label_pointer, workload_containers};
use crate::spec::problem::Problem;

/// A workload container with one of these capabilities could change the firewall, or send packets that bypass it.
pub(super) const FORBIDDEN_CAPABILITIES: [&str; 5] = ["NET_ADMIN", "NET_RAW", "SYS_ADMIN", "SYS_MODULE", "ALL"];
/// A runtime class whose name contains one of these words is assumed to be gVisor.
pub(super) const GVISOR: [&str; 2] = ["gvisor", "runsc"];
/// [`check_dns_options`] as a CEL expression.
pub(super) const DNS_OPTIONS_CEL: &str = "variables.pod.?dnsConfig.?options.orValue([]).all(o,\n  \
    (o.?name.orValue('') + o.?value.orValue('')).matches('^[A-Za-z0-9_:.-]*$'))";

/// Reports each of `keys` that the pod has as a label. `reason` continues the sentence "the label KEY".
pub(super) fn forbid_labels(pod: &Value, keys: &[&str], reason: &str) -> Vec<Problem> {
    let problem = |key: &&str| Problem::new(label_pointer(key), format!("the label `{key}` {reason}"), "remove it");
    keys.iter().filter(|key| has_label(pod, key)).map(problem).collect()
}

/// Reports a boolean field of the pod's spec if it is true.
pub(super) fn forbid_flag(pod: &Value, flag: &str, reason: &str) -> Vec<Problem> {
    let at = format!("/spec/{flag}");
    if !is_set(pod, &at) {
        return Vec::new();
    }
    vec![Problem::new(at, format!("with `{flag}`, {reason}"), "remove it")]
}

pub(super) fn forbid_flag_cel(flag: &str) -> Cel {
    Cel::Require(format!("!variables.pod.?{flag}.orValue(false)"))
}

/// Reports each nameserver in the pod's `dnsConfig` that the context does not allow.
pub(super) fn check_nameservers(pod: &Value, context: &Context<'_>, message: &str, help: &str) -> Vec<Problem> {
    let Some(allowed) = context.nameservers else { return Vec::new() };
    let is_allowed = |server: &Value| text(server, "").parse().is_ok_and(|address| allowed.contains(&address));
    let others = items(pod, "/spec/dnsConfig/nameservers").into_iter().filter(|(_, server)| !is_allowed(server));
    others.map(|(at, _)| Problem::new(at, message, help)).collect()
}

/// Kubernetes copies DNS options into resolv.conf unchecked, so an option with a line break could add a nameserver.
pub(super) fn check_dns_options(pod: &Value) -> Vec<Problem> {
    let is_word = |word: &str| word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_:.-".contains(&byte));
    let mut options = items(pod, "/spec/dnsConfig/options");
    options.retain(|(_, option)| !is_word(text(option, "/name")) || !is_word(text(option, "/value")));
    let help = "use only letters, digits, `_`, `:`, `.` and `-`";
    options.into_iter().map(|(at, _)| Problem::new(at, "this is not a valid resolver option", help)).collect()
}

/// Runs a check on each workload container. The check's pointers are relative to the container.
pub(super) fn check_containers(pod: &Value, check: impl Fn(&Value) -> Vec<Problem>) -> Vec<Problem> {
    let mut problems = Vec::new();
    for (at, container) in workload_containers(pod) {
        problems.extend(check(container).into_iter().map(|problem| problem.under(&at)));
    }
    problems
}

pub(super) fn forbid_privileged(pod: &Value, message: &str, help: &str) -> Vec<Problem> {
    const AT: &str = "/securityContext/privileged";
    check_containers(pod, |container| Vec::from_iter(is_set(container, AT).then(|| Problem::new(AT, message, help))))
}

/// Reports each of the [`FORBIDDEN_CAPABILITIES`] that a workload container adds. `risk` says what it could then do.
pub(super) fn forbid_capabilities(pod: &Value, risk: &str, help: &str) -> Vec<Problem> {
    check_containers(pod, |container| {
        let mut added = added_capabilities(container);
        added.retain(|(_, name)| FORBIDDEN_CAPABILITIES.contains(&name.as_str()));
        let problem =
            |(at, name)| Problem::new(at, format!("with the capability {name}, a container could {risk}"), help);
        added.into_iter().map(problem).collect()
    })
}
