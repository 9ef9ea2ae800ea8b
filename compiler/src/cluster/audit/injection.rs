//! Compares a pod with what `inject` would make of it under the policy that the cluster has now.

use egress_policy::{CompiledPolicy, Credential};
use serde_json::Value;

use super::pod::Fault;
use crate::cluster::deployed::{Deployed, Role};
use crate::cluster::injected::{has_gate, is_led_to_gateway, variable, workload};
use crate::inject::container::{others, undropped};
use crate::inject::decryption::{AUTHORITY_VOLUME, TRUST_VOLUME, sources_of};
use crate::inject::{Settings, escapes, extra_roots, gate};
use crate::json::{child, list, text};

pub(super) fn faults(
    pod: &Value,
    role: Role,
    deployed: &Deployed,
    settings: &Settings,
    images: &[String],
) -> Vec<Fault> {
    let Some(policy) = &deployed.compiled else { return Vec::new() };
    let needs_inject =
        |lack: String| ("needs-inject", format!("{lack}; run `inject` again for the policy {}", policy.name()));
    let uses_roots = role == Role::Gateway || policy.decrypts();
    let lack = missing_for_decryption(pod, role, policy)
        .or_else(|| other_roots(pod, &deployed.extra_roots).filter(|_| uses_roots));
    let mut faults = Vec::from_iter(lack.map(needs_inject));
    if role != Role::Client {
        return faults;
    }
    if !is_led_to_gateway(pod, policy) {
        faults.push(needs_inject("does not use its gateway, so name rules do not work".to_owned()));
    }
    // `inject` may not have known the namespace.
    let gates = [Some(text(pod, "/metadata/namespace")), None].map(|namespace| gate::for_gateway(policy, namespace));
    if settings.has_gate && !gates.iter().any(|arguments| has_gate(pod, arguments, images)) {
        faults.push(("no-start-gate", "does not start with the start gate; run `inject` again".to_owned()));
    }
    let report = escapes::find(pod, &settings.for_policy(policy));
    faults
        .extend(report.refusals.into_iter().chain(report.warnings).map(|problem| ("gateway-bypass", problem.message)));
    for (_, container) in others(pod) {
        let adds_any = !list(container, "/securityContext/capabilities/add").is_empty();
        if undropped(container).contains(&"NET_RAW") && !adds_any {
            faults
                .push(("gateway-bypass", format!("the container {} does not drop NET_RAW", text(container, "/name"))));
        }
    }
    faults
}

/// The first thing that the policy's credentials and request rules need, and the pod lacks.
fn missing_for_decryption(pod: &Value, role: Role, policy: &CompiledPolicy) -> Option<String> {
    let volume = if role == Role::Client { TRUST_VOLUME } else { AUTHORITY_VOLUME };
    if policy.decrypts() && !list(pod, "/spec/volumes").iter().any(|it| text(it, "/name") == volume) {
        return Some("lacks the CA that the policy's credentials and request rules need".to_owned());
    }
    let (sources, credentials) = (sources_of(pod), &policy.policy.credentials);
    if let Some(Credential { source, .. }) =
        credentials.iter().find(|it| role != Role::Client && !sources.contains(&it.source))
    {
        return Some(format!("does not mount the Secret {source}"));
    }
    let mut wanted = credentials.iter().flat_map(|credential| &credential.env).filter(|_| role != Role::Gateway);
    let lacks = |name: &&String| workload(pod).any(|container| variable(container, name).is_none());
    wanted.find(lacks).map(|name| format!("lacks the placeholder in {name}"))
}

/// Says so if the pod was made for other extra roots than `current`, which may be none.
fn other_roots(pod: &Value, current: &str) -> Option<String> {
    let wanted = if current.is_empty() { String::new() } else { extra_roots::fingerprint(current) };
    let written = text(pod, &child("/metadata/annotations", extra_roots::ANNOTATION));
    (written != wanted).then(|| "was made for other `extraRoots` than its policy has now".to_owned())
}
