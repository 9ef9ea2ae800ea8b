//! What the protected Job tries, as arguments of `egress-sidecar probe`: lookups, and the policy's own tests.

use egress_policy::{Action, Destination, Diagnostic, Evaluator, Expectation, Host, Port, Protocol, Verdict};

use crate::review::request::has_request_rules;
use crate::review::simulator::Simulator;

#[derive(Default)]
pub(super) struct Tries {
    pub arguments: Vec<String>,
    /// A line for each test that a pod cannot try.
    pub left_out: Vec<String>,
}

impl Tries {
    pub fn add(&mut self, policy: &Evaluator, test: &Expectation) {
        let flag = if test.expect == Action::Allow { "--open" } else { "--closed" };
        self.arguments.push(format!("{flag}={}", reached(policy, &test.to)));
    }

    pub fn leave_out(&mut self, test: &Expectation, reason: &str) {
        self.left_out.push(format!("Not tried: {} ({}), since {reason}.", test.to, test.location));
    }
}

/// The policy as far as a probe can try it, which sends no request and is given no secret. Also the tests left out.
pub(super) fn without_requests(policy: &Evaluator) -> Result<(Evaluator, Vec<String>), Diagnostic> {
    let (mut compiled, mut tries) = (policy.compiled().clone(), Tries::default());
    for test in
        compiled.policy.tests.extract_if(.., |test| test.request.is_some() && has_request_rules(policy, &test.to))
    {
        tries.leave_out(&test, "a probe sends no request");
    }
    compiled.policy.inspect = policy.inspects();
    compiled.policy.credentials.clear();
    compiled.policy.decrypt = egress_policy::Decrypt::Needed;
    compiled.policy.rules.retain(|rule| rule.action == Action::Allow || rule.http.is_empty());
    compiled.policy.rules.iter_mut().for_each(|rule| rule.http.clear());
    Ok((Evaluator::new(compiled)?, tries.left_out))
}

pub(super) fn of(policy: &Evaluator) -> Tries {
    let mut tries = Tries { arguments: lookups(policy), left_out: Vec::new() };
    let simulator = Simulator::new(policy);
    for test in &policy.compiled().policy.tests {
        match obstacle(&simulator, test) {
            Some(reason) => tries.leave_out(test, reason),
            None => tries.add(policy, test),
        }
    }
    tries.arguments.extend(allowed_domain(policy, |_| true));
    tries
}

/// Names outside the cluster that the policy allows, each with a TCP port of its rule. Exact names come first, since a
/// wildcard's own name need not exist.
fn allowed_names(policy: &Evaluator) -> Vec<Destination> {
    let mut rules: Vec<_> =
        policy.live_name_allows().filter_map(|(_, rule)| Some((rule.pattern()?, &rule.ports))).collect();
    rules.retain(|(pattern, _)| {
        !pattern.is_starred() && !policy.compiled().facts.is_service_name(pattern.base.as_str())
    });
    rules.sort_by_key(|(pattern, _)| !pattern.is_exact());
    let mut names = Vec::new();
    for (pattern, ports) in rules {
        let listed = ports.port_ranges().filter(|range| range.protocol == Protocol::Tcp).map(|range| range.first);
        let port = [443].into_iter().chain(listed).map(Port::tcp).find(|port| ports.contains(*port));
        let hosts = [pattern.base.to_string(), format!("www.{}", pattern.base)].into_iter();
        let hosts =
            hosts.filter(|name| policy.lookup(name).decision.verdict.passes()).filter_map(|name| name.parse().ok());
        names.extend(
            hosts.take(1).map(|name| Destination { host: Host::Name(name), port: port.unwrap_or(Port::OTHER) }),
        );
    }
    names
}

/// A connection to one allowed domain that `can_try` accepts, unless the policy's own tests make one.
pub(super) fn allowed_domain(policy: &Evaluator, can_try: impl Fn(&Destination) -> bool) -> Option<String> {
    let simulator = Simulator::new(policy);
    let connects_by_name = |test: &Expectation| {
        test.expect == Action::Allow && matches!(test.to.host, Host::Name(_)) && obstacle(&simulator, test).is_none()
    };
    if policy.compiled().policy.tests.iter().any(connects_by_name) {
        return None;
    }
    let is_open = |to: &Destination| {
        let is_tcp = matches!(to.port.parts(), Some((Protocol::Tcp, port)) if port != 53);
        is_tcp && simulator.simulate(to, None).decision.verdict == Verdict::Allowed && can_try(to)
    };
    allowed_names(policy).into_iter().find(is_open).map(|to| format!("--reach={to}"))
}

/// The names that the sidecar must pass to the cluster's DNS, a Service's and an outside one, and one that exists and
/// that it must deny, as far as the policy has such names.
pub(super) fn lookups(policy: &Evaluator) -> Vec<String> {
    let service = format!("kubernetes.default.svc.{}", policy.compiled().facts.cluster_domain);
    let resolves = |name: &String| policy.lookup(name).decision.verdict.passes();
    let outside = allowed_names(policy).into_iter().find_map(|to| match to.host {
        Host::Name(name) => Some(name.to_string()),
        _ => None,
    });
    let answered = Some(service.clone()).filter(resolves).into_iter().chain(outside);
    let denied = [service, "example.com".to_owned()].into_iter().find(|name| !resolves(name));
    answered.map(|name| format!("--lookup={name}.")).chain(denied.map(|name| format!("--no-name={name}."))).collect()
}

fn reached(policy: &Evaluator, to: &Destination) -> Destination {
    match to.host {
        Host::Address(address) => {
            Destination { host: Host::Address(policy.compiled().facts.reached_at(address)), port: to.port }
        }
        _ => to.clone(),
    }
}

pub(super) fn obstacle(simulator: &Simulator<'_>, test: &Expectation) -> Option<&'static str> {
    if matches!(test.to.host, Host::Pod { .. }) {
        return Some("labels give no address to connect to");
    }
    if test.address.is_some() {
        return Some("a real lookup need not give its `address`");
    }
    match test.to.port.parts() {
        Some((Protocol::Tcp, 53)) => return Some("the sidecar answers port 53 itself"),
        Some((Protocol::Tcp, _)) => {}
        _ => return Some("only TCP shows whether a port is open"),
    }
    (simulator.simulate(&test.to, None).decision.verdict == Verdict::WouldBlock)
        .then_some("`audit: true` lets it through")
}
