"""Turns NetworkPolicies into an nftables table for one IPv4 node."""

from collections.abc import Iterator
from dataclasses import dataclass

from api import Object


def matches(selector: Object, item: Object) -> bool:
    labels = item["metadata"].get("labels", {})

    def is_true(term: Object) -> bool:
        found = labels.get(term["key"]) in term["values"] if term.get("values") else term["key"] in labels
        return found == (term["operator"] in ("In", "Exists"))

    has_labels = selector.get("matchLabels", {}).items() <= labels.items()
    return has_labels and all(map(is_true, selector.get("matchExpressions", [])))


def port_matches(port: Object, destinations: list[Object]) -> list[str]:
    """Returns the alternative matches for a port. A port name means the number that each destination pod gives it."""
    protocol = port.get("protocol", "TCP")
    if "port" not in port:
        return [f"meta l4proto {protocol.lower()}"]
    if isinstance(port["port"], int):
        return [f"{protocol.lower()} dport {port['port']}-{port.get('endPort', port['port'])}"]
    return [
        f"ip daddr {pod['status']['podIP']} {protocol.lower()} dport {declared['containerPort']}"
        for pod in destinations
        for container in pod["spec"]["containers"] + pod["spec"].get("initContainers", [])
        for declared in container.get("ports", [])
        if (declared.get("name"), declared["protocol"]) == (port["port"], protocol)
    ]


@dataclass
class View:
    """The objects that the enforcer knows of. Each pod has an IP address."""

    pods: list[Object]
    policies: list[Object]
    namespaces: list[Object]

    def selecting(self, pod: Object, direction: str) -> list[Object]:
        """Returns the specs of the policies that restrict a pod's egress or ingress."""
        specs = [item["spec"] for item in self.policies if item["metadata"]["namespace"] == pod["metadata"]["namespace"]]
        return [spec for spec in specs if direction.title() in spec["policyTypes"] and matches(spec["podSelector"], pod)]

    def peer_matches(self, peer: Object, side: str, namespace: str) -> list[str]:
        """Returns the match for a peer, or no match if the peer has no IPv4 address."""
        if block := peer.get("ipBlock"):
            terms = [f"ip {side} {block['cidr']}", *(f"ip {side} != {cidr}" for cidr in block.get("except", []))]
            return [] if ":" in block["cidr"] else [" ".join(terms)]
        namespaces = {namespace}
        if "namespaceSelector" in peer:
            namespaces = {item["metadata"]["name"] for item in self.namespaces if matches(peer["namespaceSelector"], item)}
        pods = [pod for pod in self.pods if pod["metadata"]["namespace"] in namespaces]
        addresses = sorted({pod["status"]["podIP"] for pod in pods if matches(peer.get("podSelector", {}), pod)})
        return [f"ip {side} {{ {', '.join(addresses)} }}"] if addresses else []

    def allowed(self, pod: Object, direction: str) -> Iterator[str]:
        """Yields a match for each kind of packet that the policies allow."""
        key, side, destinations = ("to", "daddr", self.pods) if direction == "egress" else ("from", "saddr", [pod])
        for spec in self.selecting(pod, direction):
            for rule in spec.get(direction, []):
                namespace = pod["metadata"]["namespace"]
                peers = [match for peer in rule.get(key, []) for match in self.peer_matches(peer, side, namespace)]
                ports = [match for port in rule.get("ports", []) for match in port_matches(port, destinations)]
                for peer in peers if rule.get(key) else [""]:
                    yield from (f"{peer} {port}" for port in (ports if rule.get("ports") else [""]))


def chain(name: str, lines: list[str]) -> str:
    return "\n".join([f"chain {name} {{", *lines, "}"])


def ruleset(view: View, drops: bool, leaves_node_open: bool) -> str:
    """Returns the input for `nft -f` that replaces the table's rules in one transaction.

    Two sets survive that, as the tests' evidence that a connection was blocked and not merely slow. For each blocked
    TCP packet, `dropped` has its source address and destination port, and `dropped_from` its source address and source
    port. Rejected packets are recorded too, because the client does not see a reset for a connection to a Service."""
    record = ["meta l4proto tcp add @dropped { ip saddr . tcp dport } add @dropped_from { ip saddr . tcp sport }"]
    # The kernel limits the rate of ICMP errors, so without the reset some rejections would look like drops.
    refusal = record + (["drop"] if drops else ["meta l4proto tcp reject with tcp reset", "reject"])
    chains: list[str] = []
    jumps: dict[str, list[str]] = {"egress": [], "ingress": []}
    for direction, side in [("egress", "saddr"), ("ingress", "daddr")]:
        for number, pod in enumerate(view.pods):
            if view.selecting(pod, direction):
                allowed = [f"{match} return" for match in view.allowed(pod, direction)]
                chains.append(chain(f"{direction}{number}", allowed + refusal))
                jumps[direction].append(f"ip {side} {pod['status']['podIP']} jump {direction}{number}")
    hooks = {"forward": jumps["egress"] + jumps["ingress"], "input": [] if leaves_node_open else jumps["egress"]}
    for hook, lines in hooks.items():
        chains.append(chain(hook, [f"type filter hook {hook} priority 0", "ct state established,related accept", *lines]))
    kind = "{ type ipv4_addr . inet_service; size 65535; flags dynamic; }"
    sets = [f"set {name} {kind}" for name in ["dropped", "dropped_from"]]
    return "\n".join(["table ip netpol", "flush table ip netpol", "table ip netpol {", *sets, *chains, "}", ""])
