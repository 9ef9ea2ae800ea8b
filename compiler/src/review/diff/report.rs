//! Formats the changes as text for a terminal, as Markdown for a pull-request comment, and as JSON.

use egress_policy::Evaluator;
use egress_policy::compare::Reach;
use serde_json::{Value, json};

use super::change::Change;
use super::reach_json::reach_json;
use crate::review::text::{Color, aligned, counted};

const UNCHANGED: &str = "No change in what can be reached.\n";
/// GitHub rejects a comment of more than 65,536 characters.
const MAX_MARKDOWN_BYTES: usize = 60_000;

impl Change<'_> {
    fn status(&self) -> &'static str {
        match (self.old, self.new) {
            (None, _) => "added",
            (_, None) => "removed",
            _ => "changed",
        }
    }

    fn summary(&self) -> &'static str {
        match (self.old, self.new) {
            (None, _) => "is new",
            (_, None) => "is removed: its pods are unrestricted unless another policy selects them",
            _ if self.widens() => "is wider",
            _ => "is narrower",
        }
    }

    /// Returns the rows: a sign, a destination or setting, and its ports or values.
    fn rows(&self) -> Vec<[String; 3]> {
        let signed = |sign: &'static str, reach: &Reach| {
            reach.rows().into_iter().map(move |(_, to, ports)| [sign.to_owned(), to, ports])
        };
        let settings = self
            .settings
            .iter()
            .map(|setting| ["~".into(), setting.key.into(), format!("{} -> {}", setting.old, setting.new)]);
        settings.chain(signed("+", &self.gained)).chain(signed("-", &self.lost)).collect()
    }
}

pub fn text(changes: &[Change<'_>], color: Color) -> String {
    let section = |change: &Change<'_>| {
        let rows: Vec<[String; 2]> =
            change.rows().into_iter().map(|[sign, to, ports]| [format!("{sign} {to}"), ports]).collect();
        let lines = aligned(&rows).map(|line| match line.chars().next() {
            Some('+') => color.green(&line) + "\n",
            Some('-') => color.red(&line) + "\n",
            _ => line + "\n",
        });
        format!("{} {}\n{}", change.label, change.summary(), lines.collect::<String>())
    };
    if changes.is_empty() { UNCHANGED.to_owned() } else { changes.iter().map(section).collect::<Vec<_>>().join("\n") }
}

/// Domains, labels and addresses have been validated, so none contains a backtick or `|` that could end its code span.
pub fn markdown(changes: &[Change<'_>]) -> String {
    if changes.is_empty() {
        return UNCHANGED.to_owned();
    }
    let mut ordered: Vec<&Change<'_>> = changes.iter().collect();
    ordered.sort_by_key(|change| !change.widens());
    let wider = changes.iter().filter(|change| change.widens()).count();
    let mut text = format!("### Egress: {} changed, {wider} wider\n", counted(changes.len(), "policy", "policies"));
    let mut left_out = 0_usize;
    for change in ordered {
        let mut head =
            format!("\n`{}` {}\n\n| Change | What | Ports or value |\n|---|---|---|\n", change.label, change.summary());
        for [sign, to, ports] in change.rows() {
            let word = match sign.as_str() {
                "+" => "**now reachable**",
                "-" => "no longer reachable",
                _ => "**setting**",
            };
            let line = format!("{}| {word} | `{to}` | `{ports}` |\n", std::mem::take(&mut head));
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

pub fn json(changes: &[Change<'_>]) -> Value {
    let file =
        |policy: Option<&Evaluator>| policy.map(|policy| policy.compiled().policy.location.source.name().to_owned());
    let entry = |change: &Change<'_>| {
        let settings =
            change.settings.iter().map(|setting| json!({"key": setting.key, "old": setting.old, "new": setting.new}));
        json!({
            "policy": change.label,
            "status": change.status(),
            "oldFile": file(change.old),
            "newFile": file(change.new),
            "widens": change.widens(),
            "settings": settings.collect::<Value>(),
            "reachable": reach_json(&change.gained),
            "unreachable": reach_json(&change.lost),
        })
    };
    let policies: Value = changes.iter().map(entry).collect();
    json!({"differs": !changes.is_empty(), "widens": changes.iter().any(Change::widens), "policies": policies})
}
