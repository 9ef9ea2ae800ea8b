//! Tests one policy through the compiler, the stand-in CNI and the sidecar together, with real packets.

use egress_tests::lab::dns::address;
use egress_tests::lab::{Lab, Reach};
use egress_tests::programs::{compiled_policy, objects};

const POLICY: &str = "
name: agent
egress:
  - {action: allow, target: allowed.test, ports: [443]}
  - {action: allow, target: db.test, within: [10.20.0.0/16], ports: [5432]}
  - {action: allow, target: 203.0.113.0/28, except: [203.0.113.7], ports: [8000-8100]}
  - {action: allow, pods: {namespace: data, labels: {app: redis}}, ports: [6379]}
  - {action: deny, ports: [8050]}
";
const WITHOUT_SIDECAR: [(&str, &str); 1] = [("egress-policy", "agent")];
const WITH_SIDECAR: [(&str, &str); 2] = [("egress-policy", "agent"), ("egress-sidecar", "agent")];

const BY_ADDRESS_OR_POD: [&str; 4] = ["203.0.113.1:8000", "10.42.1.6:6379", "10.42.1.5:8000", "10.43.0.20:80"];
const BY_NAME: [&str; 3] = ["198.51.100.10:443", "[2001:db8::10]:443", "10.20.0.5:5432"];
const ALWAYS_BLOCKED: [&str; 10] = [
    "203.0.113.66:443",
    "[2001:db8::66]:443",
    "198.51.100.10:80",
    "10.20.0.6:5432",
    "203.0.113.7:8000",
    "203.0.113.1:8050",
    "10.42.1.7:6379",
    "10.43.0.21:6379",
    "10.42.1.6:443",
    "192.168.0.9:443",
];

#[test]
fn pod_reaches_exactly_what_is_allowed_with_the_sidecar_and_no_more_without() {
    for profile in ["k3s", "generic"] {
        let (lab, flags) = (Lab::default(), ["--profile", profile]);
        lab.assert_reach(Reach::Open, &ALWAYS_BLOCKED);
        lab.apply_network_policies(&objects(&flags, POLICY), &WITHOUT_SIDECAR);
        lab.assert_reach(Reach::Open, &BY_ADDRESS_OR_POD);
        lab.assert_reach(Reach::Refused, &[&ALWAYS_BLOCKED[..], &BY_NAME].concat());

        lab.apply_network_policies(&objects(&flags, POLICY), &WITH_SIDECAR);
        let _sidecar = lab.sidecar(&compiled_policy(&flags, POLICY), &[]);
        lab.assert_reach(Reach::Refused, &BY_NAME);
        lab.dig("allowed.test A allowed.test AAAA db.test A blocked.test A");
        lab.assert_reach(Reach::Open, &[&BY_ADDRESS_OR_POD[..], &BY_NAME].concat());
        lab.assert_reach(Reach::Refused, &ALWAYS_BLOCKED);
    }
}

#[test]
fn cluster_domains_resolve_only_with_pod_rules_and_open_no_address() {
    for (tier, status) in [("restricted", "NOERROR"), ("isolated", "NXDOMAIN")] {
        let (lab, name) = (Lab::default(), "external.data.svc.cluster.local");
        lab.resolver.set(name, vec![address(name, 30, "203.0.113.66")]);
        let _sidecar = lab.sidecar(&compiled_policy(&["--tier", tier], "{}"), &[]);
        assert_eq!(lab.dns_status(name), status);
        lab.assert_reach(Reach::Refused, &["203.0.113.66:443"]);
    }
}

#[test]
fn dns_pods_own_port_does_not_bypass_the_dns_filter() {
    let lab = Lab::default();
    let profile = lab.write("profile.yaml", "{preset: k3s, dns: {port: 5353}}");
    let _sidecar = lab.sidecar(&compiled_policy(&["--profile", &profile], "{}"), &[]);
    lab.assert_reach(Reach::Open, &["10.42.1.5:8000"]);
    lab.assert_reach(Reach::Refused, &["10.42.1.53:5353", "10.42.1.53:853"]);
}

#[test]
fn removing_a_rule_through_the_api_blocks_what_the_network_policy_still_allows() {
    let lab = Lab::default();
    let policy = format!("{POLICY}  - {{action: allow, target: 192.168.0.5}}\n");
    lab.apply_network_policies(&objects(&[], &policy), &WITH_SIDECAR);
    let flags = ["--token-file", &lab.write("token", "sesame\n")];
    let mut sidecar = lab.sidecar(&compiled_policy(&[], &policy), &flags);
    lab.dig("db.test");
    lab.assert_reach(Reach::Open, &["10.20.0.5:5432", "192.168.0.5:443"]);
    let token = "OPENSANDBOX-EGRESS-AUTH: sesame\r\n";
    sidecar.api_from(&lab.pod, "127.0.0.1", "POST /policy", token, "[other.test]").unwrap().json();
    for _ in ["now", "after a restart"] {
        lab.assert_reach(Reach::Refused, &["10.20.0.5:5432", "10.20.0.6:5432", "192.168.0.5:443"]);
        lab.assert_reach(Reach::Open, &["10.42.1.5:8000"]);
        sidecar.stop(nix::sys::signal::SIGKILL);
        sidecar = lab.restart(&flags);
    }
    sidecar.api_from(&lab.pod, "127.0.0.1", "POST /policy", token, "").unwrap().json();
    lab.assert_reach(Reach::Refused, &["10.42.1.5:8000"]);
}
