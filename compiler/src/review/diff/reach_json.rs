//! Formats the destinations that a policy can reach as JSON.

use std::collections::BTreeMap;

use egress_policy::compare::Reach;
use egress_policy::{AddressSet, Port, PortSet, write};
use serde_json::{Value, json};

use crate::compile::plan::blocks::{IpBlock, ip_blocks};

pub fn reach_json(reach: &Reach) -> Value {
    let names = reach.names.iter().map(|(group, access)| {
        let names: Value =
            group.iter().map(|domains| json!({"name": domains.pattern, "except": domains.except})).collect();
        json!({"names": names, "lookup": access.lookup, "connections": connections(&access.connections)})
    });
    let pods = reach
        .pods
        .iter()
        .map(|(pods, listed)| json!({"namespace": pods.namespace, "labels": pods.labels, "ports": ports(listed)}));
    json!({
        "names": names.collect::<Value>(),
        "addresses": connections(&reach.addresses),
        "pods": pods.collect::<Value>(),
    })
}

/// Writes ports as a policy does, and adds `other` for the protocols that have no ports.
fn ports(ports: &PortSet) -> Value {
    let mut list = write::ports(ports.port_ranges());
    if let Some(list) = list.as_array_mut().filter(|_| ports.contains(Port::OTHER)) {
        list.push("other".into());
    }
    list
}

fn connections(connections: &BTreeMap<PortSet, AddressSet>) -> Value {
    let block = |block: &IpBlock| {
        json!({
            "cidr": block.cidr.to_string(),
            "except": block.except.iter().map(ToString::to_string).collect::<Value>(),
        })
    };
    let entry = |(listed, addresses)| {
        json!({
            "to": ip_blocks(addresses, true).iter().map(block).collect::<Value>(),
            "ports": ports(listed),
        })
    };
    connections.iter().map(entry).collect()
}
