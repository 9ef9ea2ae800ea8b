//! Defines domain sets, which are targets such as `@pypi` that stand for a list of domains with their ports.
//!
//! A reader returns a reference to a set as one rule. [`Sets::expand`] replaces it with the set's domains later, when
//! the profile's sets are known.

use std::collections::{BTreeMap, HashMap};

use super::policy::MAX_RULES;
use super::rule::{Action, Rule, Target};
use crate::addresses::{PortSet, Protocol};
use crate::diagnostics::{Code, Diagnostic, Invalid, printable};
use crate::names::{DomainPattern, SetName};
use crate::requests::RequestMatch;

/// Each entry in a rule's `http` is compared with each entry in a member's, so the total is limited for one policy.
const MAX_REQUEST_COMPARISONS: usize = 1_000_000;

/// One domain or pattern of a set, with its ports and requests.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Member {
    pub pattern: DomainPattern,
    pub ports: PortSet,
    /// The only requests that a rule can allow through this member. If the list is empty, the member is for all
    /// traffic.
    pub http: Vec<RequestMatch>,
}

impl Member {
    /// Describes the member's `http`, as in `GET /a/* or HEAD`.
    #[doc(hidden)]
    pub fn describe_requests(&self) -> String {
        printable(&self.http.iter().map(ToString::to_string).collect::<Vec<_>>().join(" or "))
    }
}

/// A domain set.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Set {
    pub purpose: String,
    /// No two members have the same pattern and `http`. No domain matches both a member with `http` and one without.
    pub members: Vec<Member>,
}

