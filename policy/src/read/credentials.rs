//! Reads a policy's `credentials`.

use std::collections::HashSet;

use super::fields::Fields;
use super::{requests, rule, value};
use crate::addresses::PortSet;
use crate::diagnostics::{Code, Diagnostic, Diagnostics, Invalid};
use crate::model::{Action, Credential, Rule, Target, Template};
use crate::names::DomainPattern;
use crate::syntax::Node;

pub(super) const KEYS: [&str; 12] = [
    "name",
    "source",
    "hosts",
    "notHosts",
    "ports",
    "methods",
    "paths",
    "headers",
    "query",
    "basic",
    "env",
    "failurePolicy",
];
pub(super) const BASIC_KEYS: [&str; 2] = ["username", "password"];
pub(super) const FAILURE_POLICIES: [&str; 2] = ["fail-closed", "fail-open"];
pub(super) const MAX_CREDENTIALS: usize = 1000;
/// The most pairs of one credential's `hosts` and `notHosts` that are compared to find an entry without effect.
const MAX_COMPARED_HOSTS: usize = 10_000;

pub(super) fn credentials(node: &Node, diagnostics: &mut Diagnostics) -> Vec<Credential> {
    let items = limited_list(node, diagnostics);
    items.iter().filter_map(|item| diagnostics.unless_errors(|diagnostics| credential(item, diagnostics))).collect()
}

/// Returns the items of a list of credentials, or reports that there are too many.
pub(super) fn limited_list<'a>(node: &'a Node, diagnostics: &mut Diagnostics) -> &'a [Node] {
    let items = value::list(node, diagnostics);
    if items.len() > MAX_CREDENTIALS {
        let error = Diagnostic::error(Code::Limit, "the policy has more than 1,000 credentials");
        diagnostics.push(error.at(&node.first_line(), "").help("split the policy"));
        return &[];
    }
    items
}

fn credential(node: &Node, diagnostics: &mut Diagnostics) -> Option<Credential> {
    if node.as_str().is_some() {
        let help = "give it `name`, `hosts` and `headers`; only a claim lists credentials by name, and \
            `egress-compile explain POOL --claim FILE` reads a claim";
        let error = Diagnostic::error(Code::WrongType, "a credential must be a map").at(&node.location, "");
        diagnostics.push(error.help(help));
        return None;
    }
    let fields = Fields::new(node, "a credential", &KEYS, diagnostics)?;
    let (written_name, written_hosts) =
        (fields.required("name", "github", diagnostics), fields.required("hosts", "[api.github.com]", diagnostics));
    let name = value::parsed(written_name?, diagnostics, name)?;
    let source = value::parsed(fields.get("source").or(written_name)?, diagnostics, Credential::file_name)?;
    let mut credential = Credential::new(name, source, hosts(written_hosts?, diagnostics), node.first_line());
    credential.not_hosts = fields.get("notHosts").map(|list| hosts(list, diagnostics)).unwrap_or_default();
    warn_of_unused_not_hosts(&credential, diagnostics);
    if let Some(ports) = fields.get("ports") {
        credential.ports = value::ports(ports, diagnostics);
        requests::require_tcp(&credential.ports, ports, diagnostics);
    }
    credential.requests = requests::conditions(&fields, diagnostics);
    credential.headers = templates(fields.get("headers"), diagnostics, Credential::header_name);
    credential.query = templates(fields.get("query"), diagnostics, parameter_name);
    credential.basic = fields.get("basic").and_then(|basic| basic_auth(basic, diagnostics));
    credential.env = requests::parse_each(fields.non_null("env"), diagnostics, variable_name);
    credential.fails_open = fails_open(&fields, diagnostics);
    let is_written = ["headers", "query", "basic"].iter().any(|key| fields.get(key).is_some());
    if !is_written && fields.has_unknown {
        return None;
    }
    check(&credential, diagnostics);
    Some(credential)
}

pub(super) fn name(text: &str) -> Result<String, Invalid> {
    if text.is_empty() || text.len() > 253 || text.contains(char::is_control) {
        return Err(Invalid::new(
            "a credential's name must be one line of 1 to 253 characters",
            "write a name such as `github`",
        ));
    }
    Ok(text.to_owned())
}

pub(super) fn hosts(node: &Node, diagnostics: &mut Diagnostics) -> Vec<Rule> {
    let mut hosts = Vec::new();
    for item in requests::non_empty_list(node, diagnostics) {
        let Some(text) = value::text(item, diagnostics) else { continue };
        if let Some(set) = text.strip_prefix('@') {
            let message = "a credential cannot use a domain set, because a set includes mirrors and download hosts \
                that must not get the secret";
            let help =
                format!("list the hosts that the secret is for; `egress-compile sets {set}` shows the set's domains");
            diagnostics.push(Diagnostic::error(Code::InvalidValue, message).at(&item.location, "").help(help));
            continue;
        }
        match rule::target(text, &item.location, diagnostics) {
            Some(target @ Target::Name { .. }) => {
                hosts.push(Rule::new(Action::Allow, target, PortSet::all(), item.location.clone()));
            }
            Some(_) => {
                let error = Diagnostic::error(
                    Code::InvalidValue,
                    "this is an IP address, but requests are matched by domain name",
                );
                diagnostics.push(
                    error.at(&item.location, "").help("write the domain name that is in the server's certificate"),
                );
            }
            None => {}
        }
    }
    hosts
}

