//! Checks `diff` against the naive model: every reported change has an example connection whose verdict changed, and
//! every changed verdict is reported.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use egress_tests::model::expiry::{DAYS, ExpiringPolicy, start_of};
use egress_tests::model::generate::{self, Generator};
use egress_tests::model::{Model, Net, Pod, Policy, Port, Ports, Resolution, clusters, names};
use egress_tests::programs::Scratch;
use serde_json::Value;

fn items(list: &Value) -> impl Iterator<Item = &Value> + Clone {
    list.as_array().into_iter().flatten()
}

fn ports(list: &Value) -> Ports {
    let range = |port: &Value| {
        let text = port.as_str().map_or_else(|| port.to_string(), |text| text.replace("other", "0/icmp"));
        let (numbers, protocol) = text.split_once('/').unwrap_or((&text, "tcp"));
        let (first, last) = numbers.split_once('-').unwrap_or((numbers, numbers));
        let protocol = ["tcp", "udp", "sctp", "icmp"].into_iter().find(|known| *known == protocol).unwrap();
        (protocol, first.parse().unwrap(), last.parse().unwrap())
    };
    Ports(items(list).map(range).collect())
}

fn range_ends(ports: &Ports) -> impl Iterator<Item = Port> {
    ports.0.iter().flat_map(|&(protocol, first, last)| [(protocol, first), (protocol, last)])
}

fn first_address_after(network: Net) -> IpAddr {
    match network.first {
        IpAddr::V4(first) => Ipv4Addr::from(first.to_bits().wrapping_add(1 << (32 - network.prefix))).into(),
        IpAddr::V6(first) => Ipv6Addr::from(first.to_bits().wrapping_add(1 << (128 - network.prefix))).into(),
    }
}

/// A reported list of `{to, ports}`, flattened to one entry for each IP block.
struct Connections(Vec<(Net, Vec<Net>, Ports)>);

impl Connections {
    fn new(list: &Value) -> Self {
        let network = |text: &Value| Net::new(text.as_str().unwrap());
        let blocks = items(list).flat_map(|entry| items(&entry["to"]).map(move |block| (block, &entry["ports"])));
        Self(
            blocks
                .map(|(block, listed)| {
                    (network(&block["cidr"]), items(&block["except"]).map(network).collect(), ports(listed))
                })
                .collect(),
        )
    }

    fn contains(&self, address: IpAddr, port: Port) -> bool {
        let mut entries = self.0.iter();
        entries.any(|(cidr, except, ports)| {
            ports.lists(port) && cidr.contains(address) && !except.iter().any(|excluded| excluded.contains(address))
        })
    }

    /// Returns example connections: the first address of each contiguous range, with both ends of each port range.
    fn witnesses(&self) -> Vec<(IpAddr, Port)> {
        let of_block = |(cidr, except, ports): &(Net, Vec<Net>, Ports)| {
            let starts = [cidr.first].into_iter().chain(except.iter().copied().map(first_address_after));
            let inside = starts.filter(|at| cidr.contains(*at) && !except.iter().any(|hole| hole.contains(*at)));
            let pairs: Vec<_> = inside.flat_map(|address| range_ends(ports).map(move |port| (address, port))).collect();
            assert!(!pairs.is_empty(), "{cidr:?} is reported and contains nothing");
            pairs
        };
        self.0.iter().flat_map(of_block).collect()
    }
}

fn matches(pattern: &Value, name: &str) -> bool {
    let pattern = pattern.as_str().unwrap();
    pattern == "*" || names::matches(pattern, name, false)
}

pub fn group_contains(group: &Value, name: &str) -> bool {
    items(&group["names"])
        .any(|entry| matches(&entry["name"], name) && !items(&entry["except"]).any(|except| matches(except, name)))
}

fn selector(entry: &Value) -> Pod {
    Pod {
        namespace: entry["namespace"].as_str().unwrap().to_owned(),
        labels: serde_json::from_value(entry["labels"].clone()).unwrap(),
    }
}

/// Checks one direction: `report` must contain exactly what `more` allows and `less` does not. Returns how many example
/// connections were checked.
fn check(report: &Value, more: &Model, less: &Model, generator: &mut Generator, context: &str) -> usize {
    let (none, mut witnesses) = (Resolution::default(), 0);
    let gained_directly = |address, port| more.connects(address, port, &none) && !less.connects(address, port, &none);
    let gained_by_domain = |(in_more, in_less): &(Resolution, Resolution), address, port| {
        in_more.resolves
            && more.connects(address, port, in_more)
            && !(in_less.resolves && less.connects(address, port, in_less))
    };
    let addresses = Connections::new(&report["addresses"]);
    let groups: Vec<_> =
        items(&report["names"]).map(|group| (group, Connections::new(&group["connections"]))).collect();

    for (address, port) in addresses.witnesses() {
        assert!(gained_directly(address, port), "{address} {port:?} is reported and did not flip: {context}");
        witnesses += 1;
    }
    for (group, connections) in &groups {
        assert!(group["lookup"] == true || !connections.0.is_empty(), "an empty change: {context}");
        for name in items(&group["names"]).flat_map(|entry| names::examples(entry["name"].as_str().unwrap())) {
            let lookups = (more.lookup(&name), less.lookup(&name));
            assert_eq!(group["lookup"], lookups.0.resolves && !lookups.1.resolves, "{name}: {context}");
            for (address, port) in connections.witnesses() {
                assert!(
                    gained_by_domain(&lookups, address, port),
                    "{name} at {address} {port:?} did not flip: {context}"
                );
                witnesses += 1;
            }
        }
    }
    let pod_flips = |pod: &Pod, port| more.allows_pod(pod, port) && !less.allows_pod(pod, port);
    for entry in items(&report["pods"]) {
        assert!(
            range_ends(&ports(&entry["ports"])).all(|port| pod_flips(&selector(entry), port)),
            "{entry}: {context}"
        );
    }

    let names = generate::NAMES.map(|name| {
        let (lookups, group) =
            ((more.lookup(name), less.lookup(name)), groups.iter().find(|group| group_contains(group.0, name)));
        let reported = group.is_some_and(|(group, _)| group["lookup"] == true);
        assert_eq!(reported, lookups.0.resolves && !lookups.1.resolves, "the lookup of {name}: {context}");
        (name, lookups, group.map(|(_, connections)| connections), reported)
    });
    for (address, port) in generate::endpoints() {
        let by_address = addresses.contains(address, port);
        assert_eq!(by_address, gained_directly(address, port), "{address} {port:?}: {context}");
        let (name, lookups, connections, newly_resolves) = &names[generator.below(names.len())];
        let (listed, flipped) = (
            connections.is_some_and(|connections| connections.contains(address, port)),
            gained_by_domain(lookups, address, port),
        );
        // A domain that now resolves can also reach the IP addresses that are allowed without a lookup.
        let implied = by_address || (*newly_resolves && more.connects(address, port, &none));
        assert!(listed == flipped || (flipped && implied), "{name} at {address} {port:?}: {context}");
    }
    for pod in &generate::pods() {
        for port in generate::PORTS.into_iter().filter(|port| pod_flips(pod, *port)) {
            let listed =
                items(&report["pods"]).any(|entry| selector(entry).selects(pod) && ports(&entry["ports"]).lists(port));
            assert!(listed, "{pod:?} {port:?} flipped and is not reported: {context}");
        }
    }
    witnesses
}

