//! The Helm recipes of docs/gitops.md, run with Helm 3 and Helm 4 against a real API server.

use std::thread;
use std::time::{Duration, Instant};

use egress_tests::apiserver::ApiServer;
use egress_tests::programs::{Run, Scratch};
use serde_json::{Value, json};

use crate::pods::workload;
use crate::recipes::{block, provide, shell};

const HOOK: &str = "
apiVersion: batch/v1
kind: Job
metadata:
  name: migrate
  annotations: {helm.sh/hook: 'pre-install,pre-upgrade', helm.sh/hook-weight: '-5'}
spec:
  template:
    spec: {restartPolicy: Never, containers: [{name: migrate, image: agent}]}
";

/// Version 1.20 refuses a native sidecar, so this takes its two fields out of what the real compiler prints.
const FOR_OLD_SERVER: &str = r#"#!/bin/sh -e
output=$("$REAL" "$@")
printf '%s\n' "$output" | sed -e '/restartPolicy: Always/d' -e '/startupProbe:/,/failureThreshold:/d'
"#;

/// A home folder with a chart, a policy, this Helm, and the server as its cluster.
fn home(server: &ApiServer, helm: &str, templates: &str) -> Scratch {
    let real = egress_tests::programs::built("egress-compile");
    let home = Scratch::with(&[
        ("chart/Chart.yaml", "{apiVersion: v2, name: agent, version: 1.0.0}"),
        ("chart/templates/all.yaml", templates),
        ("policy.json", include_str!("../../../examples/policy.json")),
        ("plugin/plugin.yaml", &block("gitops", "plugin.yaml")),
        ("bin/egress-compile", &FOR_OLD_SERVER.replace("$REAL", real.to_str().unwrap())),
        (".kube/config", &server.kubectl(&["config", "view", "--flatten"], "").success()),
    ]);
    provide(&home, "helm", helm);
    shell(&home, "chmod +x bin/egress-compile; chmod 600 .kube/config").success();
    if helm == "helm4" {
        shell(&home, "helm plugin install ./plugin").success();
    }
    home
}

fn install(home: &Scratch) -> Run {
    shell(home, &block("gitops", "Install or upgrade"))
}

fn names(server: &ApiServer) -> Vec<String> {
    let listed = server.kubectl(&["get", "configmaps,deployments,networkpolicies", "-o", "name"], "").success();
    listed.lines().map(|line| line.split_once('/').unwrap().1.to_owned()).collect()
}

#[test]
#[ignore = "needs Helm and an API server"]
fn release_is_injected_audited_and_refused_on_a_warning() {
    for helm in ["helm3", "helm4"] {
        let server = ApiServer::start();
        let doubtful = home(&server, helm, &(workload("deployment.yaml") + "      dnsPolicy: Default\n"));
        let refused = install(&doubtful);
        assert!(refused.code != 0 && refused.stderr.contains("post render") && names(&server).is_empty(), "{refused}");
        assert!(shell(&doubtful, &block("gitops", "See why it failed")).stderr.contains("node's resolvers"));

        let home = home(&server, helm, &workload("deployment.yaml"));
        install(&home).success();
        assert_eq!(names(&server), ["egress-agent", "agent", "egress-agent", "egress-agent-names"], "{helm}");
        let template = server.get(&["deployment", "agent"])["spec"]["template"].clone();
        assert_eq!(template["spec"]["initContainers"][0]["name"], "egress-sidecar");

        let metadata = json!({"name": "agent", "labels": template["metadata"]["labels"]});
        server.apply(
            &json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": template["spec"]}).to_string(),
        );
        server.apply(
            "apiVersion: networking.k8s.io/v1\nkind: NetworkPolicy\nmetadata: {name: all}\n\
             spec: {podSelector: {}, policyTypes: [Egress], egress: [{}]}",
        );
        let audit = server.compiler(&["audit"]);
        assert!(audit.stdout.contains("widened: default networkpolicy/all"), "{audit}");
    }
}

/// Waits for the hook's Job, notes what is in the cluster by then, and completes it as its controller would.
fn run_hook(server: &ApiServer) -> (Value, Vec<String>) {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        let jobs = server.get(&["jobs"]);
        if jobs["items"][0].is_object() && jobs["items"][0]["status"]["succeeded"].is_null() {
            let present = names(server);
            let done = json!({"succeeded": 1, "conditions": [{"type": "Complete", "status": "True"}]});
            server.set_status("/apis/batch/v1/namespaces/default/jobs/migrate", done);
            return (jobs["items"][0].clone(), present);
        }
        assert!(Instant::now() < deadline, "Helm made no Job");
        thread::sleep(Duration::from_millis(200));
    }
}

#[test]
#[ignore = "needs Helm and an API server"]
fn helm_4_hook_finds_its_policy_and_an_upgrade_never_deletes_the_releases() {
    let server = ApiServer::start();
    let home = home(&server, "helm4", &format!("{}---{HOOK}", workload("deployment.yaml")));
    let install_with_hook = || {
        thread::scope(|scope| {
            let helm = scope.spawn(|| install(&home).success());
            let seen = run_hook(&server);
            helm.join().unwrap();
            seen
        })
    };
    let (job, present) = install_with_hook();
    assert_eq!(job["spec"]["template"]["spec"]["volumes"][0]["configMap"]["name"], "egress-agent--hook");
    assert_eq!(present, ["egress-agent--hook", "egress-agent--hook", "egress-agent--hook-names"]);

    let uid = || server.get(&["networkpolicy", "egress-agent"])["metadata"]["uid"].clone();
    let before = uid();
    install_with_hook();
    assert_eq!(uid(), before);
    home.write("policies/agent.json", include_str!("../../../examples/policy.json"));
    let audit = server.compiler(&["audit", home.path().join("policies").to_str().unwrap()]);
    assert!(audit.stderr.contains("Audited") && !audit.stdout.contains("drift"), "{audit}");
}
