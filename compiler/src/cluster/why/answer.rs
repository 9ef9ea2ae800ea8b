//! What `why` prints: each step of a connection, and what would allow it.

use egress_policy::{Destination, Rule, write};
use serde_json::{Value, json};

use crate::render::yaml;
use crate::review::explanation::{Part, part};
use crate::review::table::{Paint, aligned};

pub(super) struct Advice {
    pub text: String,
    /// The rules to add, all of them.
    pub rules: Vec<Rule>,
}

impl Advice {
    pub fn say(text: impl Into<String>) -> Self {
        Self { text: text.into(), rules: Vec::new() }
    }
}

/// The connection is allowed if every step passes.
#[derive(Default)]
pub(crate) struct Answer {
    steps: Vec<(&'static str, Part)>,
    advice: Vec<Advice>,
}

impl Answer {
    pub(super) fn step(&mut self, name: &'static str, part: impl Into<Option<Part>>) {
        self.steps.extend(part.into().map(|part| (name, part)));
    }

    /// A step that decides nothing.
    pub(super) fn note(&mut self, name: &'static str, text: impl Into<String>) {
        self.step(name, part(true, text));
    }

    pub(super) fn advise(&mut self, advice: Advice) {
        self.advice.push(advice);
    }

    pub(super) fn replace_advice(&mut self, advice: Advice) {
        self.advice = vec![advice];
    }

    pub fn passes(&self) -> bool {
        self.steps.iter().all(|(_, part)| part.passes)
    }

    pub fn text(&self, to: &Destination, paint: Paint) -> String {
        let mut rows: Vec<[String; 2]> =
            self.steps.iter().map(|(name, part)| [(*name).to_owned(), part.text.clone()]).collect();
        for Advice { text, rules } in &self.advice {
            let mut rules = rules.iter().map(|rule| yaml::inline(&write::rule(rule)));
            rows.push([
                "to allow it".to_owned(),
                rules.next().map_or(text.clone(), |first| format!("{text}: {first}")),
            ]);
            rows.extend(rules.map(|rule| [String::new(), format!("and: {rule}")]));
        }
        let verdict = if self.passes() { paint.green("allowed") } else { paint.red("blocked") };
        format!("{verdict}: {to}\n{}", aligned(&rows).map(|line| format!("  {line}\n")).collect::<String>())
    }

    pub fn json(&self, to: &Destination) -> Value {
        let step = |(name, part): &(&str, Part)| json!({"step": name, "passes": part.passes, "detail": part.text});
        let advice = |advice: &Advice| json!({"advice": advice.text, "rules": advice.rules.iter().map(write::rule).collect::<Value>()});
        json!({
            "verdict": if self.passes() { "allow" } else { "deny" },
            "destination": to.to_string(),
            "steps": self.steps.iter().map(step).collect::<Value>(),
            "toAllow": self.advice.iter().map(advice).collect::<Value>(),
        })
    }
}
