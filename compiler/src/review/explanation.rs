//! Why one destination is allowed or blocked: the deciding rule, each layer's part, and the rule that would allow it.

use std::net::IpAddr;

use egress_policy::{Action, Basis, Destination, DomainPattern, Host, PodSelector, Port, PortSet, Rule, Target};
use egress_policy::{Verdict, write};
use serde_json::{Value, json};

use super::judge::{Judge, Judgement};
use super::table::{Paint, aligned};
use crate::plan::{EgressRule, plan};
use crate::render::{object_name, yaml};

/// What one layer does with the connection.
struct Part {
    passes: bool,
    text: String,
}

fn part(passes: bool, text: impl Into<String>) -> Part {
    Part { passes, text: text.into() }
}

pub struct Explanation<'a> {
    judge: &'a Judge<'a>,
    to: &'a Destination,
    judgement: Judgement,
    /// What the user said that the name resolves to.
    given: Option<IpAddr>,
    assumed: bool,
}

impl<'a> Explanation<'a> {
    pub fn new(judge: &'a Judge<'a>, to: &'a Destination, address: Option<IpAddr>) -> Self {
        let judgement = judge.judge(to, address);
        let assumed = address.is_none() && judgement.address.is_some() && !matches!(to.host, Host::Address(_));
        Self { judge, to, judgement, given: address, assumed }
    }

    pub fn passes(&self) -> bool {
        self.judgement.decision.verdict.passes()
    }

    fn lookup(&self) -> Option<Part> {
        let passes = self.judgement.lookup.as_ref()?.decision.verdict.passes();
        let text = match self.judgement.address {
            None => "NXDOMAIN, without asking upstream".to_owned(),
            Some(address) if !self.assumed => format!("resolves to {address}"),
            Some(address) if self.judge.evaluator.public().contains(address) => {
                format!("resolves; assuming a public address, {address}")
            }
            Some(address) => format!("resolves; assuming {address}"),
        };
        Some(part(passes, text))
    }

    fn firewall(&self) -> Option<Part> {
        let (evaluator, port) = (self.judge.evaluator, self.to.port);
        let address = self.judgement.address;
        if address.is_none() && self.judgement.lookup.is_some() {
            return None;
        }
        if PortSet::tcp_and_udp(53).contains(port) {
            return Some(part(true, "hands port 53 to the sidecar, which answers it itself"));
        }
        let left = part(true, "leaves it to the NetworkPolicy");
        let Some(address) = address else {
            let delegated = evaluator.delegated().by_ports().keys().any(|ports| ports.contains(port));
            return Some(if delegated { left } else { part(false, "rejects it") });
        };
        let allows = self.judgement.lookup.as_ref().map_or([].as_slice(), |lookup| &lookup.allows);
        let decision = evaluator.filter(address, port, allows);
        let leased = matches!(decision.basis, Basis::Rule(id) if allows.contains(&id));
        let inspected = evaluator.compiled().policy.inspect
            && [Port::tcp(80), Port::tcp(443)].contains(&port)
            && !evaluator.uninspected_ports(allows, address).contains(port);
        Some(match decision.verdict {
            _ if decision.basis == Basis::LeftToCni => left,
            Verdict::Blocked => part(false, "rejects it"),
            Verdict::WouldBlock => part(true, "lets it through, and logs that it would block it"),
            Verdict::Allowed if leased && inspected => part(true, "opens after the lookup, and checks the name sent"),
            Verdict::Allowed if leased => part(true, "opens the address and port after the lookup"),
            Verdict::Allowed => part(true, "lets it through"),
        })
    }

    fn network_policy(&self) -> Option<Part> {
        let evaluator = self.judge.evaluator;
        evaluator.compiled().facts.dns.as_ref()?;
        let name = object_name(evaluator.compiled().name());
        let (base, blocks) = (part(true, format!("{name} admits it")), part(false, "blocks it"));
        let Some(address) = self.judgement.address else {
            let ports = PortSet::single(self.to.port);
            let unsure = self.given.is_none()
                && evaluator.compiled().facts.pod_cidrs.is_empty()
                && evaluator.allowed().overlaps(&evaluator.allowed().addresses().subtract(evaluator.public()), &ports);
            let caveat =
                "blocks it, unless an address rule covers the pod: give `--address`, or `podCidrs` in the profile";
            return self.judgement.lookup.is_none().then_some(match () {
                () if self.passes() => base,
                () if unsure => part(false, caveat),
                () => blocks,
            });
        };
        let plan = plan(evaluator, true);
        let admits = |rules: &[EgressRule]| rules.iter().any(|rule| rule.admits(address, self.to.port));
        Some(match () {
            () if address.is_loopback() => part(true, "never sees loopback"),
            () if admits(&plan.base) => base,
            () if admits(&plan.names) => part(true, format!("{name}-names admits it, for pods with the sidecar")),
            () if self.is_service() => part(false, "admits it only if a pod rule names the pods behind the Service"),
            () => blocks,
        })
    }

