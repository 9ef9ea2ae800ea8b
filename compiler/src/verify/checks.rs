//! Chooses the checks for the injected Job, as arguments of `egress-sidecar probe`: DNS lookups, and the policy's own
//! tests.

use egress_policy::{Action, Destination, Diagnostic, Evaluator, Expectation, Host, Port, Protocol, Time, Verdict};

use crate::review::request::has_request_rules;
use crate::review::simulator::Simulator;

#[derive(Default)]
pub(super) struct ProbeChecks {
    pub arguments: Vec<String>,
    /// One line for each test that a pod cannot run.
    pub skipped: Vec<String>,
}

impl ProbeChecks {
    pub fn add(&mut self, policy: &Evaluator, test: &Expectation) {
        let flag = if test.expect == Action::Allow { "--open" } else { "--closed" };
        self.arguments.push(format!("{flag}={}", reachable_destination(policy, &test.to)));
    }

    pub fn skip(&mut self, test: &Expectation, reason: &str) {
        self.skipped.push(format!("Not tested: {} ({}), because {reason}.", test.to, test.location));
    }
}

/// Removes request rules and credentials from a policy, because the probe sends no HTTP request and gets no secret.
/// Also returns a line for each test that this removes.
pub(super) fn without_requests(policy: &Evaluator) -> Result<(Evaluator, Vec<String>), Diagnostic> {
    let (mut compiled, mut checks) = (policy.compiled().clone(), ProbeChecks::default());
    for test in
        compiled.policy.tests.extract_if(.., |test| test.request.is_some() && has_request_rules(policy, &test.to))
    {
        checks.skip(&test, "the probe sends no HTTP requests");
    }
    compiled.policy.inspect = policy.inspects();
    // Without its request rules, the copy may exceed the ceiling. Only the probe runs under it.
    compiled.guardrails = compiled.guardrails.only_denies();
    compiled.policy.credentials.clear();
    compiled.policy.decrypt = egress_policy::Decrypt::Needed;
    compiled.policy.explain_denials = false;
    compiled.policy.rules.retain(|rule| rule.action == Action::Allow || rule.http.is_empty());
    compiled.policy.rules.iter_mut().for_each(|rule| rule.http.clear());
    Ok((Evaluator::new(compiled)?, checks.skipped))
}

pub(super) fn for_sidecar(policy: &Evaluator) -> ProbeChecks {
    let mut checks = ProbeChecks { arguments: lookups(policy), skipped: Vec::new() };
    let simulator = Simulator::new(policy);
    for test in &policy.compiled().policy.tests {
        match skip_reason(&simulator, test) {
            Some(reason) => checks.skip(test, reason),
            None => checks.add(policy, test),
        }
    }
    checks.arguments.extend(allowed_domain(policy, |_| true));
    checks
}

