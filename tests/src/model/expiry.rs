//! Models `expires`: on a given day, a policy means what it would mean without the rules whose last day has passed.
//!
//! The keys are added on top of a [`Policy`], so a seed gives the same rules with and without them.

use serde_json::{Value, json};

use super::generate::Generator;
use super::{Cluster, Net, Policy, Rule, RuleTarget};

/// The days of January 2027 on which policies are evaluated. On the first no rule has expired, and on the last all
/// have.
pub const DAYS: [u32; 3] = [1, 2, 3];
pub const LAST_DAY: u32 = 3;

/// Returns the start of a day as an RFC 3339 time.
pub fn start_of(day: u32) -> String {
    format!("2027-01-{day:02}T00:00:00Z")
}

/// For each rule of a policy, the last day on which it applies, if it expires.
#[derive(Clone, Debug)]
pub struct LastDays(pub Vec<Option<u32>>);

impl LastDays {
    /// Makes about half of the rules expire, of those for which `may_expire` is true.
    pub fn random(generator: &mut Generator, may_expire: impl IntoIterator<Item = bool>) -> Self {
        let last_day = |may_expire: bool| generator.pick(&[None, None, Some(1), Some(2)]).filter(|_| may_expire);
        Self(may_expire.into_iter().map(last_day).collect())
    }

    /// Returns the rules that still apply on a day.
    pub fn in_force<T: Clone>(&self, rules: &[T], day: u32) -> Vec<T> {
        let in_force =
            rules.iter().zip(&self.0).filter(|(_, last_day)| last_day.is_none_or(|last_day| day <= last_day));
        in_force.map(|(rule, _)| rule.clone()).collect()
    }

    /// Adds `expires` to the rules of a policy. Every second rule gets a time in another zone instead of a date.
    pub fn add_to(&self, mut policy: Value) -> Value {
        for (index, day) in self.0.iter().enumerate().filter_map(|(index, day)| Some((index, (*day)?))) {
            let time = if index % 2 == 0 { "" } else { "T22:00:00-02:00" };
            policy["egress"][index]["expires"] = json!(format!("2027-01-{day:02}{time}"));
        }
        policy
    }
}

/// A policy in which some domain and IP allow rules expire.
#[derive(Clone, Debug)]
pub struct ExpiringPolicy {
    pub policy: Policy,
    pub last_days: LastDays,
}

impl ExpiringPolicy {
    /// No rule for a part of the cluster's known pod range expires, because the compiler may reject that.
    pub fn random(generator: &mut Generator, cluster: &Cluster, name: String) -> Self {
        let policy = generator.policy(name);
        let is_for_pods = |network: &Net| match cluster.pod_ranges.as_slice() {
            [known] => known == network || known.strictly_contains(*network),
            _ => false,
        };
        let may_expire = |rule: &Rule| match &rule.subject {
            RuleTarget::Name { within, .. } => rule.allow && !within.iter().any(is_for_pods),
            RuleTarget::Addresses { network, .. } => rule.allow && !network.iter().any(is_for_pods),
            RuleTarget::Pods(_) => false,
        };
        Self { last_days: LastDays::random(generator, policy.rules.iter().map(may_expire)), policy }
    }

    pub fn on_day(&self, day: u32) -> Policy {
        Policy { rules: self.last_days.in_force(&self.policy.rules, day), ..self.policy.clone() }
    }

    pub fn without_rule(&self, index: usize) -> Self {
        let mut shorter = self.clone();
        shorter.policy.rules.remove(index);
        shorter.last_days.0.remove(index);
        shorter
    }

    pub fn json(&self) -> Value {
        self.last_days.add_to(self.policy.json())
    }
}
