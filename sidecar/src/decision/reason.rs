//! The reasons that the audit log gives for a decision: a stable code for programs, and a text for people.

use std::borrow::Cow;

use serde::Serialize;

/// Why a lookup, a connection or a request was allowed or blocked.
///
/// This is the audit log's `reason` field. Programs match on it, so a released code must never be renamed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reason {
    /// A rule of the policy, of its tier or of an `.always` list decided. The `rule` text is that rule.
    PolicyRule,
    /// No rule matched, and the policy's default action is to allow.
    DefaultAllow,
    /// No rule matched, and the policy's default action is to deny.
    DefaultDeny,
    /// The destination is a loopback address, which is always allowed.
    Loopback,
    /// The IP address is in a protected range, which only a rule that lists the address opens.
    ProtectedRange,
    /// The profile's `ipFamilies` does not include the family of the IP address.
    IpFamilyExcluded,
    /// The IP address is in a range that is reserved for NAT64, and the profile has no matching `nat64Prefix`.
    Nat64PrefixUnset,
    /// The destination is the cluster's DNS service.
    ClusterDns,
    /// The domain name is inside the cluster's own domain, so it may be looked up.
    ClusterDomain,
    /// The destination is a pod or a Service, so the CNI decides by the NetworkPolicy.
    DelegatedToCni,
    /// The destination is a pod or a Service, and the start gate has not yet seen the NetworkPolicy enforced.
    StartGateClosed,
    /// The connection is to port 853 (DNS over TLS or QUIC), which would bypass the DNS filter.
    EncryptedDns,
    /// The query is a reverse lookup of the workload's own IP address.
    OwnReverseLookup,
    /// The queried name contains a character that no domain name may contain.
    InvalidDomain,
    /// The name is a blocked domain name with a search domain appended.
    BlockedBeforeSearchDomain,
    /// The connection would reach a DNS resolver without passing the DNS filter.
    DnsFilterBypass,
    /// A client asked the proxy to connect to an IP address of the sidecar or gateway itself.
    SidecarAddress,
    /// With `--upstream-proxy-by-name`, a client asked for the upstream proxy's own domain, through which it could
    /// reach anything. The upstream proxy's IP addresses are blocked by a generated rule, which is a `PolicyRule`.
    UpstreamProxyAddress,
    /// A domain rule allows the destination, but the IP address had no lease when the connection was made.
    NoLease,
    /// The decision was made under a policy that has been replaced since.
    EarlierPolicy,
    /// An inspected connection has no SNI and no `Host` header.
    NoHostName,
    /// The SNI or `Host` of an inspected connection does not resolve to the IP address that it was sent to.
    AddressMismatch,
    /// The IP address comes from `/etc/hosts`, which is not trusted after the sidecar has restarted.
    UntrustedHostsFile,
    /// The connection must be decrypted, and no CA could be loaded or created.
    NoCa,
    /// The connection must be decrypted, and the TLS handshake with the client failed.
    ClientHandshakeFailed,
    /// The connection must be decrypted, and the TLS handshake with the origin server failed.
    UntrustedServer,
    /// The `Host` of a decrypted request differs from the SNI of its connection.
    HostMismatch,
    /// A server could interpret the request differently from the way the request rules saw it.
    AmbiguousRequest,
    /// The request needs a credential whose secret is missing or unusable.
    MissingCredential,
    /// Under `run`, the command sent something other than TCP or a DNS query.
    UnsupportedProtocol,
    /// Under `--watch-pods`, the client's IP address does not identify one pod of the pool.
    UnknownClient,
    /// Under `--watch-pods`, the gateway cannot tell whether the pod's claim is still current.
    PodWatchBroken,
}

