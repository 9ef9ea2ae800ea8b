//! Chooses the upstream resolvers.

use std::net::SocketAddr;
use std::time::Duration;

use crate::firewall::read_back;
use crate::protocol::Transport;
use crate::resolver::UpstreamConfig;
use crate::settings::Settings;
use crate::system::{self, DOCKER_RESOLVER, ResolvConf};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

pub fn choose(settings: &Settings, resolv_conf: &ResolvConf) -> UpstreamConfig {
    let addresses = match &settings.upstream {
        Some(list) => list.0.clone(),
        None => resolvers_of_first_start(settings, resolv_conf),
    };
    if addresses.is_empty() {
        tracing::warn!("resolv.conf lists no name server, so allowed domains will not resolve; set --upstream");
    }
    for server in addresses.iter().filter(|server| server.ip().is_loopback() && server.ip() != DOCKER_RESOLVER) {
        tracing::warn!(
            "the upstream resolver {server} is on the loopback that the workload shares, so any process that listens there can choose which IP addresses are opened"
        );
    }
    upstream_config(addresses, settings, resolv_conf)
}

/// Returns the configuration for querying these resolvers, with the options from the settings and resolv.conf.
pub fn upstream_config(addresses: Vec<SocketAddr>, settings: &Settings, resolv_conf: &ResolvConf) -> UpstreamConfig {
    UpstreamConfig {
        addresses,
        per_server_timeout: resolv_conf.timeout,
        timeout: settings.upstream_timeout.unwrap_or(DEFAULT_TIMEOUT.max(resolv_conf.timeout)),
        rotate: resolv_conf.rotate,
        transport: if resolv_conf.tcp_only { Transport::Tcp } else { Transport::Udp },
    }
}

/// Returns the resolvers that resolv.conf listed when the sidecar first started. Container runtimes share that file
/// with the workload, and whoever chooses the resolver chooses which IP addresses are opened.
fn resolvers_of_first_start(settings: &Settings, resolv_conf: &ResolvConf) -> Vec<SocketAddr> {
    let mut servers = resolv_conf.servers.clone();
    if settings.max_ns > 0 {
        servers.truncate(settings.max_ns);
    }
    if settings.mode.is_unprivileged() || system::raise_net_admin().is_err() {
        return servers;
    }
    match read_back::upstreams() {
        Ok(first) if !first.is_empty() && first != servers => {
            tracing::warn!(
                "resolv.conf has changed since the first start, and the original resolvers {first:?} stay in use; to change them, set --upstream"
            );
            first
        }
        _ => servers,
    }
}
