//! Runs the admission policies in a real API server, and compares the baseline policy with its built-in Pod Security.

use egress_tests::apiserver::ApiServer;
use egress_tests::cluster::eventually;
use egress_tests::programs::{Scratch, compile};
use serde_json::{Value, json};

use crate::admission_plugins::{varied_pods, with_inject_label};
use crate::gateway_inject::{ADDRESSED, PROXIED};
use crate::pods::{injected, plain, with};

/// Returns each pod as it would be stored, or `None` if it would be refused.
fn try_pods(server: &ApiServer, namespace: &str, pods: &[Value]) -> Vec<Option<Value>> {
    server.create_pods(&["-n", namespace, "--dry-run=server"], pods)
}

fn admits(server: &ApiServer, namespace: &str, pods: &[Value]) -> Vec<bool> {
    try_pods(server, namespace, pods).iter().map(Option::is_some).collect()
}

fn create_namespace(server: &ApiServer, name: &str, labels: Value) {
    server.apply(
        &json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": labels}}).to_string(),
    );
}

/// Returns pods that just pass and just fail each control of the baseline level.
fn pods_near_the_baseline() -> Vec<Value> {
    let of_context = [
        ("seLinuxOptions/type", ["container_t", "spc_t"]),
        ("seLinuxOptions/user", ["", "root"]),
        ("seLinuxOptions/role", ["", "sysadm_r"]),
        ("seccompProfile/type", ["RuntimeDefault", "Unconfined"]),
        ("appArmorProfile/type", ["RuntimeDefault", "Unconfined"]),
    ];
    let of_context =
        of_context.iter().flat_map(|(path, values)| values.map(|it| (format!("securityContext/{path}"), json!(it))));
    let probe = |host| json!({"httpGet": {"port": 80, "host": host}});
    let capabilities = ["CHOWN", "SYS_CHROOT", "NET_RAW", "NET_ADMIN", "SYS_PTRACE", "ALL", "CAP_CHOWN", "chown"];
    let mut of_container: Vec<(String, Value)> = of_context.clone().collect();
    of_container.extend(capabilities.map(|name| ("securityContext/capabilities/add/-".to_owned(), json!(name))));
    of_container.extend([false, true].map(|is| ("securityContext/privileged".to_owned(), json!(is))));
    of_container.extend([0, 80].map(|port| ("ports/-".to_owned(), json!({"containerPort": 80, "hostPort": port}))));

    let mut edits: Vec<(String, Value)> = of_context.collect();
    for list in ["containers", "initContainers"] {
        edits.extend(of_container.iter().map(|(path, value)| (format!("{list}/0/{path}"), value.clone())));
    }
    for handler in ["livenessProbe", "readinessProbe", "startupProbe", "lifecycle/postStart", "lifecycle/preStop"] {
        edits.extend(["", "10.0.0.1"].map(|host| (format!("containers/0/{handler}"), probe(host))));
    }
    for key in ["hostNetwork", "hostPID", "hostIPC"] {
        edits.extend([false, true].map(|is| (key.to_owned(), json!(is))));
    }
    let sysctls = [
        "kernel.shm_rmid_forced",
        "net.ipv4.tcp_wmem",
        "net.ipv4.tcp_fin_timeout",
        "net.core.somaxconn",
        "kernel.msgmax",
    ];
    edits.extend(sysctls.map(|name| ("securityContext/sysctls/-".to_owned(), json!({"name": name, "value": "1"}))));
    edits.push(("volumes/-".to_owned(), json!({"name": "root", "hostPath": {"path": "/"}})));
    edits.push(("volumes/-".to_owned(), json!({"name": "scratch", "emptyDir": {}})));

    let mut pods: Vec<Value> =
        edits.into_iter().map(|(path, value)| with(&plain(), &format!("spec/{path}"), value)).collect();
    let annotated = |profile| json!({"container.apparmor.security.beta.kubernetes.io/agent": profile});
    pods.extend(
        ["runtime/default", "localhost/a", "unconfined"]
            .map(|it| with(&plain(), "metadata/annotations", annotated(it))),
    );
    let in_user_namespace = with(&plain(), "spec/hostUsers", json!(false));
    pods.push(with(&in_user_namespace, "spec/containers/0/securityContext/procMount", json!("Unmasked")));
    pods
}

#[test]
#[ignore = "needs an API server"]
fn baseline_policy_agrees_with_pod_security_on_everything_but_the_sidecar() {
    let server = ApiServer::start();
    create_namespace(&server, "ours", json!({"egress-compile/baseline": "true"}));
    create_namespace(&server, "theirs", json!({"pod-security.kubernetes.io/enforce": "baseline"}));
    let privileged = with(&plain(), "spec/containers/0/securityContext/privileged", json!(true));
    server.create_pods(&["-n", "ours"], &[privileged.clone(), plain()]);
    server.apply(&compile(&["admission"], "").success());
    eventually("the policy is active", || {
        admits(&server, "ours", &[plain(), plain(), privileged.clone()])[2..] == [false]
    });

    // A pod that is older than the policy can still be changed, but cannot get a privileged debug container.
    server.kubectl(&["annotate", "-n", "ours", "pod/0", "note=kept"], "").success();
    let debug = |profile| server.kubectl(&["debug", "-n", "ours", "1", "--image=busybox", "--profile", profile], "");
    assert!(debug("sysadmin").stderr.contains("baseline level forbids privileged"));
    debug("baseline").success();
    server.kubectl(&["delete", "-n", "ours", "pods", "--all"], "").success();

    let pods = pods_near_the_baseline();
    let [anywhere, ours, theirs] = ["default", "ours", "theirs"].map(|namespace| admits(&server, namespace, &pods));
    for (index, pod) in pods.iter().enumerate() {
        assert_eq!((anywhere[index], ours[index]), (true, theirs[index]), "{pod}");
    }
    assert!([true, false].iter().all(|verdict| theirs.iter().filter(|it| *it == verdict).count() > 30), "{theirs:?}");

    let protected = injected(&[], &plain());
    let pods = [
        with(&protected, "spec/volumes/-", json!({"name": "root", "hostPath": {"path": "/"}})),
        with(&protected, "metadata/labels/egress-sidecar", Value::Null),
        with(&protected, "spec/initContainers/0/image", json!("agent")),
        protected,
    ];
    assert_eq!(["ours", "theirs"].map(|it| admits(&server, it, &pods)), [[false, false, false, true], [false; 4]]);
}

