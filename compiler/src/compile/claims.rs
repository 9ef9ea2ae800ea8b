//! Checks that the claims of a policy with `claims` can be delivered and enforced.

use egress_policy::{Code, CompiledPolicy, Diagnostic, Diagnostics, Facts, Location, Policy};
use egress_tiers::{ApiServer, Profile};

use crate::spec::layout::Layout;

/// Returns the location of the `claims` key, if the policy has one.
pub(crate) fn location(policy: &Policy) -> Option<&Location> {
    policy.claims.as_ref().map(|claims| &claims.location)
}

/// Rejects `claims` for a command whose output has no pods to annotate. `runtime` names where that output runs.
pub(crate) fn refuse_outside_kubernetes(policy: &Policy, runtime: &str) -> Result<(), Diagnostic> {
    let Some(location) = location(policy) else { return Ok(()) };
    let message =
        format!("`claims` works only on Kubernetes, because {runtime} has no pod annotation to read a claim from");
    let help = "remove `claims`, and give each workload a policy with only the rules that it needs";
    Err(Diagnostic::error(Code::Unsupported, message).at(location, "").help(help))
}

/// Reports each thing that a gateway lacks in order to enforce claims.
pub(crate) fn check_deployable(policy: &CompiledPolicy, profile: &Profile, diagnostics: &mut Diagnostics) {
    let Some(location) = location(&policy.policy).filter(|_| watches_pods(policy)) else { return };
    let mut reject = |code, lack: &str, help: &str| {
        let message = format!("in the gateway layout, `claims` needs {lack}");
        diagnostics.push(Diagnostic::error(code, message).at(location, "").help(help));
    };
    if policy.gateway_address().is_none() {
        let help = "set `gateway: {address: …}` to a free Service IP address; `egress-compile discover` suggests one";
        reject(Code::MissingKey, "a gateway address, so that each claim also restricts DNS lookups", help);
    }
    if !profile.start_gate.is_on() {
        let help = "remove `startGate: false` from the profile, or use the sidecar layout";
        reject(Code::Conflict, "the start gate, which tells the gateway which pod has an IP address", help);
    }
    match &profile.api_server {
        None => {
            let help = "set `apiServer: [ADDRESS:PORT]` in the profile; `egress-compile discover` writes it";
            reject(Code::MissingKey, "the API server's addresses, so that the gateway may watch pods", help);
        }
        Some(api_server) => drop(diagnostics.take(check_api_server(api_server, &profile.facts))),
    }
}

/// Returns whether the policy has a gateway that connects to the API server.
pub(crate) fn watches_pods(policy: &CompiledPolicy) -> bool {
    match Layout::of(policy) {
        Layout::Gateway(_) => policy.claims().is_some(),
        Layout::Sidecar => false,
    }
}

/// Protects the API server's addresses in a policy whose gateway may connect to them. The gateway's NetworkPolicy then
/// no longer stops its clients from getting there, so the gateway must, even under a rule for a range around them.
///
/// A whole range in `apiServer` is left as it is, since it has other servers too. The gateway forwards to an address in
/// it only under a rule that its NetworkPolicy would have opened anyway.
pub(super) fn protect_api_server(policy: &mut CompiledPolicy, profile: &Profile) {
    let Some(api_server) = profile.api_server.as_ref().filter(|_| watches_pods(policy)) else { return };
    for (range, _) in &api_server.endpoints {
        if range.prefix_len() == range.max_prefix_len() && !policy.facts.protected_cidrs.contains(range) {
            policy.facts.protected_cidrs.push(*range);
        }
    }
}

fn check_api_server(api_server: &ApiServer, facts: &Facts) -> Result<(), Diagnostic> {
    let addresses = facts.matched_by(api_server.endpoints.iter().map(|(range, _)| range));
    if !addresses.subtract(&facts.matched_by(&facts.service_cidrs)).is_empty() {
        return Ok(());
    }
    let message = "`apiServer` lists no endpoint that a NetworkPolicy can match";
    let help = "a NetworkPolicy sees the addresses behind the Service, so add those that \
        `kubectl get endpointslices -n default kubernetes` shows";
    Err(Diagnostic::error(Code::InvalidValue, message).at(&api_server.location, "").help(help))
}
