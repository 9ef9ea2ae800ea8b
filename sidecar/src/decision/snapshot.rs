//! One policy as the sidecar enforces it. An update swaps in a whole new snapshot.

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use egress_policy::{Basis, Decision, Evaluator, Listeners, Lookup, Port, PortSet, Protocol, Region, RuleId, Verdict};
use egress_policy::{CompiledPolicy, Credential, Decrypt, RequestRuling};

use super::{Cause, Reason};
use crate::secret::Injection;

const QUIC: Port = Port::new(Protocol::Udp, 443);
const INSPECTED: [Port; 2] = [Port::tcp(80), Port::tcp(443)];
/// A rule with many ports or ranges is cut here, so that no audit line grows with the policy.
const MAX_RULE_TEXT: usize = 320;

/// A credential with its values, or why it has none.
pub type FilledCredential = Result<Arc<Injection>, String>;

pub struct PolicySnapshot {
    pub evaluator: Evaluator,
    /// What the firewall lets through with no lease.
    pub open: Region,
    /// The gateway has an address. Its listeners check names whatever the policy says, so its proxy must too.
    pub always_inspects: bool,
    /// The start gate keeps the ranges closed that the policy leaves to the CNI.
    pub is_gated: bool,
    listeners: OnceLock<Listeners>,
    audited: OnceLock<Region>,
    /// By [`RuleId`]. Each is written when its rule first decides something.
    rule_texts: Vec<OnceLock<Box<str>>>,
    /// One for each of the evaluator's credentials, so that a secret and its hosts always change together.
    filled: Vec<FilledCredential>,
    /// How many of those credentials, from the first, came through the API and are no part of the policy.
    api_credential_count: usize,
}

/// What a lease opens on its address.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LeasePorts {
    pub ports: PortSet,
    /// Those of them that would be inspected, but for a rule with `inspect: false`.
    pub uninspected: PortSet,
    /// Those of them that go through the gateway whatever else opens them. With TCP 443 comes QUIC, to be rejected.
    pub decrypted: PortSet,
}

impl PolicySnapshot {
    pub fn new(evaluator: Evaluator) -> Self {
        let open = evaluator.open().union(evaluator.delegated());
        Self {
            open,
            rule_texts: evaluator.rules().map(|_| OnceLock::new()).collect(),
            evaluator,
            always_inspects: false,
            is_gated: false,
            listeners: OnceLock::new(),
            audited: OnceLock::new(),
            filled: Vec::new(),
            api_credential_count: 0,
        }
    }

    pub fn with_values(self, filled: Vec<FilledCredential>, api_credential_count: usize) -> Self {
        Self { filled, api_credential_count, ..self }
    }

    /// Closes the start gate, if the policy has one and leaves any range to the CNI.
    pub fn gated(self) -> Self {
        if self.evaluator.compiled().canary.is_none() || !self.delegates() {
            return self;
        }
        Self { open: self.evaluator.open(), is_gated: true, ..self }
    }

    /// Whether the firewall lets connections to pods and Services through, for the CNI to judge.
    pub fn delegates(&self) -> bool {
        !self.is_gated && !self.evaluator.delegated().is_empty()
    }

    /// The policy as it was loaded.
    pub fn own_policy(&self) -> CompiledPolicy {
        let mut compiled = self.evaluator.compiled().clone();
        compiled.policy.credentials.drain(..self.api_credential_count);
        compiled
    }

    pub fn credentials(&self) -> impl Iterator<Item = (&Credential, &FilledCredential)> {
        self.evaluator.compiled().policy.credentials.iter().zip(&self.filled)
    }

    pub fn credential(&self, ruling: &RequestRuling) -> Option<(&Credential, &FilledCredential)> {
        self.credentials().nth(ruling.credential?)
    }

    /// Why each credential that has no value has none.
    pub fn missing_credentials(&self) -> impl Iterator<Item = String> {
        self.credentials().filter_map(|(credential, filled)| {
            Some(format!("the credential `{}` cannot be sent: {}", credential.name, filled.as_ref().err()?))
        })
    }

