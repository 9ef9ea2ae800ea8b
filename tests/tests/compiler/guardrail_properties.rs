//! Checks the ceiling and the forbidden warnings against the reference model, for random policies and flags. The other
//! property tests cover `guardrails.deny`, because one of their clusters has it.

use egress_tests::model::generate::Generator;
use egress_tests::model::{Model, Policy, Probe, RuleTarget, clusters};
use egress_tests::programs::Scratch;
use serde_json::json;

/// Commands that take a policy as their last argument. Each tries another way to loosen the checks.
const COMMANDS: [&str; 8] = [
    "",
    "--layout gateway",
    "check --ignore guardrail,any-port,audit-mode",
    "inject --ignore guardrail,any-port,audit-mode pod.yaml --policy",
    "admission --inject",
    "explain",
    "verify",
    "diff nothing.yaml",
];
const POD: &str = "{apiVersion: v1, kind: Pod, metadata: {name: a}, spec: {containers: [{name: a, image: a}]}}";

/// Adds guardrails to a cluster's profile, or returns `None` if it has some already.
fn with_guardrails(profile: &str, guardrails: &str) -> Option<String> {
    let keys = profile.strip_prefix('{').and_then(|keys| keys.strip_suffix('}')).unwrap_or(profile);
    (!profile.contains("guardrails")).then(|| format!("{{{keys}, guardrails: {guardrails}}}"))
}

/// Runs a random command on a policy, whose tier is sometimes given by a flag. Returns whether it reported this error.
fn is_rejected(scratch: &Scratch, policy: &Policy, error: &str, generator: &mut Generator) -> bool {
    let (mut policy, command) = (policy.clone(), generator.pick(&COMMANDS));
    let tier = policy.tier.take_if(|_| generator.below(2) == 0 && !command.starts_with("admission"));
    let flag = tier.map(|tier| format!("--tier {tier}")).unwrap_or_default();
    scratch.write("policy.yaml", format!("{} # egress-ignore: guardrail, any-port, audit-mode", policy.json()));
    let run = scratch.run(&format!("{command} policy.yaml {flag} --profile profile.yaml"));
    let is_rejected = run.stderr.contains(error);
    assert!(!is_rejected || (run.code, run.stdout.as_str()) == (2, ""), "{command}: {run}");
    assert!(is_rejected || run.code != 2, "{command}: {run}");
    is_rejected
}

#[test]
fn no_policy_or_flag_gets_past_the_ceiling() {
    let (mut generator, probes, mut counts) = (Generator::new(31), Probe::sample(13), [0, 0]);
    let scratch = Scratch::with(&[("pod.yaml", POD), ("nothing.yaml", "{}")]);
    for cluster in &clusters() {
        for ceiling in generator.policies(5) {
            let Some(profile) = with_guardrails(cluster.profile, "{ceiling: ceiling.json}") else { continue };
            scratch.write("profile.yaml", profile);
            scratch.write("ceiling.json", ceiling.json().to_string());
            let highest = Model::new(cluster, &ceiling);
            let above: Vec<&Probe> = probes.iter().filter(|probe| !probe.passes(&highest)).collect();
            assert!(!is_rejected(&scratch, &ceiling, "error[guardrail]", &mut generator), "{}", ceiling.json());
            for _ in 0..6 {
                let policy = generator.edited(&ceiling);
                let model = Model::new(cluster, &policy);
                let excess = above.iter().find(|probe| probe.passes(&model));
                let rejected = is_rejected(&scratch, &policy, "error[guardrail]", &mut generator);
                let context = format!("{}\nceiling: {}\npolicy: {}", cluster.profile, ceiling.json(), policy.json());
                assert!(rejected || excess.is_none(), "{excess:?} is above the ceiling: {context}");
                counts[usize::from(rejected)] += 1;
            }
        }
    }
    assert!(counts.iter().all(|count| *count > 50), "too few policies are accepted or rejected: {counts:?}");
}

#[test]
fn no_policy_comment_or_flag_silences_a_forbidden_warning() {
    let profile = json!({"guardrails": {"forbid": ["any-port", "audit-mode"]}}).to_string();
    let scratch = Scratch::with(&[("pod.yaml", POD), ("nothing.yaml", "{}"), ("profile.yaml", &profile)]);
    let (mut generator, mut counts) = (Generator::new(32), [0, 0]);
    for policy in generator.policies(150) {
        let has_any_port = policy.rules.iter().any(|rule| {
            rule.allow && matches!(rule.subject, RuleTarget::Name { .. }) && rule.effective_ports().0.is_empty()
        });
        let denies_by_default = !policy.default_allow.unwrap_or(policy.tier == Some("internet"));
        let rejected = is_rejected(&scratch, &policy, "guardrails forbid this", &mut generator);
        assert_eq!(rejected, has_any_port || (policy.audit && denies_by_default), "{}", policy.json());
        counts[usize::from(rejected)] += 1;
    }
    assert!(counts.iter().all(|count| *count > 30), "too few policies are accepted or rejected: {counts:?}");
}
