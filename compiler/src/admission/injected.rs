//! The CEL that refuses a pod that asks to be injected and was not, as when the mutating policy is absent.

use super::rules::Validation;
use crate::inject::{client, gate, hooks};
use crate::render::{INJECT_LABEL, POLICY_LABEL, SIDECAR_LABEL, object_name};

/// A pod is judged when it gets the label, or another value for it.
pub(super) fn conditions() -> [(&'static str, String); 2] {
    let label = |pod: &str| format!("{pod}.metadata.?labels[?'{INJECT_LABEL}']");
    [
        ("labelled", format!("{}.hasValue()", label("object"))),
        ("changed", format!("oldObject == null || {} != {}", label("oldObject"), label("object"))),
    ]
}

/// A gateway's client is known by its route, since one that 0.2.0 injected has no start gate.
///
/// A pod may have such a route of its own, as for a DNS cache, so it must also show one other sign of an injection.
/// Without gates, the mutating policy leaves no such sign under a policy with its own `podSelector`.
pub(super) fn variables(has_gate: bool) -> Vec<(&'static str, String)> {
    let signs = format!(
        "variables.pod.?initContainers.orValue([]).exists(c, c.name == '{}') ||\n\
         object.metadata.?annotations[?'{}'].hasValue() ||\n\
         variables.names.exists(n, n == object.metadata.labels[?'{POLICY_LABEL}'].orValue(''))",
        gate::NAME,
        client::ANNOTATION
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
        gate::NAME
    );
    vec![
        ("pod", "dyn(object.spec)".to_owned()),
        ("name", format!("string(object.metadata.labels['{INJECT_LABEL}'])")),
        ("names", format!("[variables.name, variables.name + '--{}']", hooks::PURPOSE)),
        ("workload", workload),
        ("usesProxy", uses_proxy),
        ("usesResolver", uses_resolver.to_owned()),
        ("showsInjection", if has_gate { signs } else { "true".to_owned() }),
    ]
}

pub(super) fn validations() -> Vec<Validation> {
    let message = format!(
        "this pod is labelled {INJECT_LABEL}, and was not injected; apply `egress-compile admission --inject POLICY`, \
         and check that the cluster accepted its MutatingAdmissionPolicy"
    );
    // The policy that guards the sidecar's label makes sure that such a pod runs the sidecar.
    let is_injected = format!(
        "'{SIDECAR_LABEL}' in object.metadata.labels\n  \
         ? variables.names.exists(n, n == object.metadata.labels['{SIDECAR_LABEL}'])\n  \
         : (variables.usesProxy == true || variables.usesResolver == true) && variables.showsInjection == true"
    );
    vec![(message, is_injected)]
}
