//! Lists the reasons for suggesting no rule.

use std::fmt;

use crate::evaluator::RuleId;

/// Why no rule is suggested. Its text contains nothing that the workload chose, and nothing of the policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NoRule {
    /// The policy allows it already, so something other than the rules blocked it.
    NotBlocked,
    /// The destination is not a valid domain name or IP address, or the protocol has no ports.
    InvalidDestination,
    Loopback,
    /// A deny rule of the policy, of its tier or of the sidecar's operator matches.
    Denied(RuleId),
    /// An entry of the profile's `guardrails.deny` matches.
    Guardrail(RuleId),
    Ceiling,
    /// The pod has a claim, and its pool's policy blocks the traffic.
    Pool,
    /// The rule would cause a warning that the profile's `guardrails.forbid` lists.
    Forbidden,
    /// The profile blocks the IP address, for this reason.
    ClosedByProfile(&'static str),
    Metadata,
    EncryptedDns,
    /// The traffic is QUIC, which a policy that inspects connections rejects.
    Quic,
    /// The domain has request rules or a credential, so a rule for the whole connection would allow too much.
    NeedsRequest,
    /// The same as [`Self::NeedsRequest`], for a domain whose rules lack only its IP address.
    NeedsWithin,
    /// The IP address may belong to a domain with request rules or a credential.
    BypassesRequestRules,
    AmbiguousRequest,
    /// No rule can match exactly the request's method and path.
    UnwritableRequest,
}

impl fmt::Display for NoRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotBlocked => "the policy's rules already allow it",
            Self::InvalidDestination => "no rule can name exactly this destination",
            Self::Loopback => "rules do not apply to loopback",
            Self::Denied(_) => "a deny rule blocks it",
            Self::Guardrail(_) => "the profile's guardrails deny it",
            Self::Ceiling => "the ceiling in the guardrails does not allow it",
            Self::Pool => "the pool's policy does not allow it, so no claim can",
            Self::Forbidden => "a rule for it would cause a warning that the guardrails forbid",
            Self::ClosedByProfile(reason) => reason,
            Self::Metadata => "this is a cloud metadata address, which gives out credentials",
            Self::EncryptedDns => "port 853 is for DNS over TLS, which would bypass the DNS filter",
            Self::Quic => "QUIC cannot be inspected, so the client must use TCP",
            Self::NeedsRequest => {
                "the domain has request rules or a credential, so allow only the requests that are needed, with `http`"
            }
            Self::NeedsWithin => {
                "the domain has request rules or a credential, so add this IP address to `within` in its own rule"
            }
            Self::BypassesRequestRules => {
                "allowing its IP address on this port could bypass request rules or credentials"
            }
            Self::AmbiguousRequest => "a server could read the request as another",
            Self::UnwritableRequest => "no rule can match exactly this method and path",
        })
    }
}
