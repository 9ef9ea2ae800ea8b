//! Tests the Helm recipes of docs/guides/gitops.md, with Helm 3 and Helm 4.

use std::thread;

use egress_tests::cluster::{Cluster, eventually};
use egress_tests::programs::Run;
use egress_tests::recipes::block;
use serde_json::Value;

use crate::sandbox::PATIENT_RESOLVER;

const DEPLOYMENT: &str = include_str!("../../workloads/deployment.yaml");
const POLICY: &str = include_str!("../../../examples/policy.json");

/// A hook Job that runs until the test has checked its pod and created the file `/tmp/done`.
const HOOK: &str = "
apiVersion: batch/v1
kind: Job
metadata:
  name: migrate
  annotations: {helm.sh/hook: 'pre-install,pre-upgrade', helm.sh/hook-weight: '-5'}
spec:
  backoffLimit: 0
  activeDeadlineSeconds: 180
  template:
    spec:
      restartPolicy: Never
      containers:
        - name: migrate
          image: python:3.13-slim
          command: [sh, -c, 'until [ -e /tmp/done ]; do sleep 1; done']
";

/// Returns a cluster whose folder has a chart without templates and a policy, and in which `helm` is this version.
fn cluster_with(helm: &str) -> Cluster {
    let cluster = Cluster::start();
    cluster.write("chart/Chart.yaml", "{apiVersion: v2, name: agent, version: 1.0.0}");
    cluster.write("policy.json", POLICY);
    cluster.shell(&format!("ln -s \"$(command -v {helm})\" bin/helm")).success();
    let version = cluster.shell("helm version --short").success();
    assert!(version.starts_with(&helm.replace("helm", "v")), "{version}");
    if helm == "helm4" {
        cluster.write("plugin/plugin.yaml", block("gitops", "plugin.yaml"));
        cluster.shell("helm plugin install ./plugin").success();
    }
    cluster
}

fn install(cluster: &Cluster, templates: &str) -> Run {
    cluster.write("chart/templates/all.yaml", templates);
    cluster.shell(&block("gitops", "Install or upgrade"))
}

fn names(cluster: &Cluster) -> Vec<String> {
    let listed = cluster.kubectl(&["get", "configmaps,deployments,networkpolicies", "-o", "name"], "").success();
    let names = listed.lines().map(|line| line.split_once('/').unwrap().1.to_owned());
    names.filter(|name| name != "kube-root-ca.crt").collect()
}

/// Whether a pod gets a page from a site. The test fails if curl cannot run there.
fn fetches(cluster: &Cluster, pod: &str, host: &str) -> bool {
    let run = cluster.shell(&format!("kubectl exec {pod} -- curl -sS -m 20 https://{host}/"));
    assert!(run.code == 0 || run.stderr.contains("curl: ("), "{run}");
    run.stdout.starts_with(&format!("hello from {host}"))
}

/// Whether a pod's request to `upload.pypi.org` gets NXDOMAIN or a refused connection. A timeout is neither.
fn is_blocked(cluster: &Cluster, pod: &str, flags: &str) -> bool {
    let curl = format!("env {PATIENT_RESOLVER} curl -sS -m 20 {flags} https://upload.pypi.org/");
    matches!(cluster.shell(&format!("kubectl exec {pod} -- {curl}")).code, 6 | 7)
}

/// Installs or upgrades a chart with the hook, and calls `check` with the hook's pod while Helm waits for it.
fn install_with_hook(cluster: &Cluster, check: impl FnOnce(&str, &Value)) {
    thread::scope(|scope| {
        let helm = scope.spawn(|| install(cluster, &format!("{DEPLOYMENT}---{HOOK}")).success());
        let mut pod = Value::Null;
        eventually("the hook runs", || {
            assert!(!helm.is_finished(), "Helm ended before its hook did");
            let running = cluster.get(&["pods", "-l", "job-name=migrate", "--field-selector=status.phase=Running"]);
            pod = running["items"][0].clone();
            pod.is_object()
        });
        let name = pod["metadata"]["name"].as_str().unwrap();
        check(name, &pod);
        // The container may end before `touch` has, so only Helm's result counts.
        cluster.kubectl(&["exec", name, "--", "touch", "/tmp/done"], "");
    });
    assert_eq!(cluster.get(&["job", "migrate"])["status"]["succeeded"], 1);
}

