//! A stand-in for a CNI and kube-proxy. It enforces NetworkPolicies on the node's side of each pod's link.

use serde_json::Value;

use super::{Lab, Namespace, POD};
use crate::programs::{Run, tool};

/// The IP address of the listener pod that `egress-compile verify` creates for the policy `agent`.
pub const VERIFY_LISTENER: &str = "10.42.1.9";
/// The Kubernetes namespace of the lab's pod.
const NAMESPACE: &str = "sandbox";

/// A pod's Kubernetes namespace, labels and IP address.
type Pod<'a> = (&'a str, &'a [(&'a str, &'a str)], &'a str);
/// The IP address and the labels of a pod in the lab's Kubernetes namespace.
pub type LabelledPod<'a> = (&'a str, &'a [(&'a str, &'a str)]);

/// The cluster's other pods.
const PODS: [Pod<'static>; 5] = [
    ("kube-system", &[("k8s-app", "kube-dns")], super::RESOLVER),
    ("inference", &[("app", "vllm")], "10.42.1.5"),
    ("data", &[("app", "redis")], "10.42.1.6"),
    ("data", &[("app", "secrets")], "10.42.1.7"),
    (NAMESPACE, &[("egress-verify", "agent"), ("egress-probe", "listener")], VERIFY_LISTENER),
];
/// Each Service's IP address and port, and the endpoint that it routes to.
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

/// Returns the nftables matches for a NetworkPolicy peer. `field` is `daddr` or `saddr`.
fn peer_matches(peer: &Value, field: &str, pods: &[Pod<'_>]) -> Vec<String> {
    let block = &peer["ipBlock"];
    if let Some(cidr) = block["cidr"].as_str() {
        let family = if cidr.contains(':') { "ip6" } else { "ip" };
        let exceptions: String = items(&block["except"])
            .iter()
            .map(|hole| format!(" {family} {field} != {}", hole.as_str().unwrap()))
            .collect();
        return vec![format!("{family} {field} {cidr}{exceptions}")];
    }
    let is_selected = |(namespace, labels, _): &&Pod<'_>| {
        let in_namespace = match peer.get("namespaceSelector") {
            Some(selector) => selects(selector, &[("kubernetes.io/metadata.name", namespace)]),
            None => *namespace == NAMESPACE,
        };
        in_namespace && selects(&peer["podSelector"], labels)
    };
    pods.iter().filter(is_selected).map(|(_, _, address)| format!("ip {field} {address}")).collect()
}

fn port_match(port: &Value) -> String {
    let (first, last) = (port["port"].as_u64(), port["endPort"].as_u64().or(port["port"].as_u64()));
    let range = format!("th dport >= {} th dport <= {}", first.unwrap_or(1), last.unwrap_or(65535));
    format!("meta l4proto {} {range}", port["protocol"].as_str().unwrap().to_lowercase())
}

