//! Decides DNS lookups. It works out which domain a lookup is really for, given search lists and the aliases that a
//! cluster's DNS creates.

use std::net::IpAddr;

use egress_policy::{Basis, Decision, Lookup, Rule, Verdict};
use hickory_proto::rr::{Name, RecordType};

use super::{Cause, PolicySnapshot, Reason};
use crate::protocol::Question;

/// The decision on a lookup. It is the policy's, unless the sidecar has a reason of its own.
pub struct LookupDecision {
    pub lookup: Lookup,
    own_reason: Option<Reason>,
}

impl LookupDecision {
    fn by_sidecar(verdict: Verdict, reason: Reason) -> Self {
        let decision = Decision { verdict, basis: Basis::DefaultAction };
        Self { lookup: Lookup { decision, allows: Vec::new() }, own_reason: Some(reason) }
    }

    pub fn passes(&self) -> bool {
        self.lookup.decision.verdict.passes()
    }

    pub fn cause(&self, snapshot: &PolicySnapshot) -> Cause {
        self.own_reason.map_or_else(|| snapshot.cause(self.lookup.decision.basis), Cause::from)
    }

    /// Returns whether an allow rule lists exactly this domain, rather than a wildcard that matches it. Such a rule skips
    /// some checks, so a claim's rule does not count.
    pub fn is_allowed_exactly(&self, snapshot: &PolicySnapshot) -> bool {
        let mut patterns = snapshot.evaluator.rules_of_policy(&self.lookup.allows).filter_map(Rule::pattern);
        patterns.any(|pattern| pattern.is_exact())
    }
}

/// Applies the policy to lookups, using the namespace's search list and its own IP addresses.
pub struct LookupFilter {
    search: Vec<String>,
    /// The cluster domain as derived from the search list. It is needed when the policy was not compiled for this
    /// cluster.
    cluster_domain: Option<String>,
    /// The reverse lookup (PTR) names of this namespace's own IP addresses.
    own_reverse_names: Vec<String>,
}

/// Returns the part of `name` before `.domain`.
fn strip_domain<'a>(name: &'a str, domain: &str) -> Option<&'a str> {
    name.strip_suffix(domain)?.strip_suffix('.')
}

/// Returns whether a Service or pod could have this name within a namespace: `service`, `pod.service` or
/// `_port._tcp.service`.
fn could_be_service_name(search_prefix: &str) -> bool {
    let is_plain = |label: &str| !label.contains('_');
    match search_prefix.split('.').collect::<Vec<_>>()[..] {
        [service] => is_plain(service),
        ["_tcp" | "_udp" | "_sctp", service] => is_plain(service),
        [pod, service] => is_plain(pod) && is_plain(service),
        [port, "_tcp" | "_udp" | "_sctp", service] => port.starts_with('_') && is_plain(service),
        _ => false,
    }
}

fn reverse_lookup_name(address: &IpAddr) -> String {
    Name::from(*address).to_ascii().trim_end_matches('.').to_owned()
}

impl LookupFilter {
    pub fn new(search: Vec<String>, own_addresses: &[IpAddr]) -> Self {
        let cluster_domain = search.first().and_then(|first| first.split_once('.')?.1.strip_prefix("svc."));
        Self {
            cluster_domain: cluster_domain.map(str::to_owned),
            own_reverse_names: own_addresses.iter().map(reverse_lookup_name).collect(),
            search,
        }
    }

    pub fn search(&self) -> &[String] {
        &self.search
    }

    /// Returns the Kubernetes namespace that the search list is for, if it is a pod's.
    pub fn namespace(&self) -> Option<&str> {
        self.cluster_domain.as_ref().and(self.search.first()?.split('.').next())
    }

    /// Returns the name with each search domain appended.
    pub fn expansions(&self, name: &str) -> impl Iterator<Item = String> {
        self.search.iter().map(move |domain| format!("{name}.{domain}"))
    }

    /// Returns the domains that the host of a request may refer to, in the order that a client tries them. A host with
    /// a dot refers only to itself, because that is how the server will understand it.
    pub fn candidates(&self, snapshot: &PolicySnapshot, host: &str) -> Vec<String> {
        let is_denied = |decision: Decision| !decision.verdict.passes() && matches!(decision.basis, Basis::Rule(_));
        if host.contains('.') || is_denied(snapshot.evaluator.lookup(host).decision) {
            return vec![host.to_owned()];
        }
        self.expansions(host).chain([host.to_owned()]).collect()
    }

