//! Finds out whether one NetworkPolicy allows anything that some others do not. A peer that cannot be compared is
//! assumed to allow more.

use egress_policy::{PortSet, Region};
use k8s_openapi::api::networking::v1::{NetworkPolicyEgressRule, NetworkPolicyPeer};

use super::network_policy::NetworkPolicy;
use crate::cluster::peers::{addresses, port_range};

pub(super) fn widens(other: &NetworkPolicy, intended: &[&NetworkPolicy]) -> bool {
    let blocks = intended.iter().flat_map(|policy| allowed_peers(policy));
    let open = Region::from_parts(blocks.filter_map(|(peer, ports)| Some((addresses(peer.ip_block.as_ref()?), ports))));
    let covered = |(peer, ports): (&NetworkPolicyPeer, PortSet)| match &peer.ip_block {
        Some(block) => !addresses(block).is_empty() && open.covers(&addresses(block), &ports),
        None => {
            let covering_ports = intended.iter().flat_map(|policy| {
                allowed_peers(policy)
                    .filter(|(wider, _)| selects_superset((policy, wider), (other, peer)))
                    .map(|(_, ports)| ports)
            });
            PortSet::union_of(&covering_ports.collect::<Vec<_>>()).covers(&ports)
        }
    };
    // A rule with no peers allows every destination.
    other.rules.iter().any(|rule| rule.to.as_ref().is_none_or(Vec::is_empty)) || !allowed_peers(other).all(covered)
}

fn allowed_peers(policy: &NetworkPolicy) -> impl Iterator<Item = (&NetworkPolicyPeer, PortSet)> {
    policy.rules.iter().flat_map(|rule| rule.to.iter().flatten().map(|peer| (peer, ports(rule))))
}

/// Returns whether `wide` selects every pod that `narrow` can ever select.
fn selects_superset(wide: (&NetworkPolicy, &NetworkPolicyPeer), narrow: (&NetworkPolicy, &NetworkPolicyPeer)) -> bool {
    let [wide_pods, narrow_pods] = [wide.1, narrow.1].map(|peer| peer.pod_selector.clone().unwrap_or_default());
    let required = narrow_pods.match_labels.unwrap_or_default();
    wide.1.ip_block.is_none()
        && wide.0.namespace_of(wide.1).is_some_and(|namespace| Some(namespace) == narrow.0.namespace_of(narrow.1))
        && wide_pods.match_expressions.is_none()
        && egress_policy::labels::selects(&wide_pods.match_labels.unwrap_or_default(), &required)
}

/// Returns a rule's ports. A named port may stand for any number.
fn ports(rule: &NetworkPolicyEgressRule) -> PortSet {
    let Some(listed) = rule.ports.as_ref().filter(|ports| !ports.is_empty()) else { return PortSet::all() };
    PortSet::union_of(&listed.iter().map(|port| port_range(port, |_| Some((1, u16::MAX)))).collect::<Vec<_>>())
}