    /// What in the policy rules out a mode that filters only lookups.
    pub fn needs_connection_filter(&self) -> Option<&'static str> {
        let policy = &self.evaluator.compiled().policy;
        match policy.require_full_isolation {
            true => Some("requireFullIsolation"),
            false if policy.decrypt == Decrypt::All => Some("`decrypt: all`"),
            false => self.evaluator.decrypts().then_some("request rules or credentials"),
        }
    }

    /// Whether the requests to a name on this port are read.
    pub fn decrypts(&self, name: &str, port: Port) -> bool {
        self.evaluator.decrypts_on(name, port)
    }

    /// The ports on which a name's addresses may be reached only through the gateway.
    pub fn proxied_ports(&self, name: &str) -> PortSet {
        with_quic(self.evaluator.decrypted_ports(name))
    }

    /// Like [`Self::proxied_ports`], for one address. The gateway cannot judge a pod or a Service, so `decrypt: all`
    /// does not take a connection that is left to the CNI.
    fn proxied_ports_at(&self, name: &str, lookup: &Lookup, address: IpAddr) -> PortSet {
        if self.evaluator.compiled().policy.decrypt != Decrypt::All {
            return self.proxied_ports(name);
        }
        let is_delegated =
            |port: &Port| self.evaluator.filter(address, *port, &lookup.allows).basis == Basis::LeftToCni;
        let delegated = PortSet::from_ranges(INSPECTED.into_iter().filter(is_delegated).map(|port| (port, port)));
        with_quic(self.evaluator.decrypted_ports(name).subtract(&delegated).union(&self.evaluator.request_ports(name)))
    }

    /// What a gateway with an address listens on.
    pub fn listeners(&self) -> &Listeners {
        self.listeners.get_or_init(|| self.evaluator.gateway_listeners())
    }

    /// Decides a connection to a name with these allows, whose address only a company's proxy will know.
    pub fn connect_by_name(&self, port: Port, allows: &[RuleId]) -> Decision {
        let (evaluator, ports) = (&self.evaluator, PortSet::single(port));
        let opens = |id: &&RuleId| {
            evaluator.rule(**id).is_some_and(|rule| rule.ports.contains(port))
                && !evaluator.closed().covers(&evaluator.addresses(**id), &ports)
        };
        if let Some(id) = allows.iter().find(opens) {
            return Decision { verdict: Verdict::Allowed, basis: Basis::Rule(*id) };
        }
        match evaluator.public().ranges().first() {
            Some((address, _)) if evaluator.closed().covers(evaluator.public(), &ports) => {
                evaluator.connect(*address, port, &[])
            }
            _ => Decision { verdict: evaluator.default_verdict(), basis: Basis::DefaultAction },
        }
    }

    /// Like [`Self::must_inspect`], for such a name.
    pub fn must_inspect_by_name(&self, port: Port, allows: &[RuleId]) -> bool {
        let mut rules = allows.iter().filter_map(|id| self.evaluator.rule(*id));
        self.inspects()
            && INSPECTED.contains(&port)
            && self.evaluator.default_verdict() != Verdict::Allowed
            && !rules.any(|rule| !rule.inspect && rule.ports.contains(port))
    }

    pub fn inspects(&self) -> bool {
        self.always_inspects || self.evaluator.inspects()
    }

    /// Whether the gateway may have to read this name on a connection, so that a client must not hide it.
    pub fn inspects_name(&self, name: &str) -> bool {
        let lookup = self.evaluator.lookup(name);
        let on_443 = || {
            let rules = lookup.allows.iter().filter_map(|id| self.evaluator.rule(*id));
            rules.filter(|rule| rule.ports.contains(Port::tcp(443)))
        };
        (self.inspects() && on_443().any(|rule| rule.inspect)) || self.decrypts(name, Port::tcp(443))
    }

    /// What an answer must open on an address, unless that is open already.
    pub fn lease_ports(&self, name: &str, lookup: &Lookup, address: IpAddr) -> Option<LeasePorts> {
        let mut lease_ports =
            LeasePorts { ports: self.evaluator.leased_ports(lookup, address), ..LeasePorts::default() };
        if self.inspects() {
            let exempt = self.evaluator.uninspected_ports(&lookup.allows, address);
            // The gateway cannot read QUIC, and a client that is refused falls back to TCP.
            lease_ports.ports = lease_ports.ports.subtract(&PortSet::single(QUIC).subtract(&exempt));
            let inspected = PortSet::union_of(&INSPECTED.map(PortSet::single));
            lease_ports.uninspected = inspected.intersect(&exempt).intersect(&lease_ports.ports);
        }
        if self.evaluator.decrypts() {
            let by_audit = self.audited.get_or_init(|| self.evaluator.audited()).ports_at(address);
            let passable =
                PortSet::union_of([&lease_ports.ports].into_iter().chain(self.open.ports_at(address)).chain(by_audit));
            lease_ports.decrypted = self.proxied_ports_at(name, lookup, address).intersect(&passable);
            lease_ports.ports = lease_ports.ports.union(&lease_ports.decrypted);
        }
        let is_open = self.open.ports_at(address).is_some_and(|open| open.covers(&lease_ports.ports));
        (!lease_ports.decrypted.is_empty() || (!lease_ports.ports.is_empty() && !is_open)).then_some(lease_ports)
    }

    /// What the firewall does with a connection to an address that came in answers with these allows.
    pub fn filter(&self, address: IpAddr, port: Port, allows: &[RuleId]) -> Decision {
        let is_unreadable = self.inspects() && port == QUIC && !self.is_exempt(address, port, allows);
        let decision = self.evaluator.filter(address, port, if is_unreadable { &[] } else { allows });
        match decision.basis {
            Basis::LeftToCni if self.is_gated => Decision { verdict: Verdict::Blocked, ..decision },
            _ => decision,
        }
    }

    /// Whether a connection, if these allows let it through, must have its name checked.
    pub fn must_inspect(&self, address: IpAddr, port: Port, allows: &[RuleId]) -> bool {
        self.inspects()
            && INSPECTED.contains(&port)
            && !self.open.contains(address, port)
            && !self.is_exempt(address, port, allows)
    }

    fn is_exempt(&self, address: IpAddr, port: Port, allows: &[RuleId]) -> bool {
        self.evaluator.uninspected_ports(allows, address).contains(port)
    }

    /// Like [`Self::reason`], naming the profile's key where that, and no rule, closes the address.
    pub fn cause_at(&self, basis: Basis, address: IpAddr) -> Cause {
        let facts = &self.evaluator.compiled().facts;
        if basis != Basis::Protected || facts.closed_by_profile(address).is_none() {
            return self.cause(basis);
        }
        let reason =
            if facts.ip_families.contains(address) { Reason::Nat64PrefixUnset } else { Reason::IpFamilyExcluded };
        reason.into()
    }

    fn rule_text(&self, id: RuleId) -> Option<&str> {
        let rule = self.evaluator.rule(id)?;
        Some(self.rule_texts.get(id.0)?.get_or_init(|| {
            let mut text = format!("{rule:#}");
            text.truncate(text.floor_char_boundary(MAX_RULE_TEXT));
            text.into()
        }))
    }

    /// What the audit log's `rule` says of a decision.
    pub fn cause(&self, basis: Basis) -> Cause {
        let reason = match basis {
            Basis::Rule(id) => return Cause::policy_rule(self.rule_text(id).unwrap_or_default().to_owned()),
            Basis::DefaultAction if self.evaluator.default_verdict() == Verdict::Allowed => Reason::DefaultAllow,
            Basis::DefaultAction => Reason::DefaultDeny,
            Basis::Loopback => Reason::Loopback,
            Basis::Protected => Reason::ProtectedRange,
            Basis::ClusterDns => Reason::ClusterDns,
            Basis::ClusterName => Reason::ClusterDomain,
            Basis::LeftToCni if self.is_gated => Reason::StartGateClosed,
            Basis::LeftToCni => Reason::DelegatedToCni,
            Basis::EncryptedDns => Reason::EncryptedDns,
        };
        reason.into()
    }
}

