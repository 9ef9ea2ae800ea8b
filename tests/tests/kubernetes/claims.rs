//! Tests what `inject` and `verify` generate for a policy with `claims`, and where a claim annotation may be.

use egress_tests::kubectl;
use egress_tests::programs::{Run, Scratch};
use serde_json::{Value, json};

use crate::pods::{plain, with, workload};

pub const ANNOTATION: &str = "egress-compile/claim";
pub const PROFILE: &str = "{preset: k3s, apiServer: ['10.43.0.1:443', '192.168.0.5:6443']}";
pub const SIDECAR_POOL: &str = "{claims: optional, allowList: ['a.test:443']}";
pub const GATEWAY_POOL: &str =
    "{claims: required, layout: gateway, gateway: {address: 10.43.0.200}, allowList: ['a.test:443']}";
const NO_CLAIMS: &str = "['a.test:443']";

/// Runs a subcommand for the namespace `sandbox`, with the policy in `agent.yaml` and the workloads in `input.yaml`.
fn run(arguments: &str, policy: &str, workloads: &str) -> Run {
    let scratch = Scratch::with(&[("profile.yaml", PROFILE), ("agent.yaml", policy), ("input.yaml", workloads)]);
    scratch.run(&format!("{arguments} --profile profile.yaml -n sandbox"))
}

fn inject(policy: &str, flags: &str, workloads: &str) -> Run {
    run(&format!("inject --policy agent.yaml input.yaml {flags}"), policy, workloads)
}

/// Returns the policy's objects, followed by the injected object.
pub fn injected_objects(policy: &str, flags: &str, object: &Value) -> Vec<Value> {
    inject(policy, &format!("-o json {flags}"), &object.to_string()).json()["items"].as_array().unwrap().clone()
}

pub fn injected(policy: &str, flags: &str, object: &Value) -> Value {
    injected_objects(policy, flags, object).pop().unwrap()
}

/// Returns the pod that a gateway's Deployment creates.
pub fn gateway_pod(policy: &str, flags: &str) -> Value {
    let objects = injected_objects(policy, flags, &plain());
    let template = &objects.iter().find(|object| object["kind"] == "Deployment").unwrap()["spec"]["template"];
    with(&with(&plain(), "spec", template["spec"].clone()), "metadata/labels", template["metadata"]["labels"].clone())
}

pub fn with_claim(pod: &Value, claim: &str) -> Value {
    let mut pod = pod.clone();
    pod["metadata"]["annotations"][ANNOTATION] = json!(claim);
    pod
}

fn has_argument(container: &Value, argument: &str) -> bool {
    container["args"].as_array().unwrap().iter().any(|word| word == argument)
}

#[track_caller]
fn assert_refused(run: Run, words: &str) {
    assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains(words), "`{words}`: {run}");
}

#[test]
fn injecting_again_changes_nothing_and_a_policy_without_claims_removes_all_that_they_added() {
    let deployment = workload("deployment.yaml");
    for pool in [SIDECAR_POOL, GATEWAY_POOL] {
        let once = inject(pool, "--strict", &deployment).success();
        kubectl::validate(&kubectl::parse(&once), "1.30");
        assert_eq!(inject(pool, "--strict", &once).success(), once);
        let without = pool.replace("claims: optional, ", "").replace("claims: required, ", "");
        assert_eq!(inject(&without, "", &once).success(), inject(&without, "", &deployment).success());
    }
}

#[test]
fn api_writes_are_kept_in_a_volume_of_our_container_unless_the_policy_has_claims() {
    let pod = injected(NO_CLAIMS, "--token-secret token", &plain());
    let gateway = gateway_pod("{layout: gateway, gateway: {replicas: 1}}", "--token-secret token");
    for (pod, container) in [(&pod, &pod["spec"]["initContainers"][0]), (&gateway, &gateway["spec"]["containers"][0])] {
        assert!(has_argument(container, "--state-dir") && has_argument(container, "/var/lib/egress/state"), "{pod}");
        let mount = json!({"name": "egress-api-state", "mountPath": "/var/lib/egress/state"});
        assert_eq!(container["volumeMounts"][2], mount);
        assert_eq!(pod["spec"]["volumes"][2], json!({"name": "egress-api-state", "emptyDir": {"medium": "Memory"}}));
        assert_eq!(pod.to_string().matches("egress-api-state").count(), 2);
    }
    assert_eq!(injected(NO_CLAIMS, "", &pod), injected(NO_CLAIMS, "", &plain()));
    for pool in [SIDECAR_POOL, GATEWAY_POOL] {
        let run = inject(pool, "--token-secret token", &plain().to_string());
        assert!(run.stderr.contains("under `claims` the API refuses every write"), "{run}");
        assert!(!run.success().contains("--state-dir"));
    }
}

