//! Describes the parts of an HTTP request that a policy can match.

use crate::addresses::UrlParts;
use crate::diagnostics::Invalid;

const MAX_METHOD: usize = 24;

/// The parts of an HTTP request that a policy can match.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    pub method: String,
    /// The methods that method-override headers ask the server to use instead. Each must get the same verdict and
    /// credential as `method`.
    pub overrides: Vec<String>,
    /// The path as it was sent, without the query.
    pub path: String,
    /// Whether the request is sent without TLS.
    pub is_plain: bool,
}

impl Request {
    pub fn new(method: &str, target: &str, is_plain: bool) -> Self {
        let path = target.split(['?', '#']).next().filter(|path| !path.is_empty()).unwrap_or("/");
        Self { method: method.to_owned(), overrides: Vec::new(), path: path.to_owned(), is_plain }
    }

    /// Returns the request that `explain` or a test means by a destination. An HTTP URL means a `GET` by default. Any
    /// other destination is a request only if `method` is given.
    pub fn to(destination: &str, method: Option<&str>) -> Option<Self> {
        let destination = destination.trim();
        let url = UrlParts::split(destination);
        let scheme_port = url.and_then(|url| url.default_port());
        let method = method.or(matches!(scheme_port, Some(80 | 443)).then_some("GET"))?;
        let target = url.map_or("/", |url| url.rest);
        let is_plain = scheme_port.map_or(destination.ends_with(":80"), |port| port == 80);
        Some(Self::new(method, target, is_plain))
    }

    /// Parses a method in any letter case, and returns it in upper case.
    pub fn method_name(text: &str) -> Result<String, Invalid> {
        let is_letter = |byte: u8| byte.is_ascii_alphabetic() || byte == b'-' || byte == b'_';
        if text.is_empty() || text.len() > MAX_METHOD || !text.bytes().all(is_letter) {
            let help = "write a method such as `GET`, or leave `methods` out to match every method";
            return Err(Invalid::new(format!("`{text}` is not an HTTP method"), help));
        }
        Ok(text.to_ascii_uppercase())
    }
}
