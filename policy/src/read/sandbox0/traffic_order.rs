//! From rules of which the first match wins, to rules in which an address deny wins wherever it stands.

use std::collections::HashSet;

use ipnet::IpNet;

use crate::addresses::{AddressSet, EVERYWHERE, PortSet, Region};
use crate::diagnostics::{Code, Diagnostic, Diagnostics, Location};
use crate::model::{Action, Facts, MAX_RULES, Rule, Target, target_networks};
use crate::names::{DomainPattern, parents};

/// An empty list matches everything.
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

/// A traffic rule, with what it can match.
struct Step<'a> {
    written: &'a TrafficRule,
    /// Its `cidrs`; without them, the public addresses for names, and all addresses for ports.
    addresses: AddressSet,
    bases: HashSet<&'a str>,
    wildcards: HashSet<&'a str>,
}

impl<'a> Step<'a> {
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

    fn is_whole(&self) -> bool {
        self.written.cidrs.is_empty() && self.written.ports.is_all()
    }

    fn shares_a_name(&self, other: &Self) -> bool {
        let lies_in = |inner: &Self, outer: &Self| {
            inner
                .bases
                .iter()
                .any(|base| outer.bases.contains(base) || parents(base).any(|it| outer.wildcards.contains(it)))
        };
        lies_in(self, other) || lies_in(other, self)
    }

    fn touches(&self, region: &Region) -> bool {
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
        let error = Diagnostic::error(Code::Unsupported, format!("this deny has no exact equal: {what}"));
        let error = error.at(&self.written.location, "").help(help);
        other.into_iter().fold(error, |error, other| error.at(&other.written.location, "that allow"))
    }
}

/// The allows on each side of a deny.
struct Around<'a> {
    earlier: Vec<&'a Step<'a>>,
    later: Vec<&'a Step<'a>>,
    default: Action,
}

pub(super) fn translate(written: &[TrafficRule], default: Action, diagnostics: &mut Diagnostics) -> Vec<Rule> {
    let steps: Vec<Step<'_>> = written.iter().map(Step::new).collect();
    let (mut rules, mut allowed) = (Vec::new(), Region::default());
    for (index, step) in steps.iter().enumerate() {
        let is_allow = |step: &&Step<'_>| step.written.action == Action::Allow;
        let around = || Around {
            earlier: steps.iter().take(index).filter(is_allow).collect(),
            later: steps.iter().skip(index + 1).filter(is_allow).collect(),
            default,
        };
        let translated = match (step.written.action, step.has_names()) {
            (Action::Allow, true) => Ok(step.name_rules()),
            (Action::Allow, false) => {
                allowed = allowed.union(&Region::new(&step.addresses, &step.written.ports));
                let rule = |network| step.address_rule(network, Vec::new(), step.written.ports.clone());
                Ok(step.networks().into_iter().map(rule).collect())
            }
            (Action::Deny, true) => deny_names(step, &around()),
            (Action::Deny, false) => deny_addresses(step, &allowed, &around()),
        };
        rules.extend(diagnostics.take(translated).into_iter().flatten());
        if rules.len() > MAX_RULES {
            break;
        }
    }
    rules
}

fn deny_names(step: &Step<'_>, around: &Around<'_>) -> Result<Vec<Rule>, Diagnostic> {
    if !step.is_whole() {
        let region = Region::new(&step.addresses, &step.written.ports);
        let reopens = |allow: &&Step<'_>| allow.touches(&region) && (!allow.has_names() || allow.shares_a_name(step));
        if around.default == Action::Deny && !around.later.iter().any(reopens) {
            return Ok(Vec::new());
        }
        let help =
            "deny its `domains` with no `ports` or `cidrs`, or use `block-all` and allow only what they may reach";
        return Err(step.unsupported(None, "a name is denied at its lookup, which has no port or address", help));
    }
    // Under default allow a name that resolves is open on every port, and one that does not is open on none.
    let splits_it = |allow: &&&Step<'_>| match allow.has_names() {
        true => !allow.is_whole() && allow.shares_a_name(step),
        false => allow.written.cidrs.is_empty(),
    };
    match around.earlier.iter().find(splits_it).filter(|_| around.default == Action::Allow) {
        Some(allow) => {
            let what = "an earlier allow leaves only some ports or addresses of its names to it";
            Err(step.unsupported(Some(allow), what, "move the deny above that allow, or use the mode `block-all`"))
        }
        None => Ok(step.name_rules()),
    }
}

/// `allowed` is what the earlier address allows match.
fn deny_addresses(step: &Step<'_>, allowed: &Region, around: &Around<'_>) -> Result<Vec<Rule>, Diagnostic> {
    let left_of = |addresses: &AddressSet| Region::new(addresses, &step.written.ports).subtract(allowed);
    let denied = left_of(&step.addresses);
    if let Some(allow) = around.earlier.iter().find(|allow| allow.has_names() && allow.touches(&denied)) {
        if around.default == Action::Deny && !around.later.iter().any(|allow| allow.touches(&denied)) {
            return Ok(Vec::new());
        }
        let what = "it would also block the names that an earlier rule allows, if they point there";
        return Err(step.unsupported(
            Some(allow),
            what,
            "move the deny above that allow, so that it holds for them too",
        ));
    }
    let mut rules = Vec::new();
    for network in step.networks() {
        let whole = AddressSet::from_networks(target_networks(&network));
        for (ports, addresses) in left_of(&whole).by_ports() {
            // sandbox0 has no protocols without ports, and a rule cannot list them.
            let ports = if ports.is_all() { ports } else { PortSet::from_port_ranges(ports.port_ranges()) };
            if ports == step.written.ports {
                rules.push(step.address_rule(network, whole.subtract(&addresses).networks(), ports));
            } else if !ports.is_empty() {
                let rule = |network| step.address_rule(Some(network), Vec::new(), ports.clone());
                rules.extend(addresses.networks().into_iter().map(rule));
            }
        }
    }
    Ok(rules)
}