#[test]
fn claim_on_a_pod_is_kept_only_if_it_is_valid_and_would_be_enforced() {
    let pod = with_claim(&plain(), "[a.test]");
    let embedded = json!({
        "apiVersion": "kubernetes.crossplane.io/v1alpha2", "kind": "Object", "metadata": {"name": "a"},
        "spec": {"forProvider": {"manifest": pod}},
    });
    for pool in [SIDECAR_POOL, GATEWAY_POOL] {
        assert_eq!(injected(pool, "--strict", &pod)["metadata"]["annotations"][ANNOTATION], "[a.test]");
        inject(pool, "--strict", &embedded.to_string()).success();
        assert_refused(inject(pool, "", &with_claim(&plain(), "{tier: internet}").to_string()), "claim is invalid");
    }
    let unquoted = with(&plain(), "metadata/annotations", json!({ANNOTATION: ["a.test"]}));
    assert_refused(inject(SIDECAR_POOL, "", &unquoted.to_string()), "must be a string");
    assert_refused(inject(NO_CLAIMS, "", &pod.to_string()), "nothing would enforce this claim");
    assert_refused(run("inject --tier isolated input.yaml", "", &pod.to_string()), "nothing would enforce this claim");
}

/// Each is an object that runs pods, in which `METADATA` stands for metadata that reaches more than a single Pod.
const TEMPLATES: [&str; 8] = [
    "{apiVersion: apps/v1, kind: Deployment, metadata: {name: a}, spec: {template: {metadata: METADATA, SPEC}}}",
    "{apiVersion: apps/v1, kind: Deployment, metadata: METADATA, spec: {template: {SPEC}}}",
    "{apiVersion: batch/v1, kind: CronJob, metadata: {name: a},
      spec: {jobTemplate: {spec: {template: {metadata: METADATA, SPEC}}}}}",
    "{apiVersion: agents.x-k8s.io/v1beta1, kind: Sandbox, metadata: {name: a},
      spec: {podTemplate: {metadata: METADATA, SPEC}}}",
    "{apiVersion: extensions.agents.x-k8s.io/v1beta1, kind: SandboxTemplate, metadata: {name: a},
      spec: {networkPolicy: {egress: []}, podTemplate: {metadata: METADATA, SPEC}}}",
    "{apiVersion: sandbox.opensandbox.io/v1alpha1, kind: Pool, metadata: {name: a},
      spec: {template: {apiVersion: v1, kind: Pod, metadata: METADATA, SPEC}}}",
    "{apiVersion: sandbox.opensandbox.io/v1alpha1, kind: BatchSandbox, metadata: {name: a},
      spec: {template: {SPEC}, shardPatches: [{metadata: METADATA}]}}",
    "{apiVersion: argoproj.io/v1alpha1, kind: Workflow, metadata: {name: a},
      spec: {podMetadata: {labels: {egress-inject: agent}, <<: METADATA}}}",
];

#[test]
fn claim_in_a_template_or_a_patch_is_refused() {
    for (template, pool) in TEMPLATES.iter().flat_map(|it| [(it, SIDECAR_POOL), (it, GATEWAY_POOL)]) {
        let annotated = |key: &str| {
            let metadata = format!("{{name: a, annotations: {{{key}: '[a.test]'}}}}");
            let object = template.replace("METADATA", &metadata);
            format!("---\n{}", object.replace("SPEC", "spec: {containers: [{name: a, image: agent}]}"))
        };
        inject(pool, "--strict", &annotated("note")).success();
        assert_refused(inject(pool, "", &annotated(ANNOTATION)), "a claim is for one pod");
    }
}

#[test]
fn sandbox_claim_and_batch_sandbox_of_an_injected_pool_pass_through() {
    let pools = "---
{apiVersion: extensions.agents.x-k8s.io/v1beta1, kind: SandboxTemplate, metadata: {name: a},
 spec: {networkPolicy: {egress: []}, podTemplate: {spec: {containers: [{name: a, image: agent}]}}}}
---
{apiVersion: extensions.agents.x-k8s.io/v1beta1, kind: SandboxWarmPool, metadata: {name: a},
 spec: {replicas: 2, sandboxTemplateRef: {name: a}}}
---
{apiVersion: sandbox.opensandbox.io/v1alpha1, kind: Pool, metadata: {name: b},
 spec: {template: {spec: {containers: [{name: a, image: agent}]}}}}
---
{apiVersion: sandbox.opensandbox.io/v1alpha1, kind: BatchSandbox, metadata: {name: task}, spec: {replicas: 1, poolRef: b}}
---
";
    let spec =
        json!({"warmPoolRef": {"name": "a"}, "additionalPodMetadata": {"annotations": {ANNOTATION: "[a.test]"}}});
    let claim = json!({
        "apiVersion": "extensions.agents.x-k8s.io/v1beta1", "kind": "SandboxClaim", "metadata": {"name": "task"},
        "spec": spec,
    });
    let input = format!("{pools}{claim}");
    for (pool, delivery) in [(SIDECAR_POOL, "--claim-file"), (GATEWAY_POOL, "--pod-uid")] {
        let output = inject(pool, "--strict -o json", &input).json();
        assert_eq!(output["items"].as_array().unwrap().last().unwrap()["spec"], spec);
        assert_eq!(output.to_string().matches(delivery).count(), 2);
    }
    assert_refused(inject(NO_CLAIMS, "", &input), "nothing would enforce this claim");
    assert_refused(run("inject --tier isolated input.yaml", "", &input), "nothing would enforce this claim");
}

