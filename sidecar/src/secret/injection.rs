//! A credential with its values filled in, ready to go into requests.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use egress_policy::{Credential, Template};
use hyper::header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE, HeaderName, HeaderValue};
use hyper::{HeaderMap, Request};
use percent_encoding::percent_decode_str;

use super::replace::Pairs;
use super::spelling::{json_escaped, url_encoded};
use super::{MIN_MASKED, Needles, Replacer, Source};

/// Beside a secret password, a shorter user name is taken for a name.
const MIN_SECRET_USERNAME: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Surface {
    Path,
    Query,
    Header,
    Body,
}

/// A value that goes wherever the client wrote a placeholder.
#[derive(Clone, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Substitution {
    /// The value's key.
    pub credential: String,
    pub placeholder: String,
    #[serde(rename = "in")]
    pub surfaces: Vec<Surface>,
}

pub struct Injection {
    headers: Vec<(HeaderName, HeaderValue)>,
    /// Each parameter's name, and its encoded `name=value`.
    query: Vec<(String, String)>,
    substitutions: Vec<(Substitution, Vec<u8>)>,
    /// Its secrets, in each spelling that a response may hold.
    pub needles: Arc<Needles>,
}

/// The parts of a `Basic` header that may be secret, as they are sent and decoded.
fn basic_secrets(header: &[u8], is_secret: impl Fn(&[u8]) -> bool) -> Vec<Vec<u8>> {
    let Some(encoded) = header.strip_prefix(b"Basic ") else { return Vec::new() };
    let mut secrets = vec![encoded.to_vec(), encoded.iter().copied().filter(|byte| *byte != b'=').collect()];
    if let Some(login) = STANDARD.decode(encoded).ok().filter(|_| is_secret(encoded)) {
        let mut parts = login.splitn(2, |byte| *byte == b':');
        secrets.extend(parts.next().filter(|username| username.len() >= MIN_SECRET_USERNAME).map(<[u8]>::to_vec));
        secrets.extend(parts.next().map(<[u8]>::to_vec));
    }
    secrets
}

impl Injection {
    /// The error says which value is missing or unfit, and never holds one.
    pub fn new(credential: &Credential, substitutions: &[Substitution], source: &Source) -> Result<Self, String> {
        let missing = |key: &str| {
            let causes = "it is absent, blank, over 16 KiB, or in a file that this user cannot read";
            format!("the source `{}` has no value for `{key}`: {causes}", credential.source)
        };
        let unfit = |key: &str| {
            format!("`{key}` in the source `{}` holds a line break or another control character", credential.source)
        };
        let is_unfit = |key: &&str| source.get(key).is_some_and(|value| HeaderValue::from_bytes(value).is_err());
        if let Some(key) = credential.keys().into_iter().find(is_unfit) {
            return Err(unfit(key));
        }
        let fill = |template: &Template| template.fill(|key| source.get(key)).map_err(missing);
        let mut secrets: Vec<Vec<u8>> = Vec::new();
        let mut headers = Vec::new();
        for (name, template) in &credential.headers {
            headers.push((name.as_str(), fill(template)?));
        }
        if let Some((username, password)) = &credential.basic {
            let (user, pass) = (fill(username)?, fill(password)?);
            let login = STANDARD.encode([user.as_slice(), b":", &pass].concat());
            headers.push((AUTHORIZATION.as_str(), format!("Basic {login}").into()));
            let is_secret = password.keys().next().is_none() || user.len() >= MIN_SECRET_USERNAME;
            let keys = username.keys().filter(|_| is_secret).chain(password.keys());
            secrets.extend(keys.filter_map(|key| source.get(key)).map(<[u8]>::to_vec));
        }
        let keys = credential.headers.iter().chain(&credential.query).flat_map(|(_, template)| template.keys());
        secrets.extend(keys.filter_map(|key| source.get(key)).map(<[u8]>::to_vec));

        let mut injection = Self {
            headers: Vec::new(),
            query: Vec::new(),
            substitutions: Vec::new(),
            needles: Arc::new(Needles::new(Vec::new())),
        };
        for (name, value) in headers {
            secrets.extend(basic_secrets(&value, |encoded| source.0.values().any(|it| it == encoded)));
            let (name, mut value) =
                name.parse().ok().zip(HeaderValue::from_bytes(value.trim_ascii()).ok()).ok_or_else(|| unfit(name))?;
            // HTTP/2 then keeps it out of the table that the client's own headers are compressed against.
            value.set_sensitive(true);
            injection.headers.push((name, value));
        }
        for (name, template) in &credential.query {
            let pair = [url_encoded(name.as_bytes()), url_encoded(&fill(template)?)].join(&b'=');
            injection.query.push((name.clone(), String::from_utf8_lossy(&pair).into_owned()));
        }
        for substitution in substitutions {
            let value = source.get(&substitution.credential).ok_or_else(|| missing(&substitution.credential))?;
            if substitution.surfaces.contains(&Surface::Header) && HeaderValue::from_bytes(value).is_err() {
                return Err(unfit(&substitution.credential));
            }
            secrets.push(value.to_vec());
            injection.substitutions.push((substitution.clone(), value.to_vec()));
        }
        // A server drops the spaces around a value, and would give back the rest.
        let secrets = secrets.iter().map(|secret| secret.trim_ascii()).filter(|secret| secret.len() >= MIN_MASKED);
        injection.needles = Arc::new(Needles::of_secrets(secrets));
        Ok(injection)
    }