    fn is_service(&self) -> bool {
        let facts = &self.judge.evaluator.compiled().facts;
        self.assumed && matches!(&self.to.host, Host::Name(name) if facts.is_cluster_name(name.as_str()))
    }

    /// What to do about a block, and the rule to add if a rule can lift it.
    fn remedy(&self) -> Option<(String, Option<Rule>)> {
        let (evaluator, decision, address) = (self.judge.evaluator, self.judgement.decision, self.judgement.address);
        if decision.verdict == Verdict::Allowed {
            return None;
        }
        if self.is_service() {
            return Some(("pod rules decide for a Service; ask about `pod:NAMESPACE/key=value:PORT`".to_owned(), None));
        }
        let advice = match (decision.basis, address) {
            (Basis::Rule(_), Some(_)) => return Some(("narrow that deny with `except` or `ports`".to_owned(), None)),
            (Basis::Rule(_), None) => "add above that deny",
            _ => "add",
        };
        let encrypted_dns = PortSet::tcp_and_udp(853).contains(self.to.port);
        let target = match &self.to.host {
            Host::Pod { .. } if evaluator.compiled().facts.dns.is_none() => {
                return Some(("the profile has no pods; give a cluster's with `--profile`".to_owned(), None));
            }
            Host::Pod { namespace, labels } => {
                Target::Pods(PodSelector { namespace: Some(namespace.clone()), labels: labels.clone() })
            }
            Host::Name(_) if encrypted_dns => {
                return Some(("allow the name, and its address with `ports` that list 853".to_owned(), None));
            }
            Host::Name(name) => {
                let protected = address.or(self.given).filter(|address| !evaluator.public().contains(*address));
                let pattern = DomainPattern { base: name.clone(), wildcard: false };
                Target::Name { pattern, within: protected.into_iter().map(Into::into).collect() }
            }
            Host::Address(address) => Target::Addresses { network: Some((*address).into()), except: Vec::new() },
        };
        let location = evaluator.compiled().policy.location.clone();
        Some((advice.to_owned(), Some(Rule::new(Action::Allow, target, PortSet::single(self.to.port), location))))
    }

    pub fn text(&self, paint: Paint) -> String {
        let verdict = match self.judgement.decision.verdict {
            Verdict::Allowed => paint.green("allowed"),
            Verdict::WouldBlock => paint.green("allowed") + " only by `audit: true`",
            Verdict::Blocked => paint.red("blocked"),
        };
        let layers =
            [("lookup", self.lookup()), ("firewall", self.firewall()), ("NetworkPolicy", self.network_policy())];
        let remedy = self.remedy().map(|(advice, rule)| match rule {
            Some(rule) => format!("{advice}: {}", yaml::inline(&write::rule(&rule))),
            None => advice,
        });
        let rows = [("rule", Some(self.judge.reason(self.to, self.judgement.decision.basis)))]
            .into_iter()
            .chain(layers.map(|(layer, part)| (layer, part.map(|part| part.text))))
            .chain([("to allow it", remedy)]);
        let rows: Vec<[String; 2]> = rows.filter_map(|(label, text)| Some([label.to_owned(), text?])).collect();
        let lines: String = aligned(&rows).map(|line| format!("  {line}\n")).collect();
        format!("{verdict}: {}\n{lines}", self.to)
    }

    pub fn json(&self) -> Value {
        let decision = self.judgement.decision;
        let rule = if let Basis::Rule(id) = decision.basis { self.judge.evaluator.rule(id) } else { None };
        let layer = |part: Option<Part>| part.map(|part| json!({"passes": part.passes, "detail": part.text}));
        json!({
            "verdict": if self.passes() { "allow" } else { "deny" },
            "wouldBlock": decision.verdict == Verdict::WouldBlock,
            "destination": self.to.to_string(),
            "address": self.judgement.address,
            "addressAssumed": self.assumed,
            "reason": self.judge.reason(self.to, decision.basis),
            "rule": rule.map(|rule| {
                json!({"text": rule.to_string(), "file": rule.location.source.name(), "line": rule.location.line()})
            }),
            "layers": {
                "lookup": layer(self.lookup()),
                "firewall": layer(self.firewall()),
                "networkPolicy": layer(self.network_policy()),
            },
            "toAllow": self.remedy().map(|(advice, rule)| json!({"advice": advice, "rule": rule.as_ref().map(write::rule)})),
        })
    }
}
