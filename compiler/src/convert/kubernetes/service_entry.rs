//! Converts an Istio ServiceEntry into rules for the servers that the mesh connects to.

use std::collections::BTreeSet;

use egress_policy::document::Node;
use egress_policy::read::{Fields, peek, value};
use egress_policy::{Action, Diagnostics, Labels, PortSet, Protocol, Target, labels};
use ipnet::IpNet;

use super::fields::{self, EVERY_NAMESPACE_REMARK};
use crate::convert::draft::{Draft, InnerWildcard, Scope};
use crate::convert::peers::Peers;
use crate::convert::values::{self, choice, optional_list, optional_text, optional_texts};

const SPEC_KEYS: [&str; 9] = [
    "hosts",
    "addresses",
    "ports",
    "location",
    "resolution",
    "endpoints",
    "workloadSelector",
    "exportTo",
    "subjectAltNames",
];
const RESOLUTIONS: [&str; 5] = ["NONE", "STATIC", "DNS", "DNS_ROUND_ROBIN", "DYNAMIC_DNS"];
/// The protocols in which the mesh sees the host name. Any other traffic is matched by its address and port.
const NAMED_PROTOCOLS: [&str; 6] = ["HTTP", "HTTPS", "HTTP2", "GRPC", "GRPC-WEB", "TLS"];
const REMARK: &str = "Like Istio's mode REGISTRY_ONLY, this policy blocks other hosts. Add pod rules for the Services that \
                      the workload calls.";

struct ServicePort<'a> {
    name: &'a str,
    /// The port of the server, which is `targetPort` if that is given.
    target: PortSet,
    protocol: Protocol,
    has_host_name: bool,
}

/// Returns a draft for each namespace that the entry is exported to, or one for all namespaces.
pub fn drafts(object: &Node, diagnostics: &mut Diagnostics) -> Vec<Draft> {
    let spec =
        peek(object, "spec").and_then(|spec| Fields::new(spec, "a ServiceEntry's `spec`", &SPEC_KEYS, diagnostics));
    let Some(spec) = spec else { return Vec::new() };
    let mut draft = fields::draft_of(object, Labels::new(), diagnostics);
    draft.remark(REMARK);
    add_rules(object, &spec, &mut draft, diagnostics);

    let exports = optional_texts(&spec, "exportTo", diagnostics);
    if exports.is_empty() || exports.iter().any(|(text, _)| *text == "*") {
        draft.scope = Scope::Pods { namespace: None, in_every_namespace: true, labels: Labels::new() };
        draft.remark(EVERY_NAMESPACE_REMARK);
        return vec![draft];
    }
    let scopes = exports.into_iter().filter_map(|(text, node)| match text {
        "~" => None,
        "." => Some(draft.scope.clone()),
        _ => {
            let namespace = Some(value::parsed(node, diagnostics, labels::dns_label)?);
            Some(Scope::Pods { namespace, in_every_namespace: false, labels: Labels::new() })
        }
    });
    scopes.collect::<BTreeSet<_>>().into_iter().map(|scope| Draft { scope, ..draft.clone() }).collect()
}

