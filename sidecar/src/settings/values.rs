//! Parses the values of settings. Each error message says what to write instead.

use std::ffi::OsStr;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use clap::builder::TypedValueParser;
use clap::error::ErrorKind;
use egress_policy::{DomainName, UrlParts, sidecar_ports};
use hyper::header::HeaderValue;
use hyper::http::uri::{Authority, PathAndQuery};
use ipnet::IpNet;
use tracing::level_filters::LevelFilter;

/// The longest allowed timeout for a lookup, in seconds.
pub const MAX_TIMEOUT: u64 = 120;

/// A list that is written with commas between its entries.
#[derive(Clone, Debug)]
pub struct List<T>(pub Vec<T>);

/// A parsed `http` or `https` URL. It has no `Debug`, because any part of it may be a secret.
#[derive(Clone)]
pub struct Url {
    pub is_secure: bool,
    /// The host as a domain name, or as an IP address without brackets.
    pub host: String,
    pub port: u16,
    /// The host and port as they were written.
    pub authority: String,
    pub path: String,
    /// The URL's user name and password, as the value of an `Authorization` header.
    pub authorization: Option<HeaderValue>,
}

impl Url {
    /// Returns the socket address, if the host is an IP address.
    pub fn address(&self) -> Option<SocketAddr> {
        self.host.parse().ok().map(|address: IpAddr| SocketAddr::new(address.to_canonical(), self.port))
    }
}

/// Wraps the parser of a value that may contain a secret, so that clap does not quote the value in its error.
#[derive(Clone)]
pub struct Secret<T>(pub fn(&str) -> Result<T, String>);

impl<T: Clone + Send + Sync + 'static> TypedValueParser for Secret<T> {
    type Value = T;

    fn parse_ref(&self, command: &clap::Command, flag: Option<&clap::Arg>, value: &OsStr) -> Result<T, clap::Error> {
        self.0(&value.to_string_lossy()).map_err(|help| {
            let flag = flag.map(ToString::to_string).unwrap_or_default();
            clap::Error::raw(ErrorKind::ValueValidation, format!("invalid value for '{flag}': {help}\n"))
                .with_cmd(command)
        })
    }
}

pub fn header_value(text: &str) -> Result<HeaderValue, String> {
    let mut value = HeaderValue::from_str(text.trim()).map_err(|_| "write one line, as in `Basic dXNlcjpwYXNz`")?;
    value.set_sensitive(true);
    Ok(value)
}

pub fn proxy_url(text: &str) -> Result<Url, String> {
    let is_usable = |url: &Url| {
        !url.is_secure && url.path == "/" && (url.address().is_some() || url.host.parse::<DomainName>().is_ok())
    };
    read_url(text)
        .filter(is_usable)
        .ok_or_else(|| "write an http:// URL with no path, as in `http://proxy.example:3128`".to_owned())
}

pub fn entries(text: &str) -> impl Iterator<Item = &str> {
    text.split(',').map(str::trim).filter(|entry| !entry.is_empty())
}

pub fn timeout(text: &str) -> Result<Duration, String> {
    seconds(text, 0.01, MAX_TIMEOUT as f64)
}

pub fn list<T>(text: &str, item: fn(&str) -> Result<T, String>) -> Result<List<T>, String> {
    let items = entries(text).map(item).collect::<Result<Vec<T>, String>>()?;
    if items.is_empty() { Err("the list is empty".to_owned()) } else { Ok(List(items)) }
}

pub fn address(text: &str) -> Result<IpAddr, String> {
    let address: IpAddr =
        text.trim_matches(['[', ']']).parse().map_err(|_| format!("`{text}` is not an IP address"))?;
    Ok(address.to_canonical())
}

pub fn network(text: &str) -> Result<IpNet, String> {
    egress_policy::address::parse_network(text).map(|network| network.trunc()).map_err(|invalid| invalid.to_string())
}

pub fn resolver(text: &str) -> Result<SocketAddr, String> {
    let mut server = text.parse().or_else(|_| address(text).map(|address| SocketAddr::new(address, 53)))?;
    server.set_ip(server.ip().to_canonical());
    if server.port() == 0
        || server.ip().is_unspecified()
        || (server.ip().is_loopback() && server.port() == sidecar_ports::DNS)
    {
        return Err(format!(
            "`{text}` cannot be an upstream resolver; give another host's IP address, with a port if that is not 53"
        ));
    }
    Ok(server)
}

