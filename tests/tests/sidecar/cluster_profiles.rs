//! Tests a profile's IP families, NAT64 prefix and unusual pod range, in the sidecar and the NetworkPolicy.

use egress_tests::lab::dns::address;
use egress_tests::lab::{Lab, Reach, Sidecar};
use egress_tests::programs::{compiled_policy, objects};
use serde_json::json;

const LABELS: [(&str, &str); 2] = [("egress-policy", "default"), ("egress-sidecar", "default")];

/// Returns a lab whose world answers in the NAT64 prefix itself. There is no translator, and nothing leaves the lab.
fn lab_with_dns64() -> Lab {
    let lab = Lab::default();
    lab.world.ip("route add local 64:ff9b::/96 dev lo\n");
    for (name, answer) in [("site.test", "64:ff9b::203.0.113.10"), ("inner.test", "64:ff9b::10.20.0.5")] {
        lab.resolver.set(name, vec![address(name, 30, answer)]);
    }
    lab
}

fn start<'a>(lab: &'a Lab, profile: &str, policy: &str) -> Sidecar<'a> {
    lab.sidecar(&compiled_policy(&["--profile", &lab.write("profile.yaml", profile)], policy), &[])
}

#[test]
fn ip_family_that_the_profile_omits_is_blocked_by_the_sidecar_alone() {
    let policy = "{tier: internet, egress: [{action: allow, target: allowed.test}, {action: allow, target: '::/0'}]}";
    let (ipv4, ipv6) = (["198.51.100.10:443", "10.42.1.5:8000"], ["[2001:db8::10]:443", "[fd00:20::5]:443"]);
    for (profile, open, closed) in [("ipFamilies: [IPv4]", ipv4, ipv6), ("ipFamilies: [IPv6]", ipv6, ipv4)] {
        let lab = Lab::default();
        lab.assert_reach(Reach::Open, &closed);
        let sidecar = start(&lab, profile, policy);
        lab.dig("allowed.test A allowed.test AAAA");
        lab.assert_reach(Reach::Open, &open);
        lab.assert_reach(Reach::Refused, &closed);
        let line = sidecar.expect_audit(json!({"layer": "net", "decision": "blocked", "reason": "ip-family-excluded"}));
        assert!(line["rule"].as_str().unwrap().contains("ipFamilies"), "{line}");
    }
}

#[test]
fn nat64_address_is_checked_as_the_ipv4_address_that_it_embeds() {
    let (lab, profile) = (lab_with_dns64(), "nat64Prefix: '64:ff9b::/96'");
    let policy = "egress:
      - {action: allow, target: site.test, ports: [443]}
      - {action: allow, target: inner.test, ports: [443]}
      - {action: allow, target: 198.51.100.0/24, ports: [22]}
      - {action: deny, target: 198.51.100.7}";
    let (by_name, by_address) = ("[64:ff9b::203.0.113.10]:443", "[64:ff9b::198.51.100.8]:22");
    let always_blocked = ["[64:ff9b::10.20.0.5]:443", "[64:ff9b::198.51.100.7]:22", "[64:ff9b::203.0.113.10]:80"];
    lab.assert_reach(Reach::Open, &always_blocked);

    let mut sidecar = start(&lab, profile, policy);
    lab.assert_reach(Reach::Refused, &[by_name]);
    lab.dig("site.test AAAA inner.test AAAA");
    lab.assert_reach(Reach::Open, &[by_name, by_address]);
    lab.assert_reach(Reach::Refused, &always_blocked);

    sidecar.stop(nix::sys::signal::SIGTERM);
    lab.nft("flush ruleset");
    let objects = objects(&["--profile", &lab.write("profile.yaml", profile)], policy);
    lab.apply_network_policies(&objects, &LABELS);
    lab.assert_reach(Reach::Open, &[by_name, by_address]);
    lab.assert_reach(Reach::Refused, &always_blocked);
    lab.apply_network_policies(&objects, &LABELS[..1]);
    lab.assert_reach(Reach::Refused, &[by_name]);
}

#[test]
fn without_the_prefix_a_dns64_answer_is_blocked_and_the_audit_line_says_what_to_set() {
    for profile in ["preset: generic", "preset: k3s"] {
        let lab = lab_with_dns64();
        let sidecar = start(&lab, profile, "[site.test]");
        lab.dig("site.test AAAA");
        lab.assert_reach(Reach::Refused, &["[64:ff9b::203.0.113.10]:443"]);
        let line =
            sidecar.expect_audit(json!({"layer": "net", "decision": "blocked", "address": "64:ff9b::cb00:710a"}));
        assert_eq!(line["reason"], "nat64-prefix-unset");
        assert!(line["rule"].as_str().unwrap().contains("set nat64Prefix"), "{line}");
    }
}

#[test]
fn pods_in_the_reserved_range_are_delegated_to_the_cni() {
    let lab = Lab::default();
    lab.world.ip("route add local 240.0.0.0/8 dev lo\n");
    lab.assert_reach(Reach::Open, &["240.16.0.5:8000"]);
    let _sidecar = start(&lab, "{preset: gke, podCidrs: [240.0.0.0/12]}", "{}");
    lab.assert_reach(Reach::Open, &["240.0.1.5:8000"]);
    lab.assert_reach(Reach::Refused, &["240.16.0.5:8000"]);
}
