//! Finds which revision of its policy each pod enforces, and makes the kubelet update the pods that are behind.

mod claim_status;
mod pod_status;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use egress_policy::{Claims, Code, Diagnostic};
use serde_json::Value;

pub(crate) use self::claim_status::ClaimStatus;
pub(crate) use self::pod_status::{PodStatus, State};
use super::client::{Cluster, NAMESPACES, PODS};
use super::deployed::Deployed;
use super::pod_api::{EnforcedClaim, Reply, Revision};
use super::refresh::REFRESH_INTERVAL;
use crate::format::json::{self, text};
use crate::spec::layout::PodRole;
use crate::spec::names::{GATEWAY_LABEL, SIDECAR_LABEL};

const POLL_INTERVAL: Duration = Duration::from_millis(150);

pub(crate) struct Scope<'a> {
    /// `None` for all namespaces.
    pub namespace: Option<&'a str>,
    /// The policies that must exist. If this is empty, every policy is listed.
    pub wanted: &'a BTreeSet<ExpectedPolicy>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ExpectedPolicy {
    /// `None` matches any namespace.
    pub namespace: Option<String>,
    pub name: String,
}

impl ExpectedPolicy {
    fn matches(&self, namespace: &str, name: &str) -> bool {
        self.name == name && self.namespace.as_ref().is_none_or(|wanted| wanted == namespace)
    }
}

pub(crate) struct PolicyStatus {
    pub namespace: String,
    pub name: String,
    /// `None` if the cluster has no ConfigMap for it.
    pub revision: Option<String>,
    pub has_gateway: bool,
    /// `None` unless the policy is a pool's.
    pub claims: Option<Claims>,
    pub pods: Vec<PodStatus>,
}

impl PolicyStatus {
    pub fn error(&self) -> Option<&'static str> {
        let serves = |pod: &PodStatus| pod.role == PodRole::Gateway && pod.is_ready;
        match self.revision {
            None => Some("not-applied"),
            Some(_) => (self.has_gateway && !self.pods.iter().any(serves)).then_some("no-ready-gateway"),
        }
    }

    pub fn is_healthy(&self) -> bool {
        self.error().is_none() && self.pods.iter().all(PodStatus::is_healthy)
    }

    /// Whether `--wait` keeps waiting. It does not wait for a policy that has not been applied.
    fn is_awaited(&self) -> bool {
        self.revision.is_some() && (self.error().is_some() || self.pods.iter().any(|pod| pod.state.is_awaited()))
    }

    fn absent(namespace: &str, name: &str) -> Self {
        Self {
            namespace: namespace.to_owned(),
            name: name.to_owned(),
            revision: None,
            has_gateway: false,
            claims: None,
            pods: Vec::new(),
        }
    }
}

/// Returns the names of the policies in the cluster.
pub(crate) fn names(cluster: &Cluster, namespace: Option<&str>) -> Result<BTreeSet<String>, Diagnostic> {
    Ok(Deployed::list(cluster, namespace)?.into_iter().map(|policy| policy.name).collect())
}

/// Rejects a namespace that does not exist. Otherwise a mistyped namespace would report success, because no pod in it
/// is behind.
pub(crate) fn check_namespace(cluster: &Cluster, namespace: &str) -> Result<(), Diagnostic> {
    match cluster.optional(cluster.get(NAMESPACES, None, namespace))? {
        Some(None) => Err(Diagnostic::error(Code::InvalidValue, format!("there is no namespace `{namespace}`"))
            .help("check `-n` with `kubectl get namespaces`")),
        _ => Ok(()),
    }
}

pub(crate) fn read(cluster: &Cluster, scope: &Scope<'_>) -> Result<Vec<PolicyStatus>, Diagnostic> {
    read_again(cluster, scope, &[])
}

/// Reads the status, and reuses the results in `earlier` for pods that were healthy at the revision that is still
/// current. Pods with credentials are always queried, because a credential can change without changing the revision.
fn read_again(cluster: &Cluster, scope: &Scope<'_>, earlier: &[PolicyStatus]) -> Result<Vec<PolicyStatus>, Diagnostic> {
    let mut policies = list(cluster, scope)?;
    let healthy = earlier.iter().flat_map(|policy| &policy.pods).filter(|pod| pod.is_healthy() && !pod.has_credentials);
    let healthy: BTreeMap<&str, &PodStatus> = healthy.map(|pod| (pod.uid.as_str(), pod)).collect();
    let mut to_query = Vec::new();
    for PolicyStatus { namespace, revision, pods, .. } in &mut policies {
        for pod in pods.iter_mut().filter(|pod| pod.is_running) {
            let is_unchanged = |known: &&&PodStatus| known.revision == *revision && known.has_same_claim(pod);
            match healthy.get(pod.uid.as_str()).filter(is_unchanged) {
                Some(known) => {
                    (pod.state, pod.revision, pod.claim) = (known.state, known.revision.clone(), known.claim.clone());
                }
                None => to_query.push((namespace.as_str(), revision.as_deref(), pod)),
            }
        }
    }
    let pods: Vec<(&str, &str)> = to_query.iter().map(|(namespace, _, pod)| (*namespace, pod.name.as_str())).collect();
    let replies = cluster.query_pods(&pods, Revision::ROUTE)?;
    for ((_, wanted, pod), reply) in to_query.into_iter().zip(replies) {
        pod.apply_reply(reply, wanted);
    }
    for policy in policies.iter_mut().filter(|policy| policy.has_gateway && policy.claims.is_some()) {
        read_claims_of_clients(cluster, policy)?;
    }
    Ok(policies)
}

