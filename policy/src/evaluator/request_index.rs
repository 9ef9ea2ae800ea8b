//! Finds the request rules and the credentials that apply to a domain name.

use super::decision::RuleId;
use super::name_index::NameIndex;
use crate::addresses::PortSet;
use crate::model::{Action, CompiledPolicy, Rule};

/// Indexes request rules and credentials by domain. Every entry is added as an allow, whatever its action, because a
/// [`NameIndex`] keeps only the first deny.
#[derive(Debug, Default)]
pub(super) struct RequestIndex {
    pub rules: NameIndex,
    /// The credentials' `hosts`. Here a [`RuleId`] is the index of a credential.
    pub credentials: NameIndex,
    /// The credentials' `notHosts`, indexed in the same way.
    pub not_hosts: NameIndex,
    /// The domain rules that have expired. Here a [`RuleId`] is an index into the policy's expired rules.
    pub expired: NameIndex,
    /// Whether the policy has any request rule or credential, even an expired one.
    pub is_used: bool,
    /// The ports of all of those request rules and credentials.
    pub ports: PortSet,
}

impl RequestIndex {
    /// `hosts_apex` is the `wildcardApex` of the policy that defines the credentials.
    pub fn new<'a>(
        rules: impl Iterator<Item = (RuleId, &'a Rule)>,
        compiled: &CompiledPolicy,
        hosts_apex: bool,
    ) -> Self {
        let (mut index, policy) = (Self::default(), &compiled.policy);
        let mut ports = Vec::new();
        for (id, rule) in rules.filter(|(_, rule)| !rule.http.is_empty()) {
            add(&mut index.rules, id, rule, policy.wildcard_apex);
            ports.push(rule.ports.clone());
        }
        for (position, rule) in compiled.expired_rules().enumerate() {
            add(&mut index.expired, RuleId(position), rule, policy.wildcard_apex);
            ports.extend((!rule.http.is_empty()).then(|| rule.ports.clone()));
        }
        for (position, credential) in policy.credentials.iter().enumerate() {
            let apex = hosts_apex && credential.wildcard_apex;
            credential.hosts.iter().for_each(|host| add(&mut index.credentials, RuleId(position), host, apex));
            credential.not_hosts.iter().for_each(|host| add(&mut index.not_hosts, RuleId(position), host, apex));
            ports.push(credential.ports.clone());
        }
        (index.is_used, index.ports) = (!ports.is_empty(), PortSet::union_of(&ports));
        index
    }
}

fn add(index: &mut NameIndex, id: RuleId, rule: &Rule, apex: bool) {
    if let Some(pattern) = rule.pattern() {
        index.add(id, Action::Allow, pattern, apex);
    }
}

/// Returns the entries of an index that match a name, in order.
pub(super) fn matching_ids(index: &NameIndex, name: &str) -> Vec<RuleId> {
    let mut ids: Vec<RuleId> = index.matches(name).flat_map(|matches| &matches.allows).copied().collect();
    ids.sort_unstable();
    ids.dedup();
    ids
}
