//! Tests `inject`, the Kustomize function and `verify` in the gateway layout.

use egress_tests::kubectl;
use egress_tests::programs::{Run, Scratch, compile, compile_in};
use serde_json::{Value, json};

use crate::pods::{plain, with, workload};

pub const PROXIED: &str = "{layout: gateway, egress: [{action: allow, target: a.test, ports: [443]}]}";
pub const ADDRESSED: &str =
    "{layout: gateway, gateway: {address: 10.43.0.200}, egress: [{action: allow, target: a.test, ports: [443]}]}";
const SIDECAR: &str = "[a.test]";

/// Injects a policy under the name `agent`. `flags` is a whitespace-separated list.
pub fn inject(policy: &str, flags: &str, workloads: &str) -> Run {
    let arguments = ["inject", "--policy", "agent.yaml"].into_iter().chain(flags.split_whitespace());
    compile_in(Scratch::with(&[("agent.yaml", policy)]).path(), &arguments.collect::<Vec<_>>(), workloads)
}

fn items(policy: &str, flags: &str, workloads: &str) -> Vec<Value> {
    inject(policy, &format!("-o json {flags}"), workloads).json()["items"].as_array().unwrap().clone()
}

pub fn injected(policy: &str, pod: &Value) -> Value {
    items(policy, "--profile k3s -n sandbox", &pod.to_string()).pop().unwrap()
}

fn pod_with_proxy_and_dns_settings() -> Value {
    let variables = json!([{"name": "A", "value": "1"}, {"name": "no_proxy", "value": "db"}, {"name": "HTTPS_PROXY", "value": "x"}]);
    let pod = with(&plain(), "spec/containers/0/env", variables);
    let pod =
        with(&pod, "spec/dnsConfig", json!({"searches": ["corp.test"], "options": [{"name": "ndots", "value": "2"}]}));
    with(&pod, "spec/dnsPolicy", json!("ClusterFirst"))
}

#[test]
fn without_an_address_every_container_gets_the_proxy_variables() {
    let spec = &injected(PROXIED, &pod_with_proxy_and_dns_settings())["spec"];
    for (container, own) in [(&spec["containers"][0], ",db"), (&spec["initContainers"][1], "")] {
        let value = |name: &str| {
            let found: Vec<&Value> =
                container["env"].as_array().unwrap().iter().filter(|variable| variable["name"] == name).collect();
            assert_eq!(found.len(), 1, "{name}");
            found[0]["value"].as_str().unwrap()
        };
        for name in ["HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"] {
            assert_eq!(value(name), "http://egress-agent.sandbox.svc.cluster.local:3128");
        }
        assert_eq!([value("NO_PROXY"), value("NODE_USE_ENV_PROXY")], [value("no_proxy"), "1"]);
        assert!(
            value("NO_PROXY")
                .ends_with(&format!(".cluster.local,.inference,.monitoring,10.42.0.0/16,10.43.0.0/16{own}"))
        );
    }
    assert_eq!(spec["dnsConfig"], pod_with_proxy_and_dns_settings()["spec"]["dnsConfig"]);
    assert!(
        inject(PROXIED, "", &pod_with_proxy_and_dns_settings().to_string())
            .stderr
            .contains("`HTTPS_PROXY` is replaced")
    );
}

#[test]
fn with_an_address_the_gateway_is_the_only_resolver_and_only_the_gate_is_added() {
    let mut spec = injected(ADDRESSED, &pod_with_proxy_and_dns_settings())["spec"].take();
    let gate = spec["initContainers"].as_array_mut().unwrap().remove(0);
    assert_eq!((&gate["name"], &gate["args"]), (&json!("egress-gate"), &json!(["gate", "--gateway=10.43.0.200:3128"])));
    let searches = ["sandbox.svc.cluster.local", "svc.cluster.local", "cluster.local", "corp.test"];
    let expected =
        json!({"nameservers": ["10.43.0.200"], "searches": searches, "options": [{"name": "ndots", "value": "2"}]});
    assert_eq!((&spec["dnsPolicy"], &spec["dnsConfig"]), (&json!("None"), &expected));
    let drops = json!({"capabilities": {"drop": ["NET_ADMIN", "NET_RAW"]}});
    for list in ["containers", "initContainers"] {
        assert_eq!(
            spec[list],
            with(&pod_with_proxy_and_dns_settings()["spec"][list], "0/securityContext", drops.clone())
        );
    }
}

