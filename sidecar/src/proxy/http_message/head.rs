//! Finds the destination in a request's head, and rewrites the head for the server.

use std::net::IpAddr;

use egress_policy::{DomainName, Host};
use hyper::header::{CONTENT_LENGTH, HOST, HeaderName, HeaderValue, PROXY_AUTHORIZATION, TRANSFER_ENCODING, UPGRADE};
use hyper::http::uri::Scheme;
use hyper::{HeaderMap, Method, Request, Uri};

use crate::proxy::admission::Refusal;
use crate::proxy::request_filter::MAX_METHOD;

/// A `HeaderMap` uses about this much memory for each header, in addition to its text.
const HEADER_OVERHEAD_BYTES: usize = 100;
const PROXY_CONNECTION: HeaderName = HeaderName::from_static("proxy-connection");

/// Estimates the memory that these headers use.
pub fn memory_of(headers: &HeaderMap) -> usize {
    headers.iter().map(|(name, value)| name.as_str().len() + value.len() + HEADER_OVERHEAD_BYTES).sum()
}

/// The destination that a `CONNECT` request or an absolute URL names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub host: Host,
    pub port: u16,
    /// Whether the URL is `https`, so that the proxy must use TLS to the server.
    pub is_secure: bool,
}

#[derive(Debug)]
pub struct Head {
    /// The domain in the `Host` header. It is `None` if the URL contradicts the header, because the server could then
    /// use either.
    pub name: Option<DomainName>,
    pub target: Option<Target>,
    pub is_websocket: bool,
}

/// Parses `host`, `host:port` or `[IPv6 address]:port`.
fn authority(text: &str) -> Option<(Host, Option<u16>)> {
    let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
        Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => {
            (host, Some(port.parse().ok().filter(|port| *port > 0)?))
        }
        Some(_) => return None,
        None => (text, None),
    };
    let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(v6) => Host::Address(IpAddr::V6(v6.parse().ok()?).to_canonical()),
        None if !host.is_ascii() => return None,
        None => host.parse().map(|v4| Host::Address(IpAddr::V4(v4))).or_else(|_| host.parse().map(Host::Name)).ok()?,
    };
    Some((host, port))
}

fn target(method: &Method, uri: &Uri) -> Option<Target> {
    let (host, port) = authority(uri.authority()?.as_str())?;
    let (port, is_secure) = match uri.scheme() {
        None if method == Method::CONNECT => (port?, false),
        _ if method == Method::CONNECT => return None,
        Some(scheme) if *scheme == Scheme::HTTP => (port.unwrap_or(80), false),
        Some(scheme) if *scheme == Scheme::HTTPS => (port.unwrap_or(443), true),
        _ => return None,
    };
    Some(Target { host, port, is_secure })
}

impl Head {
    /// Reads the destination from a request. It also removes any offer to upgrade to a protocol other than WebSocket,
    /// because later requests could not be checked after such an upgrade.
    pub fn read<B>(request: &mut Request<B>) -> Result<Self, Refusal> {
        let (method, headers) = (request.method(), request.headers());
        let is_suspicious_method = method.as_str().len() > MAX_METHOD
            || (method != Method::CONNECT && method.as_str().eq_ignore_ascii_case("CONNECT"));
        let (mut codings, mut hosts) = (headers.get_all(TRANSFER_ENCODING).iter(), headers.get_all(HOST).iter());
        let (coding, host) = (codings.next(), hosts.next());
        let is_suspicious_coding = coding.is_some_and(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"chunked"));
        if is_suspicious_method || is_suspicious_coding || codings.next().is_some() || hosts.next().is_some() {
            return Err(Refusal::Malformed);
        }

        let host = host.and_then(|host| authority(host.to_str().ok()?)).map(|(host, _)| host);
        let target = target(method, request.uri());
        let agrees = match &target {
            Some(target) => Some(&target.host) == host.as_ref() && !target.is_secure,
            None => request.uri().authority().is_none(),
        };
        let name = match host {
            Some(Host::Name(name)) if agrees && method != Method::CONNECT => Some(name),
            _ => None,
        };

