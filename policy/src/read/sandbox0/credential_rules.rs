//! Reads one of sandbox0's credential rules.

use super::bindings::Bindings;
use super::matching;
use super::matching::{Effect, all_tcp};
use super::values::{ignore_if_invalid, one_of, unsupported, used_value};
use crate::addresses::{Port, PortSet};
use crate::diagnostics::{Code, Diagnostic, Diagnostics};
use crate::model::{Credential, Rule};
use crate::read::fields::Fields;
use crate::read::{credentials, value};
use crate::requests::{PathPattern, RequestMatch};
use crate::syntax::Node;

const KEYS: [&str; 9] =
    ["name", "credentialRef", "rollout", "protocol", "tlsMode", "failurePolicy", "domains", "ports", "httpMatch"];
const TLS_MODES: [&str; 2] = ["terminate-reoriginate", "passthrough"];
/// A rule for one of these protocols matches no HTTP or TLS connection.
const OTHER_PROTOCOLS: [&str; 4] = ["ssh", "socks5", "mqtt", "redis"];

pub struct CredentialRule {
    /// The ports on which the rule matches in sandbox0. If it has no `ports`, these are more than the credential's own
    /// ports.
    pub ports: PortSet,
    pub sends: Sends,
}

impl CredentialRule {
    pub fn credential(&self) -> Option<&Credential> {
        match &self.sends {
            Sends::Credential(credential) => Some(credential),
            Sends::NothingTo(_) => None,
        }
    }
}

/// What a credential rule does with the requests that it matches.
pub enum Sends {
    Credential(Box<Credential>),
    /// The rule passes TLS through without decryption to these hosts, or to every host if the list is empty.
    NothingTo(Vec<Rule>),
}

/// Returns `None` if the rule has an error, or if it can match no request.
pub fn read(node: &Node, bindings: &Bindings<'_>, diagnostics: &mut Diagnostics) -> Option<CredentialRule> {
    let fields = Fields::new(node, "a credential rule", &KEYS, diagnostics)?;
    fields.required("credentialRef", "shop", diagnostics)?;
    if one_of(&fields, "rollout", &["enabled", "disabled"], diagnostics)? == "disabled" {
        return None;
    }
    match one_of(&fields, "tlsMode", &TLS_MODES, diagnostics)? {
        "passthrough" => ignore_if_invalid(diagnostics, |found| enabled_rule(node, &fields, true, bindings, found)),
        _ => enabled_rule(node, &fields, false, bindings, diagnostics),
    }
}

fn enabled_rule(
    node: &Node,
    fields: &Fields<'_>,
    is_passthrough: bool,
    bindings: &Bindings<'_>,
    diagnostics: &mut Diagnostics,
) -> Option<CredentialRule> {
    let written = used_value(fields, "protocol").and_then(Node::as_str).map(str::to_ascii_lowercase);
    let plain = PortSet::single(Port::tcp(80));
    // These are the ports on which the rule's protocol can send a credential.
    let usable = match written.as_deref() {
        Some("http") => plain.clone(),
        Some(_) => all_tcp().subtract(&plain),
        None => all_tcp(),
    };
    // Plain HTTP has no TLS to pass through.
    if is_passthrough && usable != plain {
        let matches_tls = written.is_none_or(|protocol| !OTHER_PROTOCOLS.contains(&protocol.as_str()));
        return matches_tls.then(|| passthrough(fields, usable, diagnostics))?;
    }
    one_of(fields, "protocol", &["https", "http", "grpc"], diagnostics)?;

    let mut credential = credential_from_binding(node, fields, fields.get("credentialRef")?, bindings, diagnostics)?;
    let listed = matching::ports(fields, diagnostics);
    credential.ports = listed.clone().unwrap_or(if usable == plain { plain.clone() } else { credential.ports });
    if usable == plain && credential.ports != plain {
        return unsupported(node, "a credential over plain HTTP on a port other than 80", "use `https`", diagnostics);
    }
    if !usable.overlaps(&plain) && credential.ports.overlaps(&plain) {
        return unsupported(node, "a credential only for TLS on port 80", "leave port 80 out", diagnostics);
    }
    credential.fails_open =
        used_value(fields, "failurePolicy").is_some() && credentials::fails_open(fields, diagnostics);
    credentials::check(&credential, diagnostics);
    if let Some(conditions) = used_value(fields, "httpMatch") {
        credential.requests = http_match(conditions, diagnostics)?;
    }
    Some(CredentialRule { ports: listed.unwrap_or(usable), sends: Sends::Credential(Box::new(credential)) })
}

fn passthrough(fields: &Fields<'_>, usable: PortSet, diagnostics: &mut Diagnostics) -> Option<CredentialRule> {
    if let Some(conditions) = used_value(fields, "httpMatch") {
        let help = "write `tlsMode: terminate-reoriginate`, or remove `httpMatch`";
        return unsupported(
            conditions,
            "`httpMatch` on TLS that is passed through without decryption",
            help,
            diagnostics,
        );
    }
    let listed = used_value(fields, "ports").map(|list| value::ports(list, diagnostics).intersect(&usable));
    let hosts = matching::domains(fields, diagnostics)?;
    Some(CredentialRule { ports: listed.unwrap_or(usable), sends: Sends::NothingTo(hosts) })
}

/// Builds a credential from the rule's name and hosts, and from its binding's source and headers.
fn credential_from_binding(
    node: &Node,
    fields: &Fields<'_>,
    reference: &Node,
    bindings: &Bindings<'_>,
    diagnostics: &mut Diagnostics,
) -> Option<Credential> {
    let Some((binding_ref, binding)) = bindings.get_key_value(value::text(reference, diagnostics)?) else {
        let error = Diagnostic::error(Code::InvalidValue, "no binding has this `ref`").at(&reference.location, "");
        return diagnostics.take(Err(error.help("add one to `credentialBindings`")));
    };
    let binding = binding.as_ref()?;
    let name = value::parsed(used_value(fields, "name").unwrap_or(reference), diagnostics, credentials::name)?;
    let hosts = matching::listed_domains(node, fields, diagnostics)?;
    let mut credential = Credential::new(name, binding.source.clone(), hosts, node.first_line());
    (credential.headers, credential.binding_ref) = (binding.headers.clone(), Some((*binding_ref).to_owned()));
    Some(credential)
}

/// Reads `httpMatch`. Returns `None` if it has an error, or if no request can meet all of its conditions.
fn http_match(node: &Node, diagnostics: &mut Diagnostics) -> Option<RequestMatch> {
    let fields =
        Fields::new(node, "`httpMatch`", &["methods", "paths", "pathPrefixes", "query", "headers"], diagnostics)?;
    if let Some(key) = ["query", "headers"].into_iter().find(|key| used_value(&fields, key).is_some()) {
        return unsupported(
            fields.key(key)?,
            &format!("a match on `{key}`"),
            "match only by methods and paths",
            diagnostics,
        );
    }
    let methods = matching::methods(&fields, "methods", diagnostics);
    let [mut paths, prefixes] = matching::paths(&fields, ["paths", "pathPrefixes"], Effect::Grants, diagnostics);
    if paths.is_empty() {
        paths = prefixes;
    } else if !prefixes.is_empty() {
        // A path must be in both lists.
        let has_prefix = |path: &PathPattern| prefixes.iter().any(|prefix| path.stem().starts_with(prefix.stem()));
        paths.retain(has_prefix);
        paths.first()?;
    }
    Some(RequestMatch { methods, paths, ..RequestMatch::default() })
}
