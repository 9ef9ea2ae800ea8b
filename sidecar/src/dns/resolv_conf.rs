//! The name servers and search domains of `/etc/resolv.conf`.

use std::fs::File;
use std::io::Read;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use egress_policy::{DomainName, printable};

/// The workload may be able to write the file. Kubernetes allows a search list of 2 KiB.
const MAX_BYTES: u64 = 8 << 10;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct ResolvConf {
    pub servers: Vec<SocketAddr>,
    pub search: Vec<String>,
}

impl ResolvConf {
    /// A file that is missing or unreadable names nothing.
    pub fn read() -> Self {
        let mut bytes = Vec::new();
        let _ = File::open("/etc/resolv.conf").and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes));
        Self::parse(&String::from_utf8_lossy(&bytes))
    }

    fn parse(text: &str) -> Self {
        let mut conf = Self::default();
        for line in text.lines() {
            let mut words = line.split(['#', ';']).next().unwrap_or(line).split_whitespace();
            match words.next() {
                Some("nameserver") => {
                    conf.servers.extend(words.next().and_then(server).filter(|server| !conf.servers.contains(server)))
                }
                Some("search" | "domain") => {
                    conf.search =
                        words.filter_map(|word| word.parse::<DomainName>().ok()).map(|name| name.to_string()).collect();
                }
                _ => {}
            }
        }
        conf
    }
}

fn server(text: &str) -> Option<SocketAddr> {
    let server = match text.split_once('%') {
        None => text.parse::<IpAddr>().ok().map(|address| SocketAddr::new(address.to_canonical(), 53)),
        Some((address, interface)) => {
            let scope = interface.parse().ok().or_else(|| nix::net::if_::if_nametoindex(interface).ok());
            address.parse().ok().zip(scope).map(|(address, scope)| SocketAddrV6::new(address, 53, 0, scope).into())
        }
    };
    if server.is_none() {
        tracing::warn!("resolv.conf names the server `{}`, which is no address here; it is not used", printable(text));
    }
    server
}

#[cfg(test)]
mod tests {
    #[test]
    fn last_search_line_wins_and_comments_and_repeats_are_skipped() {
        let text = "domain a.test\nnameserver 10.0.0.1 # x\n;nameserver 10.0.0.2\nnameserver 10.0.0.1\nnameserver fe80::1%1\nsearch B.test. c.test .\n";
        let conf = super::ResolvConf::parse(text);
        assert_eq!(conf.servers, ["10.0.0.1:53".parse().unwrap(), "[fe80::1%1]:53".parse().unwrap()]);
        assert_eq!(conf.search, ["b.test", "c.test"]);
    }
}
