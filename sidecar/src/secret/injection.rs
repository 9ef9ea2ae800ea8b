//! Fills a credential's templates with its secret values, and adds the result to requests.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use egress_policy::{Credential, Template};
use hyper::header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, HeaderName, HeaderValue};
use hyper::{HeaderMap, Request};
use percent_encoding::percent_decode_str;

use super::encodings::{json_escaped, url_encoded};
use super::replace::Placeholders;
use super::{MIN_MASKED, Replacer, SecretPatterns, Source};

/// If the password is a secret, a user name shorter than this is assumed to be public, and is not masked.
const MIN_SECRET_USERNAME: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Surface {
    Path,
    Query,
    Header,
    Body,
}

/// A secret value that replaces a placeholder wherever the client wrote it.
#[derive(Clone, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Substitution {
    /// The key of the secret value.
    pub credential: String,
    pub placeholder: String,
    #[serde(rename = "in")]
    pub surfaces: Vec<Surface>,
}

pub struct Injection {
    headers: Vec<(HeaderName, HeaderValue)>,
    /// The name of each query parameter, and its encoded `name=value` pair.
    query: Vec<(String, String)>,
    substitutions: Vec<(Substitution, Vec<u8>)>,
    /// The credential's secrets, in every encoding in which a response may contain them.
    pub patterns: Arc<SecretPatterns>,
}

/// Returns the parts of a `Basic` header that may be secret, both encoded and decoded.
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
    /// Fills in the credential. An error names the value that is missing or invalid, and never contains a secret.
    pub fn new(credential: &Credential, substitutions: &[Substitution], source: &Source) -> Result<Self, String> {
        let missing = |key: &str| {
            let causes = "it is absent, blank, over 16 KiB, or in a file that this user cannot read";
            format!("the source `{}` has no value for `{key}`: {causes}", credential.source)
        };
        let invalid = |key: &str| {
            format!("`{key}` in the source `{}` holds a line break or another control character", credential.source)
        };
        let is_invalid = |key: &&str| source.get(key).is_some_and(|value| HeaderValue::from_bytes(value).is_err());
        if let Some(key) = credential.keys().into_iter().find(is_invalid) {
            return Err(invalid(key));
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
            patterns: Arc::new(SecretPatterns::new(Vec::new())),
        };
        for (name, value) in headers {
            secrets.extend(basic_secrets(&value, |encoded| source.0.values().any(|known| known == encoded)));
            let (name, mut value) =
                name.parse().ok().zip(HeaderValue::from_bytes(value.trim_ascii()).ok()).ok_or_else(|| invalid(name))?;
            // This keeps the value out of HTTP/2's compression table, where the client could guess it with headers of
            // its own.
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
                return Err(invalid(&substitution.credential));
            }
            secrets.push(value.to_vec());
            injection.substitutions.push((substitution.clone(), value.to_vec()));
        }
        // Secrets are trimmed, because a server drops the spaces around a value and would echo only the rest.
        let secrets = secrets.iter().map(|secret| secret.trim_ascii()).filter(|secret| secret.len() >= MIN_MASKED);
        injection.patterns = Arc::new(SecretPatterns::of_secrets(secrets));
        Ok(injection)
    }

    /// Adds the credential to a request whose target is a path. Returns `None` if the request would become too long, or
    /// if a value would change the meaning of its path.
    pub fn apply<B>(&self, request: &mut Request<B>) -> Option<()> {
        if let Some(placeholders) = self.placeholders(Surface::Header, <[u8]>::to_vec) {
            let headers = request.headers_mut().iter_mut();
            for (_, value) in headers.filter(|(name, _)| Credential::header_name(name.as_str()).is_ok()) {
                *value = HeaderValue::from_bytes(&placeholders.replaced(value.as_bytes())?).ok()?;
                value.set_sensitive(true);
            }
        }
        for (name, value) in &self.headers {
            request.headers_mut().insert(name, value.clone());
        }
        if !self.query.is_empty() || !self.substitutions.is_empty() {
            *request.uri_mut() = self.target(request.uri().path(), request.uri().query())?.parse().ok()?;
        }
        Some(())
    }

    fn target(&self, requested_path: &str, query: Option<&str>) -> Option<String> {
        let replaced = |surface, text: &str| match self.placeholders(surface, url_encoded) {
            Some(placeholders) => String::from_utf8(placeholders.replaced(text.as_bytes())?).ok(),
            None => Some(text.to_owned()),
        };
        let path =
            replaced(Surface::Path, requested_path).filter(|path| path == requested_path || !is_ambiguous(path))?;
        let query = query.map_or(Some(None), |query| replaced(Surface::Query, query).map(Some))?;
        let is_injected = |pair: &str| {
            let name = percent_decode_str(pair.split('=').next().unwrap_or(pair)).decode_utf8_lossy();
            self.query.iter().any(|(injected, _)| *injected == name)
        };
        let from_client = query.iter().flat_map(|query| query.split('&')).filter(|pair| !is_injected(pair));
        // The injected parameters go first, so that nothing that the client wrote can make them part of another value.
        let pairs: Vec<&str> = self.query.iter().map(|(_, pair)| pair.as_str()).chain(from_client).collect();
        Some(if pairs.is_empty() { path } else { format!("{path}?{}", pairs.join("&")) })
    }

    /// Returns the replacer for the body of a request with these headers. A compressed, multipart or long body is left
    /// unchanged.
    pub fn body_replacer(&self, headers: &HeaderMap) -> Option<Replacer> {
        let words = |name| {
            let values = headers.get_all(name).into_iter();
            values.map(|value| String::from_utf8_lossy(value.as_bytes()).trim().to_ascii_lowercase())
        };
        if self.substitutions.is_empty()
            || words(CONTENT_ENCODING).any(|coding| !coding.is_empty() && coding != "identity")
            || words(CONTENT_TYPE).any(|kind| kind.starts_with("multipart/"))
            || words(CONTENT_LENGTH).any(|length| length.parse().is_ok_and(|bytes: usize| bytes > Replacer::MAX_BODY))
        {
            return None;
        }
        let kind = words(CONTENT_TYPE).next().unwrap_or_default();
        let encode: fn(&[u8]) -> Vec<u8> = match kind.split(';').next().unwrap_or_default().trim() {
            kind if kind == "application/json" || kind.ends_with("+json") => json_escaped,
            "application/x-www-form-urlencoded" => url_encoded,
            _ => <[u8]>::to_vec,
        };
        self.placeholders(Surface::Body, encode).map(Replacer::new)
    }

    /// Returns the placeholders for one part of a request. Only the values are encoded, so a placeholder matches only
    /// in its literal form.
    fn placeholders(&self, surface: Surface, encode: fn(&[u8]) -> Vec<u8>) -> Option<Placeholders> {
        let here = self.substitutions.iter().filter(|(substitution, _)| substitution.surfaces.contains(&surface));
        Placeholders::new(
            here.map(|(substitution, value)| (substitution.placeholder.clone().into(), encode(value))).collect(),
        )
    }
}

/// Returns whether a server could split the path into different segments than the policy saw before the placeholders
/// were replaced.
fn is_ambiguous(path: &str) -> bool {
    const MAX_DECODINGS: usize = 10;
    let (mut path, segments) = (path.to_owned(), path.split('/').count());
    for _ in 0..MAX_DECODINGS {
        if path.contains('\\') || path.split('/').count() != segments || path.split('/').any(|segment| segment == "..")
        {
            return true;
        }
        let decoded = percent_decode_str(&path).decode_utf8_lossy().into_owned();
        if decoded == path {
            return false;
        }
        path = decoded;
    }
    true
}
