//! Formats the changes as text for a terminal, as Markdown for a pull-request comment, and as JSON.

use egress_policy::Evaluator;
use serde_json::{Map, Value, json};

use super::change::{Change, Stage};
use super::reach_json::reach_json;
use super::rows::{Mark, Row, Section, sections};
use crate::review::text::{Color, aligned, code, counted};

const UNCHANGED: &str = "No change in what can be reached.\n";
/// GitHub rejects a comment of more than 65,536 characters.
const MAX_MARKDOWN_BYTES: usize = 60_000;
/// How many of the policies that share a section the Markdown names.
const MAX_MARKDOWN_LABELS: usize = 50;

/// Returns the first line of a section. `labels` is the formatted list of its policies.
fn heading(section: &Section<'_>, labels: &str) -> String {
    match section.labels.len() {
        1 => format!("{labels} {}", section.summary),
        count => format!("{count} policies {}: {labels}", section.summary),
    }
}

pub fn text(changes: &[Change<'_>], color: Color) -> String {
    let cells = |row: &Row| {
        let sign = match row.mark {
            Mark::Setting => '~',
            Mark::Gained => '+',
            Mark::Lost => '-',
        };
        [format!("{sign} {}", row.subject), row.value.clone(), row.note.clone()]
    };
    let section = |section: &Section<'_>| {
        let rows: Vec<[String; 3]> = section.rows.iter().map(cells).collect();
        let lines = aligned(&rows).zip(&section.rows).map(|(line, row)| match row.mark {
            Mark::Setting => line + "\n",
            Mark::Gained => color.green(&line) + "\n",
            Mark::Lost => color.red(&line) + "\n",
        });
        format!("{}\n{}", heading(section, &section.labels.join(", ")), lines.collect::<String>())
    };
    if changes.is_empty() {
        return UNCHANGED.to_owned();
    }
    sections(changes).iter().map(section).collect::<Vec<_>>().join("\n")
}

pub fn markdown(changes: &[Change<'_>]) -> String {
    if changes.is_empty() {
        return UNCHANGED.to_owned();
    }
    let mut ordered = sections(changes);
    ordered.sort_by_key(|section| !section.widens);
    let wider = changes.iter().filter(|change| change.widens()).count();
    let mut text = format!("### Egress: {} changed, {wider} wider\n", counted(changes.len(), "policy", "policies"));
    let mut left_out = 0_usize;
    for section in &ordered {
        let labels: Vec<String> = section.labels.iter().take(MAX_MARKDOWN_LABELS).map(|label| code(label)).collect();
        let labels = match section.labels.len() - labels.len() {
            0 => labels.join(", "),
            more => format!("{} and {more} more", labels.join(", ")),
        };
        let mut head =
            format!("\n{}\n\n| Change | What | Ports or value |\n|---|---|---|\n", heading(section, &labels));
        for row in &section.rows {
            let word = match row.mark {
                Mark::Setting => "**setting**",
                Mark::Gained => "**now reachable**",
                Mark::Lost => "no longer reachable",
            };
            let note = if row.note.is_empty() { String::new() } else { format!(" {}", code(&row.note)) };
            let (head, subject, value) = (std::mem::take(&mut head), code(&row.subject), code(&row.value));
            let line = format!("{head}| {word} | {subject} | {value}{note} |\n");
            if left_out > 0 || text.len() + line.len() > MAX_MARKDOWN_BYTES {
                left_out += 1;
            } else {
                text.push_str(&line);
            }
        }
    }
    if left_out > 0 {
        text.push_str(&format!(
            "\n**{} left out.** Run `egress-compile diff` to see them.\n",
            counted(left_out, "row", "rows")
        ));
    }
    text
}

fn object<const N: usize>(entries: [(&str, Value); N]) -> Map<String, Value> {
    entries.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()
}

fn stage_json(stage: &Stage) -> Map<String, Value> {
    let settings =
        stage.settings.iter().map(|setting| json!({"key": setting.key, "old": setting.old, "new": setting.new}));
    object([
        ("settings", settings.collect()),
        ("reachable", reach_json(&stage.gained)),
        ("unreachable", reach_json(&stage.lost)),
    ])
}

fn change_json(change: &Change<'_>) -> Value {
    let file = |policy: Option<&Evaluator>| json!(policy.map(|policy| policy.compiled().policy.location.source.name()));
    let status = match (change.old, change.new) {
        (None, _) => "added",
        (_, None) => "removed",
        _ => "changed",
    };
    let mut entry = object([
        ("policy", json!(change.label)),
        ("status", json!(status)),
        ("oldFile", file(change.old)),
        ("newFile", file(change.new)),
        ("widens", json!(change.widens())),
    ]);
    let mut stages: Vec<_> = change.stages.iter().map(|stage| (stage.after, stage_json(stage))).collect();
    stages.dedup_by(|later, earlier| later.1 == earlier.1);
    let mut later = Vec::new();
    for (after, stage) in stages {
        match after {
            None => entry.extend(stage),
            Some(after) => {
                let from = object([("from", json!(after.end().to_string()))]);
                later.push(Value::Object(from.into_iter().chain(stage).collect()));
            }
        }
    }
    if !later.is_empty() {
        entry.insert("later".to_owned(), later.into());
    }
    entry.into()
}

pub fn json(changes: &[Change<'_>]) -> Value {
    let policies: Value = changes.iter().map(change_json).collect();
    json!({"differs": !changes.is_empty(), "widens": changes.iter().any(Change::widens), "policies": policies})
}
