//! Follows the Kubernetes guide, from an empty cluster to a protected pod and a change of its policy.

use std::thread;

use egress_tests::cluster::{Cluster, Enforcer, NODE, eventually};
use egress_tests::recipes::block;
use serde_json::json;

use crate::sandbox::{
    self, BLOCKED, EXAMPLE_POLICY, Pod, audit, deployment, run_guide_block, set_up, start_server, status,
};

fn apply_policy(cluster: &Cluster, policy: &str) {
    cluster.write("examples/policy.json", policy);
    cluster
        .shell("egress-compile --profile profile.yaml -n sandbox examples/policy.json | kubectl apply -f -")
        .success();
}

#[test]
#[ignore = "needs a cluster"]
fn guide_protects_a_pod_and_a_revocation_is_active_when_status_returns() {
    let cluster = Cluster::start();
    set_up(&cluster);
    start_server(&cluster, "inference", "vllm");
    start_server(&cluster, "monitoring", "otel-collector");
    let mut workload = deployment("agent", 1);
    workload["spec"]["template"]["spec"]["serviceAccountName"] = json!("agent");
    let account = json!({"apiVersion": "v1", "kind": "ServiceAccount", "metadata": {"name": "agent"}});
    cluster.write("deployment.yaml", format!("---\n{account}\n---\n{workload}"));
    cluster.write("examples/policy.json", EXAMPLE_POLICY);
    run_guide_block(&cluster, "kubernetes", "4. The policy");
    assert!(!run_guide_block(&cluster, "kubernetes", "5. Check").contains("pod/"));

    let (pod, control) = (Pod::of(&cluster, "agent"), Pod::control(&cluster));
    let blocked = ["https://upload.pypi.org/", "http://pypi.org/", &format!("http://{BLOCKED}/")];
    pod.assert_fetches(&["https://pypi.org/", "https://api.github.com/"], &blocked);
    for (to, is_allowed) in
        [("198.51.100.5:5432", true), ("vllm.inference:8000", true), ("control.default:8000", false)]
    {
        assert_eq!((pod.reaches(to), control.reaches(to)), (is_allowed, true), "{to}");
    }
    let log = cluster.shell("kubectl logs -n sandbox deployment/agent -c egress-sidecar").success();
    let of_services: Vec<&str> = log.lines().filter(|line| line.contains(r#""port":8000"#)).collect();
    assert!(of_services.len() >= 2 && of_services.iter().all(|line| line.contains(r#""delegated""#)), "{log}");

    thread::scope(|scope| {
        let stream = scope.spawn(|| pod.run(&["curl", "-sS", "https://api.github.com/stream/100"]));
        eventually("the stream is open", || cluster.requests().iter().any(|request| request["path"] == "/stream/100"));
        // The kubelet may refresh the pod by itself at any moment, so several changes are tried.
        let mut attempts = (0..5).map(|attempt| {
            apply_policy(&cluster, &EXAMPLE_POLICY.replace("api.github.com", &format!("other{attempt}.example")));
            status(&cluster, "")
        });
        assert!(attempts.any(|report| report == (1, vec!["sidecar behind".to_owned()])));
        assert_eq!(status(&cluster, "--wait --timeout 30s"), (0, vec!["sidecar current".to_owned()]));
        pod.assert_fetches(&["https://pypi.org/"], &["https://api.github.com/"]);
        let stream = stream.join().unwrap();
        assert!(stream.code != 0 && stream.stderr.contains("curl: ("), "{stream}");
    });
    assert_eq!(cluster.shell("egress-compile status -n sandbox --wait absent").code, 1);
    assert_eq!(cluster.shell("egress-compile status -n sandbxo --wait").code, 2);

    let as_reader = "kubectl create role -n sandbox reader --verb=list --resource=pods,configmaps
                     kubectl create rolebinding -n sandbox reader --role=reader --serviceaccount=sandbox:agent
                     kubectl config view --raw > reader.conf
                     kubectl config --kubeconfig reader.conf set-credentials reader --token=$(kubectl create token -n sandbox agent)
                     kubectl config --kubeconfig reader.conf set-context --current --user=reader
                     egress-compile status -n sandbox --kubeconfig reader.conf";
    let run = cluster.shell(as_reader);
    assert!(run.code == 2 && run.stderr.contains("pods/portforward"), "{run}");

    cluster.shell(&format!("kubectl delete pod -n sandbox {} --grace-period=600 --wait=false", pod.name)).success();
    Pod::of(&cluster, "agent");
    apply_policy(&cluster, EXAMPLE_POLICY);
    eventually("only the pod that is being deleted stays behind", || {
        let (code, mut pods) = status(&cluster, "--wait --timeout 3s");
        pods.sort();
        (code, pods) == (1, vec!["sidecar current".to_owned(), "sidecar terminating".to_owned()])
    });
    sandbox::kill(&cluster, &cluster.get(&["pod", "-n", "sandbox", &pod.name])["status"]["containerStatuses"][0]);
    assert_eq!(status(&cluster, "--wait --timeout 1m30s").0, 0);
}

#[test]
#[ignore = "needs a cluster"]
fn status_and_audit_report_a_sidecar_that_is_stuck_or_refused() {
    let cluster = Cluster::start();
    set_up(&cluster);
    cluster.write("examples/policy.json", EXAMPLE_POLICY);
    run_guide_block(&cluster, "kubernetes", "4. The policy");
    assert_eq!(audit(&cluster), [""; 0]);

    let damage =
        r#"kubectl patch -n sandbox configmap egress-agent -p '{"data": {"policy.json": "{\"formatVersion\": 99}"}}'"#;
    cluster.shell(damage).success();
    eventually("the sidecar refuses the policy", || {
        status(&cluster, "--wait --timeout 2s") == (1, vec!["sidecar behind bad-policy".to_owned()])
    });
    Pod::of(&cluster, "agent").assert_fetches(&["https://pypi.org/"], &["https://upload.pypi.org/"]);

    cluster.shell("kubectl delete pods -n sandbox --all").success();
    eventually("audit finds the new sidecar's failures", || audit(&cluster) == ["unhealthy"]);
    eventually(
        "status finds the new sidecar's failures",
        || matches!(status(&cluster, ""), (1, pods) if pods[0].starts_with("sidecar unhealthy ")),
    );

    apply_policy(&cluster, EXAMPLE_POLICY);
    let refuse = "kubectl label --overwrite namespace sandbox pod-security.kubernetes.io/enforce=baseline
                  kubectl delete pods -n sandbox --all";
    cluster.shell(refuse).success();
    eventually("audit reports the namespace and the ReplicaSet", || {
        let found = cluster.shell("egress-compile audit -n sandbox").stdout;
        ["namespace/sandbox", "replicaset/agent-"]
            .iter()
            .all(|object| found.contains(&format!("pods-refused: sandbox {object}")))
    });
}

#[test]
#[ignore = "needs a cluster"]
fn with_no_enforcer_the_sidecar_still_blocks_the_node_at_each_of_its_addresses() {
    let cluster = Cluster::with_stand_in(Enforcer { is_off: true, ..Enforcer::default() });
    set_up(&cluster);
    start_server(&cluster, "inference", "vllm");
    cluster.write("policy.json", EXAMPLE_POLICY);
    // The first profile has no canary, and the second does not list the node's IP addresses.
    for (name, profile) in
        [("discovered", block("kubernetes", "1. Record")), ("preset", "echo 'preset: k3s' > profile.yaml".into())]
    {
        cluster.shell(&profile).success();
        cluster.shell("egress-compile admission --profile profile.yaml | kubectl apply -f -").success();
        sandbox::inject(&cluster, "--policy policy.json", &deployment(name, 1));
        let (pod, control) = (Pod::of(&cluster, name), Pod::control(&cluster));
        for kubelet in ["10.42.0.1:10250".to_owned(), format!("{NODE}:10250")] {
            assert_eq!((pod.reaches(&kubelet), control.reaches(&kubelet)), (false, true), "{name}: {kubelet}");
        }
        assert!(pod.reaches("vllm.inference:8000"));
    }
}
