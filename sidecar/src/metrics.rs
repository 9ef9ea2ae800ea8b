//! Defines the metrics, and renders them in Prometheus's text format. No label contains a value that the workload
//! chooses.

use std::fmt::Write;
use std::sync::atomic::{AtomicU64, Ordering};

use egress_policy::Verdict;

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, count: u64) {
        self.0.fetch_add(count, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    /// Returns the count, and resets it to zero.
    pub fn take(&self) -> u64 {
        self.0.swap(0, Ordering::Relaxed)
    }
}

/// The bytes that the proxy has sent to a server, and received from it, on behalf of a workload.
#[derive(Default)]
pub struct ByteCounts {
    pub sent: Counter,
    pub received: Counter,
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
            Verdict::Allowed => self.allowed.add(1),
            Verdict::WouldBlock => self.would_block.add(1),
            Verdict::Blocked => self.blocked.add(1),
        }
    }
}

#[derive(Default)]
pub struct Metrics {
    pub lookups: Decisions,
    pub connections: Decisions,
    pub requests: Decisions,
    pub delegated_connections: Counter,
    pub upstream_queries: Counter,
    pub upstream_failures: Counter,
    pub shed_lookups: Counter,
    pub shed_connections: Counter,
    pub refused_connections: Counter,
    pub refused_requests: Counter,
    pub lease_batches: Counter,
    pub firewall_failures: Counter,
    pub restores: Counter,
    pub updates: Counter,
    pub bad_updates: Counter,
    pub revoked_connections: Counter,
    pub lost_kernel_reports: Counter,
    pub lost_webhook_calls: Counter,
    pub pod_watch_failures: Counter,
}

/// The values for `/metrics` that other components keep.
pub struct Readings {
    pub mode: &'static str,
    pub leases: usize,
    pub lost_audit_lines: u64,
    pub pods: Option<PodReadings>,
}

/// The values of a gateway that watches pods.
pub struct PodReadings {
    pub pods: usize,
    pub invalid_claims: usize,
    pub claim_bytes: usize,
    pub is_broken: bool,
}

impl Metrics {
    pub fn render(&self, readings: &Readings) -> String {
        let mut text = String::new();
        let mut family = |name: &str, help: &str, samples: &[(String, u64)]| {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            let _ = writeln!(text, "# HELP egress_{name} {help}\n# TYPE egress_{name} {kind}");
            for (labels, value) in samples {
                let _ = writeln!(text, "egress_{name}{labels} {value}");
            }
        };
        let layers = [("dns", &self.lookups), ("net", &self.connections), ("http", &self.requests)];
        let decisions = layers.into_iter().flat_map(|(layer, counts)| {
            [("allowed", &counts.allowed), ("would_block", &counts.would_block), ("blocked", &counts.blocked)]
                .map(|(decision, count)| (format!("{{layer=\"{layer}\",decision=\"{decision}\"}}"), count.get()))
        });
        let delegated = (r#"{layer="net",decision="delegated"}"#.to_owned(), self.delegated_connections.get());
        let decisions = decisions.chain([delegated]);
        family(
            "decisions_total",
            "Decisions on DNS lookups, new connections and proxied requests.",
            &decisions.collect::<Vec<_>>(),
        );
        family("mode", "The active enforcement mode.", &[(format!("{{mode=\"{}\"}}", readings.mode), 1)]);
        for (name, help, value) in [
            (
                "leases",
                "Leases: pairs of an allowed domain and an IP address that it resolved to.",
                readings.leases as u64,
            ),
            ("lease_batches_total", "Batches of leases written to the kernel.", self.lease_batches.get()),
            ("upstream_queries_total", "DNS lookups sent to the upstream resolvers.", self.upstream_queries.get()),
            (
                "upstream_failures_total",
                "DNS lookups that no upstream resolver answered.",
                self.upstream_failures.get(),
            ),
            ("shed_lookups_total", "DNS lookups that failed because too many were waiting.", self.shed_lookups.get()),
            (
                "shed_connections_total",
                "TCP connections that were refused, or closed while idle, because of overload.",
                self.shed_connections.get(),
            ),
            (
                "refused_connections_total",
                "TCP connections refused because of overload.",
                self.refused_connections.get(),
            ),
            ("refused_requests_total", "Requests refused because of overload.", self.refused_requests.get()),
            (
                "firewall_failures_total",
                "Changes to the firewall that the kernel rejected.",
                self.firewall_failures.get(),
            ),
            (
                "firewall_restores_total",
                "Times that the nftables table was rewritten to restore it.",
                self.restores.get(),
            ),
            ("policy_updates_total", "Policy updates that took effect.", self.updates.get()),
            ("policy_failures_total", "Policy updates that were rejected.", self.bad_updates.get()),
            (
                "cut_connections_total",
                "Open connections that were closed because an update no longer allowed them.",
                self.revoked_connections.get(),
            ),
            ("audit_lost_total", "Audit lines that were never written.", readings.lost_audit_lines),
            (
                "webhook_lost_total",
                "Blocked domains that could not be sent to the deny webhook.",
                self.lost_webhook_calls.get(),
            ),
        ] {
            family(name, help, &[(String::new(), value)]);
        }
        let of_pods = readings.pods.iter().flat_map(|pods| {
            [
                ("pods", "Pods of the pool that the gateway knows.", pods.pods as u64),
                (
                    "invalid_claims",
                    "Pods that are closed because their claim cannot be used.",
                    pods.invalid_claims as u64,
                ),
                ("claim_bytes", "The estimated memory that the claims use.", pods.claim_bytes as u64),
                ("pod_watch_broken", "1 while the gateway cannot watch pods, and otherwise 0.", pods.is_broken.into()),
                ("pod_watch_failures_total", "Attempts to watch pods that failed.", self.pod_watch_failures.get()),
            ]
        });
        of_pods.for_each(|(name, help, value)| family(name, help, &[(String::new(), value)]));
        text
    }
}
