//! Tests what `diff` reports as a difference and as a widening, and its output formats.

use egress_tests::programs::{Run, Scratch, compile};

fn diff(flags: &str, old: &str, new: &str) -> Run {
    Scratch::with(&[("old.yaml", old), ("new.yaml", new)]).run(&format!("diff {flags} old.yaml new.yaml"))
}

/// Returns the exit codes of `diff` without flags and with `--fail-on widen`.
fn codes(old: &str, new: &str) -> (i32, i32) {
    (diff("", old, new).code, diff("--fail-on widen", old, new).code)
}

#[test]
fn equivalent_policies_have_no_difference() {
    let platform =
        "{tier: isolated, egress: [{action: allow, pods: {namespace: inference, labels: {app: vllm}}, ports: [8000]},
        {action: allow, pods: {namespace: monitoring, labels: {app: otel-collector}}, ports: [4317-4318]}]}";
    for (old, new) in [
        ("[a.test, b.test]", "[B.test., a.test]"),
        ("[198.51.100.0/24]", "[198.51.100.128/25, 198.51.100.0/25]"),
        ("['*.a.test']", "['*.a.test', x.a.test, a.test]"),
        ("['*.a.test']", "{wildcardApex: false, allowList: ['*.a.test', a.test]}"),
        ("[a.test]", "{mode: block-all, description: x, egress: {allowedDomains: [a.test]}}"),
        ("[]", "[127.0.0.1]"),
        ("tier: internet", "defaultAction: allow"),
        ("tier: restricted", platform),
    ] {
        let run = diff("", old, new);
        assert_eq!((run.code, run.stdout.as_str()), (0, "No change in what can be reached.\n"), "{old} {new}");
    }
}

#[test]
fn moving_a_deny_below_its_wildcard_is_a_widening() {
    let (deny, allow) = ("{action: deny, target: up.a.test}", "{action: allow, target: '*.a.test', ports: [443]}");
    let (above, below) = (format!("egress: [{deny}, {allow}]"), format!("egress: [{allow}, {deny}]"));
    assert_eq!(diff("", &above, &below).stdout, "new is wider\n+ up.a.test  443\n");
    assert_eq!(diff("", &below, &above).stdout, "new is narrower\n- up.a.test  443\n");
    assert_eq!((codes(&above, &below), codes(&below, &above)), ((1, 1), (1, 0)));
}

#[test]
fn settings_count_and_only_the_safe_direction_passes_fail_on_widen() {
    assert_eq!((codes("{}", "audit: true"), codes("audit: true", "{}")), ((1, 1), (1, 0)));
    assert_eq!((codes("inspect: true", "{}"), codes("{}", "inspect: true")), ((1, 1), (1, 0)));
    assert_eq!((codes("{}", "tier: internet"), codes("{}", "tier: isolated")), ((1, 1), (1, 0)));
    assert_eq!(codes("name: a", "name: b"), (1, 1));
    let run = diff("--fail-on widen", "podSelector: {app: a}", "podSelector: {app: b}");
    assert_eq!((run.code, run.stdout.as_str()), (1, "new is wider\n~ podSelector  app=a -> app=b\n"));
}

#[test]
fn folders_are_matched_by_policy_name() {
    let scratch = Scratch::with(&[
        ("old/moved.yaml", "[a.test]"),
        ("old/gone.yaml", "{}"),
        ("new/sub/moved.txt", "a.test"),
        ("new/fresh.yaml", "{}"),
    ]);
    let report = scratch.run("diff -o json old new").json();
    let listed: Vec<String> = report["policies"]
        .as_array()
        .unwrap()
        .iter()
        .map(|policy| format!("{} {} {}", policy["policy"], policy["status"], policy["widens"]))
        .collect();
    assert_eq!(listed, [r#""fresh" "added" true"#, r#""gone" "removed" true"#]);
    scratch.write("new/moved.yaml", "{}");
    assert_eq!(scratch.run("diff old new").code, 2);
}

#[test]
fn either_side_may_be_standard_input_and_a_bad_one_is_exit_2() {
    let policy = include_str!("../../../examples/coding-agent.yaml");
    assert_eq!(compile(&["diff", "-", "examples/coding-agent.yaml"], policy).code, 0);
    for run in [compile(&["diff", "-", "-"], policy), diff("", "['*']", "{}"), diff("", "{}", "tier: nope")] {
        assert_eq!((run.code, run.stdout.as_str()), (2, ""));
    }
}

#[test]
fn markdown_keeps_names_in_code_spans_and_fits_a_comment() {
    let markdown = diff("-o markdown", "[]", "egress: [{action: allow, target: '*._a_.test', ports: [443]}]").stdout;
    assert!(
        markdown.ends_with(
            "|---|\n| **now reachable** | `_a_.test` | `443` |\n| **now reachable** | `*._a_.test` | `443` |\n"
        ),
        "{markdown}"
    );
    let many: String = (0..3000).map(|index| format!("- h{index}.test\n")).collect();
    let markdown = diff("-o markdown", "[]", &many).stdout;
    assert!(markdown.len() < 65_536 && markdown.contains("rows left out"), "{}", markdown.len());
}

#[test]
fn a_row_that_several_policies_share_is_printed_once_except_in_json() {
    let scratch = Scratch::with(&[
        ("old/a.txt", "a.test:443"),
        ("old/b.txt", "b.test:443"),
        ("old/c.txt", "c.test:443\nold.test:443"),
        ("new/a.txt", "a.test:443\nshared.test:443"),
        ("new/b.txt", "b.test:443\nshared.test:443\nown.test:22"),
        ("new/c.txt", "c.test:443"),
    ]);
    assert_eq!(
        scratch.run("diff old new").stdout,
        "2 policies are wider: a, b\n+ shared.test  443\n\nb also has these changes\n+ own.test  22\n\n\
         c is narrower\n- old.test  443\n"
    );
    let markdown = scratch.run("diff -o markdown old new").stdout;
    assert!(markdown.starts_with("### Egress: 3 policies changed, 2 wider\n\n2 policies are wider: `a`, `b`\n"));
    let json = scratch.run("diff -o json old new").stdout;
    assert_eq!([markdown, json].map(|text| text.matches("shared.test").count()), [1, 2]);
}

#[test]
fn markdown_puts_widening_rows_before_a_long_shared_narrowing() {
    let many: String = (0..3000).map(|index| format!("h{index}.test\n")).collect();
    let scratch = Scratch::with(&[
        ("old/a.txt", &many),
        ("old/b.txt", &many),
        ("new/a.txt", "first.test"),
        ("new/b.txt", "second.test"),
    ]);
    let markdown = scratch.run("diff -o markdown old new").stdout;
    assert!(["first.test", "second.test", "rows left out"].iter().all(|words| markdown.contains(words)));
}