    /// For a request whose target is a path. `None` if that would grow too long.
    pub fn apply<B>(&self, request: &mut Request<B>) -> Option<()> {
        if let Some(mut replacer) = self.replacer(Surface::Header, <[u8]>::to_vec) {
            let headers = request.headers_mut().iter_mut();
            for (_, value) in headers.filter(|(name, _)| Credential::header_name(name.as_str()).is_ok()) {
                *value = HeaderValue::from_bytes(&replacer.push(value.as_bytes(), true)).ok()?;
                value.set_sensitive(true);
            }
        }
        for (name, value) in &self.headers {
            request.headers_mut().insert(name, value.clone());
        }
        if !self.query.is_empty() || !self.substitutions.is_empty() {
            *request.uri_mut() = self.target(request.uri().path(), request.uri().query()).parse().ok()?;
        }
        Some(())
    }

    fn target(&self, path: &str, query: Option<&str>) -> String {
        let replaced = |surface, text: &str| match self.replacer(surface, url_encoded) {
            Some(mut replacer) => String::from_utf8_lossy(&replacer.push(text.as_bytes(), true)).into_owned(),
            None => text.to_owned(),
        };
        let (path, query) = (replaced(Surface::Path, path), query.map(|query| replaced(Surface::Query, query)));
        let is_ours = |pair: &str| {
            let name = percent_decode_str(pair.split('=').next().unwrap_or(pair)).decode_utf8_lossy();
            self.query.iter().any(|(ours, _)| *ours == name)
        };
        let theirs = query.iter().flat_map(|query| query.split('&')).filter(|pair| !is_ours(pair));
        // Ours go first, so that nothing the client wrote can take them into a value of its own.
        let pairs: Vec<&str> = self.query.iter().map(|(_, pair)| pair.as_str()).chain(theirs).collect();
        if pairs.is_empty() { path } else { format!("{path}?{}", pairs.join("&")) }
    }

    /// For the body of a request with these headers. A compressed or multipart body is left as it is.
    pub fn body_replacer(&self, headers: &HeaderMap) -> Option<Replacer> {
        if self.substitutions.is_empty() || headers.get(CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
            return None;
        }
        let kind =
            headers.get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok()).unwrap_or_default().to_ascii_lowercase();
        match kind.split(';').next().unwrap_or_default().trim() {
            kind if kind.starts_with("multipart/") => None,
            kind if kind == "application/json" || kind.ends_with("+json") => self.replacer(Surface::Body, json_escaped),
            "application/x-www-form-urlencoded" => self.replacer(Surface::Body, url_encoded),
            _ => self.replacer(Surface::Body, <[u8]>::to_vec),
        }
    }

    /// A client encodes a placeholder as it would the value, so both spellings of it count.
    fn replacer(&self, surface: Surface, encode: fn(&[u8]) -> Vec<u8>) -> Option<Replacer> {
        let mut pairs = Pairs::new();
        for (substitution, value) in self.substitutions.iter().filter(|(it, _)| it.surfaces.contains(&surface)) {
            let placeholder = substitution.placeholder.as_bytes();
            pairs.extend([placeholder.to_vec(), encode(placeholder)].map(|spelling| (spelling, encode(value))));
        }
        (!pairs.is_empty()).then(|| Replacer::new(pairs))
    }
}
