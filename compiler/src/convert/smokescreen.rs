//! Converts a Smokescreen ACL. Each service, and the default rule, becomes a policy.
//!
//! Smokescreen checks the service's own domains, then the global deny list, then the global allow list, and then
//! applies the service's `action`. It forwards TCP to any port.

use egress_policy::document::Node;
use egress_policy::read::{Fields, peek, value};
use egress_policy::{Action, Code, Diagnostic, Diagnostics, PortSet, labels};

use super::draft::Draft;
use super::first_match::{self, Host, HostList};
use super::options::Options;
use super::values::{choice, optional_list};
use crate::compile::plan::ports::all_tcp;

const KEYS: [&str; 5] = ["version", "services", "default", "globalDenyList", "globalAllowList"];
const SERVICE_KEYS: [&str; 6] =
    ["name", "project", "action", "allowedDomains", "mitmDomains", "allowedExternalProxies"];
/// Every policy gets its own copy of the global lists, so the number of copied entries is limited.
const MAX_COPIED_ENTRIES: usize = 1_000_000;

struct GlobalLists {
    denied: HostList,
    allowed: HostList,
}

pub fn drafts(document: &Node, options: &Options<'_>, diagnostics: &mut Diagnostics) -> Vec<Draft> {
    let Some(acl) = Fields::new(document, "a Smokescreen ACL", &KEYS, diagnostics) else { return Vec::new() };
    let global = GlobalLists {
        denied: host_list(&acl, "globalDenyList", diagnostics),
        allowed: host_list(&acl, "globalAllowList", diagnostics),
    };
    let named = optional_list(&acl, "services", diagnostics)
        .iter()
        .map(|service| (peek(service, "name").and_then(Node::as_str).unwrap_or_default(), service));
    let mut services: Vec<(&str, &Node)> = named.chain(acl.non_null("default").map(|rule| ("default", rule))).collect();
    options.keep_selected("service", &mut services, diagnostics);
    if services.len().saturating_mul(global.denied.len() + global.allowed.len()) > MAX_COPIED_ENTRIES {
        let error =
            Diagnostic::error(Code::Limit, "the global lists are too long to copy into the policy of every service");
        diagnostics.push(error.help("convert fewer services at a time, with `--select`"));
        return Vec::new();
    }
    services.into_iter().filter_map(|(name, service)| draft(name, service, &global, diagnostics)).collect()
}

fn draft(name: &str, node: &Node, global: &GlobalLists, diagnostics: &mut Diagnostics) -> Option<Draft> {
    let service = Fields::new(node, "a service", &SERVICE_KEYS, diagnostics)?;
    let mut draft = Draft::new(&node.location, Action::Deny);
    draft.name = Some(labels::to_dns_label(name)).filter(|name| !name.is_empty());
    let written_action = service.required("action", "enforce", diagnostics)?;
    let action = choice(&service, "action", &["enforce", "report", "open"], diagnostics)?;
    if action == "report" {
        let message = "the policy enforces the list, although this service only reports other hosts; add `audit: true` \
                       to only log them";
        draft.warn_narrowed(&written_action.location, message);
    }
    if let Some(proxy) = optional_list(&service, "allowedExternalProxies", diagnostics).first() {
        draft.leave_out(&proxy.location, "the external proxies", "set an upstream proxy in the profile instead");
    }
    if !optional_list(&service, "mitmDomains", diagnostics).is_empty() {
        draft.remark("The headers and logs of `mitm_domains` are not converted. A credential can add headers.");
    }
    let own = host_list(&service, "allowedDomains", diagnostics);
    first_match::write_rules(&mut draft, [&own, &global.denied, &global.allowed], |host| {
        let is_allowed =
            own.matches(host) || (!global.denied.matches(host) && (global.allowed.matches(host) || action == "open"));
        if is_allowed { all_tcp() } else { PortSet::default() }
    });
    Some(draft)
}

fn host_list(fields: &Fields<'_>, key: &str, diagnostics: &mut Diagnostics) -> HostList {
    let mut list = HostList::default();
    for item in optional_list(fields, key, diagnostics) {
        if let Some(host) = value::parsed(item, diagnostics, Host::parse) {
            list.insert(host, &item.location);
        }
    }
    list
}
