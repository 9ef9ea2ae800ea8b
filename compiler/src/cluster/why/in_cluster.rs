//! Evaluates a connection to a Service or to pods: the DNS lookup, the sidecar's firewall, and the NetworkPolicies at
//! both ends.

use std::net::IpAddr;
use std::sync::Arc;

use egress_policy::advice::{Blocked, NoRule, narrowest_rule};
use egress_policy::{Action, Basis, Destination, Diagnostic, DomainPattern, Evaluator, Host};
use egress_policy::{Port, PortSet, Rule, RuleId, RuleMeaning, Target, read};

use super::active_policy::ActivePolicy;
use super::answer::{Advice, Answer};
use super::network_policies::{Direction, Endpoint, SelectingPolicies};
use super::resolve::InCluster;
use super::source_pod::SourcePod;
use crate::compile::gateway_path::{GatewayPath, gateway_path};
use crate::review::grant;
use crate::review::step::{self, Step, step};
use crate::review::suggestion::{self, AmendedPolicy, Position};
use crate::review::text::counted;
use crate::spec::layout::Layout;

impl SourcePod<'_> {
    /// `port` is the port that the source pod connects to, before a Service translates it.
    pub(super) fn evaluate_in_cluster(
        &self,
        target: &InCluster,
        port: Port,
        answer: &mut Answer,
    ) -> Result<(), Diagnostic> {
        let Some((_, target_port)) = target.backends.first() else {
            answer.add("destination", step(false, format!("{} has no endpoints on port {port}", target.title)));
            answer.advise(Advice::without_rules(
                "this is not caused by a policy; check the Service's endpoints and port",
            ));
            return Ok(());
        };
        answer.note(
            "destination",
            match target.is_assumed {
                true => format!(
                    "{}; no pod is ready, so a pod with the selector's labels is assumed, on port {target_port}",
                    target.title
                ),
                false => format!(
                    "{}: {} on port {target_port}",
                    target.title,
                    counted(target.backends.len(), "endpoint", "endpoints")
                ),
            },
        );
        let policy = self.policy.as_ref();
        if let Some(policy) = policy {
            answer.add("lookup", target.name.as_ref().map(|name| lookup(policy, name)));
            answer.add("firewall", firewall(policy.narrowed(), target, port));
        }
        let network_policy =
            first_blocking(target.backends.iter().map(|(to, port)| self.egress.evaluate(&self.endpoint, to, *port)));
        let only_claim_blocks = network_policy.as_ref().is_none_or(|step| step.passes)
            && policy.is_some_and(|policy| policy.is_served() && passes(&policy.evaluator, target, port));
        answer.add("NetworkPolicy", network_policy);
        if !answer.passes() {
            let advice = (!only_claim_blocks).then(|| self.advice(target, port)).transpose()?;
            let grants = self.grants(target, port, advice.as_ref().map(|advice| advice.rules.as_slice()));
            if only_claim_blocks && !grants.is_empty() {
                answer.add("claim", step(false, "blocks it, although the pool allows it"));
            }
            advice.into_iter().chain(grants).for_each(|advice| answer.advise(advice));
        }
        if policy.is_some_and(|policy| policy.is_start_gate_closed && is_delegated(&policy.evaluator, target, port)) {
            answer.add("start gate", step(false, "is closed, so the sidecar rejects connections to pods and Services"));
            answer.advise(Advice::without_rules(
                "check the sidecar's log to see why the start gate's canary is still reachable",
            ));
        }
        self.evaluate_ingress(target, answer)
    }

    /// Returns the grants that the pod's claim needs. Pod rules need none, but domain rules and IP rules do.
    /// `pool_rules` are the rules that the pool needs first, if it blocks the connection too.
    fn grants(&self, target: &InCluster, port: Port, pool_rules: Option<&[Rule]>) -> Vec<Advice> {
        let Some((claim, claimed)) = self.claim().and_then(|claim| Some((claim, claim.policy.as_ref()?))) else {
            return Vec::new();
        };
        let Ok(pool) = AmendedPolicy::new(&claimed.pool, pool_rules.unwrap_or_default(), Position::Last) else {
            return Vec::new();
        };
        let pool = Arc::new(pool.evaluator);
        let works = |entries: &Vec<String>| {
            let rules: Vec<Rule> = entries.iter().filter_map(|entry| read::allow_rules(entry).ok()).flatten().collect();
            let narrowed = pool.narrowed_at(&grant::with_rules_first(&claimed.claim, &rules, None), claimed.time);
            grant::excess(&rules, Some(&claimed.claim), &pool).is_empty()
                && narrowed.is_ok_and(|narrowed| passes(&narrowed, target, port))
        };
        let entry = |host| Destination { host, port }.to_string();
        let by_name =
            Vec::from_iter(target.name.as_ref().and_then(|name| name.parse().ok()).map(Host::Name).map(entry));
        let by_address: Vec<String> = destination_addresses(target).into_iter().map(Host::Address).map(entry).collect();
        let by_both = [by_name.clone(), by_address.clone()].concat();
        let entries = [Vec::new(), by_name, by_address, by_both].into_iter().find(works).unwrap_or_default();
        entries.iter().map(|entry| claim.advice_to_grant(entry)).collect()
    }

    fn evaluate_ingress(&self, target: &InCluster, answer: &mut Answer) -> Result<(), Diagnostic> {
        let mut steps = Vec::new();
        for (to, port) in &target.backends {
            let selecting = SelectingPolicies::read(self.cluster, to, Direction::Ingress)?;
            steps.extend((!selecting.is_empty()).then(|| selecting.evaluate(&self.endpoint, to, *port)));
        }
        let ingress = first_blocking(steps.into_iter());
        if ingress.as_ref().is_some_and(|step| !step.passes) {
            answer.advise(Advice::without_rules("allow ingress from this pod in a NetworkPolicy of the destination"));
        }
        answer.add("its ingress", ingress);
        Ok(())
    }

    fn advice(&self, target: &InCluster, port: Port) -> Result<Advice, Diagnostic> {
        let Some(policy) = &self.policy else { return Ok(self.advice_to_add(rules(target, port, None))) };
        if !policy.is_served() && target.name.is_some() && filters_lookups(policy) {
            return Ok(Advice::without_rules(
                "run `egress-compile status` to see why no sidecar or gateway is serving",
            ));
        }
        let profile = policy.profile()?;
        let blocked_by_layout = target.backends.iter().find_map(|(endpoint, port)| {
            let pod = endpoint.pod.as_ref()?;
            let to = Destination {
                host: Host::Pod { namespace: pod.namespace.clone(), labels: pod.labels.clone() },
                port: *port,
            };
            match gateway_path(&policy.evaluator, &profile, &to, None)? {
                GatewayPath::Blocked(reason) => Some(reason),
                _ => None,
            }
        });
        Ok(match blocked_by_layout {
            Some(reason) => Advice::without_rules(format!("use another port, because {reason}")),
            None => self.suggest_rules(policy, target, port),
        })
    }

    /// Returns the rules that allow the connection, or the reason why no rule would.
    fn suggest_rules(&self, policy: &ActivePolicy, target: &InCluster, port: Port) -> Advice {
        let rules = rules(target, port, Some(policy));
        let is_already_allowed = |suggested: &Rule| {
            policy.evaluator.rules().any(|(_, own)| {
                // A NetworkPolicy sees neither inspection nor HTTP requests, so those fields do not matter here.
                let RuleMeaning { action, target, ports, inspect: _, http: _, expires: _ } = own.meaning();
                action == Action::Allow && *target == suggested.target && ports.covers(&suggested.ports)
            })
        };
        if rules.iter().all(is_already_allowed)
            && firewall(&policy.evaluator, target, port).is_none_or(|step| step.passes)
        {
            return Advice::without_rules(
                "the policy allows it but its NetworkPolicy does not; compile and apply the policy again",
            );
        }
        if let Some(reason) = removed_protection(&policy.evaluator, target, &rules) {
            return Advice::because(reason);
        }
        let Ok(amended) = AmendedPolicy::new(&policy.evaluator, &rules, Position::Last) else {
            return self.advice_to_add(rules);
        };
        if target
            .name
            .as_ref()
            .is_some_and(|name| filters_lookups(policy) && !amended.evaluator.lookup(name).decision.verdict.passes())
        {
            return Advice::without_rules("a rule denies this domain; narrow that deny rule first");
        }
        if firewall(&amended.evaluator, target, port).is_some_and(|step| !step.passes) {
            return Advice::without_rules(
                "a pod rule would not help, because the sidecar does not delegate this IP address to the CNI; check \
                 `podCidrs`, `serviceCidrs` and `protectedCidrs` in the profile, and every `within` in the policy",
            );
        }
        // The compiler warns about a rule for a Service's name, because it cannot know that this Service has manually
        // managed endpoints, for which such a rule works.
        let mut advice = self.advice_to_add(rules);
        if amended.unreachable_pods_warning().is_some() {
            advice.text += ", with `# egress-ignore: unreachable-pods` after the first rule";
        }
        advice
    }
}

