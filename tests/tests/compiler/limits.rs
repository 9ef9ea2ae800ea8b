//! Checks that input beyond a limit is rejected with a clear error, using bounded memory and CPU time.

use std::process::Command;

use egress_tests::programs::{Run, Scratch, built, tool};

/// Runs the compiler with limits that suit a debug build. They count CPU time, so a busy machine does not exceed them.
fn run_limited(arguments: &str, file: &str, text: impl AsRef<[u8]>) -> Run {
    let scratch = Scratch::with(&[]);
    scratch.write(file, text);
    let mut command = Command::new(tool("prlimit"));
    command.args([&format!("--as={}", 768 << 20), "--cpu=60"]).arg(built("egress-compile"));
    Run::of(command.args(arguments.split_whitespace()).arg(file).current_dir(scratch.path()), "")
}

#[track_caller]
fn refused(file: &str, text: impl AsRef<[u8]>, message: &str) {
    let run = run_limited("", file, text);
    assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains(message), "{run}");
    assert!(run.stderr.len() < 200_000, "{} bytes of diagnostics", run.stderr.len());
}

fn repeat(count: usize, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect()
}

fn address(index: usize) -> String {
    format!("11.{}.{}.{}", index >> 15, (index >> 7) & 255, (index & 127) * 2)
}

#[test]
fn file_size_is_limited() {
    let padded = |size: usize| "a.test\n#".to_owned() + &" ".repeat(size - 8);
    assert_eq!(run_limited("", "a.txt", padded(16 << 20)).code, 0);
    refused("a.txt", padded((16 << 20) + 1), "larger than 16 MiB");
    assert!(run_limited("/dev/zero", "a.txt", "a.test").stderr.contains("larger than 16 MiB"));
}

#[test]
fn number_of_rules_is_limited() {
    let names = |count| repeat(count, |index| format!("h{index}.test\n"));
    assert_eq!(run_limited("explain", "a.txt", names(100_000)).code, 0);
    refused("a.txt", names(100_001), "more than 100,000 rules");
    refused("a.json", format!("{{\"egress\": [{}{{}}]}}", "{},".repeat(100_000)), "more than 100,000 rules");
    let half = "a,".repeat(50_001);
    refused(
        "a.yaml",
        format!("{{mode: allow-all, egress: {{deniedDomains: [{half}], deniedCidrs: [{half}]}}}}"),
        "100,000 rules",
    );
}

#[test]
fn nesting_depth_is_limited() {
    let request = |depth| format!("{{networkPolicy: {{}}, other: {}{}}}", "[".repeat(depth), "]".repeat(depth));
    assert_eq!(run_limited("", "a.yaml", request(63)).code, 0);
    refused("a.yaml", request(64), "nested more than 64 deep");
    refused("a.json", "[".repeat(4_000_000), "nested more than 64 deep");
    refused("a.yaml", "- ".repeat(4_000_000), "nested more than 64 deep");
}

#[test]
fn alias_expansion_is_limited() {
    let levels = repeat(30, |level| format!("l{}: &l{0} [{}]\n", level + 1, format!("*l{level}, ").repeat(9)));
    refused("a.yaml", format!("l0: &l0 x\n{levels}"), "aliases expand to too much");
    refused("a.yaml", "egress: &loop [*loop]", "refers to the value that contains it");
}

#[test]
fn number_of_values_is_limited() {
    refused("a.yaml", format!("[{}]", "1,".repeat(8_000_000)), "more than 3,000,000 values");
}

#[test]
fn number_of_policies_in_one_file_is_limited() {
    refused("a.yaml", "--- {}\n".repeat(1_000_000), "more than 10,000 policies");
}

#[test]
fn number_of_printed_errors_is_limited() {
    refused("a.txt", "not a name\n".repeat(100_000), "and 99800 more");
}

#[test]
fn combinations_of_addresses_and_ports_are_limited() {
    let rules = repeat(20_000, |index| {
        format!("- {{action: allow, target: {}}}\n- {{action: deny, ports: [{}]}}\n", address(index), 2 * index + 1)
    });
    refused("a.yaml", format!("egress:\n{rules}"), "too many IP ranges with too many ports");
}

#[test]
fn objects_too_large_for_kubernetes_are_rejected() {
    refused("a.txt", repeat(30_000, |index| format!("h{index}.example.com\n")), "Kubernetes stores at most 1024");
    let holes = repeat(1000, |index| format!("{},", 2 * index + 1));
    let rules =
        repeat(1500, |index| format!("- {{action: allow, target: {}, ports: [1-{}]}}\n", address(index), 3000 + index));
    refused("a.yaml", format!("egress:\n{rules}- {{action: deny, ports: [{holes}]}}"), "error[object-size]");
}

#[test]
fn an_object_too_large_for_client_side_apply_is_a_warning() {
    let run = run_limited("", "a.txt", repeat(6000, |index| format!("h{index}.example.com\n")));
    assert!(run.code == 0 && run.stderr.contains("--server-side"), "{}", run.stderr);
}

#[test]
fn diff_limits_rules_that_match_the_same_domains() {
    let rule = |target: &str, port| format!("- {{action: allow, target: '{target}', ports: [{port}]}}\n");
    let rules = repeat(3000, |index| rule("*.a.test", index + 1) + &rule(&format!("h{index}.a.test"), index + 5000));
    let run = run_limited("diff a.yaml", "a.yaml", format!("egress:\n{rules}"));
    assert!(run.code == 2 && run.stderr.contains("too many of their rules match the same domains"), "{run}");
}

#[test]
fn a_rule_with_a_long_list_is_not_reread_or_quoted_whole_for_each_rule_that_it_covers() {
    let holes = repeat(10_000, |index| address(2 * index) + ",");
    let rules = repeat(10_000, |index| format!("- {{action: allow, target: {}}}\n", address(2 * index + 1)));
    let run = run_limited(
        "check -o json",
        "a.yaml",
        format!("egress:\n- {{action: allow, target: 11.0.0.0/8, except: [{holes}]}}\n{rules}"),
    );
    assert_eq!(run.stdout.matches("dead-rule").count(), 10_000, "{}", run.stderr);
}

#[test]
fn learn_limits_the_destinations_in_a_log() {
    let line = |index| format!("{{\"decision\":\"allowed\",\"layer\":\"dns\",\"host\":\"h{index}.test\"}}\n");
    let run = run_limited("learn", "audit.log", repeat(100_001, line));
    assert!(run.code == 2 && run.stderr.contains("more destinations than the 100,000 rules"), "{run}");
}