#[test]
fn injecting_again_with_another_layout_equals_injecting_the_original() {
    let flags = "--profile k3s -n sandbox";
    let hook = with(&plain(), "metadata", json!({"name": "hook", "annotations": {"helm.sh/hook": "pre-install"}}));
    let input =
        format!("---\n{}\n---\n{hook}\n---\n{}", pod_with_proxy_and_dns_settings(), workload("deployment.yaml"));
    for first in [SIDECAR, PROXIED, ADDRESSED] {
        let earlier = inject(first, flags, &input).success();
        assert_eq!(inject(first, flags, &earlier).success(), earlier);
        for second in [SIDECAR, PROXIED, ADDRESSED] {
            assert_eq!(items(second, flags, &earlier), items(second, flags, &input), "{first} to {second}");
        }
    }
}

#[test]
fn platforms_that_reject_the_sidecar_accept_the_gateway_layout_and_the_error_suggests_it() {
    let namespace = |level| json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "sandbox", "labels": {"pod-security.kubernetes.io/enforce": level}}});
    let on = |runtime| with(&plain(), "spec/runtimeClassName", json!(runtime));
    for (profile, address, input) in [
        (
            "k3s",
            "10.43.0.200",
            with(&on("gvisor"), "spec/containers/0/securityContext/privileged", json!(true)).to_string(),
        ),
        ("k3s", "10.43.0.200", on("kata-qemu").to_string()),
        ("k3s", "10.43.0.200", format!("---\n{}\n---\n{}", namespace("restricted"), plain())),
        ("openshift", "172.30.0.200", plain().to_string()),
        ("gke-autopilot", "34.118.224.200", plain().to_string()),
    ] {
        let flags = format!("--strict -n sandbox --profile {profile}");
        let refused = inject(SIDECAR, &flags, &input);
        assert!(
            refused.code == 2 && refused.stderr.replace(char::is_whitespace, "").contains("layout:gateway"),
            "{refused}"
        );
        assert_eq!(inject(&ADDRESSED.replace("10.43.0.200", address), &flags, &input).stderr, "");
    }
}

#[test]
fn settings_that_bypass_the_gateway_are_rejected() {
    let in_namespace = |name| with(&plain(), "metadata/namespace", json!(name));
    let edited = |path, value| with(&in_namespace("a"), path, value).to_string();
    let claims = edited("metadata/labels/egress-gateway", json!("agent"));
    let service = json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": "egress-agent", "labels": {"egress-policy": "agent"}}});
    for (policy, flags, input, expected) in [
        (PROXIED, "", edited("spec/hostNetwork", json!(true)), "hostNetwork"),
        (PROXIED, "", edited("spec/containers/0/securityContext/privileged", json!(true)), "privileged"),
        (PROXIED, "--strict", plain().to_string(), "unfiltered-lookups"),
        (PROXIED, "--token-secret t", plain().to_string(), "several replicas"),
        (PROXIED, "", format!("---\n{service}\n---\n{}", plain()), "would replace"),
        (PROXIED, "", edited("metadata/annotations", json!({"egress-compile/gateway": "x"})), "did not write"),
        (PROXIED, "", claims.clone(), "everything that a gateway can"),
        (SIDECAR, "", claims, "everything that a gateway can"),
        (ADDRESSED, "", edited("spec/dnsConfig/nameservers", json!(["203.0.113.53"])), "only resolver"),
        (ADDRESSED, "", plain().to_string(), "known namespace"),
        (ADDRESSED, "", format!("---\n{}\n---\n{}", in_namespace("a"), in_namespace("b")), "one address"),
    ] {
        let run = inject(policy, flags, &input);
        assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains(expected), "{expected}: {run}");
    }
}

#[test]
fn early_hook_gets_a_gateway_of_its_own_with_no_address() {
    let hook = with(&plain(), "metadata/annotations", json!({"helm.sh/hook": "pre-install"})).to_string();
    assert!(inject(ADDRESSED, "-n sandbox", &hook).stderr.contains("unfiltered-lookups"));
    let objects = items(ADDRESSED, "-n sandbox", &hook);
    let of_hook = objects.iter().filter(|object| object["metadata"]["labels"]["egress-policy"] == "agent--hook");
    let of_hook: Vec<&Value> =
        of_hook.filter(|object| object["metadata"]["annotations"]["helm.sh/hook"] == "pre-install").collect();
    assert_eq!(of_hook.len(), 7 + 1);
    assert!(
        !json!(of_hook).to_string().contains("10.43.0.200")
            && of_hook[7].to_string().contains("http://egress-agent--hook.")
    );
}