/// Returns the reason if these rules would let the pod avoid request rules, or reach a metadata address.
fn removed_protection(evaluator: &Evaluator, target: &InCluster, rules: &[Rule]) -> Option<NoRule> {
    // A pod rule also allows connections to the pods' own IP addresses, which no request rule applies to.
    if target.name.as_ref().is_some_and(|name| !evaluator.request_ports(name).is_empty()) {
        return Some(NoRule::BypassesRequestRules);
    }
    rules.iter().find_map(|rule| {
        let Target::Addresses { network: Some(network), .. } = &rule.target else { return None };
        let port = rule.ports.ranges().first().map(|(port, _)| *port);
        // The private addresses of a Service belong to its name, which has no request rules.
        let is_known = target.name.is_some() && !evaluator.public().contains(network.addr());
        match narrowest_rule(evaluator, &Blocked::new(None, Some(network.addr()), port, None)) {
            Err(reason @ NoRule::Metadata) => Some(reason),
            Err(reason @ NoRule::BypassesRequestRules) if !is_known => Some(reason),
            _ => None,
        }
    })
}

/// Returns whether the lookup and the sidecar's firewall let a connection through.
fn passes(evaluator: &Evaluator, target: &InCluster, port: Port) -> bool {
    let resolves = |name: &String| evaluator.lookup(name).decision.verdict.passes();
    (!Layout::of(evaluator.compiled()).filters_lookups() || target.name.as_ref().is_none_or(resolves))
        && firewall(evaluator, target, port).is_none_or(|step| step.passes)
}

