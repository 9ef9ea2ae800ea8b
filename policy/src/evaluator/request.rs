//! Whether a request to a decrypted name is allowed, and which credential it gets.

use std::collections::HashSet;
use std::net::IpAddr;

use super::decision::{Basis, Decision, RuleId, Verdict};
use super::request_index::matching_ids;
use super::rules::Evaluator;
use crate::addresses::{Port, PortSet};
use crate::diagnostics::{Code, Diagnostic};
use crate::model::{Action, Credential, Rule};
use crate::names::DomainPattern;
use crate::requests::{Reading, Request, interpretations};

/// The only port on which a credential goes out without TLS.
const PLAIN: Port = Port::tcp(80);
/// A server answers these with the request itself.
const ECHOES: [&str; 2] = ["TRACE", "TRACK"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RequestRuling {
    pub decision: Decision,
    /// Its place in the policy's credentials.
    pub credential: Option<usize>,
    /// It is blocked because a server could take it for another request, with another verdict or credential.
    pub is_ambiguous: bool,
}

/// The rules and credentials that can bear on the requests to one name, port and address.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[doc(hidden)]
pub struct RequestScope {
    /// Both are in order.
    rules: Vec<RuleId>,
    credentials: Vec<usize>,
    port: Port,
}

impl Evaluator {
    pub(super) fn has_request_rules_or_credentials(&self) -> bool {
        self.requests.is_used
    }

    /// The rules with `http` that match a name, in order.
    pub fn request_rules<'a>(&'a self, name: &str) -> impl Iterator<Item = (RuleId, &'a Rule)> + use<'a> {
        matching_ids(&self.requests.rules, name).into_iter().filter_map(|id| Some((id, self.rule(id)?)))
    }

    /// The credentials whose hosts match a name, in order, each with its place.
    pub fn credentials_for<'a>(&'a self, name: &str) -> impl Iterator<Item = (usize, &'a Credential)> + use<'a> {
        let left_out = matching_ids(&self.requests.not_hosts, name);
        let places =
            matching_ids(&self.requests.credentials, name).into_iter().filter(move |it| !left_out.contains(it));
        places.filter_map(|RuleId(place)| Some((place, self.compiled.policy.credentials.get(place)?)))
    }

    /// Decides a request on a connection that is allowed, to a name and port that are decrypted.
    ///
    /// `address` is where the connection leads, if that is known.
    pub fn request(&self, name: &str, port: Port, address: Option<IpAddr>, request: &Request) -> RequestRuling {
        self.request_within(&self.request_scope(name, port, address), request)
    }

    /// The part of [`Self::request`] that is the same for each request of a connection.
    #[doc(hidden)]
    pub fn request_scope(&self, name: &str, port: Port, address: Option<IpAddr>) -> RequestScope {
        let credentials = self.credentials_for(name).filter(|(_, it)| it.ports.contains(port));
        let credentials = credentials.map(|(place, _)| place).collect();
        RequestScope { rules: self.rules_in_play(name, port, address), credentials, port }
    }

    /// The rest of [`Self::request`]. No part of the API, since another evaluator's scope would mean other rules here.
    #[doc(hidden)]
    pub fn request_within(&self, scope: &RequestScope, request: &Request) -> RequestRuling {
        let is_sendable = !request.is_plain || scope.port == PLAIN;
        let places = if is_sendable { scope.credentials.as_slice() } else { &[] };
        let credentials =
            || places.iter().filter_map(|place| Some((*place, self.compiled.policy.credentials.get(*place)?)));
        let rules = scope.rules.iter().filter_map(|id| self.rule(*id));
        let mut matches = rules.flat_map(|rule| &rule.http).chain(credentials().map(|(_, it)| &it.requests));
        let readings = match matches.any(|it| it.has_paths()) {
            true => interpretations::readings(request.path.as_bytes()),
            false => Some(vec![Reading::default()]),
        };

        let rule_on = |method: &str, reading: &Reading| {
            let decision = self.first_match(&scope.rules, method, reading);
            let may_get_one = decision.verdict.passes() && !ECHOES.iter().any(|it| it.eq_ignore_ascii_case(method));
            let first_for = |method: &str| {
                credentials().find(|(_, it)| may_get_one && it.requests.admits(method, reading)).map(|(place, _)| place)
            };
            let credential = first_for(method);
            // Some servers read `get` as `GET`, so it must not get a later credential than that does.
            let has_lower_case = method.bytes().any(|byte| byte.is_ascii_lowercase());
            if credential.is_some() && has_lower_case && first_for(&method.to_ascii_uppercase()) != credential {
                return AMBIGUOUS;
            }
            RequestRuling { decision, credential, is_ambiguous: false }
        };
        let methods = || std::iter::once(&request.method).chain(&request.overrides);
        let rulings = readings.iter().flatten().flat_map(|it| methods().map(|method| rule_on(method, it)));
        rulings.reduce(agreed).unwrap_or(AMBIGUOUS)
    }

    /// The name rules that can decide a request, in order.
    fn rules_in_play(&self, name: &str, port: Port, address: Option<IpAddr>) -> Vec<RuleId> {
        let reaches = |id: &RuleId| {
            address.is_none_or(|at| self.name_addresses(*id).contains(at) || self.allowed.contains(at, port))
        };
        let allows = self.lookup(name).allows.into_iter().filter(reaches);
        let request_denies = self.request_rules(name).filter(|(_, rule)| rule.action == Action::Deny).map(|(id, _)| id);
        let mut rules: Vec<RuleId> = allows.chain(self.names.first_deny(name)).chain(request_denies).collect();
        rules.retain(|id| self.rule(*id).is_some_and(|rule| rule.ports.contains(port)));
        rules.sort_unstable();
        rules
    }

    fn first_match(&self, rules: &[RuleId], method: &str, reading: &Reading) -> Decision {
        for (id, rule) in rules.iter().filter_map(|id| Some((id, self.rule(*id)?))) {
            let (verdict, matches) = match rule.action {
                Action::Allow => (Verdict::Allowed, rule.http.iter().any(|it| it.admits(method, reading))),
                Action::Deny => (Verdict::Blocked, rule.http.iter().any(|it| it.denies(method, reading))),
            };
            if matches || rule.http.is_empty() {
                return Decision { verdict, basis: Basis::Rule(*id) };
            }
        }
        Decision { verdict: self.default_verdict(), basis: Basis::DefaultAction }
    }

    /// An error for each host of a credential that no request can reach.
    pub fn blocked_credentials(&self) -> Vec<Diagnostic> {
        let (mut errors, credentials) = (Vec::new(), &self.compiled.policy.credentials);
        // One of sandbox0's rules can become several credentials of its name, each for some of its ports.
        let mut reached = HashSet::new();
        for credential in credentials {
            let hosts = credential.hosts.iter().filter(|host| self.reaches_some(host, &credential.ports));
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
                let help = "a credential opens no traffic; allow the name on that port, or remove the host";
                errors.push(Diagnostic::error(Code::Conflict, message).at(&host.location, "").help(help));
            }
        }
        errors
    }

    fn reaches_some(&self, host: &Rule, ports: &PortSet) -> bool {
        let is_reached = |name: &str| {
            let lookup = self.lookup(name);
            let by_default = self.default_verdict().passes() && self.names.first_deny(name).is_none();
            by_default || lookup.allows.iter().filter_map(|id| self.rule(*id)).any(|rule| rule.ports.overlaps(ports))
        };
        let Some(own) = host.pattern() else { return false };
        // Where two patterns share names in too many ways to list, they do share some.
        let is_reached_within = |other: &DomainPattern| {
            own.intersection(other).is_none_or(|shared| shared.iter().any(|part| is_reached(&part.witness())))
        };
        is_reached(&own.witness())
            || self.live_name_allows().filter_map(|(_, rule)| rule.pattern()).any(is_reached_within)
    }
}

const AMBIGUOUS: RequestRuling = RequestRuling {
    decision: Decision { verdict: Verdict::Blocked, basis: Basis::DefaultAction },
    credential: None,
    is_ambiguous: true,
};

/// What holds for two readings of one request.
fn agreed(first: RequestRuling, other: RequestRuling) -> RequestRuling {
    match (first.decision.verdict, other.decision.verdict) {
        (Verdict::Blocked, Verdict::Blocked) => first,
        (Verdict::Blocked, _) => RequestRuling { is_ambiguous: true, ..first },
        (_, Verdict::Blocked) => RequestRuling { is_ambiguous: true, ..other },
        _ if first.credential != other.credential => AMBIGUOUS,
        (_, Verdict::WouldBlock) => other,
        _ => first,
    }
}