/// Asks each ready replica of a pool's gateway which claims it enforces.
fn read_claims_of_clients(cluster: &Cluster, pool: &mut PolicyStatus) -> Result<(), Diagnostic> {
    let gateways = pool.pods.iter().filter(|pod| pod.role == PodRole::Gateway && pod.is_ready);
    let gateways: Vec<(&str, &str)> = gateways.map(|pod| (pool.namespace.as_str(), pod.name.as_str())).collect();
    let replies = cluster.query_pods(&gateways, EnforcedClaim::ROUTE)?;
    for client in pool.pods.iter_mut().filter(|pod| pod.role == PodRole::Client && pod.state == State::Current) {
        let enforced = |reply: &Reply| match reply {
            Reply::Json(claims) => claims.get(&client.uid).and_then(EnforcedClaim::read),
            Reply::Unavailable | Reply::Failed(_) => None,
        };
        client.apply_enforced_claims(&replies.iter().map(enforced).collect::<Vec<_>>());
    }
    Ok(())
}

/// Lists each policy with its pods, using only what the API server knows.
fn list(cluster: &Cluster, scope: &Scope<'_>) -> Result<Vec<PolicyStatus>, Diagnostic> {
    let is_wanted = |namespace: &str, name: &str| {
        scope.wanted.is_empty() || scope.wanted.iter().any(|wanted| wanted.matches(namespace, name))
    };
    let mut deployed = Deployed::list(cluster, scope.namespace)?;
    deployed.retain(|policy| is_wanted(&policy.namespace, &policy.name));
    let mut policies = BTreeMap::new();
    for policy in &deployed {
        let (revision, has_gateway, claims) = (Some(policy.revision.clone()), policy.has_gateway(), policy.claims());
        let status =
            PolicyStatus { revision, has_gateway, claims, ..PolicyStatus::absent(&policy.namespace, &policy.name) };
        policies.insert((policy.namespace.clone(), policy.name.clone()), status);
    }
    let memberships = |pod: &Value| {
        let (namespace, labels) = (text(pod, "/metadata/namespace"), json::labels(pod, "/metadata/labels"));
        // A pod's label assigns it to its policy even if the policy's ConfigMap has been deleted.
        let by_label = [(SIDECAR_LABEL, PodRole::Sidecar), (GATEWAY_LABEL, PodRole::Gateway)];
        let by_label = by_label.into_iter().find_map(|(label, role)| Some((labels.get(label)?, role)));
        let as_client = || deployed.iter().find_map(|policy| Some((&policy.name, policy.role_of(namespace, &labels)?)));
        let (name, role) = by_label.or_else(as_client).filter(|(name, _)| is_wanted(namespace, name))?;
        let identity = (namespace.to_owned(), name.clone());
        let claims = policies.get(&identity).and_then(|policy| policy.claims);
        Some((identity, PodStatus::read(pod, role)?.with_claim(ClaimStatus::read(pod, role, claims))))
    };
    for ((namespace, name), pod) in cluster.list(PODS, scope.namespace, "", memberships)? {
        let absent = PolicyStatus::absent(&namespace, &name);
        policies.entry((namespace, name)).or_insert(absent).pods.push(pod);
    }
    let mut policies: Vec<PolicyStatus> = policies.into_values().collect();
    for wanted in scope.wanted {
        if !policies.iter().any(|policy| wanted.matches(&policy.namespace, &policy.name)) {
            policies.push(PolicyStatus::absent(wanted.namespace.as_deref().unwrap_or_default(), &wanted.name));
        }
    }
    for policy in &mut policies {
        policy.pods.sort_by_key(|pod| (pod.role, pod.name.clone()));
    }
    Ok(policies)
}

/// Returns when every pod is current, or when `timeout` has passed.
///
/// No pod reports which version of a Secret it has, and release 0.2.0 reports no revision at all. Such pods are
/// annotated once, and pods with credentials are given [`REFRESH_INTERVAL`] to receive their Secrets.
pub(crate) fn wait(cluster: &Cluster, scope: &Scope<'_>, timeout: Duration) -> Result<Vec<PolicyStatus>, Diagnostic> {
    let (start, mut refreshed) = (Instant::now(), BTreeMap::<String, Instant>::new());
    let (mut policies, mut secrets_refreshed_at) = (Vec::new(), start);
    loop {
        let read_at = Instant::now();
        policies = read_again(cluster, scope, &policies)?;
        for (namespace, pod) in
            policies.iter().flat_map(|policy| policy.pods.iter().map(|pod| (&policy.namespace, pod)))
        {
            let is_due = match refreshed.get(&pod.uid) {
                Some(last) => pod.state == State::Behind && last.elapsed() > REFRESH_INTERVAL,
                None => matches!(pod.state, State::Behind | State::Unknown) || (pod.is_running && pod.has_credentials),
            };
            // A gateway learns of its clients' claims from the API server, so they have no volume to refresh.
            if is_due && pod.role != PodRole::Client {
                cluster.refresh_volumes(namespace, &pod.name)?;
                if refreshed.insert(pod.uid.clone(), Instant::now()).is_none() && pod.has_credentials {
                    secrets_refreshed_at = Instant::now() + REFRESH_INTERVAL;
                }
            }
        }
        let is_done = !policies.iter().any(PolicyStatus::is_awaited) && read_at >= secrets_refreshed_at;
        if is_done || start.elapsed() >= timeout {
            return Ok(policies);
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}