/// Returns a labelled pod that was not injected, but whose DNS settings look like those of a gateway's client.
fn with_own_resolver() -> Value {
    let pod = with(&with_inject_label(&plain(), "agent"), "spec/initContainers", Value::Null);
    let pod = with(&pod, "spec/containers/0/securityContext/capabilities/drop", json!(["ALL"]));
    let pod =
        with(&pod, "spec/dnsConfig", json!({"nameservers": ["169.254.20.10"], "searches": ["svc.cluster.local"]}));
    with(&pod, "spec/dnsPolicy", json!("None"))
}

#[test]
#[ignore = "needs an API server"]
fn mutating_policy_gives_what_inject_gives_in_each_layout_and_without_it_the_pod_is_refused() {
    let server = ApiServer::with_mutating_policies();
    create_namespace(&server, "sandbox", json!({}));
    server.apply("{apiVersion: node.k8s.io/v1, kind: RuntimeClass, metadata: {name: kata-qemu}, handler: kata}");
    let mut pods = varied_pods();
    // A gateway's client cannot have the sidecar's label.
    pods.retain(|pod| pod["metadata"]["labels"]["egress-sidecar"].is_null());
    pods.push(with(&pods[0], "spec/securityContext/runAsUser", json!(0)));
    let scratch =
        Scratch::with(&[("pods.json", &json!({"apiVersion": "v1", "kind": "List", "items": pods}).to_string())]);
    let labels_and_spec = |pod: Option<Value>| pod.map(|pod| json!([pod["metadata"]["labels"], pod["spec"]]));
    let stored =
        |pods: &[Value]| try_pods(&server, "sandbox", pods).into_iter().map(labels_and_spec).collect::<Vec<_>>();
    for policy in ["{}", PROXIED, ADDRESSED] {
        scratch.write("agent.yaml", policy);
        server.apply(&compile(&["admission"], "").success());
        eventually("a labelled pod is refused", || stored(&pods[..1]) == [None]);
        assert!(stored(&pods).iter().all(Option::is_none));
        assert_eq!(stored(&[with_own_resolver()]), [None]);
        let mut by_inject = scratch.run("inject --profile k3s -n sandbox -o json --policy agent.yaml pods.json").json();
        let by_inject = by_inject["items"].as_array_mut().unwrap();
        by_inject.retain(|object| object["kind"] == "Pod");
        let expected = stored(by_inject);
        assert!(expected.len() == pods.len() && expected.iter().all(Option::is_some), "{policy}: {expected:?}");

        let mutating =
            scratch.run("admission --profile k3s -n sandbox --api-version v1beta1 --inject agent.yaml").success();
        server.apply(&mutating);
        eventually("the mutating policy is active", || stored(&pods[..1]) != [None]);
        for input in [&pods, by_inject] {
            stored(input)
                .iter()
                .zip(&expected)
                .for_each(|(mutated, expected)| assert_eq!(mutated, expected, "{policy}"));
        }
        server
            .kubectl(&["delete", "mutatingadmissionpolicy,mutatingadmissionpolicybinding", "egress-inject"], "")
            .success();
    }
}

fn gateway_policies(count: usize) -> String {
    (0..count).map(|index| format!("--- {{name: team-{index}, layout: gateway}}\n")).collect()
}

#[test]
#[ignore = "needs an API server"]
fn many_gateway_policies_are_accepted_and_each_is_found() {
    let server = ApiServer::with_mutating_policies();
    let arguments = ["admission", "--profile", "k3s", "-n", "default", "--api-version", "v1beta1", "--inject", "-"];
    server
        .kubectl(&["apply", "--server-side", "-f", "-"], &compile(&arguments, gateway_policies(400)).success())
        .success();
    let pods = [0, 199, 399].map(|index| with_inject_label(&plain(), &format!("team-{index}")));
    let gates = || {
        let stored = try_pods(&server, "default", &pods).into_iter().flatten();
        stored.map(|pod| pod["spec"]["initContainers"][0]["args"][1].clone()).collect::<Vec<_>>()
    };
    let expected = [0, 199, 399].map(|index| format!("--gateway=egress-team-{index}.default.svc.cluster.local:3128"));
    eventually("each pod waits for its own gateway", || gates() == expected);
}

#[test]
fn more_policies_than_one_object_can_take_are_an_error() {
    let run = compile(&["admission", "-n", "default", "--inject", "-"], gateway_policies(3000));
    assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains("[object-size]"), "{}", run.code);
}