fn with_quic(ports: PortSet) -> PortSet {
    if ports.contains(Port::tcp(443)) { ports.union(&PortSet::single(QUIC)) } else { ports }
}

/// A policy under the generic profile.
#[cfg(test)]
pub fn from_text(text: &str) -> PolicySnapshot {
    let diagnostics = &mut egress_policy::Diagnostics::default();
    let policy = egress_policy::read::policies(&egress_policy::Source::new("test", text), diagnostics).remove(0);
    let compiled = egress_tiers::Profile::preset("generic", diagnostics).unwrap().compile(policy).unwrap();
    PolicySnapshot::new(Evaluator::new(compiled).unwrap())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exemption_holds_for_its_own_ports_and_addresses_only() {
        let policy = from_text(
            "{inspect: true, tier: isolated, egress: [{action: allow, target: '*.test'},
              {action: allow, target: ssh.test, ports: [443], inspect: false},
              {action: allow, target: db.test, within: [10.20.0.0/16], inspect: false}]}",
        );
        let [public, private] = ["198.51.100.1", "10.20.0.5"].map(|address| address.parse().unwrap());
        let opened = |name, address| {
            let lease_ports = policy.lease_ports(name, &policy.evaluator.lookup(name), address).unwrap();
            (INSPECTED.map(|port| lease_ports.uninspected.contains(port)), lease_ports.ports.contains(QUIC))
        };
        assert_eq!(opened("www.test", public), ([false, false], false));
        assert_eq!(opened("ssh.test", public), ([false, true], false));
        assert_eq!(opened("db.test", public), ([false, false], false));
        assert_eq!(opened("db.test", private), ([true, true], true));
    }

    #[test]
    fn decrypt_all_diverts_the_web_ports_and_quic_but_nothing_that_is_left_to_the_cni() {
        let policy = from_text(
            "{decrypt: all, tier: internet, egress: [{action: allow, target: ssh.test, ports: [443], inspect: false}]}",
        );
        let diverted = |name, address: &str| {
            let lease_ports = policy.lease_ports(name, &policy.evaluator.lookup(name), address.parse().unwrap());
            let ports = lease_ports.unwrap_or_default().decrypted;
            [Port::tcp(80), Port::tcp(443), QUIC, Port::tcp(22)].map(|port| ports.contains(port))
        };
        assert_eq!(diverted("www.test", "198.51.100.1"), [true, true, true, false]);
        assert_eq!(diverted("ssh.test", "198.51.100.1"), [true, false, false, false]);
        assert_eq!(policy.filter("10.43.0.7".parse().unwrap(), Port::tcp(80), &[]).basis, Basis::LeftToCni);
        assert_eq!(diverted("alias.test", "10.43.0.7"), [false; 4]);
        assert_eq!(diverted("vllm.inference.svc.cluster.local", "10.43.0.7"), [false; 4]);
    }
}
