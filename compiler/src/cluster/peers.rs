//! Reads the IP addresses and ports of a NetworkPolicy's rules.

use egress_policy::{AddressSet, PortRange, PortSet, Protocol};
use ipnet::IpNet;
use k8s_openapi::api::networking::v1::{IPBlock, NetworkPolicyPort};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

pub(super) fn addresses(block: &IPBlock) -> AddressSet {
    let set = |texts: &[String]| {
        AddressSet::from_networks(&texts.iter().filter_map(|text| text.parse().ok()).collect::<Vec<IpNet>>())
    };
    set(std::slice::from_ref(&block.cidr)).subtract(&set(block.except.as_deref().unwrap_or_default()))
}

/// Parses the `protocol` field of a Kubernetes object, which defaults to TCP.
pub(super) fn protocol(written: &str) -> Protocol {
    Protocol::ALL.into_iter().find(|protocol| written.eq_ignore_ascii_case(protocol.as_str())).unwrap_or(Protocol::Tcp)
}

/// Returns the ports of one entry. For a named port, `named` returns the lowest and highest number that it may have.
pub(super) fn port_range(port: &NetworkPolicyPort, named: impl Fn(&str) -> Option<(u16, u16)>) -> PortSet {
    let number = |number: i32| u16::try_from(number).unwrap_or(u16::MAX);
    let numbers = match &port.port {
        Some(IntOrString::Int(first)) => Some((number(*first), number(port.end_port.unwrap_or(*first)))),
        Some(IntOrString::String(name)) => named(name),
        None => Some((1, u16::MAX)),
    };
    let protocol = protocol(port.protocol.as_deref().unwrap_or_default());
    PortSet::from_port_ranges(numbers.map(|(first, last)| PortRange { protocol, first, last }))
}
