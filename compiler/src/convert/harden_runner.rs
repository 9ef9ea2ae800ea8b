//! Converts the `allowed-endpoints` of a workflow's harden-runner steps. Each job has its own list, so each job becomes
//! a policy.

use egress_policy::document::{Node, Value};
use egress_policy::read::{Foreign, items, peek, value};
use egress_policy::{Action, Code, Diagnostic, Diagnostics, Location, labels};

use super::draft::{Draft, InnerWildcard, Scope};
use super::options::Options;
use crate::compile::plan::ports::tcp_ports;

pub fn drafts(workflow: &Node, options: &Options<'_>, diagnostics: &mut Diagnostics) -> Vec<Draft> {
    let mut jobs: Vec<(&str, &Node)> = match peek(workflow, "jobs") {
        Some(jobs) => value::entries(jobs, diagnostics)
            .into_iter()
            .map(|(id, job)| (id.as_str().unwrap_or_default(), job))
            .collect(),
        None => vec![("", workflow)],
    };
    options.keep_selected("job", &mut jobs, diagnostics);

    let (mut drafts, mut unrestricted) = (Vec::new(), Vec::new());
    for (id, job) in jobs {
        let found: Vec<Draft> = steps(job).into_iter().filter_map(|step| draft(step, diagnostics)).collect();
        if found.is_empty() {
            unrestricted.push(id);
        }
        let name = Some(labels::to_dns_label(id)).filter(|name| !name.is_empty());
        drafts.extend(found.into_iter().map(|draft| Draft { name: name.clone(), ..draft }));
    }
    if let Some(first) = drafts.first_mut().filter(|_| !unrestricted.is_empty()) {
        first.remark(&format!(
            "These jobs do not restrict their egress, and get no policy: {}.",
            unrestricted.join(", ")
        ));
    }
    drafts
}

fn steps(node: &Node) -> Vec<&Node> {
    match &node.value {
        Value::Map(_) if Foreign::is_harden_runner(node) => vec![node],
        Value::Map(entries) => entries.iter().flat_map(|(_, value)| steps(value)).collect(),
        _ => items(Some(node)).iter().flat_map(steps).collect(),
    }
}

/// Returns `None` for a step that only audits and lists no endpoints.
fn draft(step: &Node, diagnostics: &mut Diagnostics) -> Option<Draft> {
    let input = |key| peek(step, "with").and_then(|inputs| peek(inputs, key)).filter(|value| !value.is_null());
    let mut draft = Draft { scope: Scope::Job, ..Draft::new(&step.location, Action::Deny) };
    if let Some(denied) = input("denied-endpoints").filter(|list| list.as_str() != Some("")) {
        let error =
            Diagnostic::error(Code::Unsupported, "`denied-endpoints` cannot be converted").at(&denied.location, "");
        return diagnostics.take(Err(error.help("save its hosts in a text file, and convert that file with `--deny`")));
    }
    let endpoints = input("allowed-endpoints");
    if let Some(mode) = input("egress-policy").filter(|mode| mode.as_str() != Some("block")) {
        endpoints?;
        draft.warn_narrowed(
            &mode.location,
            "the policy enforces the list, although this step may only audit it; add `audit: true` to only audit",
        );
    }
    if let Some(stored) = input("policy").or(input("use-policy-store").filter(|flag| flag.as_str() == Some("true"))) {
        draft.leave_out(&stored.location, "the stored policy", "it is not in this file");
    }
    if let Some((node, text)) = endpoints.and_then(|node| Some((node, value::text(node, diagnostics)?))) {
        let mut rest = text;
        while !rest.is_empty() {
            let (word, after) = next_word(rest);
            endpoint(&mut draft, word, &locate(word, &node.location), diagnostics);
            rest = after.trim_start();
        }
    }
    Some(draft)
}

/// Splits off the next endpoint. Whitespace separates endpoints, except inside `${{ … }}`.
fn next_word(text: &str) -> (&str, &str) {
    let mut depth = 0_usize;
    let ends_word = |c: char| {
        match c {
            '{' => depth += 1,
            '}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        c.is_whitespace() && depth == 0
    };
    text.split_once(ends_word).unwrap_or((text, ""))
}

/// Finds a word's position in the list. Only the first 1,000 words are searched, so that a long list takes linear time.
fn locate(word: &str, list: &Location) -> Location {
    let found = list.text().split_whitespace().take(1000).find(|written| *written == word);
    found.map_or_else(|| list.clone(), |written| list.source.locate_part(written))
}

fn endpoint(draft: &mut Draft, word: &str, location: &Location, diagnostics: &mut Diagnostics) {
    let what = format!("`{word}`");
    if word.contains("${{") {
        return draft.leave_out(location, &what, "its value is known only when the workflow runs");
    }
    // A `#` comment inside the YAML block is part of the string. harden-runner matches nothing with its words.
    if word.starts_with('#') || !word.trim_end_matches('.').contains('.') {
        return;
    }
    let (host, port) = word.split_once(':').unwrap_or((word, "443"));
    let Ok(port @ 1..) = port.parse::<u16>() else { return draft.leave_out(location, &what, "it is not `host:port`") };
    if host.matches('*').count() > 1 {
        return draft.leave_out(location, &what, "harden-runner supports only one `*` in a domain name");
    }
    if let Some(target) = draft.parse_host(Action::Allow, host, InnerWildcard::CrossesDots, location, diagnostics) {
        draft.add(Action::Allow, target, &tcp_ports([port]), location);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whitespace_inside_an_expression_does_not_end_an_endpoint() {
        assert_eq!(next_word("a.test:443 b.test"), ("a.test:443", "b.test"));
        assert_eq!(next_word("${{ vars.A || 'x' }}:443\nb.test"), ("${{ vars.A || 'x' }}:443", "b.test"));
    }
}
