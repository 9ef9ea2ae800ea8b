//! Tests the output for the presets of real platforms, and the warnings about rules that cannot work on them.

use egress_tests::model::{NetworkPolicies, Pod};
use egress_tests::programs::{Run, Scratch};
use serde_json::{Value, json};

fn run(command: &str, profile: &str, policy: &str) -> Run {
    Scratch::with(&[("profile.yaml", profile), ("p.yaml", policy)]).run(&format!("{command} --profile profile.yaml"))
}

fn objects(profile: &str, policy: &str) -> Vec<Value> {
    run("-o json -n sandbox p.yaml", profile, policy).json()["items"].as_array().unwrap().clone()
}

fn compiled(profile: &str) -> Value {
    serde_json::from_str(objects(profile, "{}")[2]["data"]["policy.json"].as_str().unwrap()).unwrap()
}

/// Compiles a policy, and returns the codes of its warnings.
fn warnings(profile: &str, policy: &str) -> Vec<String> {
    let run = run("p.yaml", profile, policy);
    assert_eq!(run.code, 0, "{run}");
    let codes = run.stderr.lines().filter_map(|line| line.strip_prefix("warning[")?.split_once(']'));
    codes.map(|(code, _)| code.to_owned()).collect()
}

fn allow(target: &str, ports: impl IntoIterator<Item = u16>) -> Value {
    json!({"action": "allow", "target": target, "ports": Vec::from_iter(ports)})
}

fn policy(rules: &[Value]) -> String {
    json!({"egress": rules}).to_string()
}

#[test]
fn aks_gets_no_ipv6_block_from_any_command() {
    let wide = "{tier: internet, egress: [{action: deny, target: a.test}, {action: allow, target: '2001:db8::/32'}]}";
    for command in ["p.yaml", "tiers", "verify p.yaml"] {
        let has_ipv6 = |profile| run(command, profile, wide).success().lines().any(|line| line.contains("cidr: \"2"));
        assert_eq!(
            ["preset: aks", "{preset: aks, ipFamilies: [ipv6, IPv4]}"].map(has_ipv6),
            [false, true],
            "{command}"
        );
    }
    assert_eq!(warnings("preset: aks", wide), ["dead-rule"]);
    assert_eq!(warnings("preset: aks", "{tier: internet, egress: [{action: deny, target: '::/0'}]}"), [""; 0]);
}

#[test]
fn only_a_profile_that_needs_format_2_produces_it() {
    for (profile, version) in [
        ("preset: k3s", 1),
        ("preset: eks", 1),
        ("{ipFamilies: [IPv4, IPv6], dns: {pods: []}, sidecarResources: {}}", 1),
        ("preset: openshift", 1),
        ("preset: aks", 2),
        ("preset: gke", 2),
        ("preset: gke-autopilot", 2),
        ("ipFamilies: [IPv4]", 2),
        ("nat64Prefix: '64:ff9b::/96'", 2),
        ("dns: {pods: [{labels: {app: cache}}]}", 2),
    ] {
        assert_eq!(compiled(profile)["formatVersion"], version, "{profile}");
    }
}

#[test]
fn each_preset_reaches_the_resolvers_of_its_platform() {
    let cache = Pod::new("kube-system/k8s-app=node-local-dns");
    for (profile, address, pod, open) in [
        ("preset: gke", "10.8.0.5", Some(&cache), true),
        ("preset: gke-autopilot", "10.8.0.5", Some(&cache), true),
        ("preset: k3s", "10.8.0.5", Some(&cache), false),
        ("preset: gke", "169.254.20.10", None, true),
        ("preset: gke", "34.118.224.10", None, true),
        ("preset: eks", "10.100.0.10", None, true),
        ("preset: eks", "172.20.0.10", None, true),
        ("{preset: eks, serviceCidrs: [10.200.0.0/16]}", "10.200.0.10", None, true),
        ("{preset: eks, serviceCidrs: [10.200.0.0/16]}", "10.100.0.10", None, false),
        ("{preset: eks, serviceCidrs: ['fd12:3456:789a::/108']}", "fd12:3456:789a::a", None, true),
        ("{preset: eks, serviceCidrs: [10.200.0.0/16], dns: {addresses: []}}", "10.200.0.10", None, false),
    ] {
        let cni = NetworkPolicies::selecting(&objects(profile, "tier: isolated"), &Pod::new("sandbox/egress-policy=p"));
        let admitted =
            [("udp", 53), ("tcp", 53), ("tcp", 80)].map(|port| cni.admit(address.parse().unwrap(), pod, port));
        assert_eq!(admitted, [open, open, false], "{profile} {address}");
    }
}

