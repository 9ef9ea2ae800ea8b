//! Starts the sidecar or gateway: reads the policy, binds the ports, installs the rules, and only then accepts
//! connections.
//!
//! This is the only module that knows every component.

pub mod capacity;
pub mod components;
mod domain_listeners;
mod drain;
mod modes;
pub mod ports;
pub mod proxy_threads;
pub mod resolvers;
mod start_gate;
pub mod upstream_proxy;

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;

use crate::api::{self, Access, Api, Sandbox, StatusReporter, Token, Writers};
use crate::decision::PolicySnapshot;
use crate::dns_state::Leases;
use crate::errors::Fatal;
use crate::interception::TlsInterceptor;
use crate::listener::Pool;
use crate::pod_watch::{ApiServer, PodWatchConfig};
use crate::policy_manager::{self, PolicyInputs, PolicyManager, PolicySources, SidecarProfile};
use crate::resolver::UpstreamSockets;
use crate::settings::{Mode, Settings};
use crate::system::{self, ResolvConf};
use crate::{audit, firewall};
use components::{Components, Resources};
use domain_listeners::DomainListeners;
use modes::{Enforcement, OwnSockets};
use ports::Ports;

/// The long-running tasks. Each should run until the process exits, so the end of any of them is a failure.
pub type Tasks = JoinSet<io::Result<()>>;

pub fn serve(settings: &Settings) -> Result<(), Fatal> {
    let runtime =
        Builder::new_current_thread().enable_all().max_blocking_threads(1).build().map_err(Fatal::cannot_start)?;
    let outcome = tokio::task::LocalSet::new().block_on(&runtime, run(settings));
    runtime.shutdown_background();
    outcome
}

