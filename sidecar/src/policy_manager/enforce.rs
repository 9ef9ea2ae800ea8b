//! Keeps the kernel in line with the policy: closes connections that a new policy revokes, and undoes other programs'
//! changes to the nftables table.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use egress_policy::RuleId;
use socket2::Socket;

use crate::decision::PolicySnapshot;
use crate::firewall::conntrack::Flow;
use crate::firewall::{self, Firewall, netlink};
use crate::metrics::Metrics;
use crate::resolver::{InstalledPolicy, LeaseManager};

const RETRY_INTERVAL: Duration = Duration::from_millis(200);

pub struct Enforcer {
    pub lease_manager: Arc<LeaseManager>,
    /// The firewall, or `None` in the modes that do not filter connections.
    pub filter: Option<Arc<Firewall>>,
    pub metrics: Arc<Metrics>,
}

impl Enforcer {
    /// Installs a policy in the kernel, and keeps the leases and connections that it still allows. This function
    /// blocks. After an error, nothing has changed.
    pub(super) fn install(&self, snapshot: PolicySnapshot) -> io::Result<InstalledPolicy> {
        let installed = self.lease_manager.install(snapshot)?;
        self.close_connections_revoked_by(&installed.snapshot, |address| installed.leases.domains_at(address));
        Ok(installed)
    }

    /// Revokes the open connections that the active policy does not allow. Their next packet is rejected.
    pub fn close_revoked_connections(&self) {
        self.close_connections_revoked_by(&self.lease_manager.policy().get(), |address| {
            self.lease_manager.domains_at(address)
        });
    }

    fn close_connections_revoked_by(&self, snapshot: &PolicySnapshot, names: impl Fn(IpAddr) -> Vec<Arc<str>>) {
        let Some(firewall) = &self.filter else { return };
        let mut flows = Vec::new();
        let mut outcome = firewall.admitted_flows(|flow| flows.push(flow));
        for flow in flows {
            if !is_still_allowed(snapshot, &flow, &names(flow.address)) {
                self.metrics.revoked_connections.add(1);
                outcome = outcome.and(firewall.revoke(flow));
            }
        }
        if let Err(error) = outcome {
            self.metrics.firewall_failures.add(1);
            tracing::error!(
                "cannot close the open connections that the policy no longer allows: {error}; the kernel needs nf_conntrack_netlink"
            );
        }
    }

    /// Runs forever, and restores the nftables table whenever another program changes it.
    pub async fn guard_table(&self, monitor: Socket) -> io::Result<()> {
        let (monitor, mut buffer) = (netlink::into_async(monitor)?, vec![0; 16 << 10]);
        loop {
            let is_touched = tokio::select! {
                notice = monitor.recv(&mut buffer) => match notice {
                    Ok(length) => firewall::concerns_table(buffer.get(..length).unwrap_or_default()),
                    // The kernel dropped notifications, and some of them may have been about our table.
                    Err(_) => true,
                },
                () = self.lease_manager.firewall_failed() => false,
                () = tokio::time::sleep(RETRY_INTERVAL), if self.lease_manager.firewall_error().is_some() => false,
            };
            if is_touched {
                while monitor.try_recv(&mut buffer).is_ok() {}
                tracing::warn!("another program changed the table `inet {}`; restoring it", firewall::TABLE);
            }
            if is_touched || self.lease_manager.firewall_error().is_some() {
                self.lease_manager.restore().await;
            }
        }
    }
}

/// Returns whether an open connection may continue. `names` are the domains that resolved to its IP address.
fn is_still_allowed(snapshot: &PolicySnapshot, flow: &Flow, names: &[Arc<str>]) -> bool {
    if !flow.inspected && names.iter().any(|name| snapshot.proxied_ports(name).contains(flow.port)) {
        return false;
    }
    let is_allowed_by = |allows: &[RuleId]| {
        let is_allowed = snapshot.filter(flow.address, flow.port, allows).verdict.passes();
        is_allowed && (flow.inspected || !snapshot.must_inspect(flow.address, flow.port, allows))
    };
    snapshot.filter(flow.address, flow.port, &[]).verdict.passes()
        || names.iter().any(|name| is_allowed_by(&snapshot.evaluator.lookup(name).allows))
}
