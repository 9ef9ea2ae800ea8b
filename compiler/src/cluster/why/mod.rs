//! Explains one connection of a running pod: by its policy in force, the cluster's Services, and every NetworkPolicy.

mod answer;
mod in_force;
mod inside;
mod network_policies;
mod outside;
mod resolve;

use std::net::IpAddr;

use egress_policy::{Code, Destination, Diagnostic, Facts, Host, Request, Rule};
use serde_json::Value;

use self::answer::{Advice, Answer};
use self::in_force::InForce;
use self::network_policies::{Direction, End, Selecting};
use self::resolve::Resolved;
use super::Cluster;
use super::client::PODS;
use crate::render::owner::Owner;
use crate::service_name::ServiceName;

pub(crate) struct Question<'a> {
    pub namespace: &'a str,
    pub pod: &'a str,
    pub to: &'a Destination,
    /// The name was written with a final dot, so the search list does not apply.
    pub is_absolute: bool,
    /// What a name outside the cluster resolves to.
    pub address: Option<IpAddr>,
    pub request: Option<Request>,
}

/// The pod that connects, and all that restricts it.
struct Subject<'a> {
    cluster: &'a Cluster,
    pod: &'a Value,
    end: End,
    policy: Option<InForce>,
    egress: Selecting,
}

pub(crate) fn answer(cluster: &Cluster, question: &Question<'_>) -> Result<Answer, Diagnostic> {
    let pod = cluster.get(PODS, Some(question.namespace), question.pod)?.ok_or_else(|| {
        let message = format!("there is no pod `{}` in the namespace {}", question.pod, question.namespace);
        Diagnostic::error(Code::InvalidValue, message).help("check the name and `-n` with `kubectl get pods`")
    })?;
    let end = End::of_pod(cluster, &pod)?;
    let egress = Selecting::read(cluster, &end, Direction::Egress)?;
    let subject = Subject { cluster, pod: &pod, end, policy: InForce::of(cluster, &pod)?, egress };

    let mut answer = Answer::default();
    answer.note("policy", subject.title());
    let domain = subject
        .policy
        .as_ref()
        .map_or(Facts::default().cluster_domain, |policy| policy.evaluator.compiled().facts.cluster_domain.clone());
    match resolve::resolve(cluster, &pod, &domain, question)? {
        Resolved::Loopback => answer.note("rule", "loopback is always allowed"),
        Resolved::Inside(inside) => subject.judge_inside(&inside, question.to.port, &mut answer)?,
        Resolved::Alias(name, target) => {
            answer.note("destination", format!("{name}, an ExternalName Service for {target}"));
            match resolve::resolve(
                cluster,
                &pod,
                &domain,
                &Question { to: &target, is_absolute: true, request: None, ..*question },
            )? {
                Resolved::Inside(inside) => subject.judge_inside(&inside, target.port, &mut answer)?,
                _ => subject.judge_outside(&subject.meant_by_alias(&name, target), question, &mut answer)?,
            }
        }
        Resolved::Unread(permission) if subject.may_be_inside(question) => {
            let message =
                format!("{} may be a Service or a pod, and there is no permission to {permission}", question.to);
            return Err(Diagnostic::error(Code::Io, message).help("ask for that permission"));
        }
        Resolved::Outside | Resolved::Unread(_) => subject.judge_outside(question.to, question, &mut answer)?,
    }
    if !answer.passes() && subject.policy.as_ref().is_some_and(|policy| policy.is_behind) {
        answer.replace_advice(Advice::say(
            "the pod is behind its ConfigMap, so first run `egress-compile status --wait`",
        ));
    }
    Ok(answer)
}

impl Subject<'_> {
    fn title(&self) -> String {
        match (&self.policy, self.egress.owner()) {
            (Some(policy), _) => policy.title.clone(),
            (None, Owner::Policy(name)) => format!("{name}, without its sidecar, so only NetworkPolicies apply"),
            (None, Owner::Tier(name)) => format!("the tier {name}, so only NetworkPolicies apply"),
            (None, Owner::Foreign) => "none, so only NetworkPolicies apply".to_owned(),
        }
    }

    /// Whether a destination looks like one in the cluster. With no policy, the cluster's ranges are unknown.
    fn may_be_inside(&self, question: &Question<'_>) -> bool {
        let Some(InForce { evaluator, .. }) = &self.policy else {
            return !matches!(question.to.host, Host::Address(address) if Facts::default().public().contains(address));
        };
        let facts = &evaluator.compiled().facts;
        match &question.to.host {
            Host::Name(name) => {
                facts.is_cluster_name(name.as_str()) || ServiceName::of(name.as_str(), evaluator).is_some()
            }
            Host::Address(address) if facts.knows_cluster_ranges() => {
                facts.pod_cidrs.iter().chain(&facts.service_cidrs).any(|range| range.contains(address))
            }
            Host::Address(address) => !evaluator.public().contains(*address),
            Host::Pod { .. } => true,
        }
    }

    /// Says where these rules go for this pod.
    fn add(&self, rules: Vec<Rule>) -> Advice {
        let text = match (&self.policy, self.egress.owner()) {
            (Some(policy), _) => format!("add to the policy {}", policy.evaluator.compiled().name()),
            (None, Owner::Policy(name)) => format!("add to the policy {name}"),
            (None, Owner::Tier(name)) => format!("add to the tier {name} in the profile, and apply `tiers` again"),
            (None, Owner::Foreign) => "inject the pod with a policy that has".to_owned(),
        };
        Advice { text, rules }
    }
}
