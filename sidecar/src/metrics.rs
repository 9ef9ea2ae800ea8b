//! Counters, and their Prometheus text. No label holds anything that the workload chooses.

use std::cell::Cell;
use std::fmt::Write;

use egress_policy::Verdict;

use crate::Sidecar;

#[derive(Default)]
pub struct Counter(Cell<u64>);

impl Counter {
    pub fn add(&self, count: u64) {
        self.0.update(|total| total.saturating_add(count));
    }

    pub fn get(&self) -> u64 {
        self.0.get()
    }
}

#[derive(Default)]
pub struct Decisions {
    allowed: Counter,
    would_block: Counter,
    blocked: Counter,
}

impl Decisions {
    pub fn count(&self, verdict: Verdict) {
        match verdict {
            Verdict::Allowed => &self.allowed,
            Verdict::WouldBlock => &self.would_block,
            Verdict::Blocked => &self.blocked,
        }
        .add(1);
    }
}

#[derive(Default)]
pub struct Metrics {
    pub lookups: Decisions,
    pub connections: Decisions,
    pub requests: Decisions,
    pub upstream_queries: Counter,
    pub upstream_failures: Counter,
    pub shed_lookups: Counter,
    pub shed_connections: Counter,
    pub lease_batches: Counter,
    pub firewall_failures: Counter,
    pub restores: Counter,
    pub updates: Counter,
    pub bad_updates: Counter,
    pub cut_connections: Counter,
    pub lost_reports: Counter,
}

/// Audit lines that were never written: for want of room in the log's queue, on its disk, or in the kernel's.
pub fn lost_audit_lines(sidecar: &Sidecar) -> u64 {
    sidecar.audit.sink.lost() + sidecar.metrics.lost_reports.get()
}

pub fn render(sidecar: &Sidecar) -> String {
    let (metrics, mut text) = (&sidecar.metrics, String::new());
    let mut family = |name: &str, help: &str, samples: &[(String, u64)]| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(text, "# HELP egress_{name} {help}\n# TYPE egress_{name} {kind}");
        for (labels, value) in samples {
            let _ = writeln!(text, "egress_{name}{labels} {value}");
        }
    };
    let layers = [("dns", &metrics.lookups), ("net", &metrics.connections), ("http", &metrics.requests)];
    let decisions = layers.into_iter().flat_map(|(layer, counts)| {
        [("allowed", &counts.allowed), ("would_block", &counts.would_block), ("blocked", &counts.blocked)]
            .map(|(decision, count)| (format!("{{layer=\"{layer}\",decision=\"{decision}\"}}"), count.get()))
    });
    family("decisions_total", "Lookups, new connections and gateway requests.", &decisions.collect::<Vec<_>>());
    family("mode", "The mode in force.", &[(format!("{{mode=\"{}\"}}", sidecar.mode.as_str()), 1)]);
    for (name, help, value) in [
        ("leases", "Addresses held for names.", sidecar.leases.borrow().count() as u64),
        ("lease_batches_total", "Writes of leases to the kernel.", metrics.lease_batches.get()),
        ("upstream_queries_total", "Lookups that went upstream.", metrics.upstream_queries.get()),
        ("upstream_failures_total", "Lookups that no upstream answered.", metrics.upstream_failures.get()),
        ("shed_lookups_total", "Lookups failed because too many were waiting.", metrics.shed_lookups.get()),
        (
            "shed_connections_total",
            "TCP connections closed because too many were open.",
            metrics.shed_connections.get(),
        ),
        ("firewall_failures_total", "Writes that the kernel refused.", metrics.firewall_failures.get()),
        ("firewall_restores_total", "Times the table was written anew to mend it.", metrics.restores.get()),
        ("policy_updates_total", "Updates that took effect.", metrics.updates.get()),
        ("policy_failures_total", "Updates that were refused.", metrics.bad_updates.get()),
        ("cut_connections_total", "Connections that an update no longer allowed.", metrics.cut_connections.get()),
        ("audit_lost_total", "Audit lines that were never written.", lost_audit_lines(sidecar)),
        ("webhook_lost_total", "Blocked names that the webhook never got.", sidecar.audit.lost_notices.get()),
    ] {
        family(name, help, &[(String::new(), value)]);
    }
    text
}
