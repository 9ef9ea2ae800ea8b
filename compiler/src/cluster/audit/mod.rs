//! Looks for pods that are unprotected or can reach more than was intended, and for objects that have drifted.

mod coverage;
mod drift;
mod gateways;
mod injection;
mod network_policy;
mod pod;
mod program;
mod reach;
mod refused;
mod secrets;

use std::collections::{BTreeMap, BTreeSet};

use egress_policy::{Diagnostic, Diagnostics, Evaluator, Facts, labels};
use egress_tiers::Profile;

use self::network_policy::NetworkPolicy;
use self::pod::Pod;
use super::client::{NETWORK_POLICIES, PODS};
use super::deployed::Deployed;
use super::{Cluster, pod_state};
use crate::render::owner::Owner;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub(crate) struct Finding {
    pub namespace: String,
    /// As kubectl names it: `pod/agent-1`.
    pub object: String,
    /// The kind of finding. These names never change.
    pub check: &'static str,
    pub message: String,
}

pub(crate) struct Scope<'a> {
    /// `None` for all of them.
    pub namespace: Option<&'a str>,
    pub profile: &'a Profile,
    /// The images that a sidecar may run. If there are none, any will do.
    pub images: &'a [String],
    /// What the cluster should hold.
    pub policies: &'a [Evaluator],
    /// Whether it should hold no other policies than those.
    pub complete: bool,
}

pub(crate) struct Report {
    pub pods: usize,
    pub findings: Vec<Finding>,
}

pub(crate) fn audit(cluster: &Cluster, scope: &Scope<'_>, diagnostics: &mut Diagnostics) -> Result<Report, Diagnostic> {
    // Nothing can be audited without the pods, so a failure to list them is the one to report.
    let deployed = cluster.optional(Deployed::list(cluster, scope.namespace));
    let known = deployed.as_ref().ok().and_then(Option::as_deref).unwrap_or_default();
    let pods = cluster.list(PODS, scope.namespace, "", |pod| Pod::read(pod, scope, known))?;
    let deployed = deployed?.unwrap_or_default();
    let mut ingress = Vec::new();
    let policies = cluster.list(NETWORK_POLICIES, scope.namespace, "", |object| {
        ingress.extend(gateways::Ingress::read(object));
        NetworkPolicy::read(object)
    })?;
    let mut findings = coverage::findings(&pods, &policies);
    findings.extend(gateways::findings(&pods, &policies, &ingress));
    findings.extend(empty_rules(cluster, &policies, &scope.profile.facts)?);
    findings.extend(refused::findings(cluster, scope.namespace, &pods, &policies)?);
    for policy in &deployed {
        findings.extend(secrets::findings(cluster, policy)?);
    }
    findings.extend(drift::findings(cluster, scope, &policies, diagnostics)?);
    findings.sort();
    findings.dedup();
    Ok(Report { pods: pods.len(), findings })
}

/// Pod rules of our policies and tiers that name no pod: a wrong label, or an opening for whoever takes that label.
fn empty_rules(cluster: &Cluster, policies: &[NetworkPolicy], facts: &Facts) -> Result<Vec<Finding>, Diagnostic> {
    let mut users: BTreeMap<(String, String), Vec<&NetworkPolicy>> = BTreeMap::new();
    for policy in policies.iter().filter(|policy| policy.owner != Owner::Foreign) {
        for (namespace, selector) in policy.named_pods() {
            users.entry((namespace, labels::show(&selector))).or_default().push(policy);
        }
    }
    let mut empty = BTreeSet::new();
    for pods @ (namespace, selector) in users.keys() {
        if cluster.list(PODS, Some(namespace), selector, |pod| pod_state::is_live(pod).then_some(()))?.is_empty() {
            empty.insert(pods);
        }
    }
    // A profile lists each place where its platform may run DNS, and one of them is enough.
    let dns: Vec<_> = facts.dns_pods().into_iter().map(|pods| (pods.namespace, labels::show(&pods.labels))).collect();
    if facts.dns_addresses().next().is_some()
        || dns.iter().any(|pods| users.contains_key(pods) && !empty.contains(pods))
    {
        empty.retain(|pods| !dns.contains(pods));
    }
    let mut findings = Vec::new();
    for ((namespace, selector), policies) in users.iter().filter(|(pods, _)| empty.contains(pods)) {
        let pods = if selector.is_empty() { "every pod" } else { selector };
        let message = format!("allows {pods} in {namespace}, and there is no such pod");
        findings.extend(policies.iter().map(|policy| policy.finding("no-such-pods", message.clone())));
    }
    Ok(findings)
}
