//! Tests the sidecar's image under `docker run`.

use egress_tests::docker::{Container, Network, SIDECAR_IMAGE, docker};
use egress_tests::lab::eventually;
use egress_tests::programs::compiled_policy;

fn sidecar(network: &Network, flags: &[&str], policy: &str) -> Container {
    Container::run(
        &[&network.flags(), flags, &["--env", &format!("OPENSANDBOX_EGRESS_RULES={policy}"), &SIDECAR_IMAGE]].concat(),
    )
}

#[test]
#[ignore = "needs Docker"]
fn image_enforces_as_non_root_and_dockers_resolver_is_no_bypass() {
    let network = Network::default();
    let sidecar = sidecar(&network, &["--cap-add", "NET_ADMIN"], "[allowed.test, many.test]");
    sidecar.wait_until_healthy();
    let status = std::fs::read_to_string(format!("/proc/{}/status", sidecar.inspect(".State.Pid"))).unwrap();
    assert!(status.contains("Uid:\t15353\t") && status.contains("CapPrm:\t0000000000001000"), "{status}");
    assert_ne!(sidecar.sh("true").code, 0, "the image should have no shell");

    let workload = sidecar.workload();
    assert!(workload.sh("cat /etc/resolv.conf").success().contains("127.0.0.11"));
    assert_eq!(["allowed.test", "blocked.test", &network.blocked].map(|host| workload.curl(host)), [0, 6, 7]);
    assert!(workload.sh(&format!("nslookup blocked.test {}", network.allowed)).stdout.contains("NXDOMAIN"));
    // The answer is too large for UDP, so Docker forwards the query over TCP.
    assert!(workload.sh("nslookup -type=a many.test").stdout.contains("203.0.113."));
    assert!(workload.sh("curl -s 127.0.0.1:18080/status").success().contains(r#""leases":121"#));

    // Docker's resolver really listens on two random ports, which a workload could try directly.
    let port = |protocol| {
        let table = workload.sh(&format!("cat /proc/net/{protocol}")).success();
        let listening = table
            .lines()
            .filter_map(|line| line.split_once(": 0B00007F:"))
            .find(|(_, rest)| rest.contains(" 00000000:0000 "));
        u16::from_str_radix(&listening.unwrap().1[..4], 16).unwrap()
    };
    assert_eq!(workload.curl(&format!("127.0.0.11:{}", port("tcp"))), 7);
    let direct_lookup = workload.sh(&format!("nslookup blocked.test 127.0.0.11:{}", port("udp")));
    assert_ne!(direct_lookup.code, 0, "{direct_lookup}");
    // The audit line is the evidence that the lookup was blocked, and did not merely time out.
    let logged = |line: &str| line.contains(r#""protocol":"udp""#) && line.contains("way round the DNS filter");
    eventually("the audit log has the blocked lookup", || sidecar.logs().stdout.lines().any(logged));
    let queries = network.resolver_log();
    assert!(queries.contains("query[A] allowed.test") && !queries.contains("] blocked.test"), "{queries}");
}

#[test]
#[ignore = "needs Docker"]
fn image_starts_without_net_admin_and_says_what_is_missing() {
    let network = Network::default();
    let relaxed = sidecar(&network, &[], "{}");
    relaxed.wait_until_healthy();
    assert!(relaxed.logs().stderr.contains("NOTHING IS ENFORCED"));
    let strict = sidecar(&network, &[], "{requireFullIsolation: true}");
    assert_eq!(docker(&["wait", &strict.0]).success(), "1\n");
    assert!(strict.logs().stderr.contains("--cap-add NET_ADMIN"));
}

#[test]
#[ignore = "needs Docker"]
fn hand_started_gateway_or_proxy_warns_of_open_private_ranges_until_a_profile_is_chosen() {
    let network = Network::default();
    let compiled = compiled_policy(&[], "[allowed.test]");
    for (mode, profile, policy, is_expected) in [
        ("gateway", "", "[allowed.test]", true),
        ("proxy", "", "[allowed.test]", true),
        ("proxy", "generic", "[allowed.test]", false),
        ("gateway", "docker", "[allowed.test]", false),
        ("proxy", "", &compiled, false),
        ("dns+nft", "", "[allowed.test]", false),
    ] {
        let variables =
            [format!("OPENSANDBOX_EGRESS_MODE={mode}"), format!("OPENSANDBOX_EGRESS_POLICY_PROFILE={profile}")];
        let sidecar = sidecar(&network, &["--env", &variables[0], "--env", &variables[1]], policy);
        eventually("the sidecar is ready", || sidecar.logs().stderr.contains("ready in"));
        let log = sidecar.logs().stderr;
        assert_eq!(log.contains("pass `--profile generic`"), is_expected, "{mode} {profile}: {log}");
    }
}

#[test]
#[ignore = "needs Docker"]
fn policy_additions_that_would_be_ignored_are_refused() {
    let network = Network::default();
    for additions in ["{defaultAction: allow}", "[198.51.100.1]", "egress: [{action: deny, target: a.test}]"] {
        let sidecar = sidecar(&network, &["--env", &format!("OPENSANDBOX_EGRESS_POLICY_ADDITIONS={additions}")], "{}");
        eventually("the sidecar exits", || sidecar.inspect(".State.Status") == "exited");
        assert_eq!(sidecar.inspect(".State.ExitCode"), "2");
        assert!(sidecar.logs().stderr.contains("cannot be added"), "{additions}: {}", sidecar.logs());
    }
}
