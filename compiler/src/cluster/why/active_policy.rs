//! Finds the policy that a pod's sidecar or gateway enforces right now, which can differ from the one in its ConfigMap.

use std::sync::Arc;

use egress_policy::{
    Code, CompiledPolicy, Diagnostic, Diagnostics, Evaluator, Layout, Located, Source, Time, document, read,
};
use egress_tiers::Profile;
use serde_json::Value;

use super::active_claim::ActiveClaim;
use crate::cluster::client::Cluster;
use crate::cluster::deployed::Deployed;
use crate::cluster::pod_api::{Reply, Revision};
use crate::cluster::pod_state::{self, ContainerState};
use crate::format::json::text;
use crate::review::simulator::Simulator;
use crate::spec;
use crate::spec::layout::PodRole;

pub(super) struct ActivePolicy {
    /// For a pod of a pool, this is the pool's policy.
    pub evaluator: Arc<Evaluator>,
    pub claim: Option<ActiveClaim>,
    /// The policy's name and layout, and whether it could be confirmed to be active.
    pub title: String,
    /// Whether the start gate is closed, so that the sidecar still blocks pods and Services.
    pub is_start_gate_closed: bool,
    /// Whether the pod enforces an older revision than its ConfigMap contains.
    pub is_behind: bool,
    pub lacks_a_credential: bool,
    /// The pod that enforces the policy: the source pod itself, or a ready gateway pod. `None` if no such pod is
    /// serving.
    pub enforcer: Option<Value>,
}

impl ActivePolicy {
    /// Returns `None` for a pod that only NetworkPolicies restrict.
    pub fn of(cluster: &Cluster, pod: &Value, time: Time) -> Result<Option<Self>, Diagnostic> {
        let namespace = text(pod, "/metadata/namespace");
        let Some((role @ (PodRole::Sidecar | PodRole::Client), deployed)) = Deployed::of_pod(cluster, pod)? else {
            return Ok(None);
        };
        let Some(mut compiled) = deployed.compiled.clone() else { return Ok(None) };
        let Deployed { name, revision, .. } = &deployed;
        let enforcer = if role.has_sidecar() {
            // After the policy changes its layout, an existing pod still runs its sidecar.
            compiled.policy.layout =
                Some(Located { value: Layout::Sidecar, location: compiled.policy.location.clone() });
            Some(pod.clone()).filter(|pod| pod_state::container_state(pod, role) == ContainerState::Running)
        } else {
            deployed.ready_gateways(cluster)?.into_iter().next()
        };
        compiled.policy.namespace =
            Some(Located { value: namespace.to_owned(), location: compiled.policy.location.clone() });

        let query = |route: &str| -> Result<Option<Value>, Diagnostic> {
            let pods = Vec::from_iter(enforcer.as_ref().map(|pod| (namespace, text(pod, "/metadata/name"))));
            let reply = cluster.optional(cluster.query_pods(&pods, route))?.unwrap_or_default().pop();
            Ok(if let Some(Reply::Json(reply)) = reply { Some(reply) } else { None })
        };
        let route = match role {
            PodRole::Client if compiled.claims().is_some() => Revision::route_for_client(pod),
            _ => Revision::ROUTE.to_owned(),
        };
        let reported = query(&route)?.as_ref().map(Revision::read);
        let reports_error = |code| reported.as_ref().is_some_and(|reported| reported.has_error(code));
        let is_behind = reported.as_ref().is_some_and(|reported| reported.hash != *revision);
        let origin = match &reported {
            None => "from its ConfigMap; the active policy could not be confirmed",
            Some(_) if !is_behind && !reports_error("api-write") => "same as its ConfigMap",
            Some(_) => match query("/policy")?.is_some_and(|reply| replace_rules(&mut compiled, &reply)) {
                true => "from the active policy, which differs from its ConfigMap",
                false => "from its ConfigMap; the active policy differs, and could not be read",
            },
        };
        let mut title = format!("{name}, {} layout, {origin}", compiled.layout().as_str());
        if reports_error("firewall") || reports_error("degraded") {
            title += "; the sidecar reports that its firewall may not enforce the policy, so check its log";
        }
        if reports_error("pod-watch") {
            title += "; the gateway cannot watch the pool's pods, and refuses them all once that has lasted 30 s";
        }
        let evaluator = Arc::new(Evaluator::new(compiled.at(time))?);
        Ok(Some(Self {
            claim: ActiveClaim::of(pod, role, &evaluator, reported.as_ref(), time)?,
            evaluator,
            title,
            is_start_gate_closed: reports_error("start-gate"),
            is_behind,
            lacks_a_credential: reports_error("missing-credential"),
            enforcer,
        }))
    }

    /// Returns a simulator for the policy, as narrowed by the pod's claim.
    pub fn simulator(&self) -> Simulator<'_> {
        Simulator::with_claim(&self.evaluator, self.claim.as_ref().and_then(|claim| claim.policy.as_ref()))
    }

    /// Returns the policy, as narrowed by the pod's claim.
    pub fn narrowed(&self) -> &Evaluator {
        self.simulator().evaluator
    }

    /// Reconstructs the profile from the cluster facts that the compiled policy records.
    pub fn profile(&self) -> Result<Profile, Diagnostic> {
        let profile = Profile::preset("generic", &mut Diagnostics::default());
        let mut profile =
            profile.ok_or_else(|| Diagnostic::error(Code::InvalidValue, "the preset `generic` cannot be read"))?;
        profile.facts = self.evaluator.compiled().facts.clone();
        Ok(profile)
    }

    /// Whether a sidecar or a gateway answers this pod.
    pub fn is_served(&self) -> bool {
        self.enforcer.is_some() && !self.claim.as_ref().is_some_and(|claim| claim.is_unknown_to_gateway)
    }

    pub fn has_sidecar(&self) -> bool {
        spec::layout::Layout::of(self.evaluator.compiled()).workload_role().has_sidecar()
    }
}

/// Replaces a policy's rules with those in a response to `GET /policy`. Returns whether the response could be read.
fn replace_rules(compiled: &mut CompiledPolicy, reply: &Value) -> bool {
    let source = Source::new("the active policy", &reply.get("policy").map(Value::to_string).unwrap_or_default());
    let documents = document::parse(&source).unwrap_or_default();
    let Some(live) = documents.first().and_then(|document| read::policy(document, &mut Diagnostics::default())) else {
        return false;
    };
    let policy = &mut compiled.policy;
    (policy.rules, policy.credentials, policy.default_action) = (live.rules, live.credentials, live.default_action);
    (policy.wildcard_apex, policy.inspect, policy.audit) = (live.wildcard_apex, live.inspect, live.audit);
    (policy.decrypt, policy.explain_denials, policy.log_paths) = (live.decrypt, live.explain_denials, live.log_paths);
    true
}