#[test]
fn public_ipv6_range_of_an_eks_vpc_is_warned_of_until_it_is_protected() {
    let (name, chosen) = (policy(&[allow("a.test", [443])]), policy(&[allow("2001:db8:1::/48", [443])]));
    for (profile, policy, warns) in [
        ("preset: eks", "tier: internet", true),
        ("preset: eks", &policy(&[allow("::/0", [443])]), true),
        ("{preset: eks, ipFamilies: [IPv6]}", &name, true),
        ("{preset: eks, protectedCidrs: ['2001:db8::5']}", "tier: internet", true),
        ("preset: eks", &name, false),
        ("preset: eks", &chosen, false),
        ("{preset: eks, ipFamilies: [IPv4]}", "tier: internet", false),
        ("{preset: eks, podCidrs: ['2001:db8::/56']}", "tier: internet", false),
        ("preset: k3s", "tier: internet", false),
    ] {
        assert_eq!(warnings(profile, policy) == ["unprotected-range"], warns, "{profile} {policy}");
    }
    assert!(run("tiers", "preset: eks", "").stderr.contains("[unprotected-range]"));
}

#[test]
fn more_than_24_ports_on_one_range_are_warned_of_under_the_vpc_cni() {
    let ports = |count: u16, first: u16| (0..count).map(move |index| first + 2 * index);
    let pods = json!({"action": "allow", "pods": {"namespace": "data"}, "ports": Vec::from_iter(ports(25, 1000))});
    for (rules, warns) in [
        (vec![allow("198.51.100.0/24", ports(24, 1000))], false),
        (vec![allow("198.51.100.0/24", ports(25, 1000))], true),
        (vec![allow("198.51.100.0/24", 1000..1100)], false),
        (vec![allow("198.51.100.0/24", ports(20, 1000)), allow("203.0.113.0/24", ports(20, 2000))], false),
        (vec![allow("a.test", ports(13, 1000)), allow("b.test", ports(12, 2000))], true),
        (vec![allow("a.test", ports(13, 1000)), allow("198.51.100.7", ports(12, 2000))], true),
        (vec![pods], true),
    ] {
        let policy = policy(&rules);
        assert_eq!(warnings("preset: eks", &policy) == ["cni-limit"], warns, "{policy}");
        assert_eq!(warnings("preset: k3s", &policy), [""; 0]);
    }
    let full = policy(&[allow("198.51.100.0/24", ports(24, 1000))]);
    let advice = &run("explain -o json p.yaml 198.51.100.7:22", "preset: eks", &full).json()["toAllow"];
    assert!(advice["rule"].is_null() && advice["advice"].as_str().unwrap().contains("24 ports"), "{advice}");
}

