//! The peers of a Cilium rule: names, ranges, endpoints and entities.

use egress_policy::document::{Node, Value};
use egress_policy::read::{Fields, items, value};
use egress_policy::{Action, Diagnostics, DomainPattern, Invalid, Labels, Location, PodSelector, address, labels};

use super::draft::name;
use super::kubernetes::{alternatives, are_plain, listed};
use super::peers::Peers;

pub const RULE_KEYS: [&str; 12] = [
    "toFQDNs",
    "toCIDR",
    "toCIDRSet",
    "toEndpoints",
    "toEntities",
    "toServices",
    "toGroups",
    "toNodes",
    "toPorts",
    "toRequires",
    "icmps",
    "authentication",
];
const PEER_KEYS: usize = 8;
const NAMESPACE_KEYS: [&str; 2] =
    ["io.kubernetes.pod.namespace", "io.cilium.k8s.namespace.labels.kubernetes.io/metadata.name"];

pub fn add(
    rule: &Fields<'_>,
    location: &Location,
    is_clusterwide: bool,
    peers: &mut Peers<'_>,
    diagnostics: &mut Diagnostics,
) {
    // A rule with ports alone is for every peer. One with nothing at all only turns default deny on.
    let written: Vec<&Node> = RULE_KEYS.iter().take(PEER_KEYS).filter_map(|key| rule.get(key)).collect();
    if written.is_empty() && !peers.ports.is_all() {
        return peers.everything(location);
    }
    // Versions of Cilium differ on whether an empty list is no peer or every peer.
    let is_blank = |list: &&Node| list.is_null() || matches!(&list.value, Value::List(items) if items.is_empty());
    if written.iter().all(is_blank) && !peers.ports.is_all() {
        return peers.draft.lacks_equal(
            peers.action,
            location,
            "ports with an empty list of peers",
            "it may mean all peers or none",
            diagnostics,
        );
    }
    for node in listed(rule, "toFQDNs", diagnostics) {
        fqdn(node, peers, diagnostics);
    }
    for cidr in listed(rule, "toCIDR", diagnostics) {
        peers.range(cidr, &[], diagnostics);
    }
    for node in listed(rule, "toCIDRSet", diagnostics) {
        let keys = ["cidr", "except", "cidrGroupRef", "cidrGroupSelector"];
        let Some(set) = Fields::new(node, "an entry of `toCIDRSet`", &keys, diagnostics) else { continue };
        match set.non_null("cidr") {
            Some(cidr) => peers.range(cidr, listed(&set, "except", diagnostics), diagnostics),
            None => lacks_equal(peers, node, "a group of ranges", "they are in another object", diagnostics),
        }
    }
    for node in listed(rule, "toEndpoints", diagnostics) {
        pods(node, is_clusterwide, peers, diagnostics);
    }
    for node in listed(rule, "toEntities", diagnostics) {
        entity(node, peers, diagnostics);
    }
    for key in ["toServices", "toGroups", "toNodes"] {
        for node in items(rule.get(key)) {
            lacks_equal(
                peers,
                node,
                &format!("an entry of `{key}`"),
                "name its pods or addresses instead",
                diagnostics,
            );
        }
    }
}

fn lacks_equal(peers: &mut Peers<'_>, node: &Node, what: &str, why: &str, diagnostics: &mut Diagnostics) {
    peers.draft.lacks_equal(peers.action, &node.location, what, why, diagnostics);
}

pub fn is_any_name(text: &str) -> bool {
    text.trim_end_matches('.').bytes().all(|byte| byte == b'*')
}

/// A leading `**.` is any depth, and every other `*` stays within its label.
pub fn pattern(text: &str) -> Result<DomainPattern, Invalid> {
    let mut single = text.to_owned();
    while single.contains("**") {
        single = single.replace("**", "*");
    }
    let pattern: DomainPattern = single.parse()?;
    Ok(if pattern.wildcard && !text.starts_with("**") { pattern.at_depth_one() } else { pattern })
}