#[test]
fn kustomize_function_accepts_a_layout() {
    for kind in ["Compile", "Inject"] {
        let config = json!({"kind": kind, "metadata": {"name": "agent"}, "spec": {"policy": {}, "layout": "gateway"}});
        let list = json!({"apiVersion": "config.kubernetes.io/v1", "kind": "ResourceList", "items": [plain()], "functionConfig": config});
        let output = compile(&["krm"], list.to_string()).success();
        assert!(
            output.contains("kind: Deployment") && output.contains("HTTPS_PROXY") == (kind == "Inject"),
            "{output}"
        );
    }
}

#[test]
fn verify_tests_a_second_gateway_and_does_not_reuse_the_gateway_address() {
    let tests = "tests: [{to: a.test, expect: allow}, {to: b.test, expect: deny}], egress:";
    let verify = |flags: &[&str]| {
        let run = compile(
            &[&["verify", "-n", "sandbox", "--name", "agent", "-"], flags].concat(),
            ADDRESSED.replace("egress:", tests),
        );
        assert!(!run.stdout.contains("10.43.0.200"), "{run}");
        let objects = kubectl::parse(&run.success());
        kubectl::validate(&objects, "1.37");
        let spec = objects.last().unwrap()["spec"]["template"]["spec"].clone();
        assert_eq!(spec["initContainers"][0]["args"][2], "--fail-after=120");
        spec["containers"][0]["args"].to_string()
    };
    assert!(verify(&[]).contains(r#""--proxy=egress-agent--verify:3128","--open=a.test:443","--closed=b.test:443""#));
    let arguments = verify(&["--gateway-address", "10.43.0.201"]);
    assert!(
        arguments.contains("--wait-for=10.43.0.201:3128")
            && arguments.contains("--no-name=")
            && !arguments.contains("--proxy")
    );
    assert_eq!(compile(&["verify", "-n", "a", "--gateway-address", "10.43.0.200", "-"], ADDRESSED).code, 2);
}

#[test]
fn a_new_policy_replaces_the_earlier_gateway_and_keeps_an_unrelated_one() {
    let earlier = inject(PROXIED, "--name former", &plain().to_string()).success();
    let third = compile(&["--name", "third", "-"], PROXIED).success();
    let run = inject(PROXIED, "", &format!("{earlier}{third}"));
    assert!(run.stderr.contains("earlier policy `former`"), "{run}");
    let output = run.success();
    assert!(!output.contains("former") && output.ends_with(&third), "{output}");
    let forged = third.replace("egress-sidecar:", "agent:");
    assert!(inject(PROXIED, "", &format!("{earlier}{forged}")).stderr.contains("not-injected"));
}

#[test]
fn settings_that_route_around_the_gateway_get_a_warning() {
    let adds_raw = with(&plain(), "spec/containers/0/securityContext/capabilities/add", json!(["NET_RAW"]));
    for (pod, expected) in [
        (
            with(&plain(), "spec/hostAliases/-", json!({"ip": "198.51.100.7", "hostnames": ["a.test"]})),
            Some("do not resolve to the gateway"),
        ),
        (
            with(&plain(), "spec/containers/0/env/-", json!({"name": "https_proxy", "value": "http://corp"})),
            Some("cannot reach this proxy"),
        ),
        (with(&adds_raw, "spec/runtimeClassName", json!("kata")), Some("NET_RAW")),
        (with(&adds_raw, "spec/runtimeClassName", json!("gvisor")), None),
    ] {
        let run = inject(ADDRESSED, "--strict --profile k3s -n sandbox", &pod.to_string());
        assert!(expected.map_or(run.code == 0, |expected| run.code == 2 && run.stderr.contains(expected)), "{run}");
    }
    let accepted = "layout: gateway  # egress-ignore: unfiltered-lookups\n";
    assert_eq!(
        [PROXIED, accepted].map(|policy| inject(policy, "--strict -n sandbox", &plain().to_string()).code),
        [2, 0]
    );
}

#[test]
fn explain_denials_refuses_only_search_domains_that_the_gateway_does_not_know() {
    let explaining = |policy: &str| policy.replacen('{', "{explainDenials: true, ", 1);
    let run = |policy: &str, domain: &str| {
        let pod = with(&plain(), "spec/dnsConfig", json!({"searches": [domain]}));
        inject(policy, "--profile k3s -n sandbox", &pod.to_string())
    };
    let refused = run(&explaining(ADDRESSED), "corp.test");
    assert!(refused.code != 0 && refused.stdout.is_empty() && refused.stderr.contains("search domain"), "{refused}");
    assert!(run(&explaining(ADDRESSED), "Data.svc.cluster.local.").success().contains("SSL_CERT_FILE"));
    run(&explaining(PROXIED), "corp.test").success();
    run(ADDRESSED, "corp.test").success();
}
