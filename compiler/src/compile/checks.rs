//! Rejects policies whose objects Kubernetes would refuse, or that would not work once they were applied.

use std::net::IpAddr;

use egress_policy::{Code, CompiledPolicy, Credential, Diagnostic, Diagnostics, Facts, Point, labels};
use egress_tiers::{Profile, UpstreamProxy};

use super::claims;
use super::gateway_key::gateway_location;
use crate::spec::decryption::CA_SECRET;
use crate::spec::layout::Layout;
use crate::spec::names::{GATEWAY_LABEL, SIDECAR_LABEL, TIER_LABEL, object_name};
use crate::spec::settings::ContainerSettings;

/// A Service's name is a DNS label.
const MAX_SERVICE_NAME: usize = 63;

/// Checks that a gateway can be built for a policy.
pub(super) fn check_gateway(compiled: &CompiledPolicy) -> Result<(), Diagnostic> {
    let policy = &compiled.policy;
    if compiled.facts.dns.is_none() {
        return Ok(());
    }
    let service = object_name(compiled.name());
    if service.len() > MAX_SERVICE_NAME {
        let error = Diagnostic::error(Code::InvalidValue, format!("`{service}` is too long for a Service's name"));
        let help =
            format!("give the policy a `name` of at most {} characters", MAX_SERVICE_NAME - object_name("").len());
        return Err(error.at(policy.name.as_ref().map_or(&policy.location, |name| &name.location), "").help(help));
    }
    let selector = compiled.pod_selector();
    if let Some(label) = [GATEWAY_LABEL, SIDECAR_LABEL].into_iter().find(|label| selector.contains_key(*label)) {
        let message =
            format!("`podSelector` requires the label `{label}`, which no workload has in the gateway layout");
        let error = Diagnostic::error(Code::Conflict, message).at(&policy.location, "in this policy");
        return Err(error.help("select the pods by another label"));
    }
    let Some(address) = compiled.gateway_address() else { return Ok(()) };
    let Some(reason) = why_not_a_service_address(address, &compiled.facts) else { return Ok(()) };
    let error = Diagnostic::error(Code::InvalidValue, format!("the gateway's address, {address}, {reason}"));
    let help = "use a free IP address in the cluster's Service range; `egress-compile discover` suggests one";
    Err(error.at(gateway_location(compiled), "").help(help))
}

/// Reports what would keep a policy's objects from working in `namespace`, with these settings.
pub(crate) fn check_deployable(
    policy: &CompiledPolicy,
    namespace: Option<&str>,
    profile: &Profile,
    settings: &ContainerSettings,
    diagnostics: &mut Diagnostics,
) {
    check_credential_sources(policy, diagnostics);
    check_sidecar_label(policy, diagnostics);
    claims::check_deployable(policy, profile, diagnostics);
    if let Some(location) = claims::location(&policy.policy).filter(|_| settings.token_secret.is_some()) {
        let message = "under `claims` the API refuses every write, so the token only restricts who may read the API";
        let help = "remove `--token-secret`, and change what a pod may reach with `egress-compile claim`";
        diagnostics.push(Diagnostic::warning(Code::Conflict, message).at(location, "").help(help));
    }
    let layout = Layout::of(policy);
    match layout {
        Layout::Sidecar => {}
        Layout::Gateway(_) => check_gateway_deployable(policy, namespace, settings, diagnostics),
    }
    if let Some(proxy) = &profile.upstream_proxy {
        diagnostics.take(check_upstream_proxy(proxy, layout, &profile.facts));
    }
}

/// Rejects a policy that selects its pods by the tier label, which injection removes.
pub(crate) fn check_injectable(policy: &CompiledPolicy, diagnostics: &mut Diagnostics) {
    if policy.pod_selector().contains_key(TIER_LABEL) {
        let message = format!("pods labelled `{TIER_LABEL}` get that tier's rules in addition to the policy's");
        let error = Diagnostic::error(Code::Conflict, message).at(&policy.policy.location, "in this policy");
        diagnostics.push(error.help("select the pods by another label"));
    }
}

fn check_sidecar_label(policy: &CompiledPolicy, diagnostics: &mut Diagnostics) {
    if let Some(other) = policy.pod_selector().get(SIDECAR_LABEL).filter(|other| *other != policy.name()) {
        let error = Diagnostic::error(Code::Conflict, format!("`podSelector` requires `{SIDECAR_LABEL}: {other}`"));
        let help = "that label names the policy that a pod's sidecar enforces; select the pods by another label";
        diagnostics.push(error.at(&policy.policy.location, "in this policy").help(help));
    }
}