/// Returns the external domains that the policy allows, each with a TCP port of its rule. Exact domains come first,
/// because the base domain of a wildcard may not exist.
///
/// Rules with `expires` are left out, because they may have ended by the time the Job runs.
fn allowed_destinations(policy: &Evaluator) -> Vec<Destination> {
    let Ok(policy) = policy.at(Time::MAX) else { return Vec::new() };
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

/// Returns a check that connects to one allowed domain for which `is_testable` is true, unless the policy's own tests
/// already connect to one.
pub(super) fn allowed_domain(policy: &Evaluator, is_testable: impl Fn(&Destination) -> bool) -> Option<String> {
    let simulator = Simulator::new(policy);
    let connects_by_name = |test: &Expectation| {
        test.expect == Action::Allow && matches!(test.to.host, Host::Name(_)) && skip_reason(&simulator, test).is_none()
    };
    if policy.compiled().policy.tests.iter().any(connects_by_name) {
        return None;
    }
    let permanent = policy.at(Time::MAX).ok()?;
    let simulator = Simulator::new(&permanent);
    let is_open = |to: &Destination| {
        let is_tcp = matches!(to.port.parts(), Some((Protocol::Tcp, port)) if port != 53);
        is_tcp && simulator.simulate(to, None).decision.verdict == Verdict::Allowed && is_testable(to)
    };
    allowed_destinations(policy).into_iter().find(is_open).map(|to| format!("--reach={to}"))
}

/// Returns the DNS checks, as far as the policy has suitable domains: a Service and an external domain that must
/// resolve, and an existing domain that must be blocked.
pub(super) fn lookups(policy: &Evaluator) -> Vec<String> {
    let service = format!("kubernetes.default.svc.{}", policy.compiled().facts.cluster_domain);
    let resolves = |name: &String| policy.lookup(name).decision.verdict.passes();
    let always_resolves =
        |name: &String| policy.at(Time::MAX).is_ok_and(|policy| policy.lookup(name).decision.verdict.passes());
    let answered = Some(service.clone()).filter(always_resolves).into_iter().chain(allowed_external_domain(policy));
    let denied = [service, "example.com".to_owned()].into_iter().find(|name| !resolves(name));
    answered.map(|name| format!("--lookup={name}.")).chain(denied.map(|name| format!("--no-name={name}."))).collect()
}

/// Returns an external domain that the policy allows, and that is likely to exist.
pub(super) fn allowed_external_domain(policy: &Evaluator) -> Option<String> {
    allowed_destinations(policy).into_iter().find_map(|to| match to.host {
        Host::Name(name) => Some(name.to_string()),
        _ => None,
    })
}

fn reachable_destination(policy: &Evaluator, to: &Destination) -> Destination {
    match to.host {
        Host::Address(address) => {
            Destination { host: Host::Address(policy.compiled().facts.reached_at(address)), port: to.port }
        }
        _ => to.clone(),
    }
}

/// Returns why a pod cannot run a test, if it cannot.
pub(super) fn skip_reason(simulator: &Simulator<'_>, test: &Expectation) -> Option<&'static str> {
    if matches!(test.to.host, Host::Pod { .. }) {
        return Some("pod labels give no IP address to connect to");
    }
    if test.address.is_some() {
        return Some("a real DNS lookup may not return the test's `address`");
    }
    match test.to.port.parts() {
        Some((Protocol::Tcp, 53)) => return Some("the sidecar answers port 53 itself"),
        Some((Protocol::Tcp, _)) => {}
        _ => return Some("only TCP shows whether a port is open"),
    }
    (simulator.simulate(&test.to, None).decision.verdict == Verdict::WouldBlock).then_some("`audit: true` allows it")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::review::test_policies::{evaluator, with_rules};

    #[test]
    fn an_exact_domain_is_preferred_to_a_wildcard_and_is_reached_on_a_port_of_its_rule() {
        let policy = with_rules("{action: allow, target: '*.a.test'}, {action: allow, target: b.test, ports: [22]}");
        let expected = ["--lookup=b.test.", "--no-name=kubernetes.default.svc.cluster.local.", "--reach=b.test:22"];
        assert_eq!(for_sidecar(&policy).arguments, expected);
    }

    #[test]
    fn no_generated_check_depends_on_whether_a_rule_has_expired() {
        let policy = with_rules(
            "{action: allow, target: a.test, expires: 2027-01-31}, {action: allow, target: b.test, ports: [22]},
             {action: allow, target: '*.cluster.local', expires: 2027-01-31}",
        );
        assert_eq!(for_sidecar(&policy).arguments, ["--lookup=b.test.", "--no-name=example.com.", "--reach=b.test:22"]);
    }

    #[test]
    fn a_test_that_a_pod_cannot_run_is_skipped() {
        let policy = evaluator(
            "{tier: isolated, tests: [{to: 'a.test:123/udp', expect: deny}, {to: 'a.test:80', expect: deny}]}",
        );
        let checks = for_sidecar(&policy);
        assert_eq!(checks.arguments.last().unwrap(), "--closed=a.test:80");
        assert_eq!(
            checks.skipped,
            ["Not tested: a.test:123/udp (policy.yaml:1), because only TCP shows whether a port is open."]
        );
    }
}
