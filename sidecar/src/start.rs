//! Starting up: reads the policy, takes the ports, enforces as well as it can, and only then says that it is healthy.

use std::cell::{Cell, RefCell};
use std::fs::{File, OpenOptions};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::rc::Rc;
use std::time::Instant;

use socket2::Socket;
use tokio::net::{TcpListener, UdpSocket};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Mutex, mpsc, watch};
use tokio::task::JoinSet;

use crate::audit::{self, Audit, Sink, webhook};
use crate::cli::Fatal;
use crate::dns::resolv_conf::ResolvConf;
use crate::dns::{self, Resolver, Upstream};
use crate::engine::{Leases, Snapshot};
use crate::firewall::{self, Firewall, Plumbing, nflog, survey};
use crate::policy::{self, Inputs, Status};
use crate::settings::{Mode, Settings};
use crate::{DNS_PORT, DOCKER_RESOLVER, GATEWAY_PORT, Sidecar, api, enforce, gateway, host, listener};

const DEFAULT_PROXY: SocketAddr = SocketAddr::new(IpAddr::V6(Ipv6Addr::UNSPECIFIED), 3128);

pub async fn serve(settings: Settings) -> Result<(), Fatal> {
    let failed = |error: io::Error| Fatal::CannotEnforce(format!("cannot start: {error}"));
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate()).map_err(failed)?, signal(SignalKind::interrupt()).map_err(failed)?);
    let (inputs, stamps) = Inputs::load(&settings)?;
    let snapshot = inputs.snapshot(&settings).map_err(|error| Fatal::BadInput(error.to_string()))?;
    let (token, audit_log) = (api::Token::load(&settings)?, open_audit_log(&settings)?);
    let resolv_conf =
        ResolvConf::parse(&String::from_utf8_lossy(&std::fs::read("/etc/resolv.conf").unwrap_or_default()));
    let upstream =
        Upstream::new(upstreams(&settings, resolv_conf.servers), settings.upstream_timeout).map_err(failed)?;

    // A second sidecar stops here. But if the workload has taken the ports, the policy must still come into force.
    let ports = Ports::bind(&settings);
    if ports.is_err() && !(host::raise_net_admin().is_ok() && firewall::is_unattended()) {
        return ports.map(drop);
    }
    let mut leases = Leases::new(settings.min_lease);
    let Enforcement { mode, degraded, kernel } = Enforcement::establish(&settings, &snapshot, &upstream, &mut leases)?;
    policy::announce(&snapshot, mode);
    let (firewall, kernel) = kernel.unzip();
    let (notify, notices) = mpsc::channel(webhook::QUEUE);
    let audit = Audit::new(
        Sink::new(audit_log).map_err(failed)?,
        resolv_conf.search.clone(),
        settings.deny_webhook.as_ref().map(|_| notify),
    );
    audit.mute(&inputs.lists.muted);
    let sidecar = Rc::new(Sidecar {
        settings,
        mode,
        degraded,
        token,
        search: resolv_conf.search,
        status: RefCell::new(Status::of(&inputs.policy)),
        inputs: Mutex::new(inputs),
        policy: watch::Sender::new(Rc::new(snapshot)),
        leases: RefCell::new(leases),
        firewall: firewall.map(RefCell::new),
        damage: RefCell::new(None),
        resolver: Resolver::default(),
        upstream,
        upstream_warned: Cell::new(None),
        audit,
        metrics: Default::default(),
    });

    let (mut tasks, share) = (JoinSet::new(), || Rc::clone(&sidecar));
    if let Some(Kernel { monitor, reports, taken_over }) = kernel {
        if taken_over {
            sidecar.cut_connections();
        }
        tasks.spawn_local(enforce::guard_table(share(), monitor));
        reports.map(|socket| tasks.spawn_local(audit::report_connections(share(), socket)));
    }
    sidecar.settings.deny_webhook.clone().map(|url| tokio::task::spawn_local(webhook::deliver(share(), url, notices)));
    Upstream::listen(&sidecar);
    tasks.spawn_local(forever(dns::commit_leases(share())));
    tasks.spawn_local(forever(enforce::sweep_leases(share())));
    tasks.spawn_local(forever(audit::tick(share())));
    tasks.spawn_local(forever(policy::watch(share(), stamps)));
    ports?.serve(&sidecar, &mut tasks);
    tracing::info!("ready in the mode {}, with the API on {}", mode.as_str(), sidecar.settings.http_addr);

    let outcome = tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        ended = tasks.join_next() => Err(Fatal::CannotEnforce(format!("a task ended ({ended:?}); the rules stay, so start it again"))),
    };
    sidecar.audit.flush();
    sidecar.audit.sink.settle();
    outcome
}

async fn forever(task: impl Future<Output = ()>) -> io::Result<()> {
    task.await;
    Ok(())
}

