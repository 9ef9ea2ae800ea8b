//! Makes the rules with which a protected service reaches the services on its networks, by their names.

use std::collections::BTreeMap;

use egress_policy::{
    Action, Code, Diagnostic, Diagnostics, DomainPattern, Guardrails, Location, Policy, PortSet, Rule, Target,
};
use ipnet::IpNet;
use serde_json::Value;

use super::group::Group;
use super::project::{RESOLVE_FIRST, Service, scalar_text};
use crate::format::json::{child, is_set, items, list, text};

/// The ranges from which Docker takes the subnet of a network that does not set one.
const DOCKER_POOLS: [&str; 4] = ["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7"];

pub(super) struct Neighbours<'a> {
    /// One rule for each name. The rules for the names of one service have the same description.
    pub rules: Vec<Rule>,
    services: Vec<&'a str>,
}

impl<'a> Neighbours<'a> {
    /// The group's owner counts as a neighbour, because a service may connect to itself by its name. Few do, so it does
    /// not count under guardrails that would reject its rules.
    pub fn of(group: &Group<'a>, guardrails: &Guardrails, diagnostics: &mut Diagnostics) -> Self {
        let (owner, mut neighbours) = (&group.owner, Self { rules: Vec::new(), services: Vec::new() });
        let own_networks = owner.networks();
        let includes_owner = guardrails.ceiling.is_none() && !guardrails.forbid.contains(&Code::AnyPort);
        for service in owner.project.services().filter(|service| includes_owner || service.name != owner.name) {
            let networks = service.networks();
            // A service that extends another may inherit any network.
            let may_share = |name: &&String| networks.contains_key(*name) || !service.get("extends").is_null();
            let shared: Vec<&String> = own_networks.keys().filter(may_share).collect();
            if shared.is_empty() {
                continue;
            }
            let within = ranges(&service, &shared);
            for (name, location) in names(&service, owner, &shared) {
                let Some(pattern) = name.parse().ok().filter(DomainPattern::is_exact) else {
                    let message = format!("`{}` cannot reach `{}` by the name `{name}`", owner.name, service.name);
                    let help = format!("write a domain name without variables, {RESOLVE_FIRST}");
                    diagnostics.push(Diagnostic::warning(Code::Unsupported, message).at(&location, "").help(help));
                    continue;
                };
                let target = Target::Name { pattern, within: within.clone() };
                let mut rule = Rule::new(Action::Allow, target, PortSet::all(), location);
                rule.description = Some(description(service.name));
                neighbours.rules.push(rule);
            }
            neighbours.services.extend((service.name != owner.name).then_some(service.name));
        }
        neighbours
    }

    /// Returns the other services whose rules have been added to `policy`.
    pub fn added_to(&self, policy: &Policy) -> Vec<&'a str> {
        let is_added = |name: &&str| policy.rules.iter().any(|rule| rule.description == Some(description(name)));
        self.services.iter().copied().filter(is_added).collect()
    }
}

fn description(service: &str) -> String {
    format!("the Compose service {service}")
}

/// Returns the names by which Docker's resolver knows `service` on these networks, if `client` asks.
fn names(service: &Service<'_>, client: &Service<'_>, networks: &[&String]) -> BTreeMap<String, Location> {
    let mut names = vec![(service.name.to_owned(), service.locate(""))];
    for key in ["container_name", "hostname"].into_iter().filter(|key| !service.get(key).is_null()) {
        names.push((scalar_text(service.get(key)).into_owned(), service.locate(&child("", key))));
    }
    for network in networks {
        let aliases = items(service.value, &(child("/networks", network) + "/aliases"));
        names.extend(aliases.into_iter().map(|(at, alias)| (scalar_text(alias).into_owned(), service.locate(&at))));
    }
    let links = client.links().filter(|(linked, _)| *linked == service.name);
    names.extend(links.map(|(_, alias)| (alias.to_owned(), client.locate("/links"))));
    names.into_iter().rev().map(|(name, location)| (name.to_ascii_lowercase(), location)).collect()
}

/// Returns the ranges that a container's address on these networks can be in. Docker asks the outside resolver for the
/// name of a container that is not running, and the answer must not open a public address.
fn ranges(service: &Service<'_>, networks: &[&String]) -> Vec<IpNet> {
    let mut ranges = Vec::new();
    for definition in networks.iter().map(|name| service.project.definition("networks", name)) {
        let subnet = |config: &Value| text(config, "/subnet").parse().ok().map(|subnet: IpNet| subnet.trunc());
        let subnets: Vec<IpNet> = list(definition, "/ipam/config").iter().filter_map(subnet).collect();
        let needs_pool = |pool: &IpNet| {
            let has_family = pool.addr().is_ipv4() || subnets.is_empty() || is_set(definition, "/enable_ipv6");
            has_family && subnets.iter().all(|subnet| subnet.addr().is_ipv4() != pool.addr().is_ipv4())
        };
        ranges.extend(DOCKER_POOLS.iter().filter_map(|pool| pool.parse().ok()).filter(needs_pool));
        ranges.extend(subnets);
    }
    ranges.sort();
    ranges.dedup();
    ranges
}
