//! Tests that every format of `report` has the findings, and treats text from a log as text.

use std::collections::BTreeSet;

use egress_tests::programs::Scratch;
use serde_json::json;

use crate::report::{line, report};

const HOSTILE: &str = "\u{1b}[2J\u{9b}\u{202e}\u{61c}\r\n# | `x` <script>alert(1)</script><img src=x> &lt; [a](b) \\";

/// Returns a report in which every field of the log, and a rule's owner, is `text`.
fn report_of(text: &str, format: &str) -> String {
    let keys = ["host", "policy", "workload", "method", "path", "reason", "rule"];
    let hostile_line = |more: serde_json::Value| {
        let mut fields = more;
        keys.iter().for_each(|key| fields[key] = text.into());
        line("", fields)
    };
    let log = [json!({"decision": "blocked"}), json!({"wouldBlock": true}), json!({"bytesSent": 1})].map(hostile_line);
    let policy = json!({"egress": [{"action": "allow", "target": "a.test", "owner": text, "expires": "2020-01-01"}]});
    let log = log.concat() + &line("b.test", json!({"client": text}));
    Scratch::with(&[("agent.json", &policy.to_string().replace('\u{9b}', "\\u009b")), ("log", &log)])
        .run(&format!("report --policy agent.json -o {format} log"))
        .success()
}

#[test]
fn no_format_lets_a_log_add_a_line_or_an_invisible_character() {
    for format in ["text", "markdown", "json", "html"] {
        let (hostile, plain) = (report_of(HOSTILE, format), report_of("plain.test", format));
        let is_plain = |c: char| c.is_ascii_graphic() || " \n·…".contains(c);
        assert!(hostile.chars().all(is_plain) && hostile.contains("u{202e}"), "{hostile}");
        assert_eq!(hostile.lines().count(), plain.lines().count(), "{hostile}");
    }
}

#[test]
fn markdown_keeps_text_from_a_log_inside_code_spans_and_cells() {
    let structure = |text| {
        let markdown = report_of(text, "markdown");
        let mut outside_code: Vec<String> = markdown.lines().map(|line| line.split('`').step_by(2).collect()).collect();
        outside_code.sort();
        (outside_code, markdown.matches('|').count())
    };
    assert_eq!(structure(HOSTILE), structure("plain.test"));
}

#[test]
fn html_has_the_same_markup_whatever_the_log_says_and_loads_nothing() {
    let tags =
        |html: &str| html.split('<').skip(1).map(|tag| tag.split_once('>').unwrap().0.to_owned()).collect::<Vec<_>>();
    let html = report_of(HOSTILE, "html");
    assert_eq!(tags(&html), tags(&report_of("plain.test", "html")));
    assert!(html.contains("&lt;script&gt;alert(1)") && html.contains("&amp;lt;"), "{html}");
    let plain = report_of("plain.test", "html");
    for outside in ["<script", "<link", "<img", "src=", "href=", "url(", "@import", "://"] {
        assert!(!plain.contains(outside), "{outside}");
    }
}

#[test]
fn the_chart_has_a_bar_for_each_outcome_of_each_interval_in_proportion() {
    let at = |second: i64, decision, count| {
        line("a.test", json!({"timestampMs": second * 1000, "decision": decision, "count": count}))
    };
    let log = at(0, "allowed", 500_000) + &at(2, "allowed", 250_000) + &at(2, "blocked", 1);
    let html = report("-o html", &log).success();
    let attribute =
        |tag: &str, name: &str| tag.split_once(&format!(" {name}=\"")).unwrap().1.split('"').next().unwrap().to_owned();
    let bars: Vec<&str> = html.split("<rect").skip(1).collect();
    assert_eq!(bars.iter().map(|bar| attribute(bar, "class")).collect::<Vec<_>>(), ["allowed", "blocked", "allowed"]);
    let heights: Vec<f64> = bars.iter().map(|bar| attribute(bar, "height").parse().unwrap()).collect();
    assert!(heights[0] == 2.0 * heights[2] && heights[1] >= 1.0, "{heights:?}");
    assert_eq!(bars.iter().map(|bar| attribute(bar, "x")).collect::<BTreeSet<_>>().len(), 2);
}