fn open_audit_log(settings: &Settings) -> Result<File, Fatal> {
    let opened =
        match settings.audit_log.as_deref().filter(|path| !["-", "stdout"].map(std::path::Path::new).contains(path)) {
            None => io::stdout().as_fd().try_clone_to_owned().map(File::from),
            // Opening a FIFO only to write would wait for its reader.
            Some(path) => OpenOptions::new()
                .read(path.metadata().is_ok_and(|file| file.file_type().is_fifo()))
                .append(true)
                .create(true)
                .open(path),
        };
    opened.map_err(|error| {
        Fatal::BadInput(format!("cannot open the audit log: {error}; give --audit-log a file that this user can write"))
    })
}

fn upstreams(settings: &Settings, mut servers: Vec<SocketAddr>) -> Vec<SocketAddr> {
    servers.truncate(if settings.max_ns == 0 { usize::MAX } else { settings.max_ns });
    // Runtimes share one resolv.conf among a pod's containers, and whoever picks the resolver picks what opens.
    let can_look = settings.upstream.is_none() && settings.mode != Mode::Proxy && host::raise_net_admin().is_ok();
    if let Some(first) =
        can_look.then(survey::upstreams).and_then(Result::ok).filter(|first| !first.is_empty() && *first != servers)
    {
        tracing::warn!(
            "resolv.conf has changed since the first start, whose resolvers {first:?} stay in use; to change them, set --upstream"
        );
        servers = first;
    }
    let servers = settings.upstream.clone().map_or(servers, |list| list.0);
    if servers.is_empty() {
        tracing::warn!("resolv.conf names no server, so allowed names will not resolve; set --upstream");
    }
    for server in servers.iter().filter(|server| server.ip().is_loopback() && server.ip() != DOCKER_RESOLVER) {
        tracing::warn!(
            "the upstream {server} shares the workload's loopback: whoever listens there chooses the addresses that open"
        );
    }
    servers
}

struct Ports {
    api: TcpListener,
    proxy: Option<TcpListener>,
    /// For each address family: DNS over UDP, DNS over TCP, and the gateway.
    redirected: Vec<(UdpSocket, TcpListener, TcpListener)>,
}

impl Ports {
    fn bind(settings: &Settings) -> Result<Self, Fatal> {
        let taken = |what: String| {
            move |error: io::Error| {
                Fatal::CannotEnforce(format!(
                    "cannot listen on {what}: {error}; is another sidecar running in this namespace, or has the workload taken the port?"
                ))
            }
        };
        let public = |address: SocketAddr| {
            let without_ipv6 =
                |error: io::Error| match address.ip().is_unspecified() && error.kind() != io::ErrorKind::AddrInUse {
                    true => listener::bind((Ipv4Addr::UNSPECIFIED, address.port()).into()),
                    false => Err(error),
                };
            listener::bind(address).or_else(without_ipv6).map_err(taken(address.to_string()))
        };
        let loopback = |address: IpAddr| {
            let udp = std::net::UdpSocket::bind((address, DNS_PORT))?;
            udp.set_nonblocking(true)?;
            Ok((
                UdpSocket::from_std(udp)?,
                listener::bind((address, DNS_PORT).into())?,
                listener::bind((address, GATEWAY_PORT).into())?,
            ))
        };
        let mut redirected = Vec::new();
        if settings.mode != Mode::Proxy {
            let what = || taken(format!("the loopback ports {DNS_PORT} and {GATEWAY_PORT}"));
            redirected.push(loopback(Ipv4Addr::LOCALHOST.into()).map_err(what())?);
            match loopback(Ipv6Addr::LOCALHOST.into()) {
                Ok(ports) => redirected.push(ports),
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => return Err(what()(error)),
                Err(error) => tracing::info!(
                    "no IPv6 here ({error}); if it is turned on later it is filtered, and needs a restart for lookups over it"
                ),
            }
        }
        let proxy = settings.proxy_addr.or((settings.mode == Mode::Proxy).then_some(DEFAULT_PROXY));
        Ok(Self { api: public(settings.http_addr)?, proxy: proxy.map(public).transpose()?, redirected })
    }

    fn serve(self, sidecar: &Rc<Sidecar>, tasks: &mut JoinSet<io::Result<()>>) {
        let limit = gateway::connection_limit(
            host::descriptor_limit(),
            self.redirected.len() + usize::from(self.proxy.is_some()),
        );
        for (udp, tcp, inspected) in self.redirected {
            tasks.spawn_local(dns::server::serve_udp(Rc::clone(sidecar), udp));
            tasks.spawn_local(forever(dns::server::serve_tcp(Rc::clone(sidecar), tcp)));
            tasks.spawn_local(forever(gateway::serve(Rc::clone(sidecar), inspected, gateway::Door::Redirect, limit)));
        }
        self.proxy.map(|proxy| {
            tasks.spawn_local(forever(gateway::serve(Rc::clone(sidecar), proxy, gateway::Door::Proxy, limit)))
        });
        tasks.spawn_local(forever(api::serve(Rc::clone(sidecar), self.api)));
    }
}

