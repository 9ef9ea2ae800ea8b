//! The `allowed-endpoints` of a workflow's harden-runner steps. Each job has its own, so each becomes a policy.

use egress_policy::document::{Node, Value};
use egress_policy::read::{Foreign, items, peek, value};
use egress_policy::{Action, Code, Diagnostic, Diagnostics, Invalid, Location, labels};

use super::draft::{Draft, InnerStar, Scope};
use crate::plan::gateway::tcp_ports;

pub fn drafts(workflow: &Node, select: &[String], diagnostics: &mut Diagnostics) -> Vec<Draft> {
    let mut jobs: Vec<(&str, &Node)> = match peek(workflow, "jobs") {
        Some(jobs) => value::entries(jobs, diagnostics)
            .into_iter()
            .map(|(id, job)| (id.as_str().unwrap_or_default(), job))
            .collect(),
        None => vec![("", workflow)],
    };
    let known: Vec<&str> = jobs.iter().map(|(id, _)| *id).collect();
    for unknown in select.iter().filter(|id| !known.contains(&id.as_str())) {
        diagnostics.push(Diagnostic::invalid(Code::InvalidValue, Invalid::choice("job", unknown, &known)));
    }
    jobs.retain(|(id, _)| select.is_empty() || select.iter().any(|chosen| chosen == id));

    let (mut drafts, mut unlimited) = (Vec::new(), Vec::new());
    for (id, job) in jobs {
        let found: Vec<Draft> = steps(job).into_iter().filter_map(|step| draft(step, diagnostics)).collect();
        if found.is_empty() {
            unlimited.push(id);
        }
        let name = Some(labels::to_dns_label(id)).filter(|name| !name.is_empty());
        drafts.extend(found.into_iter().map(|draft| Draft { name: name.clone(), ..draft }));
    }
    if let Some(first) = drafts.first_mut().filter(|_| !unlimited.is_empty()) {
        first.remark(&format!("These jobs do not limit their egress, and get no policy: {}.", unlimited.join(", ")));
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

/// `None` for a step that only audits, and lists nothing.
fn draft(step: &Node, diagnostics: &mut Diagnostics) -> Option<Draft> {
    let input = |key| peek(step, "with").and_then(|inputs| peek(inputs, key)).filter(|it| !it.is_null());
    let mut draft = Draft { scope: Scope::Job, ..Draft::new(&step.location, Action::Deny) };
    if let Some(denied) = input("denied-endpoints").filter(|list| list.as_str() != Some("")) {
        let error =
            Diagnostic::error(Code::Unsupported, "`denied-endpoints` is not converted").at(&denied.location, "");
        return diagnostics.take(Err(error.help("save its hosts as a list, and convert that with `--deny`")));
    }
    let endpoints = input("allowed-endpoints");
    if let Some(mode) = input("egress-policy").filter(|mode| mode.as_str() != Some("block")) {
        endpoints?;
        draft.narrow(
            &mode.location,
            "the list is enforced, though this step may only audit; `audit: true` would do that",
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

/// Spaces part the endpoints, but for those inside `${{ … }}`.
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

fn locate(word: &str, list: &Location) -> Location {
    let found = list.text().split_whitespace().take(1000).find(|written| *written == word);
    found.map_or_else(|| list.clone(), |written| list.source.locate_part(written))
}

fn endpoint(draft: &mut Draft, word: &str, location: &Location, diagnostics: &mut Diagnostics) {
    let what = format!("`{word}`");
    if word.contains("${{") {
        return draft.leave_out(location, &what, "its value is known only when the workflow runs");
    }
    // A comment inside the list is part of its text, and its words match nothing.
    if word.starts_with('#') || !word.trim_end_matches('.').contains('.') {
        return;
    }
    let (host, port) = word.split_once(':').unwrap_or((word, "443"));
    let Ok(port @ 1..) = port.parse::<u16>() else { return draft.leave_out(location, &what, "it is not `host:port`") };
    if host.matches('*').count() > 1 {
        return draft.leave_out(location, &what, "harden-runner reads only one `*` in a name");
    }
    if let Some(target) = draft.host(Action::Allow, host, InnerStar::CrossesDots, location, diagnostics) {
        draft.add(Action::Allow, target, &tcp_ports([port]), location);
    }
}
