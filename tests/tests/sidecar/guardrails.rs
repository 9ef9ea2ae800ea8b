//! Tests that nothing a running sidecar or gateway accepts can get past a guardrail.

use egress_policy::{Diagnostics, Evaluator, Port, Source, document, read};
use egress_tests::lab::{Lab, POD, Reach, Response, Sidecar};
use egress_tests::model::generate::Generator;
use egress_tests::model::{Model, Policy, Probe, clusters};
use egress_tests::programs::{Run, compiled_policy, objects};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::gateway::{SERVICE, connect_tls, deploy};

const GUARDRAILS: &str = "guardrails:
  deny: [no.shop.test, 198.51.100.20]
  ceiling: ['*.shop.test:443', 'allowed.test:443', 'other.test:443', '198.51.100.0/24:22']
  forbid: [host-bits]";

fn write(lab: &Lab, sidecar: &Sidecar<'_>, request: &str, body: &str) -> Response {
    sidecar.api_from(&lab.world, POD, request, "OPENSANDBOX-EGRESS-AUTH: open-sesame\r\n", body).unwrap()
}

fn allow(target: &str, port: u16) -> String {
    json!([{"action": "allow", "target": target, "ports": [port]}]).to_string()
}

/// Writes up to the ceiling, and checks that the denied domain and address stay blocked and that more is refused.
fn assert_guarded(lab: &Lab, sidecar: &Sidecar<'_>) {
    let everything = "['*.shop.test:443', 'other.test:443', '198.51.100.0/24:22']";
    write(lab, sidecar, "PUT /policy", everything).json();
    write(lab, sidecar, "PATCH /policy", &allow("no.shop.test", 443)).json();
    write(lab, sidecar, "DELETE /policy", r#"["198.51.100.20"]"#).json();
    for (request, body, reason) in [
        ("PATCH /policy", allow("blocked.test", 443), "blocked.test"),
        ("PATCH /policy", allow("other.test", 80), "error[guardrail]"),
        ("PATCH /policy", allow("198.51.100.7/24", 22), "error[host-bits]"),
        ("PUT /policy", "defaultAction: allow".to_owned(), "error[guardrail]"),
        ("PUT /policy", "audit: true".to_owned(), "error[guardrail]"),
        ("PUT /policy", "guardrails: {}".to_owned(), "error[unknown-key]"),
    ] {
        let response = write(lab, sidecar, request, &body);
        assert!(response.status == 400 && response.body.contains(reason), "{body}: {response:?}");
    }
    let names = ["a.shop.test", "other.test", "no.shop.test", "blocked.test"];
    assert_eq!(names.map(|name| lab.dns_status(name)), ["NOERROR", "NOERROR", "NXDOMAIN", "NXDOMAIN"]);
    lab.assert_reach(Reach::Open, &["198.51.100.21:22"]);
    lab.assert_reach(Reach::Refused, &["198.51.100.20:22", "198.51.100.20:443", "198.51.100.21:443"]);
}

#[test]
fn compiled_guardrails_survive_writes_and_a_restart() {
    let lab = Lab::default();
    let (profile, token) = (lab.write("profile.yaml", GUARDRAILS), lab.write("token", "open-sesame"));
    let mut sidecar = lab.sidecar(&compiled_policy(&["--profile", &profile], "{}"), &["--token-file", &token]);
    assert_guarded(&lab, &sidecar);
    sidecar.stop(Signal::SIGKILL);
    assert_guarded(&lab, &lab.restart(&["--token-file", &token]));
}

#[test]
fn profile_flag_guards_a_policy_file_whether_or_not_it_is_compiled() {
    for policy in ["{}".to_owned(), compiled_policy(&[], "tier: isolated")] {
        let lab = Lab::default();
        let (profile, token) = (lab.write("profile.yaml", GUARDRAILS), lab.write("token", "open-sesame"));
        let sidecar = lab.sidecar(&policy, &["--token-file", &token, "--profile", &profile]);
        assert_guarded(&lab, &sidecar);
        // The profile describes a cluster, but no NetworkPolicy belongs to this policy, so no range is delegated.
        assert!(policy != "{}" || lab.reach("10.42.1.5:8000") == Reach::Refused);

        lab.write("policy.json", "[blocked.test]");
        sidecar.expect_log("the last good policy stays active: ");
        lab.write("rules/allow.always", "203.0.113.66");
        sidecar.expect_log("203.0.113.66");
        assert_eq!(["other.test", "blocked.test"].map(|name| lab.dns_status(name)), ["NOERROR", "NXDOMAIN"]);
        lab.assert_reach(Reach::Refused, &["203.0.113.66:443"]);
    }
}

#[test]
fn sidecar_does_not_start_above_the_ceiling_and_does_not_use_a_weaker_mode() {
    let lab = Lab::default();
    let profile = lab.write("profile.yaml", GUARDRAILS);
    let refused = Run::of(&mut lab.sidecar_command(&["--profile", &profile, "--rules", "[blocked.test]"]), "");
    assert_eq!(refused.code, 2, "{refused}");
    let sidecar = lab.sidecar("['198.51.100.0/24:22']", &["--profile", &profile, "--mode", "dns"]);
    assert_eq!(sidecar.api("GET /policy", "").json()["enforcementMode"], "dns+nft");
    assert_eq!(["198.51.100.21:22", "198.51.100.20:22"].map(|to| lab.reach(to)), [Reach::Open, Reach::Refused]);
}

#[test]
fn allow_always_does_not_lift_a_deny_and_an_empty_policy_denies_all_under_any_default_tier() {
    let lab = Lab::default();
    let profile = lab.write("profile.yaml", "{defaultTier: internet, guardrails: {deny: [other.test, 203.0.113.1]}}");
    lab.write("rules/allow.always", "allowed.test other.test 203.0.113.0/28");
    let _sidecar = lab.sidecar("", &["--profile", &profile]);
    let statuses = ["allowed.test", "other.test", "blocked.test"].map(|name| lab.dns_status(name));
    assert_eq!(statuses, ["NOERROR", "NXDOMAIN", "NXDOMAIN"]);
    assert_eq!(["203.0.113.2:22", "203.0.113.1:22"].map(|to| lab.reach(to)), [Reach::Open, Reach::Refused]);
}

#[test]
fn gateway_applies_the_guardrails_to_connections_and_writes() {
    let lab = Lab::default();
    let (profile, token) = (lab.write("profile.yaml", GUARDRAILS), lab.write("token", "open-sesame"));
    let policy = json!({"name": "agent", "namespace": "sandbox", "layout": "gateway",
        "gateway": {"address": SERVICE, "replicas": 1}, "allowList": ["*.shop.test:443", "other.test:443"]});
    let (gateway, pod) =
        deploy(&lab, &objects(&["--profile", &profile], &policy.to_string()), &["--token-file", &token]);
    let write = |body: &str| {
        let token = "OPENSANDBOX-EGRESS-AUTH: open-sesame\r\n";
        gateway.api_from(&lab.pod, "127.0.0.1", "PATCH /policy", token, body).unwrap().status
    };
    assert_eq!(["no.shop.test", "blocked.test"].map(|name| write(&allow(name, 443))), [200, 400]);
    // `other.test` resolves to the denied address.
    let connects = ["a.shop.test", "no.shop.test", "other.test"].map(|name| connect_tls(&pod, name, 443).is_some());
    assert_eq!(connects, [true, false, false]);
}

fn passes(evaluator: &Evaluator, probe: &Probe) -> bool {
    let typed =
        |(protocol, number): (&str, u16)| protocol.parse().map_or(Port::OTHER, |known| Port::new(known, number));
    let decision = match probe {
        Probe::Lookup(name) => evaluator.lookup(name).decision,
        Probe::Connection(name, address, port) => match name.map(|name| evaluator.lookup(name)) {
            Some(lookup) if !lookup.decision.verdict.passes() => lookup.decision,
            lookup => evaluator.connect(*address, typed(*port), &lookup.map(|found| found.allows).unwrap_or_default()),
        },
        Probe::Pod(pod, port) => evaluator.connect_pod(Policy::NAMESPACE, &pod.namespace, &pod.labels, typed(*port)),
    };
    decision.verdict.passes()
}

/// The probes include metadata addresses, so no packet is sent. The test reads the policy that the sidecar saved.
#[test]
fn no_sequence_of_random_writes_gets_past_the_guardrails() {
    let (lab, mut generator, probes, mut counts) = (Lab::default(), Generator::new(33), Probe::sample(13), [0, 0]);
    let cluster = clusters().into_iter().find(|cluster| !cluster.guardrails.is_empty()).unwrap();
    let profile = cluster.profile.replace("guardrails: {", "guardrails: {ceiling: ceiling.json, ");
    let (profile, token) = (lab.write("profile.yaml", &profile), lab.write("token", "open-sesame"));
    for ceiling in generator.policies(8) {
        lab.write("ceiling.json", &ceiling.json().to_string());
        let highest = Model::new(&cluster, &ceiling);
        let above: Vec<&Probe> = probes.iter().filter(|probe| !probe.passes(&highest)).collect();
        let compiled = compiled_policy(&["--profile", &profile], &ceiling.json().to_string());
        let sidecar = lab.sidecar(&compiled, &["--token-file", &token]);
        for _ in 0..25 {
            let (request, body) = match generator.below(3) {
                0 => ("PUT /policy", generator.edited(&ceiling).json()),
                1 => ("PATCH /policy", json!([generator.rule().json()])),
                _ => ("DELETE /policy", json!([generator.rule().json()["target"].as_str().unwrap_or("a.test")])),
            };
            let response = write(&lab, &sidecar, request, &body.to_string());
            assert!([200, 400].contains(&response.status), "{response:?}");
            counts[usize::from(response.body.contains("error[guardrail]"))] += 1;

            let saved = document::parse(&Source::open(&lab.path("policy.json")).unwrap()).unwrap();
            let saved = Evaluator::new(read::compiled(&saved[0], &mut Diagnostics::default()).unwrap()).unwrap();
            let excess = above.iter().find(|probe| passes(&saved, probe));
            assert!(excess.is_none(), "{excess:?} after {request} {body}\nceiling: {}", ceiling.json());
        }
    }
    assert!(counts.iter().all(|count| *count > 20), "too few writes are accepted or rejected: {counts:?}");
}
