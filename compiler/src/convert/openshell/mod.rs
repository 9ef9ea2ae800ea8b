//! Converts the `network_policies` of an OpenShell policy. Each has endpoints, and the programs that may use them.

mod endpoint;
mod http;

use egress_policy::document::Node;
use egress_policy::read::{Fields, peek, value};
use egress_policy::{Action, Code, Diagnostic, Diagnostics, Target};

use super::draft::{Draft, domain_target, would_widen};
use super::requests;
use super::values::optional_list;
use endpoint::{Access, Endpoint};

/// Each endpoint is compared with every other one, so their number is limited.
const MAX_ENDPOINTS: usize = 2000;

pub fn draft(document: &Node, diagnostics: &mut Diagnostics) -> Option<Draft> {
    let (mut draft, mut nodes, mut for_some_programs) =
        (Draft::new(&document.location, Action::Deny), Vec::new(), None);
    let policies = peek(document, "networkPolicies");
    if policies.or(peek(document, "filesystemPolicy")).is_none() {
        let error = Diagnostic::error(Code::MissingKey, "`network_policies` is missing").at(&document.location, "");
        return diagnostics.take(Err(error.help("check `--from`")));
    }
    for (name, node) in
        policies.filter(|map| !map.is_null()).map(|map| value::entries(map, diagnostics)).unwrap_or_default()
    {
        let Some(policy) = Fields::new(node, "a network policy", &["name", "endpoints", "binaries"], diagnostics)
        else {
            continue;
        };
        let is_any_program = |binary: &Node| matches!(peek(binary, "path").and_then(Node::as_str), Some("/**" | "**"));
        let endpoints = optional_list(&policy, "endpoints", diagnostics);
        if !endpoints.is_empty() && !optional_list(&policy, "binaries", diagnostics).iter().any(is_any_program) {
            for_some_programs.get_or_insert(policy.key("binaries").unwrap_or(name));
        }
        nodes.extend(endpoints);
    }
    if let Some(extra) = nodes.get(MAX_ENDPOINTS) {
        let error = Diagnostic::error(Code::Limit, "this policy has more than 2,000 endpoints").at(&extra.location, "");
        return diagnostics.take(Err(error.help("split it into several files")));
    }
    if let Some(first) = for_some_programs {
        let message = "every program in the workload can reach the endpoints, not only those that `binaries` lists";
        draft.warn_widened(&first.location, message);
    }
    let middlewares = peek(document, "networkMiddlewares").filter(|map| !map.is_null());
    for (name, _) in middlewares.map(|map| value::entries(map, diagnostics)).unwrap_or_default() {
        draft.warn_widened(&name.location, "this middleware no longer checks or changes the allowed requests");
    }
    let endpoints: Vec<Endpoint> =
        nodes.into_iter().filter_map(|node| endpoint::read(node, &mut draft, diagnostics)).collect();
    for endpoint in &endpoints {
        add(endpoint, &endpoints, &mut draft, diagnostics);
    }
    Some(draft)
}

/// Adds the rules of one endpoint. Where endpoints overlap, OpenShell checks requests if any of them asks for it, and
/// a deny of one wins over the allows of all.
fn add(endpoint: &Endpoint, all: &[Endpoint], draft: &mut Draft, diagnostics: &mut Diagnostics) {
    let Endpoint { targets, ports, access, location } = endpoint;
    let mut overlapping = all.iter().filter(|other| !std::ptr::eq(*other, endpoint) && other.overlaps(endpoint));
    let (allowed, denied) = match access {
        Access::Connections if overlapping.any(|other| other.access.is_restricted()) => {
            return draft.leave_out(
                location,
                "this endpoint",
                "another endpoint restricts the requests to the same host and port",
            );
        }
        Access::Connections => {
            return targets.iter().for_each(|target| draft.add(Action::Allow, target.clone(), ports, location));
        }
        Access::Requests { allowed, denied } => (allowed.as_slice(), denied.clone()),
        // Another endpoint must not allow the messages that this one would have blocked.
        Access::Messages { path } => match overlapping.any(|other| matches!(other.access, Access::Requests { .. })) {
            true => ([].as_slice(), vec![requests::matching(Vec::new(), vec![path.clone()])]),
            false => return,
        },
    };
    for target in targets {
        if let Target::Name { pattern, .. } = target {
            draft.add_requests(Action::Deny, domain_target(pattern.clone()), ports, &denied, location);
        } else if !denied.is_empty() {
            return diagnostics.push(would_widen(location, "requests to an IP address cannot be denied"));
        } else if access.is_restricted() {
            return draft.leave_out(location, "this endpoint", requests::NEEDS_DOMAIN);
        }
        draft.add_requests(Action::Allow, target.clone(), ports, allowed, location);
    }
}