/// The kernel's side of a firewall that is in place.
struct Kernel {
    monitor: Socket,
    reports: Option<Socket>,
    /// The table was there already, so connections from before may be open.
    taken_over: bool,
}

struct Enforcement {
    mode: Mode,
    degraded: Vec<String>,
    kernel: Option<(Firewall, Kernel)>,
}

impl Enforcement {
    /// Tries each mode from the one asked for down, unless the policy takes nothing less.
    fn establish(
        settings: &Settings,
        snapshot: &Snapshot,
        upstream: &Upstream,
        leases: &mut Leases,
    ) -> Result<Self, Fatal> {
        let required = snapshot.evaluator.compiled().policy.require_full_isolation;
        let ladder: &[Mode] = match settings.mode {
            Mode::Proxy => return Ok(Self { mode: Mode::Proxy, degraded: Vec::new(), kernel: None }),
            Mode::Dns if !required => &[Mode::Dns],
            _ => &[Mode::Full, Mode::Dns],
        };
        if settings.mode == Mode::Dns && required {
            tracing::warn!(
                "the mode dns is ignored: the policy requires full isolation, as every compiled policy does"
            );
        }
        if host::may_be_host_namespace() && !settings.allow_host_network {
            let message = "this looks like the host's own network namespace, and the rules would cut off the whole machine; \
                           run in a pod or container with a network of its own, or in a virtual machine pass --allow-host-network";
            return Err(Fatal::BadInput(message.to_owned()));
        }
        let mut degraded = Vec::new();
        for &mode in ladder {
            let cause = match host::raise_net_admin()
                .and_then(|()| install(settings, mode, snapshot, upstream, leases).map_err(explain))
            {
                Ok(kernel) => return Ok(Self { mode, degraded, kernel: Some(kernel) }),
                Err(cause) => format!("cannot run in the mode {}: {cause}", mode.as_str()),
            };
            if required {
                return Err(Fatal::CannotEnforce(format!(
                    "the policy has requireFullIsolation, and the sidecar {cause}"
                )));
            }
            if firewall::is_filtering() {
                return Err(Fatal::CannotEnforce(format!("the last run's rules stay, since the sidecar {cause}")));
            }
            let consequence = if mode == Mode::Full { "CONNECTIONS ARE NOT FILTERED" } else { "NOTHING IS ENFORCED" };
            tracing::error!("{consequence}: {cause}");
            degraded.push(cause);
        }
        Ok(Self { mode: Mode::Disabled, degraded, kernel: None })
    }
}

fn explain(error: io::Error) -> String {
    let cure = match error.kind() {
        io::ErrorKind::PermissionDenied => {
            "NET_ADMIN must hold for this network namespace, and no other program may own the table"
        }
        io::ErrorKind::AlreadyExists => {
            "another program's table has this name: remove it with `egress-sidecar cleanup`"
        }
        _ => {
            "the kernel needs nf_tables with its ct, nat, redir, reject and log modules; under gVisor, use --mode proxy"
        }
    };
    format!("nftables failed: {error}; {cure}")
}

fn install(
    settings: &Settings,
    mode: Mode,
    snapshot: &Snapshot,
    upstream: &Upstream,
    leases: &mut Leases,
) -> io::Result<(Firewall, Kernel)> {
    let mut firewall = Firewall::open(Plumbing {
        filter: mode == Mode::Full,
        mark: rand::random_range(1..=u32::MAX),
        user: nix::unistd::geteuid().as_raw(),
        udp_ports: upstream.ports(),
        remember_upstreams: settings.upstream.is_none(),
        upstreams: upstream.servers.clone(),
        remote_upstreams: upstream.servers.iter().copied().filter(|server| !host::is_local(server.ip())).collect(),
        exempt: settings.nameserver_exempt.clone().map(|list| list.0).unwrap_or_default(),
    })?;
    upstream.set_mark(firewall.mark())?;
    let (monitor, taken_over, now) =
        (firewall.monitor()?, !survey::chains(&mut firewall.netlink)?.is_empty(), Instant::now());
    let unreported = |error: &io::Error| {
        tracing::warn!("connections will not be in the audit log: {error}; the kernel needs nfnetlink_log")
    };
    let reports = nflog::subscribe().inspect_err(unreported).ok();
    *leases = Leases::new(settings.min_lease);
    leases.inherit(snapshot, survey::leases(&mut firewall.netlink)?, now);
    firewall.install(snapshot, leases.elements(now))?;
    Ok((firewall, Kernel { monitor, reports, taken_over }))
}
