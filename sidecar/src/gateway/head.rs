//! The head of an HTTP/1 request: where it is going, and where its body ends.
//!
//! Whatever a server might read in another way is refused, since that could hide a second request in the first.

use std::net::IpAddr;

use egress_policy::{DomainName, Host};

const MAX_HEADERS: usize = 128;
const MAX_METHOD: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body {
    Length(u64),
    Chunked,
}

#[derive(Debug)]
pub struct Head {
    /// How many bytes it took.
    pub length: usize,
    pub method: String,
    /// The name that the server would go by: `Host`, if the target does not contradict it.
    pub name: Option<DomainName>,
    /// What `CONNECT` or an absolute `http://` target asks a proxy for.
    pub proxy_target: Option<(Host, u16)>,
    pub body: Body,
    pub websocket: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Malformed;

/// Reads `host`, `host:port` or `[v6]:port`.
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

/// The authority and the rest of an absolute `http://` target.
fn absolute(target: &str) -> Option<(&str, &str)> {
    let (_, rest) = target.split_once("://").filter(|(scheme, _)| scheme.eq_ignore_ascii_case("http"))?;
    rest.split_at_checked(rest.find(['/', '?']).unwrap_or(rest.len()))
}

fn is(header: &httparse::Header<'_>, name: &str) -> bool {
    header.name.eq_ignore_ascii_case(name)
}

fn is_websocket(header: &httparse::Header<'_>) -> bool {
    is(header, "upgrade") && header.value.eq_ignore_ascii_case(b"websocket")
}

impl Head {
    /// `None` until all of the head is there.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, Malformed> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        let httparse::Status::Complete(length) = request.parse(bytes).map_err(|_| Malformed)? else { return Ok(None) };
        let (method, target) =
            request.method.filter(|method| method.len() <= MAX_METHOD).zip(request.path).ok_or(Malformed)?;
        let head = bytes.get(..length).ok_or(Malformed)?;
        if !head.split_inclusive(|byte| *byte == b'\n').all(|line| line.ends_with(b"\r\n")) {
            return Err(Malformed);
        }
        let only = |name: &str| {
            let mut values =
                request.headers.iter().filter(|header| is(header, name)).map(|header| str::from_utf8(header.value));
            let first = values.next().transpose().map_err(|_| Malformed)?;
            values.next().map_or(Ok(first), |_| Err(Malformed))
        };
        let body = match (only("content-length")?, only("transfer-encoding")?) {
            (None, None) => Body::Length(0),
            (Some(length), None) if length.bytes().all(|byte| byte.is_ascii_digit()) => {
                Body::Length(length.parse().map_err(|_| Malformed)?)
            }
            (None, Some(coding)) if coding.eq_ignore_ascii_case("chunked") && request.version == Some(1) => {
                Body::Chunked
            }
            _ => return Err(Malformed),
        };

        let host = only("host")?.and_then(authority).map(|(host, _)| host);
        let proxy_target = match method {
            "CONNECT" => authority(target).and_then(|(host, port)| Some((host, port?))),
            _ => absolute(target).and_then(|(text, _)| authority(text)).map(|(host, port)| (host, port.unwrap_or(80))),
        };
        let agrees =
            target.starts_with('/') || target == "*" || proxy_target.as_ref().map(|(host, _)| host) == host.as_ref();
        let name = match host {
            Some(Host::Name(name)) if agrees && !method.eq_ignore_ascii_case("CONNECT") => Some(name),
            _ => None,
        };
        let websocket = body == Body::Length(0) && request.headers.iter().any(is_websocket);
        Ok(Some(Self { length, method: method.to_owned(), name, proxy_target, body, websocket }))
    }

    /// What the server gets of the `bytes` that this was parsed from.
    ///
    /// They are unchanged, but for an offer to upgrade to anything other than WebSocket, which would end the checks. A
    /// proxy request also loses its `Proxy-` headers, and its `Host` becomes the host that was checked.
    pub fn outgoing(&self, bytes: &[u8], proxied: bool) -> Option<Vec<u8>> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        request.parse(bytes).ok()?;
        let for_proxy = |header: &httparse::Header<'_>| {
            ["host", "proxy-connection", "proxy-authorization"].iter().any(|name| is(header, name))
        };
        let dropped = |header: &httparse::Header<'_>| {
            (is(header, "upgrade") && !(self.websocket && is_websocket(header))) || (proxied && for_proxy(header))
        };
        if !proxied && !request.headers.iter().any(dropped) {
            return bytes.get(..self.length).map(<[u8]>::to_vec);
        }
        let (method, target, minor) = (&self.method, request.path?, request.version?);
        let mut out = match absolute(target).filter(|_| proxied) {
            Some((host, path)) => format!(
                "{method} {}{path} HTTP/1.{minor}\r\nHost: {host}\r\n",
                if path.starts_with('/') { "" } else { "/" }
            ),
            None => format!("{method} {target} HTTP/1.{minor}\r\n"),
        }
        .into_bytes();
        for header in request.headers.iter().filter(|header| !dropped(header)) {
            out.extend([header.name.as_bytes(), b": ", header.value, b"\r\n"].concat());
        }
        out.extend(b"\r\n");
        Some(out)
    }
}

/// The size in a chunk's first line, which comes without its line ending.
pub fn chunk_size(line: &[u8]) -> Option<u64> {
    let digits = line
        .split(|byte| *byte == b';')
        .next()
        .filter(|digits| digits.len() <= 15 && digits.iter().all(u8::is_ascii_hexdigit))?;
    u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok().filter(|_| !line.contains(&b'"'))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Option<Head>, Malformed> {
        Head::parse(text.replace('|', "\r\n").as_bytes())
    }

    #[test]
    fn heads_that_servers_frame_differently_are_refused() {
        for headers in [
            "Host: a.test|Host: b.test",
            "Host: a.test|Content-Length: 3|Content-Length: 3",
            "Host: a.test|Content-Length: +3",
            "Host: a.test|Content-Length: 3|Transfer-Encoding: chunked",
            "Host: a.test|Transfer-Encoding: gzip, chunked",
            "Host: a.test|Content-Length : 3",
            "Host: a.test|X: 1| Host: b.test",
            "Host: a.test\nX: 1",
        ] {
            assert_eq!(parse(&format!("POST / HTTP/1.1|{headers}||")).err(), Some(Malformed), "{headers}");
        }
        assert!(parse("POST / HTTP/1.0|Transfer-Encoding: chunked||").is_err());
        assert_eq!([&b"1f;x=y"[..], b"+1", b"", b"0x1", b"1 "].map(chunk_size), [Some(31), None, None, None, None]);
    }

    #[test]
    fn name_counts_only_when_nothing_contradicts_it() {
        let name = |text| parse(text).unwrap().unwrap().name.map(|name| name.to_string());
        assert_eq!(name("GET / HTTP/1.1|Host: A.test.:80||").as_deref(), Some("a.test"));
        assert_eq!(name("GET http://a.test/x HTTP/1.1|Host: a.test||").as_deref(), Some("a.test"));
        assert_eq!(name("GET http://b.test/ HTTP/1.1|Host: a.test||"), None);
        assert_eq!(name("GET https://b.test/ HTTP/1.1|Host: a.test||"), None);
        assert_eq!(name("GET http://a.test@b.test/ HTTP/1.1|Host: a.test||"), None);
        assert_eq!(name("CONNECT a.test:443 HTTP/1.1|Host: a.test||"), None);
        assert_eq!(name("GET / HTTP/1.1|Host: a.test:80@b.test||"), None);
    }
}