/// Returns the first step that blocks the connection, or else the first step.
fn first_blocking(steps: impl Iterator<Item = Step>) -> Option<Step> {
    steps.min_by_key(|step| step.passes)
}

fn filters_lookups(policy: &ActivePolicy) -> bool {
    Layout::of(policy.evaluator.compiled()).filters_lookups()
}

fn lookup(policy: &ActivePolicy, name: &str) -> Step {
    match policy.narrowed().lookup(name).decision.verdict.passes() {
        _ if !filters_lookups(policy) => step(true, format!("sends {name} to the cluster's DNS without filtering")),
        _ if policy.enforcer.is_none() => step(false, "gets no answer, because no sidecar or gateway is serving"),
        _ if policy.claim.as_ref().is_some_and(|claim| claim.is_unknown_to_gateway) => {
            step(false, "is refused, because the gateway does not know this pod")
        }
        true => step(true, format!("resolves as {name}")),
        false => step(false, format!("returns NXDOMAIN for {name}")),
    }
}

/// Returns the IP addresses that the source pod connects to: the Service's cluster IP, or else the backends' own.
fn destination_addresses(target: &InCluster) -> Vec<IpAddr> {
    let own = || target.backends.iter().filter_map(|(endpoint, _)| endpoint.address).collect();
    target.cluster_ip.map_or_else(own, |address| vec![address])
}