fn fqdn(node: &Node, peers: &mut Peers<'_>, diagnostics: &mut Diagnostics) -> Option<()> {
    let fields = Fields::new(node, "an entry of `toFQDNs`", &["matchName", "matchPattern"], diagnostics)?;
    for key in ["matchName", "matchPattern"] {
        let Some(written) = fields.non_null(key) else { continue };
        let text = value::text(written, diagnostics)?;
        let what = format!("`{text}`");
        let why = match pattern(text) {
            _ if peers.action == Action::Deny => "Cilium denies no names".to_owned(),
            _ if key == "matchName" && text.contains('*') => "`matchName` takes no `*`".to_owned(),
            Ok(pattern) => {
                peers.draft.add(Action::Allow, name(pattern), &peers.ports, &written.location);
                continue;
            }
            Err(_) if is_any_name(text) => {
                "no rule allows every name; `defaultAction: allow` opens every port too".to_owned()
            }
            // As in `*example.com`, whose star may also match nothing.
            Err(_) if let Ok(exact) = text.replace('*', "").parse::<DomainPattern>() => {
                peers.draft.narrow(
                    &written.location,
                    format!("of {what}, which anyone could register a match of, only `{exact}` is allowed"),
                );
                peers.draft.add(Action::Allow, name(exact), &peers.ports, &written.location);
                continue;
            }
            Err(invalid) => invalid.message.replace(&what, "it"),
        };
        lacks_equal(peers, written, &what, &why, diagnostics);
    }
    Some(())
}

/// Each alternative of a selector, and whether a namespace and pods' own labels say all of it.
pub fn endpoints(selector: &Node, diagnostics: &mut Diagnostics) -> Option<Vec<(PodSelector, bool)>> {
    let translate = |written: Labels| {
        let (mut pods, mut is_exact) = (PodSelector { namespace: None, labels: Labels::new() }, true);
        for (key, value) in written {
            let key = key.strip_prefix("k8s:").or(key.strip_prefix("any:")).unwrap_or(&key);
            let earlier = if NAMESPACE_KEYS.contains(&key) {
                is_exact &= labels::dns_label(&value).is_ok();
                pods.namespace.replace(value.clone())
            } else {
                is_exact &= !key.starts_with("io.cilium.");
                pods.labels.insert(key.to_owned(), value.clone())
            };
            is_exact &= earlier.is_none_or(|earlier| earlier == value);
        }
        is_exact &= are_plain(&pods.labels);
        (pods, is_exact)
    };
    Some(alternatives(selector, diagnostics)?.into_iter().map(translate).collect())
}

fn pods(node: &Node, is_clusterwide: bool, peers: &mut Peers<'_>, diagnostics: &mut Diagnostics) {
    if peers.action == Action::Deny {
        return lacks_equal(peers, node, "these pods", "NetworkPolicies only add up", diagnostics);
    }
    let Some(alternatives) = endpoints(node, diagnostics) else {
        return lacks_equal(
            peers,
            node,
            "these pods",
            "of a selector's expressions only `In` has an equal",
            diagnostics,
        );
    };
    for (pods, is_exact) in alternatives {
        let why_not = match is_exact {
            false => Some("only Cilium knows those labels"),
            true if is_clusterwide && pods.namespace.is_none() => {
                Some("a rule names one namespace, and these are in any")
            }
            true => None,
        };
        peers.pods(pods, why_not, &node.location);
    }
}

fn entity(node: &Node, peers: &mut Peers<'_>, diagnostics: &mut Diagnostics) {
    let Some(text) = value::text(node, diagnostics) else { return };
    let [ipv4, ipv6] = address::EVERYWHERE;
    match text {
        "all" => peers.everything(&node.location),
        "world" => peers.world(&node.location),
        "world-ipv4" => peers.network(ipv4, Vec::new(), &node.location),
        "world-ipv6" => peers.network(ipv6, Vec::new(), &node.location),
        "none" => {}
        _ => {
            lacks_equal(peers, node, &format!("the entity `{text}`"), "name its pods or addresses instead", diagnostics)
        }
    }
}
