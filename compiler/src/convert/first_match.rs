//! Writes ordered rules for a proxy in which the first matching entry decides.
//!
//! The hosts that the proxy lists divide all hosts into groups: each listed domain or IP address, the other subdomains
//! of each wildcard, and everything else. The proxy treats all hosts of a group alike. So it is asked once about each
//! group, and a rule is written only where the answer differs from that for the enclosing group.

use std::collections::BTreeMap;
use std::net::IpAddr;

use egress_policy::{
    Action, AddressSet, DomainPattern, Facts, Invalid, Location, PatternMap, PortSet, Target, parents,
};

use super::draft::{Draft, Precedence, Scope, domain_target, ip_target};

/// A host as a proxy lists it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    /// A domain, or all of its subdomains without the domain itself.
    Domain(DomainPattern),
    Address(IpAddr),
}

impl Host {
    /// Parses an IP address, a domain, or a domain after `*.`.
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        if let Ok(address) = text.parse::<IpAddr>() {
            return Ok(Self::Address(address.to_canonical()));
        }
        match text.parse::<DomainPattern>()? {
            pattern if pattern.is_starred() => Err(Invalid::new(
                format!("`{text}` has a `*` that is not the whole first label"),
                "list each domain separately",
            )),
            pattern => Ok(Self::Domain(pattern)),
        }
    }
}

/// One of the proxy's lists of hosts.
#[derive(Default)]
pub struct HostList {
    hosts: BTreeMap<Host, Location>,
    domains: PatternMap<()>,
}

impl HostList {
    pub fn insert(&mut self, host: Host, location: &Location) {
        if let Host::Domain(pattern) = &host {
            self.domains.entry(pattern);
        }
        self.hosts.entry(host).or_insert_with(|| location.clone());
    }

    pub fn len(&self) -> usize {
        self.hosts.len()
    }

    pub fn hosts(&self) -> impl Iterator<Item = &Host> {
        self.hosts.keys()
    }

    /// Whether the list matches the group of `host`. `None` is the group of the hosts that no list matches.
    pub fn matches(&self, host: Option<&Host>) -> bool {
        match host {
            Some(Host::Domain(pattern)) => self.domains.matches(&pattern.witness()).next().is_some(),
            Some(address) => self.hosts.contains_key(address),
            None => false,
        }
    }
}

/// The hosts of one group, and the ports that the policy allows for them.
struct Group<'a> {
    ports: PortSet,
    location: &'a Location,
}

/// Sets the draft's default action and rules. `allowed` returns the ports that the proxy allows for the group of a
/// host, or with `None` for all unlisted hosts.
pub fn write_rules<'a>(
    draft: &mut Draft,
    lists: impl IntoIterator<Item = &'a HostList>,
    mut allowed: impl FnMut(Option<&Host>) -> PortSet,
) {
    let default_ports = allowed(None);
    let hosts: BTreeMap<&Host, &Location> = lists.into_iter().flat_map(|list| &list.hosts).collect();
    let (mut domains, mut addresses) = (BTreeMap::new(), Vec::new());
    for (host, location) in hosts {
        let group = Group { ports: enforceable(allowed(Some(host)), &default_ports, location, draft), location };
        match host {
            // Loopback is always allowed, so it needs no rule.
            Host::Address(address) if address.is_loopback() => {}
            Host::Domain(pattern) if pattern.to_string() == "localhost" => {}
            Host::Address(address) => addresses.push((*address, group)),
            Host::Domain(pattern) => domains.extend([(pattern.to_string(), (pattern, group))]),
        }
    }
    let wildcard_apex = write_domain_rules(draft, &domains, &default_ports);
    write_address_rules(draft, &addresses, &default_ports);
    (draft.scope, draft.precedence) = (Scope::Standalone, Precedence::InOrder { wildcard_apex });
    if !default_ports.is_empty() {
        let location = draft.location.clone();
        let closed = PortSet::from_port_ranges(PortSet::all().subtract(&default_ports).port_ranges());
        draft.default = Action::Allow;
        draft.remark("The source allows every host that it does not deny, so this policy allows by default.");
        draft.add(Action::Deny, Target::Addresses { network: None, except: Vec::new() }, &closed, &location);
    }
}

/// Under default allow, a host has either the default's ports or none.
fn enforceable(ports: PortSet, default_ports: &PortSet, location: &Location, draft: &mut Draft) -> PortSet {
    if default_ports.is_empty() || ports.is_empty() || ports == *default_ports {
        return ports;
    }
    if ports.covers(default_ports) {
        let message = format!("`{}` is allowed only on the ports that are open for every host", location.text());
        draft.warn_narrowed(location, message);
        return default_ports.clone();
    }
    draft.warn_narrowed(location, format!("`{}` is denied on every port, not just on some", location.text()));
    PortSet::default()
}

