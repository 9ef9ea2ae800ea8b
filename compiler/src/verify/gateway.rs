//! What the Job that uses a gateway tries, as arguments of `egress-sidecar probe`.

use egress_policy::sidecar_ports::PROXY;
use egress_policy::{Action, Evaluator, Expectation, Host, Protocol};
use egress_tiers::Profile;

use super::tries::{self, Tries};
use crate::inject::route;
use crate::layout::carriage::{Way, way};
use crate::review::simulator::Simulator;

/// `policy` is the copy under test. Its gateway may take `seconds` to start.
pub(super) fn tries(policy: &Evaluator, profile: &Profile, seconds: u32) -> Tries {
    let compiled = policy.compiled();
    let gateway = route::proxy_endpoint(compiled, None);
    let mut tries = Tries::default();
    tries.arguments.extend([format!("--wait-for={gateway}"), format!("--seconds={seconds}")]);
    match compiled.gateway_address() {
        Some(_) => tries.arguments.extend(tries::lookups(policy)),
        None => tries.arguments.push(format!("--proxy={gateway}")),
    }
    let simulator = Simulator::new(policy);
    for test in &compiled.policy.tests {
        match tries::obstacle(&simulator, test).or_else(|| obstacle(&simulator, profile, test)) {
            Some(reason) => tries.leave_out(test, reason),
            None => tries.add(policy, test),
        }
    }
    let is_carried =
        |to: &_| !matches!(way(policy, profile, to, Some(simulator.assumed_public_address())), Some(Way::None(_)));
    tries.arguments.extend(tries::allowed_domain(policy, is_carried));
    tries
}

fn obstacle(simulator: &Simulator<'_>, profile: &Profile, test: &Expectation) -> Option<&'static str> {
    let (policy, simulation) = (simulator.evaluator, simulator.simulate(&test.to, None));
    if test.expect == Action::Allow {
        let way = way(policy, profile, &test.to, simulation.address);
        return matches!(way, Some(Way::None(_))).then_some("the gateway does not carry it");
    }
    let resolves = simulation.lookup.is_some_and(|lookup| lookup.decision.verdict.passes());
    let is_heard = match (&test.to.host, test.to.port.parts()) {
        (Host::Name(_), Some((Protocol::Tcp, port))) => port == PROXY || policy.gateway_listeners().contains_key(&port),
        _ => false,
    };
    let has_address = policy.compiled().gateway_address().is_some();
    (has_address && resolves && is_heard).then_some("the gateway takes the connection before it learns the name")
}
