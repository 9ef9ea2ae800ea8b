//! Builds the components from the lowest layer up, gives each its dependencies, and starts their background tasks.

use std::fs::File;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use egress_policy::labels::default_policy_name;
use tokio::sync::mpsc;

use super::modes::InstalledFirewall;
use super::{Tasks, forever};
use crate::audit::{Audit, Labels, Sink};
use crate::canary::Prober;
use crate::connection_log::ConnectionLogger;
use crate::decision::{LookupFilter, PolicySnapshot};
use crate::dialer::{Dialer, UpstreamProxy};
use crate::dns;
use crate::dns_state::Leases;
use crate::interception::TlsInterceptor;
use crate::metrics::Metrics;
use crate::pod_watch::{Clients, PodWatch, PodWatchConfig};
use crate::policy_manager::Enforcer;
use crate::proxy::Proxy;
use crate::resolver::{HostResolver, LeaseManager, LookupLimit, Resolver, Upstream, UpstreamConfig, UpstreamSockets};
use crate::settings::{Mode, Settings};
use crate::system::Hosts;
use crate::webhook::{self, Webhook};

/// The settings, files and sockets that were read or opened before the components are built.
pub struct Resources {
    pub search: Vec<String>,
    pub addresses: Vec<SocketAddr>,
    pub servers: UpstreamConfig,
    pub sockets: Arc<UpstreamSockets>,
    pub audit_log: File,
    pub installed_firewall: Option<InstalledFirewall>,
    /// The gateway addresses. The list is empty unless this is a gateway that has one.
    pub gateway_addresses: Vec<IpAddr>,
    pub upstream_proxy: Option<Arc<UpstreamProxy>>,
    pub interceptor: Arc<TlsInterceptor>,
    pub pod_watch: Option<PodWatchConfig>,
}

pub struct Components {
    pub metrics: Arc<Metrics>,
    pub audit: Arc<Audit>,
    pub lease_manager: Arc<LeaseManager>,
    pub enforcer: Arc<Enforcer>,
    pub dns: Arc<dns::Server>,
    pub proxy: Arc<Proxy>,
    pub prober: Prober,
    pub pod_watch: Option<Arc<PodWatch>>,
}

