//! Reads the value of an `--allow` or `--deny` flag.

use super::allowlist::text_rules;
use crate::diagnostics::{Diagnostics, Invalid, Severity, Source};
use crate::model::{Action, Rule, Sets};

/// Returns the allow rules for one `--allow` flag, with the built-in domain sets expanded. The flag accepts whatever a
/// line of an allowlist does.
pub fn allow_rules(entries: &str) -> Result<Vec<Rule>, Invalid> {
    allow_rules_with_sets(entries, Sets::built_in())
}

/// Does the same as [`allow_rules`], with a profile's domain sets.
pub fn allow_rules_with_sets(entries: &str, sets: &Sets) -> Result<Vec<Rule>, Invalid> {
    flag_rules(Action::Allow, entries, sets)
}

/// Returns the rules for one `--allow` or `--deny` flag.
pub fn flag_rules(action: Action, entries: &str, sets: &Sets) -> Result<Vec<Rule>, Invalid> {
    argument_rules(&format!("--{}", action.as_str()), action, entries, sets)
}

/// Returns the rules for a command's argument, which diagnostics refer to as `name`.
pub fn argument_rules(name: &str, action: Action, entries: &str, sets: &Sets) -> Result<Vec<Rule>, Invalid> {
    let mut diagnostics = Diagnostics::default();
    let rules = text_rules(&Source::new(name, entries), action, &mut diagnostics);
    let rules = diagnostics.take(sets.expand(rules)).unwrap_or_default();
    match diagnostics.iter().find(|found| found.severity == Severity::Error) {
        Some(error) => Err(Invalid::new(&error.message, error.help.clone().unwrap_or_default())),
        None if rules.is_empty() => {
            Err(Invalid::new("the entry is empty", "give a domain or an IP address, as in `pypi.org:443`"))
        }
        None => Ok(rules),
    }
}
