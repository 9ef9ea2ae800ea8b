//! Checks that the files which users stored with releases 0.1.0 and 0.2.0 still work. The programs of those releases
//! wrote or read each file in `tests/stored`.

use egress_tests::apiserver::ApiServer;
use egress_tests::cluster::eventually;
use egress_tests::kubectl;
use egress_tests::programs::{Run, Scratch, compile_in, root};
use serde_json::{Value, json};

fn run(arguments: &str) -> Run {
    compile_in(&root().join("tests/stored"), &arguments.split(' ').collect::<Vec<_>>(), "")
}

#[test]
fn policy_and_profile_compile_to_the_same_bytes_and_pass_their_tests() {
    assert_eq!(
        run("--profile profile-0.1.0.yaml policy-0.1.0.yaml").success(),
        include_str!("../../stored/manifests-0.1.0.yaml")
    );
    run("check --profile profile-0.1.0.yaml policy-0.1.0.yaml").success();
}

#[test]
fn audit_log_is_read_to_its_last_line() {
    let learned = run("learn audit-0.1.0.log");
    assert!(learned.stderr.contains("from 9 audit lines"), "{learned}");
    assert_eq!(learned.success(), include_str!("../../stored/learned-0.1.0.yaml"));
}

#[test]
fn policy_that_the_api_stored_is_a_policy() {
    let codes = ["allowed.test:22", "blocked.test"].map(|to| run(&format!("explain api-policy-0.1.0.json {to}")).code);
    assert_eq!(codes, [0, 1]);
}

const OLD_IMAGE: &str = "egress-sidecar:0.2.0";
const NEW_IMAGE: &str = concat!("egress-sidecar:", env!("CARGO_PKG_VERSION"));

/// The policies of 0.2.0, each with the output of that release's `inject` for `workload-0.2.0.yaml`.
const SIDECAR: (&str, &str) = ("policy-0.2.0.yaml", "injected-0.2.0.yaml");
const GATEWAYS: [(&str, &str); 2] = [
    ("policy-gateway-address-0.2.0.yaml", "injected-gateway-address-0.2.0.yaml"),
    ("policy-gateway-proxy-0.2.0.yaml", "injected-gateway-proxy-0.2.0.yaml"),
];

fn read(name: &str) -> String {
    std::fs::read_to_string(root().join("tests/stored").join(name)).unwrap()
}

fn inject(policy: &str, workloads: &str) -> String {
    run(&format!("inject --profile profile-0.2.0.yaml --policy {policy} {workloads}")).success()
}

#[test]
fn policy_of_0_2_0_compiles_to_the_same_bytes_and_passes_its_tests() {
    let objects = run("--profile profile-0.2.0.yaml -o json policy-0.2.0.yaml").json();
    assert_eq!(objects["items"][2]["data"]["policy.json"], read("compiled-format-2.json"));
    run("check --profile profile-0.2.0.yaml policy-0.2.0.yaml").success();
}

/// Removes the CA trust variables that were added after 0.2.0. Each takes two lines.
fn without_newer_trust(text: &str) -> String {
    let newer = [
        "NPM_CONFIG_CAFILE",
        "HTTPLIB2_CA_CERTS",
        "PERL_LWP_SSL_CA_FILE",
        "MAMBA_SSL_VERIFY",
        "DENO_CERT",
        "SYSTEM_WGETRC",
        "APT_CONFIG",
    ];
    let (mut kept, mut lines) = (String::new(), text.split_inclusive('\n'));
    while let Some(line) = lines.next() {
        if newer.iter().any(|name| line.trim() == format!("- name: {name}")) {
            lines.next();
        } else {
            kept.push_str(line);
        }
    }
    kept
}

#[test]
fn sidecar_layout_of_0_2_0_is_the_same_but_for_the_images_tag_and_newer_trust() {
    let (policy, injected) = SIDECAR;
    assert_eq!(
        without_newer_trust(&inject(policy, "workload-0.2.0.yaml")),
        read(injected).replace(OLD_IMAGE, NEW_IMAGE)
    );
}

#[test]
fn gateway_layout_of_0_2_0_is_the_same_but_for_the_images_tag_and_the_start_gate() {
    let scratch = Scratch::with(&[("profile.yaml", &(read("profile-0.2.0.yaml") + "startGate: false\n"))]);
    let profile = scratch.path().join("profile.yaml");
    for (policy, injected) in GATEWAYS {
        let output = run(&format!("inject --profile {} --policy {policy} workload-0.2.0.yaml", profile.display()));
        assert_eq!(output.success(), read(injected).replace(OLD_IMAGE, NEW_IMAGE), "{policy}");
    }
}

#[test]
fn injecting_manifests_of_0_2_0_again_gives_what_the_plain_workload_gives() {
    for (policy, injected) in GATEWAYS.into_iter().chain([SIDECAR]) {
        let [again, fresh] = [injected, "workload-0.2.0.yaml"].map(|file| kubectl::parse(&inject(policy, file)));
        assert_eq!(again, fresh, "{policy}");
    }
}

#[test]
fn audit_log_of_0_2_0_is_read_to_its_last_line() {
    let learned = run("learn audit-0.2.0.log");
    let lines = format!("from {} audit lines", read("audit-0.2.0.log").lines().count());
    assert!(learned.stderr.contains(&lines) && learned.stderr.contains("1 event to pods or Services"), "{learned}");
    assert_eq!(learned.success(), read("learned-0.2.0.yaml"));
}

/// Returns one pod for each Deployment in a stored file.
fn pods(injected: &str) -> Vec<Value> {
    let deployments = kubectl::parse(&read(injected)).into_iter().filter(|object| object["kind"] == "Deployment");
    let pod = |mut deployment: Value| {
        let mut pod = deployment["spec"]["template"].take();
        pod["metadata"]["name"] = deployment["metadata"]["name"].take();
        json!({"apiVersion": "v1", "kind": "Pod", "metadata": pod["metadata"], "spec": pod["spec"]})
    };
    deployments.map(pod).collect()
}

#[test]
#[ignore = "needs an API server"]
fn pods_of_0_2_0_are_admitted_while_their_image_is_listed() {
    let server = ApiServer::start();
    server.kubectl(&["create", "namespace", "sandbox"], "").success();
    let admit =
        |images: &str| server.apply(&run(&format!("admission --profile profile-0.2.0.yaml {images}")).success());
    let pods: Vec<Value> = GATEWAYS.into_iter().chain([SIDECAR]).flat_map(|(_, injected)| pods(injected)).collect();
    let refusals = || -> Vec<String> {
        let create = ["create", "-n", "sandbox", "--dry-run=server", "-f", "-"];
        let runs = pods.iter().map(|pod| server.kubectl(&create, &pod.to_string()));
        runs.filter(|run| run.code != 0).map(|run| run.stderr).collect()
    };
    assert_eq!((pods.len(), refusals()), (5, vec![]));

    // The rejections prove that the admission policies do evaluate the two gateways and the pod with a sidecar.
    admit(&format!("--image {NEW_IMAGE}"));
    eventually("the old image is refused", || {
        refusals().iter().filter(|message| message.contains("ValidatingAdmissionPolicy")).count() >= 3
    });
    admit(&format!("--image {OLD_IMAGE} --image {NEW_IMAGE}"));
    eventually("every pod is admitted", || refusals().is_empty());
}
