//! Chooses the checks for the Job that uses a gateway, as arguments of `egress-sidecar probe`.

use egress_policy::sidecar_ports::PROXY;
use egress_policy::{Action, Evaluator, Expectation, Host, Protocol};
use egress_tiers::Profile;

use super::checks::{self, ProbeChecks};
use crate::compile::gateway_path::{GatewayPath, gateway_path};
use crate::review::simulator::Simulator;
use crate::spec::client::proxy_endpoint;

/// `policy` is the copy under test. The Job waits up to `seconds` for its gateway to start.
pub(super) fn checks(policy: &Evaluator, profile: &Profile, seconds: u32) -> ProbeChecks {
    let compiled = policy.compiled();
    let gateway = proxy_endpoint(compiled, None);
    let mut checks = ProbeChecks::default();
    checks.arguments.extend([format!("--wait-for={gateway}"), format!("--seconds={seconds}")]);
    match compiled.gateway_address() {
        Some(_) => checks.arguments.extend(checks::lookups(policy)),
        None => checks.arguments.push(format!("--proxy={gateway}")),
    }
    let simulator = Simulator::new(policy);
    for test in &compiled.policy.tests {
        match checks::skip_reason(&simulator, test).or_else(|| skip_reason(&simulator, profile, test)) {
            Some(reason) => checks.skip(test, reason),
            None => checks.add(policy, test),
        }
    }
    let is_forwarded = |to: &_| {
        !matches!(
            gateway_path(policy, profile, to, Some(simulator.assumed_public_address())),
            Some(GatewayPath::Blocked(_))
        )
    };
    checks.arguments.extend(checks::allowed_domain(policy, is_forwarded));
    checks
}

fn skip_reason(simulator: &Simulator<'_>, profile: &Profile, test: &Expectation) -> Option<&'static str> {
    let (policy, simulation) = (simulator.evaluator, simulator.simulate(&test.to, None));
    if test.expect == Action::Allow {
        let path = gateway_path(policy, profile, &test.to, simulation.address);
        return matches!(path, Some(GatewayPath::Blocked(_))).then_some("the gateway does not forward it");
    }
    let resolves = simulation.lookup.is_some_and(|lookup| lookup.decision.verdict.passes());
    let has_listener = match (&test.to.host, test.to.port.parts()) {
        (Host::Name(_), Some((Protocol::Tcp, port))) => port == PROXY || policy.gateway_listeners().contains_key(&port),
        _ => false,
    };
    let has_address = policy.compiled().gateway_address().is_some();
    (has_address && resolves && has_listener)
        .then_some("the gateway accepts the connection before it sees the domain name")
}
