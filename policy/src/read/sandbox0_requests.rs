//! Reads what sandbox0's format says of requests: credential bindings and their rules, and HTTP protocol rules.

use std::collections::HashMap;

use super::fields::{Fields, repeated};
use super::{credentials, requests, value};
use crate::document::{Node, Value};
use crate::{Action, Code, Credential, Diagnostic, Diagnostics, Invalid, PathPattern, Policy, Port, PortSet};
use crate::{Request, RequestMatch, Rule, Template};

/// The keys of `egress` that are read here.
pub(super) const EGRESS_KEYS: [&str; 3] = ["rules", "credentialRules", "protocolRules"];
const BINDING_KEYS: [&str; 4] = ["ref", "sourceRef", "projection", "cachePolicy"];
const PROJECTION_KEYS: [&str; 6] =
    ["type", "httpHeaders", "placeholderSubstitution", "tlsClientCertificate", "usernamePassword", "sshProxy"];
const RULE_KEYS: [&str; 9] =
    ["name", "credentialRef", "rollout", "protocol", "tlsMode", "failurePolicy", "domains", "ports", "httpMatch"];
const PROTOCOL_KEYS: [&str; 8] = ["name", "protocol", "domains", "ports", "tlsMode", "httpMatch", "http", "mcp"];
const TLS_MODES: [&str; 2] = ["terminate-reoriginate", "passthrough"];

struct Binding {
    source: String,
    headers: Vec<(String, Template)>,
}

/// `None` stands for a binding that had errors.
type Bindings<'a> = HashMap<&'a str, Option<Binding>>;

/// Adds to a policy whose traffic rules have been read. `top` is the policy's map, and `egress` the one under it.
pub(super) fn amend(policy: &mut Policy, top: &Fields<'_>, egress: Option<&Fields<'_>>, diagnostics: &mut Diagnostics) {
    let older = top.non_null("credentials").filter(|node| matches!(node.value, Value::Map(_)));
    let older = older.and_then(|node| Fields::new(node, "`credentials`", &["bindings"], diagnostics));
    let mut bindings = Bindings::new();
    for list in older.iter().filter_map(|it| it.non_null("bindings")).chain(top.non_null("credentialBindings")) {
        for item in credentials::bounded(list, diagnostics) {
            binding(item, &mut bindings, diagnostics);
        }
    }
    let Some(egress) = egress else { return };
    if let Some((first, again)) = egress.non_null("rules").zip(egress.non_null("credentialRules")) {
        diagnostics.push(repeated("credentialRules", first, again));
    }
    let rules = egress.non_null("rules").or(egress.non_null("credentialRules"));
    for item in rules.map(|list| credentials::bounded(list, diagnostics)).unwrap_or_default() {
        policy.credentials.extend(credential(item, &bindings, diagnostics));
    }
    // They apply to traffic that is allowed, so each is a deny that stands before every allow.
    let protocol_rules = items(egress.non_null("protocolRules"), diagnostics);
    let denies: Vec<Rule> =
        protocol_rules.iter().filter_map(|item| protocol_rule(item, diagnostics)).flatten().collect();
    policy.rules.splice(0..0, denies);
}

/// sandbox0 writes an unused list as null or as empty.
fn items<'a>(list: Option<&'a Node>, diagnostics: &mut Diagnostics) -> &'a [Node] {
    list.map(|list| value::list(list, diagnostics)).unwrap_or_default()
}

fn used<'a>(fields: &Fields<'a>, key: &str) -> Option<&'a Node> {
    fields.non_null(key).filter(|node| match &node.value {
        Value::List(items) => !items.is_empty(),
        Value::Map(entries) => !entries.is_empty(),
        _ => node.as_str() != Some(""),
    })
}

fn unsupported<T>(node: &Node, what: &str, help: &str, diagnostics: &mut Diagnostics) -> Option<T> {
    let error = Diagnostic::error(Code::Unsupported, format!("{what} cannot be enforced"));
    diagnostics.take(Err(error.at(&super::start(node), "").help(help)))
}

/// One of `known`, of which the first is the default.
fn word(fields: &Fields<'_>, key: &str, known: &[&'static str], diagnostics: &mut Diagnostics) -> Option<&'static str> {
    let Some(node) = used(fields, key) else { return known.first().copied() };
    let text = value::text(node, diagnostics)?;
    let found = known.iter().copied().find(|word| word.eq_ignore_ascii_case(text));
    found.or_else(|| {
        unsupported(node, &format!("`{key}: {text}`"), &format!("use `{}`", known.join("` or `")), diagnostics)
    })
}

