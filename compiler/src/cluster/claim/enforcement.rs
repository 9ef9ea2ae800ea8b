//! Asks a pod's sidecar, or each ready replica of its gateway, whether it enforces the pod's claim.

use std::time::{Duration, Instant};

use egress_policy::{Code, Diagnostic};
use serde_json::Value;

use super::pool::Pool;
use crate::cluster::client::{Cluster, Failure};
use crate::cluster::pod_api::{Poll, Reply, Revision};
use crate::cluster::pod_claim;
use crate::cluster::pod_state::{self, ContainerState};
use crate::format::json::text;
use crate::spec::layout::PodRole;

/// How long one poll lasts at most. The kubelet can miss a change, so a sidecar that is still behind then has its volumes
/// refreshed. Doing that sooner would add to the load of a node that is only slow because many pods were claimed at once.
const POLL_TIME: Duration = Duration::from_secs(4);

pub(crate) enum Enforcement {
    InForce,
    /// The claim is in force, but on an older revision of the pool than the one that it was checked against.
    PoolIsBehind,
    /// The pod is not scheduled. No node has seen it without the claim, so it will start with the claim in force.
    WhenItStarts,
}

pub(super) enum Progress {
    Done(Enforcement),
    /// Contains what is being waited for.
    Waiting(String),
}

/// Waits for the claim of `pod`. `last_seen` is the hash of the claim that was enforced before. The poll also ends when
/// a third claim is reported, since another writer may have replaced this one, and `last_seen` is then updated.
pub(super) fn poll(
    cluster: &Cluster,
    pool: &Pool,
    pod: &Value,
    last_seen: &mut Option<String>,
    deadline: Instant,
) -> Result<Progress, Diagnostic> {
    if text(pod, "/spec/nodeName").is_empty() {
        return Ok(Progress::Done(Enforcement::WhenItStarts));
    }
    let waiting = |reason: &str| Ok(Progress::Waiting(reason.to_owned()));
    let (enforcers, route) = match pool.has_sidecar {
        true => match pod_state::container_state(pod, PodRole::Sidecar) {
            ContainerState::Running => (vec![pod.clone()], Revision::ROUTE.to_owned()),
            ContainerState::Failing(reason) => return waiting(&format!("its sidecar is not running: {reason}")),
            ContainerState::NotStarted | ContainerState::Completed => return waiting("its sidecar is not running"),
        },
        false => (pool.deployed.ready_gateways(cluster).map_err(unconfirmed)?, Revision::route_for_client(pod)),
    };
    if enforcers.is_empty() {
        return waiting("no replica of its gateway is ready");
    }
    let (namespace, hash) = (text(pod, "/metadata/namespace"), pod_claim::hash(pod));
    let has_changed =
        |reply: &Value| Revision::read(reply).claim.is_some_and(|claim| claim.hash == hash || claim.hash != *last_seen);
    let names: Vec<(&str, &str)> = enforcers.iter().map(|pod| (namespace, text(pod, "/metadata/name"))).collect();
    let poll = Poll { route: &route, is_done: &has_changed, until: deadline.min(Instant::now() + POLL_TIME) };
    let (replies, until) = (cluster.poll_pods(&names, &poll).map_err(unconfirmed)?, poll.until);
    let mut enforcement = Enforcement::InForce;
    for ((_, name), reply) in names.iter().zip(replies) {
        let enforcer = if pool.has_sidecar { "its sidecar".to_owned() } else { format!("the gateway {name}") };
        let reported = match &reply {
            Reply::Json(reply) => Revision::read(reply),
            Reply::Unavailable => return waiting(&format!("{enforcer} runs a release that has no claims")),
            Reply::Failed(reason) => return waiting(&format!("{enforcer} cannot be queried: {reason}")),
        };
        if reported.claim.as_ref().is_none_or(|claim| claim.hash != hash) {
            *last_seen = reported.claim.as_ref().and_then(|claim| claim.hash.clone());
            if pool.has_sidecar && Instant::now() >= until {
                cluster.refresh_volumes(namespace, name)?;
            }
            return waiting(&format!("{enforcer} {}", why_behind(&reported)));
        }
        if reported.claim.is_some_and(|claim| claim.is_invalid) {
            let message = format!("{enforcer} rejected the claim, and denies the pod all domains and IP addresses");
            return Err(Diagnostic::error(Code::InvalidValue, message).help("its log says why"));
        }
        if reported.hash != pool.deployed.revision {
            enforcement = Enforcement::PoolIsBehind;
        }
    }
    Ok(Progress::Done(enforcement))
}

fn why_behind(reported: &Revision) -> &'static str {
    match reported.claim {
        _ if reported.has_error("pod-watch") => "cannot watch the pool's pods",
        None => "knows nothing of the pod's claim",
        Some(_) => "still enforces an earlier claim",
    }
}

fn unconfirmed(failure: Failure) -> Diagnostic {
    let mut error = Diagnostic::from(failure);
    error.message = format!("the pod has the claim, but it may not be enforced yet: {}", error.message);
    error
}
