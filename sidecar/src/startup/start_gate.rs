//! Waits for the CNI when a pod starts. A sidecar keeps the delegated ranges closed until then, and a gateway delays
//! its readiness.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use egress_policy::{Canary, CompiledPolicy, Host};
use tokio::time::{sleep, timeout};

use super::components::Components;
use super::{Tasks, forever};
use crate::api::Readiness;
use crate::canary::{Prober, Target};
use crate::decision::ActivePolicy;
use crate::policy_manager::PolicyManager;
use crate::settings::Mode;

/// The workload's start is delayed for at most this long. After that it starts, but the ranges stay closed until the
/// canary is blocked.
const MAX_WORKLOAD_WAIT: Duration = Duration::from_secs(30);
/// A gateway waits at most this long to see its own NetworkPolicy enforced. On CNIs that always let a pod reach its
/// node, it may never see that.
const MAX_GATEWAY_WAIT: Duration = Duration::from_secs(10);
/// The other nodes get at least this long to learn about the pod, after the gateway's own node has.
const MIN_WAIT_FOR_OTHER_NODES: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Starts the wait that applies to this mode, and returns its state for the API to report.
pub fn spawn(
    mode: Mode,
    components: &Components,
    policy_manager: &Arc<PolicyManager>,
    tasks: &mut Tasks,
) -> Arc<Readiness> {
    let (policy, prober) = (components.lease_manager.policy(), components.prober.clone());
    let api_server = api_server(policy.get().evaluator.compiled()).filter(|_| mode == Mode::Gateway);
    let readiness = Arc::new(Readiness::new(api_server.is_some() || policy.get().is_gated));
    if api_server.is_some() && components.pod_watch.is_some() {
        tokio::task::spawn_local(delay_readiness_without_canary(Arc::clone(&readiness)));
    } else if let Some(api_server) = api_server {
        tokio::task::spawn_local(delay_readiness(prober, api_server, Arc::clone(&readiness)));
    } else {
        let gate = SidecarGate {
            prober,
            policy,
            policy_manager: Arc::clone(policy_manager),
            readiness: Arc::clone(&readiness),
        };
        tasks.spawn_local(forever(gate.run()));
    }
    readiness
}

fn target(canary: Canary, policy: &CompiledPolicy) -> Target {
    Target::Server { canary, lookup: format!("kubernetes.default.svc.{}", policy.facts.cluster_domain) }
}

/// The start gate of a pod in the sidecar layout.
struct SidecarGate {
    prober: Prober,
    policy: ActivePolicy,
    policy_manager: Arc<PolicyManager>,
    readiness: Arc<Readiness>,
}

impl SidecarGate {
    /// Runs forever. Whenever the active policy's gate is closed, it probes the canary, and opens the gate once the
    /// canary is blocked.
    async fn run(self) {
        let (readiness, mut policy) = (Arc::clone(&self.readiness), self.policy.clone());
        let release_workload = async {
            let opened = async {
                while policy.get().is_gated {
                    policy.next().await;
                }
            };
            if timeout(MAX_WORKLOAD_WAIT, opened).await.is_err() {
                tracing::error!("the workload is starting, but pods and Services stay blocked: {}", readiness.reason());
            }
            readiness.finish();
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
                // The probe restarts with each new policy, which may have another canary. Opening the gate also counts
                // as a new policy.
                Some(canary) => {
                    let target = target(canary.clone(), compiled);
                    let report = |why| {
                        let reason = format!("{why} (the canary is {canary})");
                        if reason != self.readiness.reason() {
                            tracing::info!("the start gate is closed: {reason}");
                            self.readiness.set_reason(reason);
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
        match self.policy_manager.open_gate().await {
            Ok(()) => tracing::info!("the NetworkPolicy blocks the canary, so the start gate is open"),
            Err(error) => {
                self.readiness.set_reason(error.to_string());
                sleep(RETRY_INTERVAL).await;
            }
        }
    }
}

/// Returns the canary with which a gateway in a cluster tests its own NetworkPolicy. That is the API server, whose
/// address the kubelet puts in the environment.
fn api_server(policy: &CompiledPolicy) -> Option<Target> {
    policy.facts.dns.as_ref()?;
    let address: IpAddr = std::env::var("KUBERNETES_SERVICE_HOST").ok()?.parse().ok()?;
    let port = std::env::var("KUBERNETES_SERVICE_PORT").ok()?.parse().ok()?;
    Some(target(Canary::new(Host::Address(address), port), policy))
}

/// Does the same as [`delay_readiness`] for a gateway that watches pods. Its NetworkPolicy allows the API server, so it
/// has no canary, and waits for a fixed time.
async fn delay_readiness_without_canary(readiness: Arc<Readiness>) {
    readiness.set_reason("the CNI is given time to learn about this pod".to_owned());
    sleep(MAX_GATEWAY_WAIT / 2).await;
    readiness.finish();
}

/// Keeps a new gateway replica out of its Service until the CNI knows its pod. Before that, the clients' NetworkPolicy
/// would block the connections that the Service routes to it.
async fn delay_readiness(prober: Prober, api_server: Target, readiness: Arc<Readiness>) {
    let start = Instant::now();
    let blocked =
        prober.until_blocked(&api_server, |why| readiness.set_reason(format!("{why} (the canary is the API server)")));
    match timeout(MAX_GATEWAY_WAIT, blocked).await {
        // The extra wait grows with the first one, because a CNI that was slow on this node may be as slow on the
        // others.
        Ok(()) => sleep(start.elapsed().clamp(MIN_WAIT_FOR_OTHER_NODES, MAX_GATEWAY_WAIT / 2)).await,
        Err(_) => tracing::warn!(
            "serving although this pod's NetworkPolicy has not been seen to be enforced: {}",
            readiness.reason()
        ),
    }
    readiness.finish();
}
