//! Decides which domains and ports are decrypted.

use super::rules::Evaluator;
use crate::addresses::{Port, PortSet, web_ports};
use crate::model::Decrypt;

impl Evaluator {
    /// Returns whether the policy has request rules, credentials or `decrypt: all`.
    pub fn decrypts(&self) -> bool {
        self.has_request_rules_or_credentials() || self.compiled.policy.decrypt == Decrypt::All
    }

    /// Returns whether inspection is on. `inspect: true` turns it on, and so does any use of decryption.
    pub fn inspects(&self) -> bool {
        self.compiled.policy.inspect || self.decrypts()
    }

    /// Returns the ports on which the proxy checks each HTTP request to a domain, decrypting TLS if necessary.
    pub fn decrypted_ports(&self, name: &str) -> PortSet {
        self.request_ports(name).union(&self.decrypt_all_ports(name))
    }

    /// Returns whether a port is one of a domain's [`Self::decrypted_ports`].
    pub fn decrypts_on(&self, name: &str, port: Port) -> bool {
        self.decrypts()
            && (self.credentials_for(name).any(|(_, credential)| credential.ports.contains(port))
                || self.request_rules(name).any(|(_, rule)| rule.ports.contains(port))
                || self.decrypt_all_ports(name).contains(port))
    }

    /// Returns the ports on which a domain has request rules or a credential. They are decrypted regardless of
    /// `decrypt`.
    #[doc(hidden)]
    pub fn request_ports(&self, name: &str) -> PortSet {
        if !self.has_request_rules_or_credentials() {
            return PortSet::default();
        }
        let rules = self.request_rules(name).map(|(_, rule)| &rule.ports);
        PortSet::union_of(rules.chain(self.credentials_for(name).map(|(_, credential)| &credential.ports)))
    }

    /// Returns the ports that `decrypt: all` adds for a domain.
    ///
    /// A port that only an IP rule allows is left out, because the domain rules would reject every request on it.
    fn decrypt_all_ports(&self, name: &str) -> PortSet {
        // Connections to Services are delegated to the CNI, and their certificates are not issued by a public CA.
        if self.compiled.policy.decrypt != Decrypt::All || self.compiled.facts.is_cluster_name(name) {
            return PortSet::default();
        }
        let lookup = self.lookup(name);
        let allows = || lookup.allows.iter().filter_map(|id| self.rule(*id));
        let allowed = match self.default_verdict().passes() && self.names.first_deny(name).is_none() {
            true => web_ports(),
            false => PortSet::union_of(allows().map(|rule| &rule.ports)).intersect(&web_ports()),
        };
        allowed.subtract(&PortSet::union_of(allows().filter(|rule| !rule.inspect).map(|rule| &rule.ports)))
    }
}