    /// Returns the blocked names among those that the search list makes of an exactly allowed name. If that name does
    /// not exist, the user may have meant one of them, which its rule does not cover.
    pub fn blocked_expansions(&self, snapshot: &PolicySnapshot, name: &str) -> Vec<String> {
        if self.search().is_empty() || !self.decide(snapshot, name).is_allowed_exactly(snapshot) {
            return Vec::new();
        }
        self.expansions(name).filter(|full| !self.decide(snapshot, full).passes()).collect()
    }

    /// Decides a query. `client` is the sender's IP address if the workload is in another network namespace.
    pub fn decide_question(
        &self,
        snapshot: &PolicySnapshot,
        question: &Question,
        client: Option<IpAddr>,
    ) -> LookupDecision {
        let lookup_decision = self.decide(snapshot, &question.name);
        let is_own = || {
            client.map_or_else(
                || self.own_reverse_names.contains(&question.name),
                |client| reverse_lookup_name(&client) == question.name,
            )
        };
        if question.kind == u16::from(RecordType::PTR)
            && lookup_decision.lookup.decision.basis == Basis::DefaultAction
            && is_own()
        {
            return LookupDecision::by_sidecar(Verdict::Allowed, Reason::OwnReverseLookup);
        }
        lookup_decision
    }

    pub fn is_in_cluster(&self, snapshot: &PolicySnapshot, name: &str) -> bool {
        self.cluster_relative_name(snapshot, name).is_some()
    }

    /// Returns whether a client may be looking this name up as one step through its search list. Such a name needs a
    /// real answer, because the client moves to the next step only if the name does not exist.
    pub fn may_be_search_step(&self, snapshot: &PolicySnapshot, name: &str) -> bool {
        let is_search_result = self.search.iter().any(|domain| strip_domain(name, domain).is_some());
        !name.contains('.') || (is_search_result && !self.decide(snapshot, name).is_allowed_exactly(snapshot))
    }

    /// Decides whether a lookup of this name may be sent to the upstream resolver.
    pub fn decide(&self, snapshot: &PolicySnapshot, name: &str) -> LookupDecision {
        // A backslash marks an invalid byte. No rule can match such a name, and a resolver might read it as a denied
        // domain.
        if name.contains('\\') {
            return LookupDecision::by_sidecar(Verdict::Blocked, Reason::InvalidDomain);
        }
        let lookup_decision = LookupDecision { lookup: snapshot.evaluator.lookup(name), own_reason: None };
        // With CoreDNS's `autopath` plugin, the cluster's DNS would look up the part before the search domain on the
        // internet.
        if let Some(search_prefix) = self.search_prefix(snapshot, name)
            && lookup_decision.passes()
            && !could_be_service_name(search_prefix)
            && !lookup_decision.is_allowed_exactly(snapshot)
        {
            let lookup = snapshot.evaluator.lookup(search_prefix);
            if !lookup.decision.verdict.passes() {
                return LookupDecision { lookup, own_reason: None };
            }
        }
        lookup_decision
    }

    /// Returns the name under which an answer is decided and leased. That is the first name in its CNAME chain that is
    /// more than an alias within the cluster.
    pub fn effective_name<'a>(&self, snapshot: &PolicySnapshot, mut name: &'a str, aliases: &'a [String]) -> &'a str {
        for target in aliases {
            if self.cluster_relative_name(snapshot, name).is_none() {
                break;
            }
            // A wildcard rule for the cluster's domain covers its Services, but not the outside names that `autopath`
            // finds.
            let lookup_decision = self.decide(snapshot, name);
            let is_by_rule = snapshot.evaluator.rules_of_policy(&lookup_decision.lookup.allows).next().is_some();
            if !lookup_decision.passes()
                || lookup_decision.is_allowed_exactly(snapshot)
                || (is_by_rule && !self.is_search_result(snapshot, name, target))
            {
                break;
            }
            name = target;
        }
        name
    }

    /// Returns whether `target` could result from applying the search list to the part of `name` before its search
    /// domain.
    fn is_search_result(&self, snapshot: &PolicySnapshot, name: &str, target: &str) -> bool {
        self.search_prefix(snapshot, name).is_some_and(|search_prefix| {
            target == search_prefix
                || self.search.iter().any(|domain| strip_domain(target, domain) == Some(search_prefix))
        })
    }