/// Parses an address to listen on. `:port` means all IPv4 and IPv6 addresses.
pub fn listen_address(text: &str) -> Result<SocketAddr, String> {
    let address = match text.trim().rsplit_once(':') {
        Some(("", port)) => port.parse().ok().map(|port| SocketAddr::new(Ipv6Addr::UNSPECIFIED.into(), port)),
        Some(("localhost", port)) => format!("127.0.0.1:{port}").parse().ok(),
        _ => text.trim().parse().ok(),
    };
    address.ok_or_else(|| "write `:18080`, `127.0.0.1:18080` or `[::1]:18080`".to_owned())
}

pub fn seconds(text: &str, least: f64, most: f64) -> Result<Duration, String> {
    let number = text.trim().trim_end_matches('s').parse().ok().filter(|number| (least..=most).contains(number));
    number.map(Duration::from_secs_f64).ok_or_else(|| format!("write a number of seconds from {least} to {most}"))
}

pub fn url(text: &str) -> Result<Url, String> {
    read_url(text).ok_or_else(|| "write an http:// or https:// URL".to_owned())
}

fn read_url(text: &str) -> Option<Url> {
    let url = UrlParts::split(text.trim())?;
    let is_secure = url.scheme.eq_ignore_ascii_case("https");
    if !(is_secure || url.scheme.eq_ignore_ascii_case("http")) || url.host.is_empty() || url.rest.starts_with('\\') {
        return None;
    }
    let path = format!("/{}", url.path_and_query().strip_prefix('/').unwrap_or(url.path_and_query()));
    // The host and the path go into HTTP requests, so they must contain only bytes that hyper can send.
    url.host_and_port.parse::<Authority>().ok()?;
    path.parse::<PathAndQuery>().ok()?;
    let basic = |user: &str| {
        let pair = if user.contains(':') { user.to_owned() } else { format!("{user}:") };
        let pair: Vec<u8> = percent_encoding::percent_decode_str(&pair).collect();
        HeaderValue::from_str(&format!("Basic {}", BASE64_STANDARD.encode(pair))).ok()
    };
    let port = match url.port {
        None | Some("") => url.default_port()?,
        Some(port) => port.parse().ok()?,
    };
    Some(Url {
        is_secure,
        host: url.host.to_owned(),
        port,
        authority: url.host_and_port.to_owned(),
        path,
        authorization: url.userinfo.and_then(basic),
    })
}

pub fn level(text: &str) -> Result<LevelFilter, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "warning" => Ok(LevelFilter::WARN),
        "fatal" | "panic" => Ok(LevelFilter::ERROR),
        other => other.parse().map_err(|_| "write error, warn, info or debug".to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn url_gets_its_default_port_and_a_path() {
        let parts = |text| read_url(text).map(|url| (url.is_secure, url.host, url.port, url.path)).unwrap();
        assert_eq!(parts("HTTP://a.test"), (false, "a.test".into(), 80, "/".into()));
        assert_eq!(parts(" https://a.test:?x#y "), (true, "a.test".into(), 443, "/?x".into()));
        assert_eq!(parts("http://[2001:db8::1]:3128//a"), (false, "2001:db8::1".into(), 3128, "//a".into()));
    }

    #[test]
    fn user_and_password_become_a_header_and_leave_the_authority() {
        let url = read_url("http://user:p%40ss@a.test:3128").unwrap();
        assert_eq!(url.authority, "a.test:3128");
        assert_eq!(url.authorization.unwrap(), "Basic dXNlcjpwQHNz");
    }

    #[test]
    fn url_that_cannot_be_requested_is_refused() {
        for text in [
            "a.test",
            "ftp://a.test",
            "http://",
            "http://a.test:65536",
            "http://a b",
            "http://a.test/ b",
            "http://a.test\\b",
            "http://::1",
        ] {
            assert!(read_url(text).is_none(), "{text}");
        }
    }
}
