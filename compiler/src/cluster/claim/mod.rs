//! Changes the claim of one pod: checks it against the pod's pool, writes the annotation, and waits until it is
//! enforced.

mod edit;
mod enforcement;
mod pool;

use std::time::{Duration, Instant};

use egress_policy::{Claim, Code, Diagnostic, Time};
use serde_json::Value;

use self::edit::Plan;
pub(crate) use self::edit::{Edit, annotation_text};
pub(crate) use self::enforcement::Enforcement;
use self::enforcement::Progress;
use self::pool::Pool;
use super::client::{Cluster, PODS};
use super::{pod_claim, pod_state};
use crate::format::json::text;
use crate::review::grant::AlreadyAllowed;

/// The pause before the next attempt, while a pod is starting or other writers are changing it.
const RETRY_PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct Request<'a> {
    pub namespace: &'a str,
    pub pod: &'a str,
    pub edit: Edit,
    /// The time at which rules with `expires` are evaluated.
    pub time: Time,
    pub timeout: Duration,
}

pub(crate) enum Outcome {
    /// Nothing was changed. There is one error for each thing that the pool does not allow.
    Refused(Vec<Diagnostic>),
    /// The pod has finished, so there was nothing to release.
    Finished,
    /// The pod has the claim that was asked for. A grant that was not needed has the reason.
    Done(Enforcement, Option<AlreadyAllowed>),
}

pub(crate) fn change(cluster: &Cluster, request: &Request<'_>) -> Result<Outcome, Diagnostic> {
    let deadline = Instant::now() + request.timeout;
    let mut pod = cluster.pod(request.namespace, request.pod)?;
    if matches!(request.edit, Edit::Release) && !pod_state::is_live(&pod) {
        return Ok(Outcome::Finished);
    }
    let pool = Pool::of(cluster, &pod, request.time)?;
    let (earlier, already_allowed) = loop {
        let earlier = pod_claim::hash(&pod);
        let text = match request.edit.plan(&pool.evaluator, &pod, request.time)? {
            Plan::Refuse(excess) => return Ok(Outcome::Refused(excess)),
            Plan::Keep(reason) => break (earlier, reason),
            Plan::Write(text) => text,
        };
        pool.check_can_receive_claim(&pod)?;
        if let Some(annotated) = cluster.annotate_if_unchanged(&pod, Claim::ANNOTATION, &text)? {
            pod = annotated;
            break (earlier, None);
        }
        if Instant::now() >= deadline {
            let message = format!("the pod {} keeps changing, so its claim was not written", request.pod);
            return Err(Diagnostic::error(Code::Io, message).help("try again, or raise `--timeout`"));
        }
        pod = read_again(cluster, &pod)?;
    };
    Ok(Outcome::Done(wait(cluster, request, &pool, pod, earlier, deadline)?, already_allowed))
}

/// Waits until the claim of `pod` is enforced, or a later one that still has the request's grant. `last_seen` is
/// the hash of the claim that it replaced.
fn wait(
    cluster: &Cluster,
    request: &Request<'_>,
    pool: &Pool,
    mut pod: Value,
    mut last_seen: Option<String>,
    deadline: Instant,
) -> Result<Enforcement, Diagnostic> {
    loop {
        let reason = match enforcement::poll(cluster, pool, &pod, &mut last_seen, deadline)? {
            Progress::Done(enforcement) => return Ok(enforcement),
            Progress::Waiting(reason) => reason,
        };
        if Instant::now() >= deadline {
            let (pod, seconds) = (request.pod, request.timeout.as_secs());
            let message = format!("the pod {pod} has the claim, but it is not enforced after {seconds} s: {reason}");
            let help = format!("`egress-compile status -n {} --wait` keeps waiting", request.namespace);
            return Err(Diagnostic::error(Code::Io, message).help(help));
        }
        std::thread::sleep(RETRY_PAUSE);
        let latest = read_again(cluster, &pod)?;
        if pod_claim::annotation(&latest) != pod_claim::annotation(&pod)
            && !matches!(request.edit.plan(&pool.evaluator, &latest, request.time), Ok(Plan::Keep(_)))
        {
            let message =
                format!("another writer replaced the claim of the pod {} before it was enforced", request.pod);
            return Err(Diagnostic::error(Code::Conflict, message).help("check the claim, and try again"));
        }
        pod = latest;
    }
}

/// Reads a pod again. Another pod with the same name is another sandbox, which must not get this one's claim.
fn read_again(cluster: &Cluster, pod: &Value) -> Result<Value, Diagnostic> {
    let name = text(pod, "/metadata/name");
    let what = match cluster.get(PODS, Some(text(pod, "/metadata/namespace")), name)? {
        None => "was deleted",
        Some(latest) if text(&latest, "/metadata/uid") != text(pod, "/metadata/uid") => "was deleted and created again",
        Some(latest) if !pod_state::is_live(&latest) => "has finished",
        Some(latest) => return Ok(latest),
    };
    Err(Diagnostic::error(Code::Conflict, format!("the pod {name} {what} in the meantime")).help("use another pod"))
}
