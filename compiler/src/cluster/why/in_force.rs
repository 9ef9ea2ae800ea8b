//! Finds the policy that a pod's sidecar or gateway enforces now, which need not be the one in its ConfigMap.

use egress_policy::{
    Code, CompiledPolicy, Diagnostic, Diagnostics, Evaluator, Layout, Located, Source, document, read,
};
use egress_tiers::Profile;
use serde_json::Value;

use crate::cluster::Cluster;
use crate::cluster::client::PODS;
use crate::cluster::deployed::{Deployed, Role};
use crate::cluster::pod_api::{Reply, Revision};
use crate::cluster::pod_state::{self, ContainerState};
use crate::json::{self, text};
use crate::render::GATEWAY_LABEL;

pub(super) struct InForce {
    pub evaluator: Evaluator,
    /// Which policy it is, and how far that is certain.
    pub title: String,
    /// The sidecar still keeps pods and Services closed.
    pub is_gated: bool,
    /// The pod enforces an earlier revision than its ConfigMap has.
    pub is_behind: bool,
    pub lacks_a_credential: bool,
    /// The pod whose program enforces the policy: this one, or a ready gateway. `None` if none does.
    pub enforcer: Option<Value>,
}

impl InForce {
    /// `None` for a pod that only NetworkPolicies restrict.
    pub fn of(cluster: &Cluster, pod: &Value) -> Result<Option<Self>, Diagnostic> {
        let (namespace, labels) = (text(pod, "/metadata/namespace"), json::labels(pod, "/metadata/labels"));
        let policies = Deployed::list(cluster, Some(namespace))?;
        let found = policies.into_iter().find_map(|policy| Some((policy.role_of(namespace, &labels)?, policy)));
        let Some((
            role @ (Role::Sidecar | Role::Client),
            Deployed { name, revision, compiled: Some(mut compiled), .. },
        )) = found
        else {
            return Ok(None);
        };
        let enforcer = if role == Role::Sidecar {
            // After a change of layout, an old pod's sidecar goes on as one.
            compiled.policy.layout =
                Some(Located { value: Layout::Sidecar, location: compiled.policy.location.clone() });
            Some(pod.clone()).filter(|pod| pod_state::container_state(pod, role) == ContainerState::Running)
        } else {
            let gateways = cluster.list_all(PODS, Some(namespace), &format!("{GATEWAY_LABEL}={name}"))?;
            gateways.into_iter().find(pod_state::is_ready)
        };
        compiled.policy.namespace =
            Some(Located { value: namespace.to_owned(), location: compiled.policy.location.clone() });

        let ask = |route| -> Result<Option<Value>, Diagnostic> {
            let pods = Vec::from_iter(enforcer.as_ref().map(|pod| (namespace, text(pod, "/metadata/name"))));
            let reply = cluster.optional(cluster.ask_pods(&pods, route))?.unwrap_or_default().pop();
            Ok(if let Some(Reply::Json(reply)) = reply { Some(reply) } else { None })
        };
        let reported = ask(Revision::ROUTE)?.as_ref().map(Revision::read);
        let has = |code| reported.as_ref().is_some_and(|reported| reported.has(code));
        let is_behind = reported.as_ref().is_some_and(|reported| reported.hash != revision);
        let certainty = match &reported {
            None => "as in its ConfigMap; what is in force could not be confirmed",
            Some(_) if !is_behind && !has("api-write") => "as in its ConfigMap",
            Some(_) => match ask("/policy")?.is_some_and(|reply| take_rules(&mut compiled, &reply)) {
                true => "as it is in force, which differs from its ConfigMap",
                false => "as in its ConfigMap; what is in force differs, and could not be read",
            },
        };
        let mut title = format!("{name}, {} layout, {certainty}", compiled.layout().as_str());
        if has("firewall") || has("degraded") {
            title += "; the sidecar reports that its firewall may not enforce this, so see its log";
        }
        Ok(Some(Self {
            evaluator: Evaluator::new(compiled)?,
            title,
            is_gated: has("start-gate"),
            is_behind,
            lacks_a_credential: has("missing-credential"),
            enforcer,
        }))
    }

    /// The profile as far as a compiled policy records it.
    pub fn profile(&self) -> Result<Profile, Diagnostic> {
        let profile = Profile::preset("generic", &mut Diagnostics::default());
        let mut profile =
            profile.ok_or_else(|| Diagnostic::error(Code::InvalidValue, "the preset `generic` cannot be read"))?;
        profile.facts = self.evaluator.compiled().facts.clone();
        Ok(profile)
    }

    pub fn has_sidecar(&self) -> bool {
        self.evaluator.compiled().layout() == Layout::Sidecar
    }
}

/// Puts the rules that `GET /policy` gave in place of a policy's own. Returns whether they could be read.
fn take_rules(compiled: &mut CompiledPolicy, reply: &Value) -> bool {
    let source = Source::new("the policy in force", &reply.get("policy").map(Value::to_string).unwrap_or_default());
    let documents = document::parse(&source).unwrap_or_default();
    let Some(live) = documents.first().and_then(|it| read::policy(it, &mut Diagnostics::default())) else {
        return false;
    };
    let policy = &mut compiled.policy;
    (policy.rules, policy.credentials, policy.default_action) = (live.rules, live.credentials, live.default_action);
    (policy.wildcard_apex, policy.inspect, policy.audit) = (live.wildcard_apex, live.inspect, live.audit);
    policy.decrypt = live.decrypt;
    true
}
