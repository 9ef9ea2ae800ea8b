//! Lists the stable code of every kind of error and warning, with its meaning.

macro_rules! codes {
    ($($variant:ident $name:literal $summary:literal,)*) => {
        /// The kind of a diagnostic. Its name never changes.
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

            pub fn summary(self) -> &'static str {
                match self {
                    $(Self::$variant => $summary,)*
                }
            }
        }
    };
}

codes! {
    Io "io" "A file cannot be read or written.",
    Encoding "encoding" "A file is not UTF-8, or UTF-16 with a byte-order mark.",
    Syntax "syntax" "A file is not valid JSON or YAML.",
    Empty "empty" "An input holds no policy.",
    Limit "limit" "An input is past a limit on size, rules, nesting or aliases.",
    UnknownKey "unknown-key" "A key is not part of the format.",
    RepeatedKey "repeated-key" "A key is given twice.",
    MissingKey "missing-key" "A required key is absent.",
    WrongType "wrong-type" "A value has the wrong shape.",
    InvalidValue "invalid-value" "A value is not one that the key takes.",
    InvalidRule "invalid-rule" "A rule combines keys that do not go together.",
    Unsupported "unsupported" "An input asks for something that cannot be enforced.",
    Conflict "conflict" "Two settings or two policies contradict each other.",
    ObjectSize "object-size" "An object is too large for Kubernetes or for client-side apply.",
    HostBits "host-bits" "A CIDR has bits set beyond its prefix.",
    MissingAction "missing-action" "No action is given, so it is a deny.",
    BlankValue "blank-value" "An empty target or list makes an allow wider.",
    IgnoredList "ignored-list" "A sandbox0 list is not read in the policy's mode.",
    DuplicateRule "duplicate-rule" "A rule repeats an earlier one.",
    ShadowedRule "shadowed-rule" "Another rule keeps a rule from ever taking effect.",
    DeadRule "dead-rule" "A rule changes nothing.",
    WithinOverlap "within-overlap" "A `within` range may hold pods that pod rules name.",
    UnreachablePods "unreachable-pods" "The profile leaves pod rules without effect.",
    AuditMode "audit-mode" "`audit: true` lets unlisted public traffic through.",
    SharedWildcard "shared-wildcard" "A wildcard covers a public suffix or shared hosting, where anyone can get a name.",
    DohResolver "doh-resolver" "A rule allows a public DNS-over-HTTPS resolver.",
    MetadataAddress "metadata-address" "A rule opens an address at which a cloud hands out credentials.",
    AnyPort "any-port" "A name is allowed on every protocol and port.",
    FailedTest "failed-test" "One of a policy's `tests` does not hold.",
    UnreachableName "unreachable-name" "An address deny takes every IPv4 address from an allowed name.",
    CniLimit "cni-limit" "A NetworkPolicy is past a limit of the platform's CNI.",
    UnprotectedRange "unprotected-range" "The cluster has public addresses that the profile does not protect.",
    NotInjected "not-injected" "An object runs pods, and has no pod template for `inject` to protect.",
    NotEnforced "not-enforced" "The CNI does not apply NetworkPolicy to a pod, or to one of its interfaces.",
    SidecarRefused "sidecar-refused" "The platform refuses the sidecar, or cannot start it, until something is set.",
    SidecarResources "sidecar-resources" "The sidecar's resources do not fit the pod or its namespace.",
    NotCarried "not-carried" "The policy allows something that the gateway layout cannot carry, so it is blocked.",
    RequestBypass "request-bypass" "The default action or an address rule is a way round a request rule.",
    LiteralCredential "literal-credential" "A credential takes no value from its source, so the policy may hold a secret.",
    UnfilteredLookups "unfiltered-lookups" "A gateway with no address leaves lookups to the cluster's DNS.",
    BlockList "block-list" "An allowlist's name or comments call it a block list.",
    Narrowed "narrowed" "A converted policy allows less than its source.",
    UnseenAddress "unseen-address" "A rule depends on where a name points, which a browser hides from the shim.",
    NotInCsp "not-in-csp" "The policy allows something that a Content-Security-Policy cannot say, so that blocks it.",
    NoStartGate "no-start-gate" "A policy or a tier allows the profile's canary, so its pods get no start gate.",
    ProxyBypass "proxy-bypass" "Beside a sidecar, some allowed traffic does not go through the upstream proxy.",
}
