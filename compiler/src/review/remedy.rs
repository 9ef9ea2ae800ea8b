//! What to do about a block. A rule is suggested only after it has been tried.

use std::net::IpAddr;

use egress_policy::{Action, Basis, Code, Destination, Diagnostics, DomainPattern, Evaluator, Host, PodSelector};
use egress_policy::{PortSet, Rule, Source, Target, Verdict, lint};
use egress_tiers::Profile;

use super::judge::{Judge, Judgement};
use crate::platform;
use crate::service_name::ServiceName;

/// The name of the file that a suggested rule is taken to be in.
pub const SUGGESTION: &str = "<suggestion>";

pub struct Remedy {
    pub advice: String,
    /// The rule to add, if a rule can lift the block.
    pub rule: Option<Rule>,
}

fn advise(advice: impl Into<String>) -> Remedy {
    Remedy { advice: advice.into(), rule: None }
}

/// A destination, as the user asked about it.
pub struct Question<'a> {
    pub evaluator: &'a Evaluator,
    pub profile: &'a Profile,
    pub to: &'a Destination,
    /// What the user said that the name resolves to.
    pub given: Option<IpAddr>,
}

impl Question<'_> {
    /// `None` if nothing blocks it.
    pub fn remedy(&self, judgement: &Judgement) -> Option<Remedy> {
        if judgement.decision.verdict == Verdict::Allowed {
            return None;
        }
        let address = judgement.address.or(self.given);
        if let Some(reason) = address.and_then(|address| self.profile.facts.closed_by_profile(address)) {
            return Some(advise(format!("change the profile; this is {reason}")));
        }
        if self.names_a_service() {
            return Some(advise(
                "pod rules decide for a Service, so name the pods behind it; `egress-compile why POD DEST` finds that \
                 rule, or ask about `pod:NAMESPACE/key=value:PORT`",
            ));
        }
        let advice = match (judgement.decision.basis, judgement.address) {
            (Basis::Rule(_), Some(_)) => return Some(advise("narrow that deny with `except` or `ports`")),
            (Basis::Rule(_), None) => "add above that deny",
            _ => "add",
        };
        let target = match &self.to.host {
            Host::Pod { .. } if self.profile.facts.dns.is_none() => {
                return Some(advise("the profile has no pods; give a cluster's with `--profile`"));
            }
            Host::Pod { namespace, labels } => {
                Target::Pods(PodSelector { namespace: Some(namespace.clone()), labels: labels.clone() })
            }
            Host::Name(_) if PortSet::tcp_and_udp(853).contains(self.to.port) => {
                return Some(advise("allow the name, and its address with `ports` that list 853"));
            }
            Host::Name(name) => {
                let protected = address.filter(|address| !self.evaluator.public().contains(*address));
                let within = protected.map(|address| self.profile.facts.judged_as(address.into()));
                let pattern = DomainPattern { base: name.clone(), wildcard: false };
                Target::Name { pattern, within: within.into_iter().collect() }
            }
            Host::Address(address) => {
                Target::Addresses { network: Some(self.profile.facts.judged_as((*address).into())), except: Vec::new() }
            }
        };
        let location = Source::new(SUGGESTION, "").locate(0..0);
        let rule = Rule::new(Action::Allow, target, PortSet::single(self.to.port), location);
        Some(match self.obstacle(&rule) {
            Some(obstacle) => advise(obstacle),
            None => Remedy { advice: advice.to_owned(), rule: Some(rule) },
        })
    }

    /// A cluster name with a public address is an ExternalName Service, which a name rule does open.
    pub fn names_a_service(&self) -> bool {
        let is_public = self.given.is_some_and(|address| self.evaluator.public().contains(address));
        let is_service =
            |name: &str| self.profile.facts.is_cluster_name(name) || ServiceName::of(name, self.evaluator).is_some();
        !is_public && matches!(&self.to.host, Host::Name(name) if is_service(name.as_str()))
    }

    /// Why adding this rule would not help, and what would.
    fn obstacle(&self, rule: &Rule) -> Option<String> {
        let mut compiled = self.evaluator.compiled().clone();
        compiled.policy.rules.insert(0, rule.clone());
        let amended = match Evaluator::new(compiled) {
            Ok(amended) => amended,
            Err(error) => return Some(error.message),
        };
        let judge = Judge::new(&amended);
        let judgement = judge.judge(self.to, self.given);
        if !judgement.decision.verdict.passes() {
            return Some(format!("an allow alone would not help; first lift {}", judge.reason(self.to, &judgement)));
        }
        let mut findings = Diagnostics::default();
        lint(&amended, &mut findings);
        let futile = findings.iter().find(|finding| {
            finding.code == Code::UnreachablePods && finding.location().is_some_and(|at| at.source.name() == SUGGESTION)
        });
        if let Some(finding) = futile {
            return finding.help.clone();
        }
        let crowded = |evaluator| platform::crowded_peers(evaluator, self.profile).into_values().sum::<usize>();
        (crowded(&amended) > crowded(self.evaluator)).then(|| platform::PORT_LIMIT_HELP.to_owned())
    }
}
