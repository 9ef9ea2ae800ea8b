//! Guesses, without asking a cluster, whether a DNS name belongs to a Service. For example, a pod's search list turns
//! `redis.data` into the name of the Service `redis` in the namespace `data`.

use egress_policy::{Basis, Evaluator, Host, PodSelector, Port, RuleId, Verdict};

/// Names that end in one of these labels are external, although the public suffix list does not contain the labels.
const UNLISTED_TOP_LEVEL_DOMAINS: [&str; 10] =
    ["corp", "example", "home", "internal", "intranet", "invalid", "lan", "local", "localhost", "test"];
/// These top-level domains are closed to public registration, and are common names for namespaces.
const NAMESPACE_LIKE_TOP_LEVEL_DOMAINS: [&str; 4] = ["analytics", "data", "prod", "search"];

pub struct ServiceName {
    pub service: String,
    /// The Service's namespace, or `None` for the namespace of the pod that asks.
    pub namespace: Option<String>,
    /// The fully qualified name that the pod's resolver finally looks up.
    pub fqdn: String,
}

impl ServiceName {
    /// Returns the Service that `name` probably refers to. It is `None` outside Kubernetes, and for a short name that a
    /// domain rule matches exactly as it is written.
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
        let fqdn = format!("{service}.{}.svc.{domain}", namespace.or(compiled.namespace()).unwrap_or("default"));
        Some(Self { service: service.to_owned(), namespace: namespace.map(str::to_owned), fqdn })
    }

    /// Returns the pod rule that probably selects this Service's pods. That is a rule for the Service's namespace and
    /// port that has either no labels, or a label whose value is the Service's name.
    pub fn pod_rule(&self, policy: &Evaluator, port: Port) -> Option<RuleId> {
        let own_namespace = policy.compiled().namespace();
        let selects_service = |pods: &PodSelector| {
            let is_in_namespace =
                pods.namespace.as_deref().or(own_namespace) == self.namespace.as_deref().or(own_namespace);
            is_in_namespace && (pods.labels.is_empty() || pods.labels.values().any(|value| *value == self.service))
        };
        let resolves = policy.lookup(&self.fqdn).decision.verdict == Verdict::Allowed;
        let mut rules = policy.pod_rules().filter(|(_, rule)| resolves && rule.ports.contains(port));
        rules.find(|(_, rule)| rule.pods().is_some_and(selects_service)).map(|(id, _)| id)
    }

    /// Returns the pods that are assumed to be the Service's endpoints.
    pub fn pods(&self, policy: &Evaluator, port: Port) -> Host {
        let selector = self.pod_rule(policy, port).and_then(|id| policy.rule(id)?.pods());
        let namespace = self.namespace.as_deref().or(policy.compiled().namespace()).unwrap_or("default");
        Host::Pod {
            namespace: namespace.to_owned(),
            labels: selector.map(|pods| pods.labels.clone()).unwrap_or_default(),
        }
    }
}

fn is_likely_namespace(label: &str, policy: &Evaluator) -> bool {
    let is_top_level = psl::suffix(label.as_bytes()).is_some_and(|suffix| suffix.is_known());
    let mut rule_namespaces = policy.pod_rules().filter_map(|(_, rule)| rule.pods()?.namespace.as_deref());
    rule_namespaces.any(|namespace| namespace == label)
        || NAMESPACE_LIKE_TOP_LEVEL_DOMAINS.contains(&label)
        || !(is_top_level || UNLISTED_TOP_LEVEL_DOMAINS.contains(&label))
}
