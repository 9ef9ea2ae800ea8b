//! Computes what one policy can reach that another cannot, and formats that as table rows.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::classes::CanonicalLookup;
use super::domains::{self, Access, Domains};
use super::owners::{OwnerNames, Owners};
use super::pods;
use crate::addresses::{AddressSet, EVERYWHERE, PortSet, Region, ip};
use crate::diagnostics::Diagnostic;
use crate::evaluator::Evaluator;
use crate::model::PodSelector;

/// How many items of a list one row shows before it is abbreviated.
const MAX_LISTED: usize = 6;

/// The destinations that a policy can reach, beyond those of another policy.
#[derive(Default)]
pub struct Reach {
    pub names: Vec<(Vec<Domains>, Access)>,
    /// The IP addresses that are reachable without a DNS lookup, by port.
    pub addresses: BTreeMap<PortSet, AddressSet>,
    pub pods: Vec<(PodSelector, PortSet)>,
    public: AddressSet,
    open_by_default: bool,
}

/// The kind of destination in a table row.
pub enum Row {
    Domains,
    Addresses { public: bool },
    Pods,
}

/// Loopback is left out of every comparison, because no policy blocks it.
pub(super) fn loopback() -> Region {
    let v4 = (Ipv4Addr::new(127, 0, 0, 0).into(), Ipv4Addr::new(127, 255, 255, 255).into());
    Region::new(
        &AddressSet::from_ranges([v4, (Ipv6Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into())]),
        &PortSet::all(),
    )
}

/// Returns what a policy lets through without a DNS lookup.
pub(super) fn without_lookup(evaluator: &Evaluator) -> Region {
    let compiled = evaluator.compiled();
    let resolvers = compiled.facts.dns_addresses().filter(|_| compiled.gateway_address().is_none());
    let resolvers = resolvers.map(|address| (address, address));
    let resolvers = Region::new(&AddressSet::from_ranges(resolvers), &PortSet::tcp_and_udp(53));
    evaluator.open().union(&evaluator.audited()).union(&resolvers)
}

impl Reach {
    /// With `other` as `None`, returns everything that `policy` can reach.
    pub fn beyond(policy: &Evaluator, other: Option<&Evaluator>) -> Result<Self, Diagnostic> {
        let open = other.map(without_lookup).unwrap_or_default().union(&loopback());
        Ok(Self {
            names: domains::beyond(&CanonicalLookup::new(policy), other.map(CanonicalLookup::new).as_ref(), &open)?,
            addresses: without_lookup(policy).subtract(&open).by_ports(),
            pods: pods::beyond(policy, other),
            public: reachable_public(policy),
            open_by_default: policy.default_verdict().passes(),
        })
    }

    /// Returns everything that `policy` can reach. For a claimed pod, that is what both the claim and the pool allow.
    pub fn of(policy: &Evaluator) -> Result<Self, Diagnostic> {
        let Some(pool) = policy.pool() else { return Self::beyond(policy, None) };
        let open = [&Evaluator::new(policy.compiled().clone())?.open(), &pool.open().union(&pool.audited())];
        Ok(Self {
            names: domains::shared([&CanonicalLookup::new(policy), &CanonicalLookup::new(pool)], open)?,
            addresses: without_lookup(policy).subtract(&loopback()).by_ports(),
            pods: pods::beyond(pool, None),
            public: reachable_public(pool),
            open_by_default: policy.default_verdict().passes(),
        })
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty() && self.addresses.is_empty() && self.pods.is_empty()
    }

    /// Returns the kind, the destination and the ports of each row. Long lists within a row are abbreviated.
    pub fn rows(&self) -> Vec<(Row, String, String)> {
        self.full_rows(&Owners::default()).into_iter().map(|(row, to, ports, _)| (row, to, ports)).collect()
    }

    /// Returns the destination and the ports of each row, and the owners of the rules of `policy` that allow it.
    pub fn rows_with_owners(&self, policy: &Evaluator) -> Vec<(String, String, OwnerNames)> {
        self.full_rows(&Owners::new(policy)).into_iter().map(|(_, to, ports, owners)| (to, ports, owners)).collect()
    }

