//! Starting up: reads the policy, takes the ports, enforces as well as it can, and only then says that it is healthy.

mod modes;
mod ports;

use std::cell::{Cell, RefCell};
use std::fs::{File, OpenOptions};
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::rc::Rc;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Mutex, mpsc, watch};
use tokio::task::JoinSet;

use crate::audit::{self, Audit, Sink, webhook};
use crate::cli::Fatal;
use crate::dns::resolv_conf::ResolvConf;
use crate::dns::{self, Resolver, Upstream};
use crate::engine::Leases;
use crate::firewall::{self, survey};
use crate::policy::{self, Inputs, Status};
use crate::settings::{Mode, Settings};
use crate::{DOCKER_RESOLVER, Sidecar, api, enforce, host};
use modes::{Enforcement, Kernel};
use ports::Ports;

pub async fn serve(settings: Settings) -> Result<(), Fatal> {
    let failed = |error: io::Error| Fatal::CannotEnforce(format!("cannot start: {error}"));
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate()).map_err(failed)?, signal(SignalKind::interrupt()).map_err(failed)?);
    let (inputs, stamps) = Inputs::load(&settings)?;
    let snapshot = inputs.snapshot(&settings).map_err(|error| Fatal::BadInput(error.to_string()))?;
    let (token, audit_log) = (api::Token::load(&settings)?, open_audit_log(&settings)?);
    let resolv_conf = ResolvConf::read();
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
        damaged: Default::default(),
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