/// `domains` is keyed by the text of each pattern. Returns whether the rules need `*.a.com` to match `a.com` too.
fn write_domain_rules(
    draft: &mut Draft,
    domains: &BTreeMap<String, (&DomainPattern, Group<'_>)>,
    default_ports: &PortSet,
) -> bool {
    let ports_of = |text: &str| domains.get(text).map(|(_, group)| &group.ports);
    let enclosing_ports = |pattern: &DomainPattern| {
        parents(pattern.base.as_str()).find_map(|parent| ports_of(&format!("*.{parent}"))).unwrap_or(default_ports)
    };
    let mut differing: Vec<_> =
        domains.values().filter(|(pattern, group)| group.ports != *enclosing_ports(pattern)).collect();
    let wildcard_apex = differing.iter().all(|(pattern, group)| ports_of(pattern.base.as_str()) == Some(&group.ports));
    if wildcard_apex {
        differing
            .retain(|(pattern, group)| pattern.wildcard || ports_of(&format!("*.{pattern}")) != Some(&group.ports));
    }
    // A `~` sorts after every label, so each wildcard comes after the domains that it covers.
    differing.sort_by_cached_key(|(pattern, _)| {
        pattern.base.as_str().rsplit('.').chain(pattern.wildcard.then_some("~")).map(str::to_owned).collect::<Vec<_>>()
    });
    for (pattern, Group { ports, location }) in differing {
        if !ports.is_empty() {
            draft.add(Action::Allow, domain_target((*pattern).clone()), ports, location);
        }
        // The deny keeps the allows of the enclosing groups, which come later, from adding their ports.
        if !ports.covers(enclosing_ports(pattern)) {
            draft.add(Action::Deny, domain_target((*pattern).clone()), &PortSet::all(), location);
        }
    }
    wildcard_apex
}

fn write_address_rules(draft: &mut Draft, addresses: &[(IpAddr, Group<'_>)], default_ports: &PortSet) {
    let public: AddressSet = Facts::default().public();
    for (address, Group { ports, location }) in addresses.iter().filter(|(_, group)| group.ports != *default_ports) {
        match (ports.is_empty(), public.contains(*address)) {
            (true, _) => draft.add(Action::Deny, ip_target((*address).into()), &PortSet::all(), location),
            (false, true) => draft.add(Action::Allow, ip_target((*address).into()), ports, location),
            (false, false) => {
                let why = "it is not public, so the proxy's other settings or its network may block it";
                draft.leave_out(location, &format!("`{address}`"), why);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use egress_policy::Source;

    use super::*;
    use crate::compile::plan::ports::tcp_ports;

    /// Converts a proxy that gives each host the ports of the first entry that matches it.
    fn written(entries: &[(&str, &[u16])], default: &[u16]) -> (String, Draft) {
        let location = Source::new("test", "").locate(0..0);
        let list = |text| {
            let mut list = HostList::default();
            list.insert(Host::parse(text).unwrap(), &location);
            list
        };
        let lists: Vec<HostList> = entries.iter().map(|(text, _)| list(text)).collect();
        let mut draft = Draft::new(&location, Action::Deny);
        write_rules(&mut draft, &lists, |host| {
            let first = lists.iter().position(|list| list.matches(host));
            tcp_ports(first.map_or(default, |index| entries[index].1).iter().copied())
        });
        (draft.rules.iter().map(ToString::to_string).collect::<Vec<_>>().join("; "), draft)
    }

    #[test]
    fn an_exception_comes_before_its_wildcard_and_a_shadowed_entry_is_dropped() {
        let entries = [("y.x.a.test", &[443][..]), ("*.x.a.test", &[]), ("*.a.test", &[443]), ("z.a.test", &[])];
        let (rules, draft) = written(&entries, &[]);
        assert_eq!(rules, "allow y.x.a.test on 443; deny *.x.a.test; allow *.a.test on 443");
        assert_eq!(draft.precedence, Precedence::InOrder { wildcard_apex: false });
    }

    #[test]
    fn a_domain_with_fewer_ports_than_its_wildcard_is_allowed_and_then_denied() {
        let (rules, draft) = written(&[("x.a.test", &[443]), ("*.a.test", &[80, 443]), ("a.test", &[80, 443])], &[]);
        assert_eq!(rules, "allow x.a.test on 443; deny x.a.test; allow *.a.test on 80, 443");
        assert_eq!(draft.precedence, Precedence::InOrder { wildcard_apex: true });
    }

    #[test]
    fn under_default_allow_a_host_has_the_default_ports_or_none() {
        let (rules, draft) = written(&[("a.test", &[443]), ("b.test", &[22, 80, 443])], &[80, 443]);
        assert!(rules.starts_with("deny a.test; deny any address on 1-79, 81-442, 444-65535, 1-65535/udp"), "{rules}");
        assert_eq!((draft.default, draft.warnings.len()), (Action::Allow, 2));
    }
}
