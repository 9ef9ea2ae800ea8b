//! Rewrites `/etc/hosts` so that the machine's own names resolve to the command's IP addresses. A server in the
//! namespace can then bind to those names.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use egress_policy::{DomainName, Evaluator};

use crate::firewall::run_loopback::OWN_ADDRESSES;
use crate::system;

pub const HOSTS_FILE: &str = "/etc/hosts";

/// Returns the hosts file for the command, if it differs from the machine's. This must be called outside the
/// namespaces.
pub fn hosts_file(evaluator: &Evaluator) -> Option<Vec<u8>> {
    let original = String::from_utf8_lossy(&std::fs::read(HOSTS_FILE).ok()?).into_owned();
    let own = system::addresses().ok()?;
    let mut text = with_addresses_replaced(&original, &own);
    if let Ok(name) = dns_lookup::get_hostname()
        && !lists(&text, &name)
        && name.parse::<DomainName>().is_ok_and(|parsed| !is_another_host(&parsed, evaluator, &own))
    {
        let [ipv4, _] = OWN_ADDRESSES;
        let separator = if text.is_empty() || text.ends_with('\n') { "" } else { "\n" };
        text += &format!("{separator}{ipv4} {name}\n");
    }
    (text != original).then(|| text.into_bytes())
}

/// Replaces each IP address of the machine's interfaces with the command's address of the same family.
fn with_addresses_replaced(text: &str, own: &[SocketAddr]) -> String {
    let [ipv4, ipv6] = OWN_ADDRESSES;
    let replace = |line: &str| {
        let written = line.split_whitespace().next().unwrap_or_default();
        match written.parse::<IpAddr>().map(|address| address.to_canonical()) {
            Ok(address) if !address.is_loopback() && own.iter().any(|own| own.ip() == address) => {
                line.replacen(written, &if address.is_ipv4() { ipv4 } else { ipv6 }.to_string(), 1)
            }
            _ => line.to_owned(),
        }
    };
    text.split_inclusive('\n').map(replace).collect()
}

fn lists(text: &str, name: &str) -> bool {
    let mut names = text.lines().flat_map(|line| line.split('#').next().unwrap_or(line).split_whitespace().skip(1));
    names.any(|listed| listed.eq_ignore_ascii_case(name))
}

/// Returns whether the machine's host name is an allowed domain that resolves to another machine. That domain must then
/// stay reachable.
fn is_another_host(name: &DomainName, evaluator: &Evaluator, own: &[SocketAddr]) -> bool {
    let mut addresses = std::iter::once(name.as_str())
        .filter(|name| name.contains('.') && evaluator.lookup(name).decision.verdict.passes())
        .flat_map(|name| (name, 0).to_socket_addrs().into_iter().flatten())
        .peekable();
    addresses.peek().is_some() && !addresses.any(|address| system::is_among(address.ip(), own))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_of_the_machines_interfaces_are_replaced() {
        let own = ["127.0.0.1:0", "10.0.0.2:0", "[2001:db8::2]:0"].map(|address| address.parse().unwrap());
        let text = "127.0.0.1 localhost\r\n 10.0.0.2\tbox # 10.0.0.2\n#10.0.0.2 old\n10.0.0.20 db\n0.0.0.0 ads\n2001:db8::2 box";
        assert_eq!(
            with_addresses_replaced(text, &own),
            "127.0.0.1 localhost\r\n 192.0.0.8\tbox # 10.0.0.2\n#10.0.0.2 old\n10.0.0.20 db\n0.0.0.0 ads\nfd65:6772:6573::8 box"
        );
        assert_eq!(["BOX", "old", "10.0.0.2"].map(|name| lists(text, name)), [true, false, false]);
    }
}
