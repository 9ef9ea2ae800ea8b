//! Intersects a claim with its pool's policy.
//!
//! The evaluator of a claimed pod indexes the claim's rules, and refers to the pool's evaluator, which many pods share.
//! Each question is answered by both, and the stricter answer wins. The pool's rules have the ids after the claim's.

use std::sync::Arc;

use super::decision::{Basis, Decision, RuleId, Verdict};
use super::rules::{Evaluator, Overrides};
use crate::diagnostics::Diagnostic;
use crate::model::{Action, Claim, CompiledPolicy, Policy, Rule, Tier, Time};

impl Evaluator {
    /// Returns the evaluator of a pod that has this claim on this policy. It allows only what both allow.
    ///
    /// Its [`Self::compiled`] has the pool's settings and pod rules, the claim's rules, and the credentials that the
    /// claim names. [`Self::rules`] lists only those rules, while [`Self::rule`] also finds the pool's.
    ///
    /// Fails if the claim combines too many IP ranges with too many ports.
    pub fn narrowed_by(self: &Arc<Self>, claim: &Claim) -> Result<Self, Diagnostic> {
        Self::build(self.compile_claim(claim), Overrides::new(), Some(Arc::clone(self)))
    }

    /// Does the same as [`Self::narrowed_by`], without the claim's rules that have expired by `time`.
    pub fn narrowed_at(self: &Arc<Self>, claim: &Claim, time: Time) -> Result<Self, Diagnostic> {
        Self::build(self.compile_claim(claim).at(time), Overrides::new(), Some(Arc::clone(self)))
    }

    fn compile_claim(&self, claim: &Claim) -> CompiledPolicy {
        let pool = &self.compiled.policy;
        let policy = Policy {
            default_action: claim.default_action.clone(),
            // Only the pool can exempt a domain from inspection.
            rules: claim.rules.iter().map(|rule| Rule { inspect: true, ..rule.clone() }).collect(),
            credentials: pool.credentials.iter().filter(|credential| claim.grants(credential)).cloned().collect(),
            wildcard_apex: claim.wildcard_apex,
            location: claim.location.clone(),

            name: pool.name.clone(),
            namespace: pool.namespace.clone(),
            pod_selector: pool.pod_selector.clone(),
            require_full_isolation: pool.require_full_isolation,
            inspect: self.inspects(),
            decrypt: pool.decrypt,
            explain_denials: pool.explain_denials,
            log_paths: pool.log_paths,
            layout: pool.layout.clone(),
            gateway: pool.gateway.clone(),
            claims: pool.claims.clone(),

            description: None,
            tier: None,
            include: Vec::new(),
            audit: None,
            tests: Vec::new(),
        };
        let rules = self.pod_rules().map(|(_, rule)| rule.clone()).collect();
        let tier = Tier { name: self.compiled.tier.name.clone(), default_action: Action::Deny, rules };
        let mut compiled = CompiledPolicy::new(policy, tier, self.compiled.facts.clone());
        compiled.canary.clone_from(&self.compiled.canary);
        compiled
    }

    /// Returns the evaluator of the pool's policy, if this one is for a claimed pod.
    pub fn pool(&self) -> Option<&Self> {
        self.pool.as_deref()
    }

    /// Returns the evaluator of the policy without any claim: the pool's, or else this one.
    #[doc(hidden)]
    pub fn unclaimed(&self) -> &Self {
        self.pool().unwrap_or(self)
    }

    /// Returns whether a rule of a claimed pod's evaluator is the pool's, rather than the claim's.
    pub fn is_pool_rule(&self, id: RuleId) -> bool {
        self.in_pool(id).is_some() || (self.pool.is_some() && self.is_tier_rule(id))
    }

    /// Returns the rules among `ids` that do not come from a claim.
    #[doc(hidden)]
    pub fn rules_of_policy<'a>(&'a self, ids: &'a [RuleId]) -> impl Iterator<Item = &'a Rule> {
        ids.iter().filter(|id| self.pool.is_none() || self.is_pool_rule(**id)).filter_map(|id| self.rule(*id))
    }

    /// Returns the time at which the next rule expires, in the policy or in its pool.
    pub fn next_expiry(&self) -> Option<Time> {
        self.compiled.next_expiry().into_iter().chain(self.pool().and_then(Self::next_expiry)).min()
    }

    /// If `id` refers to a rule of the pool, returns the pool and the id that the rule has there.
    pub(super) fn in_pool(&self, id: RuleId) -> Option<(&Self, RuleId)> {
        Some((self.pool()?, RuleId(id.0.checked_sub(self.rule_count())?)))
    }

    /// Translates the id of one of the pool's rules into the id that it has here.
    pub(super) fn of_pool(&self, id: RuleId) -> RuleId {
        RuleId(self.rule_count() + id.0)
    }

    /// Splits ids into the claim's and the pool's, each as its own evaluator numbers them.
    pub(super) fn split(&self, ids: &[RuleId]) -> (Vec<RuleId>, Vec<RuleId>) {
        let of_claim = ids.iter().copied().filter(|id| self.in_pool(*id).is_none()).collect();
        (of_claim, ids.iter().filter_map(|id| Some(self.in_pool(*id)?.1)).collect())
    }

    /// Combines the two decisions on one question. If both block, the pool's is returned, because no claim could
    /// change it.
    pub(super) fn stricter(&self, of_claim: Decision, of_pool: Decision) -> Decision {
        let of_pool = match of_pool.basis {
            Basis::Rule(id) => Decision { basis: Basis::Rule(self.of_pool(id)), ..of_pool },
            _ => of_pool,
        };
        match (of_claim.verdict, of_pool.verdict) {
            (_, Verdict::Blocked) => of_pool,
            (Verdict::Blocked, _) => of_claim,
            (_, Verdict::WouldBlock) => of_pool,
            _ if matches!(of_claim.basis, Basis::Rule(_)) => of_claim,
            _ => of_pool,
        }
    }
}
