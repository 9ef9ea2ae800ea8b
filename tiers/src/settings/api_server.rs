//! Reads a profile's `apiServer`: the IP addresses and ports at which a gateway reaches the Kubernetes API server.

use egress_policy::document::Node;
use egress_policy::read::value;
use egress_policy::{Diagnostics, Facts, Invalid, Location, UrlParts, address};
use ipnet::IpNet;

/// Where the API server is. A gateway under `claims` connects to it, to watch its clients' pods.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ApiServer {
    /// Each is an IP range and a TCP port. There is at least one.
    pub endpoints: Vec<(IpNet, u16)>,
    pub location: Location,
}

/// Reads one entry, or a list of them. An empty list is the same as no `apiServer`.
pub(crate) fn read(node: &Node, diagnostics: &mut Diagnostics) -> Option<ApiServer> {
    let entries = if node.as_str().is_some() { std::slice::from_ref(node) } else { value::list(node, diagnostics) };
    let endpoints: Vec<_> =
        entries.iter().filter_map(|entry| value::parsed(entry, diagnostics, parse)).flatten().collect();
    (!endpoints.is_empty()).then(|| ApiServer { endpoints, location: node.location.clone() })
}

/// Parses an IP address or a CIDR with an optional port, or an `https` URL. Without a port, it stands for all the ports
/// that API servers commonly use.
fn parse(text: &str) -> Result<Vec<(IpNet, u16)>, Invalid> {
    let invalid = || {
        let help =
            "a NetworkPolicy needs IP addresses: write ADDRESS:PORT or a CIDR, as `egress-compile discover` does";
        Invalid::new(format!("`{text}` is not an address of the API server"), help)
    };
    let (endpoint, default_ports) = match UrlParts::split(text) {
        Some(url)
            if url.scheme.eq_ignore_ascii_case("https") && url.userinfo.is_none() && matches!(url.rest, "" | "/") =>
        {
            (url.host_and_port, &[443][..])
        }
        Some(_) => return Err(invalid()),
        None => (text, &Facts::API_SERVER_PORTS[..]),
    };
    let network = |host: &str| {
        let host = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(host);
        address::parse_network(host).ok().map(|network| network.trunc())
    };
    if let Some(network) = network(endpoint) {
        return Ok(default_ports.iter().map(|port| (network, *port)).collect());
    }
    let (host, port) = endpoint.rsplit_once(':').ok_or_else(invalid)?;
    let port = port.parse().ok().filter(|port| *port != 0);
    Ok(vec![network(host).zip(port).ok_or_else(invalid)?])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entry_is_an_address_or_a_range_with_an_optional_port() {
        for (text, network, ports) in [
            ("192.168.0.5:6443", "192.168.0.5/32", &[6443][..]),
            ("[fd00::5]:6443", "fd00::5/128", &[6443]),
            ("10.0.1.0/24:443", "10.0.1.0/24", &[443]),
            ("fd00::/64:443", "fd00::/64", &[443]),
            ("https://192.168.0.5:6443/", "192.168.0.5/32", &[6443]),
            ("https://[fd00::5]", "fd00::5/128", &[443]),
            ("172.16.0.0/28", "172.16.0.0/28", &Facts::API_SERVER_PORTS),
            ("fd00::5", "fd00::5/128", &Facts::API_SERVER_PORTS),
        ] {
            let expected: Vec<(IpNet, u16)> = ports.iter().map(|port| (network.parse().unwrap(), *port)).collect();
            assert_eq!(parse(text).unwrap(), expected, "{text}");
        }
        for text in ["", "api.example:6443", "10.0.0.1:0", "10.0.0.1:65536", "http://10.0.0.1", "https://10.0.0.1/api"]
        {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