fn assert_release_is_injected_audited_and_refused_on_a_warning(helm: &str) {
    let cluster = cluster_with(helm);
    let refused = install(&cluster, &format!("{DEPLOYMENT}      dnsPolicy: Default\n"));
    assert!(refused.code != 0 && refused.stderr.contains("post render") && names(&cluster).is_empty(), "{refused}");
    assert!(cluster.shell(&block("gitops", "See why it failed")).stderr.contains("node's resolvers"));

    install(&cluster, DEPLOYMENT).success();
    assert_eq!(names(&cluster), ["egress-agent", "agent", "egress-agent", "egress-agent-names"]);
    cluster.shell("kubectl rollout status deployment/agent --timeout=90s").success();
    eventually("the pod reaches an allowed site", || fetches(&cluster, "deployment/agent", "pypi.org"));
    assert!(is_blocked(&cluster, "deployment/agent", ""));

    cluster.apply(
        "apiVersion: networking.k8s.io/v1\nkind: NetworkPolicy\nmetadata: {name: all}\n\
         spec: {podSelector: {}, policyTypes: [Egress], egress: [{}]}",
    );
    let audit = cluster.shell("egress-compile audit");
    assert!(audit.stdout.contains("widened: default networkpolicy/all"), "{audit}");
}

#[test]
#[ignore = "needs a cluster"]
fn helm_3_release_is_injected_audited_and_refused_on_a_warning() {
    assert_release_is_injected_audited_and_refused_on_a_warning("helm3");
}

#[test]
#[ignore = "needs a cluster"]
fn helm_4_release_is_injected_audited_and_refused_on_a_warning() {
    assert_release_is_injected_audited_and_refused_on_a_warning("helm4");
}

#[test]
#[ignore = "needs a cluster"]
fn helm_3_hook_gets_no_sidecar_and_the_default_deny_blocks_it() {
    let cluster = cluster_with("helm3");
    install_with_hook(&cluster, |name, pod| {
        assert_eq!(pod["spec"]["initContainers"], Value::Null);
        assert!(fetches(&cluster, name, "upload.pypi.org"));
        cluster.shell("egress-compile tiers --default-deny -n default | kubectl apply -f -").success();
        // The IP address is given, because a blocked DNS query may get no reply at all.
        eventually("the hook is blocked", || is_blocked(&cluster, name, "--resolve upload.pypi.org:443:203.0.113.103"));
    });
}

#[test]
#[ignore = "needs a cluster"]
fn helm_4_hook_gets_its_own_policy_and_an_upgrade_never_deletes_the_main_one() {
    let cluster = cluster_with("helm4");
    cluster.shell("egress-compile tiers --default-deny -n default | kubectl apply -f -").success();
    let tiers = names(&cluster);
    let assert_protected = |name: &str, pod: &Value| {
        assert_eq!(pod["spec"]["volumes"][0]["configMap"]["name"], "egress-agent--hook");
        eventually("the hook reaches an allowed site", || fetches(&cluster, name, "pypi.org"));
        assert!(is_blocked(&cluster, name, ""));
    };
    install_with_hook(&cluster, |name, pod| {
        let added: Vec<String> = names(&cluster).into_iter().filter(|name| !tiers.contains(name)).collect();
        assert_eq!(added, ["egress-agent--hook", "egress-agent--hook", "egress-agent--hook-names"]);
        assert_protected(name, pod);
    });

    let uid = || cluster.get(&["networkpolicy", "egress-agent"])["metadata"]["uid"].clone();
    let before = uid();
    install_with_hook(&cluster, assert_protected);
    assert_eq!(uid(), before);
    cluster.write("policies/agent.json", POLICY);
    let audit = cluster.shell("egress-compile audit policies");
    assert!(audit.stderr.contains("Audited") && !audit.stdout.contains("drift"), "{audit}");
}

#[test]
#[ignore = "needs a cluster"]
fn two_releases_share_a_policy_and_outlive_each_other() {
    let cluster = cluster_with("helm4");
    let template = DEPLOYMENT.replace("replicas: 2", "replicas: 1").replace(": agent", ": {{.Release.Name}}");
    cluster.write("chart/templates/all.yaml", template);
    cluster.shell(&block("gitops", "Share a policy")).success();
    cluster.shell("helm uninstall one").success();
    assert_eq!(names(&cluster), ["egress-agent", "two", "egress-agent", "egress-agent-names"]);
    eventually("the pod reaches an allowed site", || fetches(&cluster, "deployment/two", "pypi.org"));
    assert!(is_blocked(&cluster, "deployment/two", ""));
}
