//! Installs the first firewall rules, in the strongest mode that works on this system.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use socket2::Socket;

use crate::decision::PolicySnapshot;
use crate::dns_state::Leases;
use crate::errors::Fatal;
use crate::firewall::{self, Feature, Firewall, RulesetConfig, nflog};
use crate::resolver::UpstreamSockets;
use crate::settings::{Mode, Settings};
use crate::system;

/// The facts about the sidecar's own sockets that the rules depend on.
pub struct OwnSockets<'a> {
    pub upstreams: &'a [SocketAddr],
    pub sockets: &'a UpstreamSockets,
    pub listening: Vec<IpAddr>,
}

/// A firewall whose rules have been installed, with the sockets on which the kernel reports to it.
pub struct InstalledFirewall {
    pub firewall: Arc<Firewall>,
    pub monitor: Socket,
    pub reports: Option<Socket>,
    /// Whether the table already existed, in which case connections from before the restart may be open.
    pub is_restart: bool,
}

pub struct Enforcement {
    pub mode: Mode,
    pub degraded: Vec<String>,
    pub installed_firewall: Option<InstalledFirewall>,
}

impl Enforcement {
    /// Tries the configured mode and then each weaker one, unless the policy requires that connections are filtered.
    pub fn establish(
        settings: &Settings,
        snapshot: &PolicySnapshot,
        own_sockets: &OwnSockets<'_>,
        leases: &mut Leases,
    ) -> Result<Self, Fatal> {
        let required = snapshot.needs_connection_filter();
        let modes_to_try: &[Mode] = match settings.mode {
            mode if mode.is_unprivileged() => return Ok(Self { mode, degraded: Vec::new(), installed_firewall: None }),
            Mode::Dns if required.is_none() => &[Mode::Dns],
            _ => &[Mode::Full, Mode::Dns],
        };
        if let Some(key) = required.filter(|_| settings.mode == Mode::Dns) {
            tracing::warn!(
                "ignoring `dns` mode, because the policy has {key}, which needs `dns+nft` mode; every compiled policy requires full isolation"
            );
        }
        if system::may_be_host_namespace() && !settings.allow_host_network {
            let message = "this looks like the host's own network namespace, where the rules would cut off the whole machine; \
                           run in a pod or container that has its own network. In a virtual machine, pass --allow-host-network or set OPENSANDBOX_EGRESS_ALLOW_HOST_NETWORK in the image";
            return Err(Fatal::BadInput(message.to_owned()));
        }
        let mut degraded = Vec::new();
        for &mode in modes_to_try {
            let cause = match system::raise_net_admin()
                .and_then(|()| install(settings, mode, snapshot, own_sockets, leases).map_err(explain))
            {
                Ok(installed_firewall) => {
                    return Ok(Self { mode, degraded, installed_firewall: Some(installed_firewall) });
                }
                Err(cause) => format!("cannot run in `{}` mode: {cause}", mode.as_str()),
            };
            if let Some(key) = required {
                return Err(Fatal::CannotEnforce(format!("the policy has {key}, and the sidecar {cause}")));
            }
            if firewall::is_filtering() {
                return Err(Fatal::CannotEnforce(format!(
                    "the rules of the previous start stay in place, because the sidecar {cause}"
                )));
            }
            let consequence = if mode == Mode::Full { "CONNECTIONS ARE NOT FILTERED" } else { "NOTHING IS ENFORCED" };
            tracing::error!("{consequence}: {cause}");
            degraded.push(cause);
        }
        Ok(Self { mode: Mode::Disabled, degraded, installed_firewall: None })
    }
}

fn explain(error: io::Error) -> String {
    let fix = match error.kind() {
        io::ErrorKind::PermissionDenied => {
            "the process needs NET_ADMIN for this network namespace, and no other program may own the table"
        }
        io::ErrorKind::AlreadyExists => {
            "another program's table has this name: remove it with `egress-sidecar cleanup`"
        }
        _ => "the kernel needs nf_tables with its ct, nat and redir modules; under gVisor, use --mode proxy",
    };
    format!("nftables failed: {error}; {fix}")
}

fn install(
    settings: &Settings,
    mode: Mode,
    snapshot: &PolicySnapshot,
    own_sockets: &OwnSockets<'_>,
    leases: &mut Leases,
) -> io::Result<InstalledFirewall> {
    let reports =
        nflog::subscribe().inspect_err(|error| tracing::warn!("{} ({error})", Feature::Log.effect_if_missing())).ok();
    let firewall = Firewall::open(RulesetConfig {
        filter: mode == Mode::Full,
        mark: rand::random_range(1..=u32::MAX),
        user: nix::unistd::geteuid().as_raw(),
        udp_ports: own_sockets.sockets.ports(),
        remember_upstreams: settings.upstream.is_none(),
        upstreams: own_sockets.upstreams.to_vec(),
        remote_upstreams: own_sockets
            .upstreams
            .iter()
            .copied()
            .filter(|server| !system::is_local(server.ip()))
            .collect(),
        exempt: settings.nameserver_exempt.clone().map(|list| list.0).unwrap_or_default(),
        listening: own_sockets.listening.clone(),
        missing_features: if reports.is_some() { Vec::new() } else { vec![Feature::Log] },
    })?;
    own_sockets.sockets.set_mark(firewall.mark())?;
    let (monitor, is_restart, now) = (firewall.monitor()?, firewall.has_rules()?, Instant::now());
    *leases = Leases::new(settings.min_lease);
    leases.inherit(snapshot, firewall.leases()?, now);
    if let Err(error) = firewall.install(snapshot, leases.elements(now)) {
        let missing = firewall.drop_missing_features();
        if missing.is_empty() {
            return Err(error);
        }
        firewall.install(snapshot, leases.elements(now))?;
        missing.iter().for_each(|feature| tracing::warn!("{}", feature.effect_if_missing()));
    }
    Ok(InstalledFirewall { firewall: Arc::new(firewall), monitor, reports, is_restart })
}
