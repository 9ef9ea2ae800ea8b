//! Keeps the kernel in step: with each new policy, with the leases, and against changes from outside.

use std::collections::HashSet;
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use egress_policy::RuleId;
use socket2::Socket;

use crate::Sidecar;
use crate::engine::{Change, Snapshot};
use crate::firewall::{self, conntrack, netlink};
use crate::settings::Mode;

const SWEEP_INTERVAL: Duration = Duration::from_secs(30);
const RETRY_INTERVAL: Duration = Duration::from_millis(200);

impl Sidecar {
    /// Puts a policy in force, with the leases and connections that it still allows. After an error nothing changed.
    pub fn switch_to(&self, snapshot: Snapshot) -> io::Result<()> {
        let now = Instant::now();
        let leases = self.leases.borrow().under(&snapshot, now);
        if let Some(firewall) = &self.firewall {
            firewall
                .borrow_mut()
                .install(&snapshot, leases.elements(now))
                .inspect_err(|_| self.metrics.firewall_failures.add(1))?;
        }
        self.audit.flush();
        self.damage.take();
        self.leases.replace(leases);
        self.policy.send_replace(Rc::new(snapshot));
        self.cut_connections();
        Ok(())
    }

    /// Cuts the connections that the policy in force would not allow. Their next packet is rejected.
    pub fn cut_connections(&self) {
        let Some(firewall) = self.firewall.as_ref().filter(|_| self.mode == Mode::Full) else { return };
        let (snapshot, leases, netlink) = (self.snapshot(), self.leases.borrow(), &mut firewall.borrow_mut().netlink);
        let mut doomed = Vec::new();
        let listed = conntrack::admitted(netlink, |flow| {
            let allowed_by = |allows: &[RuleId]| snapshot.filter(flow.address, flow.port, allows).verdict.passes();
            let allowed = allowed_by(&[])
                || leases.names(flow.address).iter().any(|name| allowed_by(&snapshot.evaluator.lookup(name).allows));
            let unchecked = !flow.inspected && snapshot.must_inspect(flow.address, flow.port) && !allowed_by(&[]);
            doomed.extend((!allowed || unchecked).then_some(flow));
        });
        self.metrics.cut_connections.add(doomed.len() as u64);
        if let Err(error) = doomed.into_iter().map(|flow| conntrack::cut(netlink, flow)).fold(listed, Result::and) {
            self.metrics.firewall_failures.add(1);
            tracing::error!(
                "open connections that the policy no longer allows may live on: {error}; the kernel needs nf_conntrack_netlink"
            );
        }
    }

    /// Returns whether the kernel now holds every lease, these changes included.
    pub fn write_leases(&self, changes: &[Change]) -> bool {
        let Some(firewall) = &self.firewall else { return true };
        self.metrics.lease_batches.add((!changes.is_empty()).into());
        let written = self.is_enforcing() && firewall.borrow_mut().apply(changes).is_ok();
        written || self.restore()
    }

    /// Writes the whole table anew. Returns whether that worked.
    fn restore(&self) -> bool {
        let Some(firewall) = &self.firewall else { return true };
        let outcome = firewall.borrow_mut().install(&self.snapshot(), self.leases.borrow().elements(Instant::now()));
        let damage =
            outcome.err().map(|error| format!("the table `inet {}` cannot be written: {error}", firewall::TABLE));
        if damage.is_some() { &self.metrics.firewall_failures } else { &self.metrics.restores }.add(1);
        if let Some(damage) = damage.as_ref().filter(|_| self.is_enforcing()) {
            tracing::error!(
                "{damage}; lookups fail until it can; see whether another program owns a table of that name"
            );
        }
        if self.damage.replace(damage).is_none() && !self.is_enforcing() {
            self.damaged.notify_one();
        }
        self.is_enforcing()
    }
}

/// Restores the table whenever anyone else changes it.
pub async fn guard_table(sidecar: Rc<Sidecar>, monitor: Socket) -> io::Result<()> {
    let (monitor, mut buffer) = (netlink::watched(monitor)?, vec![0; 16 << 10]);
    loop {
        let notice = tokio::select! {
            notice = monitor.recv(&mut buffer) => Some(notice),
            () = sidecar.damaged.notified() => None,
            () = tokio::time::sleep(RETRY_INTERVAL), if !sidecar.is_enforcing() => None,
        };
        // An error says that notices were dropped, and those may have been about the table.
        let touched = notice.is_some_and(|notice| {
            notice.map_or(true, |length| firewall::concerns_table(buffer.get(..length).unwrap_or_default()))
        });
        if touched {
            while monitor.try_recv(&mut buffer).is_ok() {}
            tracing::warn!("another program changed the table `inet {}`; restoring it", firewall::TABLE);
        }
        if touched || !sidecar.is_enforcing() {
            sidecar.restore();
        }
    }
}

/// Forgets expired leases. The kernel drops them on time by itself.
pub async fn sweep_leases(sidecar: Rc<Sidecar>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        let (now, mut connected) = (Instant::now(), HashSet::new());
        if !sidecar.leases.borrow().has_expired(now) {
            continue;
        }
        if let Some(firewall) = &sidecar.firewall {
            // Without the list, the next update cuts these connections, which is the safe side.
            let _ = conntrack::admitted(&mut firewall.borrow_mut().netlink, |flow| connected.extend([flow.address]));
        }
        let changes = sidecar.leases.borrow_mut().sweep(&connected, now);
        sidecar.write_leases(&changes);
    }
}
