//! Reads one endpoint of an OpenShell policy: its host, its ports, and what it allows there.

use egress_policy::document::Node;
use egress_policy::read::rule::parse_target;
use egress_policy::read::{Fields, value};
use egress_policy::{Action, Diagnostics, Invalid, Location, PathPattern, PortSet, Protocol, RequestMatch, Target};
use ipnet::IpNet;

use super::http;
use crate::convert::draft::{Draft, ip_target};
use crate::convert::kubernetes::parse_pattern;
use crate::convert::values::{self, choice, optional_list, optional_text};

const KEYS: [&str; 11] =
    ["host", "port", "ports", "allowedIps", "protocol", "tls", "enforcement", "path", "access", "rules", "denyRules"];
/// The keys that say how a credential is added.
const CREDENTIAL_KEYS: [&str; 7] = [
    "credentialBinding",
    "credentialSigning",
    "signingService",
    "signingRegion",
    "websocketCredentialRewrite",
    "requestBodyCredentialRewrite",
    "allowUninspectedCredentials",
];
/// The keys that say how requests are parsed.
const PARSER_KEYS: [&str; 6] =
    ["allowEncodedSlash", "persistedQueries", "graphqlPersistedQueries", "graphqlMaxBodyBytes", "jsonRpc", "mcp"];
const PROTOCOLS: [&str; 7] = ["tcp", "rest", "websocket", "graphql", "mcp", "json-rpc", "sql"];

pub struct Endpoint {
    pub targets: Vec<Target>,
    pub ports: PortSet,
    pub access: Access,
    pub location: Location,
}

/// What an endpoint allows on its host and ports.
pub enum Access {
    /// Any TCP connection.
    Connections,
    /// The HTTP requests that match `allowed` and do not match `denied`.
    Requests { allowed: Vec<RequestMatch>, denied: Vec<RequestMatch> },
    /// Some messages of a protocol such as GraphQL, sent to `path`. No rule can express that.
    Messages { path: PathPattern },
}

impl Access {
    pub fn is_restricted(&self) -> bool {
        match self {
            Self::Connections => false,
            Self::Requests { allowed, denied } => !allowed.contains(&RequestMatch::default()) || !denied.is_empty(),
            Self::Messages { .. } => true,
        }
    }
}

impl Endpoint {
    /// Whether some host and port may belong to both endpoints.
    pub fn overlaps(&self, other: &Self) -> bool {
        let share_a_host = |a: &Target, b: &Target| match (a, b) {
            (Target::Name { pattern: a, .. }, Target::Name { pattern: b, .. }) => {
                a.intersection(b).is_none_or(|shared| !shared.is_empty())
            }
            (Target::Addresses { network: Some(a), .. }, Target::Addresses { network: Some(b), .. }) => {
                a.contains(b) || b.contains(a)
            }
            _ => false,
        };
        self.ports.overlaps(&other.ports)
            && self.targets.iter().any(|a| other.targets.iter().any(|b| share_a_host(a, b)))
    }
}

pub fn read(node: &Node, draft: &mut Draft, diagnostics: &mut Diagnostics) -> Option<Endpoint> {
    let keys = [KEYS.as_slice(), &CREDENTIAL_KEYS, &PARSER_KEYS].concat();
    let fields = Fields::new(node, "an endpoint", &keys, diagnostics)?;
    if CREDENTIAL_KEYS.iter().any(|key| fields.non_null(key).is_some()) {
        draft.remark("The secrets that OpenShell adds to requests are not converted. Write them as `credentials`.");
    }
    // `ports` replaces `port`.
    let numbers = match optional_list(&fields, "ports", diagnostics) {
        [] => std::slice::from_ref(fields.required("port", "443", diagnostics)?),
        listed => listed,
    };
    let ports: Vec<PortSet> =
        numbers.iter().filter_map(|port| values::port(port, Protocol::Tcp, diagnostics)).collect();
    let location = fields.non_null("host").unwrap_or(node).location.clone();
    Some(Endpoint {
        targets: targets(&fields, &location, draft, diagnostics)?,
        ports: PortSet::union_of(&ports),
        access: access(&fields, &location, draft, diagnostics)?,
        location,
    })
}

fn targets(
    fields: &Fields<'_>,
    location: &Location,
    draft: &mut Draft,
    diagnostics: &mut Diagnostics,
) -> Option<Vec<Target>> {
    let ranges = optional_list(fields, "allowedIps", diagnostics);
    let within: Vec<IpNet> = ranges.iter().filter_map(|range| value::network(range, diagnostics)).collect();
    if optional_text(fields, "host", diagnostics).is_empty() && !within.is_empty() {
        draft.warn_narrowed(
            location,
            "these IP ranges are allowed, but lookups of the domains that resolve to them are not",
        );
        return Some(within.into_iter().map(ip_target).collect());
    }
    let host = fields.required("host", "api.example.com", diagnostics)?;
    // An invalid host is an error even if it is only allowed, because its rules also restrict overlapping endpoints.
    Some(match value::parsed(host, diagnostics, parse_host)? {
        Target::Name { pattern, .. } => vec![Target::Name { pattern, within }],
        Target::Addresses { network: Some(address), .. }
            if within.is_empty() || within.iter().any(|range| range.contains(&address)) =>
        {
            vec![ip_target(address)]
        }
        _ => Vec::new(),
    })
}

/// Parses a host. As in Cilium, a leading `**.` matches any number of labels, and any other `*` matches within one.
fn parse_host(text: &str) -> Result<Target, Invalid> {
    if text.contains('/') {
        return Err(Invalid::new(
            format!("`{text}` is not a host"),
            "write a domain, or list IP ranges under `allowed_ips`",
        ));
    }
    match text.contains('*') {
        true => Ok(Target::Name { pattern: parse_pattern(text)?, within: Vec::new() }),
        false => parse_target(text),
    }
}

fn access(
    fields: &Fields<'_>,
    location: &Location,
    draft: &mut Draft,
    diagnostics: &mut Diagnostics,
) -> Option<Access> {
    let protocol = choice(fields, "protocol", &PROTOCOLS, diagnostics)?;
    let allowed_paths = optional_text(fields, "path", diagnostics);
    let allows_everything = optional_text(fields, "access", diagnostics) == "full"
        && optional_list(fields, "denyRules", diagnostics).is_empty();
    let has_rules = ["access", "rules", "denyRules"].iter().any(|key| fields.non_null(key).is_some());
    match protocol {
        "tcp" if allows_everything || !has_rules => return Some(Access::Connections),
        "tcp" | "rest" => {}
        "websocket" if allows_everything => {}
        _ => {
            let why = "a request rule cannot check the messages of that protocol";
            draft.leave_out(location, &format!("this `{protocol}` endpoint"), why);
            return Some(Access::Messages { path: http::enclosing_pattern(allowed_paths)? });
        }
    }
    let access = Access::Requests {
        allowed: http::requests(fields, Action::Allow, draft, diagnostics),
        denied: http::requests(fields, Action::Deny, draft, diagnostics),
    };
    let is_enforced = choice(fields, "enforcement", &["audit", "enforce"], diagnostics)? == "enforce"
        && protocol != "tcp"
        && optional_text(fields, "tls", diagnostics) != "skip";
    if access.is_restricted() && !is_enforced {
        draft.warn_narrowed(
            location,
            "the policy enforces this endpoint's methods and paths, although the source does not",
        );
    }
    Some(access)
}
