//! Tests `explain`, `check`, `diff` and `learn` in the gateway layout.

use egress_tests::programs::Scratch;

const RULES: &str = "
namespace: sandbox
egress:
  - {action: allow, target: git.test, ports: [22, 443, 123/udp]}
  - {action: allow, target: any.test}
  - {action: allow, target: 198.51.100.0/24}
";

fn policies() -> Scratch {
    let addressed = format!("layout: gateway\ngateway: {{address: 10.43.0.200}}{RULES}");
    Scratch::with(&[
        ("sidecar.yaml", RULES),
        ("proxied.yaml", &format!("layout: gateway{RULES}")),
        ("addressed.yaml", &addressed),
    ])
}

#[test]
fn explain_blocks_what_the_layout_does_not_support() {
    let scratch = policies();
    for (policy, to, code, expected) in [
        ("addressed", "git.test", 0, "resolves to the gateway address, 10.43.0.200"),
        ("addressed", "git.test:22", 0, "forwards it without inspection"),
        ("addressed", "any.test:22", 1, "forwards port 22 only to git.test"),
        ("addressed", "any.test:8080", 1, "does not listen on port 8080"),
        ("addressed", "git.test:123/udp", 1, "only TCP"),
        ("addressed", "other.test", 1, "NXDOMAIN"),
        ("addressed", "198.51.100.7:123/udp", 0, "egress-addressed allows it"),
        ("addressed", "198.51.100.7:53/udp", 1, "only resolver"),
        ("addressed", "pod:kube-system/k8s-app=kube-dns:53/udp", 1, "only resolver"),
        ("addressed", "pod:inference/app=vllm:8000", 0, "egress-addressed allows it"),
        ("proxied", "any.test:8080", 0, "proxy variables"),
        ("proxied", "other.test", 1, "without filtering"),
        ("proxied", "git.test:123/udp", 1, "only TCP"),
    ] {
        let run = scratch.run(&format!("explain {policy}.yaml {to}"));
        assert!(
            run.code == code && run.stdout.contains(expected) && !run.stdout.contains("firewall"),
            "{policy} {to}: {run}"
        );
        let verdict = &scratch.run(&format!("explain -o json {policy}.yaml {to}")).json()["verdict"];
        assert_eq!(verdict, if code == 0 { "allow" } else { "deny" });
    }
    let overview = scratch.run("explain addressed.yaml").success();
    assert!(
        overview.contains("gateway layout") && !overview.contains("sidecar") && !overview.contains("kube-dns"),
        "{overview}"
    );
}

#[test]
fn a_policy_test_of_unsupported_traffic_fails() {
    let scratch = Scratch::with(&[("p.yaml", &format!("tests: [{{to: 'git.test:123/udp', expect: allow}}]{RULES}"))]);
    assert_eq!(scratch.run("check p.yaml").code, 0);
    let run = scratch.run("check --layout gateway p.yaml");
    assert!(run.code == 1 && run.stderr.contains("decided by: the gateway forwards only TCP"), "{run}");
}

#[test]
fn diff_counts_another_layout_a_lost_address_and_a_new_listener_as_wider() {
    let scratch = policies();
    scratch.write("explicit.yaml", format!("layout: sidecar{RULES}"));
    // The rule without ports already allowed 5432, but the gateway did not listen on that port.
    let addressed = std::fs::read_to_string(scratch.path().join("addressed.yaml")).unwrap();
    scratch.write("listed.yaml", addressed + "  - {action: allow, target: any.test, ports: [5432]}");
    for (files, code, expected) in [
        ("sidecar.yaml explicit.yaml", 0, "No change"),
        ("sidecar.yaml addressed.yaml", 1, "sidecar -> gateway"),
        ("addressed.yaml sidecar.yaml", 1, "gateway -> sidecar"),
        ("addressed.yaml proxied.yaml", 1, "10.43.0.200 -> none"),
        ("proxied.yaml addressed.yaml", 0, "is narrower"),
        ("addressed.yaml listed.yaml", 1, "5432 to any.test"),
    ] {
        let run = scratch.run(&format!("diff --fail-on widen {files}"));
        assert!(run.code == code && run.stdout.contains(expected), "{files}: {run}");
    }
}

#[test]
fn learn_keeps_the_layout_and_reads_lines_that_name_a_client() {
    let scratch = policies();
    let line =
        r#"{"decision":"allowed","layer":"http","host":"new.test","port":443,"protocol":"tcp","client":"10.42.0.9"}"#;
    let released =
        std::fs::read_to_string(egress_tests::programs::root().join("tests/stored/audit-0.1.0.log")).unwrap();
    scratch.write("audit.log", format!("{released}{line}\n"));
    let learned = scratch.run("learn --policy addressed.yaml audit.log").success();
    assert!(
        ["layout: gateway", "10.43.0.200", "new.test"].iter().all(|expected| learned.contains(expected)),
        "{learned}"
    );
    scratch.write("audit.log", line);
    let learned = scratch.run("learn --layout gateway audit.log").success();
    assert!(learned.contains("layout: gateway") && !learned.contains("isolated"), "{learned}");
}
