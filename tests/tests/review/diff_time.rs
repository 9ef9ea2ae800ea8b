//! Tests what `diff` reports about `expires` and `owner`.

use egress_tests::programs::{Run, Scratch};

/// Compares two versions of a rule for `a.test`, each given as its additional keys, in the middle of January 2027.
fn diff(flags: &str, old: Option<&str>, new: Option<&str>) -> Run {
    let policy = |keys: Option<&str>| {
        let rule = keys.map(|keys| format!("{{action: allow, target: a.test, ports: [443], {keys}}}"));
        format!("{{name: p, inspect: true, egress: [{}]}}", rule.unwrap_or_default())
    };
    let scratch = Scratch::with(&[("old.yaml", &policy(old)), ("new.yaml", &policy(new))]);
    scratch.run(&format!("diff --fail-on widen --at 2027-01-15 {flags} old.yaml new.yaml"))
}

const PERMANENT: Option<&str> = Some("");
const ENDED: Option<&str> = Some("expires: 2027-01-14");
const JANUARY: Option<&str> = Some("expires: 2027-01-31");
const JUNE: Option<&str> = Some("expires: 2027-06-30");

#[test]
fn each_row_says_when_it_applies() {
    for (old, new, code, text) in [
        (
            None,
            Some("expires: 2027-01-31, owner: data"),
            1,
            "p is wider\n+ a.test  443  until 2027-01-31, owner data\n",
        ),
        (JANUARY, JUNE, 1, "p is wider\n+ a.test  443  after 2027-01-31 until 2027-06-30\n"),
        (JANUARY, PERMANENT, 1, "p is wider\n+ a.test  443  after 2027-01-31\n"),
        (ENDED, JUNE, 1, "p is wider\n+ a.test  443  until 2027-06-30\n"),
        (PERMANENT, JANUARY, 0, "p is narrower\n- a.test  443  after 2027-01-31\n"),
        (ENDED, None, 0, "No change in what can be reached.\n"),
        (JANUARY, Some("expires: '2027-02-01T01:00:00+01:00'"), 0, "No change in what can be reached.\n"),
    ] {
        let run = diff("", old, new);
        assert_eq!((run.code, &*run.stdout), (code, text), "{old:?} {new:?}");
    }
}

#[test]
fn without_at_the_comparison_starts_now() {
    let policy = |year| format!("egress: [{{action: allow, target: a.test, expires: {year}-01-01}}]");
    let scratch = Scratch::with(&[("none.yaml", "{}"), ("past.yaml", &policy(2001)), ("future.yaml", &policy(9000))]);
    assert_eq!([scratch.run("diff none.yaml past.yaml").code, scratch.run("diff none.yaml future.yaml").code], [0, 1]);
}

#[test]
fn extending_a_request_rule_widens() {
    let rule = |date| {
        format!(
            "expires: {date}, http: [{{methods: [POST]}}]}}, {{action: allow, target: a.test, http: [{{methods: [GET]}}]"
        )
    };
    assert_eq!(
        diff("", Some(&rule("2027-01-31")), Some(&rule("2027-06-30"))).stdout,
        "p is wider\n~ request  POST a.test:443/* blocked -> allowed  after 2027-01-31 until 2027-06-30\n"
    );
}

#[test]
fn json_lists_later_differences_only_if_there_are_any() {
    let policy = |old, new| diff("-o json", old, new).json()["policies"][0].take();
    let extended = policy(JANUARY, JUNE);
    assert!(extended["widens"] == true && extended["reachable"]["names"][0].is_null(), "{extended}");
    let later = extended["later"].as_array().unwrap().iter();
    let later: Vec<_> =
        later.map(|stage| format!("{} {}", stage["from"], stage["reachable"]["names"][0]["lookup"])).collect();
    assert_eq!(later, [r#""2027-02-01T00:00:00Z" true"#, r#""2027-07-01T00:00:00Z" null"#]);
    assert!(policy(None, PERMANENT).get("later").is_none());
}

#[test]
fn a_changed_owner_is_shown_but_does_not_widen() {
    assert_eq!(
        diff("", Some("owner: data"), Some("owner: web")).success(),
        "p reaches the same destinations\n~ owner  allow a.test on 443: data -> web\n"
    );
}

#[test]
fn an_owner_cannot_end_its_code_span_or_its_table_cell() {
    let markdown = diff("-o markdown", None, Some("owner: '` | @all <b>'")).stdout;
    assert!(markdown.ends_with("| `a.test` | `443` `owner %60 %7C @all <b>` |\n"), "{markdown}");
}
