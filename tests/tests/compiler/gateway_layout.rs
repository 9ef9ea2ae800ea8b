//! Tests how the gateway layout is selected, which listeners it gets, and its errors and warnings.

use egress_policy::{Diagnostics, Listener, Source, read};
use egress_tests::model::{NetworkPolicies, Pod};
use egress_tests::programs::{Run, Scratch, compile, compiled_policy, objects};
use serde_json::json;

const CLUSTER: [&str; 4] = ["--profile", "k3s", "-n", "sandbox"];
const WITH_ADDRESS: &str = "layout: gateway\ngateway: {address: 10.43.0.200}\n";

fn run(flags: &[&str], policy: &str) -> Run {
    compile(&[flags, &["-"]].concat(), policy)
}

/// Returns an `egress` list of allow rules. Each entry is a target, optionally followed by more keys.
fn allows(entries: &[&str]) -> String {
    format!(
        "egress:\n{}",
        entries.iter().map(|entry| format!("  - {{action: allow, target: {entry}}}\n")).collect::<String>()
    )
}

#[test]
fn policy_wins_over_the_flag_and_the_flag_over_the_profile() {
    let scratch = Scratch::with(&[
        ("gateways.yaml", "layout: gateway"),
        ("silent.yaml", "{}"),
        ("sidecar.yaml", "layout: sidecar"),
        ("gateway.yaml", "layout: gateway"),
    ]);
    for (arguments, count) in [
        ("--layout gateway silent.yaml", 7),
        ("--profile gateways.yaml silent.yaml", 7),
        ("--profile gateways.yaml --layout sidecar silent.yaml", 3),
        ("--profile gateways.yaml --layout gateway sidecar.yaml", 3),
        ("--layout sidecar gateway.yaml", 7),
    ] {
        assert_eq!(
            scratch.run(&format!("-o json {arguments}")).json()["items"].as_array().unwrap().len(),
            count,
            "{arguments}"
        );
    }
}

#[test]
fn explicit_sidecar_layout_changes_no_output_and_a_compiled_gateway_records_its_replicas() {
    let rules = allows(&["a.test"]);
    assert_eq!(run(&[], &format!("layout: sidecar\n{rules}")), run(&[], &rules));
    let compiled: serde_json::Value = serde_json::from_str(&compiled_policy(&["--layout", "gateway"], &rules)).unwrap();
    let read = [&compiled["formatVersion"], &compiled["policy"]["layout"], &compiled["policy"]["gateway"]];
    assert_eq!(read, [&json!(2), &json!("gateway"), &json!({"replicas": 2})]);
}

#[test]
fn gateway_that_could_not_work_is_refused() {
    let at = |address: &str| format!("{{layout: gateway, gateway: {{address: '{address}'}}}}");
    let cases: [(&[&str], String, &str); 12] = [
        (&[], "gateway: {replicas: 3}".into(), "no meaning in the sidecar layout"),
        (&[], "{networkPolicy: {}, layout: gateway}".into(), "no effect outside"),
        (&[], at("10.43.0.200"), "known namespace"),
        (&CLUSTER, at("10.44.0.200"), "outside the profile's"),
        (&CLUSTER, at("10.43.0.1"), "reserved by Kubernetes"),
        (&["--profile", "aks", "-n", "a"], at("fd00::c8"), "ipFamilies"),
        (&["--profile", "gke", "-n", "a"], at("34.118.224.10"), "the cluster's DNS"),
        (&["-n", "a"], at("127.0.0.1"), "reserved"),
        (&CLUSTER, format!("{WITH_ADDRESS}name: a\n---\n{WITH_ADDRESS}name: b"), "both have the address"),
        (&[], format!("{{layout: gateway, name: {}}}", "a".repeat(57)), "too long"),
        (&[], "{layout: gateway, podSelector: {egress-gateway: a}}".into(), "no workload has"),
        (&["--layout", "gateway"], "name: a\n---\nname: a-gateway".into(), "both write"),
    ];
    for (flags, policy, words) in cases {
        let run = run(flags, &policy);
        assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains(words), "{policy}: {run}");
    }
    assert_eq!(objects(&[], &format!("{{layout: gateway, name: {}}}", "a".repeat(56))).len(), 7);
}

#[test]
fn port_is_forwarded_without_inspection_only_if_one_exact_domain_lists_it() {
    let text = allows(&[
        "git.test, ports: [22, 443, 53, 3128, 18080, 123/udp]",
        "a.test, ports: [8443]",
        "b.test, ports: [8443]",
        "'*.c.test', ports: [5432]",
        "range.test, ports: [9000-9999]",
        "late.test, ports: [60000]",
    ]);
    let mut diagnostics = Diagnostics::default();
    let policy = read::policies(&Source::new("p.yaml", &text), &mut diagnostics).remove(0);
    let profile = egress_tiers::Profile::preset("generic", &mut diagnostics).unwrap();
    let listeners = egress_policy::Evaluator::new(profile.compile(policy).unwrap()).unwrap().gateway_listeners();
    let to = |name: &str| Some(Listener::To(name.parse().unwrap()));
    let by_name = Some(Listener::ByName);
    let expected = [
        (22, to("git.test")),
        (443, by_name.clone()),
        (8443, by_name.clone()),
        (5432, by_name),
        (60000, to("late.test")),
    ];
    for (port, listener) in expected.into_iter().chain([53, 80, 123, 3128, 9999, 18080].map(|port| (port, None))) {
        assert_eq!(listeners.get(&port), listener.as_ref(), "{port}");
    }
    assert_eq!(listeners.len(), 64);
}

