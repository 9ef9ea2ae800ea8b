//! Applies the request rules to each request for a domain that has them, and selects the request's credential.

use std::sync::Arc;

use egress_policy::{DomainName, Port, Request};
use hyper::header::HeaderName;

use super::Connection;
use super::admission::Refusal;
use super::request_line::RequestLine;
use super::route::Route;
use crate::audit::{Event, Layer};
use crate::decision::{PolicySnapshot, Reason};
use crate::secret::Injection;

/// The longest HTTP method that is accepted, in bytes.
pub const MAX_METHOD: usize = 24;
/// Many servers use the method in one of these headers instead of the request's own method.
const METHOD_OVERRIDES: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];
/// Some servers use the path in one of these headers instead of the request's own path.
const PATH_OVERRIDES: [&str; 2] = ["x-original-url", "x-rewrite-url"];

/// A request that the policy allowed. It counts as in progress for as long as this value exists.
pub struct AllowedRequest {
    route: Arc<Route>,
    request: Request,
    /// The name of the credential that was added to the request.
    credential: Option<String>,
    pub injection: Option<Arc<Injection>>,
}

impl AllowedRequest {
    /// Returns whether a new policy still allows the request, and would still give it the same credential.
    pub fn is_still_allowed(&self, snapshot: &PolicySnapshot) -> bool {
        let Some(name) = self.route.name.as_ref().filter(|_| self.route.is_decrypted(snapshot)) else {
            return self.credential.is_none();
        };
        let endpoint = self.route.endpoint;
        let ruling = snapshot.evaluator.request(name, Port::tcp(endpoint.port), endpoint.address, &self.request);
        let credential = snapshot.credential(&ruling).map(|(credential, _)| &credential.name);
        ruling.decision.verdict.passes() && (self.credential.is_none() || self.credential.as_ref() == credential)
    }
}

/// Compares header names with `_` treated as `-`, as servers do that pass headers on in the style of CGI.
fn is_one_of(names: &[&str], header: &HeaderName) -> bool {
    let read = || header.as_str().bytes().map(|byte| if byte == b'_' { b'-' } else { byte });
    names.iter().any(|name| name.len() == header.as_str().len() && name.bytes().eq(read()))
}

/// Converts a request into the form that the evaluator checks. The result is stored while the request is in progress,
/// so the number and length of method overrides are limited.
fn to_evaluate<B>(request: &hyper::Request<B>, is_plain: bool) -> Result<Request, Refusal> {
    let mut to_evaluate = Request::new(request.method().as_str(), request.uri().path(), is_plain);
    for (_, value) in request.headers().iter().filter(|(name, _)| is_one_of(&METHOD_OVERRIDES, name)) {
        for method in String::from_utf8_lossy(value.as_bytes()).to_ascii_uppercase().split(',').map(str::trim) {
            if to_evaluate.overrides.iter().any(|known| known == method) {
                continue;
            }
            if method.len() > MAX_METHOD || to_evaluate.overrides.len() == METHOD_OVERRIDES.len() {
                return Err(Refusal::Malformed);
            }
            to_evaluate.overrides.push(method.to_owned());
        }
    }
    Ok(to_evaluate)
}

impl Connection {
    /// Checks and logs a request on the connection's current route. Returns `None` if requests on that route are not
    /// checked individually.
    pub(super) fn filter_request<B>(
        &self,
        request: &hyper::Request<B>,
        is_plain: bool,
    ) -> Result<Option<AllowedRequest>, Refusal> {
        let (snapshot, route) = (self.policy.get(), self.route.lock().clone().ok_or(Refusal::Blocked)?);
        let cached_decision = self.cached_decision(&route, &snapshot);
        let Some(scope) = &cached_decision.requests else { return Ok(None) };
        let (endpoint, to_evaluate) = (route.endpoint, to_evaluate(request, is_plain)?);
        // Path overrides are refused only for domains with request rules or credentials. Under `decrypt: all`, most
        // domains have none to bypass.
        let has_rules = || {
            route
                .name
                .as_ref()
                .is_some_and(|name| snapshot.evaluator.request_ports(name).contains(Port::tcp(endpoint.port)))
        };
        let has_path_override = request.headers().keys().any(|name| is_one_of(&PATH_OVERRIDES, name)) && has_rules();
        let ruling = snapshot.evaluator.request_within(scope, &to_evaluate);
        drop(cached_decision);
        let cause = match ruling.is_ambiguous {
            true => Reason::AmbiguousRequest.into(),
            false => snapshot.cause(ruling.decision.basis),
        };
        let mut event = Event::new(Layer::Http, ruling.decision.verdict, cause).on(Port::tcp(endpoint.port));
        (event.host, event.address) = (route.name.clone(), endpoint.address);
        let mut outcome = if ruling.decision.verdict.passes() { Ok(()) } else { Err(Refusal::Blocked) };

        // A secret may go only to the host that the client named. TLS proves the server's identity. For plain HTTP,
        // only the DNS answer can.
        let is_verified_host = route.host.as_ref().map(DomainName::as_str) == route.name.as_deref()
            && (route.address_verified || !is_plain);
        let mut allowed_request = AllowedRequest { route, request: to_evaluate, credential: None, injection: None };
        match snapshot.credential(&ruling).filter(|_| is_verified_host) {
            _ if outcome.is_ok() && has_path_override => {
                event.block_for(Reason::AmbiguousRequest);
                outcome = Err(Refusal::Blocked);
            }
            Some((credential, Ok(injection))) => {
                (allowed_request.credential, allowed_request.injection) =
                    (Some(credential.name.clone()), Some(Arc::clone(injection)));
                event.credential = allowed_request.credential.clone();
            }
            Some((credential, Err(_))) if !credential.fails_open => {
                event.block_for(Reason::MissingCredential);
                (event.credential, outcome) = (Some(credential.name.clone()), Err(Refusal::NoCredential));
            }
            _ => {}
        }
        self.record(&mut event, Some(RequestLine::new(request.method(), request.uri())));
        outcome.map(|()| Some(allowed_request))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn request_keeps_little_of_a_long_method_override() {
        let overrides = |value: &str| {
            let request = hyper::Request::post("/").header("x-http-method", value).body(()).unwrap();
            to_evaluate(&request, false).ok().map(|to_evaluate| to_evaluate.overrides)
        };
        let repeated = overrides(&["get, Put"; 5000].join(",")).unwrap();
        assert!(repeated == ["GET", "PUT"] && repeated.capacity() < 10);
        assert_eq!([overrides("a,b,c,d"), overrides(&"a".repeat(MAX_METHOD + 1))], [None, None]);
    }
}
