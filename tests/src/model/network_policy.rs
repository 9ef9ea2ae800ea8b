//! Evaluates NetworkPolicies as the Kubernetes documentation specifies, so an empty `to` or `ports` matches everything.

use std::net::IpAddr;

use serde_json::Value;

use super::{Net, Pod, Port, Ports};

enum Peer {
    Block { cidr: Net, except: Vec<Net> },
    Pods(Pod),
}

/// The rules of one direction that apply to one pod.
pub struct NetworkPolicies {
    selected: bool,
    rules: Vec<(Vec<Peer>, Ports)>,
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn selector(namespace: &Value, selector: &Value) -> Pod {
    assert!(selector.get("matchExpressions").is_none());
    let labels = selector["matchLabels"].as_object().into_iter().flatten();
    let labels = labels.map(|(key, value)| (key.clone(), value.as_str().unwrap().to_owned())).collect();
    Pod { namespace: namespace.as_str().unwrap().to_owned(), labels }
}

fn peer(peer: &Value, own_namespace: &Value) -> Peer {
    let Some(block) = peer.get("ipBlock") else {
        let named =
            peer.get("namespaceSelector").map(|selector| &selector["matchLabels"]["kubernetes.io/metadata.name"]);
        assert!(named.is_some() || peer.get("podSelector").is_some(), "the API server refuses an empty peer");
        return Peer::Pods(selector(named.unwrap_or(own_namespace), &peer["podSelector"]));
    };
    let network = |text: &Value| Net::new(text.as_str().unwrap());
    let (cidr, except): (_, Vec<_>) = (network(&block["cidr"]), items(&block["except"]).map(network).collect());
    assert!(except.iter().all(|hole| cidr.strictly_contains(*hole)), "the API server refuses {block}");
    Peer::Block { cidr, except }
}

fn port_range(port: &Value) -> (&'static str, u16, u16) {
    let protocol = match port["protocol"].as_str() {
        None | Some("TCP") => "tcp",
        Some("UDP") => "udp",
        Some("SCTP") => "sctp",
        Some(other) => panic!("the API server refuses the protocol {other}"),
    };
    let number = |key| port.get(key).map(|number| u16::try_from(number.as_u64().unwrap()).unwrap());
    (protocol, number("port").unwrap_or(1), number("endPort").or(number("port")).unwrap_or(u16::MAX))
}

impl NetworkPolicies {
    /// Returns the egress rules of the NetworkPolicies in `objects` that select `source`.
    pub fn selecting(objects: &[Value], source: &Pod) -> Self {
        Self::read(objects, source, ["Egress", "egress", "to"])
    }

    /// Returns the ingress rules for `target`. [`Self::admit`] then decides who may connect to it.
    pub fn ingress_of(objects: &[Value], target: &Pod) -> Self {
        Self::read(objects, target, ["Ingress", "ingress", "from"])
    }

    fn read(objects: &[Value], pod: &Pod, [direction, rules, peers]: [&str; 3]) -> Self {
        let mut this = Self { selected: false, rules: Vec::new() };
        for object in objects.iter().filter(|object| object["kind"] == "NetworkPolicy") {
            let (spec, namespace) = (&object["spec"], &object["metadata"]["namespace"]);
            let applies = items(&spec["policyTypes"]).any(|kind| kind == direction);
            if applies && selector(namespace, &spec["podSelector"]).selects(pod) {
                this.selected = true;
                this.rules.extend(items(&spec[rules]).map(|rule| {
                    let peers = items(&rule[peers]).map(|to| peer(to, namespace)).collect();
                    (peers, Ports(items(&rule["ports"]).map(port_range).collect()))
                }));
            }
        }
        this
    }

    /// Returns whether the rules allow a peer. `pod` is the pod that has the address, if any.
    pub fn admit(&self, address: IpAddr, pod: Option<&Pod>, port: Port) -> bool {
        let matches = |peer: &Peer| match peer {
            Peer::Block { cidr, except } => cidr.contains(address) && !except.iter().any(|hole| hole.contains(address)),
            Peer::Pods(pods) => pod.is_some_and(|pod| pods.selects(pod)),
        };
        let mut rules = self.rules.iter();
        !self.selected || rules.any(|(to, ports)| ports.matches(port) && (to.is_empty() || to.iter().any(matches)))
    }
}
