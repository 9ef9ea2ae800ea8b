//! Decides which domains and ports are decrypted.

use super::decision::RuleId;
use super::request_index::matching_ids;
use super::rules::Evaluator;
use crate::addresses::{Port, PortSet, Protocol, web_ports};
use crate::model::{Decrypt, Rule};

impl Evaluator {
    /// Returns whether the policy has request rules, credentials, `decrypt: all` or `explainDenials`.
    pub fn decrypts(&self) -> bool {
        let policy = &self.compiled.policy;
        self.has_request_rules_or_credentials() || policy.decrypt == Decrypt::All || policy.explain_denials
    }

    /// Returns whether inspection is on. `inspect: true` turns it on, and so does any use of decryption, and a
    /// ceiling with request rules.
    pub fn inspects(&self) -> bool {
        self.compiled.policy.inspect || self.decrypts() || self.compiled.guardrails.turns_on_inspection
    }

    /// Returns the ports on which the proxy checks each HTTP request to a domain, decrypting TLS if necessary.
    pub fn decrypted_ports(&self, name: &str) -> PortSet {
        self.request_ports(name).union(&self.decrypt_all_ports(name))
    }

    /// Returns whether a port is one of a domain's [`Self::decrypted_ports`].
    pub fn decrypts_on(&self, name: &str, port: Port) -> bool {
        self.decrypts()
            && (self.credentials_for(name).any(|(_, credential)| credential.ports.contains(port))
                || self.request_rule_ports(name).any(|ports| ports.contains(port))
                || self.decrypt_all_ports(name).contains(port)
                || self.pool().is_some_and(|pool| pool.decrypts_on(name, port)))
    }

    /// Returns the ports on which a domain has request rules or a credential. They are decrypted regardless of
    /// `decrypt`.
    #[doc(hidden)]
    pub fn request_ports(&self, name: &str) -> PortSet {
        if !self.has_request_rules_or_credentials() {
            return PortSet::default();
        }
        let of_credentials = self.credentials_for(name).map(|(_, credential)| &credential.ports);
        let of_pool = self.pool().map(|pool| pool.request_ports(name));
        PortSet::union_of(self.request_rule_ports(name).chain(of_credentials).chain(&of_pool))
    }

    /// Returns whether a server on this port could serve the requests that some request rule or credential is for.
    pub(crate) fn may_serve_restricted_requests(&self, port: Port) -> bool {
        let is_web = web_ports().contains(port) || port == Port::new(Protocol::Udp, 443);
        self.has_request_rules_or_credentials()
            && (is_web
                || self.requests.ports.contains(port)
                || self.pool().is_some_and(|pool| pool.requests.ports.contains(port)))
    }

    /// Returns the ports of each request rule for a domain. Expired rules count, because their end must not let another
    /// rule pass the domain's requests through unchecked.
    fn request_rule_ports<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a PortSet> + use<'a> {
        let expired = self.expired_rules_for(name).filter(|(_, rule)| !rule.http.is_empty());
        self.request_rules(name).chain(expired).map(|(_, rule)| &rule.ports)
    }

    /// Returns those of [`Self::expired_rules`] that match a domain.
    fn expired_rules_for<'a>(&'a self, name: &str) -> impl Iterator<Item = (RuleId, &'a Rule)> + use<'a> {
        matching_ids(&self.requests.expired, name).into_iter().filter_map(|index| self.expired_rule(index.0))
    }

    /// Returns the ports that `decrypt: all` adds for a domain.
    ///
    /// A port that only an IP rule allows is left out, because the domain rules would reject every request on it. A
    /// port of an expired rule is kept for that same reason.
    fn decrypt_all_ports(&self, name: &str) -> PortSet {
        if let Some(pool) = self.pool() {
            return pool.decrypt_all_ports(name);
        }
        // Connections to Services are delegated to the CNI, and their certificates are not issued by a public CA.
        if self.compiled.policy.decrypt != Decrypt::All || self.compiled.facts.is_cluster_name(name) {
            return PortSet::default();
        }
        let lookup = self.lookup(name);
        let allows = || lookup.allows.iter().filter_map(|id| self.rule(*id));
        let first_deny = self.names.first_deny(name);
        let expired = self.expired_rules_for(name).filter(|(next, _)| first_deny.is_none_or(|deny| *next <= deny));
        let expired = expired.map(|(_, rule)| rule).filter(|rule| rule.inspect);
        let allowed = match self.default_verdict().passes() && first_deny.is_none() {
            true => web_ports(),
            false => PortSet::union_of(allows().chain(expired).map(|rule| &rule.ports)).intersect(&web_ports()),
        };
        allowed.subtract(&PortSet::union_of(allows().filter(|rule| !rule.inspect).map(|rule| &rule.ports)))
    }
}
