//! Tests the verdicts and reasons of `explain`, and that its advice works.

use egress_tests::model::generate::{self, Generator};
use egress_tests::model::{Model, Resolution, clusters};
use egress_tests::programs::{Run, Scratch, compile};
use serde_json::{Value, json};

const POLICY: &str = "\
egress:
  - {action: deny, target: up.a.test}
  - {action: allow, target: '*.a.test', ports: [443]}
  - {action: allow, target: db.test, within: [10.20.0.0/16], ports: [5432]}
  - {action: allow, target: '2001:db8::/32', ports: [123/udp]}
  - {action: deny, target: 10.20.0.0/24}
  - {action: allow, pods: {labels: {app: redis}}, ports: [6379]}
";

fn explain(policy: &str, rest: &str) -> Run {
    Scratch::with(&[("p.yaml", policy)]).run(&format!("explain p.yaml {rest}"))
}

#[test]
fn each_form_of_destination_gets_its_verdict_exit_code_and_rule() {
    for (to, code, line) in [
        ("X.a.test.", 0, json!(3)),
        ("https://user:pass@x.a.test/up.a.test?q#f", 0, json!(3)),
        ("http://x.a.test", 1, Value::Null),
        ("x.a.test:443/udp", 1, Value::Null),
        ("up.a.test", 1, json!(2)),
        ("x.a.test --address 10.0.0.1", 1, Value::Null),
        ("x.a.test --address ::ffff:10.0.0.1", 1, Value::Null),
        ("db.test:5432", 0, json!(4)),
        ("db.test:5432 --address 10.20.0.5", 1, json!(6)),
        ("db.test:5432 --address 198.51.100.7", 1, Value::Null),
        ("[2001:db8::1]:123/udp", 0, json!(5)),
        ("2001:db8::1", 1, Value::Null),
        ("127.0.0.1:9", 0, Value::Null),
        ("pod:ci/app=redis,role=main:6379 -n ci", 0, json!(7)),
        ("pod:other/app=redis:6379 -n ci", 1, Value::Null),
    ] {
        let run = explain(POLICY, &format!("-o json {to}"));
        let (report, verdict) = (run.json(), if code == 0 { "allow" } else { "deny" });
        assert_eq!(
            (run.code, &report["verdict"], &report["rule"]["line"]),
            (code, &json!(verdict), &line),
            "{to}: {run}"
        );
    }
}

#[test]
fn a_host_named_pod_is_a_host() {
    for to in ["pod", "pod:443", "https://pod:443/a=b"] {
        assert_eq!(explain("[pod]", to).code, 0, "{to}");
    }
}

#[test]
fn bad_usage_is_exit_2_not_a_verdict() {
    for rest in
        ["*.a.test", "a.test:0", "a.test:1-2", "10.0.0.256", "pod:A", "gopher://a.test", "10.0.0.1 --address 10.0.0.2"]
    {
        let run = explain(POLICY, rest);
        assert_eq!((run.code, run.stdout.as_str()), (2, ""), "{rest}");
    }
    assert_eq!(explain("{}\n---\n{}", "a.test").code, 2);
}

#[test]
fn the_suggested_rule_allows_what_was_blocked() {
    for to in [
        "up.a.test",
        "b.test:22",
        "b.test --address 10.9.0.1",
        "10.9.0.1:53/sctp",
        "198.51.100.7:22",
        "pod:data/a=on:80",
    ] {
        let blocked = explain(POLICY, to);
        let rule = blocked.stdout.lines().last().unwrap().split_once(": ").unwrap().1;
        let amended = POLICY.replacen("egress:\n", &format!("egress:\n  - {rule}\n"), 1);
        assert_eq!((blocked.code, explain(&amended, to).code), (1, 0), "{blocked}");
    }
}

#[test]
fn audit_mode_is_told_apart_from_an_allow() {
    let report = explain("audit: true", "-o json a.test").json();
    assert_eq!((&report["verdict"], &report["wouldBlock"]), (&json!("allow"), &json!(true)));
    assert_eq!(report["toAllow"]["rule"], json!({"action": "allow", "target": "a.test", "ports": [443]}));
}

