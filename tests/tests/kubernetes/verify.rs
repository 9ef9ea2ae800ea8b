//! Tests the objects that `verify` prints. `cluster/verify.rs` runs them in a cluster.

use egress_tests::docker::{Network, SIDECAR_IMAGE, docker};
use egress_tests::kubectl;
use egress_tests::model::{NetworkPolicies, Pod};
use egress_tests::programs::{Run, compile};
use serde_json::{Value, json};

use crate::pods::{injected, plain};

fn verify(policy: &str) -> Run {
    compile(&["verify", "--profile", "k3s", "-n", "sandbox", "-"], policy)
}

fn template<'a>(objects: &'a [Value], role: &str) -> &'a Value {
    let mut templates = objects.iter().map(|object| &object["spec"]["template"]);
    templates.find(|template| template["metadata"]["labels"]["egress-probe"] == role).unwrap()
}

#[test]
fn objects_are_valid_and_share_no_name_with_the_policys_own() {
    for name in ["agent".to_owned(), "a".repeat(38), "a".repeat(63)] {
        let policy = json!({"name": name, "podSelector": {}}).to_string();
        let objects = kubectl::parse(&verify(&policy).success());
        kubectl::validate(&objects, "1.29");
        let own = kubectl::parse(&compile(&["-"], &policy).success());
        for object in &objects {
            let name = &object["metadata"]["name"];
            assert!(
                name.as_str().unwrap().len() <= 63
                    && own.iter().all(|own_object| own_object["metadata"]["name"] != *name),
                "{name}"
            );
            assert_ne!(object["spec"]["podSelector"], json!({}), "it selects the user's pods");
        }
        let sidecar = &template(&objects, "sidecar")["spec"]["initContainers"][0];
        assert_eq!(*sidecar, injected(&[], &plain())["spec"]["initContainers"][0]);
    }
}

#[test]
fn the_protected_job_runs_the_policy_tests_that_a_pod_can_run_and_lists_the_others() {
    let run = verify(
        "{tier: isolated, egress: [{action: allow, target: '*.a.test'}], tests: [
           {to: 'https://x.a.test/', expect: allow}, {to: '[2001:db8::7]:22', expect: deny},
           {to: 'x.a.test:123/udp', expect: allow}, {to: x.a.test, address: 10.0.0.1, expect: deny},
           {to: 'pod:data/app=db:5432', expect: deny}]}",
    );
    assert_eq!(run.stderr.matches("Not tested: ").count(), 3, "{run}");
    let expected = [
        "probe",
        "--lookup=a.test.",
        "--no-name=kubernetes.default.svc.cluster.local.",
        "--open=x.a.test:443",
        "--closed=[2001:db8::7]:22",
    ];
    assert_eq!(template(&kubectl::parse(&run.success()), "sidecar")["spec"]["containers"][0]["args"], json!(expected));
}

#[test]
fn protected_job_looks_up_only_the_kinds_of_domain_that_the_policy_has() {
    for (policy, flag) in [("tier: isolated", "--no-name="), ("tier: internet", "--lookup=")] {
        let objects = kubectl::parse(&verify(policy).success());
        let arguments = template(&objects, "sidecar")["spec"]["containers"][0]["args"].as_array().unwrap();
        assert!(arguments.len() == 2 && arguments[1].as_str().unwrap().starts_with(flag), "{arguments:?}");
    }
}

#[test]
fn jobs_give_up_before_the_documented_wait_does() {
    let (_, rest) = include_str!("../../../docs/guides/cluster.md").split_once("=True --timeout=").unwrap();
    let minutes: u32 = rest.split_once('m').unwrap().0.parse().unwrap();
    for (policy, role) in [("{}", "control"), ("{}", "bare"), ("layout: gateway", "client")] {
        let objects = kubectl::parse(&verify(policy).success());
        let mut arguments = template(&objects, role)["spec"]["containers"][0]["args"].as_array().unwrap().iter();
        let seconds: u32 =
            arguments.find_map(|argument| argument.as_str()?.strip_prefix("--seconds=")?.parse().ok()).unwrap();
        assert!(seconds + 60 <= minutes * 60, "{role} waits {seconds} s");
    }
}

#[test]
fn listener_is_closed_to_the_bare_job_even_if_the_policy_allows_its_neighbours() {
    let pod = |role| Pod::new(&format!("sandbox/egress-verify=default,egress-probe={role}"));
    for policy in ["{}", "tier: internet", "[10.42.0.0/16]", "egress: [{action: allow, pods: {namespace: sandbox}}]"] {
        let objects = kubectl::parse(&verify(policy).success());
        let reaches = |role, port| {
            NetworkPolicies::selecting(&objects, &pod(role)).admit(
                [10, 42, 1, 9].into(),
                Some(&pod("listener")),
                ("tcp", port),
            )
        };
        let reached = [reaches("control", 18182), reaches("bare", 18181), reaches("bare", 18182)];
        assert_eq!(reached, [true, true, false], "{policy}");
    }
}

#[test]
#[ignore = "needs Docker"]
fn probe_resolves_and_connects_from_the_real_image_with_no_privilege() {
    let (network, objects) = (Network::default(), kubectl::parse(&verify("{}").success()));
    let user =
        format!("--user={}", template(&objects, "bare")["spec"]["containers"][0]["securityContext"]["runAsUser"]);
    let confined = ["run", "--rm", &user, "--read-only", "--cap-drop=ALL", "--security-opt=no-new-privileges"];
    let checks =
        [&SIDECAR_IMAGE, "probe", "--open=allowed.test:80", "--closed=allowed.test:81", "--closed=blocked.test:80"];
    let run = docker(&[&confined[..], &network.flags(), &checks].concat());
    let verdicts: Vec<&str> = run.stdout.lines().filter_map(|line| line.split(' ').next()).collect();
    assert_eq!((run.code, verdicts), (1, vec!["ok", "ok", "FAILED"]), "{run}");
}
