//! Models inspection: which connections have their SNI or `Host` header checked.
//!
//! The `inspect` keys are added on top of a [`Policy`], so a seed gives the same rules with and without them.

use std::net::IpAddr;

use serde_json::{Value, json};

use super::generate::Generator;
use super::{Cluster, Model, Policy, Port, Rule, RuleTarget};

/// A policy with its top-level `inspect` and `decrypt` keys, and the `inspect` key of each rule.
#[derive(Clone, Debug)]
pub struct InspectionPolicy {
    pub policy: Policy,
    pub inspect: bool,
    /// Whether the policy has `decrypt: all`, which turns inspection on too.
    pub decrypt_all: bool,
    /// Whether the policy has `explainDenials`, which turns inspection on too, and allows nothing.
    pub explain_denials: bool,
    /// For each rule of `policy`, whether it has `inspect: false`.
    pub exempt_rules: Vec<bool>,
}

/// What happens to a connection as far as inspection is concerned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Inspection {
    /// No domain rule allows the connection, or it is allowed without a DNS lookup.
    NotByDomainRule,
    /// The policy does not inspect, or the port is not TCP 80 or 443.
    NotApplicable,
    /// The connection would be inspected, but a rule with `inspect: false` allows it.
    Exempt,
    Inspected,
}

impl InspectionPolicy {
    pub fn random(generator: &mut Generator, name: String) -> Self {
        let mut policy = generator.policy(name);
        let may_be_exempt = |rule: &Rule| rule.allow && matches!(rule.subject, RuleTarget::Name { .. });
        // Extra domain rules, some of them copies, make exempt and inspected rules overlap often.
        for _ in 0..6 {
            let rule = generator.rule();
            let copies = if may_be_exempt(&rule) { 1 + generator.below(2) } else { 0 };
            for _ in 0..copies {
                policy.rules.insert(generator.below(policy.rules.len() + 1), rule.clone());
            }
        }
        let exempt_rules = policy.rules.iter().map(|rule| may_be_exempt(rule) && generator.below(3) == 0).collect();
        let (inspect, decrypt_all, explain_denials) =
            (generator.below(3) > 0, generator.below(5) == 0, generator.below(5) == 0);
        Self { policy, inspect, decrypt_all, explain_denials, exempt_rules }
    }

    pub fn without_rule(&self, index: usize) -> Self {
        let mut shorter = self.clone();
        shorter.policy.rules.remove(index);
        shorter.exempt_rules.remove(index);
        shorter
    }

    pub fn inspects(&self) -> bool {
        self.inspect || self.decrypt_all || self.explain_denials
    }

    /// Returns what happens to a connection to an address that a DNS lookup of `name` returned.
    pub fn inspection(&self, cluster: &Cluster, name: &str, address: IpAddr, port: Port) -> Inspection {
        let model = Model::new(cluster, &self.policy);
        let lookup = model.lookup(name);
        let allowing = model.domain_rules_allowing(address, port, &lookup);
        let is_allowing = |rule: &Rule| allowing.iter().any(|other| std::ptr::eq(*other, rule));
        if allowing.is_empty() || !model.connects(address, port, &lookup) || model.is_open_to_all(address, port) {
            Inspection::NotByDomainRule
        } else if !self.inspects() || !matches!(port, ("tcp", 80 | 443)) {
            Inspection::NotApplicable
        } else if self.policy.rules.iter().zip(&self.exempt_rules).any(|(rule, exempt)| *exempt && is_allowing(rule)) {
            Inspection::Exempt
        } else {
            Inspection::Inspected
        }
    }

    pub fn json(&self) -> Value {
        let mut policy = self.policy.json();
        policy["inspect"] = json!(self.inspect);
        policy["explainDenials"] = json!(self.explain_denials);
        policy["decrypt"] = json!(if self.decrypt_all { "all" } else { "needed" });
        for (index, _) in self.exempt_rules.iter().enumerate().filter(|(_, exempt)| **exempt) {
            policy["egress"][index]["inspect"] = json!(false);
        }
        policy
    }
}
