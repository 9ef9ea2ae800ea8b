//! Collects and prints the answer of `why`: each step of the connection, and what would allow it.

use egress_policy::advice::NoRule;
use egress_policy::{Destination, Rule, write};
use serde_json::{Value, json};

use crate::format::yaml;
use crate::review::step::{Step, step};
use crate::review::text::{Color, aligned};

pub(super) struct Advice {
    pub text: String,
    /// The rules to add. All of them are needed.
    pub rules: Vec<Rule>,
}

impl Advice {
    pub fn without_rules(text: impl Into<String>) -> Self {
        Self { text: text.into(), rules: Vec::new() }
    }

    pub fn because(reason: NoRule) -> Self {
        Self::without_rules(format!("no rule is suggested: {reason}"))
    }
}

/// The explanation of one connection, which is allowed if every step passes.
#[derive(Default)]
pub(crate) struct Answer {
    steps: Vec<(&'static str, Step)>,
    advice: Vec<Advice>,
}

impl Answer {
    pub(super) fn add(&mut self, name: &'static str, step: impl Into<Option<Step>>) {
        self.steps.extend(step.into().map(|step| (name, step)));
    }

    /// Adds a step that only informs, and so always passes.
    pub(super) fn note(&mut self, name: &'static str, text: impl Into<String>) {
        self.add(name, step(true, text));
    }

    pub(super) fn advise(&mut self, advice: Advice) {
        self.advice.push(advice);
    }

    pub(super) fn replace_advice(&mut self, advice: Advice) {
        self.advice = vec![advice];
    }

    pub fn passes(&self) -> bool {
        self.steps.iter().all(|(_, step)| step.passes)
    }

    pub fn text(&self, to: &Destination, color: Color) -> String {
        let mut rows: Vec<[String; 2]> =
            self.steps.iter().map(|(name, step)| [(*name).to_owned(), step.text.clone()]).collect();
        for Advice { text, rules } in &self.advice {
            let mut rules = rules.iter().map(|rule| yaml::inline(&write::rule(rule)));
            rows.push([
                "to allow it".to_owned(),
                rules.next().map_or(text.clone(), |first| format!("{text}: {first}")),
            ]);
            rows.extend(rules.map(|rule| [String::new(), format!("and: {rule}")]));
        }
        let verdict = if self.passes() { color.green("allowed") } else { color.red("blocked") };
        format!("{verdict}: {to}\n{}", aligned(&rows).map(|line| format!("  {line}\n")).collect::<String>())
    }

    pub fn json(&self, to: &Destination) -> Value {
        let step_json = |(name, step): &(&str, Step)| json!({"step": name, "passes": step.passes, "detail": step.text});
        let advice = |advice: &Advice| {
            json!({
                "advice": advice.text,
                "rules": advice.rules.iter().map(write::rule).collect::<Value>(),
            })
        };
        json!({
            "verdict": if self.passes() { "allow" } else { "deny" },
            "destination": to.to_string(),
            "steps": self.steps.iter().map(step_json).collect::<Value>(),
            "toAllow": self.advice.iter().map(advice).collect::<Value>(),
        })
    }
}
