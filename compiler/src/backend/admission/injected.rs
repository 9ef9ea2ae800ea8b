//! The CEL that refuses a pod that asks to be injected but was not, for example because the mutating policy is missing.

use crate::spec::client::ANNOTATION;
use crate::spec::container::START_GATE_NAME;
use crate::spec::names::{HOOK_SUFFIX, INJECT_LABEL, POLICY_LABEL, SIDECAR_LABEL, object_name};

/// A pod is validated when it gets the label, and when the label's value changes.
pub(super) fn conditions() -> [(&'static str, String); 2] {
    let label = |pod: &str| format!("{pod}.metadata.?labels[?'{INJECT_LABEL}']");
    [
        ("labelled", format!("{}.hasValue()", label("object"))),
        ("changed", format!("oldObject == null || {} != {}", label("oldObject"), label("object"))),
    ]
}

/// A gateway's client is recognised by its proxy variables or DNS settings, because one that 0.2.0 injected has no
/// start gate.
///
/// A pod may have such settings of its own, for example for a DNS cache, so it must also show one other sign of
/// injection. That is not required if start gates are off, because the mutating policy then leaves no such sign for a
/// policy with its own `podSelector`.
pub(super) fn variables(has_start_gate: bool) -> Vec<(&'static str, String)> {
    let shows_injection = format!(
        "variables.pod.?initContainers.orValue([]).exists(c, c.name == '{}') ||\n\
         object.metadata.?annotations[?'{}'].hasValue() ||\n\
         variables.names.exists(n, n == object.metadata.labels[?'{POLICY_LABEL}'].orValue(''))",
        START_GATE_NAME, ANNOTATION
    );
    let uses_proxy = format!(
        "variables.workload.all(c, c.?env.orValue([]).exists(e, e.name == 'HTTPS_PROXY' &&\n  \
         variables.names.exists(n, ['.', ':'].exists(end, e.?value.orValue('').startsWith('http://{}' + n + end)))))",
        object_name("")
    );
    let uses_resolver = "variables.pod.?dnsPolicy.orValue('') == 'None' &&\n\
                         size(variables.pod.?dnsConfig.?nameservers.orValue([])) == 1 &&\n\
                         variables.pod.?dnsConfig.?searches.orValue([]).exists(s, s.startsWith('svc.')) &&\n\
                         variables.workload.all(c, c.?securityContext.?capabilities.hasValue())";
    let workload = format!(
        "variables.pod.?initContainers.orValue([]).filter(c, c.name != '{}') + variables.pod.containers",
        START_GATE_NAME
    );
    vec![
        ("pod", "dyn(object.spec)".to_owned()),
        ("name", format!("string(object.metadata.labels['{INJECT_LABEL}'])")),
        ("names", format!("[variables.name, variables.name + '--{}']", HOOK_SUFFIX)),
        ("workload", workload),
        ("usesProxy", uses_proxy),
        ("usesResolver", uses_resolver.to_owned()),
        ("showsInjection", if has_start_gate { shows_injection } else { "true".to_owned() }),
    ]
}

pub(super) fn validations() -> Vec<(String, String)> {
    let message = format!(
        "this pod is labelled {INJECT_LABEL}, and was not injected; apply `egress-compile admission --inject POLICY`, \
         and check that the cluster accepted its MutatingAdmissionPolicy"
    );
    // The validating policy for the sidecar's label ensures that a pod with that label runs the sidecar.
    let is_injected = format!(
        "'{SIDECAR_LABEL}' in object.metadata.labels\n  \
         ? variables.names.exists(n, n == object.metadata.labels['{SIDECAR_LABEL}'])\n  \
         : (variables.usesProxy == true || variables.usesResolver == true) && variables.showsInjection == true"
    );
    vec![(message, is_injected)]
}
