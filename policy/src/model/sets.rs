//! Sets: targets such as `@pypi` that stand for a list of names with their ports.
//!
//! A reader leaves a set as one rule. [`Sets::expand`] puts its names there, once it is known which sets there are.

use std::collections::BTreeMap;

use super::policy::MAX_RULES;
use super::rule::{Action, Rule, Target};
use crate::addresses::{PortSet, Protocol};
use crate::diagnostics::{Code, Diagnostic, Invalid};
use crate::names::{DomainPattern, SetName};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Member {
    pub pattern: DomainPattern,
    pub ports: PortSet,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Set {
    pub purpose: String,
    /// No two have the same pattern.
    pub members: Vec<Member>,
}

impl Set {
    /// The names of these rules, each with all its ports.
    pub(crate) fn new(purpose: &str, rules: &[Rule]) -> Self {
        let (mut members, mut places) = (Vec::<Member>::new(), BTreeMap::new());
        for (pattern, rule) in rules.iter().filter_map(|rule| Some((rule.pattern()?, rule))) {
            match members.get_mut(*places.entry(pattern).or_insert(usize::MAX)) {
                Some(member) => member.ports = member.ports.union(&rule.ports),
                None => {
                    places.insert(pattern, members.len());
                    members.push(Member { pattern: pattern.clone(), ports: rule.ports.clone() });
                }
            }
        }
        Self { purpose: purpose.to_owned(), members }
    }
}

/// Sets by their names, which have no `@`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Sets(pub(crate) BTreeMap<String, Set>);

impl Sets {
    pub fn iter(&self) -> impl Iterator<Item = (&str, &Set)> {
        self.0.iter().map(|(name, set)| (name.as_str(), set))
    }

    /// `name` may have its `@`, and any letter case.
    pub fn get(&self, name: &str) -> Result<&Set, Invalid> {
        let name = name.strip_prefix('@').unwrap_or(name).to_ascii_lowercase();
        self.0.get(&name).ok_or_else(|| {
            let known: Vec<String> = self.0.keys().map(|name| format!("@{name}")).collect();
            Invalid::choice("set", &format!("@{name}"), &known.iter().map(String::as_str).collect::<Vec<_>>())
        })
    }

    /// The rules, with each set's names where the set stood. Each name keeps all else that the rule says.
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
                expanded.push(rule.of_member(member)?);
            }
            if expanded.len() > MAX_RULES {
                let error = Diagnostic::error(Code::Limit, "with its sets, the policy has more than 100,000 rules");
                return Err(error.at(&rule.location, "").help("name each set once"));
            }
        }
        Ok(expanded)
    }
}

impl Target {
    /// The target `@name`, which matches nothing until it is expanded.
    pub fn set(name: &str) -> Result<Self, Invalid> {
        Ok(Self::Name { pattern: DomainPattern::for_set(SetName::parse(name)?), within: Vec::new() })
    }
}

impl Rule {
    /// The set that is this rule's target, if it has not been expanded.
    pub fn set(&self) -> Option<&str> {
        self.pattern()?.set_name().map(SetName::without_at_sign)
    }

    fn of_member(&self, member: &Member) -> Result<Self, Diagnostic> {
        let mut rule = self.clone();
        rule.from_set = self.set().map(str::to_owned);
        if let Target::Name { pattern, .. } = &mut rule.target {
            *pattern = member.pattern.clone();
        }
        rule.ports = self.ports_for(member);
        if rule.ports.is_empty() {
            let message = format!("requests are read only over TCP, and `{}` has no TCP port", member.pattern);
            let error = Diagnostic::error(Code::InvalidRule, message).at(&self.location, "");
            return Err(error.help("give the rule `ports`, or take that name out of the set"));
        }
        Ok(rule)
    }

    fn ports_for(&self, member: &Member) -> PortSet {
        if !self.listed_ports.is_empty() || member.ports.is_all() {
            return self.ports.clone();
        }
        let tcp = || PortSet::from_port_ranges(member.ports.port_ranges().filter(|it| it.protocol == Protocol::Tcp));
        match self.action {
            Action::Allow if self.http.is_empty() => self.ports.intersect(&member.ports),
            Action::Allow => tcp(),
            // A deny of requests must also hold wherever an allow of the same set opens the name.
            Action::Deny => self.ports.union(&tcp()),
        }
    }
}

/// A set that was never expanded would match nothing, which for a deny is not safe.
pub(crate) fn require_expanded<'a>(mut rules: impl Iterator<Item = &'a Rule>) -> Result<(), Diagnostic> {
    let Some(rule) = rules.find(|rule| rule.set().is_some()) else { return Ok(()) };
    let error = Diagnostic::error(Code::Unsupported, "a compiled policy holds names, not sets");
    Err(error.at(&rule.location, "").help("compile it again from its source"))
}
