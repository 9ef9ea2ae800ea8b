//! Translates sandbox0's traffic rules into native rules with the same effect.
//!
//! In sandbox0 the first rule that matches applies, while a native IP deny rule takes precedence regardless of its
//! position. A deny rule that cannot be translated exactly is an error.

use std::collections::HashSet;

use ipnet::IpNet;

use crate::addresses::{AddressSet, EVERYWHERE, PortSet, Region};
use crate::diagnostics::{Code, Diagnostic, Diagnostics, Location};
use crate::model::{Action, Facts, MAX_RULES, Rule, Target, target_networks};
use crate::names::{DomainPattern, parents};

/// A traffic rule as it was written. An empty list matches everything.
pub(super) struct TrafficRule {
    pub action: Action,
    pub name: Option<String>,
    pub domains: Vec<(DomainPattern, Location)>,
    pub cidrs: Vec<IpNet>,
    pub ports: PortSet,
    pub location: Location,
}

impl TrafficRule {
    fn rule(&self, target: Target, ports: PortSet, location: &Location) -> Rule {
        let mut rule = Rule::new(self.action, target, ports, location.clone());
        rule.description = self.name.clone();
        rule
    }
}

/// A traffic rule, with the addresses and domains that it can match.
struct IndexedRule<'a> {
    written: &'a TrafficRule,
    /// The rule's `cidrs`. Without them, this is every public address if it has `domains`, and otherwise every address.
    addresses: AddressSet,
    bases: HashSet<&'a str>,
    wildcards: HashSet<&'a str>,
}

impl<'a> IndexedRule<'a> {
    fn new(written: &'a TrafficRule) -> Self {
        let addresses = match (written.cidrs.is_empty(), written.domains.is_empty()) {
            (false, _) => AddressSet::from_networks(&written.cidrs),
            (true, false) => Facts::default().public(),
            (true, true) => AddressSet::from_networks(&EVERYWHERE),
        };
        let patterns = || written.domains.iter().map(|(pattern, _)| pattern);
        let base = |pattern: &'a DomainPattern| pattern.base_text();
        let wildcards = patterns().filter(|pattern| pattern.wildcard).map(base).collect();
        Self { written, addresses, bases: patterns().map(base).collect(), wildcards }
    }

    fn has_names(&self) -> bool {
        !self.bases.is_empty()
    }

    fn has_no_cidrs_or_ports(&self) -> bool {
        self.written.cidrs.is_empty() && self.written.ports.is_all()
    }

    fn shares_a_name(&self, other: &Self) -> bool {
        let lies_in = |inner: &Self, outer: &Self| {
            inner
                .bases
                .iter()
                .any(|base| outer.bases.contains(base) || parents(base).any(|parent| outer.wildcards.contains(parent)))
        };
        lies_in(self, other) || lies_in(other, self)
    }

    fn overlaps(&self, region: &Region) -> bool {
        region.overlaps(&self.addresses, &self.written.ports)
    }

    fn networks(&self) -> Vec<Option<IpNet>> {
        if self.written.cidrs.is_empty() { vec![None] } else { self.written.cidrs.iter().copied().map(Some).collect() }
    }

    fn name_rules(&self) -> Vec<Rule> {
        let rule = |(pattern, location): &(DomainPattern, _)| {
            let target = Target::Name { pattern: pattern.clone(), within: self.written.cidrs.clone() };
            self.written.rule(target, self.written.ports.clone(), location)
        };
        self.written.domains.iter().map(rule).collect()
    }

    fn address_rule(&self, network: Option<IpNet>, except: Vec<IpNet>, ports: PortSet) -> Rule {
        self.written.rule(Target::Addresses { network, except }, ports, &self.written.location)
    }

    fn unsupported(&self, other: Option<&Self>, what: &str, help: &str) -> Diagnostic {
        let error = Diagnostic::error(Code::Unsupported, format!("this deny rule cannot be enforced exactly: {what}"));
        let error = error.at(&self.written.location, "").help(help);
        other.into_iter().fold(error, |error, other| error.at(&other.written.location, "the allow rule"))
    }
}

/// The allow rules that come before and after a deny rule, and the default action.
struct Context<'a> {
    earlier: Vec<&'a IndexedRule<'a>>,
    later: Vec<&'a IndexedRule<'a>>,
    default: Action,
}