async fn run(settings: &Settings) -> Result<(), Fatal> {
    let mut terminate = signal(SignalKind::terminate()).map_err(Fatal::cannot_start)?;
    let mut interrupt = signal(SignalKind::interrupt()).map_err(Fatal::cannot_start)?;
    let sources = PolicySources::of(settings)?;
    let (mut inputs, stamps) = PolicyInputs::load(&sources)?;
    SidecarProfile::warn_of_open_private_ranges(settings, &inputs.policy);
    if !settings.mode.is_unprivileged() {
        inputs.awaits_gate = !(system::raise_net_admin().is_ok() && firewall::is_delegating());
        inputs.node_addresses = system::node_addresses();
    }
    if settings.canary_addr.is_some() && settings.mode != Mode::Gateway {
        return Err(Fatal::BadInput("--canary-addr needs --mode gateway".to_owned()));
    }
    let snapshot = inputs.snapshot(&sources).map_err(|error| Fatal::BadInput(error.to_string()))?;
    let pod_watch = settings.watch_pods.then(|| pod_watch_config(&sources)).transpose()?;
    let access = Access { token: Token::load(settings.token_file.as_deref())?, writers: writers(settings) };
    let audit_log = audit::open_output(settings.audit_log.as_deref())?;
    let (gateway_addresses, upstream_proxy) =
        (gateway_addresses(settings, &snapshot)?, upstream_proxy::from_settings(settings)?);
    let interceptor = Arc::new(TlsInterceptor::of(settings)?);
    let resolv_conf = ResolvConf::read();
    let servers = resolvers::choose(settings, &resolv_conf);
    let sockets = UpstreamSockets::open(&servers.addresses).map_err(Fatal::cannot_start)?;
    let addresses = system::addresses().unwrap_or_default();

    // If the ports are taken by another sidecar, this one exits. If the workload has taken them, the rules are still
    // installed before the error is reported.
    let ports = Ports::bind(settings, &addresses, &gateway_addresses);
    if ports.is_err()
        && (settings.mode.is_unprivileged()
            || !(system::raise_net_admin().is_ok() && firewall::no_other_sidecar_is_running()))
    {
        return ports.map(drop);
    }
    let listening = ports.as_ref().map(Ports::interface_addresses).unwrap_or_default();
    let mut leases = Leases::new(settings.min_lease);
    let own_sockets = OwnSockets { upstreams: &servers.addresses, sockets: &sockets, listening };
    let Enforcement { mode, degraded, installed_firewall } =
        Enforcement::establish(settings, &snapshot, &own_sockets, &mut leases)?;
    policy_manager::log_policy_notes(&snapshot, mode);
    // The CA is prepared after the rules are installed, so that the workload stays restricted if this fails.
    if snapshot.evaluator.decrypts() || interceptor.serves_opensandbox {
        interceptor.prepare().map_err(Fatal::BadInput)?;
    }

    let (upstreams, mut tasks) = (servers.addresses.clone(), Tasks::new());
    let resources = Resources {
        search: resolv_conf.search,
        addresses,
        servers,
        sockets,
        audit_log,
        installed_firewall,
        gateway_addresses,
        upstream_proxy: upstream_proxy.clone(),
        interceptor: Arc::clone(&interceptor),
        pod_watch,
    };
    let components =
        Components::start(settings, mode, snapshot, leases, resources, &mut tasks).map_err(Fatal::cannot_start)?;
    let (audit, metrics) = (Arc::clone(&components.audit), Arc::clone(&components.metrics));
    let enforcer = Arc::clone(&components.enforcer);
    let policy_manager =
        PolicyManager::new(sources, inputs, mode, enforcer, interceptor, Arc::clone(&audit), Arc::clone(&metrics));
    let policy_manager = Arc::new(policy_manager.map_err(Fatal::cannot_start)?);
    let watcher = Arc::clone(&policy_manager);
    tasks.spawn_local(forever(async move {
        tokio::join!(watcher.watch(stamps), watcher.watch_secrets(), watcher.watch_expiry());
    }));

    if let Some((url, upstream_proxy)) =
        settings.upstream_proxy.clone().filter(|url| url.address().is_none()).zip(upstream_proxy)
    {
        let tracker = upstream_proxy::AddressTracker {
            url,
            upstream_proxy,
            host_resolver: Arc::clone(&components.proxy.host_resolver),
            policy_manager: Arc::clone(&policy_manager),
        };
        let is_known = tracker.refresh().await;
        if !is_known {
            tracing::warn!("the upstream proxy's name does not resolve; proxied connections fail until it does");
        }
        tasks.spawn_local(forever(tracker.keep_tracking(is_known)));
    }

    let mut ports = ports?;
    if mode == Mode::Disabled {
        ports.close_interfaces();
    }
    // The threads start after NET_ADMIN was raised, because a thread inherits capabilities from the thread that starts
    // it.
    let threads = proxy_threads::spawn(settings).map_err(Fatal::cannot_start)?;
    let connections = capacity::for_container(mode, settings.watch_pods, Arc::clone(&metrics));
    if components.dns.gateway_answers.is_some() {
        let mut domain_listeners =
            DomainListeners::new(Arc::clone(&components.proxy), Arc::clone(&connections), threads.clone());
        domain_listeners.follow(&components.lease_manager.policy().get())?;
        tasks.spawn_local(forever(domain_listeners.keep_following(components.lease_manager.policy())));
    }
    let listener = ports.serve(&components, &connections, &threads, &mut tasks)?;
    let readiness = start_gate::spawn(mode, &components, &policy_manager, &mut tasks);
    let lease_manager = Arc::clone(&components.lease_manager);
    let reporter = StatusReporter {
        mode,
        degraded,
        upstreams,
        lease_manager,
        audit,
        metrics: Arc::clone(&metrics),
        readiness,
        pod_watch: components.pod_watch.clone(),
    };
    let api = Arc::new(Api {
        access,
        policy_manager,
        reporter,
        max_rules: settings.max_rules,
        is_draining: false.into(),
        serves_vault: settings.mitmproxy_transparent,
        sandbox: Sandbox::new(settings.sandbox_id.clone()),
    });
    tasks.spawn_local(Arc::clone(&api).serve(Pool::new(api::MAX_CLIENTS, metrics), listener));
    tracing::info!("ready in `{}` mode, with the API on {}", mode.as_str(), settings.http_addr);

    let terminated = async {
        terminate.recv().await;
        if mode == Mode::Gateway {
            api.is_draining.store(true, Ordering::Relaxed);
            tokio::select! {
                () = drain::until_idle(&connections) => {}
                _ = terminate.recv() => {}
            }
        }
    };
    let outcome = tokio::select! {
        () = terminated => Ok(()),
        _ = interrupt.recv() => Ok(()),
        ended = tasks.join_next() => Err(Fatal::CannotEnforce(format!("an internal task ended ({ended:?}); the firewall rules stay in place, so restart the sidecar"))),
    };
    components.audit.close();
    outcome
}

pub async fn forever(task: impl Future<Output = ()>) -> io::Result<()> {
    task.await;
    Ok(())
}

fn pod_watch_config(sources: &PolicySources) -> Result<PodWatchConfig, Fatal> {
    let api_server = ApiServer::of_this_pod().map_err(|why| Fatal::BadInput(format!("--watch-pods: {why}")))?;
    Ok(PodWatchConfig { api_server, sets: sources.profile.sets().clone(), budget: capacity::for_claims() })
}

/// Returns the gateway addresses: those of `--gateway-address`, or else the one in the policy.
fn gateway_addresses(settings: &Settings, snapshot: &PolicySnapshot) -> Result<Vec<IpAddr>, Fatal> {
    match (&settings.gateway_address, settings.mode) {
        (Some(list), Mode::Gateway) => Ok(list.0.clone()),
        (None, Mode::Gateway) => Ok(Vec::from_iter(snapshot.evaluator.compiled().gateway_address())),
        (Some(_), _) => Err(Fatal::BadInput("--gateway-address needs --mode gateway".to_owned())),
        (None, _) => Ok(Vec::new()),
    }
}

fn writers(settings: &Settings) -> Writers {
    match settings.mode {
        _ if settings.allow_local_writes => Writers::Anyone,
        mode if mode.is_unprivileged() => Writers::NoOne,
        _ => Writers::Outsiders,
    }
}