fn binding<'a>(node: &'a Node, bindings: &mut Bindings<'a>, diagnostics: &mut Diagnostics) -> Option<()> {
    let fields = Fields::new(node, "a binding", &BINDING_KEYS, diagnostics)?;
    let reference = fields.required("ref", "shop", diagnostics)?;
    let read = diagnostics.unless_errors(|diagnostics| {
        let source =
            value::parsed(fields.required("sourceRef", "shop", diagnostics)?, diagnostics, Credential::file_name)?;
        let projection = fields.required("projection", "{type: http_headers, httpHeaders: …}", diagnostics)?;
        let projection = Fields::new(projection, "a projection", &PROJECTION_KEYS, diagnostics)?;
        word(&projection, "type", &["http_headers"], diagnostics)?;
        let headers = projection.required("httpHeaders", "{headers: […]}", diagnostics)?;
        let headers = Fields::new(headers, "`httpHeaders`", &["headers"], diagnostics)?.non_null("headers");
        let headers = items(headers, diagnostics).iter().filter_map(|item| header(item, diagnostics)).collect();
        Some(Binding { source, headers })
    });
    if bindings.insert(value::text(reference, diagnostics)?, read).is_some() {
        let error = Diagnostic::error(Code::Conflict, "two bindings have this `ref`").at(&reference.location, "");
        diagnostics.push(error.help("give each its own"));
    }
    Some(())
}

fn header(node: &Node, diagnostics: &mut Diagnostics) -> Option<(String, Template)> {
    let fields = Fields::new(node, "a header", &["name", "valueTemplate"], diagnostics)?;
    let name =
        value::parsed(fields.required("name", "Authorization", diagnostics)?, diagnostics, Credential::header_name);
    let template = fields.required("valueTemplate", "\"Bearer {{.token}}\"", diagnostics)?;
    name.zip(value::parsed(template, diagnostics, str::parse))
}

/// `None` also for a rule that injects nothing.
fn credential(node: &Node, bindings: &Bindings<'_>, diagnostics: &mut Diagnostics) -> Option<Credential> {
    let fields = Fields::new(node, "a credential rule", &RULE_KEYS, diagnostics)?;
    let reference = fields.required("credentialRef", "shop", diagnostics)?;
    let rollout = word(&fields, "rollout", &["enabled", "disabled"], diagnostics)?;
    if rollout == "disabled" || word(&fields, "tlsMode", &TLS_MODES, diagnostics)? == "passthrough" {
        return None;
    }
    let protocol = word(&fields, "protocol", &["https", "http", "grpc"], diagnostics)?;
    let Some(binding) = bindings.get(value::text(reference, diagnostics)?) else {
        let error = Diagnostic::error(Code::InvalidValue, "no binding has this `ref`").at(&reference.location, "");
        return diagnostics.take(Err(error.help("add one to `credentialBindings`")));
    };
    let binding = binding.as_ref()?;
    let name = value::parsed(used(&fields, "name").unwrap_or(reference), diagnostics, credentials::name)?;
    let mut credential =
        Credential::new(name, binding.source.clone(), domains(node, &fields, diagnostics)?, super::start(node));
    let plain = PortSet::single(Port::tcp(80));
    credential.ports =
        ports(&fields, diagnostics).unwrap_or(if protocol == "http" { plain.clone() } else { credential.ports });
    if protocol == "http" && credential.ports != plain {
        return unsupported(node, "a credential over plain HTTP on a port other than 80", "use `https`", diagnostics);
    }
    if protocol != "http" && used(&fields, "protocol").is_some() && credential.ports.overlaps(&plain) {
        return unsupported(node, "a credential only for TLS on port 80", "leave port 80 out", diagnostics);
    }
    if let Some(conditions) = used(&fields, "httpMatch") {
        credential.requests = http_match(conditions, diagnostics)?;
    }
    credential.headers = binding.headers.clone();
    credential.fails_open = credentials::fails_open(&fields, diagnostics);
    credentials::check(&credential, diagnostics);
    Some(credential)
}

