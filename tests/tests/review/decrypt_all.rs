//! Tests `decrypt: all` in the compiler and in each command that reads a policy.

use egress_tests::programs::{Scratch, compile, compiled_policy, root};

const RULES: &str = "egress:
  - {action: allow, target: '*.a.test', ports: [22, 443]}
  - {action: allow, target: ssh.a.test, ports: [443], inspect: false}
";

fn policy(settings: &str) -> String {
    format!("name: p\n{settings}\n{RULES}")
}

#[test]
fn only_a_policy_that_decrypts_all_has_format_3() {
    assert_eq!(compiled_policy(&[], &policy("decrypt: needed")), compiled_policy(&[], &policy("")));
    let text = compiled_policy(&[], &policy("decrypt: All"));
    assert!(text.contains(r#""formatVersion": 3"#) && text.contains(r#""decrypt": "all""#), "{text}");
}

#[test]
fn every_input_format_with_keys_accepts_decrypt() {
    let plain = compiled_policy(&[], "{decrypt: all, defaultAction: deny, egress: [{action: allow, target: a.test}]}");
    for written in [
        "{decrypt: all, allowList: [a.test]}",
        "{decrypt: all, mode: block-all, egress: {allowedDomains: [a.test]}}",
        "networkPolicy: {decrypt: all, defaultAction: deny, egress: [{action: allow, target: a.test}]}",
    ] {
        assert_eq!(compiled_policy(&[], written), plain, "{written}");
    }
}

#[test]
fn an_invalid_decrypt_value_is_an_error_instead_of_the_default() {
    for (written, message) in [
        ("decrypt: true", "write one of `needed`, `all`"),
        ("decrypt: al", "did you mean `all`"),
        ("decrypt: [a.test]", "a single value"),
        ("decrypt:", "give it a value"),
        ("{decrypt: all, networkPolicy: {}}", "no effect outside"),
        ("egress: [{action: allow, target: a.test, decrypt: all}]", "unknown"),
    ] {
        let run = compile(&["-"], written);
        assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains(message), "{written}\n{run}");
    }
    let run = Scratch::with(&[("p.yaml", "{decrypt: all, allowList: [a.test]}")]).run("convert p.yaml");
    assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains("`decrypt`"), "{run}");
}

#[test]
fn explain_says_which_connections_are_decrypted() {
    let scratch =
        Scratch::with(&[("p.yaml", &policy("decrypt: all")), ("open.yaml", "{decrypt: all, tier: internet}")]);
    let is_decrypted = |arguments: &str| {
        scratch.run(&format!("explain {arguments}")).success().contains("each request is decrypted (`decrypt: all`)")
    };
    let destinations = ["www.a.test:443", "www.a.test:22", "ssh.a.test:443"];
    assert_eq!(destinations.map(|to| is_decrypted(&format!("p.yaml {to}"))), [true, false, false]);
    assert_eq!(["b.test:80", "198.51.100.7:80"].map(|to| is_decrypted(&format!("open.yaml {to}"))), [true, false]);
    assert!(
        scratch
            .run("explain p.yaml https://www.a.test/x")
            .success()
            .contains("GET /x is forwarded without a credential")
    );
    assert!(scratch.run("explain p.yaml").success().contains("requests: decrypt every allowed domain"));

    scratch.write("pods.yaml", "{decrypt: all, tier: internet, egress: [{action: allow, pods: {namespace: data}}]}");
    assert!(!is_decrypted("pods.yaml web.data:80") && !is_decrypted("pods.yaml web.data.svc.cluster.local:80"));
}

#[test]
fn diff_reports_removing_decrypt_all_as_wider_and_lists_a_new_domain_once() {
    let diff = |old: &str, new: &str| {
        Scratch::with(&[("old.yaml", old), ("new.yaml", new)]).run("diff old.yaml new.yaml").stdout
    };
    let (all, inspected) = (policy("decrypt: all"), policy("inspect: true"));
    assert_eq!(diff(&inspected, &all), "p is narrower\n~ decrypt  needed -> all\n");
    assert_eq!(diff(&all, &inspected), "p is wider\n~ decrypt  all -> needed\n");
    assert_eq!(diff(&all, &policy("decrypt: all\ninspect: true")), "No change in what can be reached.\n");
    let with = |rule: &str| diff(&all, &format!("{all}  - {{action: allow, ports: [443], {rule}}}\n"));
    assert_eq!(with("target: b.test"), "p is wider\n+ b.test  443\n");
    assert!(with("target: www.a.test, inspect: false").starts_with("p is wider\n~ uninspected"));
}

#[test]
fn check_runs_the_tests_and_has_no_warning() {
    let tests =
        |expect| format!("decrypt: all\ntests: [{{to: 'https://www.a.test/x', method: POST, expect: {expect}}}]");
    let codes = ["allow", "deny"].map(|expect| compile(&["check", "--strict", "-"], policy(&tests(expect))).code);
    assert_eq!(codes, [0, 1]);
}

#[test]
fn the_shim_is_unchanged_because_it_already_sees_every_url() {
    let shim = |settings| compile(&["shim", "--strict", "-"], policy(settings)).success();
    assert_eq!(shim("decrypt: all"), shim(""));
}

#[test]
fn inject_and_compose_give_the_workload_the_ca() {
    let deployment = std::fs::read_to_string(root().join("tests/workloads/deployment.yaml")).unwrap();
    for command in ["inject -n sandbox --policy p.yaml deployment.yaml", "compose p.yaml"] {
        let trusts = ["decrypt: all", "inspect: true"].map(|settings| {
            let scratch = Scratch::with(&[("p.yaml", &policy(settings)), ("deployment.yaml", &deployment)]);
            scratch.run(command).success().contains("SSL_CERT_FILE")
        });
        assert_eq!(trusts, [true, false], "{command}");
    }
}