#[test]
fn the_verdict_agrees_with_the_model_and_with_the_layers() {
    let (mut generator, endpoints) = (Generator::new(10), generate::endpoints());
    for cluster in &clusters() {
        for policy in generator.policies(25) {
            let scratch = Scratch::with(&[("profile.yaml", cluster.profile), ("p.json", &policy.json().to_string())]);
            let (model, name, (address, port)) =
                (Model::new(cluster, &policy), generator.pick(&generate::NAMES), generator.pick(&endpoints));
            let port = if [0, 53].contains(&port.1) { ("tcp", 443) } else { port };
            let (host, lookup) = match generator.below(2) {
                0 => (format!("[{address}]"), Resolution::default()),
                _ => (format!("--address {address} {name}"), model.lookup(name)),
            };
            let allowed = (lookup.resolves || host.starts_with('[')) && model.connects(address, port, &lookup);
            let run =
                scratch.run(&format!("explain --profile profile.yaml -o json p.json {host}:{}/{}", port.1, port.0));
            let all_pass = run.json()["layers"].as_object().unwrap().values().all(|layer| layer["passes"] != false);
            assert_eq!((run.code == 0, all_pass), (allowed, allowed), "{}\n{run}", policy.json());
        }
    }
}

#[test]
fn the_overview_fits_a_screen_and_its_json_is_complete() {
    let many: String = (0..100).map(|index| format!("- h{index}.test\n")).collect();
    let text = compile(&["explain", "--tier", "isolated", "-"], &many).success();
    assert!(text.lines().count() < 50 && text.contains("and 61 more rows"), "{text}");
    let report = compile(&["explain", "--tier", "isolated", "-o", "json", "-"], &many).json();
    assert_eq!(report["reachable"]["names"][0]["names"].as_array().unwrap().len(), 100);
}

#[test]
fn a_domain_rule_does_not_allow_a_service() {
    let policy = "egress: [{action: allow, target: redis.data.svc.cluster.local, ports: [6379]}]";
    let run = egress_tests::programs::compile(&["explain", "-", "redis.data.svc.cluster.local:6379"], policy);
    assert!(run.code == 1 && run.stdout.contains("only if a pod rule selects"), "{run}");
    let run = egress_tests::programs::compile(&["check", "--strict", "-"], policy);
    assert!(run.code == 1 && run.stderr.contains("does not allow connections to a Service"), "{run}");
}

#[test]
fn verdict_on_a_pod_says_when_it_depends_on_the_pods_address() {
    for (target, depends_on_address) in [("10.0.0.0/8", true), ("198.51.100.0/24", false)] {
        let run = egress_tests::programs::compile(&["explain", "-", "pod:data/app=x:80"], format!("[{target}]"));
        assert_eq!(run.stdout.contains("unless an IP rule covers the pod"), depends_on_address, "{run}");
    }
}

#[test]
fn overview_lists_request_rules_and_credentials() {
    let text = compile(&["explain", "examples/credentials.yaml"], "").success();
    let lines = compile(&["explain", "-o", "json", "examples/credentials.yaml"], "").json()["requests"].clone();
    assert_eq!(lines[1], "allow GET /repos/acme/* at api.github.com on 443");
    assert_eq!(lines[5], "send the credential git with any request at github.com on 443");
    assert_eq!(text.matches("\nrequests: ").count(), 7, "{text}");
}

#[test]
fn short_name_of_a_service_is_evaluated_by_pod_rules_and_gets_no_domain_rule_as_advice() {
    let explain = |to: &str| egress_tests::programs::compile(&["explain", "examples/policy.json", to], "");
    for to in ["vllm.inference:8000", "vllm.inference.svc:8000", "vllm.inference.svc.cluster.local:8000"] {
        explain(to).success();
    }
    for to in ["redis.data:6379", "redis:6379", "redis.data.svc:6379", "vllm.inference:9000"] {
        let run = explain(to);
        assert!(
            run.code == 1 && run.stdout.contains("add one for the pods") && !run.stdout.contains("target:"),
            "{run}"
        );
    }
    for to in ["redis.io:6379", "redis.example:6379"] {
        assert!(explain(to).stdout.contains("target: redis."), "{to}");
    }
}

#[test]
fn service_on_a_port_that_the_gateway_layout_closes_is_blocked() {
    let policy =
        "{layout: gateway, gateway: {address: 10.43.0.200}, egress: [{action: allow, pods: {namespace: data}}]}";
    let code = |to| egress_tests::programs::compile(&["explain", "-n", "sandbox", "-", to], policy).code;
    assert_eq!(["redis.data:6379", "redis.data:53", "redis.data:15381"].map(code), [0, 1, 1]);
}

#[test]
fn blocked_lookup_is_not_called_nxdomain_under_explain_denials() {
    for layout in ["", "layout: gateway, gateway: {address: 10.43.0.200},"] {
        let explain =
            |key: &str| egress_tests::programs::compile(&["explain", "-", "a.test"], format!("{{{layout} {key}}}"));
        assert!(explain("").stdout.contains("NXDOMAIN"));
        let explained = explain("explainDenials: true");
        assert!(explained.code == 1 && explained.stdout.contains("leads to a 403"), "{explained}");
    }
}
