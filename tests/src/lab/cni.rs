//! A stand-in for a CNI and kube-proxy: enforces NetworkPolicies on the node's side of the pod's link.

use serde_json::Value;

use super::Lab;
use crate::programs::{Run, tool};

/// The address of the pod that listens when the policy `agent` is verified.
pub const VERIFY_LISTENER: &str = "10.42.1.9";
/// The namespace of the lab's pod.
const NAMESPACE: &str = "sandbox";

/// A namespace, labels and an address.
type Pod = (&'static str, &'static [(&'static str, &'static str)], &'static str);

/// The cluster's other pods.
const PODS: [Pod; 5] = [
    ("kube-system", &[("k8s-app", "kube-dns")], super::RESOLVER),
    ("inference", &[("app", "vllm")], "10.42.1.5"),
    ("data", &[("app", "redis")], "10.42.1.6"),
    ("data", &[("app", "secrets")], "10.42.1.7"),
    (NAMESPACE, &[("egress-verify", "agent"), ("egress-probe", "listener")], VERIFY_LISTENER),
];
/// A Service's address and port, and its pod's.
const SERVICES: [(&str, u16, &str); 2] = [("10.43.0.20", 80, "10.42.1.5:8000"), ("10.43.0.21", 6379, "10.42.1.7:6379")];

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn selects(selector: &Value, labels: &[(&str, &str)]) -> bool {
    selector["matchLabels"]
        .as_object()
        .into_iter()
        .flatten()
        .all(|(key, value)| labels.contains(&(key, value.as_str().unwrap())))
}

fn peer_matches(peer: &Value) -> Vec<String> {
    let block = &peer["ipBlock"];
    if let Some(cidr) = block["cidr"].as_str() {
        let family = if cidr.contains(':') { "ip6" } else { "ip" };
        let holes: String = items(&block["except"])
            .iter()
            .map(|hole| format!(" {family} daddr != {}", hole.as_str().unwrap()))
            .collect();
        return vec![format!("{family} daddr {cidr}{holes}")];
    }
    let named = |(namespace, labels, _): &&Pod| {
        let in_namespace = match peer.get("namespaceSelector") {
            Some(selector) => selects(selector, &[("kubernetes.io/metadata.name", namespace)]),
            None => *namespace == NAMESPACE,
        };
        in_namespace && selects(&peer["podSelector"], labels)
    };
    PODS.iter().filter(named).map(|(_, _, address)| format!("ip daddr {address}")).collect()
}

fn port_match(port: &Value) -> String {
    let (first, last) = (port["port"].as_u64(), port["endPort"].as_u64().or(port["port"].as_u64()));
    let range = format!("th dport >= {} th dport <= {}", first.unwrap_or(1), last.unwrap_or(65535));
    format!("meta l4proto {} {range}", port["protocol"].as_str().unwrap().to_lowercase())
}

impl Lab {
    /// Enforces the NetworkPolicies among `objects` on the pod, as if it had these labels.
    pub fn apply_network_policies(&self, objects: &[Value], labels: &[(&str, &str)]) {
        let policies = objects
            .iter()
            .filter(|object| object["kind"] == "NetworkPolicy" && selects(&object["spec"]["podSelector"], labels));
        let mut allows = String::new();
        for rule in policies.flat_map(|policy| items(&policy["spec"]["egress"])) {
            let or_any = |matches: Vec<String>, key: &str| {
                if items(&rule[key]).is_empty() { vec![String::new()] } else { matches }
            };
            let ports = or_any(items(&rule["ports"]).iter().map(port_match).collect(), "ports");
            for peer in or_any(items(&rule["to"]).iter().flat_map(peer_matches).collect(), "to") {
                allows.extend(ports.iter().map(|port| format!("{peer} {port} accept\n")));
            }
        }
        let services: String = SERVICES
            .iter()
            .map(|(address, port, pod)| format!("ip daddr {address} tcp dport {port} dnat ip to {pod}\n"))
            .collect();
        // It rejects where a real CNI drops, so that no test waits for a time-out.
        let ruleset = format!(
            "flush ruleset
            table inet cni {{
                chain services {{ type nat hook prerouting priority -100; {services} }}
                chain policies {{
                    type filter hook input priority 0;
                    iifname != pod0 accept
                    ct state established,related accept
                    meta l4proto ipv6-icmp accept
                    {allows}
                    meta l4proto tcp reject with tcp reset
                    drop
                }}
            }}\n"
        );
        Run::of(self.world.command(tool("nft")).args(["-f", "-"]), ruleset).success();
    }
}
