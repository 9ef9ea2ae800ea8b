//! Compares a live pod with what `inject` would make of it under the policy that the cluster has now.

use egress_policy::{CompiledPolicy, Credential};
use serde_json::Value;

use super::finding::Fault;
use crate::cluster::deployed::Deployed;
use crate::cluster::injected::{injected_containers, uses_gateway, variable};
use crate::cluster::pod_claim;
use crate::format::json::{child, text};
use crate::spec::extra_roots;
use crate::spec::layout::PodRole;
use crate::spec::pod::volume;
use crate::spec::requirements::{self, Context};
use crate::spec::settings::ContainerSettings;
use crate::spec::start_gate::{arguments_for_gateway, has_expected_gate};
use crate::spec::volumes::{CA_VOLUME, TRUST_VOLUME, credential_secrets};

pub(super) fn faults(
    pod: &Value,
    role: PodRole,
    deployed: &Deployed,
    settings: &ContainerSettings,
    images: &[String],
) -> Vec<Fault> {
    let Some(policy) = &deployed.compiled else { return Vec::new() };
    let uses_roots = role == PodRole::Gateway || policy.decrypts();
    let outdated = missing_for_decryption(pod, role, policy)
        .or_else(|| outdated_roots(pod, &deployed.extra_roots).filter(|_| uses_roots));
    let mut faults = Vec::from_iter(outdated.map(|problem| needs_inject(&problem, policy)));
    if policy.claims().is_some() && !pod_claim::is_made_for_claims(pod, role) {
        // The other checks would report the same cause again, as an altered start gate.
        faults.push(needs_inject("was made before its policy had `claims`", policy));
        return faults;
    }
    match role {
        PodRole::Client => faults.extend(client_faults(pod, policy, &settings.for_policy(policy), images)),
        PodRole::Sidecar | PodRole::Gateway => {}
    }
    faults
}

fn needs_inject(problem: &str, policy: &CompiledPolicy) -> Fault {
    ("needs-inject", format!("{problem}; run `inject` again for the policy {}", policy.name()))
}

fn client_faults(pod: &Value, policy: &CompiledPolicy, settings: &ContainerSettings, images: &[String]) -> Vec<Fault> {
    let mut faults = Vec::new();
    if !uses_gateway(pod, policy) {
        faults.push(needs_inject("does not use its gateway, so domain rules do not work", policy));
    }
    // The gate's arguments depend on whether `inject` knew the namespace.
    let expected =
        [Some(text(pod, "/metadata/namespace")), None].map(|namespace| arguments_for_gateway(policy, namespace));
    if settings.has_start_gate && !expected.iter().any(|arguments| has_expected_gate(pod, arguments, images)) {
        faults.push((
            "no-start-gate",
            "does not start with the start gate that its policy needs; run `inject` again".to_owned(),
        ));
    }
    // Nameservers are not checked here. A wrong one was reported above as `needs-inject`, and is not a bypass, because
    // the pod's NetworkPolicy blocks it.
    let mut violations = requirements::check(pod, &Context::client(settings, None));
    // An altered start gate has been reported already.
    violations.retain(|violation| violation.requirement.id != "start-gate-name-is-free");
    faults.extend(violations.into_iter().map(|violation| ("gateway-bypass", violation.problem.message)));
    faults
}

/// Describes the first volume or variable that the policy's credentials and request rules need, and that the pod lacks.
fn missing_for_decryption(pod: &Value, role: PodRole, policy: &CompiledPolicy) -> Option<String> {
    let (ca_volume, mounts_credentials, has_placeholders) = match role {
        PodRole::Sidecar => (CA_VOLUME, true, true),
        PodRole::Gateway => (CA_VOLUME, true, false),
        PodRole::Client => (TRUST_VOLUME, false, true),
    };
    if policy.decrypts() && volume(pod, ca_volume).is_none() {
        return Some("lacks the CA that the policy's credentials and request rules need".to_owned());
    }
    let (mounted, credentials) = (credential_secrets(pod), &policy.policy.credentials);
    let is_unmounted = |credential: &&Credential| mounts_credentials && !mounted.contains(&credential.source);
    if let Some(Credential { source, .. }) = credentials.iter().find(is_unmounted) {
        return Some(format!("does not mount the Secret {source}"));
    }
    let mut placeholders = credentials.iter().flat_map(|credential| &credential.env).filter(|_| has_placeholders);
    let is_missing = |name: &&String| injected_containers(pod).any(|container| variable(container, name).is_none());
    placeholders.find(is_missing).map(|name| format!("lacks the placeholder in {name}"))
}

/// Describes the problem if the pod was injected with other extra roots than `current`, which may be empty.
fn outdated_roots(pod: &Value, current: &str) -> Option<String> {
    let expected = if current.is_empty() { String::new() } else { extra_roots::fingerprint(current) };
    let actual = text(pod, &child("/metadata/annotations", extra_roots::ANNOTATION));
    (actual != expected).then(|| "was made for other `extraRoots` than its policy has now".to_owned())
}