/// Reports each credential whose `source` cannot be the name of its Secret.
fn check_credential_sources(policy: &CompiledPolicy, diagnostics: &mut Diagnostics) {
    for Credential { source, location, .. } in &policy.policy.credentials {
        if source == CA_SECRET || source.split('.').any(|part| labels::dns_label(part).is_err()) {
            let message = format!("`{source}` cannot be the name of a credential's Secret");
            let help = "give the credential a `source` that consists of lower-case letters, digits and `-`";
            diagnostics.push(Diagnostic::error(Code::InvalidValue, message).at(location, "").help(help));
        }
    }
}

fn check_gateway_deployable(
    policy: &CompiledPolicy,
    namespace: Option<&str>,
    settings: &ContainerSettings,
    diagnostics: &mut Diagnostics,
) {
    let mut reject = |code, message: &str, help: &str| {
        diagnostics.push(Diagnostic::error(code, message).at(gateway_location(policy), "").help(help));
    };
    if policy.facts.dns.is_none() {
        let help = "pass a cluster's profile with `--profile`, or use `compose --gateway`";
        reject(Code::Conflict, "the profile describes no cluster to run a gateway in", help);
    }
    if policy.gateway_address().is_some() && namespace.is_none() {
        let help = "give the policy a `namespace`, or pass `-n`";
        reject(Code::MissingKey, "a policy that sets `gateway.address` needs a known namespace", help);
    }
    if settings.token_secret.is_some() && policy.claims().is_none() && policy.gateway_replicas() > 1 {
        let help = "set `gateway: {replicas: 1}`, or remove the token and change the policy with `kubectl apply`";
        reject(Code::Conflict, "a gateway with several replicas cannot accept writes through its API", help);
    }
}

fn check_upstream_proxy(proxy: &UpstreamProxy, layout: Layout, facts: &Facts) -> Result<(), Diagnostic> {
    // A NetworkPolicy never sees a Service's IP address.
    let addresses = facts.matched_by(&proxy.addresses).subtract(&facts.matched_by(&facts.service_cidrs));
    let (code, message, help) = match (&proxy.pods, layout) {
        (Some(_), Layout::Gateway(_)) => return Ok(()),
        (Some(_), Layout::Sidecar) => (
            Code::Unsupported,
            "a sidecar cannot stop its workload from connecting directly to an upstream proxy that runs in pods",
            "use `layout: gateway`, or a proxy outside the cluster",
        ),
        (None, _) if addresses.is_empty() => (
            Code::MissingKey,
            "the NetworkPolicy needs the upstream proxy's IP addresses in order to allow it",
            "write `upstreamProxy: {url: …, addresses: [CIDR]}`, or use `pods` if the proxy is a Service in \
             the cluster",
        ),
        (None, _) => return Ok(()),
    };
    Err(Diagnostic::error(code, message).at(&proxy.location, "").help(help))
}

/// Returns why a Service cannot have this IP address, as far as the profile shows. The text continues "the address".
fn why_not_a_service_address(address: IpAddr, facts: &Facts) -> Option<&'static str> {
    let service_range = facts.service_cidrs.iter().find(|range| range.contains(&address));
    let mut allowing_private = Facts::default();
    allowing_private.protect_private = false;
    if !facts.ip_families.contains(address) {
        Some("belongs to an IP family that the profile's `ipFamilies` excludes")
    } else if facts.dns_addresses().any(|resolver| resolver == address) {
        Some("is the address of the cluster's DNS")
    } else if let Some(range) = service_range {
        let is_first = address == range.network() || Some(address) == range.network().successor();
        let is_broadcast = address.is_ipv4() && address == range.broadcast();
        (is_first || is_broadcast).then_some("is reserved by Kubernetes")
    } else if !facts.service_cidrs.is_empty() {
        Some("is outside the profile's `serviceCidrs`")
    } else if address.is_loopback() || address.is_unspecified() || !allowing_private.public().contains(address) {
        Some("is reserved")
    } else {
        facts.pod_cidrs.iter().any(|range| range.contains(&address)).then_some("is in the pods' range")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gateway_address_must_be_an_assignable_address_of_the_service_range() {
        let mut facts = Facts::default();
        facts.service_cidrs = vec!["10.43.0.0/16".parse().unwrap()];
        let is_usable = |address: &str| why_not_a_service_address(address.parse().unwrap(), &facts).is_none();
        assert_eq!(["10.43.0.2", "10.43.255.254"].map(is_usable), [true; 2]);
        assert_eq!(["10.43.0.0", "10.43.0.1", "10.43.255.255", "10.44.0.2", "127.0.0.1"].map(is_usable), [false; 5]);
    }
}
