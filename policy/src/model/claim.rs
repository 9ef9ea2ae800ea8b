//! Defines a claim, which narrows a pool's policy for one pod, and the pool's `claims` key.

use std::str::FromStr;

use super::credential::Credential;
use super::rule::{Action, Rule};
use crate::diagnostics::{Invalid, Located, Location, Source};

/// A policy's `claims` key, which says what a pod without a claim gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Claims {
    /// A pod without a claim reaches no domain and no IP address.
    Required,
    /// A pod without a claim gets the pool's policy.
    Optional,
}

impl Claims {
    pub(crate) const NAMES: [&str; 2] = ["required", "optional"];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Required => "required",
            Self::Optional => "optional",
        }
    }
}

impl FromStr for Claims {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let known =
            [Self::Required, Self::Optional].into_iter().find(|value| value.as_str().eq_ignore_ascii_case(text.trim()));
        known.ok_or_else(|| Invalid::choice("`claims` value", text, &Self::NAMES))
    }
}

/// What one pod asks for out of its pool's policy. Traffic passes only if both allow it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Claim {
    /// Domain rules and IP rules, with their domain sets expanded.
    pub rules: Vec<Rule>,
    /// The default is to deny, whatever the pool's default action is.
    pub default_action: Option<Located<Action>>,
    /// The names of the pool's credentials that the pod gets.
    pub credentials: Vec<String>,
    pub wildcard_apex: bool,
    /// The location at which the claim starts.
    pub location: Location,
}

impl Claim {
    /// The annotation of a pod that contains its claim.
    pub const ANNOTATION: &str = "egress-compile/claim";
    /// A claim is much more limited than a policy, because one gateway stores thousands of them.
    pub const MAX_BYTES: usize = 64 << 10;
    /// The largest number of rules in a claim, after its domain sets are expanded.
    pub const MAX_RULES: usize = 1024;

    /// Returns the claim `{}`, which allows no domain, no IP address and no credential.
    pub fn deny_all() -> Self {
        Self {
            rules: Vec::new(),
            default_action: None,
            credentials: Vec::new(),
            wildcard_apex: true,
            location: Source::new(Self::ANNOTATION, "").locate(0..0),
        }
    }

    /// Returns whether the claim names one of its pool's credentials.
    pub fn grants(&self, credential: &Credential) -> bool {
        self.credentials.contains(&credential.name)
    }
}

/// What a pod's annotation contains.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum ClaimState {
    Absent,
    Valid(Claim),
    /// The annotation is not a claim, for this reason.
    Invalid(String),
}

impl ClaimState {
    /// Returns the claim that narrows the pod, or `None` if the pod gets its pool's whole policy.
    ///
    /// A claim applies even if the pool has no `claims`, so that removing that key does not widen a claimed pod.
    pub fn in_force(&self, claims: Option<Claims>) -> Option<Claim> {
        match (self, claims) {
            (Self::Valid(claim), _) => Some(claim.clone()),
            (Self::Invalid(_), _) | (Self::Absent, Some(Claims::Required)) => Some(Claim::deny_all()),
            (Self::Absent, Some(Claims::Optional) | None) => None,
        }
    }

    /// Returns the state's name in the sidecar's API.
    pub fn as_str(&self) -> &'static str {
        match self {
            Self::Absent => "none",
            Self::Valid(_) => "valid",
            Self::Invalid(_) => "invalid",
        }
    }
}
