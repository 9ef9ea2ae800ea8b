//! Decides whether an HTTP request to a decrypted domain is allowed, and which credential it gets.

use std::collections::HashSet;
use std::net::IpAddr;

use super::decision::{Basis, Decision, RuleId, Verdict};
use super::request_index::matching_ids;
use super::rules::Evaluator;
use crate::addresses::{Port, PortSet};
use crate::diagnostics::{Code, Diagnostic};
use crate::model::{Action, Credential, Rule};
use crate::names::DomainPattern;
use crate::requests::{Interpretation, Request, interpretations};

/// The only port on which a credential is sent without TLS.
const PLAIN_HTTP_PORT: Port = Port::tcp(80);
/// A server answers these methods with a copy of the request, which would reveal the secret.
const ECHOING_METHODS: [&str; 2] = ["TRACE", "TRACK"];

/// The result of evaluating an HTTP request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RequestRuling {
    pub decision: Decision,
    /// The index of the credential to add, in the policy's `credentials`.
    pub credential: Option<usize>,
    /// Whether the request is blocked because a server could interpret it as another request, with a different verdict
    /// or credential.
    pub is_ambiguous: bool,
}

impl RequestRuling {
    /// Completes the ruling for one interpretation of a request. `first_for` returns the first credential that matches
    /// the request's path and the given method.
    pub(crate) fn with_credential(decision: Decision, method: &str, first_for: impl Fn(&str) -> Option<usize>) -> Self {
        let may_get_credential =
            decision.verdict.passes() && !ECHOING_METHODS.iter().any(|echoed| echoed.eq_ignore_ascii_case(method));
        let credential = if may_get_credential { first_for(method) } else { None };
        // Some servers treat `get` as `GET`, so the two must not get different credentials.
        let has_lower_case = method.bytes().any(|byte| byte.is_ascii_lowercase());
        if credential.is_some() && has_lower_case && first_for(&method.to_ascii_uppercase()) != credential {
            return AMBIGUOUS;
        }
        Self { decision, credential, is_ambiguous: false }
    }
}

/// The rules and credentials that can apply to the requests for one domain, port and address.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[doc(hidden)]
pub struct RequestScope {
    /// The rules and the credentials are both in policy order.
    pub(crate) rules: Vec<RuleId>,
    pub(crate) credentials: Vec<usize>,
    port: Port,
    /// For a claimed pod, the pool's rules. That scope has no credentials.
    of_pool: Option<Box<RequestScope>>,
}

impl Evaluator {
    pub(super) fn has_request_rules_or_credentials(&self) -> bool {
        self.requests.is_used || self.pool().is_some_and(|pool| pool.requests.is_used)
    }

