//! Settles a policy's layout, and checks that a gateway can be built for it.

pub(crate) mod carriage;
mod proxy_bypass;
pub(crate) mod warnings;

use std::net::IpAddr;

use egress_policy::{
    Code, CompiledPolicy, Diagnostic, Diagnostics, Facts, GatewaySettings, Layout, Located, Location, Point,
};
use egress_tiers::Profile;

use crate::inject::Settings;
use crate::render::{GATEWAY_LABEL, SIDECAR_LABEL, object_name};

/// A Service's name is a DNS label.
const MAX_SERVICE_NAME: usize = 63;

pub(crate) fn is_gateway(policy: &CompiledPolicy) -> bool {
    policy.layout() == Layout::Gateway
}

/// Whether the gateway is its clients' resolver, and takes their connections with no proxy variable.
///
/// Outside Kubernetes it always is: Compose gives it an address on each workload's network.
pub(crate) fn is_transparent(policy: &CompiledPolicy) -> bool {
    is_gateway(policy) && (policy.gateway_address().is_some() || policy.facts.dns.is_none())
}

/// Where to point at a problem with the gateway.
pub(crate) fn location(policy: &CompiledPolicy) -> &Location {
    let of_layout = policy.policy.layout.as_ref().map(|layout| &layout.location);
    let of_gateway = policy.policy.gateway.as_ref().map(|gateway| &gateway.location);
    of_gateway.or(of_layout).unwrap_or(&policy.policy.location)
}

/// Gives a policy with no layout the profile's, and refuses settings that its layout cannot honour.
pub(crate) fn settle(mut compiled: CompiledPolicy, profile: &Profile) -> Result<CompiledPolicy, Diagnostic> {
    if compiled.policy.layout.is_none() && profile.layout != Layout::Sidecar {
        compiled.policy.layout = Some(Located { value: profile.layout, location: compiled.policy.location.clone() });
    }
    if is_gateway(&compiled) {
        check_gateway(&compiled)?;
        return Ok(compiled);
    }
    if let Some(gateway) = &compiled.policy.gateway {
        let error = Diagnostic::error(Code::Conflict, "`gateway` has no meaning in the sidecar layout");
        return Err(error.at(&gateway.location, "").help("add `layout: gateway`, or remove `gateway`"));
    }
    // The NetworkPolicy opens the company's proxy to the whole pod, so the sidecar must not leave it to the CNI.
    if let Some(proxy) = profile.upstream_proxy.as_ref().filter(|_| compiled.facts.dns.is_some()) {
        compiled.withheld.extend(&proxy.addresses);
    }
    Ok(compiled)
}

/// Writes down what a gateway must know of its layout, and for a sidecar nothing, so that any release reads it.
pub(crate) fn spell_out(compiled: &mut CompiledPolicy) {
    if !is_gateway(compiled) {
        (compiled.policy.layout, compiled.policy.gateway) = (None, None);
        return;
    }
    let replicas = compiled.gateway_replicas();
    settings(compiled).replicas = Some(replicas);
}

/// The policy's `gateway`, made if it is absent.
pub(crate) fn settings(compiled: &mut CompiledPolicy) -> &mut GatewaySettings {
    let location = location(compiled).clone();
    compiled.policy.gateway.get_or_insert_with(|| GatewaySettings::new(location))
}

pub(crate) fn check_gateway(compiled: &CompiledPolicy) -> Result<(), Diagnostic> {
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
        let message = format!("`podSelector` asks for the label `{label}`, which no workload has in this layout");
        let error = Diagnostic::error(Code::Conflict, message).at(&policy.location, "in this policy");
        return Err(error.help("select the pods by another label"));
    }
    let Some(address) = compiled.gateway_address() else { return Ok(()) };
    let Some(reason) = unfit(address, &compiled.facts) else { return Ok(()) };
    let error = Diagnostic::error(Code::InvalidValue, format!("the gateway's address, {address}, {reason}"));
    let help = "give a free address of the cluster's Service range; `egress-compile discover` suggests one";
    Err(error.at(location(compiled), "").help(help))
}

/// Reports what keeps a policy's objects from working in `namespace`, with these settings.
pub(crate) fn check_delivery(
    policy: &CompiledPolicy,
    namespace: Option<&str>,
    profile: &Profile,
    settings: &Settings,
    diagnostics: &mut Diagnostics,
) {
    let mut refuse = |code, message: &str, at: &Location, help: &str| {
        diagnostics.push(Diagnostic::error(code, message).at(at, "").help(help));
    };
    if is_gateway(policy) && policy.facts.dns.is_none() {
        let help = "give a cluster's with `--profile`, or use `compose --gateway`";
        refuse(Code::Conflict, "the profile describes no cluster to run a gateway in", location(policy), help);
    }
    if policy.gateway_address().is_some() && namespace.is_none() {
        let help = "give the policy a `namespace`, or pass `-n`";
        refuse(Code::MissingKey, "a gateway with an address needs a known namespace", location(policy), help);
    }
    if is_gateway(policy) && settings.token_secret.is_some() && policy.gateway_replicas() > 1 {
        let help = "set `gateway: {replicas: 1}`, or drop the token and apply each change of policy";
        refuse(Code::Conflict, "several gateways take no writes through their API", location(policy), help);
    }
    let Some(proxy) = &profile.upstream_proxy else { return };
    // A NetworkPolicy never sees a Service's address.
    let facts = &profile.facts;
    let addresses = facts.matched_by(&proxy.addresses).subtract(&facts.matched_by(&facts.service_cidrs));
    if proxy.pods.is_some() && !is_gateway(policy) {
        let help = "use `layout: gateway`, or a proxy outside the cluster";
        refuse(Code::Unsupported, "a sidecar cannot keep its workload from a proxy's pods", &proxy.location, help);
    } else if proxy.pods.is_none() && addresses.is_empty() {
        let help = "write `upstreamProxy: {url: …, addresses: [CIDR]}`, or `pods` for a Service of the cluster";
        refuse(Code::MissingKey, "a NetworkPolicy needs the proxy's addresses to open it", &proxy.location, help);
    }
}

/// Why a Service cannot have this address, as far as the profile knows.
fn unfit(address: IpAddr, facts: &Facts) -> Option<&'static str> {
    let range = facts.service_cidrs.iter().find(|range| range.contains(&address));
    let mut no_private = Facts::default();
    no_private.protect_private = false;
    if !facts.ip_families.contains(address) {
        Some("is of a family that the profile's `ipFamilies` leaves out")
    } else if facts.dns_addresses().any(|resolver| resolver == address) {
        Some("is the cluster's resolver's")
    } else if let Some(range) = range {
        let is_first = address == range.network() || Some(address) == range.network().successor();
        let is_broadcast = address.is_ipv4() && address == range.broadcast();
        (is_first || is_broadcast).then_some("is one that Kubernetes keeps for itself")
    } else if !facts.service_cidrs.is_empty() {
        Some("is outside the profile's `serviceCidrs`")
    } else if address.is_loopback() || address.is_unspecified() || !no_private.public().contains(address) {
        Some("is reserved")
    } else {
        facts.pod_cidrs.iter().any(|range| range.contains(&address)).then_some("is in the pods' range")
    }
}
