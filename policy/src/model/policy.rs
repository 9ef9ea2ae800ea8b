//! Defines a policy, its tests and its tier as validated types, whatever format they were written in.

use super::claim::Claims;
use super::credential::Credential;
use super::decrypt::Decrypt;
use super::destination::Destination;
use super::layout::{GatewaySettings, Layout};
use super::rule::{Action, Rule};
use crate::diagnostics::{Located, Location};
use crate::names::Labels;
use crate::requests::Request;

/// The largest number of rules that a policy may have.
pub const MAX_RULES: usize = 100_000;

/// One entry of a policy's `tests`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Expectation {
    pub to: Destination,
    /// The IP address that the domain is assumed to resolve to.
    pub address: Option<std::net::IpAddr>,
    /// The HTTP request to evaluate, if the test has a method or an HTTP URL.
    pub request: Option<Request>,
    pub expect: Action,
    pub location: Location,
}

/// A policy as its author wrote it. A key that was left out is `None`, or has its default value.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Policy {
    pub name: Option<Located<String>>,
    pub namespace: Option<Located<String>>,
    pub description: Option<String>,
    pub pod_selector: Option<Labels>,
    pub tier: Option<Located<String>>,
    pub default_action: Option<Located<Action>>,
    /// The entries of `include`, as they were written. `rules`, `credentials` and `tests` already contain those of the
    /// included files.
    pub include: Vec<Located<String>>,
    pub rules: Vec<Rule>,
    pub credentials: Vec<Credential>,
    pub wildcard_apex: bool,
    pub require_full_isolation: bool,
    /// The location of `audit: true`, if the policy has it.
    pub audit: Option<Location>,
    pub inspect: bool,
    pub decrypt: Decrypt,
    /// Whether a blocked HTTP or HTTPS client is told what was refused, and which rule would allow it.
    pub explain_denials: bool,
    /// Whether the audit line of a request contains its path.
    pub log_paths: bool,
    pub layout: Option<Located<Layout>>,
    pub gateway: Option<GatewaySettings>,
    /// If this is set, the policy is a pool's, and each pod's claim narrows it.
    pub claims: Option<Located<Claims>>,
    pub tests: Vec<Expectation>,
    /// The location at which the policy starts.
    pub location: Location,
}

impl Policy {
    /// Returns the policy `{}`, which sets no key.
    pub fn empty(location: Location) -> Self {
        Self {
            name: None,
            namespace: None,
            description: None,
            pod_selector: None,
            tier: None,
            default_action: None,
            include: Vec::new(),
            rules: Vec::new(),
            credentials: Vec::new(),
            wildcard_apex: true,
            require_full_isolation: false,
            audit: None,
            inspect: false,
            decrypt: Decrypt::Needed,
            explain_denials: false,
            log_paths: false,
            layout: None,
            gateway: None,
            claims: None,
            tests: Vec::new(),
            location,
        }
    }

    /// Returns whether the policy has request rules, credentials, `decrypt: all` or `explainDenials`.
    pub(crate) fn decrypts(&self) -> bool {
        self.decrypt == Decrypt::All
            || self.explain_denials
            || !self.credentials.is_empty()
            || self.rules.iter().any(|rule| !rule.http.is_empty())
    }
}

/// A named baseline of pod rules and IP rules with a default action. A policy adds its own rules to its tier's.
#[derive(Clone, Debug)]
pub struct Tier {
    pub name: String,
    pub default_action: Action,
    pub rules: Vec<Rule>,
}
