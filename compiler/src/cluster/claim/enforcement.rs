//! Asks a pod's sidecar, or each ready replica of its gateway, whether it enforces the pod's claim.

use std::time::Instant;

use egress_policy::{Code, Diagnostic};
use serde_json::Value;

use super::pool::Pool;
use crate::cluster::client::{Cluster, Failure};
use crate::cluster::pod_api::{Poll, Reply, Revision};
use crate::cluster::pod_claim;
use crate::cluster::pod_state::{self, ContainerState};
use crate::cluster::refresh::REFRESH_INTERVAL;
use crate::format::json::text;
use crate::spec::layout::PodRole;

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

/// Waits for the claim of `pod` for at most [`REFRESH_INTERVAL`], after which the pod and its gateways may have changed.
pub(super) fn poll(cluster: &Cluster, pool: &Pool, pod: &Value, deadline: Instant) -> Result<Progress, Diagnostic> {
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
    let is_done = |reply: &Value| Revision::read(reply).claim.is_some_and(|claim| claim.hash == hash);
    let names: Vec<(&str, &str)> = enforcers.iter().map(|pod| (namespace, text(pod, "/metadata/name"))).collect();
    let poll = Poll { route: &route, is_done: &is_done, until: deadline.min(Instant::now() + REFRESH_INTERVAL) };
    let mut enforcement = Enforcement::InForce;
    for ((_, name), reply) in names.iter().zip(cluster.poll_pods(&names, &poll).map_err(unconfirmed)?) {
        let enforcer = if pool.has_sidecar { "its sidecar".to_owned() } else { format!("the gateway {name}") };
        let (reported, is_done) = match &reply {
            Reply::Json(reply) => (Revision::read(reply), is_done(reply)),
            Reply::Unavailable => return waiting(&format!("{enforcer} runs a release that has no claims")),
            Reply::Failed(reason) => return waiting(&format!("{enforcer} cannot be queried: {reason}")),
        };
        if !is_done {
            if pool.has_sidecar {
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
