//! Prints a converted policy, below comments that say where it came from and what was left out.

use egress_policy::{Action, Code, Diagnostic, Located, MAX_BYTES, Policy, Rule, printable, read};

use super::draft::{Draft, Scope};
use super::tidy::TidiedDraft;
use crate::format::policy_file;

/// How many warnings of each kind are repeated as comments. Standard error reports how many there are in total.
const MAX_COMMENTS: usize = 50;

pub fn print(TidiedDraft { draft, wildcard_apex }: TidiedDraft) -> Result<String, Diagnostic> {
    let located = |value: &str| Located { value: value.to_owned(), location: draft.location.clone() };
    let mut policy = Policy::empty(draft.location.clone());
    policy.name = draft.name.as_deref().map(located);
    if let Scope::Pods { namespace, labels, .. } = &draft.scope {
        (policy.namespace, policy.pod_selector) = (namespace.as_deref().map(located), Some(labels.clone()));
    }
    // The tier is set explicitly, because the default tier would allow pods that the source never allowed.
    policy.tier = Some(located(if draft.default == Action::Deny { "isolated" } else { "internet" }));
    policy.default_action = Some(Located { value: draft.default, location: draft.location.clone() });
    policy.wildcard_apex = wildcard_apex;
    let header = header(&draft);
    policy.rules = draft.rules;
    policy.credentials = draft.credentials;
    // An implied rule is recognised by its description, so it keeps it.
    let take_note = |rule: &mut Rule| if rule.is_implied() { None } else { rule.description.take() };
    let notes: Vec<String> =
        policy.rules.iter_mut().map(|rule| comment(&take_note(rule).unwrap_or_default())).collect();

    let text = header + &policy_file::to_yaml(&policy, &notes);
    let exceeded = match policy.rules.len() {
        rules if rules > read::MAX_RULES => format!("have {rules} rules, and a policy can have at most 100,000"),
        _ if text.len() > MAX_BYTES => format!("take {} bytes, and a policy file can be at most 16 MiB", text.len()),
        _ => return Ok(text),
    };
    let help = "convert a shorter list; for a plain list or a hosts file, `--subdomains` drops each domain whose \
                parent domain is also listed";
    Err(Diagnostic::error(Code::Limit, format!("the converted policy would {exceeded}")).help(help))
}

fn header(draft: &Draft) -> String {
    let mut sources = draft.sources.clone();
    sources.dedup();
    let mut lines = vec![format!("Converted from {}.", sources.join(", "))];
    if draft.scope == Scope::Unstated && draft.default == Action::Allow {
        lines.push("The source is a block list, so this policy allows every other public destination.".to_owned());
    }
    lines.extend(draft.remarks.iter().cloned());
    if draft.rules.iter().any(|rule| !rule.http.is_empty()) {
        lines.push(
            "A rule with `http` turns on TLS decryption for its domain, so the workload must trust the CA.".to_owned(),
        );
    }
    if !draft.credentials.is_empty() {
        lines.push("A credential turns on TLS decryption for its hosts, so the workload must trust the CA.".to_owned());
    }
    lines.extend(differences(draft, Code::Widened, "Wider than the source:"));
    lines.extend(differences(draft, Code::Narrowed, "Narrower than the source:"));
    lines.iter().map(|line| format!("# {}\n", comment(line))).collect()
}

/// Lists the warnings that have `code` under a heading. Returns no lines if there are none.
fn differences(draft: &Draft, code: Code, heading: &str) -> Vec<String> {
    let warnings: Vec<&Diagnostic> = draft.warnings.iter().filter(|warning| warning.code == code).collect();
    let mut lines = Vec::from_iter((!warnings.is_empty()).then(|| heading.to_owned()));
    for warning in warnings.iter().take(MAX_COMMENTS) {
        let place = warning.location().map(|location| format!(" ({location})")).unwrap_or_default();
        lines.push(format!("- {}{place}", warning.message));
    }
    if warnings.len() > MAX_COMMENTS {
        lines.push(format!("- and {} more", warnings.len() - MAX_COMMENTS));
    }
    lines
}

/// Text from the source must not end its comment with a line break, or contain characters that YAML forbids even in
/// comments.
fn comment(text: &str) -> String {
    printable(text).replace(['\u{fffe}', '\u{ffff}'], "?")
}