fn allows(evaluator: &Evaluator, target: &InCluster) -> Vec<RuleId> {
    target.name.as_ref().map(|name| evaluator.lookup(name).allows).unwrap_or_default()
}

fn is_delegated(evaluator: &Evaluator, target: &InCluster, port: Port) -> bool {
    destination_addresses(target)
        .iter()
        .any(|address| evaluator.filter(*address, port, &allows(evaluator, target)).basis == Basis::LeftToCni)
}

/// Returns `None` in the gateway layout, and if there is no IP address to evaluate.
fn firewall(evaluator: &Evaluator, target: &InCluster, port: Port) -> Option<Step> {
    match Layout::of(evaluator.compiled()) {
        Layout::Sidecar => {}
        Layout::Gateway(_) => return None,
    }
    if PortSet::tcp_and_udp(53).contains(port) {
        return Some(step::dns_redirected());
    }
    let allows = allows(evaluator, target);
    first_blocking(destination_addresses(target).into_iter().map(|address| {
        match evaluator.filter(address, port, &allows) {
            decision if decision.basis == Basis::LeftToCni => step::delegated_to_cni(),
            decision if decision.verdict.passes() => step(true, "allows the connection"),
            _ => step(false, format!("rejects the connection to {address}")),
        }
    }))
}

/// Returns one pod rule for the target. If the target has no pod selector, returns a rule for each IP address and
/// domain that an enforcement layer sees instead.
fn rules(target: &InCluster, port: Port, policy: Option<&ActivePolicy>) -> Vec<Rule> {
    let allow = suggestion::allow;
    let are_pods = target.backends.iter().all(|(endpoint, _): &(Endpoint, Port)| endpoint.pod.is_some());
    if let Some(selector) = target.selector.clone().filter(|_| are_pods) {
        let ports = PortSet::from_ranges(target.backends.iter().map(|(_, port)| (*port, *port)));
        return vec![allow(Target::Pods(selector), ports)];
    }
    let host = |(address, port): (IpAddr, Port)| {
        allow(Target::Addresses { network: Some(address.into()), except: Vec::new() }, PortSet::single(port))
    };
    let mut rules = Vec::new();
    let unresolved = policy
        .zip(target.name.as_ref())
        .filter(|(policy, name)| filters_lookups(policy) && !policy.evaluator.lookup(name).decision.verdict.passes());
    if let Some(base) = unresolved.and_then(|(_, name)| name.parse().ok()) {
        let (pattern, within) = (
            DomainPattern { base, wildcard: false },
            destination_addresses(target).into_iter().map(Into::into).collect(),
        );
        rules.push(allow(Target::Name { pattern, within }, PortSet::single(port)));
    } else if policy.is_some_and(ActivePolicy::has_sidecar) {
        rules.extend(target.cluster_ip.map(|address| host((address, port))));
    }
    rules.extend(target.backends.iter().filter_map(|(endpoint, port)| Some((endpoint.address?, *port))).map(host));
    rules
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::review::test_policies::with_rules;

    #[test]
    fn service_gets_no_rule_that_bypasses_request_rules_or_opens_a_metadata_address() {
        let policy = with_rules("{action: allow, target: api.data.svc.cluster.local, http: [{paths: [/a]}]}");
        let reason = |service: &str, address: &str| {
            let target = InCluster {
                title: String::new(),
                name: Some(format!("{service}.data.svc.cluster.local")),
                cluster_ip: None,
                selector: None,
                backends: vec![(Endpoint::at(address.parse().unwrap()), Port::tcp(443))],
                is_assumed: false,
            };
            removed_protection(&policy, &target, &rules(&target, Port::tcp(443), None))
        };
        assert_eq!(reason("db", "10.20.0.5"), None);
        assert_eq!(reason("api", "10.20.0.5"), Some(NoRule::BypassesRequestRules));
        assert_eq!(reason("db", "198.51.100.5"), Some(NoRule::BypassesRequestRules));
        assert_eq!(reason("db", "169.254.169.254"), Some(NoRule::Metadata));
    }
}