    /// Returns the rules with `http` that match a domain, in order.
    pub fn request_rules<'a>(&'a self, name: &str) -> impl Iterator<Item = (RuleId, &'a Rule)> + use<'a> {
        matching_ids(&self.requests.rules, name).into_iter().filter_map(|id| Some((id, self.rule(id)?)))
    }

    /// Returns the credentials whose hosts match a domain, in order and each with its index.
    pub fn credentials_for<'a>(&'a self, name: &str) -> impl Iterator<Item = (usize, &'a Credential)> + use<'a> {
        let left_out = matching_ids(&self.requests.not_hosts, name);
        let indexes =
            matching_ids(&self.requests.credentials, name).into_iter().filter(move |id| !left_out.contains(id));
        indexes.filter_map(|RuleId(index)| Some((index, self.compiled.policy.credentials.get(index)?)))
    }

    /// Decides a request. The connection must already be allowed, and its domain and port must be decrypted.
    ///
    /// `address` is the server's IP address, if it is known.
    pub fn request(&self, name: &str, port: Port, address: Option<IpAddr>, request: &Request) -> RequestRuling {
        self.request_within(&self.request_scope(name, port, address), request)
    }

    /// Does the part of [`Self::request`] that is the same for every request on a connection.
    #[doc(hidden)]
    pub fn request_scope(&self, name: &str, port: Port, address: Option<IpAddr>) -> RequestScope {
        let credentials = self.credentials_for(name).filter(|(_, credential)| credential.ports.contains(port));
        let credentials = credentials.map(|(index, _)| index).collect();
        let of_pool = self.pool().map(|pool| {
            let rules = pool.applicable_rules(name, port, address);
            Box::new(RequestScope { rules, credentials: Vec::new(), port, of_pool: None })
        });
        RequestScope { rules: self.applicable_rules(name, port, address), credentials, port, of_pool }
    }

    /// Does the rest of [`Self::request`]. It is hidden from the API because a scope from another evaluator would refer
    /// to the wrong rules.
    #[doc(hidden)]
    pub fn request_within(&self, scope: &RequestScope, request: &Request) -> RequestRuling {
        let own = self.own_request(scope, request);
        let Some((pool, scope)) = self.pool().zip(scope.of_pool.as_ref()) else { return own };
        let of_pool = pool.request_within(scope, request);
        let decision = self.stricter(own.decision, of_pool.decision);
        let is_ambiguous = if of_pool.decision.verdict.passes() { own.is_ambiguous } else { of_pool.is_ambiguous };
        RequestRuling { decision, credential: own.credential.filter(|_| decision.verdict.passes()), is_ambiguous }
    }

    fn own_request(&self, scope: &RequestScope, request: &Request) -> RequestRuling {
        let is_sendable = !request.is_plain || scope.port == PLAIN_HTTP_PORT;
        let indexes = if is_sendable { scope.credentials.as_slice() } else { &[] };
        let credentials =
            || indexes.iter().filter_map(|index| Some((*index, self.compiled.policy.credentials.get(*index)?)));
        let rules = scope.rules.iter().filter_map(|id| self.rule(*id));
        let mut matches =
            rules.flat_map(|rule| &rule.http).chain(credentials().map(|(_, credential)| &credential.requests));
        let paths = match matches.any(|requests| requests.has_paths()) {
            true => interpretations::all(request.path.as_bytes()),
            false => Some(vec![Interpretation::default()]),
        };

        let evaluate = |method: &str, path: &Interpretation| {
            let first_for = |method: &str| {
                credentials().find(|(_, credential)| credential.requests.admits(method, path)).map(|(index, _)| index)
            };
            RequestRuling::with_credential(self.first_match(&scope.rules, method, path), method, first_for)
        };
        let methods = || std::iter::once(&request.method).chain(&request.overrides);
        let rulings = paths.iter().flatten().flat_map(|path| methods().map(|method| evaluate(method, path)));
        rulings.reduce(combine).unwrap_or(AMBIGUOUS)
    }

    /// Returns the domain rules that can decide a request, in order.
    fn applicable_rules(&self, name: &str, port: Port, address: Option<IpAddr>) -> Vec<RuleId> {
        let reaches = |id: &RuleId| {
            address.is_none_or(|address| {
                self.name_addresses(*id).contains(address) || self.allowed.contains(address, port)
            })
        };
        let allows = self.own_lookup(name).allows.into_iter().filter(reaches);
        let request_denies = self.request_rules(name).filter(|(_, rule)| rule.action == Action::Deny).map(|(id, _)| id);
        let mut rules: Vec<RuleId> = allows.chain(self.names.first_deny(name)).chain(request_denies).collect();
        rules.retain(|id| self.rule(*id).is_some_and(|rule| rule.ports.contains(port)));
        rules.sort_unstable();
        rules
    }

    fn first_match(&self, rules: &[RuleId], method: &str, path: &Interpretation) -> Decision {
        for (id, rule) in rules.iter().filter_map(|id| Some((id, self.rule(*id)?))) {
            let (verdict, matches) = match rule.action {
                Action::Allow => (Verdict::Allowed, rule.http.iter().any(|requests| requests.admits(method, path))),
                Action::Deny => (Verdict::Blocked, rule.http.iter().any(|requests| requests.denies(method, path))),
            };
            if matches || rule.http.is_empty() {
                return Decision { verdict, basis: Basis::Rule(*id) };
            }
        }
        Decision { verdict: self.own_default_verdict(), basis: Basis::DefaultAction }
    }

    /// Returns an error for each host of a credential that the policy blocks completely.
    pub fn blocked_credentials(&self) -> Vec<Diagnostic> {
        let (mut errors, credentials) = (Vec::new(), &self.compiled.policy.credentials);
        // One sandbox0 rule can become several credentials with the same name, each for some of its ports. A host is
        // reachable if any of them reaches it.
        let mut reached = HashSet::new();
        for credential in credentials {
            let hosts = credential.hosts.iter().filter(|host| self.is_partly_allowed(host, &credential.ports));
            reached.extend(hosts.map(|host| (&credential.name, &credential.source, &host.target)));
        }
        for credential in credentials {
            let is_blocked = |host: &&Rule| !reached.contains(&(&credential.name, &credential.source, &host.target));
            for host in credential.hosts.iter().filter(is_blocked) {
                let (name, target) = (&credential.name, host.target.text().unwrap_or_default());
                let message = format!(
                    "the credential `{name}` is for `{target}` on {}, which the policy blocks",
                    credential.ports
                );
                let help = "a credential does not allow traffic by itself; allow the domain on that port, or remove \
                    it from `hosts`";
                errors.push(Diagnostic::error(Code::Conflict, message).at(&host.location, "").help(help));
            }
        }
        errors
    }

    /// Returns whether the policy allows some domain of a credential's host on one of these ports.
    #[doc(hidden)]
    pub fn is_partly_allowed(&self, host: &Rule, ports: &PortSet) -> bool {
        let is_reached = |name: &str| {
            let lookup = self.lookup(name);
            let by_default = self.default_verdict().passes() && self.names.first_deny(name).is_none();
            by_default || lookup.allows.iter().filter_map(|id| self.rule(*id)).any(|rule| rule.ports.overlaps(ports))
        };
        let Some(host_pattern) = host.pattern() else { return false };
        // If the intersection of two patterns is too large to list, it is certainly not empty.
        let is_reached_within = |other: &DomainPattern| {
            host_pattern.intersection(other).is_none_or(|shared| shared.iter().any(|part| is_reached(&part.witness())))
        };
        is_reached(&host_pattern.witness())
            || self.live_name_allows().filter_map(|(_, rule)| rule.pattern()).any(is_reached_within)
    }
}

const AMBIGUOUS: RequestRuling = RequestRuling {
    decision: Decision { verdict: Verdict::Blocked, basis: Basis::DefaultAction },
    credential: None,
    is_ambiguous: true,
};

/// Combines the rulings for two interpretations of one request. The request is blocked unless they agree.
fn combine(first: RequestRuling, other: RequestRuling) -> RequestRuling {
    match (first.decision.verdict, other.decision.verdict) {
        (Verdict::Blocked, Verdict::Blocked) => first,
        (Verdict::Blocked, _) => RequestRuling { is_ambiguous: true, ..first },
        (_, Verdict::Blocked) => RequestRuling { is_ambiguous: true, ..other },
        _ if first.credential != other.credential => AMBIGUOUS,
        (_, Verdict::WouldBlock) => other,
        _ => first,
    }
}
