//! Defines domain sets, which are targets such as `@pypi` that stand for a list of domains with their ports.
//!
//! A reader returns a reference to a set as one rule. [`Sets::expand`] replaces it with the set's domains later, when
//! the profile's sets are known.

use std::collections::BTreeMap;

use super::policy::MAX_RULES;
use super::rule::{Action, Rule, Target};
use crate::addresses::{PortSet, Protocol};
use crate::diagnostics::{Code, Diagnostic, Invalid};
use crate::names::{DomainPattern, SetName};

/// One domain or pattern of a set, with its ports.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Member {
    pub pattern: DomainPattern,
    pub ports: PortSet,
}

/// A domain set.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Set {
    pub purpose: String,
    /// No two members have the same pattern.
    pub members: Vec<Member>,
}

impl Set {
    /// Builds a set from the domains of these rules. A domain that appears in several rules gets the ports of all of
    /// them.
    pub(crate) fn new(purpose: &str, rules: &[Rule]) -> Self {
        let (mut members, mut positions) = (Vec::<Member>::new(), BTreeMap::new());
        for (pattern, rule) in rules.iter().filter_map(|rule| Some((rule.pattern()?, rule))) {
            match members.get_mut(*positions.entry(pattern).or_insert(usize::MAX)) {
                Some(member) => member.ports = member.ports.union(&rule.ports),
                None => {
                    positions.insert(pattern, members.len());
                    members.push(Member { pattern: pattern.clone(), ports: rule.ports.clone() });
                }
            }
        }
        Self { purpose: purpose.to_owned(), members }
    }
}

/// Domain sets, keyed by their names without the `@`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Sets(pub(crate) BTreeMap<String, Set>);

impl Sets {
    pub fn iter(&self) -> impl Iterator<Item = (&str, &Set)> {
        self.0.iter().map(|(name, set)| (name.as_str(), set))
    }

    /// Finds a set by its name, in any letter case and with or without the `@`.
    pub fn get(&self, name: &str) -> Result<&Set, Invalid> {
        let name = name.strip_prefix('@').unwrap_or(name).to_ascii_lowercase();
        self.0.get(&name).ok_or_else(|| {
            let known: Vec<String> = self.0.keys().map(|name| format!("@{name}")).collect();
            Invalid::choice("set", &format!("@{name}"), &known.iter().map(String::as_str).collect::<Vec<_>>())
        })
    }

    /// Replaces each rule that refers to a set with one rule for each member. The new rules keep the other keys of the
    /// original.
    pub fn expand(&self, rules: Vec<Rule>) -> Result<Vec<Rule>, Diagnostic> {
        if rules.iter().all(|rule| rule.set().is_none()) {
            return Ok(rules);
        }
        let mut expanded = Vec::new();
        for rule in rules {
            let Some(name) = rule.set() else {
                expanded.push(rule);
                continue;
            };
            let unknown = |invalid| Diagnostic::invalid(Code::InvalidValue, invalid).at(&rule.location, "");
            for member in &self.get(name).map_err(unknown)?.members {
                expanded.push(rule.for_member(member)?);
            }
            if expanded.len() > MAX_RULES {
                let error = Diagnostic::error(
                    Code::Limit,
                    "after its domain sets are expanded, the policy has more than 100,000 rules",
                );
                return Err(error.at(&rule.location, "").help("use each domain set only once"));
            }
        }
        Ok(expanded)
    }
}

impl Target {
    /// Returns the target `@name`, which matches nothing until it is expanded.
    pub fn set(name: &str) -> Result<Self, Invalid> {
        Ok(Self::Name { pattern: DomainPattern::for_set(SetName::parse(name)?), within: Vec::new() })
    }
}

impl Rule {
    /// Returns the name of the set that this rule refers to, if the rule has not been expanded.
    pub fn set(&self) -> Option<&str> {
        self.pattern()?.set_name().map(SetName::without_at_sign)
    }

    fn for_member(&self, member: &Member) -> Result<Self, Diagnostic> {
        let mut rule = self.clone();
        rule.from_set = self.set().map(str::to_owned);
        if let Target::Name { pattern, .. } = &mut rule.target {
            *pattern = member.pattern.clone();
        }
        rule.ports = self.ports_for(member);
        if rule.ports.is_empty() {
            let message = format!("request rules apply only to TCP, and `{}` has no TCP port", member.pattern);
            let error = Diagnostic::error(Code::InvalidRule, message).at(&self.location, "");
            return Err(error.help("add `ports` to the rule, or remove that domain from the set"));
        }
        Ok(rule)
    }

    fn ports_for(&self, member: &Member) -> PortSet {
        if !self.listed_ports.is_empty() || member.ports.is_all() {
            return self.ports.clone();
        }
        let tcp =
            || PortSet::from_port_ranges(member.ports.port_ranges().filter(|range| range.protocol == Protocol::Tcp));
        match self.action {
            Action::Allow if self.http.is_empty() => self.ports.intersect(&member.ports),
            Action::Allow => tcp(),
            // A deny rule with `http` must also apply on every port that an allow rule for the same set opens.
            Action::Deny => self.ports.union(&tcp()),
        }
    }
}

/// Rejects rules that still refer to a set. Such a rule would match nothing, which is not safe for a deny rule.
pub(crate) fn require_expanded<'a>(mut rules: impl Iterator<Item = &'a Rule>) -> Result<(), Diagnostic> {
    let Some(rule) = rules.find(|rule| rule.set().is_some()) else { return Ok(()) };
    let error = Diagnostic::error(Code::Unsupported, "a compiled policy cannot refer to a domain set");
    Err(error.at(&rule.location, "").help("compile the policy again from its source, which expands the set"))
}
