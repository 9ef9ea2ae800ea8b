//! Tests the options and the errors of `compile()` and `inject()`. `scripts/test-library` builds a program with them.

use egress_compile::{Error, Format, Options, Source, compile, inject};
use egress_tests::programs::{Scratch, root};

const POLICY: &str =
    "{layout: gateway, gateway: {replicas: 1}, egress: [{action: allow, target: a.example, ports: [443]}]}";

fn codes(error: &Error) -> Vec<&'static str> {
    error.diagnostics.iter().map(|diagnostic| diagnostic.code.as_str()).collect()
}

#[test]
fn each_option_has_the_effect_of_its_flag() {
    let workloads = std::fs::read_to_string(root().join("tests/workloads/deployment.yaml")).unwrap();
    let scratch = Scratch::with(&[("policy.yaml", POLICY), ("workloads.yaml", &workloads)]);
    let (policy, workloads) = (Source::new("policy.yaml", POLICY), Source::new("workloads.yaml", &workloads));
    let mut options = Options::new("eks").unwrap();
    [options.namespace, options.name, options.tier] = ["team", "agent", "isolated"].map(|value| Some(value.to_owned()));
    let flags = "--profile eks -n team --name agent --tier isolated";
    let compiled = compile(&policy, &options).unwrap();
    assert_eq!(compiled.to_text(Format::Json), scratch.run(&format!("{flags} -o json policy.yaml")).success());

    (options.token_secret, options.profile.sidecar_image) = (Some("token".to_owned()), "a.test/sidecar:1".to_owned());
    for (workloads_only, flag) in [(false, ""), (true, "--workloads-only")] {
        options.workloads_only = workloads_only;
        let injected = inject(&policy, &workloads, &options).unwrap();
        let flags = format!("{flags} {flag} --token-secret token --image a.test/sidecar:1");
        let run = scratch.run(&format!("inject {flags} --policy policy.yaml workloads.yaml"));
        assert_eq!((injected.to_text(Format::Yaml), injected.warnings.render(false)), (run.stdout, run.stderr));
    }
}

#[test]
fn warning_is_returned_with_the_objects_unless_strict_is_set() {
    let (policy, mut options) = (Source::new("agent.yaml", POLICY), Options::new("generic").unwrap());
    assert_eq!(compile(&policy, &options).unwrap().warnings.warnings(), 1);
    options.strict = true;
    assert_eq!(codes(&compile(&policy, &options).unwrap_err()), ["unfiltered-lookups"]);
}

#[test]
fn invalid_input_gives_an_error_and_no_objects() {
    let (source, options) = (|text| Source::new("input.yaml", text), Options::new("generic").unwrap());
    let pod = "{apiVersion: v1, kind: Pod, spec: {containers: [{name: a}]}}";
    let unsafe_pod = "{apiVersion: v1, kind: Pod, spec: {hostPID: true, containers: [{name: a}]}}";
    assert_eq!(codes(&Options::new("k4s").unwrap_err()), ["invalid-value"]);
    assert_eq!(codes(&compile(&source(""), &options).unwrap_err()), ["empty"]);
    assert_eq!(codes(&compile(&source("name: a\n---\nname: a"), &options).unwrap_err()), ["conflict"]);
    for (policy, workloads, code) in [
        ("{}", "", "empty"),
        ("{}", unsafe_pod, "unsupported"),
        ("name: a\n---\nname: b", pod, "conflict"),
        ("name: a\n---\ntier: none", pod, "invalid-value"),
    ] {
        assert_eq!(codes(&inject(&source(policy), &source(workloads), &options).unwrap_err()), [code], "{policy}");
    }
    let mut options = options;
    (options.namespace, options.profile.sidecar_image) = (Some("a\nkind: Secret".to_owned()), "a b".to_owned());
    assert_eq!(codes(&compile(&source("{}"), &options).unwrap_err()), ["invalid-value"; 2]);
}
