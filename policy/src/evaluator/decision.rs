//! Defines the result of an evaluation: a verdict, and the rule or the reason that it is based on.

/// A rule's index in [`Evaluator::rules`](crate::evaluator::Evaluator::rules).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RuleId(pub usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Verdict {
    Allowed,
    /// The traffic is allowed only because the policy has `audit: true`.
    WouldBlock,
    Blocked,
}

impl Verdict {
    /// Returns whether the traffic is let through.
    pub fn passes(self) -> bool {
        self != Self::Blocked
    }
}

/// The reason for a verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Basis {
    Rule(RuleId),
    DefaultAction,
    Loopback,
    /// The address is in a protected range, and no rule allows it.
    Protected,
    /// The destination is one of the cluster's DNS resolvers, which every tier allows.
    ClusterDns,
    /// The name is under the cluster domain, and resolves because the policy has pod rules.
    ClusterName,
    /// The address may belong to a pod or a Service, so the sidecar delegates the decision to the CNI's NetworkPolicy.
    LeftToCni,
    /// The port is 853 (DNS over TLS or QUIC), which is allowed only by an IP rule that lists it.
    EncryptedDns,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    pub verdict: Verdict,
    pub basis: Basis,
}