impl Reason {
    /// Returns the text for the audit log's `rule` field. Older programs match on these texts, so they are fixed too.
    fn rule_text(self) -> &'static str {
        match self {
            Self::PolicyRule => "",
            Self::DefaultAllow => "default allow",
            Self::DefaultDeny => "default deny",
            Self::Loopback => "loopback",
            Self::ProtectedRange => "protected range",
            Self::IpFamilyExcluded => "an address family that the profile's ipFamilies leaves out",
            Self::Nat64PrefixUnset => "a DNS64 answer: set nat64Prefix in the profile",
            Self::ClusterDns => "cluster DNS",
            Self::ClusterDomain => "cluster domain",
            Self::DelegatedToCni => "left to the NetworkPolicy",
            Self::StartGateClosed => "the start gate is closed",
            Self::EncryptedDns => "port 853 is closed",
            Self::OwnReverseLookup => "the workload's own address",
            Self::InvalidDomain => "not a host name",
            Self::BlockedBeforeSearchDomain => "a blocked name before a search domain",
            Self::DnsFilterBypass => "way round the DNS filter",
            Self::SidecarAddress => "the sidecar's own address",
            Self::UpstreamProxyAddress => "the upstream proxy itself",
            Self::NoLease => "no lease at the time",
            Self::EarlierPolicy => "an earlier policy",
            Self::NoHostName => "the connection names no host",
            Self::AddressMismatch => "the name does not resolve to this address",
            Self::UntrustedHostsFile => "the address is from a hosts file that the workload may have written",
            Self::NoCa => "there is no authority",
            Self::ClientHandshakeFailed => {
                "the handshake failed: the client must trust the authority, and speak HTTP over TLS 1.2 or later"
            }
            Self::UntrustedServer => "the server speaks no TLS, or its certificate is not trusted",
            Self::HostMismatch => "the request is for another host than the TLS name",
            Self::AmbiguousRequest => "a server could read the request as another",
            Self::MissingCredential => "the credential has no value",
            Self::UnsupportedProtocol => "only TCP is carried",
            Self::UnknownClient => "the client is not a known pod of the pool",
            Self::PodWatchBroken => "the gateway cannot watch pods",
        }
    }
}

/// The audit log's `reason` and `rule` fields. They are always set together, so that they cannot disagree.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Cause {
    reason: Reason,
    rule: Cow<'static, str>,
}

impl Cause {
    /// Returns the cause of a decision that the rule with this text made.
    pub fn policy_rule(text: String) -> Self {
        Self { reason: Reason::PolicyRule, rule: text.into() }
    }

    pub fn reason(&self) -> Reason {
        self.reason
    }

    /// Returns the text for people. Code must match on [`Self::reason`] instead.
    pub fn text(&self) -> &str {
        &self.rule
    }
}

impl From<Reason> for Cause {
    fn from(reason: Reason) -> Self {
        Self { reason, rule: reason.rule_text().into() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks the serialized code of each reason. The `match` stops compiling when a reason is not listed.
    macro_rules! assert_codes {
        ($($reason:ident => $code:literal,)*) => {
            let released_code = |reason| match reason { $(Reason::$reason => $code,)* };
            for reason in [$(Reason::$reason),*] {
                assert_eq!(serde_json::to_value(reason).unwrap(), released_code(reason));
            }
        };
    }

    #[test]
    fn every_code_keeps_its_spelling() {
        assert_codes! {
            PolicyRule => "policy-rule",
            DefaultAllow => "default-allow",
            DefaultDeny => "default-deny",
            Loopback => "loopback",
            ProtectedRange => "protected-range",
            IpFamilyExcluded => "ip-family-excluded",
            Nat64PrefixUnset => "nat64-prefix-unset",
            ClusterDns => "cluster-dns",
            ClusterDomain => "cluster-domain",
            DelegatedToCni => "delegated-to-cni",
            StartGateClosed => "start-gate-closed",
            EncryptedDns => "encrypted-dns",
            OwnReverseLookup => "own-reverse-lookup",
            InvalidDomain => "invalid-domain",
            BlockedBeforeSearchDomain => "blocked-before-search-domain",
            DnsFilterBypass => "dns-filter-bypass",
            SidecarAddress => "sidecar-address",
            UpstreamProxyAddress => "upstream-proxy-address",
            NoLease => "no-lease",
            EarlierPolicy => "earlier-policy",
            NoHostName => "no-host-name",
            AddressMismatch => "address-mismatch",
            UntrustedHostsFile => "untrusted-hosts-file",
            NoCa => "no-ca",
            ClientHandshakeFailed => "client-handshake-failed",
            UntrustedServer => "untrusted-server",
            HostMismatch => "host-mismatch",
            AmbiguousRequest => "ambiguous-request",
            MissingCredential => "missing-credential",
            UnsupportedProtocol => "unsupported-protocol",
            UnknownClient => "unknown-client",
            PodWatchBroken => "pod-watch-broken",
        }
    }

    #[test]
    fn cause_has_both_the_code_and_the_text() {
        let json = |cause: Cause| serde_json::to_string(&cause).unwrap();
        assert_eq!(json(Reason::DefaultDeny.into()), r#"{"reason":"default-deny","rule":"default deny"}"#);
        assert_eq!(json(Cause::policy_rule("deny a.test".into())), r#"{"reason":"policy-rule","rule":"deny a.test"}"#);
    }
}
