//! Validates one binding of OpenSandbox's credential vault by OpenSandbox's rules, and converts it into a credential.

use egress_policy::{Action, Credential, DomainPattern, PathPattern, Port, PortSet, Request, Rule, Target, Template};
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::secret::Substitution;

const DEFAULT_METHODS: [&str; 5] = ["GET", "POST", "PUT", "PATCH", "DELETE"];
const SOURCE: &str = "credential-vault";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BindingRequest {
    name: String,
    #[serde(rename = "match")]
    scope: Scope,
    auth: Auth,
}

#[derive(Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Scope {
    schemes: Option<Vec<String>>,
    /// This field is accepted but not used, because the scheme determines the port.
    #[serde(skip_serializing)]
    ports: Option<Vec<u16>>,
    hosts: Vec<String>,
    methods: Option<Vec<String>>,
    paths: Option<Vec<String>>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct Auth {
    #[serde(rename = "type", default)]
    kind: String,
    credential: Option<String>,
    name: Option<String>,
    headers: Option<Vec<Header>>,
    substitutions: Option<Vec<Substitution>>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct Header {
    name: String,
    credential: String,
}

#[derive(Clone)]
pub struct Binding {
    /// The binding's `match`, with its defaults filled in.
    scope: Scope,
    auth: Auth,
    credential: Credential,
}

/// Parses each entry of `list`, or of `default` if the list is empty. It rewrites the list in normalized form, without
/// duplicates.
fn normalise<T: ToString>(
    list: &mut Vec<String>,
    default: &[&str],
    read: impl Fn(&str) -> Result<T, String>,
) -> Result<Vec<T>, String> {
    let written =
        if list.is_empty() { default.iter().map(|entry| (*entry).to_owned()).collect() } else { std::mem::take(list) };
    let mut values = Vec::new();
    for text in written {
        let value = read(text.trim())?;
        if !list.contains(&value.to_string()) {
            list.push(value.to_string());
            values.push(value);
        }
    }
    Ok(values)
}

fn scheme(text: &str) -> Result<String, String> {
    let scheme = Some(text.to_ascii_lowercase()).filter(|scheme| scheme == "http" || scheme == "https");
    scheme.ok_or_else(|| format!("the scheme {text:?} is neither http nor https"))
}

fn host(text: &str) -> Result<DomainPattern, String> {
    let pattern = text
        .parse::<DomainPattern>()
        .ok()
        .filter(|pattern| pattern.base.as_str().contains('.') && !pattern.is_starred());
    pattern.ok_or_else(|| format!("the host {text:?} is not a full domain name, or `*.` and one"))
}

impl Auth {
    fn headers(&self) -> Result<Vec<(String, Template)>, String> {
        let header = |name: &str, prefix: &str, key: &str| {
            let name = Credential::header_name(name.trim()).map_err(|invalid| invalid.to_string())?;
            Ok((name, Template::of_key(prefix, key.trim())))
        };
        let custom = self.headers.as_deref().unwrap_or_default();
        let headers: Vec<Result<_, String>> = match (self.kind.trim(), &self.credential, &self.name, custom) {
            ("bearer", Some(key), None, []) => vec![header("Authorization", "Bearer ", key)],
            ("basic", Some(key), None, []) => vec![header("Authorization", "Basic ", key)],
            ("apiKey", Some(key), Some(name), []) => vec![header(name, "", key)],
            ("customHeaders", None, None, [_, ..]) => {
                custom.iter().map(|entry| header(&entry.name, "", &entry.credential)).collect()
            }
            ("passthrough", None, None, []) => Vec::new(),
            ("", ..) => {
                return Err(
                    "`auth` with no `type` is for the source type `exchange`, which is not supported".to_owned()
                );
            }
            _ => {
                return Err("`auth` is `bearer` or `basic` with `credential`, `apiKey` with `name` too, \
                            `customHeaders` with `headers`, or `passthrough`"
                    .to_owned());
            }
        };
        let headers = headers.into_iter().collect::<Result<Vec<_>, _>>()?;
        let names: std::collections::BTreeSet<String> =
            headers.iter().map(|(name, _)| name.to_ascii_lowercase()).collect();
        if names.len() < headers.len() { Err("a header is given twice".to_owned()) } else { Ok(headers) }
    }

    fn check_substitutions(&mut self) -> Result<(), String> {
        let mut seen = Vec::new();
        for substitution in self.substitutions.iter_mut().flatten() {
            substitution.credential = substitution.credential.trim().to_owned();
            let placeholder = &substitution.placeholder;
            if placeholder.trim().is_empty() || substitution.surfaces.is_empty() {
                return Err("a substitution needs a `placeholder`, and a surface under `in`".to_owned());
            }
            let own: Vec<_> = substitution.surfaces.iter().map(|surface| (placeholder.clone(), *surface)).collect();
            if own.iter().any(|pair| seen.contains(pair)) {
                return Err(format!("the placeholder {placeholder:?} is given twice for one surface"));
            }
            seen.extend(own);
        }
        Ok(())
    }
}

impl Binding {
    pub fn read(written: BindingRequest) -> Result<(String, Self), String> {
        let name = written.name.trim().to_owned();
        let binding = Self::of(name.clone(), written.scope, written.auth);
        Ok((name.clone(), binding.map_err(|why| format!("the binding {name:?}: {why}"))?))
    }

    fn of(name: String, mut scope: Scope, mut auth: Auth) -> Result<Self, String> {
        if scope.hosts.is_empty() || scope.ports.iter().flatten().any(|port| ![80, 443].contains(port)) {
            return Err("`match` needs `hosts`, and takes no port but 80 and 443".to_owned());
        }
        let location = egress_policy::Source::new(SOURCE, "").locate(0..0);
        let allow = |pattern| {
            Rule::new(Action::Allow, Target::Name { pattern, within: Vec::new() }, PortSet::all(), location.clone())
        };
        let hosts = normalise(&mut scope.hosts, &[], host)?.into_iter().map(allow).collect();
        let mut credential = Credential::new(name, SOURCE.to_owned(), hosts, location);
        credential.wildcard_apex = false;
        let schemes = normalise(scope.schemes.get_or_insert_default(), &["https"], scheme)?;
        let ports = schemes.iter().map(|scheme| Port::tcp(if scheme == "http" { 80 } else { 443 }));
        credential.ports = PortSet::from_ranges(ports.map(|port| (port, port)));
        credential.requests.methods = normalise(scope.methods.get_or_insert_default(), &DEFAULT_METHODS, |text| {
            Request::method_name(text).map_err(|invalid| invalid.to_string())
        })?;
        credential.requests.paths = normalise(scope.paths.get_or_insert_default(), &["/*"], |text| {
            text.parse::<PathPattern>().map_err(|invalid| invalid.to_string())
        })?;
        credential.headers = auth.headers()?;
        auth.check_substitutions()?;
        Ok(Self { scope, auth, credential })
    }

    /// Returns the binding as a credential for either its wildcard hosts or its exact hosts.
    pub fn credential(&self, wildcard: bool) -> Credential {
        let mut credential = self.credential.clone();
        credential.hosts.retain(|host| host.pattern().is_some_and(|pattern| pattern.wildcard == wildcard));
        credential
    }

    pub fn substitutions(&self) -> &[Substitution] {
        self.auth.substitutions.as_deref().unwrap_or_default()
    }

    /// Returns whether some request matches both bindings while neither takes precedence. An exact host takes
    /// precedence over a wildcard.
    pub fn is_ambiguous_with(&self, other: &Self) -> bool {
        let (own, others) = (&self.credential, &other.credential);
        let covers_host = |outer: &Rule, inner: &Rule| {
            outer.pattern().zip(inner.pattern()).is_some_and(|(outer, inner)| {
                let is_below =
                    || egress_policy::parents(inner.base.as_str()).any(|parent| parent == outer.base.as_str());
                outer == inner || (outer.wildcard && inner.wildcard && is_below())
            })
        };
        let covers_path = |outer: &PathPattern, inner: &PathPattern| {
            // Paths are compared decoded, because `/a` also matches `/%61`. Otherwise the order of the bindings' names
            // would decide between them.
            let [start, path] = [outer, inner].map(|pattern| percent_decode_str(pattern.stem()).collect::<Vec<u8>>());
            start == path || (outer.is_prefix() && path.starts_with(&start))
        };
        own.ports.overlaps(&others.ports)
            && overlap(&own.hosts, &others.hosts, covers_host)
            && overlap(&own.requests.methods, &others.requests.methods, String::eq)
            && overlap(&own.requests.paths, &others.requests.paths, covers_path)
    }

    pub fn to_json(&self, revision: u64) -> Value {
        let auth = match &self.auth.name {
            Some(header) => json!({"type": self.auth.kind.trim(), "name": header.trim()}),
            None => json!({"type": self.auth.kind.trim()}),
        };
        json!({"name": self.credential.name, "revision": revision, "match": self.scope, "auth": auth})
    }
}

fn overlap<T>(own: &[T], others: &[T], covers: impl Fn(&T, &T) -> bool) -> bool {
    own.iter().any(|a| others.iter().any(|b| covers(a, b) || covers(b, a)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn host_may_have_only_a_leading_wildcard() {
        let read = |host: &str| {
            let written = json!({"name": "a", "match": {"hosts": [host]}, "auth": {"type": "passthrough"}});
            Binding::read(serde_json::from_value(written).unwrap())
                .map(|(_, binding)| binding.credential(true).hosts.len())
        };
        assert_eq!(read("*.a.test"), Ok(1));
        for host in ["x*.a.test", "*.*.a.test", "*.x.*.a.test", "@pypi"] {
            assert!(read(host).unwrap_err().contains("not a full domain name"), "{host}");
        }
    }

    #[test]
    fn bindings_for_two_encodings_of_one_path_are_ambiguous() {
        let of = |path: &str| {
            let scope = json!({"hosts": ["a.test"], "paths": [path]});
            let written = json!({"name": "a", "match": scope, "auth": {"type": "passthrough"}});
            Binding::read(serde_json::from_value(written).unwrap()).unwrap().1
        };
        assert_eq!(["/%61/b", "/%61*", "/b"].map(|path| of(path).is_ambiguous_with(&of("/a/*"))), [true, true, false]);
    }
}