        if !headers.contains_key(UPGRADE) {
            return Ok(Self { name, target, is_websocket: false });
        }
        let has_body = coding.is_some() || headers.get(CONTENT_LENGTH).is_some_and(|length| length != "0");
        let may_upgrade = !has_body && target.as_ref().is_none_or(|target| !target.is_secure);
        let offer = headers.get_all(UPGRADE).iter().find(|offer| offer.as_bytes().eq_ignore_ascii_case(b"websocket"));
        let offer = offer.filter(|_| may_upgrade).cloned();
        let is_websocket = offer.is_some();
        match offer {
            Some(offer) => request.headers_mut().insert(UPGRADE, offer),
            None => request.headers_mut().remove(UPGRADE),
        };
        Ok(Self { name, target, is_websocket })
    }

    /// Reads a decrypted request, and rewrites it to have a path and a single `Host` header. That header must match
    /// `host`, the SNI.
    pub fn read_for<B>(request: &mut Request<B>, host: &DomainName) -> Result<Self, Refusal> {
        if request.method() == Method::CONNECT {
            return Err(Refusal::Malformed);
        }
        // Reserve room for `Host` and a credential's headers in a single allocation.
        let _ = request.headers_mut().try_reserve(4);
        let mut is_contradicted = false;
        if let Some(authority) = request.uri().authority() {
            let mut hosts = request.headers().get_all(HOST).iter();
            is_contradicted = hosts.any(|host| !host.as_bytes().eq_ignore_ascii_case(authority.as_str().as_bytes()));
            Self::to_origin_form(request)?;
        }
        let head = Self::read(request)?;
        if is_contradicted || head.name.as_ref() != Some(host) {
            return Err(Refusal::Misdirected);
        }
        Ok(head)
    }

    /// Rewrites a request with an absolute URL into a request for the origin server. `Host` is set to the host that was
    /// checked.
    pub fn to_origin_form<B>(request: &mut Request<B>) -> Result<(), Refusal> {
        let uri = request.uri();
        let host =
            uri.authority().and_then(|host| HeaderValue::from_str(host.as_str()).ok()).ok_or(Refusal::Malformed)?;
        let path = match uri.query() {
            Some(query) => format!("{}?{query}", uri.path()),
            None => uri.path().to_owned(),
        };
        *request.uri_mut() = path.parse().map_err(|_| Refusal::Malformed)?;
        let headers = request.headers_mut();
        headers.insert(HOST, host);
        headers.remove(PROXY_AUTHORIZATION);
        headers.remove(PROXY_CONNECTION);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(line: &str, headers: &[(&str, &str)]) -> Request<()> {
        let (method, uri) = line.split_once(' ').unwrap();
        let builder = Request::builder().method(method).uri(uri);
        headers.iter().fold(builder, |builder, (name, value)| builder.header(*name, *value)).body(()).unwrap()
    }

    #[test]
    fn heads_that_servers_read_differently_are_refused() {
        for (line, headers) in [
            ("POST /", &[("host", "a.test"), ("host", "b.test")][..]),
            ("POST /", &[("transfer-encoding", "gzip, chunked")]),
            ("POST /", &[("transfer-encoding", "chunked"), ("transfer-encoding", "chunked")]),
            ("connect /", &[]),
        ] {
            assert_eq!(Head::read(&mut request(line, headers)).err(), Some(Refusal::Malformed), "{headers:?}");
        }
    }

    #[test]
    fn name_counts_only_when_nothing_contradicts_it() {
        let name =
            |line, host| Head::read(&mut request(line, &[("host", host)])).unwrap().name.map(|name| name.to_string());
        assert_eq!(name("GET /", "A.test.:80").as_deref(), Some("a.test"));
        assert_eq!(name("GET http://a.test/x", "a.test").as_deref(), Some("a.test"));
        for line in [
            "GET http://b.test/",
            "GET https://b.test/",
            "GET ftp://b.test/",
            "GET b.test",
            "GET http://a.test@b.test/",
        ] {
            assert_eq!(name(line, "a.test"), None, "{line}");
        }
        assert_eq!(name("CONNECT a.test:443", "a.test"), None);
        assert_eq!(name("GET /", "a.test:80@b.test"), None);
    }

    #[test]
    fn server_gets_a_path_even_if_the_url_has_none() {
        for (line, target) in [
            ("GET http://a.test/x?y", "/x?y"),
            ("GET http://a.test?y", "/?y"),
            ("GET http://a.test", "/"),
            ("GET http://a.test#x", "/"),
        ] {
            let mut request = request(line, &[("host", "b.test"), ("proxy-connection", "close")]);
            Head::to_origin_form(&mut request).unwrap();
            assert_eq!(request.uri().to_string(), target);
            assert_eq!(format!("{:?}", request.headers()), r#"{"host": "a.test"}"#);
        }
    }

    #[test]
    fn only_a_websocket_with_no_body_may_be_offered() {
        let offered = |headers| {
            let mut request = request("GET /", headers);
            let is_websocket = Head::read(&mut request).unwrap().is_websocket;
            (is_websocket, request.headers().get_all(UPGRADE).iter().count())
        };
        assert_eq!(offered(&[("upgrade", "h2c"), ("upgrade", "WebSocket")]), (true, 1));
        assert_eq!(offered(&[("upgrade", "websocket, h2c")]), (false, 0));
        assert_eq!(offered(&[("upgrade", "websocket"), ("content-length", "1")]), (false, 0));
    }
}
