//! Reads a profile's `upstreamProxy`: the proxy's URL, its addresses or pods, and the Secret with its credentials.

use std::net::IpAddr;

use egress_policy::document::Node;
use egress_policy::read::{Fields, value};
use egress_policy::{
    Code, Destination, Diagnostic, Diagnostics, Host, Invalid, Location, PodSelector, Protocol, UrlParts, labels,
};
use ipnet::IpNet;

const KEYS: [&str; 5] = ["url", "addresses", "pods", "authSecret", "byName"];

/// An HTTP proxy, such as a corporate one, that allowed traffic is sent through.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct UpstreamProxy {
    /// The proxy's URL, in the form `http://host:port`.
    pub url: String,
    pub port: u16,
    /// The proxy's IP addresses: the one in the URL, if any, and those that the profile lists.
    pub addresses: Vec<IpNet>,
    /// The pods behind the proxy, if it is a Service.
    pub pods: Option<PodSelector>,
    /// The name of the Secret whose key [`Self::AUTH_KEY`] contains the whole `Proxy-Authorization` value.
    pub auth_secret: Option<String>,
    /// Whether requests to the proxy contain the domain name, instead of the IP address that the policy checked.
    pub by_name: bool,
    pub location: Location,
}

impl UpstreamProxy {
    pub const AUTH_KEY: &str = "authorization";
}

/// Reads a URL, or a map that has the URL under `url`.
pub(crate) fn read(node: &Node, diagnostics: &mut Diagnostics) -> Option<UpstreamProxy> {
    if node.as_str().is_some() {
        return from_url(node, diagnostics);
    }
    let fields = Fields::new(node, "`upstreamProxy`", &KEYS, diagnostics)?;
    let mut proxy = from_url(fields.required("url", "http://10.0.0.5:3128", diagnostics)?, diagnostics)?;
    if let Some(list) = fields.get("addresses") {
        proxy.addresses.extend(value::networks(list, diagnostics));
    }
    proxy.pods = fields.get("pods").and_then(|node| pods(node, diagnostics));
    proxy.auth_secret = fields.get("authSecret").and_then(|name| value::parsed(name, diagnostics, secret_name));
    proxy.by_name = fields.get("byName").and_then(|flag| value::boolean(flag, diagnostics)).unwrap_or(false);
    Some(proxy)
}

/// Checks the name of a Secret.
pub fn secret_name(name: &str) -> Result<String, Invalid> {
    if name.len() <= 253 && name.split('.').all(|part| labels::dns_label(part).is_ok()) {
        return Ok(name.to_owned());
    }
    Err(Invalid::new(
        format!("`{name}` is not a valid name for a Secret"),
        "use lower-case letters, digits, `-` and `.`",
    ))
}

fn pods(node: &Node, diagnostics: &mut Diagnostics) -> Option<PodSelector> {
    let fields = Fields::new(node, "the proxy's `pods`", &["namespace", "labels"], diagnostics)?;
    let namespace = value::parsed(fields.required("namespace", "proxy", diagnostics)?, diagnostics, labels::dns_label)?;
    let labels = value::labels(fields.required("labels", "{app: squid}", diagnostics)?, diagnostics);
    Some(PodSelector { namespace: Some(namespace), labels })
}

fn from_url(node: &Node, diagnostics: &mut Diagnostics) -> Option<UpstreamProxy> {
    if node.as_str().is_some_and(|text| text.contains('@')) {
        // This error has no location, because the quoted line would contain the password.
        let message = format!("the URL of `upstreamProxy` ({}) contains a user name or a password", node.location);
        let error = Diagnostic::error(Code::InvalidValue, message);
        diagnostics.push(
            error.help("store the whole `Proxy-Authorization` value in a Secret, and give its name in `authSecret`"),
        );
        return None;
    }
    let (destination, port) = value::parsed(node, diagnostics, endpoint)?;
    let address: Option<IpAddr> = match destination.host {
        Host::Address(address) => Some(address),
        _ => None,
    };
    Some(UpstreamProxy {
        url: format!("http://{destination}"),
        port,
        addresses: address.map(IpNet::from).into_iter().collect(),
        pods: None,
        auth_secret: None,
        by_name: false,
        location: node.location.clone(),
    })
}

fn endpoint(url: &str) -> Result<(Destination, u16), Invalid> {
    let invalid =
        || Invalid::new(format!("`{url}` is not a valid proxy URL"), "write `http://HOST:PORT`, with no path");
    let parts = UrlParts::split(url).ok_or_else(invalid)?;
    if !parts.scheme.eq_ignore_ascii_case("http") || !matches!(parts.rest, "" | "/") {
        return Err(invalid());
    }
    let destination: Destination = url.parse()?;
    match (&destination.host, destination.port.parts()) {
        (Host::Name(_) | Host::Address(_), Some((Protocol::Tcp, port))) => Ok((destination, port)),
        _ => Err(invalid()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn proxy_url_is_plain_http_without_a_path() {
        for (url, port) in [("http://proxy.test", 80), ("HTTP://10.9.0.5:3128/", 3128), ("http://[fd00::5]:8080", 8080)]
        {
            assert_eq!(endpoint(url).unwrap().1, port, "{url}");
        }
        for url in ["proxy.test:3128", "https://proxy.test", "http://proxy.test/x", "http://proxy.test?x", "http://"] {
            assert!(endpoint(url).is_err(), "{url}");
        }
    }
}
