//! Writes a converted policy, under comments that say where it came from and what it leaves out.

use egress_policy::{Action, Code, Diagnostic, Located, MAX_BYTES, Policy, printable, read};

use super::draft::{Draft, Scope};
use super::tidy::Tidy;
use crate::render::policy_file;

/// The warnings on standard error have the count of all.
const MAX_COMMENTS: usize = 50;

pub fn print(Tidy { draft, wildcard_apex }: Tidy) -> Result<String, Diagnostic> {
    let located = |value: &str| Located { value: value.to_owned(), location: draft.location.clone() };
    let mut policy = Policy::empty(draft.location.clone());
    policy.name = draft.name.as_deref().map(located);
    if let Scope::Pods { namespace, labels, .. } = &draft.scope {
        (policy.namespace, policy.pod_selector) = (namespace.as_deref().map(located), Some(labels.clone()));
    }
    // The default tier would add pods that the source never named.
    policy.tier = Some(located(if draft.default == Action::Deny { "isolated" } else { "internet" }));
    policy.default_action = Some(Located { value: draft.default, location: draft.location.clone() });
    policy.wildcard_apex = wildcard_apex;
    let header = header(&draft);
    policy.rules = draft.rules;
    let notes: Vec<String> = policy.rules.iter_mut().map(|rule| rule.description.take().unwrap_or_default()).collect();

    let text = header + &policy_file::to_yaml(&policy, &notes);
    if policy.rules.len() > read::MAX_RULES || text.len() > MAX_BYTES {
        let message = format!("the policy would have {} rules, more than can be read", policy.rules.len());
        return Err(
            Diagnostic::error(Code::Limit, message).help("convert a shorter list, or fold it with `--subdomains`")
        );
    }
    Ok(text)
}

fn header(draft: &Draft) -> String {
    let mut sources = draft.sources.clone();
    sources.dedup();
    let mut lines = vec![format!("Converted from {}.", sources.join(", "))];
    lines.extend(draft.remarks.iter().cloned());
    if !draft.warnings.is_empty() {
        lines.push("Narrower than the source:".to_owned());
    }
    for warning in draft.warnings.iter().take(MAX_COMMENTS) {
        let place = warning.location().map(|location| format!(" ({location})")).unwrap_or_default();
        lines.push(format!("- {}{place}", warning.message));
    }
    if draft.warnings.len() > MAX_COMMENTS {
        lines.push(format!("- and {} more", draft.warnings.len() - MAX_COMMENTS));
    }
    // No text of the source may end its comment, or hold what YAML refuses even there.
    lines.iter().map(|line| format!("# {}\n", printable(line).replace(['\u{fffe}', '\u{ffff}'], "?"))).collect()
}
