//! Looks for pods that are unprotected or can reach more than was intended, and for objects that have drifted.

mod claims;
mod coverage;
mod drift;
mod finding;
mod gateways;
mod injection;
mod network_policy;
mod pod_faults;
mod refused_pods;
mod secrets;
mod widening;

use std::collections::{BTreeMap, BTreeSet};

use egress_policy::{Diagnostic, Diagnostics, Facts, labels};

pub(crate) use self::finding::{Finding, Scope};
use self::network_policy::NetworkPolicy;
use self::pod_faults::Pod;
use super::client::{NETWORK_POLICIES, PODS};
use super::deployed::Deployed;
use super::{Cluster, pod_state};
use crate::spec::owner::Owner;

pub(crate) struct Report {
    pub pods: usize,
    pub findings: Vec<Finding>,
}

pub(crate) fn audit(cluster: &Cluster, scope: &Scope<'_>, diagnostics: &mut Diagnostics) -> Result<Report, Diagnostic> {
    // A failure to list the policies is returned only after the pods are listed. Nothing can be audited without the
    // pods, so a failure to list those is the more useful error.
    let deployed = cluster.optional(Deployed::list(cluster, scope.namespace));
    let readable_policies = deployed.as_ref().ok().and_then(Option::as_deref);
    let pods = cluster.list(PODS, scope.namespace, "", |pod| Pod::read(pod, scope, readable_policies))?;
    let deployed = deployed?.unwrap_or_default();
    let mut ingress = Vec::new();
    let policies = cluster.list(NETWORK_POLICIES, scope.namespace, "", |object| {
        ingress.extend(gateways::Ingress::read(object));
        NetworkPolicy::read(object)
    })?;
    let mut findings = coverage::findings(&pods, &policies);
    findings.extend(gateways::findings(&pods, &policies, &ingress));
    findings.extend(rules_without_pods(cluster, &policies, &scope.profile.facts)?);
    findings.extend(refused_pods::findings(cluster, scope.namespace, &pods, &policies)?);
    findings.extend(claims::findings(cluster, &pods, &deployed)?);
    for policy in &deployed {
        findings.extend(secrets::findings(cluster, policy)?);
    }
    findings.extend(drift::findings(cluster, scope, &policies, diagnostics)?);
    findings.sort();
    findings.dedup();
    Ok(Report { pods: pods.len(), findings })
}

/// Finds pod rules of our policies and tiers that select no pod. Such a rule has a wrong label, or it allows whoever
/// gives a pod that label later.
fn rules_without_pods(
    cluster: &Cluster,
    policies: &[NetworkPolicy],
    facts: &Facts,
) -> Result<Vec<Finding>, Diagnostic> {
    let mut policies_by_target: BTreeMap<(String, String), Vec<&NetworkPolicy>> = BTreeMap::new();
    for policy in policies.iter().filter(|policy| policy.owner != Owner::Foreign) {
        for (namespace, selector) in policy.pod_peers() {
            policies_by_target.entry((namespace, labels::show(&selector))).or_default().push(policy);
        }
    }
    let mut without_pods = BTreeSet::new();
    for pods @ (namespace, selector) in policies_by_target.keys() {
        if cluster.list(PODS, Some(namespace), selector, |pod| pod_state::is_live(pod).then_some(()))?.is_empty() {
            without_pods.insert(pods);
        }
    }
    // A profile lists every place where its platform may run DNS, and it is enough for one of them to exist.
    let dns: Vec<_> = facts.dns_pods().into_iter().map(|pods| (pods.namespace, labels::show(&pods.labels))).collect();
    if facts.dns_addresses().next().is_some()
        || dns.iter().any(|pods| policies_by_target.contains_key(pods) && !without_pods.contains(pods))
    {
        without_pods.retain(|pods| !dns.contains(pods));
    }
    let mut findings = Vec::new();
    for ((namespace, selector), policies) in policies_by_target.iter().filter(|(pods, _)| without_pods.contains(pods)) {
        let pods = if selector.is_empty() { "every pod" } else { selector };
        let message = format!("allows {pods} in {namespace}, and there is no such pod");
        findings.extend(policies.iter().map(|policy| policy.finding("no-such-pods", message.clone())));
    }
    Ok(findings)
}