pub(super) fn translate(written: &[TrafficRule], default: Action, diagnostics: &mut Diagnostics) -> Vec<Rule> {
    let indexed: Vec<IndexedRule<'_>> = written.iter().map(IndexedRule::new).collect();
    let (mut rules, mut allowed) = (Vec::new(), Region::default());
    for (index, current) in indexed.iter().enumerate() {
        let is_allow = |current: &&IndexedRule<'_>| current.written.action == Action::Allow;
        let context = || Context {
            earlier: indexed.iter().take(index).filter(is_allow).collect(),
            later: indexed.iter().skip(index + 1).filter(is_allow).collect(),
            default,
        };
        let translated = match (current.written.action, current.has_names()) {
            (Action::Allow, true) => Ok(current.name_rules()),
            (Action::Allow, false) => {
                allowed = allowed.union(&Region::new(&current.addresses, &current.written.ports));
                let rule = |network| current.address_rule(network, Vec::new(), current.written.ports.clone());
                Ok(current.networks().into_iter().map(rule).collect())
            }
            (Action::Deny, true) => deny_names(current, &context()),
            (Action::Deny, false) => deny_addresses(current, &allowed, &context()),
        };
        rules.extend(diagnostics.take(translated).into_iter().flatten());
        if rules.len() > MAX_RULES {
            break;
        }
    }
    rules
}

fn deny_names(current: &IndexedRule<'_>, context: &Context<'_>) -> Result<Vec<Rule>, Diagnostic> {
    if !current.has_no_cidrs_or_ports() {
        let region = Region::new(&current.addresses, &current.written.ports);
        let reopens =
            |allow: &&IndexedRule<'_>| allow.overlaps(&region) && (!allow.has_names() || allow.shares_a_name(current));
        if context.default == Action::Deny && !context.later.iter().any(reopens) {
            return Ok(Vec::new());
        }
        let help = "deny its `domains` without `ports` or `cidrs`, or use `block-all` and allow only the \
                ports and ranges that you need";
        return Err(current.unsupported(
            None,
            "a domain is denied by blocking its DNS lookup, which has no port or IP address",
            help,
        ));
    }
    // In `allow-all` mode, a domain that resolves is allowed on every port, and one that does not is allowed on none.
    let allows_a_part = |allow: &&&IndexedRule<'_>| match allow.has_names() {
        true => !allow.has_no_cidrs_or_ports() && allow.shares_a_name(current),
        false => allow.written.cidrs.is_empty(),
    };
    match context.earlier.iter().find(allows_a_part).filter(|_| context.default == Action::Allow) {
        Some(allow) => {
            let what = "an earlier allow rule matches some ports or IP addresses of the same domains";
            Err(current.unsupported(
                Some(allow),
                what,
                "move the deny rule above that allow rule, or use `block-all` mode",
            ))
        }
        None => Ok(current.name_rules()),
    }
}

/// Translates a deny rule without `domains`. `allowed` is what the earlier IP allow rules match.
fn deny_addresses(current: &IndexedRule<'_>, allowed: &Region, context: &Context<'_>) -> Result<Vec<Rule>, Diagnostic> {
    let not_yet_allowed = |addresses: &AddressSet| Region::new(addresses, &current.written.ports).subtract(allowed);
    let denied = not_yet_allowed(&current.addresses);
    if let Some(allow) = context.earlier.iter().find(|allow| allow.has_names() && allow.overlaps(&denied)) {
        if context.default == Action::Deny && !context.later.iter().any(|allow| allow.overlaps(&denied)) {
            return Ok(Vec::new());
        }
        let what = "it would also block the domains that an earlier rule allows, if they resolve to these IP \
            addresses";
        return Err(current.unsupported(
            Some(allow),
            what,
            "move the deny rule above that allow rule, so that it applies to those domains too",
        ));
    }
    let mut rules = Vec::new();
    for network in current.networks() {
        let whole = AddressSet::from_networks(target_networks(&network));
        for (ports, addresses) in not_yet_allowed(&whole).by_ports() {
            // sandbox0 has no protocols without ports, and a rule cannot list them.
            let ports = if ports.is_all() { ports } else { PortSet::from_port_ranges(ports.port_ranges()) };
            if ports == current.written.ports {
                rules.push(current.address_rule(network, whole.subtract(&addresses).networks(), ports));
            } else if !ports.is_empty() {
                let rule = |network| current.address_rule(Some(network), Vec::new(), ports.clone());
                rules.extend(addresses.networks().into_iter().map(rule));
            }
        }
    }
    Ok(rules)
}
