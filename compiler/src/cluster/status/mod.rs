//! Finds which revision of its policy each pod enforces, and has the kubelet bring the ones that are behind up to date.

mod member;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant, SystemTime};

use egress_policy::{Code, Diagnostic};
use serde_json::Value;

pub(crate) use self::member::{Member, State};
use super::Cluster;
use super::client::{NAMESPACES, PODS};
use super::deployed::{Deployed, Role};
use super::pod_api::Revision;
use crate::json::{self, text};
use crate::render::{GATEWAY_LABEL, SIDECAR_LABEL};

/// Any change to a pod has the kubelet refresh its volumes at once, rather than at its next round a minute later.
const REFRESH_ANNOTATION: &str = "egress-compile/refresh";
const POLL_INTERVAL: Duration = Duration::from_millis(150);
/// The kubelet may have seen the annotation before the ConfigMap, so a pod that stays behind is annotated again.
const REFRESH_INTERVAL: Duration = Duration::from_secs(2);

pub(crate) struct Scope<'a> {
    /// `None` for all of them.
    pub namespace: Option<&'a str>,
    /// The policies that must be there. If there are none, every policy is listed.
    pub wanted: &'a BTreeSet<Wanted>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Wanted {
    /// `None` for any.
    pub namespace: Option<String>,
    pub name: String,
}

impl Wanted {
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
    pub members: Vec<Member>,
}

impl PolicyStatus {
    pub fn error(&self) -> Option<&'static str> {
        let serves = |member: &Member| member.role == Role::Gateway && member.is_ready;
        match self.revision {
            None => Some("not-applied"),
            Some(_) => (self.has_gateway && !self.members.iter().any(serves)).then_some("no-ready-gateway"),
        }
    }

    pub fn is_sound(&self) -> bool {
        self.error().is_none() && self.members.iter().all(Member::is_sound)
    }

    /// A policy that is not there will not come by waiting.
    fn is_awaited(&self) -> bool {
        self.revision.is_some() && (self.error().is_some() || self.members.iter().any(|it| it.state.is_awaited()))
    }

    fn absent(namespace: &str, name: &str) -> Self {
        Self {
            namespace: namespace.to_owned(),
            name: name.to_owned(),
            revision: None,
            has_gateway: false,
            members: Vec::new(),
        }
    }
}

/// The names of the policies that the cluster has.
pub(crate) fn names(cluster: &Cluster, namespace: Option<&str>) -> Result<BTreeSet<String>, Diagnostic> {
    Ok(Deployed::list(cluster, namespace)?.into_iter().map(|policy| policy.name).collect())
}

/// Refuses a namespace that does not exist, in which nothing could be found to be behind.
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

/// A pod that was sound in `earlier`, at the revision that is still wanted, is not asked again, unless it has
/// credentials: its revision does not change with them.
fn read_again(cluster: &Cluster, scope: &Scope<'_>, earlier: &[PolicyStatus]) -> Result<Vec<PolicyStatus>, Diagnostic> {
    let mut policies = list(cluster, scope)?;
    let sound =
        earlier.iter().flat_map(|policy| &policy.members).filter(|member| member.is_sound() && !member.has_credentials);
    let sound: BTreeMap<&str, &Member> = sound.map(|member| (member.uid.as_str(), member)).collect();
    let mut unasked = Vec::new();
    for PolicyStatus { namespace, revision, members, .. } in &mut policies {
        for member in members.iter_mut().filter(|member| member.is_running) {
            match sound.get(member.uid.as_str()).filter(|known| known.revision == *revision) {
                Some(known) => (member.state, member.revision) = (known.state, known.revision.clone()),
                None => unasked.push((namespace.as_str(), revision.as_deref(), member)),
            }
        }
    }
    let pods: Vec<(&str, &str)> =
        unasked.iter().map(|(namespace, _, member)| (*namespace, member.name.as_str())).collect();
    let replies = cluster.ask_pods(&pods, Revision::ROUTE)?;
    for ((_, wanted, member), reply) in unasked.into_iter().zip(replies) {
        member.apply_reply(reply, wanted);
    }
    Ok(policies)
}

