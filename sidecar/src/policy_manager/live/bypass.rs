//! Refuses a grant that would widen the request rules of a domain, or give the command a way around them.

use egress_policy::{Action, AddressSet, DomainPattern, Evaluator, Port, PortSet, Rule, RuleMeaning, Target};
use ipnet::IpNet;

/// Returns the reason if one of the grants must not be added to `policy`.
pub fn refuse(policy: &Evaluator, grants: &[Rule]) -> Result<(), String> {
    // Expired request rules count, because their end must not make the whole domain available.
    let rules = policy.rules().map(|(_, rule)| rule).chain(policy.compiled().expired_rules());
    let request_rules: Vec<&Rule> = rules.filter(|rule| !rule.http.is_empty()).collect();
    for grant in grants {
        if !grant.http.is_empty() && !policy.decrypts() {
            return Err(format!(
                "`{grant:#}` needs TLS decryption, and the command was not started with a CA; give it to `run --allow`"
            ));
        }
        if request_rules.iter().any(|rule| repeats(grant, rule)) {
            continue;
        }
        if let Some(rule) = request_rules.iter().find(|rule| bypasses(grant, rule, policy)) {
            return Err(match grant.pattern() {
                Some(_) => format!(
                    "it would allow more than the request rule `{rule:#}` does; change that rule in the policy file"
                ),
                None => format!(
                    "an IP address could be used to bypass the request rule `{rule:#}`; allow a domain name instead"
                ),
            });
        }
    }
    Ok(())
}

/// Returns whether the grant allows the same requests as the rule, which is so when a domain set is granted again.
fn repeats(grant: &Rule, rule: &Rule) -> bool {
    grant.meaning() == RuleMeaning { expires: grant.meaning().expires, ..rule.meaning() }
}

fn bypasses(grant: &Rule, rule: &Rule, policy: &Evaluator) -> bool {
    let Target::Name { pattern, within } = &rule.target else { return false };
    match &grant.target {
        // A deny rule comes first, so it still applies on its own ports. A server may offer the same service on others.
        Target::Name { pattern: granted, .. } => {
            (rule.action == Action::Allow || !rule.ports.covers(&grant.ports))
                && overlap(pattern, granted, policy.compiled().policy.wildcard_apex)
        }
        // The domain may resolve to any address, now or later. A private one matters only on a port that serves it.
        Target::Addresses { network, .. } => {
            let ports = PortSet::union_of([&rule.ports, &PortSet::single(Port::tcp(80)), &PortSet::tcp_and_udp(443)]);
            let Some(network) = network else { return true };
            let addresses = AddressSet::from_networks([&policy.compiled().facts.judged_as(*network)]);
            grant.ports.overlaps(&ports)
                || addresses.overlaps(&reached_addresses(within, policy))
                || policy.allowed().overlaps(&addresses, &rule.ports)
        }
        Target::Pods(_) => false,
    }
}

fn reached_addresses(within: &[IpNet], policy: &Evaluator) -> AddressSet {
    AddressSet::from_networks(within).union(policy.public())
}

/// Returns whether some domain name matches both patterns.
fn overlap(first: &DomainPattern, second: &DomainPattern, wildcard_apex: bool) -> bool {
    let forms =
        |pattern: &DomainPattern| [pattern.clone(), if wildcard_apex { pattern.apex() } else { pattern.clone() }];
    // An intersection that is too large to list is certainly not empty.
    let shares = |a: &DomainPattern, b: &DomainPattern| a.intersection(b).is_none_or(|shared| !shared.is_empty());
    forms(first).iter().any(|a| forms(second).iter().any(|b| shares(a, b)))
}

#[cfg(test)]
mod tests {
    use egress_policy::read::allow_rules;

    use super::*;
    use crate::decision::snapshot_of;

    const POLICY: &str = "{tier: isolated, egress: [
        {action: allow, target: api.a.test, ports: [443], http: [{methods: [GET]}]},
        {action: allow, target: '*.b.test', ports: [8443], within: [10.1.0.0/16], http: [{methods: [GET]}]},
        {action: deny, target: c.test, http: [{paths: [/admin]}]},
        {action: allow, target: old.test, http: [{methods: [GET]}], expires: 2001-01-01},
        {action: allow, target: storage.googleapis.com, http: [{paths: [/mine]}]},
        {action: allow, target: 10.2.0.1, ports: [443]}]}";

    fn is_refused(policy: &str, entry: &str) -> bool {
        let policy = snapshot_of(policy).evaluator.at("2020-01-01".parse().unwrap()).unwrap();
        refuse(&policy, &allow_rules(entry).unwrap()).is_err()
    }

    #[test]
    fn no_name_wildcard_set_address_or_port_leads_around_a_request_rule() {
        let by_name =
            ["api.a.test:443", "api.a.test:22", "*.a.test:443", "*.api.a.test:80", "a*.a.test:443", "b.test:80"];
        let others = ["x.b.test:8443", "c.test", "c.test:8443", "old.test:443", "@go-storage", "ok.test, api.a.test"];
        let by_address = ["198.51.100.1:22", "0.0.0.0/0:22", "10.1.0.9:22", "10.2.0.1:22", "10.3.0.1:443", "10.3.0.1"];
        for entry in [by_name, others, by_address].concat() {
            assert!(is_refused(POLICY, entry), "{entry}");
        }
        for entry in ["a.test", "www.a.test:443", "x.api.a.test:443", "c.test:443", "@pypi", "10.3.0.1:5432"] {
            assert!(!is_refused(POLICY, entry), "{entry}");
        }
    }

    #[test]
    fn set_with_request_rules_needs_a_run_that_decrypts_and_can_be_granted_again() {
        assert!(is_refused("[a.test]", "@go-storage"));
        assert!(!is_refused("['@go-storage']", "@go-storage"));
        assert!(!is_refused("[a.test]", "198.51.100.1:443"));
    }
}
