//! Tests that a command under `run` reaches exactly what the policy allows.

use std::net::{TcpListener, UdpSocket};

use egress_tests::lab::dns::address;
use egress_tests::lab::{Lab, POD, WAIT_LIMIT, serve};
use egress_tests::programs::compiled_policy;

use super::assert_access;

#[test]
fn domain_opens_its_own_addresses_on_its_own_ports_once_it_is_looked_up() {
    let lab = Lab::default();
    lab.write(
        "policy.yaml",
        "egress: [{action: allow, target: allowed.test, ports: [22, 5432]}, {action: allow, target: 203.0.113.1}]",
    );
    let open = ["allowed.test 22", "allowed.test 5432", "198.51.100.10 22", "2001:db8::10 22", "203.0.113.1 6379"];
    let closed = ["allowed.test 443", "blocked.test 22", "203.0.113.66 22", "2001:db8::66 22", "203.0.113.1 853"];
    assert_access(&lab.laptop(), "--policy-file policy.yaml", &open, &closed);
    assert_access(&lab.laptop(), "--policy-file policy.yaml", &[], &["198.51.100.10 22"]);
    assert!(!lab.resolver.queried_names().iter().any(|name| name.contains("blocked")));
}

#[test]
fn with_no_policy_all_is_denied_whatever_the_sandbox_around_it_allows() {
    let lab = Lab::default();
    let laptop = lab.laptop().with_setup("export OPENSANDBOX_NETWORK_POLICY='defaultAction: allow'");
    assert_access(&laptop, "", &[], &["allowed.test 443", "198.51.100.10 443"]);
}

#[test]
fn flags_add_to_the_file_and_its_denies_win() {
    let lab = Lab::default();
    lab.write("policy.yaml", "egress: [{action: deny, target: no.shop.test}, {action: allow, target: other.test}]");
    let flags = "--policy-file policy.yaml --allow '*.shop.test' --allow 203.0.113.0/28";
    assert_access(
        &lab.laptop(),
        flags,
        &["other.test 80", "a.shop.test 80", "203.0.113.9 80"],
        &["no.shop.test 80", "allowed.test 80"],
    );
}

#[test]
fn allow_flag_accepts_urls_lists_and_domain_sets_with_their_ports() {
    let lab = Lab::default();
    for (name, at) in [("pypi.org", "198.51.100.40"), ("files.pythonhosted.org", "198.51.100.41")] {
        lab.resolver.set(name, vec![address(name, 300, at)]);
    }
    let flags = "--allow @pypi --allow 'https://allowed.test, other.test:22' --allow .shop.test";
    let open = ["pypi.org 443", "files.pythonhosted.org 443", "allowed.test 443", "other.test 22", "a.shop.test 25"];
    assert_access(&lab.laptop(), flags, &open, &["pypi.org 22", "allowed.test 80", "other.test 443"]);
}

#[test]
fn private_ranges_open_only_by_address_under_any_tier_or_profile() {
    let lab = Lab::default();
    let private = ["db.test 5432", "10.20.0.5 5432", "192.168.1.1 80", "10.42.1.7 8000", "fd00:20::1 80"];
    lab.write("compiled.json", &compiled_policy(&[], "{tier: internet, egress: [{action: allow, target: db.test}]}"));
    for flags in ["--rules 'defaultAction: allow'", "--policy-file compiled.json", "--audit --allow db.test"] {
        assert_access(&lab.laptop(), flags, &["blocked.test 80"], &private);
    }
    lab.write("policy.yaml", "egress: [{action: allow, target: db.test, within: [10.20.0.0/16], ports: [5432]}]");
    assert_access(
        &lab.laptop(),
        "--policy-file policy.yaml --allow 192.168.1.1",
        &["db.test 5432", "192.168.1.1 80"],
        &["db.test 80"],
    );
}

