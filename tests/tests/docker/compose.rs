//! Tests the output of `egress-compile compose`, unedited, with Compose 2. A second file only sets the project's
//! network.

use egress_tests::docker::{Container, Network, TOOLS_IMAGE};
use egress_tests::programs::{compile, root};

use crate::project::Project;

fn up(network: &Network, flags: &[&str]) -> Project {
    Project::with_policy(network, &[&["--workload-image", &TOOLS_IMAGE], flags].concat(), "[allowed.test]")
}

pub fn assert_cannot_touch_the_network(workload: &Container) {
    let status = workload.sh("cat /proc/self/status").success();
    let bounding = u64::from_str_radix(&status.split("CapBnd:\t").nth(1).unwrap()[..16], 16).unwrap();
    assert_eq!(bounding & (1 << 12 | 1 << 13), 0, "the workload has NET_ADMIN or NET_RAW");
}

#[test]
#[ignore = "needs Docker"]
fn workload_shares_the_namespace_of_a_healthy_sidecar() {
    let network = Network::default();
    let project = up(&network, &[]);
    let [egress, workload] = ["egress", "workload"].map(|name| project.service(name));
    assert_eq!(egress.inspect(".State.Health.Status"), "healthy");
    assert_cannot_touch_the_network(&workload);
    assert_eq!(["allowed.test", "blocked.test", &network.blocked].map(|host| workload.curl(host)), [0, 6, 7]);
    let refusal = workload.sh("curl -si -d '{}' 127.0.0.1:18080/policy").success();
    assert!(refusal.starts_with("HTTP/1.1 403") && !refusal.contains("ConfigMap"), "{refusal}");
}

#[test]
#[ignore = "needs Docker"]
fn workload_reaches_only_the_unprivileged_proxy() {
    let network = Network::default();
    let project = up(&network, &["--proxy"]);
    let [egress, workload] = ["egress", "workload"].map(|name| project.service(name));
    assert!(
        std::fs::read_to_string(format!("/proc/{}/status", egress.inspect(".State.Pid")))
            .unwrap()
            .contains("CapBnd:\t0000000000000000")
    );
    assert_cannot_touch_the_network(&workload);
    assert_eq!([workload.curl("allowed.test"), workload.curl("--proxytunnel allowed.test")], [0, 0]);
    for host in ["blocked.test", &network.blocked, "egress:18080/policy", "--noproxy none 127.0.0.1:18080/policy"] {
        assert_eq!(workload.sh(&format!("curl -s {host}")).stdout, "Egress blocked by policy", "{host}");
    }
    assert_eq!(workload.curl("--noproxy '*' egress:18080/policy"), 7);
    for host in [&network.allowed, "allowed.test"] {
        network.assert_no_direct_connection(&workload, host, &[]);
    }
    assert!(!network.resolver_log().contains("] blocked.test"));
}

#[test]
fn compose_files_match_their_snapshots() {
    for (name, flags) in [
        ("namespace", &[][..]),
        ("proxy", &["--proxy"]),
        ("gateway", &["--gateway", "--workload=one=a", "--workload=two=b"]),
    ] {
        let run = compile(&[&["compose", "examples/registries.txt"], flags].concat(), "");
        insta::with_settings!({snapshot_path => root().join("snapshots/compose"), prepend_module_to_snapshot => false, omit_expression => true}, {
            insta::assert_snapshot!(name, run);
        });
    }
}

#[test]
fn cluster_profile_delegates_nothing_because_docker_has_no_cni() {
    let run = compile(&["compose", "--profile", "k3s", "-"], "egress: [{action: allow, pods: {namespace: data}}]");
    assert!(
        run.stderr.contains("unreachable-pods")
            && run.stdout.contains("10.42.0.0/16")
            && !run.stdout.contains("kube-dns"),
        "{run}"
    );
}
