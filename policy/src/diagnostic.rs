//! Errors and warnings: each has a stable code, a place and a fix, and a run collects them all.

use std::fmt;

use crate::Location;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Error,
    Warning,
}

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

/// Why a piece of text is not a value, and what to write instead.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Invalid {
    pub message: String,
    pub help: String,
}

impl Invalid {
    pub fn new(message: impl Into<String>, help: impl Into<String>) -> Self {
        Self { message: message.into(), help: help.into() }
    }

    /// `text` is none of `choices`.
    pub fn choice(what: &str, text: &str, choices: &[&str]) -> Self {
        let help = match did_you_mean(text, choices) {
            Some(nearest) => format!("did you mean `{nearest}`?"),
            None => format!("write one of `{}`", choices.join("`, `")),
        };
        Self::new(format!("unknown {what} `{text}`"), help)
    }
}

impl fmt::Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", crate::printable(&self.message), crate::printable(&self.help))
    }
}

impl std::error::Error for Invalid {}

/// The choice that `text` is most likely a misspelling of.
pub fn did_you_mean<'a>(text: &str, choices: &[&'a str]) -> Option<&'a str> {
    let text: String = text.trim().chars().take(64).flat_map(char::to_lowercase).collect();
    let distances = choices.iter().map(|choice| (strsim::osa_distance(&text, &choice.to_lowercase()), *choice));
    distances.filter(|(distance, choice)| *distance <= choice.len().div_ceil(3)).min().map(|(_, choice)| choice)
}

#[derive(Clone, Debug)]
pub struct Diagnostic {
    pub severity: Severity,
    pub code: Code,
    pub message: String,
    /// What to underline, and what to say of it. The first is the place of the problem.
    pub labels: Vec<(Location, String)>,
    pub help: Option<String>,
}

impl Diagnostic {
    pub fn error(code: Code, message: impl Into<String>) -> Self {
        Self { severity: Severity::Error, code, message: message.into(), labels: Vec::new(), help: None }
    }

    pub fn warning(code: Code, message: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, ..Self::error(code, message) }
    }

    pub fn invalid(code: Code, invalid: Invalid) -> Self {
        Self::error(code, invalid.message).help(invalid.help)
    }

    /// Underlines a location. The label may be empty.
    pub fn at(mut self, location: &Location, label: impl Into<String>) -> Self {
        self.labels.push((location.clone(), label.into()));
        self
    }

    pub fn help(mut self, help: impl Into<String>) -> Self {
        self.help = Some(help.into());
        self
    }

    pub fn location(&self) -> Option<&Location> {
        self.labels.first().map(|(location, _)| location)
    }
}

/// Errors past this many are counted but not kept, which bounds the memory that a garbage file takes.
const MAX_ERRORS_KEPT: usize = 1000;

/// All that a run has found.
#[derive(Clone, Debug, Default)]
pub struct Diagnostics {
    kept: Vec<Diagnostic>,
    errors: usize,
}

impl Diagnostics {
    /// Records a diagnostic, unless it is a warning that a comment silences.
    pub fn push(&mut self, diagnostic: Diagnostic) {
        if crate::silence::is_silenced(&diagnostic) {
            return;
        }
        self.errors += usize::from(diagnostic.severity == Severity::Error);
        if diagnostic.severity == Severity::Warning || self.errors <= MAX_ERRORS_KEPT {
            self.kept.push(diagnostic);
        }
    }

    /// Records the error of a result, and returns its value.
    pub fn take<T>(&mut self, result: Result<T, Diagnostic>) -> Option<T> {
        result.map_err(|diagnostic| self.push(diagnostic)).ok()
    }

    /// Runs a step, and keeps its value only if the step reported no error.
    pub fn unless_errors<T>(&mut self, step: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let before = self.errors;
        step(self).filter(|_| self.errors == before)
    }

    pub fn errors(&self) -> usize {
        self.errors
    }

    pub fn warnings(&self) -> usize {
        self.kept.iter().filter(|diagnostic| diagnostic.severity == Severity::Warning).count()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Diagnostic> {
        self.kept.iter()
    }

    /// Makes an error of every warning so far.
    pub fn deny_warnings(&mut self) {
        for warning in self.kept.iter_mut().filter(|diagnostic| diagnostic.severity == Severity::Warning) {
            warning.severity = Severity::Error;
            self.errors += 1;
        }
    }

    /// Drops the warnings that `keep` rejects. Errors always stay.
    pub fn retain_warnings(&mut self, keep: impl Fn(&Diagnostic) -> bool) {
        self.kept.retain(|diagnostic| diagnostic.severity == Severity::Error || keep(diagnostic));
    }
}