impl Components {
    pub fn start(
        settings: &Settings,
        mode: Mode,
        snapshot: PolicySnapshot,
        leases: Leases,
        Resources {
            search,
            addresses,
            servers,
            sockets,
            audit_log,
            installed_firewall,
            gateway_addresses,
            upstream_proxy,
            interceptor,
            pod_watch,
        }: Resources,
        tasks: &mut Tasks,
    ) -> io::Result<Self> {
        let metrics = Arc::new(Metrics::default());
        let firewall = installed_firewall.as_ref().map(|installed_firewall| installed_firewall.firewall.clone());
        let is_restart = installed_firewall.as_ref().is_some_and(|installed_firewall| installed_firewall.is_restart);
        let own: Vec<IpAddr> = addresses.iter().map(SocketAddr::ip).collect();
        let lookup_filter = Arc::new(LookupFilter::new(search.clone(), &own));

        let (notify, notices) = mpsc::channel(webhook::QUEUE);
        let notify = settings.deny_webhook.is_some().then_some(notify);
        let dialer = Arc::new(Dialer::new(
            firewall.clone(),
            servers.addresses.clone(),
            gateway_addresses.clone(),
            upstream_proxy,
        ));
        let lease_manager = Arc::new(LeaseManager::new(snapshot, leases, firewall.clone(), metrics.clone()));
        let (sink, labels) = (Sink::new(audit_log)?, audit_labels(settings, mode));
        let audit = Arc::new(Audit::new(sink, lease_manager.policy(), labels, search, notify, metrics.clone()));
        let upstream = Arc::new(Upstream::new(servers, sockets, dialer.clone(), metrics.clone()));
        let resolver = Arc::new(Resolver::new(lookup_filter.clone(), upstream.clone(), lease_manager.clone()));
        // `/etc/hosts` is not trusted after a restart, because container runtimes share it with the workload, which may
        // have edited it.
        let host_resolver =
            Arc::new(HostResolver { resolver: resolver.clone(), hosts: Hosts::read(), trusts_hosts: !is_restart });
        let filter = firewall.clone().filter(|_| mode == Mode::Full);
        let enforcer = Arc::new(Enforcer { lease_manager: lease_manager.clone(), filter, metrics: metrics.clone() });
        if is_restart {
            enforcer.close_revoked_connections();
        }

        let (ticking, committing, sweeping) = (audit.clone(), resolver.clone(), lease_manager.clone());
        tasks.spawn_local(forever(async move { ticking.tick().await }));
        tasks.spawn_local(forever(async move { committing.commit_leases().await }));
        tasks.spawn_local(forever(async move { sweeping.sweep().await }));
        if let Some(InstalledFirewall { monitor, reports, .. }) = installed_firewall {
            let guard = enforcer.clone();
            tasks.spawn_local(async move { guard.guard_table(monitor).await });
            if let Some(socket) = reports {
                let reporter = ConnectionLogger {
                    lease_manager: lease_manager.clone(),
                    dialer: dialer.clone(),
                    audit: audit.clone(),
                    metrics: metrics.clone(),
                };
                tasks.spawn_local(reporter.run(socket));
            }
        }
        if let Some(url) = settings.deny_webhook.clone() {
            let sandbox_id = settings.sandbox_id.clone();
            let webhook = Webhook {
                url,
                sandbox_id,
                is_in_cluster: std::env::var_os("KUBERNETES_SERVICE_HOST").is_some(),
                host_resolver: host_resolver.clone(),
                dialer: dialer.clone(),
                roots: Default::default(),
                metrics: metrics.clone(),
            };
            tasks.spawn_local(forever(webhook.deliver(notices)));
        }

        let mut clients = Clients { policy: lease_manager.policy(), pod_watch: None };
        if let Some(config) = pod_watch {
            let (pod_watch, failure) = PodWatch::start(
                config,
                lease_manager.policy(),
                host_resolver.clone(),
                dialer.clone(),
                metrics.clone(),
            )?;
            tasks.spawn_local(failure);
            clients.pod_watch = Some(pod_watch);
        }

        let prober =
            Prober { upstream: upstream.clone(), dialer: dialer.clone(), lookup_filter: lookup_filter.clone() };
        let dns = Arc::new(dns::Server {
            clients: clients.clone(),
            lookup_filter,
            resolver,
            lookup_limit: LookupLimit::default(),
            gateway_answers: (!gateway_addresses.is_empty())
                .then_some(dns::GatewayAnswers { addresses: gateway_addresses }),
            upstream,
            firewall,
            audit: audit.clone(),
            metrics: metrics.clone(),
        });
        let proxy = Arc::new(Proxy {
            clients: clients.clone(),
            host_resolver,
            dialer,
            interceptor,
            audit: audit.clone(),
            is_shared: mode == Mode::Gateway,
            canary_port: settings.canary_addr.filter(|_| mode == Mode::Gateway).map(|address| address.port()),
        });
        Ok(Self { metrics, audit, lease_manager, enforcer, dns, proxy, prober, pod_watch: clients.pod_watch })
    }
}

/// Returns the audit log's `workload`, and its `policy` for a policy that sets no name.
fn audit_labels(settings: &Settings, mode: Mode) -> Labels {
    let sandbox_id = Some(settings.sandbox_id.clone()).filter(|id| !id.is_empty());
    // A sidecar shares its workload's host name, which is the name of the pod. A proxy or a gateway has its own.
    let host_name = || dns_lookup::get_hostname().ok().filter(|_| !mode.is_unprivileged());
    Labels { policy: default_policy_name(settings.policy_file.as_deref()), workload: sandbox_id.or_else(host_name) }
}
