//! Reads the name servers, search domains and options in `/etc/resolv.conf`.

use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::time::Duration;

use egress_policy::{DomainName, printable};

/// This is enough for the search list, which Kubernetes limits to 2 KiB.
const MAX_BYTES: u64 = 8 << 10;

#[derive(Debug, PartialEq, Eq)]
pub struct ResolvConf {
    pub servers: Vec<SocketAddr>,
    pub search: Vec<String>,
    /// The time to wait for one server.
    pub timeout: Duration,
    /// Whether successive lookups start with different servers.
    pub rotate: bool,
    /// Whether servers are queried over TCP, which is the option `use-vc`.
    pub tcp_only: bool,
}

impl ResolvConf {
    pub fn read() -> Self {
        Self::parse(&super::read_bounded("/etc/resolv.conf", MAX_BYTES))
    }

    fn parse(text: &str) -> Self {
        let timeout = Duration::from_secs(5);
        let mut conf = Self { servers: Vec::new(), search: Vec::new(), timeout, rotate: false, tcp_only: false };
        for line in text.lines() {
            let mut words = line.split(['#', ';']).next().unwrap_or(line).split_whitespace();
            match words.next() {
                Some("nameserver") => {
                    if let Some(server) = words.next().and_then(server)
                        && !conf.servers.contains(&server)
                    {
                        conf.servers.push(server);
                    }
                }
                Some("search" | "domain") => {
                    conf.search =
                        words.filter_map(|word| word.parse::<DomainName>().ok()).map(|name| name.to_string()).collect();
                }
                Some("options") => words.for_each(|option| conf.set_option(option)),
                _ => {}
            }
        }
        conf
    }

    fn set_option(&mut self, option: &str) {
        match option.split_once(':') {
            Some(("timeout", seconds)) => {
                self.timeout = Duration::from_secs(seconds.parse::<u64>().unwrap_or_default().clamp(1, 30));
            }
            None if option == "rotate" => self.rotate = true,
            None if option == "use-vc" => self.tcp_only = true,
            _ => {}
        }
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
        tracing::warn!(
            "resolv.conf lists the name server `{}`, which is not a usable IP address; ignoring it",
            printable(text)
        );
    }
    server
}

#[cfg(test)]
mod tests {
    use super::ResolvConf;

    #[test]
    fn last_search_line_wins_and_comments_and_repeats_are_skipped() {
        let text = "domain a.test\nnameserver 10.0.0.1 # x\n;nameserver 10.0.0.2\nnameserver 10.0.0.1\nnameserver fe80::1%1\nsearch B.test. c.test .\n";
        let conf = ResolvConf::parse(text);
        assert_eq!(conf.servers, ["10.0.0.1:53".parse().unwrap(), "[fe80::1%1]:53".parse().unwrap()]);
        assert_eq!(conf.search, ["b.test", "c.test"]);
    }

    #[test]
    fn options_have_glibcs_defaults_and_bounds() {
        let options = |text| {
            let conf = ResolvConf::parse(text);
            (conf.timeout.as_secs(), conf.rotate, conf.tcp_only)
        };
        assert_eq!(options("options ndots:5"), (5, false, false));
        assert_eq!(options("options timeout:0 rotate"), (1, true, false));
        assert_eq!(options("options use-vc\noptions timeout:99"), (30, false, true));
    }
}