#[test]
fn each_kind_of_unsupported_traffic_gets_one_warning() {
    let deny = "defaultAction: allow\negress: [{action: deny, target: a.test}]";
    let cases = [
        (WITH_ADDRESS, allows(&["a.test, ports: [443]", "b.test, ports: [22, 80]", "198.51.100.7"]), None),
        (
            WITH_ADDRESS,
            allows(&["a.test, ports: [123/udp]", "b.test, ports: [9/sctp]"]),
            Some("and 1 more: the gateway forwards only TCP"),
        ),
        (WITH_ADDRESS, allows(&["a.test", "b.test", "c.test"]), Some("and 2 more: without `ports`")),
        (WITH_ADDRESS, allows(&["a.test, ports: [9000-9064]"]), Some("at most 64")),
        (WITH_ADDRESS, allows(&["a.test, ports: [3128]"]), Some("18080 for itself")),
        (WITH_ADDRESS, allows(&["a.test, ports: [22]", "b.test, ports: [22]"]), Some("several domains share")),
        (WITH_ADDRESS, allows(&["a.test, ports: [443], inspect: false"]), Some("even with `inspect: false`")),
        (WITH_ADDRESS, allows(&["198.51.100.53, ports: [53/udp]"]), Some("only resolver")),
        (WITH_ADDRESS, deny.to_owned(), Some("no connection made by IP address")),
        (WITH_ADDRESS, "tier: internet".to_owned(), Some("domains only on ports 80")),
        (
            WITH_ADDRESS,
            "tier: internet\n".to_owned() + &allows(&["a.test, ports: [22]"]),
            Some("on port 22, every connection is forwarded to a.test"),
        ),
        (WITH_ADDRESS, "audit: true".to_owned(), Some("`audit: true` opens")),
        ("layout: gateway\n", allows(&["a.test, ports: [22, 3128]", "b.test, ports: [22]"]), None),
        ("layout: gateway\n", deny.to_owned(), Some("only TCP, and only for clients")),
    ];
    for (layout, rules, words) in cases {
        let report = run(&[&["check", "-o", "json"], CLUSTER.as_slice()].concat(), &format!("{layout}{rules}")).json();
        let messages = |code: &str| {
            let findings = report["findings"].as_array().unwrap().iter().filter(|finding| finding["code"] == code);
            findings.map(|finding| finding["message"].as_str().unwrap().to_owned()).collect::<Vec<_>>()
        };
        let found = messages("not-carried");
        assert!(
            found.len() == usize::from(words.is_some()) && found.concat().contains(words.unwrap_or("")),
            "{rules}: {found:?}"
        );
        assert_eq!(messages("unfiltered-lookups").len(), usize::from(layout != WITH_ADDRESS));
    }
}

#[test]
fn out_dir_loses_the_gateway_when_the_layout_changes_back() {
    let scratch = Scratch::with(&[("agent.yaml", "{}")]);
    let file = || std::fs::read_to_string(scratch.path().join("out/egress-agent.yaml")).unwrap();
    scratch.run("--layout gateway --out-dir out agent.yaml").success();
    assert!(file().contains("kind: Deployment"));
    assert_eq!(scratch.run("--out-dir out --check agent.yaml").code, 1);
    scratch.run("--out-dir out agent.yaml").success();
    assert!(!file().contains("egress-gateway"));
}

#[test]
fn warnings_about_the_sidecar_do_not_apply() {
    let rules = allows(&["db.test, within: [10.20.0.0/16], ports: [5432]"]);
    assert!(run(&["-n", "sandbox"], &rules).stderr.contains("within-overlap"));
    assert_eq!(run(&["-n", "sandbox"], &format!("{WITH_ADDRESS}{rules}")).stderr, "");
}

#[test]
fn empty_selector_and_default_deny_neither_block_the_gateway_nor_open_the_workload() {
    let rules = allows(&["a.test, ports: [443]"]);
    let mut all = objects(&CLUSTER, &format!("{WITH_ADDRESS}podSelector: {{}}\n{rules}"));
    let tiers = compile(&[&["tiers", "--default-deny", "-o", "json"], CLUSTER.as_slice()].concat(), "").json();
    all.extend_from_slice(tiers["items"].as_array().unwrap());
    let [gateway, workload, dns] =
        ["sandbox/egress-gateway=default", "sandbox/app=a", "kube-system/k8s-app=kube-dns"].map(Pod::new);
    let [pod, site] = ["10.42.0.9", "203.0.113.9"].map(|address| address.parse().unwrap());
    for (from, expected) in [(&gateway, true), (&workload, false)] {
        let cni = NetworkPolicies::selecting(&all, from);
        assert_eq!([cni.admit(site, None, ("tcp", 443)), cni.admit(pod, Some(&dns), ("udp", 53))], [expected; 2]);
    }
    let ingress = NetworkPolicies::ingress_of(&all, &gateway);
    assert_eq!([443, 18080].map(|port| ingress.admit(pod, Some(&workload), ("tcp", port))), [true, false]);
    assert!(!ingress.admit(pod, Some(&Pod::new("other/app=a")), ("tcp", 443)));
}
