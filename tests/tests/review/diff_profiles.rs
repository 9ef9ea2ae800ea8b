//! Tests `diff` across a change to the profile, and the guides' recipes for pull requests.

use egress_tests::programs::Scratch;
use egress_tests::recipes::{block, shell};

const OLD: &str = "sets: {tools: ['git.test:443']}";
const NEW: &str = "sets: {tools: ['git.test:443', 'pastebin.example:443']}";

fn repository(old_profile: &str, profile: &str) -> Scratch {
    Scratch::with(&[
        ("old.yaml", old_profile),
        ("profile.yaml", profile),
        ("policies/a.yaml", "['@tools']"),
        ("policies/b.yaml", "['@tools']"),
        ("policies/c.yaml", "{}"),
    ])
}

#[test]
fn adding_a_domain_to_a_set_widens_each_policy_that_uses_it() {
    let command = "diff --fail-on widen --old-profile old.yaml --profile profile.yaml policies policies";
    let run = repository(OLD, NEW).run(command);
    assert_eq!(
        (run.code, &*run.stdout, &*run.stderr),
        (1, "2 policies are wider: a, b\n+ pastebin.example  443\n", "")
    );
    assert_eq!(repository(NEW, OLD).run(command).success(), "2 policies are narrower: a, b\n- pastebin.example  443\n");
}

#[test]
fn one_profile_file_for_both_sides_gets_a_reminder() {
    let scratch = repository(OLD, NEW);
    let run = scratch.run("diff --profile profile.yaml policies policies");
    assert!(run.code == 0 && run.stderr.contains("--old-profile"), "{run}");
    assert_eq!(scratch.run("diff --profile k3s policies/c.yaml policies/c.yaml").stderr, "");
}

#[test]
fn a_tier_that_no_policy_uses_is_compared_too() {
    let profile = |ports| {
        format!("{OLD}\ntiers: {{ci: {{egress: [{{action: allow, target: 198.51.100.7, ports: [{ports}]}}]}}}}")
    };
    let run = repository(&profile("443"), &profile("22, 443"))
        .run("diff --fail-on widen --old-profile old.yaml --profile profile.yaml policies policies");
    assert_eq!((run.code, &*run.stdout), (1, "tier:ci is wider\n+ 198.51.100.7  22\n"));
}

#[test]
fn a_bad_old_profile_is_an_error() {
    let run = repository("tiers: 5", NEW).run("diff --old-profile old.yaml --profile profile.yaml policies policies");
    assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains("old.yaml"), "{run}");
}

#[test]
fn the_recipes_for_pull_requests_find_a_changed_profile() {
    let (folder, generate) = (repository(OLD, OLD), block("gitops", "After each edit"));
    let commit = "git init -q -b main . && git add . && git -c user.name=a -c user.email=a@a.test commit -q -m first";
    shell(&folder, &format!("{generate}\n{commit}")).success();
    let recipes = [block("review", "Compare with the main branch"), block("gitops", "In a pull request")];
    let run = |recipe: &String| shell(&folder, &format!("mkdir -p .tmp\nexport TMPDIR=$PWD/.tmp\n{recipe}"));
    for recipe in &recipes {
        assert_eq!(run(recipe).success(), "No change in what can be reached.\n");
    }
    folder.write("profile.yaml", NEW);
    shell(&folder, &generate).success();
    for run in recipes.iter().map(run) {
        assert!(run.code == 1 && run.stdout.contains("| **now reachable** | `pastebin.example` |"), "{run}");
    }
}

#[test]
fn removing_a_guardrail_deny_widens_the_policies_that_it_restricted() {
    let run = repository(&format!("{NEW}\nguardrails: {{deny: [pastebin.example]}}"), NEW)
        .run("diff --fail-on widen --old-profile old.yaml --profile profile.yaml policies policies");
    assert!(run.code == 1 && run.stdout.contains("2 policies are wider: a, b\n+ pastebin.example  443\n"), "{run}");
}