fn add_rules(object: &Node, spec: &Fields<'_>, draft: &mut Draft, diagnostics: &mut Diagnostics) -> Option<()> {
    let hosts = spec.required("hosts", "[api.example.com]", diagnostics)?;
    let location = &spec.key("hosts").unwrap_or(object).location;
    let resolution = choice(spec, "resolution", &RESOLUTIONS, diagnostics)?;
    let is_internal = choice(spec, "location", &["MESH_EXTERNAL", "MESH_INTERNAL"], diagnostics)? == "MESH_INTERNAL";
    let endpoints = optional_list(spec, "endpoints", diagnostics);
    let ports = optional_list(spec, "ports", diagnostics);
    let unsupported = [
        (
            is_internal || spec.non_null("workloadSelector").is_some(),
            "its servers are in the mesh, so list their pods or IP addresses instead",
        ),
        (ports.is_empty(), "it lists no port"),
        (resolution == "STATIC" && endpoints.is_empty(), "it lists no endpoint"),
    ];
    if let Some((_, why)) = unsupported.into_iter().find(|(applies, _)| *applies) {
        draft.leave_out(location, "this ServiceEntry", why);
        return None;
    }
    let ports: Vec<ServicePort<'_>> = ports.iter().filter_map(|port| service_port(port, draft, diagnostics)).collect();
    if let Some(name) = optional_list(spec, "subjectAltNames", diagnostics).first() {
        draft.warn_widened(&name.location, "the server's certificate is not checked for these names");
    }
    if !endpoints.is_empty() && !["NONE", "DYNAMIC_DNS"].contains(&resolution) {
        draft.warn_narrowed(
            location,
            "only the endpoints are allowed, because a policy cannot route these hosts to them",
        );
        for endpoint in endpoints {
            add_endpoint(endpoint, &ports, draft, diagnostics);
        }
        return Some(());
    }
    let all_ports = PortSet::union_of(ports.iter().map(|port| &port.target));
    // With any other resolution, `addresses` are virtual IP addresses that exist only in the mesh.
    let addresses = if resolution == "NONE" { optional_list(spec, "addresses", diagnostics) } else { &[] };
    let mut within: Vec<IpNet> = Vec::new();
    for node in addresses {
        let network = value::network(node, diagnostics)?;
        Peers { draft, action: Action::Allow, ports: all_ports.clone() }.network(network, Vec::new(), &node.location);
        within.push(network);
    }
    if resolution == "NONE" && within.is_empty() && ports.iter().any(|port| !port.has_host_name) {
        draft.warn_narrowed(
            location,
            "only these hosts are allowed, although Istio opens a plain TCP port to every address",
        );
    }
    for node in value::list(hosts, diagnostics) {
        match host(node, draft, diagnostics) {
            Some(Target::Name { pattern, .. }) => {
                draft.add(Action::Allow, Target::Name { pattern, within: within.clone() }, &all_ports, &node.location);
            }
            Some(address) if within.is_empty() => draft.add(Action::Allow, address, &all_ports, &node.location),
            _ => {}
        }
    }
    Some(())
}

fn host(node: &Node, draft: &mut Draft, diagnostics: &mut Diagnostics) -> Option<Target> {
    let text = value::text(node, diagnostics)?;
    draft.parse_host(Action::Allow, text, InnerWildcard::MatchesNothing, &node.location, diagnostics)
}

fn service_port<'a>(node: &'a Node, draft: &mut Draft, diagnostics: &mut Diagnostics) -> Option<ServicePort<'a>> {
    let port = Fields::new(node, "a port", &["number", "protocol", "name", "targetPort"], diagnostics)?;
    let written = optional_text(&port, "protocol", diagnostics).to_ascii_uppercase();
    let protocol = if written == "UDP" { Protocol::Udp } else { Protocol::Tcp };
    let number = values::port(port.required("number", "443", diagnostics)?, protocol, diagnostics)?;
    let target = match port.non_null("targetPort").filter(|target| target.as_str() != Some("0")) {
        Some(target) => values::port(target, protocol, diagnostics)?,
        None => number.clone(),
    };
    if target != number {
        draft.warn_narrowed(
            &node.location,
            format!("clients must connect to port {target}, because port {number} is not forwarded to it"),
        );
    }
    let has_host_name = NAMED_PROTOCOLS.contains(&written.as_str());
    Some(ServicePort { name: optional_text(&port, "name", diagnostics), target, protocol, has_host_name })
}

/// An endpoint may have its own number for each named port.
fn add_endpoint(
    node: &Node,
    ports: &[ServicePort<'_>],
    draft: &mut Draft,
    diagnostics: &mut Diagnostics,
) -> Option<()> {
    let keys = ["address", "ports", "labels", "network", "locality", "weight", "serviceAccount"];
    let endpoint = Fields::new(node, "an endpoint", &keys, diagnostics)?;
    let target = host(endpoint.required("address", "198.51.100.7", diagnostics)?, draft, diagnostics)?;
    let own_ports = endpoint.non_null("ports").map(|map| value::entries(map, diagnostics)).unwrap_or_default();
    let mut allowed = PortSet::default();
    for port in ports {
        allowed = allowed.union(&match own_ports.iter().find(|(name, _)| name.as_str() == Some(port.name)) {
            Some((_, number)) => values::port(number, port.protocol, diagnostics)?,
            None => port.target.clone(),
        });
    }
    draft.add(Action::Allow, target, &allowed, &node.location);
    Some(())
}
