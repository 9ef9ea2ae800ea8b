//! Tracks the proxies that `run` knows about: its upstream proxy, and those in variables such as `HTTPS_PROXY`.
//!
//! A command that can reach a proxy can reach anything, so the summary must never suggest allowing one.

use std::net::{IpAddr, SocketAddr};

use egress_policy::UrlParts;

use super::environment::Environment;
use crate::audit::Event;
use crate::settings::Url;

/// Clients read these variables in upper case or in lower case.
const VARIABLES: [&str; 4] = ["HTTPS_PROXY", "HTTP_PROXY", "ALL_PROXY", "FTP_PROXY"];

#[derive(Clone)]
struct Proxy {
    /// The host as a domain name in lower case, or as an IP address in canonical form.
    host: String,
    /// If no port is given, any port matches, because clients assume different defaults.
    port: Option<u16>,
}

impl Proxy {
    fn new(host: &str, port: Option<u16>) -> Self {
        let host = host.trim_matches(['[', ']']).trim_end_matches('.');
        let host =
            host.parse::<IpAddr>().map_or_else(|_| host.to_lowercase(), |address| address.to_canonical().to_string());
        Self { host, port }
    }

    /// Parses the value of a proxy variable. Clients accept it with or without a scheme.
    fn parse(value: &str) -> Option<Self> {
        // Some clients accept an unescaped `/` in the password, so everything up to the last `@` is dropped first.
        let url = UrlParts::split_with_optional_scheme(value.trim().rsplit('@').next()?);
        let is_host = !url.host.is_empty() && !url.host.contains(char::is_whitespace);
        is_host.then(|| Self::new(url.host, url.port.and_then(|port| port.parse().ok())))
    }

    fn is_at(&self, host: &str, port: Option<u16>) -> bool {
        self.host == host && self.port.zip(port).is_none_or(|(own, other)| own == other)
    }

    fn is_target_of(&self, event: &Event) -> bool {
        let mut hosts = event.host.clone().into_iter().chain(event.address.map(|address| address.to_string()));
        hosts.any(|host| self.is_at(&host, event.port))
    }
}

#[derive(Clone, Default)]
pub struct Proxies {
    /// The upstream proxy, with an entry for its domain name and one for each of its IP addresses.
    upstream: Vec<Proxy>,
    /// Every other proxy, with the name of the variable that refers to it.
    others: Vec<(String, Proxy)>,
}

impl Proxies {
    /// Finds the proxies in the environment, and removes the variables that refer to the upstream proxy. The command
    /// cannot reach that proxy, and the variables may contain its password.
    pub fn take(upstream: Option<&Url>, addresses: &[SocketAddr], environment: &mut Environment) -> Self {
        let by_address = addresses.iter().map(|address| Proxy::new(&address.ip().to_string(), Some(address.port())));
        let upstream: Vec<Proxy> =
            upstream.map(|url| Proxy::new(&url.host, Some(url.port))).into_iter().chain(by_address).collect();
        let mut others = Vec::new();
        environment.retain(|name, value| {
            let name = name.to_str().filter(|name| VARIABLES.iter().any(|known| known.eq_ignore_ascii_case(name)));
            let Some((name, proxy)) = name.zip(value.to_str().and_then(Proxy::parse)) else { return true };
            if upstream.iter().any(|own| own.is_at(&proxy.host, proxy.port)) {
                return false;
            }
            others.push((name.to_owned(), proxy));
            true
        });
        Self { upstream, others }
    }

    /// Returns advice for the user if this event is an attempt to reach a proxy.
    pub fn advice(&self, event: &Event) -> Option<String> {
        if self.upstream.iter().any(|proxy| proxy.is_target_of(event)) {
            return Some("(the upstream proxy; remove it from the command's own settings)".to_owned());
        }
        let (variable, _) = self.others.iter().find(|(_, proxy)| proxy.is_target_of(event))?;
        Some(format!("(the proxy in {variable}; do not allow it, but give it to --upstream-proxy)"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn proxy_is_read_in_each_form_that_clients_take() {
        for (value, host, port) in [
            ("http://Proxy.Test:3128/", "proxy.test", Some(3128)),
            ("proxy.test.:3128", "proxy.test", Some(3128)),
            ("socks5h://staff:p@ss/word@proxy.test", "proxy.test", None),
            ("http://[2001:DB8:0::8]:8080", "2001:db8::8", Some(8080)),
        ] {
            let proxy = Proxy::parse(value).unwrap();
            assert_eq!((proxy.host.as_str(), proxy.port), (host, port), "{value}");
        }
        assert!(["", "http://", "a b"].iter().all(|value| Proxy::parse(value).is_none()));
    }
}
