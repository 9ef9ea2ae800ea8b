//! Judges a connection to a Service or to pods: the lookup, the sidecar's firewall, and the NetworkPolicies at both ends.

use std::net::IpAddr;

use egress_policy::{Action, Basis, Code, Destination, Diagnostic, Diagnostics, DomainPattern, Evaluator, Host};
use egress_policy::{Port, PortSet, Rule, RuleId, Source, Target, lint};

use super::Subject;
use super::answer::{Advice, Answer};
use super::in_force::InForce;
use super::network_policies::{Direction, End, Selecting};
use super::resolve::Inside;
use crate::layout;
use crate::layout::carriage::{Way, way};
use crate::review::counted;
use crate::review::explanation::{Part, part};
use crate::review::remedy::SUGGESTION;

impl Subject<'_> {
    /// `port` is the one that the pod connects to.
    pub(super) fn judge_inside(&self, inside: &Inside, port: Port, answer: &mut Answer) -> Result<(), Diagnostic> {
        let Some((_, target)) = inside.backends.first() else {
            answer.step("destination", part(false, format!("{} has nothing behind port {port}", inside.title)));
            answer.advise(Advice::say("no policy is the cause; check the Service's endpoints, and give its port"));
            return Ok(());
        };
        answer.note(
            "destination",
            match inside.is_assumed {
                true => format!(
                    "{}; no such pod is ready, so one with its labels is assumed, on port {target}",
                    inside.title
                ),
                false => format!(
                    "{}: {} on port {target}",
                    inside.title,
                    counted(inside.backends.len(), "endpoint", "endpoints")
                ),
            },
        );
        let policy = self.policy.as_ref();
        if let Some(policy) = policy {
            answer.step("lookup", inside.name.as_ref().map(|name| lookup(policy, name)));
            answer.step("firewall", firewall(&policy.evaluator, inside, port));
        }
        answer.step(
            "NetworkPolicy",
            worst(inside.backends.iter().map(|(to, port)| self.egress.judge(&self.end, to, *port))),
        );
        if !answer.passes() {
            answer.advise(self.advice(inside, port)?);
        }
        if policy.is_some_and(|policy| policy.is_gated && is_delegated(&policy.evaluator, inside, port)) {
            answer
                .step("start gate", part(false, "is closed, so the sidecar rejects connections to pods and Services"));
            answer.advise(Advice::say("see the sidecar's log for why its canary still answers"));
        }
        self.judge_ingress(inside, answer)
    }

    fn judge_ingress(&self, inside: &Inside, answer: &mut Answer) -> Result<(), Diagnostic> {
        let mut parts = Vec::new();
        for (to, port) in &inside.backends {
            let selecting = Selecting::read(self.cluster, to, Direction::Ingress)?;
            parts.extend((!selecting.is_empty()).then(|| selecting.judge(&self.end, to, *port)));
        }
        let ingress = worst(parts.into_iter());
        if ingress.as_ref().is_some_and(|part| !part.passes) {
            answer.advise(Advice::say("have a NetworkPolicy of the destination admit ingress from this pod"));
        }
        answer.step("its ingress", ingress);
        Ok(())
    }

    fn advice(&self, inside: &Inside, port: Port) -> Result<Advice, Diagnostic> {
        let Some(policy) = &self.policy else { return Ok(self.add(rules(inside, port, None))) };
        if policy.enforcer.is_none() && inside.name.is_some() && filters_lookups(policy) {
            return Ok(Advice::say("see why no sidecar or gateway is serving, with `egress-compile status`"));
        }
        let profile = policy.profile()?;
        let closed = inside.backends.iter().find_map(|(end, port)| {
            let pod = end.pod.as_ref()?;
            let to = Destination {
                host: Host::Pod { namespace: pod.namespace.clone(), labels: pod.labels.clone() },
                port: *port,
            };
            match way(&policy.evaluator, &profile, &to, None)? {
                Way::None(reason) => Some(reason),
                _ => None,
            }
        });
        Ok(match closed {
            Some(reason) => Advice::say(format!("use another port, since {reason}")),
            None => self.tried_rules(policy, inside, port),
        })
    }

    /// Rules are suggested only after they have been tried.
    fn tried_rules(&self, policy: &InForce, inside: &Inside, port: Port) -> Advice {
        let rules = rules(inside, port, Some(policy));
        let mut compiled = policy.evaluator.compiled().clone();
        let is_there = |rule: &Rule| {
            policy.evaluator.rules().any(|(_, own)| {
                own.action == Action::Allow && own.target == rule.target && own.ports.covers(&rule.ports)
            })
        };
        if rules.iter().all(is_there) && firewall(&policy.evaluator, inside, port).is_none_or(|part| part.passes) {
            return Advice::say("the policy allows it and its NetworkPolicy does not; apply the policy again");
        }
        compiled.policy.rules.extend(rules.iter().cloned());
        let Ok(amended) = Evaluator::new(compiled) else { return self.add(rules) };
        if inside
            .name
            .as_ref()
            .is_some_and(|name| filters_lookups(policy) && !amended.lookup(name).decision.verdict.passes())
        {
            return Advice::say("a rule denies this name; narrow that deny first");
        }
        if firewall(&amended, inside, port).is_some_and(|part| !part.passes) {
            return Advice::say(
                "a pod rule would not help, since the sidecar keeps this address for itself; check the profile's \
                 `podCidrs`, `serviceCidrs` and `protectedCidrs`, and each `within`",
            );
        }
        // The compiler cannot know that a Service's addresses are given by hand, and that a rule for it works.
        let mut findings = Diagnostics::default();
        lint(&amended, &mut findings);
        let is_suggested = |finding: &Diagnostic| finding.location().is_some_and(|at| at.source.name() == SUGGESTION);
        let mut advice = self.add(rules);
        if findings.iter().any(|finding| finding.code == Code::UnreachablePods && is_suggested(finding)) {
            advice.text += ", with `# egress-ignore: unreachable-pods` after the first rule";
        }
        advice
    }
}

