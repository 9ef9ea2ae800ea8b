//! What users stored with 0.1.0. That release's programs wrote or read each file in `tests/stored`.

use egress_tests::programs::{Run, compile_in, root};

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
