//! Converts the methods and paths of an OpenShell endpoint.
//!
//! In a path, a final `/**` matches the rest. A single `*` stays within one segment, which no request rule can express.

use egress_policy::document::Node;
use egress_policy::read::{Fields, value};
use egress_policy::{Action, Diagnostics, PathPattern, Request, RequestMatch};

use crate::convert::draft::Draft;
use crate::convert::requests::{self, GLOB_CHARACTERS, UNSUPPORTED_PATH};
use crate::convert::values::{choice, optional_list, optional_text};

const READ_METHODS: [&str; 3] = ["GET", "HEAD", "OPTIONS"];
const WRITE_METHODS: [&str; 3] = ["POST", "PUT", "PATCH"];

/// Returns the requests that an endpoint allows, or those that it denies.
pub fn requests(
    endpoint: &Fields<'_>,
    action: Action,
    draft: &mut Draft,
    diagnostics: &mut Diagnostics,
) -> Vec<RequestMatch> {
    let mut rules: Vec<(Vec<String>, PathPattern)> = Vec::new();
    if action == Action::Deny {
        for rule in optional_list(endpoint, "denyRules", diagnostics) {
            rules.extend(method_and_path(rule, action, draft, diagnostics));
        }
    } else if endpoint.non_null("access").is_some() && optional_list(endpoint, "rules", diagnostics).is_empty() {
        rules.extend(preset_methods(endpoint, diagnostics).zip(exact_pattern("**")));
    } else {
        for node in optional_list(endpoint, "rules", diagnostics) {
            let rule = Fields::new(node, "an entry of `rules`", &["allow"], diagnostics);
            let allow = rule.and_then(|rule| rule.required("allow", "{method: GET, path: \"/**\"}", diagnostics));
            rules.extend(allow.and_then(|allow| method_and_path(allow, action, draft, diagnostics)));
        }
    }
    // The endpoint's own `path` limits all of its rules.
    let limit = match endpoint.non_null("path").filter(|path| path.as_str() != Some("") && !rules.is_empty()) {
        Some(path) => path_pattern(path, action, draft, diagnostics),
        None => exact_pattern("**"),
    };
    let limited =
        |(methods, path)| Some(requests::matching(methods, vec![requests::intersection(&path, limit.as_ref()?)?]));
    rules.into_iter().filter_map(limited).collect()
}

/// Returns the methods that `access` stands for. An empty list is every method.
fn preset_methods(endpoint: &Fields<'_>, diagnostics: &mut Diagnostics) -> Option<Vec<String>> {
    let methods = match choice(endpoint, "access", &["read-only", "read-write", "full"], diagnostics)? {
        "read-only" => READ_METHODS.to_vec(),
        "read-write" => [READ_METHODS, WRITE_METHODS].concat(),
        _ => Vec::new(),
    };
    Some(methods.into_iter().map(str::to_owned).collect())
}

fn method_and_path(
    node: &Node,
    action: Action,
    draft: &mut Draft,
    diagnostics: &mut Diagnostics,
) -> Option<(Vec<String>, PathPattern)> {
    let rule = Fields::new(node, "a rule of a REST endpoint", &["method", "path", "query"], diagnostics)?;
    let (method, path) = (rule.required("method", "GET", diagnostics)?, rule.required("path", "\"/**\"", diagnostics)?);
    let methods = match optional_text(&rule, "method", diagnostics) {
        "*" => Vec::new(),
        get if get.eq_ignore_ascii_case("GET") => vec!["GET".to_owned(), "HEAD".to_owned()],
        _ => vec![value::parsed(method, diagnostics, Request::method_name)?],
    };
    if let Some(query) = rule.non_null("query").filter(|query| !value::entries(query, diagnostics).is_empty()) {
        if action == Action::Allow {
            draft.leave_out(&query.location, "a rule with `query`", "a request rule cannot match the query");
            return None;
        }
        draft.warn_narrowed(&query.location, "these requests are denied whatever their query is");
    }
    Some((methods, path_pattern(path, action, draft, diagnostics)?))
}

/// Converts a path. If no pattern is exact, an allow is left out, and a deny covers more paths.
fn path_pattern(node: &Node, action: Action, draft: &mut Draft, diagnostics: &mut Diagnostics) -> Option<PathPattern> {
    let glob = value::text(node, diagnostics)?;
    if let Some(pattern) = exact_pattern(glob) {
        return Some(pattern);
    }
    if action == Action::Allow {
        draft.leave_out(&node.location, &format!("the path `{glob}`"), UNSUPPORTED_PATH);
        return None;
    }
    let pattern = enclosing_pattern(glob)?;
    draft.warn_narrowed(&node.location, format!("the deny of `{glob}` now covers all of `{pattern}`"));
    Some(pattern)
}

/// Returns the pattern that matches the same paths as a glob, if there is one.
fn exact_pattern(glob: &str) -> Option<PathPattern> {
    match glob.strip_suffix("**") {
        Some("") => requests::path_prefix("/"),
        Some(folder) if folder.ends_with('/') => requests::path_prefix(folder),
        _ => requests::exact_path(glob),
    }
}

/// Returns a pattern that matches at least the paths that a glob matches.
pub fn enclosing_pattern(glob: &str) -> Option<PathPattern> {
    let literal_start = glob.split(GLOB_CHARACTERS).next().unwrap_or_default();
    exact_pattern(glob).or_else(|| requests::path_prefix(literal_start)).or_else(|| requests::path_prefix("/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_final_double_star_segment_is_an_exact_prefix() {
        let exact = |glob| exact_pattern(glob).map(|pattern| pattern.to_string()).unwrap_or_default();
        assert_eq!(["**", "/**", "/a/**", "/a"].map(exact), ["/*", "/*", "/a/*", "/a"]);
        assert_eq!(["/a/*", "/a**", "/*/a/**", ""].map(exact), [""; 4]);
    }

    #[test]
    fn any_glob_has_an_enclosing_pattern() {
        let enclosing = |glob| enclosing_pattern(glob).unwrap().to_string();
        assert_eq!(["/a/*/b", "/a", "", "*/b", "/a/../*"].map(enclosing), ["/a/*", "/a", "/*", "/*", "/*"]);
    }
}
