//! Explains one connection of a running pod, using its active policy, the cluster's Services and every NetworkPolicy.

mod active_claim;
mod active_policy;
mod answer;
mod external;
mod in_cluster;
mod network_policies;
mod question;
mod resolve;
mod source_pod;

use egress_policy::{Code, Diagnostic, Facts};

use self::active_policy::ActivePolicy;
use self::answer::{Advice, Answer};
use self::network_policies::{Direction, Endpoint, SelectingPolicies};
pub(crate) use self::question::Question;
use self::resolve::Resolved;
use self::source_pod::SourcePod;
use super::client::Cluster;

pub(crate) fn answer(cluster: &Cluster, question: &Question<'_>) -> Result<Answer, Diagnostic> {
    let pod = cluster.pod(question.namespace, question.pod)?;
    let endpoint = Endpoint::of_pod(cluster, &pod)?;
    let egress = SelectingPolicies::read(cluster, &endpoint, Direction::Egress)?;
    let source =
        SourcePod { cluster, pod: &pod, endpoint, policy: ActivePolicy::of(cluster, &pod, question.time)?, egress };

    let mut answer = Answer::default();
    answer.note("policy", source.title());
    if let Some(claim) = source.claim() {
        answer.note("claim state", &claim.title);
    }
    let domain = source
        .policy
        .as_ref()
        .map_or(Facts::default().cluster_domain, |policy| policy.evaluator.compiled().facts.cluster_domain.clone());
    match resolve::resolve(cluster, &pod, &domain, question)? {
        Resolved::Loopback => answer.note("rule", "loopback is always allowed"),
        Resolved::InCluster(in_cluster) => source.evaluate_in_cluster(&in_cluster, question.to.port, &mut answer)?,
        Resolved::Alias(name, target) => {
            answer.note("destination", format!("{name}, an ExternalName Service for {target}"));
            match resolve::resolve(
                cluster,
                &pod,
                &domain,
                &Question { to: &target, is_absolute: true, request: None, ..*question },
            )? {
                Resolved::InCluster(in_cluster) => source.evaluate_in_cluster(&in_cluster, target.port, &mut answer)?,
                _ => source.evaluate_external(&source.alias_destination(&name, target), question, &mut answer)?,
            }
        }
        Resolved::Unverified(permission) if source.may_be_in_cluster(question) => {
            let message =
                format!("{} may be a Service or a pod, and there is no permission to {permission}", question.to);
            return Err(Diagnostic::error(Code::Io, message).help("ask for that permission"));
        }
        Resolved::External | Resolved::Unverified(_) => source.evaluate_external(question.to, question, &mut answer)?,
    }
    if !answer.passes() && source.policy.as_ref().is_some_and(|policy| policy.is_behind) {
        answer.replace_advice(Advice::without_rules(
            "the pod does not enforce its ConfigMap's revision yet, so run `egress-compile status --wait` first",
        ));
    }
    Ok(answer)
}
