//! Detects the format of a file or a document, and passes it to the reader for that format.

use std::sync::Arc;

use super::allowlist::{is_text, text_rules};
use super::compiled::is_compiled;
use super::foreign::Foreign;
use super::include::IncludeReader;
use super::{allowlist, fields, hosts, native, sandbox0};
use crate::diagnostics::{Code, Diagnostic, Diagnostics, Source};
use crate::model::{Action, Policy};
use crate::syntax::{Node, Value, document};

/// The number of policies is limited, because seven bytes of YAML make a policy that takes tens of kilobytes to
/// compile.
const MAX_POLICIES: usize = 10_000;

/// Reads every policy in a source, together with the files that it includes. An empty source is an error.
pub fn policies(source: &Arc<Source>, diagnostics: &mut Diagnostics) -> Vec<Policy> {
    let empty = || {
        let error = Diagnostic::error(Code::Empty, format!("{} contains no policy", source.name()));
        error.help(match is_text(source) {
            true => {
                "add an entry such as `pypi.org:443`; for a list that allows nothing, write `[]` in a \
                JSON file"
            }
            false => "for a policy without rules, write `{}` in a JSON or YAML file",
        })
    };
    if let Some(line) = Foreign::squid_line(source) {
        diagnostics.push(Foreign::Squid.unsupported_error().at(&line, ""));
        return Vec::new();
    }
    if is_text(source) {
        let rules = diagnostics.unless_errors(|diagnostics| Some(text_rules(source, Action::Allow, diagnostics)));
        if rules.as_ref().is_some_and(Vec::is_empty) {
            diagnostics.push(empty());
        }
        if let Some(warning) = rules.iter().flatten().next().and_then(|first| hosts::doubt(&first.location)) {
            diagnostics.push(warning);
        }
        return rules
            .filter(|rules| !rules.is_empty())
            .map(|rules| allowlist::policy(source.locate(0..0), rules))
            .into_iter()
            .collect();
    }
    let parsed = document::parse(source);
    // A hosts file seldom has an extension, and as YAML it is either one long string or a syntax error.
    let may_be_hosts_file =
        parsed.as_ref().map_or(true, |documents| documents.iter().all(|document| document.as_str().is_some()));
    if let Some(line) = may_be_hosts_file.then(|| hosts::first_line(source)).flatten() {
        diagnostics.push(hosts::unsupported_error(&line));
        return Vec::new();
    }
    let Some(documents) = diagnostics.take(parsed) else { return Vec::new() };
    if documents.is_empty() {
        diagnostics.push(empty());
    }
    if let Some(extra) = documents.get(MAX_POLICIES) {
        let error =
            Diagnostic::error(Code::Limit, "the file contains more than 10,000 policies").at(&extra.first_line(), "");
        diagnostics.push(error.help("split it into several files"));
        return Vec::new();
    }
    let mut includes = IncludeReader::default();
    documents.iter().filter_map(|document| policy_with_includes(document, &mut includes, diagnostics)).collect()
}

/// Reads one document, in the format that its structure indicates, together with the files that it includes.
pub fn policy(document: &Node, diagnostics: &mut Diagnostics) -> Option<Policy> {
    policy_with_includes(document, &mut IncludeReader::default(), diagnostics)
}

/// Does the same as [`policy`]. Afterwards `includes` lists the files that were needed, also if there was an error.
pub fn policy_with_includes(
    document: &Node,
    includes: &mut IncludeReader,
    diagnostics: &mut Diagnostics,
) -> Option<Policy> {
    let mut policy = own_policy(document, diagnostics)?;
    diagnostics.unless_errors(|diagnostics| {
        includes.add_included(&mut policy, diagnostics);
        Some(policy)
    })
}

/// Reads one document without the files that it includes.
pub(super) fn own_policy(document: &Node, diagnostics: &mut Diagnostics) -> Option<Policy> {
    diagnostics.unless_errors(|diagnostics| {
        let find = |key| fields::peek(document, key);
        let has_policy_key = ["networkPolicy", "egress", "allowList"].into_iter().any(|key| find(key).is_some());
        let refusal = match &document.value {
            _ if !has_policy_key && let Some(foreign) = Foreign::of(document) => foreign.unsupported_error(),
            Value::List(_) => {
                return Some(allowlist::policy(document.first_line(), allowlist::rules(document, diagnostics)));
            }
            Value::Null | Value::Scalar { .. } => {
                Diagnostic::error(Code::WrongType, "a policy must be a map or a list").help(
                    "write `egress: [{action: allow, target: example.com}]`; the name of a file with one \
                    target on each line must end in `.txt`",
                )
            }
            _ if is_compiled(document) => Diagnostic::error(Code::Unsupported, "this policy is already compiled")
                .help("give it to `egress-sidecar`, or use the file that it was compiled from"),
            _ if find("networkPolicy").is_some() => return native::create_request(document, diagnostics),
            _ if find("apiVersion").is_some() => {
                Diagnostic::error(Code::Unsupported, "this is a Kubernetes object, not a policy")
                    .help("keep manifests out of the folder of policies; to protect a workload, pass it to `inject`")
            }
            _ if find("allowList").is_some() => return allowlist::keyed_policy(document, diagnostics),
            _ if find("mode").is_some() || find("egress").is_some_and(sandbox0::is_egress_map) => {
                return sandbox0::policy(document, diagnostics);
            }
            Value::Map(_) => return native::policy(document, diagnostics),
        };
        diagnostics.push(refusal.at(&document.first_line(), ""));
        None
    })
}
