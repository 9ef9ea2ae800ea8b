//! Which names and ports are decrypted.

use super::rules::Evaluator;
use crate::addresses::{Port, PortSet, web_ports};
use crate::model::Decrypt;

impl Evaluator {
    /// Whether the policy has request rules, credentials or `decrypt: all`.
    pub fn decrypts(&self) -> bool {
        self.has_request_rules_or_credentials() || self.compiled.policy.decrypt == Decrypt::All
    }

    /// Whether it has `inspect: true`, or something that turns that on.
    pub fn inspects(&self) -> bool {
        self.compiled.policy.inspect || self.decrypts()
    }

    /// The ports on which the requests to a name are read.
    pub fn decrypted_ports(&self, name: &str) -> PortSet {
        self.request_ports(name).union(&self.decrypted_by_setting(name))
    }

    /// Whether a port is among a name's [`Self::decrypted_ports`].
    pub fn decrypts_on(&self, name: &str, port: Port) -> bool {
        self.decrypts()
            && (self.credentials_for(name).any(|(_, credential)| credential.ports.contains(port))
                || self.request_rules(name).any(|(_, rule)| rule.ports.contains(port))
                || self.decrypted_by_setting(name).contains(port))
    }

    /// The ports on which a name has request rules or a credential. These are decrypted whatever `decrypt` says.
    #[doc(hidden)]
    pub fn request_ports(&self, name: &str) -> PortSet {
        if !self.has_request_rules_or_credentials() {
            return PortSet::default();
        }
        let rules = self.request_rules(name).map(|(_, rule)| &rule.ports);
        PortSet::union_of(rules.chain(self.credentials_for(name).map(|(_, credential)| &credential.ports)))
    }

    /// The ports that `decrypt: all` adds for a name.
    ///
    /// A port that only an address rule opens is left out, since the name rules would refuse each request on it.
    fn decrypted_by_setting(&self, name: &str) -> PortSet {
        // Services are reached through the CNI, and no public root vouches for their certificates.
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
