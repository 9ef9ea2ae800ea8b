//! Lists the rules that someone should look at: those that nothing used, and those that expire soon.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use egress_policy::{Rule, Time};
use serde::Serialize;

use super::rule_use::{RuleUse, Use};
use crate::review::text::log_text;

pub const SOON_DAYS: u64 = 30;
const MAX_TEXT_BYTES: usize = 500;

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RuleFindings {
    pub unused: Vec<Finding>,
    /// The rules that expire within [`SOON_DAYS`] or have expired, the earliest first.
    pub expiring: Vec<Finding>,
    /// How many rules of the policies with lines are of a kind that the logs cannot show.
    pub unchecked: usize,
    pub policies_without_lines: Vec<String>,
}

#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Finding {
    pub policy: String,
    pub rule: String,
    pub file: String,
    pub line: usize,
    pub owner: Option<String>,
    pub expires: Option<String>,
    /// This is 0 if the rule has expired.
    pub seconds_left: Option<u64>,
    /// This is `None` if the logs cannot show it.
    pub used: Option<bool>,
}

impl RuleFindings {
    pub fn new(policies: &[RuleUse<'_>], now: Time) -> Self {
        let rules: Vec<Vec<(&Rule, Use)>> = policies.iter().map(as_written).collect();
        // Removing a rule from an included file removes it from every policy that includes the file.
        let mut shared: HashMap<_, Use> = HashMap::new();
        for (place, usage) in rules.iter().flatten().filter_map(|(rule, usage)| Some((included_place(rule)?, *usage))) {
            shared.entry(place).and_modify(|most| *most = usage.max(*most)).or_insert(usage);
        }
        let mut found = Self::default();
        for (policy, rules) in policies.iter().zip(rules) {
            let name = policy.policy.compiled().name();
            found.policies_without_lines.extend((!policy.saw_line).then(|| name.to_owned()));
            for (rule, usage) in rules {
                let usage = included_place(rule).and_then(|place| shared.get(&place).copied()).unwrap_or(usage);
                let left = rule.expires.map(|expires| now.until(expires.end()));
                let finding = || Finding::new(name, rule, usage, left);
                found.unchecked += usize::from(usage == Use::Unknown && policy.saw_line);
                found.unused.extend((usage == Use::Unused).then(finding));
                found.expiring.extend(left.filter(|left| left.as_secs() <= SOON_DAYS * 86_400).map(|_| finding()));
            }
        }
        found.expiring.sort_by_key(|finding| finding.seconds_left);
        found
    }
}

/// Returns one rule for each place in a file, so that a domain set counts as used if any of its members is.
fn as_written<'a>(policy: &RuleUse<'a>) -> Vec<(&'a Rule, Use)> {
    let place = |rule: &'a Rule| (rule.location.source.name(), &rule.location.span);
    let rules: Vec<(&Rule, Use)> = policy.rules().collect();
    let groups = rules.chunk_by(|(first, _), (second, _)| place(first) == place(second));
    groups.filter_map(|group| group.iter().max_by_key(|(_, usage)| *usage).copied()).collect()
}

/// Identifies a rule of an included file. Policies in different folders reach that file by different paths.
fn included_place(rule: &Rule) -> Option<(&Path, usize, &str)> {
    let at = &rule.location;
    at.source.included_at()?;
    Some((Path::new(Path::new(at.source.name()).file_name()?), at.span.start, at.text()))
}

impl Finding {
    fn new(policy: &str, rule: &Rule, usage: Use, left: Option<Duration>) -> Self {
        let text = rule.to_string();
        let set = text.rsplit_once(", from ").filter(|_| rule.is_from_set()).map(|(_, set)| format!("allow {set}"));
        Self {
            policy: policy.to_owned(),
            rule: log_text(&set.unwrap_or(text), MAX_TEXT_BYTES),
            file: log_text(rule.location.source.name(), usize::MAX),
            line: rule.location.line(),
            owner: rule.owner.as_ref().map(|owner| log_text(owner, MAX_TEXT_BYTES)),
            expires: rule.expires.map(|expires| expires.to_string()),
            seconds_left: left.map(|left| left.as_secs() + u64::from(left.subsec_nanos() > 0)),
            used: (usage != Use::Unknown).then_some(usage == Use::Used),
        }
    }
}
