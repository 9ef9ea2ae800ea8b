//! What one policy reaches beyond another, or beyond nothing, and how that is written as rows and as JSON.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use egress_policy::{AddressSet, Diagnostic, Evaluator, PodSelector, Port, PortSet, Region, address, write};
use serde_json::{Value, json};

use super::names::{self, Access, Names};
use super::pods;
use crate::plan::{IpBlock, ip_blocks};

/// How many items of a list one row shows.
const MAX_LISTED: usize = 6;

#[derive(Default)]
pub struct Reach {
    names: Vec<(Vec<Names>, Access)>,
    /// What needs no lookup.
    addresses: BTreeMap<PortSet, AddressSet>,
    pods: Vec<(PodSelector, PortSet)>,
    public: AddressSet,
    open_by_default: bool,
}

pub enum Row {
    Names,
    Addresses { public: bool },
    Pods,
}

/// Loopback is left out of both sides, since no policy closes it.
fn loopback() -> Region {
    let v4 = (Ipv4Addr::new(127, 0, 0, 0).into(), Ipv4Addr::new(127, 255, 255, 255).into());
    Region::new(
        &AddressSet::from_ranges([v4, (Ipv6Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into())]),
        &PortSet::all(),
    )
}

fn without_lookup(evaluator: &Evaluator) -> Region {
    let compiled = evaluator.compiled();
    let resolvers = compiled.facts.dns_addresses().filter(|_| compiled.gateway_address().is_none());
    let resolvers = resolvers.map(|address| (address, address));
    let resolvers = Region::new(&AddressSet::from_ranges(resolvers), &PortSet::tcp_and_udp(53));
    evaluator.open().union(&evaluator.audited()).union(&resolvers)
}

impl Reach {
    pub fn beyond(policy: &Evaluator, other: Option<&Evaluator>) -> Result<Self, Diagnostic> {
        let open = other.map(without_lookup).unwrap_or_default().union(&loopback());
        Ok(Self {
            names: names::beyond(policy, other, &open)?,
            addresses: without_lookup(policy).subtract(&open).by_ports(),
            pods: pods::beyond(policy, other),
            public: policy.public().clone(),
            open_by_default: policy.default_verdict().passes(),
        })
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty() && self.addresses.is_empty() && self.pods.is_empty()
    }

    /// Each row is its kind, a destination and its ports. Long lists within a row are cut short.
    pub fn rows(&self) -> Vec<(Row, String, String)> {
        let mut rows = Vec::new();
        for (group, access) in &self.names {
            let place = |addresses: &AddressSet| match *addresses == self.public {
                true => String::new(),
                false => format!(" at {}", abridged(self.places(addresses).into_iter().map(|(_, place)| place))),
            };
            let mut uses: Vec<_> =
                access.connections.iter().map(|(ports, to)| (place(to), ports.to_string())).collect();
            if uses.is_empty() || (access.lookup && self.open_by_default) {
                let what = if self.open_by_default { "lookups, and all that the default allows" } else { "lookups" };
                uses.insert(0, (String::new(), what.to_owned()));
            }
            for names in group {
                let subject = if names.pattern == "*" { "any name" } else { &names.pattern };
                let subject = with_except(subject, names.except.iter().cloned());
                rows.extend(uses.iter().map(|(place, ports)| (Row::Names, format!("{subject}{place}"), ports.clone())));
            }
        }
        for (ports, addresses) in &self.addresses {
            let row = |(public, place)| (Row::Addresses { public }, place, ports.to_string());
            rows.extend(self.places(addresses).into_iter().map(row));
        }
        rows.extend(self.pods.iter().map(|(pods, ports)| (Row::Pods, pods.to_string(), ports.to_string())));
        rows
    }

    /// A set of addresses in words, each part with whether it is the bulk of the public ones.
    fn places(&self, addresses: &AddressSet) -> Vec<(bool, String)> {
        let (mut families, mut bulk) = (Vec::new(), AddressSet::default());
        for (family, everywhere) in ["IPv4", "IPv6"].into_iter().zip(&address::EVERYWHERE) {
            let public = self.public.intersect(&AddressSet::from_networks([everywhere]));
            if public.subtract(addresses).networks().len() < public.intersect(addresses).networks().len() {
                families.push(family);
                bulk = bulk.union(&public);
            }
        }
        let subject = match families.as_slice() {
            [] => None,
            [family] => Some(format!("public {family} addresses")),
            _ => Some("public addresses".to_owned()),
        };
        let public =
            subject.map(|it| (true, with_except(&it, bulk.subtract(addresses).networks().iter().map(address::show))));
        let block =
            |block: IpBlock| (false, with_except(&address::show(&block.cidr), block.except.iter().map(address::show)));
        public.into_iter().chain(ip_blocks(&addresses.subtract(&bulk), true).into_iter().map(block)).collect()
    }

    pub fn json(&self) -> Value {
        let names = self.names.iter().map(|(group, access)| {
            let names: Value = group.iter().map(|it| json!({"name": it.pattern, "except": it.except})).collect();
            json!({"names": names, "lookup": access.lookup, "connections": connections(&access.connections)})
        });
        let pods = self
            .pods
            .iter()
            .map(|(pods, listed)| json!({"namespace": pods.namespace, "labels": pods.labels, "ports": ports(listed)}));
        json!({"names": names.collect::<Value>(), "addresses": connections(&self.addresses), "pods": pods.collect::<Value>()})
    }
}

fn abridged(items: impl ExactSizeIterator<Item = String>) -> String {
    let more = items.len().saturating_sub(MAX_LISTED);
    let listed = items.take(MAX_LISTED).collect::<Vec<_>>().join(", ");
    if more == 0 { listed } else { format!("{listed} and {more} more") }
}

fn with_except(subject: &str, except: impl ExactSizeIterator<Item = String>) -> String {
    if except.len() == 0 { subject.to_owned() } else { format!("{subject} (except {})", abridged(except)) }
}

/// As in a policy, and `other` for the protocols that have no ports.
fn ports(ports: &PortSet) -> Value {
    let mut list = write::ports(ports.port_ranges());
    if let Some(list) = list.as_array_mut().filter(|_| ports.contains(Port::OTHER)) {
        list.push("other".into());
    }
    list
}

fn connections(connections: &BTreeMap<PortSet, AddressSet>) -> Value {
    let block = |block: &IpBlock| json!({"cidr": block.cidr.to_string(), "except": block.except.iter().map(ToString::to_string).collect::<Value>()});
    let entry = |(listed, addresses)| json!({"to": ip_blocks(addresses, true).iter().map(block).collect::<Value>(), "ports": ports(listed)});
    connections.iter().map(entry).collect()
}