    fn cluster_relative_name<'a>(&self, snapshot: &PolicySnapshot, name: &'a str) -> Option<&'a str> {
        let of_profile = strip_domain(name, &snapshot.evaluator.compiled().facts.cluster_domain);
        of_profile.or_else(|| strip_domain(name, self.cluster_domain.as_deref()?))
    }

    /// Returns the part of the name before `NAMESPACE.svc.CLUSTER_DOMAIN`, which is a pod's first search domain.
    fn search_prefix<'a>(&self, snapshot: &PolicySnapshot, name: &'a str) -> Option<&'a str> {
        let (search_prefix, _namespace) =
            strip_domain(self.cluster_relative_name(snapshot, name)?, "svc")?.rsplit_once('.')?;
        Some(search_prefix)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decision::snapshot_of;

    fn lookup_filter(first: &str) -> LookupFilter {
        LookupFilter::new(
            [first, "svc.cluster.local", "lan.test"].map(String::from).into(),
            &["10.42.0.2".parse().unwrap()],
        )
    }

    #[test]
    fn blocked_domain_with_a_search_domain_is_blocked_unless_it_could_be_a_service_or_pod() {
        let (policy, lookup_filter) = (snapshot_of("['*.shop.test']"), lookup_filter("box.svc.cluster.local"));
        let passes = |search_prefix: &str| {
            lookup_filter.decide(&policy, &format!("{search_prefix}.box.svc.cluster.local")).passes()
        };
        for search_prefix in ["db", "db-0.db", "_pg._tcp.db", "a.b.shop.test"] {
            assert!(passes(search_prefix), "{search_prefix}");
        }
        for search_prefix in ["secret.evil.test", "_secret.test", "secret._tcp.test", "_a._b.test", "_a._tcp.evil.test"]
        {
            assert!(!passes(search_prefix), "{search_prefix}");
        }
    }

    #[test]
    fn cluster_domain_also_comes_from_the_search_list() {
        let policy = snapshot_of("{tier: internet, egress: [{action: deny, target: '*.evil.test'}]}");
        let passes = |first| lookup_filter(first).decide(&policy, "a.evil.test.box.svc.corp.test").passes();
        assert_eq!([passes("box.svc.corp.test"), passes("box.corp.test")], [false, true]);
    }

    #[test]
    fn alias_counts_as_its_target_only_in_the_cluster_and_unless_a_rule_names_it() {
        let lookup_filter = lookup_filter("box.svc.cluster.local");
        let effective_name = |policy: &str, chain: &str| {
            let chain: Vec<String> = chain.split(' ').map(|name| name.replace('@', ".svc.cluster.local")).collect();
            lookup_filter
                .effective_name(&snapshot_of(policy), &chain[0], &chain[1..])
                .replace(".svc.cluster.local", "@")
        };
        assert_eq!(effective_name("{}", "a.test.box@ a.test edge.cdn.test"), "a.test");
        assert_eq!(effective_name("{}", "db.data.box@ db.data@ rds.test"), "rds.test");
        assert_eq!(effective_name("[db.data.svc.cluster.local]", "db.data.box@ db.data@ rds.test"), "db.data@");
        assert_eq!(effective_name("[a.test]", "a.test edge.cdn.test"), "a.test");
        let wildcard = "['*.cluster.local']";
        assert_eq!(effective_name(wildcard, "db.data@ rds.test"), "db.data@");
        assert_eq!(effective_name(wildcard, "evil.test.box@ evil.test"), "evil.test");
        assert_eq!(effective_name(wildcard, "nas.box@ nas.lan.test"), "nas.lan.test");
    }

    #[test]
    fn own_address_may_be_looked_up_in_reverse_unless_a_rule_denies_it() {
        let passes = |policy: &str, name: &str, kind: RecordType| {
            let question = Question { name: name.to_owned(), kind: kind.into() };
            lookup_filter("lan.test").decide_question(&snapshot_of(policy), &question, None).passes()
        };
        assert!(passes("{}", "2.0.42.10.in-addr.arpa", RecordType::PTR));
        assert!(!passes("{}", "3.0.42.10.in-addr.arpa", RecordType::PTR));
        assert!(!passes("{}", "2.0.42.10.in-addr.arpa", RecordType::TXT));
        assert!(!passes("egress: [{action: deny, target: '*.arpa'}]", "2.0.42.10.in-addr.arpa", RecordType::PTR));
    }
}