fn domains(rule: &Node, fields: &Fields<'_>, diagnostics: &mut Diagnostics) -> Option<Vec<Rule>> {
    match used(fields, "domains") {
        Some(list) => {
            let hosts = credentials::hosts(list, diagnostics);
            if hosts.iter().filter_map(Rule::pattern).any(|pattern| pattern.is_starred()) {
                return unsupported(list, "a `*` inside a name of sandbox0's", "list each name", diagnostics);
            }
            Some(hosts)
        }
        None => unsupported(rule, "a rule about requests to every host", "list its `domains`", diagnostics),
    }
}

fn ports(fields: &Fields<'_>, diagnostics: &mut Diagnostics) -> Option<PortSet> {
    let list = used(fields, "ports")?;
    let ports = value::ports(list, diagnostics);
    requests::require_tcp(&ports, list, diagnostics);
    Some(ports)
}

fn http_match(node: &Node, diagnostics: &mut Diagnostics) -> Option<RequestMatch> {
    let fields =
        Fields::new(node, "`httpMatch`", &["methods", "paths", "pathPrefixes", "query", "headers"], diagnostics)?;
    if let Some(key) = ["query", "headers"].into_iter().find(|key| used(&fields, key).is_some()) {
        return unsupported(fields.key(key)?, &format!("a match on `{key}`"), "match methods and paths", diagnostics);
    }
    let (methods, paths) =
        (methods(&fields, "methods", diagnostics), paths(&fields, "paths", "pathPrefixes", diagnostics));
    Some(RequestMatch { methods, paths, ..RequestMatch::default() })
}

fn methods(fields: &Fields<'_>, key: &str, diagnostics: &mut Diagnostics) -> Vec<String> {
    requests::each(used(fields, key), diagnostics, Request::method_name)
}

/// Here a `*` is only a character.
fn paths(fields: &Fields<'_>, exact: &str, prefixes: &str, diagnostics: &mut Diagnostics) -> Vec<PathPattern> {
    let read = |text: &str, end: &str| -> Result<PathPattern, Invalid> { (text.replace('*', "%2A") + end).parse() };
    let mut paths = requests::each(used(fields, exact), diagnostics, |text| read(text, ""));
    paths.extend(requests::each(used(fields, prefixes), diagnostics, |text| read(text, "*")));
    paths
}

fn protocol_rule(node: &Node, diagnostics: &mut Diagnostics) -> Option<Vec<Rule>> {
    let fields = Fields::new(node, "a protocol rule", &PROTOCOL_KEYS, diagnostics)?;
    word(&fields, "protocol", &["http"], diagnostics)?;
    word(&fields, "tlsMode", &["terminate-reoriginate"], diagnostics)?;
    if let Some(key) = ["httpMatch", "mcp"].into_iter().find(|key| used(&fields, key).is_some()) {
        let help = "list methods and paths under `http`";
        return unsupported(fields.key(key)?, &format!("a protocol rule's `{key}`"), help, diagnostics);
    }
    let http = Fields::new(used(&fields, "http")?, "`http`", &["methods", "paths"], diagnostics)?;
    let (any, mut denied) = (RequestMatch::default, Vec::new());
    if let Some(node) = used(&http, "methods") {
        let lists = Fields::new(node, "`methods`", &["allowed", "denied"], diagnostics)?;
        denied.push(RequestMatch { methods: methods(&lists, "denied", diagnostics), ..any() });
        denied.push(RequestMatch { not_methods: methods(&lists, "allowed", diagnostics), ..any() });
    }
    if let Some(node) = used(&http, "paths") {
        let lists =
            Fields::new(node, "`paths`", &["allowed", "denied", "allowedPrefixes", "deniedPrefixes"], diagnostics)?;
        denied.push(RequestMatch { paths: paths(&lists, "denied", "deniedPrefixes", diagnostics), ..any() });
        denied.push(RequestMatch { not_paths: paths(&lists, "allowed", "allowedPrefixes", diagnostics), ..any() });
    }
    denied.retain(|conditions| *conditions != any());
    // As in sandbox0, a rule that lists no port holds on all of them.
    let every_port = || PortSet::from_ranges([(Port::tcp(1), Port::tcp(u16::MAX))]);
    let ports = ports(&fields, diagnostics).unwrap_or_else(every_port);
    let deny = |host: Rule| Rule { action: Action::Deny, ports: ports.clone(), http: denied.clone(), ..host };
    Some(domains(node, &fields, diagnostics)?.into_iter().filter(|_| !denied.is_empty()).map(deny).collect())
}
