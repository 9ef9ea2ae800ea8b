//! Credentials as a policy describes them: which requests get one, and where in them it goes. They hold no secret.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use super::rule::Rule;
use crate::addresses::{Port, PortSet};
use crate::diagnostics::{Invalid, Location};
use crate::requests::RequestMatch;

/// They frame or route a request, so no credential sets them.
const RESERVED_HEADERS: [&str; 16] = [
    "accept-encoding",
    "connection",
    "content-length",
    "content-type",
    "forwarded",
    "host",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-proto",
];

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Credential {
    pub name: String,
    /// What holds the values that its templates name: a Secret, or a folder.
    pub source: String,
    /// Name allows, of which only the names count.
    pub hosts: Vec<Rule>,
    /// The names among `hosts` that it is not for.
    pub not_hosts: Vec<Rule>,
    /// False keeps `*.a.com` from matching `a.com`, whatever the policy's `wildcardApex`.
    pub wildcard_apex: bool,
    pub ports: PortSet,
    pub requests: RequestMatch,
    pub headers: Vec<(String, Template)>,
    pub query: Vec<(String, Template)>,
    /// The user name and the password.
    pub basic: Option<(Template, Template)>,
    /// Variables that hold [`Self::PLACEHOLDER`] in the workload.
    pub env: Vec<String>,
    /// Without its values, a request goes on as the client sent it.
    pub fails_open: bool,
    /// The `ref` of its binding, if it was read from sandbox0's format. It is not written out.
    #[doc(hidden)]
    pub binding_ref: Option<String>,
    pub location: Location,
}

impl Credential {
    pub const PLACEHOLDER: &str = "egress-placeholder";

    pub fn new(name: String, source: String, hosts: Vec<Rule>, location: Location) -> Self {
        Self {
            name,
            source,
            hosts,
            not_hosts: Vec::new(),
            wildcard_apex: true,
            ports: PortSet::single(Port::tcp(443)),
            requests: RequestMatch::default(),
            headers: Vec::new(),
            query: Vec::new(),
            basic: None,
            env: Vec::new(),
            fails_open: false,
            binding_ref: None,
            location,
        }
    }

    /// The keys that it takes from its source.
    pub fn keys(&self) -> BTreeSet<&str> {
        let basic = self.basic.iter().flat_map(|(username, password)| [username, password]);
        let templates = self.headers.iter().chain(&self.query).map(|(_, template)| template).chain(basic);
        templates.flat_map(Template::keys).collect()
    }

    /// Reads the name of a source or of one of its keys. Each is also the name of a file.
    pub fn file_name(text: &str) -> Result<String, Invalid> {
        let is_legal = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        if text.is_empty() || text.len() > 253 || text.starts_with('.') || !text.bytes().all(is_legal) {
            let help = "use letters, digits, `-`, `_` and `.`, with no `.` first";
            return Err(Invalid::new(format!("`{text}` cannot name a source or a key"), help));
        }
        Ok(text.to_owned())
    }

    /// Reads the name of a header that a credential may set.
    pub fn header_name(text: &str) -> Result<String, Invalid> {
        let is_legal = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
        if text.is_empty() || text.len() > 256 || !text.bytes().all(is_legal) {
            return Err(Invalid::new(format!("`{text}` is not a header's name"), "write one such as `X-Api-Key`"));
        }
        if RESERVED_HEADERS.iter().any(|reserved| reserved.eq_ignore_ascii_case(text)) {
            let help = "it frames or routes the request; use the header that the host reads its key from";
            return Err(Invalid::new(format!("a credential cannot set `{text}`"), help));
        }
        Ok(text.to_owned())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Part {
    Text(String),
    Key(String),
}

/// Text in which `{{.key}}` stands for a value of a source.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Template(Vec<Part>);

impl Template {
    /// `prefix`, and then one value.
    pub fn of_key(prefix: &str, key: &str) -> Self {
        Self(vec![Part::Text(prefix.to_owned()), Part::Key(key.to_owned())])
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|part| if let Part::Key(key) = part { Some(key.as_str()) } else { None })
    }

    /// The error is the first key that has no value.
    pub fn fill<'a>(&self, value_of: impl Fn(&str) -> Option<&'a [u8]>) -> Result<Vec<u8>, &str> {
        let mut filled = Vec::new();
        for part in &self.0 {
            match part {
                Part::Text(text) => filled.extend_from_slice(text.as_bytes()),
                Part::Key(key) => filled.extend_from_slice(value_of(key).ok_or(key.as_str())?),
            }
        }
        Ok(filled)
    }
}

/// No error quotes the text, in which someone may have written a secret.
impl FromStr for Template {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text.contains(char::is_control) {
            return Err(Invalid::new("this template holds a line break or another control character", "remove it"));
        }
        let unknown = || Invalid::new("a template takes only `{{.key}}`", "write one such as \"Bearer {{.token}}\"");
        let (mut parts, mut rest) = (Vec::new(), text);
        while let Some((before, after)) = rest.split_once("{{") {
            let (action, after) = after.split_once("}}").ok_or_else(unknown)?;
            let key = action.trim().strip_prefix('.').and_then(|key| Credential::file_name(key).ok());
            parts.extend([Part::Text(before.to_owned()), Part::Key(key.ok_or_else(unknown)?)]);
            rest = after;
        }
        parts.push(Part::Text(rest.to_owned()));
        Ok(Self(parts))
    }
}

impl fmt::Display for Template {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|part| match part {
            Part::Text(text) => f.write_str(text),
            Part::Key(key) => write!(f, "{{{{.{key}}}}}"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn templates_take_keys_and_no_other_action() {
        let template: Template = "a {{.user}}:{{ .api-key }}}".parse().unwrap();
        assert_eq!(template.to_string(), "a {{.user}}:{{.api-key}}}");
        assert_eq!(template.fill(|_| Some(b"{{.x}}")).unwrap(), b"a {{.x}}:{{.x}}}");
        assert_eq!(template.fill(|key| (key == "user").then_some(b"u")), Err("api-key"));
        for text in ["{{token}}", "{{.a | b}}", "{{.}}", "{{.a", "{{../x}}", "{{.a/b}}", "{{- .a}}", "a\r\nB: c"] {
            assert!(text.parse::<Template>().is_err(), "{text}");
        }
    }
}
