//! Converts Cilium's `rules.http` to request rules.
//!
//! A method or a path is a regular expression that must match the whole value. The path includes the query.

use egress_policy::document::Node;
use egress_policy::read::{Fields, MAX_RULES, items, peek};
use egress_policy::{Action, Code, Diagnostic, Diagnostics, PathPattern, Port, PortSet, Request, RequestMatch};

use super::cilium_peers;
use super::regex::{self, Text};
use crate::compile::plan::ports::{all_tcp, tcp_ports};
use crate::convert::draft::Draft;
use crate::convert::peers::Peers;
use crate::convert::requests::{self, NEEDS_DOMAIN, UNSUPPORTED_PATH};
use crate::convert::values::{optional_list, optional_text};

/// Adds a request rule for each domain of `rule`. `entry` is the item of its `toPorts` that has `http` and `ports`.
pub fn add(
    rule: &Fields<'_>,
    entry: &Node,
    http: &[Node],
    ports: &PortSet,
    draft: &mut Draft,
    diagnostics: &mut Diagnostics,
) {
    let (domains, ports) = (items(rule.get("toFQDNs")), ports.intersect(&all_tcp()));
    if !cilium_peers::has_only_domains(rule) {
        draft.leave_out(&entry.location, "the pods and IP addresses that `http` restricts", NEEDS_DOMAIN);
    }
    if domains.is_empty() || ports.is_empty() {
        return;
    }
    if domains.len().saturating_mul(http.len()) > MAX_RULES {
        let error =
            Diagnostic::error(Code::Limit, "this rule has more than 100,000 pairs of a domain and an `http` entry");
        return diagnostics.push(error.at(&entry.location, "").help("use fewer domains or fewer entries"));
    }
    let first_new = draft.rules.len();
    cilium_peers::add_domains(rule, &mut Peers { draft, action: Action::Allow, ports: ports.clone() }, diagnostics);
    let domains = draft.rules.split_off(first_new);
    if domains.is_empty() {
        return;
    }
    let http: Vec<RequestMatch> = http.iter().filter_map(|node| request_match(node, draft, diagnostics)).collect();
    if !http.is_empty() && ports.contains(Port::tcp(443)) && peek(entry, "terminatingTLS").is_none_or(Node::is_null) {
        let message = "these requests are allowed over HTTPS, which Cilium cannot read without `terminatingTLS`";
        draft.warn_widened(&entry.location, message);
    }
    if http.contains(&RequestMatch::default()) && !tcp_ports([80, 443]).covers(&ports) {
        draft.warn_widened(&entry.location, "every protocol is allowed on these ports, where Cilium allows only HTTP");
    }
    for domain in domains {
        draft.add_requests(Action::Allow, domain.target, &ports, &http, &domain.location);
    }
}

fn request_match(node: &Node, draft: &mut Draft, diagnostics: &mut Diagnostics) -> Option<RequestMatch> {
    let keys = ["method", "path", "host", "headers", "headerMatches"];
    let rule = Fields::new(node, "an entry of `http`", &keys, diagnostics)?;
    let has_headers = ["headers", "headerMatches"].iter().any(|key| !optional_list(&rule, key, diagnostics).is_empty());
    if has_headers || !optional_text(&rule, "host", diagnostics).is_empty() {
        draft.leave_out(&node.location, "an entry of `http`", "a request rule cannot match `host` or other headers");
        return None;
    }
    let (method, path) = (optional_text(&rule, "method", diagnostics), optional_text(&rule, "path", diagnostics));
    let Some(methods) = methods(method) else {
        draft.leave_out(&node.location, &format!("the method `{method}`"), "it is not a list of methods in upper case");
        return None;
    };
    let Some(paths) = paths(path) else {
        draft.leave_out(&node.location, &format!("the path `{path}`"), UNSUPPORTED_PATH);
        return None;
    };
    if paths.has_wildcard_dot {
        draft.warn_narrowed(&node.location, format!("a `.` in `{path}` now matches only a dot"));
    }
    if paths.forbids_query {
        draft
            .warn_widened(&node.location, format!("`{path}` is also allowed with a query, which request rules ignore"));
    }
    Some(requests::matching(methods, paths.patterns))
}

fn matches_everything(text: &Text) -> bool {
    text.is_prefix && text.text.is_empty()
}

/// Returns the methods that an expression matches. An empty list is every method.
fn methods(expression: &str) -> Option<Vec<String>> {
    let texts = regex::expand(expression)?;
    if expression.is_empty() || texts.iter().any(matches_everything) {
        return Some(Vec::new());
    }
    let method =
        |text: &Text| Request::method_name(&text.text).ok().filter(|name| *name == text.text && !text.is_prefix);
    texts.iter().map(method).collect()
}

/// The paths that an expression matches, and how the patterns differ from it.
#[derive(Default)]
struct Paths {
    /// An empty list is every path.
    patterns: Vec<PathPattern>,
    has_wildcard_dot: bool,
    /// Whether the expression matches some path only if it has no query.
    forbids_query: bool,
}

fn paths(expression: &str) -> Option<Paths> {
    let (texts, mut paths) = (regex::expand(expression)?, Paths::default());
    if expression.is_empty() || texts.iter().any(matches_everything) {
        return Some(paths);
    }
    let is_listed = |path: &str, is_prefix| texts.iter().any(|text| text.text == path && text.is_prefix == is_prefix);
    for Text { text, is_prefix, has_wildcard_dot, .. } in &texts {
        // In `/a(\?.*)?`, the text with the query adds nothing to the request rule for `/a`.
        if *is_prefix && text.strip_suffix('?').is_some_and(|path| is_listed(path, false)) {
            continue;
        }
        paths.patterns.push(if *is_prefix { requests::path_prefix(text)? } else { requests::exact_path(text)? });
        paths.has_wildcard_dot |= has_wildcard_dot;
        paths.forbids_query |= !is_prefix && !is_listed(&format!("{text}?"), true);
    }
    Some(paths)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn methods_are_case_sensitive_and_whole() {
        assert_eq!(methods("^(GET|POST)$").unwrap(), ["GET", "POST"]);
        assert_eq!(["", ".*"].map(methods), [Some(Vec::new()), Some(Vec::new())]);
        assert_eq!(["get", "P.*", "GE.", "GET|"].map(methods), [None, None, None, None]);
    }

    #[test]
    fn an_exact_path_forbids_a_query_unless_the_expression_allows_one() {
        let read = |expression| paths(expression).map(|paths| (paths.patterns.len(), paths.forbids_query));
        assert_eq!(["/a", r"/a(\?.*)?", "/a/.*"].map(read), [Some((1, true)), Some((1, false)), Some((1, false))]);
        assert_eq!([r"/a\?b=1", r"/a\?.*", r"/a\*", "a"].map(read), [None; 4]);
    }
}
