//! HTTP requests, and the methods and paths by which a rule or a credential picks them.

use crate::addresses::UrlParts;
use crate::diagnostics::Invalid;

const MAX_METHOD: usize = 24;

/// What a policy can see of a request.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    pub method: String,
    /// Methods that a header asks the server to use instead. Each must get the same verdict and credential.
    pub overrides: Vec<String>,
    /// As it was sent, less the query.
    pub path: String,
    /// It is sent without TLS.
    pub is_plain: bool,
}

impl Request {
    pub fn new(method: &str, target: &str, is_plain: bool) -> Self {
        let path = target.split(['?', '#']).next().filter(|path| !path.is_empty()).unwrap_or("/");
        Self { method: method.to_owned(), overrides: Vec::new(), path: path.to_owned(), is_plain }
    }

    /// The request that a destination's text stands for: a `GET` of an HTTP URL, or `method` on anything.
    pub fn to(destination: &str, method: Option<&str>) -> Option<Self> {
        let destination = destination.trim();
        let url = UrlParts::split(destination);
        let scheme_port = url.and_then(|url| url.default_port());
        let method = method.or(matches!(scheme_port, Some(80 | 443)).then_some("GET"))?;
        let target = url.map_or("/", |url| url.rest);
        let is_plain = scheme_port.map_or(destination.ends_with(":80"), |port| port == 80);
        Some(Self::new(method, target, is_plain))
    }

    /// Reads a method as a policy writes it, in any letter case.
    pub fn method_name(text: &str) -> Result<String, Invalid> {
        let is_letter = |byte: u8| byte.is_ascii_alphabetic() || byte == b'-' || byte == b'_';
        if text.is_empty() || text.len() > MAX_METHOD || !text.bytes().all(is_letter) {
            let help = "write one such as `GET`, or leave `methods` out to mean any";
            return Err(Invalid::new(format!("`{text}` is not an HTTP method"), help));
        }
        Ok(text.to_ascii_uppercase())
    }
}
