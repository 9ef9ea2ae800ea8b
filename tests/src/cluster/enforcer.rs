//! Controls the stand-in NetworkPolicy enforcer of a running cluster, and reads its log.

use std::fs;
use std::time::{Duration, SystemTime};

use serde_json::json;

use super::{Cluster, eventually};

/// The settings of the stand-in enforcer. By default it enforces at once, rejects packets, and also restricts traffic
/// to the node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Enforcer {
    /// The enforcer learns of a pod this long after the API has the pod's IP address, both to restrict it and to allow
    /// it as a peer. A change applies to the pods that it is still waiting for, and never makes it forget a pod.
    pub late_seconds: u32,
    /// The enforcer drops packets instead of rejecting them.
    pub drops: bool,
    /// The enforcer lets every pod reach its own node.
    pub leaves_node_open: bool,
    /// The enforcer ignores all NetworkPolicies.
    pub is_off: bool,
}

impl Cluster {
    /// Changes the stand-in's settings, and returns when they are active.
    #[track_caller]
    pub fn set_enforcer(&self, enforcer: Enforcer) {
        assert!(self.has_stand_in(), "only the stand-in can be changed: use `Cluster::with_stand_in`");
        let Enforcer { late_seconds, drops, leaves_node_open, is_off } = enforcer;
        let settings = json!({
            "late_seconds": late_seconds, "drops": drops, "leaves_node_open": leaves_node_open, "is_off": is_off,
        });
        let (settings, next) = (settings.to_string(), self.state().join("enforcer.next"));
        fs::write(&next, &settings).unwrap();
        fs::rename(next, self.state().join("enforcer.json")).unwrap();
        eventually("the enforcer applies its settings", || {
            let log = self.enforcer_log();
            log.lines().rev().find_map(|line| line.split_once(" settings ")).is_some_and(|(_, last)| last == settings)
        });
    }

    /// Whether the stand-in has dropped a TCP packet from this IP address to this port.
    pub fn has_dropped(&self, source: &str, port: u16) -> bool {
        self.shell(&format!("nft get element ip netpol dropped '{{ {source} . {port} }}'")).code == 0
    }

    /// Whether the stand-in has dropped a TCP packet from this IP address and source port.
    pub fn has_dropped_from(&self, source: &str, source_port: &str) -> bool {
        self.shell(&format!("nft get element ip netpol dropped_from '{{ {source} . {source_port} }}'")).code == 0
    }

    /// Returns the enforcer's log so far. `tests/cluster/enforcer/main.py` describes the stand-in's lines.
    pub fn enforcer_log(&self) -> String {
        self.log("enforcer")
    }

    /// Returns when the stand-in began to restrict the pod `NAMESPACE/NAME`. If several pods had that name, the last
    /// one counts.
    pub fn enforced_at(&self, pod: &str) -> Option<SystemTime> {
        let (log, ending) = (self.enforcer_log(), format!(" enforcing {pod}"));
        let seconds = log.lines().rev().find_map(|line| line.strip_suffix(&ending))?;
        Some(SystemTime::UNIX_EPOCH + Duration::from_secs_f64(seconds.parse().unwrap()))
    }
}