pub(super) fn fails_open(fields: &Fields<'_>, diagnostics: &mut Diagnostics) -> bool {
    let read = |text: &str| match FAILURE_POLICIES.iter().position(|known| known.eq_ignore_ascii_case(text)) {
        Some(index) => Ok(index == 1),
        None => Err(Invalid::choice("failure policy", text, &FAILURE_POLICIES)),
    };
    fields.non_null("failurePolicy").and_then(|node| value::parsed(node, diagnostics, read)).unwrap_or(false)
}

fn templates(
    map: Option<&Node>,
    diagnostics: &mut Diagnostics,
    name: fn(&str) -> Result<String, Invalid>,
) -> Vec<(String, Template)> {
    let entries = map.map(|map| value::entries(map, diagnostics)).unwrap_or_default();
    let read = |(key, template): &(Node, Node)| {
        value::parsed(key, diagnostics, name).zip(value::parsed(template, diagnostics, str::parse))
    };
    entries.into_iter().filter_map(read).collect()
}

fn basic_auth(node: &Node, diagnostics: &mut Diagnostics) -> Option<(Template, Template)> {
    let fields = Fields::new(node, "`basic`", &BASIC_KEYS, diagnostics)?;
    let [username, password] = BASIC_KEYS.map(|key| {
        fields
            .required(key, "\"{{.token}}\"", diagnostics)
            .and_then(|node| value::parsed(node, diagnostics, str::parse))
    });
    username.zip(password)
}

fn parameter_name(text: &str) -> Result<String, Invalid> {
    if text.is_empty() || text.contains(char::is_control) {
        return Err(Invalid::new("this is not a valid name for a query parameter", "write a name such as `key`"));
    }
    Ok(text.to_owned())
}

fn variable_name(text: &str) -> Result<String, Invalid> {
    let is_legal = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    if !is_legal || text.is_empty() || text.starts_with(|first: char| first.is_ascii_digit()) {
        return Err(Invalid::new(
            "this is not a valid name for an environment variable",
            "write only the name, such as `GH_TOKEN`",
        ));
    }
    Ok(text.to_owned())
}

/// Checks the requirements that a credential must meet in every format.
pub(super) fn check(credential: &Credential, diagnostics: &mut Diagnostics) {
    let (name, location) = (&credential.name, &credential.location);
    let basic = credential.basic.as_ref().map(|_| "authorization".to_owned());
    let (mut headers, mut seen) =
        (credential.headers.iter().map(|(name, _)| name.to_ascii_lowercase()).chain(basic), HashSet::new());
    if let Some(header) = headers.find(|header| !seen.insert(header.clone())) {
        let error = Diagnostic::error(Code::Conflict, format!("the credential `{name}` sets `{header}` twice"));
        diagnostics.push(error.at(location, "").help("keep only one; note that `basic` sets `Authorization`"));
    } else if seen.is_empty() && credential.query.is_empty() {
        let error =
            Diagnostic::error(Code::MissingKey, format!("the credential `{name}` sets no header or query parameter"));
        diagnostics.push(error.at(location, "").help("add `headers: {Authorization: \"Bearer {{.token}}\"}`"));
    } else if credential.keys().is_empty() {
        let message = format!(
            "the credential `{name}` uses no value from its source, and a policy is not a safe place \
            for a secret"
        );
        let help = "put the secret in the source, and write `{{.token}}` in its place";
        diagnostics.push(Diagnostic::warning(Code::LiteralCredential, message).at(location, "").help(help));
    }
}

/// Warns about an entry of `notHosts` that is outside `hosts`. It is probably a typo, in which case the intended host
/// gets the secret.
fn warn_of_unused_not_hosts(credential: &Credential, diagnostics: &mut Diagnostics) {
    if credential.hosts.len() * credential.not_hosts.len() > MAX_COMPARED_HOSTS {
        return;
    }
    for exception in &credential.not_hosts {
        let may_overlap = |host: &Rule| {
            let Some((host, exception)) = host.pattern().zip(exception.pattern()) else { return true };
            // With `wildcardApex`, `*.example.com` also matches `example.com`.
            let is_apex = |wildcard: &DomainPattern, name: &DomainPattern| {
                wildcard.wildcard && wildcard.base_text() == name.base_text()
            };
            is_apex(host, exception)
                || is_apex(exception, host)
                || host.intersection(exception).is_none_or(|shared| !shared.is_empty())
        };
        if !credential.hosts.iter().any(may_overlap) {
            let warning = Diagnostic::warning(
                Code::DeadRule,
                "this entry excludes no domain that the credential's `hosts` match",
            );
            diagnostics.push(warning.at(&exception.location, "").help("check its spelling, or remove it"));
        }
    }
}
