//! Defines the result of an evaluation: a verdict, and the rule or the reason that it is based on.

/// A rule's place in [`Evaluator::rules`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RuleId(pub usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Verdict {
    Allowed,
    /// Let through only because the policy has `audit: true`.
    WouldBlock,
    Blocked,
}

impl Verdict {
    pub fn passes(self) -> bool {
        self != Self::Blocked
    }
}

/// What a verdict rests on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Basis {
    Rule(RuleId),
    DefaultAction,
    Loopback,
    /// The address is protected, and no rule opens it.
    Protected,
    /// The cluster's resolvers, which every tier may reach.
    ClusterDns,
    /// A name under the cluster domain, which resolves because the policy names pods.
    ClusterName,
    /// The address may be a pod's or a Service's, so the sidecar leaves it to the NetworkPolicy.
    LeftToCni,
    /// Port 853, which only an address rule that lists it opens.
    EncryptedDns,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    pub verdict: Verdict,
    pub basis: Basis,
}
