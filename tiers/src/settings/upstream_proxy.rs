//! A company's HTTP proxy, as a profile describes it: its URL, where it is, and the Secret that logs in to it.

use std::net::IpAddr;

use egress_policy::document::Node;
use egress_policy::read::{Fields, value};
use egress_policy::{Destination, Diagnostics, Host, Invalid, Location, PodSelector, Protocol, UrlParts, labels};
use ipnet::IpNet;

const KEYS: [&str; 5] = ["url", "addresses", "pods", "authSecret", "byName"];

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct UpstreamProxy {
    /// `http://host:port`.
    pub url: String,
    pub port: u16,
    /// Where the proxy is: the URL's own address, and those that the profile lists.
    pub addresses: Vec<IpNet>,
    /// The pods behind a proxy that is a Service.
    pub pods: Option<PodSelector>,
    /// The Secret that holds a whole `Proxy-Authorization` value, under [`Self::AUTH_KEY`].
    pub auth_secret: Option<String>,
    /// Whether the proxy is asked for names, rather than for the addresses that were checked.
    pub by_name: bool,
    pub location: Location,
}

impl UpstreamProxy {
    pub const AUTH_KEY: &str = "authorization";
}

/// Reads a URL, or a map with one under `url`.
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
    Err(Invalid::new(format!("`{name}` cannot name a Secret"), "use lower-case letters, digits, `-` and `.`"))
}

fn pods(node: &Node, diagnostics: &mut Diagnostics) -> Option<PodSelector> {
    let fields = Fields::new(node, "the proxy's `pods`", &["namespace", "labels"], diagnostics)?;
    let namespace = value::parsed(fields.required("namespace", "proxy", diagnostics)?, diagnostics, labels::dns_label)?;
    let labels = value::labels(fields.required("labels", "{app: squid}", diagnostics)?, diagnostics);
    Some(PodSelector { namespace: Some(namespace), labels })
}

fn from_url(node: &Node, diagnostics: &mut Diagnostics) -> Option<UpstreamProxy> {
    if node.as_str().is_some_and(|text| text.contains('@')) {
        // It has no location, since the line that would be quoted holds the password.
        let message = format!("the URL of `upstreamProxy` ({}) holds a user or a password", node.location);
        let error = egress_policy::Diagnostic::error(egress_policy::Code::InvalidValue, message);
        diagnostics
            .push(error.help("keep the whole `Proxy-Authorization` value in a Secret, and name it in `authSecret`"));
        return None;
    }
    let (to, port) = value::parsed(node, diagnostics, endpoint)?;
    let address: Option<IpAddr> = match to.host {
        Host::Address(address) => Some(address),
        _ => None,
    };
    Some(UpstreamProxy {
        url: format!("http://{to}"),
        port,
        addresses: address.map(IpNet::from).into_iter().collect(),
        pods: None,
        auth_secret: None,
        by_name: false,
        location: node.location.clone(),
    })
}

fn endpoint(url: &str) -> Result<(Destination, u16), Invalid> {
    let invalid = || Invalid::new(format!("`{url}` is not a proxy's URL"), "write `http://HOST:PORT`, with no path");
    let parts = UrlParts::split(url).ok_or_else(invalid)?;
    if !parts.scheme.eq_ignore_ascii_case("http") || !matches!(parts.rest, "" | "/") {
        return Err(invalid());
    }
    let to: Destination = url.parse()?;
    match (&to.host, to.port.parts()) {
        (Host::Name(_) | Host::Address(_), Some((Protocol::Tcp, port))) => Ok((to, port)),
        _ => Err(invalid()),
    }
}