/// Returns the rules for one direction of one pod. Allowed packets return from the chain. The chain is empty if no
/// NetworkPolicy selects the pod.
fn chain(objects: &[Value], labels: &[(&str, &str)], direction: &str, pods: &[Pod<'_>]) -> String {
    let (peers, field) = if direction == "Egress" { ("to", "daddr") } else { ("from", "saddr") };
    let policies: Vec<&Value> = of_kind(objects, "NetworkPolicy")
        .filter(|spec| selects(&spec["podSelector"], labels) && items(&spec["policyTypes"]).contains(&direction.into()))
        .collect();
    if policies.is_empty() {
        return String::new();
    }
    let mut allows = String::new();
    for rule in policies.iter().flat_map(|spec| items(&spec[direction.to_lowercase()])) {
        let or_any =
            |matches: Vec<String>, key: &str| if items(&rule[key]).is_empty() { vec![String::new()] } else { matches };
        let ports = or_any(items(&rule["ports"]).iter().map(port_match).collect(), "ports");
        for peer in or_any(items(&rule[peers]).iter().flat_map(|peer| peer_matches(peer, field, pods)).collect(), peers)
        {
            allows.extend(ports.iter().map(|port| format!("{peer} {port} return\n")));
        }
    }
    // A real CNI usually drops. This one rejects TCP and counts what it drops, so that tests have evidence of a block.
    allows + "meta l4proto tcp reject with tcp reset\ncounter name dropped drop\n"
}

fn of_kind<'a>(objects: &'a [Value], kind: &'a str) -> impl Iterator<Item = &'a Value> {
    objects.iter().filter(move |object| object["kind"] == kind).map(|object| &object["spec"])
}

/// Returns the DNAT rules that route each Service's ports to the first pod that the Service selects.
fn services(objects: &[Value], own_pods: &[LabelledPod<'_>]) -> String {
    let mut rules: String = SERVICES
        .iter()
        .map(|(address, port, pod)| format!("ip daddr {address} tcp dport {port} dnat ip to {pod}\n"))
        .collect();
    for spec in of_kind(objects, "Service").filter(|spec| spec["clusterIP"].as_str().is_some_and(|ip| ip != "None")) {
        let selector = serde_json::json!({"matchLabels": spec["selector"]});
        let (pod, _) = own_pods.iter().find(|(_, labels)| selects(&selector, labels)).unwrap();
        for port in items(&spec["ports"]) {
            let (address, target) = (spec["clusterIP"].as_str().unwrap(), &port["targetPort"]);
            rules += &format!("ip daddr {address} {} dnat ip to {pod}:{target}\n", port_match(port));
        }
    }
    rules
}

impl Lab {
    /// Enforces the NetworkPolicies among `objects` on the lab's pod, as if the pod had these labels.
    pub fn apply_network_policies(&self, objects: &[Value], labels: &[(&str, &str)]) {
        self.apply(objects, &[(POD, labels)]);
    }

    /// Enforces the NetworkPolicies among `objects` on several pods, and routes the Services.
    pub fn apply(&self, objects: &[Value], own_pods: &[LabelledPod<'_>]) {
        let own = own_pods.iter().map(|(address, labels)| (NAMESPACE, *labels, *address));
        let pods: Vec<Pod<'_>> = PODS.into_iter().chain(own).collect();
        let (mut chains, mut jumps) = (String::new(), String::new());
        for (address, labels) in own_pods {
            let link = link_of(address);
            for (direction, side) in [("Egress", "iifname"), ("Ingress", "oifname")] {
                chains += &format!("chain {link}{direction} {{\n{}}}\n", chain(objects, labels, direction, &pods));
                jumps += &format!("{side} {link} jump {link}{direction}\n");
            }
        }
        let services = services(objects, own_pods);
        let ruleset = format!(
            "flush ruleset
            table inet cni {{
             counter dropped {{ }}
                {chains}
                chain policies {{
                    ct state established,related accept
                    meta l4proto ipv6-icmp accept
                    {jumps}
                }}
                chain services {{ type nat hook prerouting priority -100; {services} }}
                chain to_world {{ type filter hook input priority 0; jump policies; }}
                chain between_pods {{ type filter hook forward priority 0; jump policies; }}
            }}\n"
        );
        Run::of(self.world.command(tool("nft")).args(["-f", "-"]), ruleset).success();
    }

    /// How many packets the stand-in has dropped since the NetworkPolicies were last applied.
    pub fn packets_dropped_by_cni(&self) -> u64 {
        let listing = self.run_in_world("nft list counter inet cni dropped");
        listing.split_whitespace().skip_while(|word| *word != "packets").nth(1).unwrap().parse().unwrap()
    }

    /// Adds another pod with this resolv.conf. Its IP address must be `10.42.N.2`, where N is 2 or more.
    pub fn add_pod(&self, address: &str, resolv_conf: &str) -> Namespace {
        let (link, node) = (link_of(address), address.strip_suffix('2').unwrap().to_owned() + "1");
        let pod = Namespace::new(self.write(&format!("{link}.resolv.conf"), resolv_conf).into());
        // With duplicate address detection, the link-local address appears a second or two later, and Chromium then
        // drops its connections.
        pod.sysctl("ipv6/conf/default/accept_dad", "0");
        self.world.sysctl("ipv4/ip_forward", "1");
        self.world.ip(&format!(
            "link add {link} type veth peer name eth0 netns {}\nlink set {link} up\naddr add {node}/24 dev {link}\n",
            pod.path()
        ));
        pod.ip(&format!(
            "link set lo up\nlink set eth0 up\naddr add {address}/24 dev eth0\nroute add default via {node}\n"
        ));
        pod
    }
}

/// Returns the name of the node's end of a pod's link.
fn link_of(address: &str) -> String {
    format!("pod{}", address.split('.').nth(2).unwrap())
}
