//! Checks that a grant changes something, and explains why if it does not.

use egress_policy::{Action, AddressSet, Basis, Evaluator, PortSet, Protocol, Rule, Target, compare};

use crate::system;

/// `before` and `after` are the policy without and with the `grants` of one entry.
pub fn require(before: &Evaluator, after: &Evaluator, grants: &[Rule]) -> Result<(), String> {
    let obstacles: Vec<String> = grants.iter().filter_map(|grant| obstacle(before, grant)).collect();
    if obstacles.len() < grants.len() && !compare::excess(after, before).is_ok_and(|gains| gains.is_empty()) {
        return Ok(());
    }
    let reason = obstacles.first().map_or("the policy already allows it", String::as_str);
    Err(format!("the grant would have no effect: {reason}"))
}

/// Returns why a grant can allow no connection, if it cannot.
fn obstacle(policy: &Evaluator, grant: &Rule) -> Option<String> {
    let ports = PortSet::from_port_ranges(grant.ports.port_ranges().filter(|range| range.protocol == Protocol::Tcp));
    let Some(&(first_port, _)) = ports.ranges().first() else {
        return Some("`run` supports only TCP and DNS".to_owned());
    };
    let on_the_host = || Some("that is this machine, which the command reaches only with `run --host-port`".to_owned());
    let addresses = match &grant.target {
        Target::Name { pattern, .. } if pattern.to_string() == "localhost" => return on_the_host(),
        Target::Name { pattern, .. } => {
            let denies = |name: String| denied_by(policy, policy.lookup(&name).decision.basis);
            let apex = if policy.compiled().policy.wildcard_apex { pattern.apex() } else { pattern.clone() };
            if let Some(reason) = denies(pattern.witness()).and(denies(apex.witness())) {
                return Some(reason);
            }
            policy.public().clone()
        }
        Target::Addresses { network: Some(network), .. } => {
            let is_single = network.prefix_len() == network.max_prefix_len();
            if network.addr().is_loopback() || (is_single && system::is_local(network.addr())) {
                return on_the_host();
            }
            AddressSet::from_networks([network])
        }
        Target::Addresses { network: None, .. } | Target::Pods(_) => return None,
    };
    let &(first_address, _) = addresses.ranges().first()?;
    if policy.denied().covers(&addresses, &ports) {
        return denied_by(policy, policy.connect(first_address, first_port, &[]).basis);
    }
    let is_closed = grant.pattern().is_some() && policy.closed().covers(&addresses, &ports);
    is_closed.then(|| "port 853 is for DNS over TLS, which no domain rule can allow".to_owned())
}

fn denied_by(policy: &Evaluator, basis: Basis) -> Option<String> {
    let Basis::Rule(id) = basis else { return None };
    let rule = policy.rule(id).filter(|rule| rule.action == Action::Deny)?;
    let kind = if policy.is_guardrail(id) { "guardrail" } else { "rule" };
    Some(format!("the {kind} `{rule:#}` blocks it, and a grant never lifts a deny"))
}
