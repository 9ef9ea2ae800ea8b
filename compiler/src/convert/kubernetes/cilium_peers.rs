//! Converts the peers of a Cilium rule: domain names, IP ranges, endpoints and entities.

use egress_policy::document::{Node, Value};
use egress_policy::read::{Fields, items, value};
use egress_policy::{Action, Diagnostics, DomainPattern, Invalid, Labels, Location, PodSelector, address, labels};

use super::fields::{are_valid_labels, selector_alternatives};
use crate::convert::draft::domain_target;
use crate::convert::peers::Peers;
use crate::convert::values::optional_list;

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
/// How many of [`RULE_KEYS`], counted from the first, list peers.
const PEER_KEY_COUNT: usize = 8;
const NAMESPACE_KEYS: [&str; 2] =
    ["io.kubernetes.pod.namespace", "io.cilium.k8s.namespace.labels.kubernetes.io/metadata.name"];

/// Adds every peer of `rule` to the draft.
pub fn add(
    rule: &Fields<'_>,
    location: &Location,
    is_clusterwide: bool,
    peers: &mut Peers<'_>,
    diagnostics: &mut Diagnostics,
) {
    // A rule that has only ports applies to every peer. A completely empty rule only turns default deny on.
    let written: Vec<&Node> = RULE_KEYS.iter().take(PEER_KEY_COUNT).filter_map(|key| rule.get(key)).collect();
    if written.is_empty() && !peers.ports.is_all() {
        return peers.everything(location);
    }
    // Cilium versions disagree on whether an empty list means no peer or every peer.
    let is_blank = |list: &&Node| list.is_null() || matches!(&list.value, Value::List(items) if items.is_empty());
    if written.iter().all(is_blank) && !peers.ports.is_all() {
        return peers.draft.no_equivalent(
            peers.action,
            location,
            "ports with an empty list of peers",
            "it means all peers in some Cilium versions, and none in others",
            diagnostics,
        );
    }
    add_domains(rule, peers, diagnostics);
    for cidr in optional_list(rule, "toCIDR", diagnostics) {
        peers.range(cidr, &[], diagnostics);
    }
    for node in optional_list(rule, "toCIDRSet", diagnostics) {
        let keys = ["cidr", "except", "cidrGroupRef", "cidrGroupSelector"];
        let Some(set) = Fields::new(node, "an entry of `toCIDRSet`", &keys, diagnostics) else { continue };
        match set.non_null("cidr") {
            Some(cidr) => peers.range(cidr, optional_list(&set, "except", diagnostics), diagnostics),
            None => {
                no_equivalent(peers, node, "a CIDR group", "its IP ranges are defined in another object", diagnostics)
            }
        }
    }
    for node in optional_list(rule, "toEndpoints", diagnostics) {
        pods(node, is_clusterwide, peers, diagnostics);
    }
    for node in optional_list(rule, "toEntities", diagnostics) {
        entity(node, peers, diagnostics);
    }
    for key in ["toServices", "toGroups", "toNodes"] {
        for node in items(rule.get(key)) {
            no_equivalent(
                peers,
                node,
                &format!("an entry of `{key}`"),
                "list its pods or IP addresses instead",
                diagnostics,
            );
        }
    }
}

/// Adds the entries of the rule's `toFQDNs` to the draft.
pub fn add_domains(rule: &Fields<'_>, peers: &mut Peers<'_>, diagnostics: &mut Diagnostics) {
    for node in optional_list(rule, "toFQDNs", diagnostics) {
        fqdn(node, peers, diagnostics);
    }
}

/// Whether domains are the only peers of the rule. A rule that lists no peer applies to all of them.
pub fn has_only_domains(rule: &Fields<'_>) -> bool {
    let mut listed = RULE_KEYS.iter().take(PEER_KEY_COUNT).filter(|key| !items(rule.get(key)).is_empty());
    listed.next() == Some(&"toFQDNs") && listed.next().is_none()
}

fn no_equivalent(peers: &mut Peers<'_>, node: &Node, what: &str, why: &str, diagnostics: &mut Diagnostics) {
    peers.draft.no_equivalent(peers.action, &node.location, what, why, diagnostics);
}

pub fn matches_every_domain(text: &str) -> bool {
    text.trim_end_matches('.').bytes().all(|byte| byte == b'*')
}

/// Parses a `matchPattern`. A leading `**.` matches any number of labels, and any other `*` matches within one label.
pub fn parse_pattern(text: &str) -> Result<DomainPattern, Invalid> {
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
        let why = match parse_pattern(text) {
            _ if peers.action == Action::Deny => "Cilium does not support deny rules for domains".to_owned(),
            _ if key == "matchName" && text.contains('*') => "`matchName` does not support `*`".to_owned(),
            Ok(pattern) => {
                peers.draft.add(Action::Allow, domain_target(pattern), &peers.ports, &written.location);
                continue;
            }
            Err(_) if matches_every_domain(text) => {
                "a rule cannot allow every domain; `defaultAction: allow` does, but it also allows every port"
                    .to_owned()
            }
            // The pattern is like `*example.com`, where the `*` can also match the empty string.
            Err(_) if let Ok(exact) = text.replace('*', "").parse::<DomainPattern>() => {
                peers.draft.warn_narrowed(
                    &written.location,
                    format!("{what} also matches domains that anyone could register, so only `{exact}` is allowed"),
                );
                peers.draft.add(Action::Allow, domain_target(exact), &peers.ports, &written.location);
                continue;
            }
            Err(invalid) => invalid.message.replace(&what, "it"),
        };
        no_equivalent(peers, written, &what, &why, diagnostics);
    }
    Some(())
}

/// Returns each selector that an endpoint selector expands to, and whether a namespace and pod labels express it
/// exactly.
pub fn endpoint_selectors(selector: &Node, diagnostics: &mut Diagnostics) -> Option<Vec<(PodSelector, bool)>> {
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
        is_exact &= are_valid_labels(&pods.labels);
        (pods, is_exact)
    };
    Some(selector_alternatives(selector, diagnostics)?.into_iter().map(translate).collect())
}

fn pods(node: &Node, is_clusterwide: bool, peers: &mut Peers<'_>, diagnostics: &mut Diagnostics) {
    if peers.action == Action::Deny {
        return no_equivalent(
            peers,
            node,
            "these pods",
            "a NetworkPolicy can only allow pods, not deny them",
            diagnostics,
        );
    }
    let Some(selectors) = endpoint_selectors(node, diagnostics) else {
        return no_equivalent(
            peers,
            node,
            "these pods",
            "`In` is the only selector operator that can be converted",
            diagnostics,
        );
    };
    for (pods, is_exact) in selectors {
        let unsupported_reason = match is_exact {
            false => Some("the selector uses labels that only Cilium understands"),
            true if is_clusterwide && pods.namespace.is_none() => {
                Some("they can be in any namespace, and a pod rule applies to one namespace")
            }
            true => None,
        };
        peers.pods(pods, unsupported_reason, &node.location);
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
        _ => no_equivalent(
            peers,
            node,
            &format!("the entity `{text}`"),
            "list its pods or IP addresses instead",
            diagnostics,
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_single_leading_wildcard_matches_one_label_and_a_double_one_any_number() {
        let matches = |pattern| {
            ["a.test", "x.a.test", "y.x.a.test"].map(|name| parse_pattern(pattern).unwrap().covers(name, false))
        };
        assert_eq!(matches("*.a.test"), [false, true, false]);
        assert_eq!(matches("**.a.test"), [false, true, true]);
    }
}
