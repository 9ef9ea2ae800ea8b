//! HTTP requests, and the methods and paths by which a rule or a credential picks them.

use std::fmt;
use std::str::FromStr;

use crate::Invalid;
use crate::path::{self, Reading};
use crate::url::UrlParts;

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

/// A path, or every path that starts with it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PathPattern {
    written: String,
    is_prefix: bool,
    /// As a server that keeps `%2F` reads it, and as one that decodes it.
    kept: Vec<u8>,
    decoded: Vec<u8>,
}

impl FromStr for PathPattern {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let invalid = |help: &str| Err(Invalid::new(format!("`{text}` is not a path that a rule can match"), help));
        let (stem, is_prefix) = text.strip_suffix('*').map_or((text, false), |stem| (stem, true));
        if !stem.starts_with('/') {
            return invalid("start it with `/`, as in `/repos/acme/*`");
        }
        if stem.contains('*') {
            return invalid("a `*` stands only at the end, where it means any rest; for the character, write `%2A`");
        }
        if stem.contains(['?', '#']) {
            return invalid("the query is never matched, so leave it out");
        }
        // A prefix may end in the middle of a name, such as `/.git`.
        let whole = if is_prefix { format!("{stem}x") } else { stem.to_owned() };
        if !path::is_settled(whole.as_bytes()) {
            return invalid(
                "servers read `.`, `..`, `//`, `;`, `\\` and control characters differently; leave them out",
            );
        }
        let kept = path::spelled(stem.as_bytes());
        Ok(Self { written: text.to_owned(), is_prefix, decoded: path::decoded(&kept), kept })
    }
}

impl PathPattern {
    /// The text before any `*`.
    pub fn stem(&self) -> &str {
        self.written.trim_end_matches('*')
    }

    pub fn is_prefix(&self) -> bool {
        self.is_prefix
    }

    fn matches(&self, reading: &Reading) -> bool {
        let matches = |own: &[u8]| if self.is_prefix { reading.bytes.starts_with(own) } else { reading.bytes == own };
        matches(&self.kept) || (reading.is_decoded && matches(&self.decoded))
    }

    /// As a deny matches: in any letter case, and with `/x/*` covering `/x`.
    fn matches_broadly(&self, reading: &Reading) -> bool {
        let path = reading.bytes.as_slice();
        [&self.kept, &self.decoded].into_iter().any(|own| {
            if !self.is_prefix {
                return path.eq_ignore_ascii_case(own);
            }
            path.get(..own.len()).is_some_and(|start| start.eq_ignore_ascii_case(own))
                || own.strip_suffix(b"/").is_some_and(|folder| path.eq_ignore_ascii_case(folder))
        })
    }
}

impl fmt::Display for PathPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.written)
    }
}

/// The requests that meet every condition given. An empty list is no condition.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct RequestMatch {
    /// In upper case.
    pub methods: Vec<String>,
    pub paths: Vec<PathPattern>,
    /// Only a deny has these two: what it leaves to the rules after it.
    pub not_methods: Vec<String>,
    pub not_paths: Vec<PathPattern>,
}

impl RequestMatch {
    pub(crate) fn has_paths(&self) -> bool {
        !self.paths.is_empty() || !self.not_paths.is_empty()
    }

    pub(crate) fn admits(&self, method: &str, reading: &Reading) -> bool {
        (self.methods.is_empty() || self.methods.iter().any(|listed| listed == method))
            && (self.paths.is_empty() || self.paths.iter().any(|path| path.matches(reading)))
    }

    pub(crate) fn denies(&self, method: &str, reading: &Reading) -> bool {
        (self.methods.is_empty() || self.methods.iter().any(|listed| listed.eq_ignore_ascii_case(method)))
            && (self.paths.is_empty() || self.paths.iter().any(|path| path.matches_broadly(reading)))
            && !self.not_methods.iter().any(|listed| listed == method)
            && !self.not_paths.iter().any(|path| path.matches(reading))
    }
}

/// `GET HEAD /a /b/*`, or `any request`.
impl fmt::Display for RequestMatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = |methods: &[String], paths: &[PathPattern]| {
            methods.iter().cloned().chain(paths.iter().map(ToString::to_string)).collect::<Vec<_>>().join(" ")
        };
        let (listed, left_out) = (words(&self.methods, &self.paths), words(&self.not_methods, &self.not_paths));
        f.write_str(if listed.is_empty() { "any request" } else { &listed })?;
        if left_out.is_empty() { Ok(()) } else { write!(f, " but {left_out}") }
    }
}
