//! What the protected Job tries, as arguments of `egress-sidecar probe`: lookups, and the policy's own tests.

use egress_policy::{Action, Destination, Diagnostic, Evaluator, Expectation, Host, Protocol, Verdict};

use crate::review::judge::Judge;
use crate::review::request::is_decrypted;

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
    for test in compiled.policy.tests.extract_if(.., |test| test.request.is_some() && is_decrypted(policy, &test.to)) {
        tries.leave_out(&test, "a probe sends no request");
    }
    compiled.policy.inspect = policy.inspects();
    compiled.policy.credentials.clear();
    compiled.policy.rules.retain(|rule| rule.action == Action::Allow || rule.http.is_empty());
    compiled.policy.rules.iter_mut().for_each(|rule| rule.http.clear());
    Ok((Evaluator::new(compiled)?, tries.left_out))
}

pub(super) fn of(policy: &Evaluator) -> Tries {
    let mut tries = Tries { arguments: lookups(policy), left_out: Vec::new() };
    let judge = Judge::new(policy);
    for test in &policy.compiled().policy.tests {
        match obstacle(&judge, test) {
            Some(reason) => tries.leave_out(test, reason),
            None => tries.add(policy, test),
        }
    }
    tries
}

/// One name that the sidecar must pass to the cluster's DNS, and one that exists and that it must deny, if the
/// policy has such names.
pub(super) fn lookups(policy: &Evaluator) -> Vec<String> {
    let service = format!("kubernetes.default.svc.{}", policy.compiled().facts.cluster_domain);
    let allowed = policy.live_name_allows().filter_map(|(_, rule)| rule.pattern()).filter(|it| !it.is_starred());
    let allowed = allowed.flat_map(|pattern| [pattern.base.to_string(), format!("www.{}", pattern.base)]);
    let resolves = |name: &String| policy.lookup(name).decision.verdict.passes();

    let answered = [service.clone()].into_iter().chain(allowed).find(resolves);
    let denied = [service, "example.com".to_owned()].into_iter().find(|name| !resolves(name));
    let answered = answered.map(|name| format!("--lookup={name}."));
    answered.into_iter().chain(denied.map(|name| format!("--no-name={name}."))).collect()
}

fn reached(policy: &Evaluator, to: &Destination) -> Destination {
    match to.host {
        Host::Address(address) => {
            Destination { host: Host::Address(policy.compiled().facts.reached_at(address)), port: to.port }
        }
        _ => to.clone(),
    }
}

pub(super) fn obstacle(judge: &Judge<'_>, test: &Expectation) -> Option<&'static str> {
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
    (judge.judge(&test.to, None).decision.verdict == Verdict::WouldBlock).then_some("`audit: true` lets it through")
}