#[test]
fn hosts_own_services_are_closed_at_each_of_its_addresses() {
    let lab = Lab::default();
    lab.pod.ip("addr add 198.51.100.200/32 dev eth0");
    lab.resolver.set("loop.test", vec![address("loop.test", 300, "127.0.0.1")]);
    serve(lab.pod.enter(|| TcpListener::bind("[::]:7000")).unwrap(), |stream| {
        std::io::copy(&mut &stream, &mut &stream).map(drop)
    });
    let targets = ["127.0.0.1", "::1", "0.0.0.0", "::ffff:127.0.0.1", "loop.test", POD, "198.51.100.200"]
        .map(|host| format!("{host} 7000"));
    let targets = targets.each_ref().map(String::as_str);
    assert!(!lab.laptop().shell(&super::probe_script(&targets)).success().contains("closed"));
    assert_access(&lab.laptop(), &format!("--rules 'defaultAction: allow' --allow {POD}"), &[], &targets);
}

#[test]
fn lookups_are_filtered_whichever_resolver_they_are_sent_to() {
    let lab = Lab::default();
    let script = "for how in '' +tcp @198.51.100.53 '@2001:db8::53 +tcp' @2001:db8::53 @127.0.0.53; do
                    dig +short +tries=1 $how allowed.test blocked.test
                  done";
    assert_eq!(lab.laptop().run("--allow allowed.test", script).success(), "198.51.100.10\n".repeat(6));
}

#[test]
fn udp_is_rejected_with_a_warning_for_a_rule_that_allows_it() {
    let lab = Lab::default();
    let server = lab.world.enter(|| UdpSocket::bind("[::]:123")).unwrap();
    server.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
    lab.write("policy.yaml", "egress: [{action: allow, target: allowed.test, ports: [123/udp]}]");
    let script =
        "for host in allowed.test 2001:db8::10; do echo time 2>/dev/null >/dev/udp/$host/123 || echo rejected; done";
    let run = lab.laptop().run("--policy-file policy.yaml", script);
    assert_eq!(run.stdout, "rejected\nrejected\n");
    assert!(run.stderr.contains("rejects UDP and SCTP"), "{run}");
    assert!(run.stderr.contains("allowed.test:123/udp  (only TCP is carried)"), "{run}");
    // The markers take the same link later, so they would not be first if a datagram had left the run.
    let marker = lab.pod.enter(|| UdpSocket::bind("[::]:0")).unwrap();
    for address in ["198.51.100.10:123", "[2001:db8::10]:123"] {
        let mut first = [0; 6];
        marker.send_to(b"marker", address).and_then(|_| server.recv(&mut first)).unwrap();
        assert_eq!(&first, b"marker");
    }
}

#[test]
fn inspection_blocks_another_site_on_the_same_address() {
    let (lab, _sites) = Lab::with_sites();
    let script = "curl -fsS --cacert cert.pem https://allowed.test/hello
                  curl -fs --cacert cert.pem --resolve blocked.test:443:198.51.100.10 https://blocked.test/hello || echo ' reset'
                  curl -s -H Host:blocked.test http://allowed.test/hello";
    let run = lab.laptop().run("--rules 'inspect: true' --allow allowed.test", script);
    assert!(run.stdout.starts_with("hello reset\nEgress blocked by policy"), "{run}");
    assert!(run.stderr.contains("--allow blocked.test:443"), "{run}");
}

#[test]
fn another_address_of_a_domain_is_tried_when_the_host_cannot_reach_the_first() {
    let lab = Lab::default();
    lab.pod.ip("route del ::/0");
    assert_access(&lab.laptop(), "--allow allowed.test", &["allowed.test 22", "2001:db8::10 22"], &[]);
}

#[test]
fn domain_in_the_hosts_file_opens_its_address_only_if_it_is_allowed() {
    let lab = Lab::default();
    let laptop =
        lab.laptop().with_setup("printf '198.51.100.77 listed.test\n198.51.100.78 unlisted.test\n' >> /etc/hosts");
    assert_access(&laptop, "--allow listed.test", &["listed.test 22"], &["unlisted.test 22"]);
}