    fn full_rows(&self, owners: &Owners<'_>) -> Vec<(Row, String, String, OwnerNames)> {
        let (mut rows, every_port) = (Vec::new(), PortSet::all());
        for (group, access) in &self.names {
            let connections = access.connections.iter();
            let mut uses: Vec<_> =
                connections.map(|(ports, to)| (at_addresses(to, &self.public), ports.to_string(), ports)).collect();
            if uses.is_empty() || (access.lookup && self.open_by_default) {
                let what = if self.open_by_default {
                    "DNS lookups, and connections under default allow"
                } else {
                    "DNS lookups"
                };
                uses.insert(0, (String::new(), what.to_owned(), &every_port));
            }
            for names in group {
                let subject = if names.pattern == "*" { "any domain" } else { &names.pattern };
                let subject = with_except(subject, names.except.iter().cloned());
                for (at, what, ports) in &uses {
                    let owners = owners.of_domain(&names.witness, ports);
                    rows.push((Row::Domains, format!("{subject}{at}"), what.clone(), owners));
                }
            }
        }
        for (ports, addresses) in &self.addresses {
            for Part { is_public, description, addresses } in describe_addresses(addresses, &self.public) {
                let owners = owners.of_addresses(&addresses, ports);
                rows.push((Row::Addresses { public: is_public }, description, ports.to_string(), owners));
            }
        }
        for (pods, ports) in &self.pods {
            rows.push((Row::Pods, pods.to_string(), ports.to_string(), owners.of_pods(pods, ports)));
        }
        rows
    }
}

/// Returns the public addresses that the guardrails do not deny completely. Rows call these "public", because the
/// exceptions would be the same in every row of every policy.
pub(super) fn reachable_public(policy: &Evaluator) -> AddressSet {
    let denied = policy.denied_by_guardrails().by_ports().remove(&PortSet::all()).unwrap_or_default();
    policy.public().subtract(&denied)
}

/// Says at which addresses a row about a domain applies. That is left out if they are the `public` addresses.
pub(super) fn at_addresses(addresses: &AddressSet, public: &AddressSet) -> String {
    if addresses == public {
        return String::new();
    }
    format!(" at {}", abbreviated(describe_addresses(addresses, public).into_iter().map(|part| part.description)))
}

/// The part of a set of IP addresses that one row describes.
struct Part {
    /// Whether it is described as the public addresses with exceptions.
    is_public: bool,
    description: String,
    addresses: AddressSet,
}

fn describe_addresses(addresses: &AddressSet, public: &AddressSet) -> Vec<Part> {
    let (mut families, mut mostly_included) = (Vec::new(), AddressSet::default());
    for (family, everywhere) in ["IPv4", "IPv6"].into_iter().zip(&EVERYWHERE) {
        let public = public.intersect(&AddressSet::from_networks([everywhere]));
        if public.subtract(addresses).networks().len() < public.intersect(addresses).networks().len() {
            families.push(family);
            mostly_included = mostly_included.union(&public);
        }
    }
    let subject = match families.as_slice() {
        [] => None,
        [family] => Some(format!("public {family} addresses")),
        _ => Some("public addresses".to_owned()),
    };
    let public = subject.map(|subject| Part {
        is_public: true,
        description: with_except(&subject, mostly_included.subtract(addresses).networks().iter().map(ip::show)),
        addresses: mostly_included.intersect(addresses),
    });
    let block = |(cidr, except): (IpNet, Vec<IpNet>)| Part {
        is_public: false,
        description: with_except(&ip::show(&cidr), except.iter().map(ip::show)),
        addresses: AddressSet::from_networks([&cidr]).subtract(&AddressSet::from_networks(&except)),
    };
    let blocks = addresses.subtract(&mostly_included).networks_with_exceptions();
    public.into_iter().chain(blocks.into_iter().map(block)).collect()
}

pub(super) fn abbreviated(items: impl ExactSizeIterator<Item = String>) -> String {
    let more = items.len().saturating_sub(MAX_LISTED);
    let listed = items.take(MAX_LISTED).collect::<Vec<_>>().join(", ");
    if more == 0 { listed } else { format!("{listed} and {more} more") }
}

fn with_except(subject: &str, except: impl ExactSizeIterator<Item = String>) -> String {
    if except.len() == 0 { subject.to_owned() } else { format!("{subject} (except {})", abbreviated(except)) }
}
