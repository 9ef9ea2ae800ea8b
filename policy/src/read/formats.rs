//! Readers: from text in any supported format to validated policies.
//!
//! A reader reports every problem that it finds, and returns no policy that had an error.

use std::sync::Arc;

use super::allowlist::text_rules;
use super::compiled::is_compiled;
use super::foreign::Foreign;
use super::{allowlist, fields, hosts, native, sandbox0};
use crate::diagnostics::{Code, Diagnostic, Diagnostics, Source};
use crate::model::{Action, Policy};
use crate::syntax::{Node, Value, document};

/// Seven bytes make a policy, and each takes tens of kilobytes to compile.
const MAX_POLICIES: usize = 10_000;

/// Whether a source is a plain list.
pub fn is_text(source: &Source) -> bool {
    source.name().to_ascii_lowercase().ends_with(".txt")
}

/// Reads every policy in a source. An empty source is an error.
pub fn policies(source: &Arc<Source>, diagnostics: &mut Diagnostics) -> Vec<Policy> {
    let empty = || {
        let error = Diagnostic::error(Code::Empty, format!("{} holds no policy", source.name()));
        error.help(match is_text(source) {
            true => "list a host, as in `pypi.org:443`; a list that allows nothing is `[]`, in a JSON file",
            false => "to block everything outside the tier, write `{}` in a JSON or YAML file",
        })
    };
    if is_text(source) {
        let rules = diagnostics.unless_errors(|diagnostics| Some(text_rules(source, Action::Allow, diagnostics)));
        if rules.as_ref().is_some_and(Vec::is_empty) {
            diagnostics.push(empty());
        }
        if let Some(doubt) = rules.iter().flatten().next().and_then(|first| hosts::doubt(&first.location)) {
            diagnostics.push(doubt);
        }
        return rules
            .filter(|rules| !rules.is_empty())
            .map(|rules| allowlist::of(source.locate(0..0), rules))
            .into_iter()
            .collect();
    }
    let parsed = document::parse(source);
    // A hosts file seldom has an extension, and to YAML it is one long word or an error.
    let is_prose = parsed.as_ref().map_or(true, |documents| documents.iter().all(|it| it.as_str().is_some()));
    if let Some(line) = is_prose.then(|| hosts::first_line(source)).flatten() {
        diagnostics.push(hosts::refusal(&line));
        return Vec::new();
    }
    let Some(documents) = diagnostics.take(parsed) else { return Vec::new() };
    if documents.is_empty() {
        diagnostics.push(empty());
    }
    if let Some(extra) = documents.get(MAX_POLICIES) {
        let error =
            Diagnostic::error(Code::Limit, "the file holds more than 10,000 policies").at(&extra.first_line(), "");
        diagnostics.push(error.help("split it into several files"));
        return Vec::new();
    }
    documents.iter().filter_map(|document| policy(document, diagnostics)).collect()
}

/// Reads one document, in the format that its shape shows.
pub fn policy(document: &Node, diagnostics: &mut Diagnostics) -> Option<Policy> {
    diagnostics.unless_errors(|diagnostics| {
        let find = |key| fields::peek(document, key);
        let is_ours = ["networkPolicy", "egress", "allowList"].into_iter().any(|key| find(key).is_some());
        let refusal = match &document.value {
            _ if !is_ours && let Some(foreign) = Foreign::of(document) => foreign.refusal(),
            Value::List(_) => return Some(allowlist::of(document.first_line(), allowlist::rules(document, diagnostics))),
            Value::Null | Value::Scalar { .. } => Diagnostic::error(Code::WrongType, "a policy is a map or a list")
                .help("write `egress: [{action: allow, target: example.com}]`; a file of one target a line must end in `.txt`"),
            _ if is_compiled(document) => Diagnostic::error(Code::Unsupported, "this policy is already compiled")
                .help("give it to `egress-sidecar`, or use the file that it was compiled from"),
            _ if find("networkPolicy").is_some() => return native::create_request(document, diagnostics),
            _ if find("apiVersion").is_some() => Diagnostic::error(Code::Unsupported, "this is a Kubernetes object, not a policy")
                .help("keep manifests out of the folder of policies; `inject` takes workloads"),
            _ if find("allowList").is_some() => return allowlist::keyed(document, diagnostics),
            _ if find("mode").is_some() || find("egress").is_some_and(sandbox0::is_lists) => {
                return sandbox0::policy(document, diagnostics);
            }
            Value::Map(_) => return native::policy(document, diagnostics),
        };
        diagnostics.push(refusal.at(&document.first_line(), ""));
        None
    })
}
