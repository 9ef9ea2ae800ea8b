//! Formats the answer of `explain` for one destination: one policy's explanation, or the policies that reach it.

use egress_policy::{Destination, Evaluator};
use serde_json::{Value, json};

use super::diff::label;
use super::explanation::Explanation;
use super::text::{Color, aligned, counted};

/// One policy's verdict on the destination.
pub struct Answer {
    label: String,
    file: String,
    passes: bool,
    reason: String,
    text: String,
    json: Value,
}

impl Answer {
    pub fn new(policy: &Evaluator, explanation: &Explanation<'_>, color: Color) -> Self {
        let suffix = if explanation.is_only_audited() { "; allowed only because of `audit: true`" } else { "" };
        let pool = if policy.compiled().claims().is_some() { "; a pod's claim may allow less" } else { "" };
        Self {
            label: label(policy),
            file: policy.compiled().policy.location.source.name().to_owned(),
            passes: explanation.passes(),
            reason: explanation.reason() + suffix + pool,
            text: explanation.text(color),
            json: explanation.json(),
        }
    }
}

pub fn is_reached(answers: &[Answer]) -> bool {
    answers.iter().any(|answer| answer.passes)
}

pub fn text(answers: &[Answer], to: &Destination, color: Color) -> String {
    if let [only] = answers {
        return only.text.clone();
    }
    let reaching = answers.iter().filter(|answer| answer.passes);
    let rows: Vec<[String; 2]> = reaching.map(|answer| [answer.label.clone(), answer.reason.clone()]).collect();
    let all = counted(answers.len(), "policy", "policies");
    if rows.is_empty() {
        return format!("{}: {to}, by all {all}\n", color.red("blocked"));
    }
    let lines: String = aligned(&rows).map(|line| format!("  {line}\n")).collect();
    format!("{}: {to}, by {} of {all}\n{lines}", color.green("allowed"), rows.len())
}

/// A single policy's explanation is at the top level. For a folder, or for several policies, `policies` lists each
/// one's explanation.
pub fn json(answers: &[Answer], to: &Destination, is_folder: bool) -> Value {
    let entry = |answer: &Answer| {
        let names =
            [("policy", &answer.label), ("file", &answer.file)].map(|(key, text)| (key.to_owned(), json!(text)));
        Value::Object(names.into_iter().chain(answer.json.as_object().cloned().unwrap_or_default()).collect())
    };
    let mut report = match answers {
        [only] => only.json.clone(),
        _ => json!({"verdict": if is_reached(answers) { "allow" } else { "deny" }, "destination": to.to_string()}),
    };
    if let Some(report) = report.as_object_mut().filter(|_| is_folder || answers.len() > 1) {
        report.insert("policies".to_owned(), answers.iter().map(entry).collect());
    }
    report
}
