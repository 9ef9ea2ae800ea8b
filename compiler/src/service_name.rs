//! Tells, with no cluster to ask, whether a name is likely a Service's, as `redis.data` is by a pod's search list.

use egress_policy::{Basis, Evaluator, Host, PodSelector, Port, RuleId, Verdict};

/// Last labels that stand for outside names although the public suffix list lacks them.
const RESERVED: [&str; 10] =
    ["corp", "example", "home", "internal", "intranet", "invalid", "lan", "local", "localhost", "test"];
/// Top-level domains in which the public can register no name, and which are common names of namespaces.
const CLOSED: [&str; 4] = ["analytics", "data", "prod", "search"];

pub struct ServiceName {
    pub service: String,
    /// `None` for the pod's own.
    pub namespace: Option<String>,
    /// The name that the pod's resolver ends up asking for.
    pub full: String,
}

impl ServiceName {
    /// `None` outside Kubernetes, and for a name that a rule matches as it is written, unless it is a full one.
    pub fn of(name: &str, policy: &Evaluator) -> Option<Self> {
        let (compiled, domain) = (policy.compiled(), &policy.compiled().facts.cluster_domain);
        compiled.facts.dns.as_ref()?;
        let relative = name.strip_suffix(&format!(".svc.{domain}")).or_else(|| name.strip_suffix(".svc"));
        if !compiled.facts.is_cluster_name(name) && matches!(policy.lookup(name).decision.basis, Basis::Rule(_)) {
            return None;
        }
        let (service, namespace) = match (relative.unwrap_or(name).split('.').collect::<Vec<_>>().as_slice(), relative)
        {
            ([service], None) if *service != "localhost" => (*service, None),
            ([service, namespace], Some(_)) => (*service, Some(*namespace)),
            ([service, namespace], None) if is_likely_namespace(namespace, policy) => (*service, Some(*namespace)),
            _ => return None,
        };
        let full = format!("{service}.{}.svc.{domain}", namespace.or(compiled.namespace()).unwrap_or("default"));
        Some(Self { service: service.to_owned(), namespace: namespace.map(str::to_owned), full })
    }

    /// The pod rule that is taken to name this Service's pods: one for its namespace and port, with no labels or with
    /// one whose value is the Service's name.
    pub fn pod_rule(&self, policy: &Evaluator, port: Port) -> Option<RuleId> {
        let own = policy.compiled().namespace();
        let names_it = |pods: &PodSelector| {
            let is_there = pods.namespace.as_deref().or(own) == self.namespace.as_deref().or(own);
            is_there && (pods.labels.is_empty() || pods.labels.values().any(|value| *value == self.service))
        };
        let resolves = policy.lookup(&self.full).decision.verdict == Verdict::Allowed;
        let mut rules = policy.pod_rules().filter(|(_, rule)| resolves && rule.ports.contains(port));
        rules.find(|(_, rule)| rule.pods().is_some_and(names_it)).map(|(id, _)| id)
    }

    /// The pods that are taken to be behind it.
    pub fn pods(&self, policy: &Evaluator, port: Port) -> Host {
        let named = self.pod_rule(policy, port).and_then(|id| policy.rule(id)?.pods());
        let namespace = self.namespace.as_deref().or(policy.compiled().namespace()).unwrap_or("default");
        Host::Pod { namespace: namespace.to_owned(), labels: named.map(|pods| pods.labels.clone()).unwrap_or_default() }
    }
}

fn is_likely_namespace(label: &str, policy: &Evaluator) -> bool {
    let is_top_level = psl::suffix(label.as_bytes()).is_some_and(|suffix| suffix.is_known());
    let mut named = policy.pod_rules().filter_map(|(_, rule)| rule.pods()?.namespace.as_deref());
    named.any(|namespace| namespace == label) || CLOSED.contains(&label) || !(is_top_level || RESERVED.contains(&label))
}