#[test]
fn diff_reports_exactly_the_verdicts_that_flip() {
    let (mut generator, mut witnesses, mut unchanged) = (Generator::new(9), 0, 0);
    for cluster in &clusters() {
        let old = generator.policies(40);
        let new: Vec<Policy> = old.iter().map(|policy| generator.edited(policy)).collect();
        let files =
            [("p.yaml", cluster.profile), ("old.yaml", &Policy::stream(&old)), ("new.yaml", &Policy::stream(&new))];
        let report = Scratch::with(&files).run("diff --profile p.yaml -o json old.yaml new.yaml").json();
        for (old, new) in old.iter().zip(&new) {
            let change = items(&report["policies"]).find(|change| change["policy"] == format!("sandbox/{}", old.name));
            unchanged += usize::from(change.is_none());
            let change = change.unwrap_or(&Value::Null);
            let context = format!("\nprofile: {}\nold: {}\nnew: {}\n{change}", cluster.profile, old.json(), new.json());
            let (before, after) = (Model::new(cluster, old), Model::new(cluster, new));
            witnesses += check(&change["reachable"], &after, &before, &mut generator, &context);
            witnesses += check(&change["unreachable"], &before, &after, &mut generator, &context);
        }
    }
    assert!(witnesses > 1000 && unchanged > 20, "the edits are too alike: {witnesses} {unchanged}");
}

/// Returns a policy in which some expiries are moved or removed, and which may lack one rule.
fn with_other_expiries(policy: &ExpiringPolicy, generator: &mut Generator) -> ExpiringPolicy {
    let mut edited = policy.clone();
    for last_day in edited.last_days.0.iter_mut().filter(|last_day| last_day.is_some()) {
        *last_day = generator.pick(&[None, Some(1), Some(2)]);
    }
    match generator.below(2 * edited.policy.rules.len() + 1) {
        index if index < edited.policy.rules.len() => edited.without_rule(index),
        _ => edited,
    }
}

#[test]
fn diff_reports_exactly_the_verdicts_that_flip_on_each_later_day() {
    let (mut generator, mut wider_only_later) = (Generator::new(10), 0);
    for cluster in &clusters() {
        let mut pair = |index| {
            let old = ExpiringPolicy::random(&mut generator, cluster, format!("p{index}"));
            let new = with_other_expiries(&old, &mut generator);
            [old, new]
        };
        let pairs: Vec<[ExpiringPolicy; 2]> = (0..12).map(&mut pair).collect();
        let [old, new]: [String; 2] =
            [0, 1].map(|side| pairs.iter().map(|pair| format!("--- {}\n", pair[side].json())).collect());
        let scratch = Scratch::with(&[("p.yaml", cluster.profile), ("old.yaml", &old), ("new.yaml", &new)]);
        let report =
            scratch.run(&format!("diff --at {} --profile p.yaml -o json old.yaml new.yaml", start_of(1))).json();
        for [old, new] in &pairs {
            let label = format!("sandbox/{}", old.policy.name);
            let change = items(&report["policies"]).find(|change| change["policy"] == label).unwrap_or(&Value::Null);
            let context = format!("\nprofile: {}\nold: {}\nnew: {}\n{change}", cluster.profile, old.json(), new.json());
            let gains = DAYS.map(|day| {
                let has_begun = |stage: &&Value| *stage["from"].as_str().unwrap() <= *start_of(day);
                let stage = items(&change["later"]).filter(has_begun).last().unwrap_or(change);
                let (old, new) = (old.on_day(day), new.on_day(day));
                let (before, after) = (Model::new(cluster, &old), Model::new(cluster, &new));
                check(&stage["unreachable"], &before, &after, &mut generator, &context);
                check(&stage["reachable"], &after, &before, &mut generator, &context) > 0
            });
            assert!(!gains.contains(&true) || change["widens"] == true, "{context}");
            wider_only_later += usize::from(!gains[0] && gains.contains(&true));
        }
    }
    assert!(wider_only_later > 5, "{wider_only_later}");
}
