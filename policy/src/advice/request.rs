//! Writes the `http` entry that matches one request and no other.

use std::fmt::Write;

use super::no_rule::NoRule;
use crate::addresses::Port;
use crate::evaluator::{Evaluator, RuleId};
use crate::model::Action;
use crate::requests::{Interpretation, PathPattern, Request, RequestMatch, interpretations};

/// A longer path gets no rule, which limits both the work and the length of the advice.
const MAX_PATH: usize = 512;

/// A request that one `http` entry can match exactly.
pub(super) struct ExactRequest<'a> {
    method: &'a str,
    paths: Vec<Interpretation>,
    pub entry: RequestMatch,
}

impl<'a> ExactRequest<'a> {
    pub fn of(request: &'a Request) -> Result<Self, NoRule> {
        let method = request.method.as_str();
        if request.overrides.iter().any(|other| other != method) {
            return Err(NoRule::AmbiguousRequest);
        }
        // A rule's methods are in upper case, and an allow rule matches no other spelling.
        if request.path.len() > MAX_PATH || !Request::method_name(method).is_ok_and(|name| name == method) {
            return Err(NoRule::UnwritableRequest);
        }
        let paths = interpretations::all(request.path.as_bytes()).ok_or(NoRule::AmbiguousRequest)?;
        let unwritable = if paths.len() > 1 { NoRule::AmbiguousRequest } else { NoRule::UnwritableRequest };
        let pattern: PathPattern = escaped(&request.path).parse().map_err(|_| unwritable)?;
        let entry = RequestMatch { methods: vec![method.to_owned()], paths: vec![pattern], ..RequestMatch::default() };
        match paths.iter().all(|path| entry.admits(method, path)) {
            true => Ok(Self { method, paths, entry }),
            false => Err(unwritable),
        }
    }

    /// Returns the first request rule that denies any interpretation of the request.
    pub fn first_deny(&self, policy: &Evaluator, domain: &str, port: Port) -> Option<RuleId> {
        let denies = |listed: &RequestMatch| self.paths.iter().any(|path| listed.denies(self.method, path));
        let mut rules = policy.request_rules(domain).filter(|(_, rule)| rule.action == Action::Deny);
        rules.find(|(_, rule)| rule.ports.contains(port) && rule.http.iter().any(denies)).map(|(id, _)| id)
    }

    /// Returns whether every interpretation would get the same credential. If not, no rule can allow the request.
    pub fn has_one_credential(&self, policy: &Evaluator, domain: &str, port: Port) -> bool {
        let mut chosen = self.paths.iter().map(|path| {
            let mut credentials = policy.credentials_for(domain).filter(|(_, listed)| listed.ports.contains(port));
            credentials.find(|(_, listed)| listed.requests.admits(self.method, path)).map(|(index, _)| index)
        });
        let first = chosen.next();
        chosen.all(|other| Some(other) == first)
    }
}

/// Percent-encodes `*`, which a rule would read as a wildcard, and whatever has a meaning in YAML, HTML or a shell. A
/// rule matches the encoded and the plain form alike.
fn escaped(path: &str) -> String {
    let mut text = String::with_capacity(path.len());
    for byte in path.bytes() {
        if byte.is_ascii_alphanumeric() || b"/-._~%:@+,=".contains(&byte) {
            text.push(char::from(byte));
        } else {
            let _ = write!(text, "%{byte:02X}");
        }
    }
    text
}
