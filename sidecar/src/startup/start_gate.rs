//! What waits for the CNI at a pod's start: the ranges that a sidecar leaves to it, and a gateway's readiness.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use egress_policy::{Canary, CompiledPolicy, Host};
use tokio::time::{sleep, timeout};

use super::components::Parts;
use super::{Tasks, forever};
use crate::api::Startup;
use crate::canary::{Prober, Target};
use crate::decision::InForce;
use crate::policy_manager::Control;
use crate::settings::Mode;

/// How long the workload is kept from starting. The ranges stay closed after that, until the canary is blocked.
const WORKLOAD_WAITS: Duration = Duration::from_secs(30);
/// How long a gateway waits to see its own NetworkPolicy work. On some CNIs it never can: they leave the node open.
const GATEWAY_WAITS: Duration = Duration::from_secs(10);
/// The least time that the other nodes are given to catch up with the gateway's own.
const OTHER_NODES: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Starts whichever wait the mode has, and returns what the API says of it.
pub fn spawn(mode: Mode, parts: &Parts, control: &Arc<Control>, tasks: &mut Tasks) -> Arc<Startup> {
    let (policy, prober) = (parts.ledger.policy(), parts.prober.clone());
    let api_server = api_server(policy.get().evaluator.compiled()).filter(|_| mode == Mode::Gateway);
    let startup = Arc::new(Startup::new(api_server.is_some() || policy.get().is_gated));
    if let Some(api_server) = api_server {
        tokio::task::spawn_local(delay_readiness(prober, api_server, Arc::clone(&startup)));
    } else {
        let gate = SidecarGate { prober, policy, control: Arc::clone(control), startup: Arc::clone(&startup) };
        tasks.spawn_local(forever(gate.run()));
    }
    startup
}

fn target(canary: Canary, policy: &CompiledPolicy) -> Target {
    Target::Server { canary, lookup: format!("kubernetes.default.svc.{}", policy.facts.cluster_domain) }
}

/// The start gate of a pod with the sidecar.
struct SidecarGate {
    prober: Prober,
    policy: InForce,
    control: Arc<Control>,
    startup: Arc<Startup>,
}

impl SidecarGate {
    /// Opens the gate whenever the policy in force has one that is closed, and its canary is blocked.
    async fn run(self) {
        let (startup, mut policy) = (Arc::clone(&self.startup), self.policy.clone());
        let release_workload = async {
            let opened = async {
                while policy.get().is_gated {
                    policy.next().await;
                }
            };
            if timeout(WORKLOAD_WAITS, opened).await.is_err() {
                tracing::error!("the workload starts with pods and Services closed: {}", startup.reason());
            }
            startup.finish();
        };
        tokio::join!(release_workload, self.follow_policy());
    }

    async fn follow_policy(&self) {
        let mut policy = self.policy.clone();
        loop {
            let snapshot = policy.get();
            let compiled = snapshot.evaluator.compiled();
            match compiled.canary.clone().filter(|_| snapshot.is_gated) {
                None => drop(policy.next().await),
                // A new policy may have another canary. Opening the gate is itself a new policy.
                Some(canary) => {
                    let target = target(canary.clone(), compiled);
                    let report = |why| {
                        let reason = format!("{why} (the canary is {canary})");
                        if reason != self.startup.reason() {
                            tracing::info!("the start gate is closed: {reason}");
                            self.startup.set_reason(reason);
                        }
                    };
                    tokio::select! {
                        () = self.prober.until_blocked(&target, report) => self.open().await,
                        _ = policy.next() => {}
                    }
                }
            }
        }
    }

    async fn open(&self) {
        match self.control.open_gate().await {
            Ok(()) => tracing::info!("the NetworkPolicy blocks the canary, so the start gate is open"),
            Err(error) => {
                self.startup.set_reason(error.to_string());
                sleep(RETRY_INTERVAL).await;
            }
        }
    }
}

/// What a gateway in a cluster tries, to see its own NetworkPolicy work: the API server, at the kubelet's variables.
fn api_server(policy: &CompiledPolicy) -> Option<Target> {
    policy.facts.dns.as_ref()?;
    let address: IpAddr = std::env::var("KUBERNETES_SERVICE_HOST").ok()?.parse().ok()?;
    let port = std::env::var("KUBERNETES_SERVICE_PORT").ok()?.parse().ok()?;
    Some(target(Canary::new(Host::Address(address), port), policy))
}

/// Keeps a new gateway out of its Service until the CNI knows its pod. Before that, the clients' NetworkPolicy would
/// block the connections that the Service sends to it.
async fn delay_readiness(prober: Prober, api_server: Target, startup: Arc<Startup>) {
    let start = Instant::now();
    let blocked =
        prober.until_blocked(&api_server, |why| startup.set_reason(format!("{why} (the canary is the API server)")));
    match timeout(GATEWAY_WAITS, blocked).await {
        // A CNI that was slow on this node may be as slow again on another.
        Ok(()) => sleep(start.elapsed().clamp(OTHER_NODES, GATEWAY_WAITS / 2)).await,
        Err(_) => tracing::warn!("serving without having seen this pod's NetworkPolicy work: {}", startup.reason()),
    }
    startup.finish();
}
