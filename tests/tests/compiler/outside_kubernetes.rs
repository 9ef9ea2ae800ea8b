//! Checks that messages about a policy for Docker or a browser do not speak of Kubernetes.

use egress_tests::model::generate::Generator;
use egress_tests::programs::Scratch;

const KUBERNETES_WORDS: [&str; 8] =
    ["ConfigMap", "NetworkPolic", "tier", "pod", "Service", "cluster", "kubectl", "CNI"];

const GUARDRAILS: &str = "guardrails: {deny: [10.1.0.0/16, paste.test], forbid: [metadata-address, unreachable-pods]}";
const CEILING: &str = "guardrails: {ceiling: {allowList: [a.test]}}";

/// Policies that cause messages about Kubernetes in a cluster, under one of the profiles or all.
const POLICIES: [&str; 8] = [
    "",
    "[169.254.169.254]",
    "defaultAction: allow",
    "[db, db.data.svc.cluster.local]",
    "egress: [{action: allow, target: db.test, within: [10.0.0.0/8]}]",
    "egress: [{action: allow, target: 10.2.0.0/16, expires: 2099-01-01}]",
    "{layout: gateway, audit: true, allowList: [a.test, 'b.test:53', 198.51.100.1]}",
    "{name: a, podSelector: {app: x}}\n---\n{name: b, podSelector: {app: x}}",
];

/// Returns the lines of messages and of help that have one of the words. The quoted source is left out.
fn kubernetes_lines(stderr: &str) -> Vec<&str> {
    let is_message = |line: &&str| ["error", "warning", "help:"].iter().any(|start| line.trim().starts_with(start));
    let has_word = |line: &&str| {
        let prose: String = line.split('`').step_by(2).collect();
        KUBERNETES_WORDS.iter().any(|word| prose.contains(word))
    };
    stderr.lines().filter(is_message).filter(has_word).collect()
}

#[test]
fn messages_for_docker_and_browsers_do_not_speak_of_kubernetes() {
    let scratch = Scratch::with(&[("compose.yaml", "services: {agent: {}, web: {}}")]);
    for policy in POLICIES {
        scratch.write("policy.yaml", policy);
        for keys in ["", GUARDRAILS, CEILING] {
            scratch.write("docker.yaml", format!("preset: docker\n{keys}"));
            scratch.write("k3s.yaml", format!("preset: k3s\n{keys}"));
            scratch.write("generic.yaml", format!("preset: generic\n{keys}"));
            for command in [
                "check --profile docker.yaml",
                "compose --profile docker.yaml",
                "compose --profile k3s.yaml --gateway",
                "compose --profile generic.yaml --merge compose.yaml --service agent",
                "shim --profile generic.yaml",
                "shim --profile k3s.yaml",
            ] {
                let (command, flags) = command.split_once(' ').unwrap();
                let run = scratch.run(&format!("{command} policy.yaml {flags}"));
                assert_eq!(kubernetes_lines(&run.stderr), [""; 0], "{command} {flags} with {keys}: {policy}");
            }
        }
    }
}

#[test]
fn messages_about_random_policies_without_pod_rules_do_not_speak_of_kubernetes() {
    let policies = Generator::new(24).policies(300);
    let policies: Vec<String> = policies.iter().map(|policy| policy.json().to_string()).collect();
    let without_pods: Vec<&str> = policies.iter().map(String::as_str).filter(|text| !text.contains("pods")).collect();
    let run =
        Scratch::with(&[("all.yaml", &without_pods.join("\n---\n"))]).run("check --profile docker -o json all.yaml");
    let findings = run.json()["findings"].as_array().unwrap().clone();
    assert!(findings.len() > 50, "{run}");
    let lines: String =
        findings.iter().map(|found| format!("warning {}\nhelp: {}\n", found["message"], found["help"])).collect();
    assert_eq!(kubernetes_lines(&lines), [""; 0]);
}

#[test]
fn messages_for_a_cluster_still_do() {
    let run = Scratch::with(&[("policy.yaml", "[169.254.169.254]")]).run("check policy.yaml");
    assert_eq!(kubernetes_lines(&run.stderr).len(), 1, "{run}");
}