impl Set {
    /// Builds a set from the domains of these rules. A domain that appears in several rules with the same `http` gets
    /// the ports of all of them.
    pub(crate) fn new(purpose: &str, rules: &[Rule]) -> Self {
        let (mut members, mut positions) = (Vec::<Member>::new(), HashMap::new());
        for (pattern, rule) in rules.iter().filter_map(|rule| Some((rule.pattern()?, rule))) {
            match members.get_mut(*positions.entry((pattern, &rule.http)).or_insert(usize::MAX)) {
                Some(member) => member.ports = member.ports.union(&rule.ports),
                None => {
                    positions.insert((pattern, &rule.http), members.len());
                    let (ports, http) = (rule.ports.clone(), rule.http.clone());
                    members.push(Member { pattern: pattern.clone(), ports, http });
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

    /// Finds a set that allows only some requests to this pattern and these ports, and nothing else, and so is narrower
    /// than a rule for them. Returns the set's name and a description of those requests.
    #[doc(hidden)]
    pub fn narrower_than(&self, pattern: &DomainPattern, ports: &PortSet) -> Option<(&str, String)> {
        let is_narrower =
            |member: &Member| member.pattern == *pattern && member.ports == *ports && !member.http.is_empty();
        let (name, set) =
            self.iter().find(|(_, set)| !set.members.is_empty() && set.members.iter().all(is_narrower))?;
        Some((name, set.members.iter().map(Member::describe_requests).collect::<Vec<_>>().join(" or ")))
    }

    /// Replaces each rule that refers to a set with one rule for each member. The new rules keep the other keys of the
    /// original. An allow rule is limited to the requests that both its own `http` and the member's match.
    pub fn expand(&self, rules: Vec<Rule>) -> Result<Vec<Rule>, Diagnostic> {
        if rules.iter().all(|rule| rule.set().is_none()) {
            return Ok(rules);
        }
        let (mut expanded, mut comparisons) = (Vec::new(), 0_usize);
        for rule in rules {
            let Some(name) = rule.set() else {
                expanded.push(rule);
                continue;
            };
            let unknown = |invalid| Diagnostic::invalid(Code::InvalidValue, invalid).at(&rule.location, "");
            let (members, count_before) = (&self.get(name).map_err(unknown)?.members, expanded.len());
            let member_conditions: usize = members.iter().map(|member| conditions(&member.http)).sum();
            comparisons = comparisons.saturating_add(conditions(&rule.http).max(1).saturating_mul(member_conditions));
            if comparisons > MAX_REQUEST_COMPARISONS {
                let error =
                    Diagnostic::error(Code::Limit, "the rules and their domain sets have too many `http` entries");
                return Err(error
                    .at(&rule.location, "")
                    .help("use each set only once, or list fewer methods and paths"));
            }
            for member in members {
                expanded.extend(rule.for_member(member)?);
            }
            if expanded.len() == count_before {
                let message = format!("this rule's `http` matches none of the requests that `@{name}` is limited to");
                let help = format!("a rule can only narrow a set; `egress-compile sets {name}` shows its requests");
                return Err(Diagnostic::error(Code::InvalidRule, message).at(&rule.location, "").help(help));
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

/// Counts the entries of an `http` list, together with their methods and paths.
fn conditions(http: &[RequestMatch]) -> usize {
    http.iter().map(|requests| 1 + requests.methods.len() + requests.paths.len()).sum()
}

fn tcp_only(ports: &PortSet) -> PortSet {
    PortSet::from_port_ranges(ports.port_ranges().filter(|range| range.protocol == Protocol::Tcp))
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

    /// Returns `None` if the rule and the member have no request in common.
    fn for_member(&self, member: &Member) -> Result<Option<Self>, Diagnostic> {
        let mut rule = self.clone();
        rule.from_set = self.set().map(str::to_owned);
        if let Target::Name { pattern, .. } = &mut rule.target {
            *pattern = member.pattern.clone();
        }
        rule.ports = self.ports_for(member);
        // A deny rule ignores the member's `http`, as it does the member's ports, and so applies to the whole domain.
        if self.action == Action::Allow && !member.http.is_empty() {
            if !self.inspect {
                let message = format!("the set has request rules for `{}`, which need inspection", member.pattern);
                let error = Diagnostic::error(Code::InvalidRule, message).at(&self.location, "");
                return Err(error.help("remove `inspect: false`"));
            }
            // The proxy checks requests only on TCP, so any other port would allow every request.
            (rule.ports, rule.http) = (tcp_only(&rule.ports), self.requests_for(member));
            if rule.http.is_empty() {
                return Ok(None);
            }
        }
        if rule.ports.is_empty() {
            let message = format!("request rules apply only to TCP, and `{}` has no TCP port", member.pattern);
            let error = Diagnostic::error(Code::InvalidRule, message).at(&self.location, "");
            return Err(error.help("list a TCP port in the rule's `ports`, or remove that domain from the set"));
        }
        Ok(Some(rule))
    }

    fn requests_for(&self, member: &Member) -> Vec<RequestMatch> {
        if self.http.is_empty() {
            return member.http.clone();
        }
        self.http.iter().flat_map(|own| member.http.iter().filter_map(|listed| own.intersection(listed))).collect()
    }

    fn ports_for(&self, member: &Member) -> PortSet {
        if !self.listed_ports.is_empty() || member.ports.is_all() {
            return self.ports.clone();
        }
        match self.action {
            Action::Allow if self.http.is_empty() => self.ports.intersect(&member.ports),
            Action::Allow => tcp_only(&member.ports),
            // A deny rule with `http` must also apply on every port that an allow rule for the same set opens.
            Action::Deny => self.ports.union(&tcp_only(&member.ports)),
        }
    }
}

/// Rejects rules that still refer to a set. Such a rule would match nothing, which is not safe for a deny rule.
pub(crate) fn require_expanded<'a>(mut rules: impl Iterator<Item = &'a Rule>) -> Result<(), Diagnostic> {
    let Some(rule) = rules.find(|rule| rule.set().is_some()) else { return Ok(()) };
    let error = Diagnostic::error(Code::Unsupported, "a compiled policy cannot refer to a domain set");
    Err(error.at(&rule.location, "").help("compile the policy again from its source, which expands the set"))
}
