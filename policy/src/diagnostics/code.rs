//! Lists the stable code of every kind of error and warning, with its meaning.

use std::str::FromStr;

use super::invalid::Invalid;

macro_rules! codes {
    ($($variant:ident $name:literal $summary:literal,)*) => {
        /// The kind of an error or a warning. Users silence and match codes by name, so a name never changes.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum Code {
            $(#[doc = $summary] $variant,)*
        }

        impl Code {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// Returns the code's complete meaning. The reference page of the codes is generated from this text.
            pub fn summary(self) -> &'static str {
                match self {
                    $(Self::$variant => $summary,)*
                }
            }
        }
    };
}

// Add a new code at the end, because a program may use the numeric value of a released one.
codes! {
    Io "io" "A file cannot be read or written.",
    Encoding "encoding" "A file is neither UTF-8 nor UTF-16 with a byte-order mark.",
    Syntax "syntax" "A file is not valid JSON or YAML.",
    Empty "empty" "An input contains no policy, or a profile file does not contain exactly one profile.",
    Limit "limit"
        "An input exceeds a limit, such as that on file size, the number of rules, nesting depth or YAML aliases.",
    UnknownKey "unknown-key" "A key is not part of the format, or is in the wrong place.",
    RepeatedKey "repeated-key"
        "A key is given twice, in the same spelling or once in camelCase and once in snake_case.",
    MissingKey "missing-key" "A required key is missing. As a warning from `check`: a gateway with `claims` needs the profile's `apiServer`.",
    WrongType "wrong-type"
        "A value has the wrong type: it is a list, a map, a single value or blank where something else is expected.",
    InvalidValue "invalid-value" "A value is not one that its key accepts.",
    InvalidRule "invalid-rule" "A rule combines keys that cannot be used together.",
    Unsupported "unsupported"
        "An input asks for something that cannot be enforced, or is in a format that must be converted first. \
        `inject` also reports a service mesh (including Istio's ambient mode), a `hostPath` volume, `dnsPolicy: \
        Default`, a SandboxTemplate whose own NetworkPolicy allows egress, and a Helm or Argo CD hook whose pods are \
        injected at admission. `compose --merge` reports a service that it cannot protect, and warns of a name that the \
        service will not reach.",
    Conflict "conflict"
        "Two settings contradict each other, or two policies would generate the same Kubernetes object. As a warning \
        from `check`: two policies have the same `podSelector`. As a warning from `inject`: a container sets its own \
        proxy variables or CA trust variables, the objects or labels of a pod's earlier policy remain, or, \
        for a policy with `claims`, `--token-secret` is given or a pool's settings would defeat its claims.",
    ObjectSize "object-size"
        "A generated object is too large for Kubernetes to store. As a warning: it is too large for client-side \
        apply.",
    HostBits "host-bits"
        "A CIDR has bits set beyond its prefix length, so it means the whole range and not the one address.",
    MissingAction "missing-action" "A rule has no `action`, or `defaultAction` is blank, so it is treated as `deny`.",
    BlankValue "blank-value"
        "An empty `target` or an empty sandbox0 list makes an allow rule wider. It is an error if the list's key has \
        no value at all.",
    IgnoredList "ignored-list" "A sandbox0 list is ignored, because the policy's `mode` does not use it.",
    DuplicateRule "duplicate-rule" "A rule repeats an earlier rule.",
    ShadowedRule "shadowed-rule" "Another rule takes precedence over this one, and prevents it from taking effect.",
    DeadRule "dead-rule"
        "A rule has no effect, so removing it would change nothing. It is also reported for an entry of a \
        credential's `notHosts` that is outside its `hosts`.",
    WithinOverlap "within-overlap"
        "A domain rule's `within` range may contain pods that pod rules allow. The sidecar then blocks connections to \
        those pods. It is also reported for an IP rule whose range may contain pods, which a Service would still \
        reach after the rule has expired or a claim has left it out.",
    UnreachablePods "unreachable-pods"
        "A pod rule has no effect: under this profile, in the browser shim, or on the port of the cluster's DNS. It \
        is also reported for a rule that allows a Service's domain name or IP address, which a NetworkPolicy never \
        sees; use `pods` instead.",
    AuditMode "audit-mode" "`audit: true` allows traffic to public destinations that no rule lists, and only logs it.",
    SharedWildcard "shared-wildcard"
        "A wildcard in a rule or in a credential's `hosts` covers a public suffix or shared hosting, as in `*.com` or \
        `acme-*.github.io`, where anyone can register a matching domain.",
    DohResolver "doh-resolver" "A rule allows port 443 of a well-known DNS-over-HTTPS resolver.",
    MetadataAddress "metadata-address"
        "A rule allows the IP address of a cloud metadata service, which gives out credentials.",
    AnyPort "any-port" "A domain rule has no `ports`, so it allows every protocol and port.",
    FailedTest "failed-test"
        "One of a policy's `tests` does not get the verdict that it expects. This cannot be silenced.",
    UnreachableName "unreachable-name"
        "IP deny rules, such as one for `0.0.0.0/0`, block every IPv4 address that an allowed domain could resolve \
        to.",
    CniLimit "cni-limit"
        "A NetworkPolicy exceeds a limit of the platform's CNI: one IP range has more than the 24 ports or port \
        ranges that the VPC CNI of EKS supports.",
    UnprotectedRange "unprotected-range"
        "The cluster's own pods or Services have public IP addresses, and the profile does not list their range, so \
        it is not protected.",
    NotInjected "not-injected"
        "An object runs pods that `inject` cannot protect: it has no pod template, takes its template from an object \
        that the input lacks in its namespace, or deploys other manifests, as an Argo CD Application does. Use \
        `admission --inject` for such pods. It is also reported for a patch that adds a container, or that may start \
        one before the sidecar or the start gate.",
    NotEnforced "not-enforced"
        "The CNI may not apply NetworkPolicy to a pod or to one of its interfaces: the pod has a Multus network, or \
        it is a bare Pod (one with no owner) on EKS.",
    SidecarRefused "sidecar-refused"
        "The platform rejects the sidecar, or cannot start it, with its default settings. This applies to Kata, \
        OpenShift, GKE Autopilot, Knative, and a Namespace at the Pod Security level `baseline` or `restricted`.",
    SidecarResources "sidecar-resources"
        "The sidecar's resources change the pod's QoS class, or exceed the pod's own resources or a LimitRange.",
    NotCarried "not-carried"
        "The policy allows traffic that the gateway layout does not support, so that traffic is blocked.",
    RequestBypass "request-bypass"
        "A client can bypass a request rule, because the default action is `allow` or an IP rule allows the same \
        server.",
    LiteralCredential "literal-credential"
        "A credential uses no value from its source, so its secret may be written in the policy itself.",
    UnfilteredLookups "unfiltered-lookups"
        "The gateway has no gateway address (`gateway.address`), so client pods use the cluster's DNS and can look up \
        any domain.",
    BlockList "block-list" "The file name or the opening comments of an allowlist describe it as a block list.",
    Narrowed "narrowed"
        "`convert` produced a policy that allows less than its source: an allow rule was left out or narrowed, or a \
        deny rule was widened.",
    UnseenAddress "unseen-address"
        "`shim` cannot enforce a `within` or an IP deny rule for domain names, because a browser does not reveal \
        which IP address a domain resolves to.",
    NotInCsp "not-in-csp"
        "`shim -o csp` cannot express what a rule allows in a Content-Security-Policy, so the header blocks that \
        traffic.",
    NoStartGate "no-start-gate"
        "Pods have no start gate. Either the policy or its tier allows the profile's canary, or `audit` found a pod \
        that should have a gate and has none: a client pod of a gateway or, if the profile has a canary, a pod with \
        a tier.",
    ProxyBypass "proxy-bypass"
        "In the sidecar layout, a rule or the default action lets traffic reach public IP addresses directly, and not \
        through the profile's upstream proxy.",
    NotHttp "not-http"
        "A credential or a request rule covers the well-known port of a protocol other than HTTP, such as 22 or 5432. \
        The proxy accepts only HTTP there, so that protocol's clients fail.",
    Expired "expired" "A rule's `expires` has passed, so it allows nothing. Only `check` reports this.",
    Guardrail "guardrail"
        "A policy allows more than the ceiling in the profile's `guardrails`. As a warning: `tiers` left out a tier \
        that exceeds the ceiling, or an entry of `guardrails.deny` cannot be enforced completely or blocks pods.",
    Widened "widened"
        "`convert` produced a policy that lacks one of its source's conditions on an allowed destination, such as \
        which program may connect, or what a request may contain.",
    ExposedSecret "exposed-secret"
        "A service that `compose --merge` protects could read the credentials or the CA's key, control Docker, or \
        change a mounted policy. As a warning from `compose`: the credentials are inside the project's folder or a \
        build context, a service sets a credential's variable itself, or an unprotected neighbour has such access.",
}

impl FromStr for Code {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let known = Self::ALL.iter().copied().find(|code| code.as_str() == text);
        let names = || Self::ALL.iter().map(|code| code.as_str()).collect::<Vec<_>>();
        known.ok_or_else(|| Invalid::choice("code", text, &names()))
    }
}
