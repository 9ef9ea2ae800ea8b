//! Defines credentials as a policy describes them: which requests get a secret, and where in the request it goes. These
//! types never contain the secret itself.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use super::rule::Rule;
use crate::addresses::{Port, PortSet};
use crate::diagnostics::{Invalid, Location};
use crate::requests::RequestMatch;

/// These headers determine how a request is framed or routed, so a credential may not set them.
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

/// Says which requests the proxy adds a secret to, and how.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Credential {
    pub name: String,
    /// The name of the Kubernetes Secret or the folder that contains the values for the templates.
    pub source: String,
    /// The domains that get the credential. They are stored as allow rules, of which only the patterns are used.
    pub hosts: Vec<Rule>,
    /// The domains among `hosts` that do not get the credential.
    pub not_hosts: Vec<Rule>,
    /// If this is false, `*.a.com` does not match `a.com`, regardless of the policy's `wildcardApex`.
    pub wildcard_apex: bool,
    pub ports: PortSet,
    pub requests: RequestMatch,
    pub headers: Vec<(String, Template)>,
    pub query: Vec<(String, Template)>,
    /// The user name and the password for HTTP Basic authentication.
    pub basic: Option<(Template, Template)>,
    /// The environment variables that are set to [`Self::PLACEHOLDER`] in the workload.
    pub env: Vec<String>,
    /// Whether a request is forwarded unchanged, instead of rejected, when the source lacks a value.
    pub fails_open: bool,
    /// The `ref` of the credential's binding, if it was read from sandbox0's format. It is not serialized.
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

    /// Returns the keys whose values the credential takes from its source.
    pub fn keys(&self) -> BTreeSet<&str> {
        let basic = self.basic.iter().flat_map(|(username, password)| [username, password]);
        let templates = self.headers.iter().chain(&self.query).map(|(_, template)| template).chain(basic);
        templates.flat_map(Template::keys).collect()
    }

    /// Validates the name of a source or of one of its keys. Both are used as file names.
    pub fn file_name(text: &str) -> Result<String, Invalid> {
        let is_legal = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        if text.is_empty() || text.len() > 253 || text.starts_with('.') || !text.bytes().all(is_legal) {
            let help = "use letters, digits, `-`, `_` and `.`, and do not start with `.`";
            return Err(Invalid::new(format!("`{text}` is not a valid name for a credential's source or key"), help));
        }
        Ok(text.to_owned())
    }

    /// Validates the name of a header that a credential sets.
    pub fn header_name(text: &str) -> Result<String, Invalid> {
        let is_legal = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
        if text.is_empty() || text.len() > 256 || !text.bytes().all(is_legal) {
            return Err(Invalid::new(
                format!("`{text}` is not a valid header name"),
                "write a name such as `X-Api-Key`",
            ));
        }
        if RESERVED_HEADERS.iter().any(|reserved| reserved.eq_ignore_ascii_case(text)) {
            let help = "this header determines how the request is framed or routed; use the header that the \
                server expects its key in";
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

/// Text in which `{{.key}}` is replaced by the value of that key in a credential's source.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Template(Vec<Part>);

impl Template {
    /// Returns the template that consists of `prefix` followed by the value of `key`.
    pub fn of_key(prefix: &str, key: &str) -> Self {
        Self(vec![Part::Text(prefix.to_owned()), Part::Key(key.to_owned())])
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|part| if let Part::Key(key) = part { Some(key.as_str()) } else { None })
    }

    /// Replaces each key by its value. The error is the first key that has no value.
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

/// Errors never quote the text, since someone may have written a secret in it.
impl FromStr for Template {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text.contains(char::is_control) {
            return Err(Invalid::new("this template contains a line break or another control character", "remove it"));
        }
        let unknown = || {
            Invalid::new(
                "a template supports only placeholders of the form `{{.key}}`",
                "write a template such as \"Bearer {{.token}}\"",
            )
        };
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