#[test]
fn setting_of_another_project_that_defeats_claims_is_a_warning_only_under_claims() {
    let template = "{apiVersion: extensions.agents.x-k8s.io/v1beta1, kind: SandboxTemplate, metadata: {name: a},
        spec: {envVarsInjectionPolicy: VALUE, networkPolicy: {egress: []}, podTemplate: POD}}";
    let pool = "{apiVersion: sandbox.opensandbox.io/v1alpha1, kind: Pool, metadata: {name: a},
        spec: {recycleStrategy: {type: VALUE}, template: POD}}";
    for (object, safe_value, unsafe_values, words) in [
        (template, "Disallowed", ["Allowed", "Overrides"], "could set the variables"),
        (pool, "Delete", ["Restart", "Noop"], "reuses its pods"),
    ] {
        let pod = "{spec: {containers: [{name: a, image: agent}]}}";
        let input = |value| format!("---\n{}", object.replace("VALUE", value).replace("POD", pod));
        for policy in [SIDECAR_POOL, GATEWAY_POOL] {
            inject(policy, "--strict", &input(safe_value)).success();
            for value in unsafe_values {
                let run = inject(policy, "", &input(value));
                assert!(run.code == 0 && run.stderr.contains(words), "{run}");
                inject(NO_CLAIMS, "--strict", &input(value)).success();
            }
        }
    }
}

#[test]
fn claim_on_a_pod_may_use_only_the_domain_sets_that_a_sidecar_knows() {
    let inject = |claim| {
        let pod = with_claim(&plain(), claim).to_string();
        let files = [("profile.yaml", "sets: {corp: [a.test]}"), ("agent.yaml", SIDECAR_POOL), ("pod.json", &pod)];
        Scratch::with(&files).run("inject --profile profile.yaml --policy agent.yaml pod.json")
    };
    inject("['@pypi']").success();
    assert_refused(inject("['@corp']"), "claim is invalid");
}

#[test]
fn workload_may_not_use_what_belongs_to_the_sidecar_or_the_gateway() {
    let mount = |name| with(&plain(), "spec/containers/0/volumeMounts/-", json!({"name": name, "mountPath": "/a"}));
    let volume = |name| with(&plain(), "spec/volumes/-", json!({"name": name, "emptyDir": {}}));
    for name in ["egress-claim", "egress-api-state"] {
        assert_refused(inject(SIDECAR_POOL, "", &mount(name).to_string()), "only the sidecar may mount");
        assert_refused(inject(SIDECAR_POOL, "", &volume(name).to_string()), "the sidecar needs this name");
    }
    let as_gateway = with(&plain(), "spec/serviceAccountName", json!("egress-agent.gateway")).to_string();
    for policy in [SIDECAR_POOL, GATEWAY_POOL] {
        assert_refused(inject(policy, "", &as_gateway), "a gateway's service account");
    }
}

#[test]
fn hook_that_runs_before_the_gateway_is_refused_under_claims() {
    let hook = with(&plain(), "metadata/annotations", json!({"helm.sh/hook": "pre-install"})).to_string();
    assert!(inject(SIDECAR_POOL, "", &hook).success().contains("--claim-file"));
    let run = inject(GATEWAY_POOL, "", &hook);
    assert!(!run.stderr.contains("needs a gateway address"), "{run}");
    assert_refused(run, "could not enforce claims");
}

#[test]
fn verify_runs_the_tests_without_a_claim_and_checks_that_a_claim_denies() {
    for (pool, flags) in [(SIDECAR_POOL, ""), (GATEWAY_POOL, "--gateway-address 10.43.0.201")] {
        let objects = kubectl::parse(&run(&format!("verify agent.yaml {flags}"), pool, "").success());
        kubectl::validate(&objects, "1.30");
        let policy: Value = serde_json::from_str(objects[2]["data"]["policy.json"].as_str().unwrap()).unwrap();
        assert_eq!(policy["policy"]["claims"], "optional");
        let [.., unclaimed, claimed] = objects.as_slice() else { panic!("{objects:?}") };
        let [unclaimed, claimed] = [unclaimed, claimed].map(|job| &job["spec"]["template"]);
        assert!(unclaimed["metadata"]["annotations"][ANNOTATION].is_null());
        assert!(has_argument(&unclaimed["spec"]["containers"][0], "--lookup=a.test."));
        assert_eq!(claimed["metadata"]["annotations"][ANNOTATION], "{}");
        assert!(has_argument(&claimed["spec"]["containers"][0], "--no-name=a.test."));
    }
    let without_address = run("verify agent.yaml", GATEWAY_POOL, "");
    assert!(without_address.stderr.contains("Not tested: claims"), "{without_address}");
    assert!(!without_address.success().contains("claim"));
}