/// The first part that blocks, or else the first.
fn worst(parts: impl Iterator<Item = Part>) -> Option<Part> {
    parts.min_by_key(|part| part.passes)
}

fn filters_lookups(policy: &InForce) -> bool {
    policy.has_sidecar() || layout::is_transparent(policy.evaluator.compiled())
}

fn lookup(policy: &InForce, name: &str) -> Part {
    match policy.evaluator.lookup(name).decision.verdict.passes() {
        _ if !filters_lookups(policy) => part(true, format!("{name} goes unfiltered to the cluster's DNS")),
        _ if policy.enforcer.is_none() => part(false, "gets no answer, since no sidecar or gateway is serving"),
        true => part(true, format!("resolves as {name}")),
        false => part(false, format!("NXDOMAIN for {name}")),
    }
}

/// The addresses that the pod connects to.
fn dialled(inside: &Inside) -> Vec<IpAddr> {
    let own = || inside.backends.iter().filter_map(|(end, _)| end.address).collect();
    inside.cluster_ip.map_or_else(own, |address| vec![address])
}

fn allows(evaluator: &Evaluator, inside: &Inside) -> Vec<RuleId> {
    inside.name.as_ref().map(|name| evaluator.lookup(name).allows).unwrap_or_default()
}

fn is_delegated(evaluator: &Evaluator, inside: &Inside, port: Port) -> bool {
    dialled(inside)
        .iter()
        .any(|address| evaluator.filter(*address, port, &allows(evaluator, inside)).basis == Basis::LeftToCni)
}

/// `None` in the gateway layout, and where there is no address to judge.
fn firewall(evaluator: &Evaluator, inside: &Inside, port: Port) -> Option<Part> {
    if layout::is_gateway(evaluator.compiled()) {
        return None;
    }
    if PortSet::tcp_and_udp(53).contains(port) {
        return Some(part(true, "hands port 53 to the sidecar, which answers it itself"));
    }
    let allows = allows(evaluator, inside);
    worst(dialled(inside).into_iter().map(|address| match evaluator.filter(address, port, &allows) {
        decision if decision.basis == Basis::LeftToCni => part(true, "leaves it to the NetworkPolicy"),
        decision if decision.verdict.passes() => part(true, "lets it through"),
        _ => part(false, format!("rejects {address}")),
    }))
}

/// One pod rule; or, where there are no pods to name, rules for each address and name that some layer sees.
fn rules(inside: &Inside, port: Port, policy: Option<&InForce>) -> Vec<Rule> {
    let location = Source::new(SUGGESTION, "").locate(0..0);
    let allow = |target, ports| Rule::new(Action::Allow, target, ports, location.clone());
    let are_pods = inside.backends.iter().all(|(end, _): &(End, Port)| end.pod.is_some());
    if let Some(selector) = inside.selector.clone().filter(|_| are_pods) {
        let ports = PortSet::from_ranges(inside.backends.iter().map(|(_, port)| (*port, *port)));
        return vec![allow(Target::Pods(selector), ports)];
    }
    let host = |(address, port): (IpAddr, Port)| {
        allow(Target::Addresses { network: Some(address.into()), except: Vec::new() }, PortSet::single(port))
    };
    let mut rules = Vec::new();
    let unresolved = policy
        .zip(inside.name.as_ref())
        .filter(|(policy, name)| filters_lookups(policy) && !policy.evaluator.lookup(name).decision.verdict.passes());
    if let Some(base) = unresolved.and_then(|(_, name)| name.parse().ok()) {
        let (pattern, within) =
            (DomainPattern { base, wildcard: false }, dialled(inside).into_iter().map(Into::into).collect());
        rules.push(allow(Target::Name { pattern, within }, PortSet::single(port)));
    } else if policy.is_some_and(InForce::has_sidecar) {
        rules.extend(inside.cluster_ip.map(|address| host((address, port))));
    }
    rules.extend(inside.backends.iter().filter_map(|(end, port)| Some((end.address?, *port))).map(host));
    rules
}
