//! Builds the parts from the bottom up, hands each the few that it needs, and starts their own tasks.

use std::fs::File;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use tokio::sync::mpsc;

use super::modes::Kernel;
use super::{Tasks, forever};
use crate::audit::{Audit, Sink};
use crate::canary::Prober;
use crate::connection_log::Reporter;
use crate::decision::{Names, Snapshot};
use crate::dialer::{CompanyProxy, Dialer};
use crate::dns;
use crate::dns_state::Leases;
use crate::interception::Vault;
use crate::metrics::Metrics;
use crate::policy_manager::Enforcer;
use crate::proxy::Gateway;
use crate::resolver::{Ledger, Locator, Resolver, Servers, Sockets, Upstream, Waiting};
use crate::settings::{Mode, Settings};
use crate::system::Hosts;
use crate::webhook::{self, Webhook};

/// What has been found or opened outside the program.
pub struct Surroundings {
    pub search: Vec<String>,
    pub addresses: Vec<SocketAddr>,
    pub servers: Servers,
    pub sockets: Arc<Sockets>,
    pub audit_log: File,
    pub kernel: Option<Kernel>,
    /// Where the clients of a gateway reach it, if it has an address.
    pub front: Vec<IpAddr>,
    pub company: Option<Arc<CompanyProxy>>,
    pub vault: Arc<Vault>,
}

pub struct Parts {
    pub metrics: Arc<Metrics>,
    pub audit: Arc<Audit>,
    pub ledger: Arc<Ledger>,
    pub enforcer: Arc<Enforcer>,
    pub dns: Arc<dns::Server>,
    pub gateway: Arc<Gateway>,
    pub prober: Prober,
}

impl Parts {
    pub fn start(
        settings: &Settings,
        mode: Mode,
        snapshot: Snapshot,
        leases: Leases,
        Surroundings { search, addresses, servers, sockets, audit_log, kernel, front, company, vault }: Surroundings,
        tasks: &mut Tasks,
    ) -> io::Result<Self> {
        let metrics = Arc::new(Metrics::default());
        let firewall = kernel.as_ref().map(|kernel| kernel.firewall.clone());
        let is_restart = kernel.as_ref().is_some_and(|kernel| kernel.taken_over);
        let own: Vec<IpAddr> = addresses.iter().map(SocketAddr::ip).collect();
        let names = Arc::new(Names::new(search.clone(), &own));

        let (notify, notices) = mpsc::channel(webhook::QUEUE);
        let notify = settings.deny_webhook.is_some().then_some(notify);
        let audit = Arc::new(Audit::new(Sink::new(audit_log)?, search, notify, metrics.clone()));
        let dialer = Arc::new(Dialer::new(firewall.clone(), servers.addresses.clone(), front.clone(), company));
        let ledger = Arc::new(Ledger::new(snapshot, leases, firewall.clone(), metrics.clone()));
        let upstream = Arc::new(Upstream::new(servers, sockets, dialer.clone(), metrics.clone()));
        let resolver = Arc::new(Resolver::new(names.clone(), upstream.clone(), ledger.clone()));
        // Runtimes share one hosts file among a pod's containers too.
        let locator = Arc::new(Locator { resolver: resolver.clone(), hosts: Hosts::read(), trusts_hosts: !is_restart });
        let filter = firewall.clone().filter(|_| mode == Mode::Full);
        let enforcer = Arc::new(Enforcer { ledger: ledger.clone(), filter, metrics: metrics.clone() });
        if is_restart {
            enforcer.cut_connections();
        }

        let (ticking, committing, sweeping) = (audit.clone(), resolver.clone(), ledger.clone());
        tasks.spawn_local(forever(async move { ticking.tick().await }));
        tasks.spawn_local(forever(async move { committing.commit_leases().await }));
        tasks.spawn_local(forever(async move { sweeping.sweep().await }));
        if let Some(Kernel { monitor, reports, .. }) = kernel {
            let guard = enforcer.clone();
            tasks.spawn_local(async move { guard.guard_table(monitor).await });
            if let Some(socket) = reports {
                let reporter = Reporter {
                    ledger: ledger.clone(),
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
                locator: locator.clone(),
                dialer: dialer.clone(),
                roots: Default::default(),
                metrics: metrics.clone(),
            };
            tasks.spawn_local(forever(webhook.deliver(notices)));
        }

        let prober = Prober { upstream: upstream.clone(), dialer: dialer.clone(), names: names.clone() };
        let dns = Arc::new(dns::Server {
            policy: ledger.policy(),
            names,
            resolver,
            waiting: Waiting::default(),
            front: (!front.is_empty()).then_some(dns::Front { addresses: front }),
            upstream,
            firewall,
            audit: audit.clone(),
            metrics: metrics.clone(),
        });
        let gateway = Arc::new(Gateway {
            policy: ledger.policy(),
            locator,
            dialer,
            vault,
            audit: audit.clone(),
            is_shared: mode == Mode::Gateway,
            canary_port: settings.canary_addr.filter(|_| mode == Mode::Gateway).map(|address| address.port()),
        });
        Ok(Self { metrics, audit, ledger, enforcer, dns, gateway, prober })
    }
}