#[test]
fn rules_that_cannot_work_are_warned_of() {
    let deny = |target: &str| json!({"action": "deny", "target": target});
    let within = json!({"action": "allow", "target": "db.test", "within": ["10.43.0.0/16"], "ports": [5432]});
    let https = |target| allow(target, [443]);
    for (rules, expected) in [
        (vec![https("10.43.0.1")], Some("unreachable-pods")),
        (vec![https("10.43.0.0/16")], Some("unreachable-pods")),
        (vec![within], Some("unreachable-pods")),
        (vec![https("redis.data.svc.cluster.local")], Some("unreachable-pods")),
        (vec![https("*.svc.cluster.local")], Some("unreachable-pods")),
        (vec![https("redis.data.svc")], Some("unreachable-pods")),
        (vec![https("redis")], Some("unreachable-pods")),
        (vec![https("10.43.0.7"), allow("192.168.0.5", [6443])], Some("unreachable-pods")),
        (vec![https("10.43.0.1"), allow("192.168.0.5", [6443])], None),
        (vec![https("10.0.0.0/8")], None),
        (vec![https("a.test"), deny("0.0.0.0/0")], Some("unreachable-name")),
        (vec![deny("0.0.0.0/1"), deny("128.0.0.0/1"), https("*.a.test")], Some("unreachable-name")),
        (vec![https("a.test"), deny("::/0")], None),
        (vec![https("a.test"), deny("198.51.100.0/24")], None),
    ] {
        let policy = json!({"tier": "isolated", "egress": rules}).to_string();
        assert_eq!(warnings("preset: k3s", &policy), Vec::from_iter(expected), "{policy}");
    }
    assert_eq!(warnings("preset: docker", &policy(&[https("redis")])), [""; 0]);
}

#[test]
fn api_server_service_gets_no_warning_if_its_public_endpoint_is_allowed_too() {
    for (endpoint, warns) in [
        (allow("203.0.113.10", [443]), false),
        (allow("2001:db8::10", [6443]), false),
        (allow("203.0.113.10", [22]), true),
        (allow("203.0.113.0/24", [443]), true),
        (allow("a.test", [443]), true),
    ] {
        let policy = policy(&[allow("34.118.224.1", [443]), endpoint]);
        let expected = if warns { vec!["unreachable-pods"] } else { Vec::new() };
        assert_eq!(warnings("preset: gke", &policy), expected, "{policy}");
    }
}

#[test]
fn explain_suggests_no_rule_that_cannot_work() {
    let denies_ipv4 = "egress: [{action: deny, target: 0.0.0.0/0}]";
    for (profile, policy, to, words) in [
        ("preset: k3s", "{}", "10.43.0.1", "behind a Service"),
        ("preset: k3s", "{}", "a.test --address 10.43.0.7", "behind a Service"),
        ("preset: k3s", "tier: isolated", "redis.data.svc.cluster.local:6379", "pod rules control access"),
        ("{}", "{}", "redis.data.svc.cluster.local --address 10.96.0.7", "pod rules control access"),
        ("preset: k3s", "{}", "redis.data.svc:6379", "add one for the pods"),
        ("preset: k3s", "{}", "pod:data/app=dns:53", "lookups need no rule"),
        ("preset: k3s", denies_ipv4, "a.test", "deny 0.0.0.0/0"),
        ("preset: aks", "{}", "2001:db8::1", "ipFamilies"),
        ("{}", "[a.test]", "a.test --address 64:ff9b::cb00:710a", "set nat64Prefix"),
    ] {
        let run = run(&format!("explain -o json p.yaml {to}"), profile, policy);
        let advice = &run.json()["toAllow"];
        assert!(
            run.code == 1 && advice["rule"].is_null() && advice["advice"].as_str().unwrap().contains(words),
            "{run}"
        );
    }
}

#[test]
fn on_an_ipv6_cluster_a_nat64_address_is_evaluated_as_its_ipv4_address() {
    let profile = "{ipFamilies: [IPv6], nat64Prefix: '64:ff9b::/96'}";
    let explain = |profile, to: &str| run(&format!("explain -o json p.yaml {to}"), profile, "[a.test]").json();
    assert_eq!(explain(profile, "a.test")["address"], "64:ff9b::c000:201");
    assert_eq!(
        [profile, "ipFamilies: [IPv6]"].map(|profile| explain(profile, "a.test")["verdict"].clone()),
        ["allow"; 2]
    );
    assert_eq!(explain(profile, "a.test --address 64:ff9b::a9fe:a9fe")["verdict"], "deny");
    assert_eq!(explain(profile, "64:ff9b::cb00:710a")["toAllow"]["rule"]["target"], "203.0.113.10");
    assert!(run("check p.yaml", profile, "[169.254.169.254]").stderr.contains("[metadata-address]"));
}