/// Each policy with its pods, as far as the API server knows them.
fn list(cluster: &Cluster, scope: &Scope<'_>) -> Result<Vec<PolicyStatus>, Diagnostic> {
    let is_wanted = |namespace: &str, name: &str| {
        scope.wanted.is_empty() || scope.wanted.iter().any(|it| it.matches(namespace, name))
    };
    let mut deployed = Deployed::list(cluster, scope.namespace)?;
    deployed.retain(|policy| is_wanted(&policy.namespace, &policy.name));
    let mut policies = BTreeMap::new();
    for policy in &deployed {
        let (revision, has_gateway) = (Some(policy.revision.clone()), policy.has_gateway());
        let status = PolicyStatus { revision, has_gateway, ..PolicyStatus::absent(&policy.namespace, &policy.name) };
        policies.insert((policy.namespace.clone(), policy.name.clone()), status);
    }
    let memberships = |pod: &Value| {
        let (namespace, labels) = (text(pod, "/metadata/namespace"), json::labels(pod, "/metadata/labels"));
        // By its label, a pod also belongs to a policy whose ConfigMap is gone.
        let by_label = [(SIDECAR_LABEL, Role::Sidecar), (GATEWAY_LABEL, Role::Gateway)];
        let by_label = by_label.into_iter().find_map(|(label, role)| Some((labels.get(label)?, role)));
        let as_client = || deployed.iter().find_map(|policy| Some((&policy.name, policy.role_of(namespace, &labels)?)));
        let (name, role) = by_label.or_else(as_client).filter(|(name, _)| is_wanted(namespace, name))?;
        Some(((namespace.to_owned(), name.clone()), Member::read(pod, role)?))
    };
    for ((namespace, name), member) in cluster.list(PODS, scope.namespace, "", memberships)? {
        let absent = PolicyStatus::absent(&namespace, &name);
        policies.entry((namespace, name)).or_insert(absent).members.push(member);
    }
    let mut policies: Vec<PolicyStatus> = policies.into_values().collect();
    for wanted in scope.wanted {
        if !policies.iter().any(|policy| wanted.matches(&policy.namespace, &policy.name)) {
            policies.push(PolicyStatus::absent(wanted.namespace.as_deref().unwrap_or_default(), &wanted.name));
        }
    }
    for policy in &mut policies {
        policy.members.sort_by_key(|member| (member.role, member.name.clone()));
    }
    Ok(policies)
}

/// Returns when every pod is current, or when `timeout` has passed.
///
/// No pod reports which version of a Secret it has, and one of 0.2.0 reports nothing. Such pods are annotated once, and
/// those with credentials are given the time that a refresh takes.
pub(crate) fn wait(cluster: &Cluster, scope: &Scope<'_>, timeout: Duration) -> Result<Vec<PolicyStatus>, Diagnostic> {
    let (start, mut refreshed) = (Instant::now(), BTreeMap::<String, Instant>::new());
    let (mut policies, mut secrets_due) = (Vec::new(), start);
    loop {
        let read_at = Instant::now();
        policies = read_again(cluster, scope, &policies)?;
        for (namespace, member) in
            policies.iter().flat_map(|it| it.members.iter().map(|member| (&it.namespace, member)))
        {
            let is_due = match refreshed.get(&member.uid) {
                Some(last) => member.state == State::Behind && last.elapsed() > REFRESH_INTERVAL,
                None => {
                    matches!(member.state, State::Behind | State::Unknown)
                        || (member.is_running && member.has_credentials)
                }
            };
            if is_due {
                let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
                cluster.annotate(namespace, &member.name, REFRESH_ANNOTATION, &now.as_millis().to_string())?;
                if refreshed.insert(member.uid.clone(), Instant::now()).is_none() && member.has_credentials {
                    secrets_due = Instant::now() + REFRESH_INTERVAL;
                }
            }
        }
        let is_done = !policies.iter().any(PolicyStatus::is_awaited) && read_at >= secrets_due;
        if is_done || start.elapsed() >= timeout {
            return Ok(policies);
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}
