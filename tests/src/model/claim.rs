//! Models a claim: a lookup or a connection passes only if the pool and the claim each allow it.

use std::net::IpAddr;

use serde_json::{Value, json};

use super::generate::Generator;
use super::{Cluster, Model, Net, Policy, Port, Rule, RuleTarget};

/// A pool's policy, and the claim of one of its pods.
#[derive(Clone, Debug)]
pub struct ClaimedPolicy {
    pub pool: Policy,
    /// The claim, as a policy with the tier `isolated` and no pod rules.
    pub claim: Policy,
}

impl ClaimedPolicy {
    /// The claim is often an edit of the pool, so that the two overlap. No rule of the pool is for a part of the
    /// cluster's known pod range, because the compiler may reject that.
    pub fn random(generator: &mut Generator, cluster: &Cluster, name: String) -> Self {
        let is_for_pods = |network: &Net| match cluster.pod_ranges.as_slice() {
            [known] => known == network || known.strictly_contains(*network),
            _ => false,
        };
        let is_accepted = |rule: &Rule| match &rule.subject {
            RuleTarget::Name { within, .. } => !within.iter().any(is_for_pods),
            RuleTarget::Addresses { network, .. } => !rule.allow || !network.iter().any(is_for_pods),
            RuleTarget::Pods(_) => true,
        };
        let mut pool = generator.policy(name);
        let mut claim = generator.edited(&pool);
        pool.rules.retain(is_accepted);
        claim.rules.insert(0, generator.rule());
        claim.rules.retain(|rule| !matches!(rule.subject, RuleTarget::Pods(_)));
        let default_allow = Some(generator.below(4) == 0);
        Self { pool, claim: Policy { tier: Some("isolated"), default_allow, audit: false, ..claim } }
    }

    pub fn pool_json(&self) -> Value {
        let mut pool = self.pool.json();
        pool["claims"] = json!("required");
        pool
    }

    pub fn claim_json(&self) -> Value {
        let mut claim = self.claim.json();
        let is_kept = |key: &str| ["defaultAction", "wildcardApex", "egress"].contains(&key);
        claim.as_object_mut().unwrap().retain(|key, _| is_kept(key));
        claim
    }

    pub fn resolves(&self, cluster: &Cluster, name: &str) -> bool {
        let (pool, claim) = (Model::new(cluster, &self.pool), Model::new(cluster, &self.claim));
        // The pool's pod rules make the names of Services resolve, unless the claim denies them.
        let unless_denied = Policy { default_allow: Some(true), ..self.claim.clone() };
        let is_service = pool.has_pod_rules() && name.ends_with(".cluster.local");
        pool.lookup(name).resolves
            && (claim.lookup(name).resolves
                || (is_service && Model::new(cluster, &unless_denied).lookup(name).resolves))
    }

    /// Returns whether the pod may connect to an address after it has looked this name up.
    pub fn connects(&self, cluster: &Cluster, name: &str, address: IpAddr, port: Port) -> bool {
        let (pool, claim) = (Model::new(cluster, &self.pool), Model::new(cluster, &self.claim));
        let (of_pool, of_claim) = match self.resolves(cluster, name) {
            true => (pool.lookup(name), claim.lookup(name)),
            false => Default::default(),
        };
        pool.connects(address, port, &of_pool) && claim.connects_as_claim(address, port, &of_claim)
    }
}
