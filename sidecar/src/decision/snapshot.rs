//! An immutable view of one policy, as the sidecar enforces it. An update replaces the whole snapshot.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use egress_policy::{Basis, Decision, Evaluator, Listeners, Lookup, Port, PortSet, Protocol, Region, RuleId, Verdict};
use egress_policy::{Claim, CompiledPolicy, Credential, Decrypt, Diagnostic, RequestRuling, Time};

use super::{Cause, ClaimStatus, Reason};
use crate::secret::Injection;

const QUIC: Port = Port::new(Protocol::Udp, 443);
const INSPECTED: [Port; 2] = [Port::tcp(80), Port::tcp(443)];
/// A rule's text is truncated to this many bytes, so that a rule with many ports or ranges cannot make audit lines
/// large.
const MAX_RULE_TEXT: usize = 320;

/// A credential with its secret values filled in, or the reason why they are missing.
pub type FilledCredential = Result<Arc<Injection>, String>;

pub struct PolicySnapshot {
    /// The snapshots of a pool's claims share the pool's evaluator.
    pub evaluator: Arc<Evaluator>,
    /// The addresses and ports that the firewall allows without a lease.
    pub open: Region,
    /// Whether this is a gateway with a gateway address. Its listeners always check the SNI or `Host`, so its explicit
    /// proxy must too.
    pub always_inspects: bool,
    /// Whether the start gate is closed, which blocks the ranges that the policy delegates to the CNI.
    pub is_gated: bool,
    /// When the next rule expires. The snapshot must then be replaced, because it has no clock.
    pub next_expiry: Option<Time>,
    /// The state of the pod's claim, if this is a sidecar whose policy uses claims.
    pub claim: Option<ClaimStatus>,
    /// The reason to give for every block, if a gateway has closed its client whatever the client's claim.
    pub closed_because: Option<Reason>,
    /// A number that no other snapshot has.
    pub serial: u64,
    listeners: OnceLock<Listeners>,
    audited: OnceLock<Region>,
    /// The namespaces in which some pod rule allows pods.
    pod_namespaces: OnceLock<BTreeSet<String>>,
    /// The text of each rule, indexed by [`RuleId`]. A text is formatted when its rule first decides something.
    rule_texts: Vec<OnceLock<Box<str>>>,
    /// One entry for each of the evaluator's credentials. They are stored here so that a secret and its hosts always
    /// change together.
    filled: Vec<FilledCredential>,
    /// The first this many credentials came from the API, and are not part of the policy.
    api_credential_count: usize,
}

/// The ports that a lease opens on its IP address.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LeasePorts {
    pub ports: PortSet,
    /// The subset of `ports` that a rule with `inspect: false` exempts from inspection.
    pub uninspected: PortSet,
    /// The subset of `ports` that must go through the proxy, even if another rule opens them. QUIC is included with TCP
    /// 443, so that it is rejected.
    pub decrypted: PortSet,
}

impl PolicySnapshot {
    pub fn new(evaluator: Evaluator) -> Self {
        static NEXT_SERIAL: AtomicU64 = AtomicU64::new(0);
        let open = evaluator.open().union(evaluator.delegated());
        Self {
            open,
            rule_texts: evaluator.rules().map(|_| OnceLock::new()).collect(),
            next_expiry: evaluator.next_expiry(),
            evaluator: Arc::new(evaluator),
            claim: None,
            closed_because: None,
            serial: NEXT_SERIAL.fetch_add(1, Ordering::Relaxed),
            always_inspects: false,
            is_gated: false,
            listeners: OnceLock::new(),
            audited: OnceLock::new(),
            pod_namespaces: OnceLock::new(),
            filled: Vec::new(),
            api_credential_count: 0,
        }
    }

    pub fn with_values(self, filled: Vec<FilledCredential>, api_credential_count: usize) -> Self {
        Self { filled, api_credential_count, ..self }
    }

    /// Returns this policy as a claim narrows it at `time`, with only the secrets that the claim names. Fails if the
    /// claim is too complex.
    pub fn narrowed_by(&self, claim: &Claim, time: Time) -> Result<Self, Diagnostic> {
        let granted = self.credentials().filter(|(credential, _)| claim.grants(credential));
        let narrowed = Self {
            always_inspects: self.always_inspects,
            filled: granted.map(|(_, filled)| filled.clone()).collect(),
            api_credential_count: self.api_credential_count,
            ..Self::new(self.evaluator.narrowed_at(claim, time)?)
        };
        Ok(if self.is_gated { narrowed.gated() } else { narrowed })
    }

    /// Closes the start gate, if the policy has a canary and delegates any range to the CNI.
    pub fn gated(self) -> Self {
        if self.evaluator.compiled().canary.is_none() || !self.delegates() {
            return self;
        }
        Self { open: self.evaluator.open(), is_gated: true, ..self }
    }

    /// Returns whether the firewall lets connections to pods and Services through for the CNI to decide.
    pub fn delegates(&self) -> bool {
        !self.is_gated && !self.evaluator.delegated().is_empty()
    }

    /// Returns the policy as it was loaded: with its expired rules, and without a claim or the credentials that came from
    /// the API.
    pub fn own_policy(&self) -> CompiledPolicy {
        let mut compiled = self.evaluator.unclaimed().compiled().with_expired_rules();
        compiled.policy.credentials.drain(..self.api_credential_count);
        compiled
    }

    pub fn credentials(&self) -> impl Iterator<Item = (&Credential, &FilledCredential)> {
        self.evaluator.compiled().policy.credentials.iter().zip(&self.filled)
    }

    pub fn credential(&self, ruling: &RequestRuling) -> Option<(&Credential, &FilledCredential)> {
        self.credentials().nth(ruling.credential?)
    }

    /// Returns a message for each credential whose secret is missing.
    pub fn missing_credentials(&self) -> impl Iterator<Item = String> {
        self.credentials().filter_map(|(credential, filled)| {
            Some(format!("the credential `{}` cannot be sent: {}", credential.name, filled.as_ref().err()?))
        })
    }

    /// Returns the feature of the policy, if any, that cannot be enforced in a mode that filters only lookups.
    pub fn needs_connection_filter(&self) -> Option<&'static str> {
        let policy = &self.evaluator.compiled().policy;
        match policy.require_full_isolation {
            true => Some("requireFullIsolation"),
            false if policy.claims.is_some() => Some("`claims`"),
            false if !self.evaluator.compiled().guardrails.is_empty() => Some("guardrails"),
            false if policy.decrypt == Decrypt::All => Some("`decrypt: all`"),
            false if policy.explain_denials => Some("`explainDenials`"),
            false => self.evaluator.decrypts().then_some("request rules or credentials"),
        }
    }

    pub fn explains_denials(&self) -> bool {
        self.evaluator.compiled().policy.explain_denials
    }

    pub fn allows_pods_in(&self, namespace: &str) -> bool {
        let list = || {
            let own = self.evaluator.compiled().namespace();
            let selectors = self.evaluator.rules().filter_map(|(_, rule)| rule.pods());
            selectors.filter_map(|pods| pods.namespace.as_deref().or(own)).map(str::to_owned).collect()
        };
        self.pod_namespaces.get_or_init(list).contains(namespace)
    }

    /// Returns whether the proxy decrypts connections to this domain and port, and checks each request.
    pub fn decrypts(&self, name: &str, port: Port) -> bool {
        self.evaluator.decrypts_on(name, port)
    }

    /// Returns the ports on which a domain's IP addresses may be reached only through the proxy.
    pub fn proxied_ports(&self, name: &str) -> PortSet {
        with_quic(self.evaluator.decrypted_ports(name))
    }

    /// Does the same as [`Self::proxied_ports`] for one IP address. The proxy cannot evaluate pod rules, so `decrypt:
    /// all` does not apply to connections that are delegated to the CNI.
    fn proxied_ports_at(&self, name: &str, lookup: &Lookup, address: IpAddr) -> PortSet {
        if self.evaluator.compiled().policy.decrypt != Decrypt::All {
            return self.proxied_ports(name);
        }
        let is_delegated =
            |port: &Port| self.evaluator.filter(address, *port, &lookup.allows).basis == Basis::LeftToCni;
        let delegated = PortSet::from_ranges(INSPECTED.into_iter().filter(is_delegated).map(|port| (port, port)));
        with_quic(self.evaluator.decrypted_ports(name).subtract(&delegated).union(&self.evaluator.request_ports(name)))
    }

    /// Returns the ports that a gateway with a gateway address listens on.
    pub fn listeners(&self) -> &Listeners {
        self.listeners.get_or_init(|| self.evaluator.gateway_listeners())
    }

    /// Does the same as [`Self::must_inspect`] for a domain whose IP address only the upstream proxy will know.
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

    /// Returns whether the proxy may need to read this domain from the SNI, in which case the client must not encrypt
    /// it with ECH.
    pub fn inspects_name(&self, name: &str) -> bool {
        let lookup = self.evaluator.lookup(name);
        let on_443 = || {
            let rules = lookup.allows.iter().filter_map(|id| self.evaluator.rule(*id));
            rules.filter(|rule| rule.ports.contains(Port::tcp(443)))
        };
        (self.inspects() && on_443().any(|rule| rule.inspect)) || self.decrypts(name, Port::tcp(443))
    }

    /// Returns the ports that an answer must open on an IP address, or `None` if they are open already.
    pub fn lease_ports(&self, name: &str, lookup: &Lookup, address: IpAddr) -> Option<LeasePorts> {
        let mut lease_ports =
            LeasePorts { ports: self.evaluator.leased_ports(lookup, address), ..LeasePorts::default() };
        if self.inspects() {
            let exempt = self.evaluator.uninspected_ports(&lookup.allows, address);
            // The proxy cannot inspect QUIC, so it stays blocked. A client whose QUIC is rejected falls back to TCP.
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

    /// Returns what the firewall does with a connection. `allows` are the rules of the domain that resolved to the
    /// address.
    pub fn filter(&self, address: IpAddr, port: Port, allows: &[RuleId]) -> Decision {
        let is_unreadable = self.inspects() && port == QUIC && !self.is_exempt(address, port, allows);
        let decision = self.evaluator.filter(address, port, if is_unreadable { &[] } else { allows });
        match decision.basis {
            Basis::LeftToCni if self.is_gated => Decision { verdict: Verdict::Blocked, ..decision },
            _ => decision,
        }
    }

    /// Returns whether a connection that these rules allow must have its SNI or `Host` checked.
    pub fn must_inspect(&self, address: IpAddr, port: Port, allows: &[RuleId]) -> bool {
        self.inspects()
            && INSPECTED.contains(&port)
            && !self.open.contains(address, port)
            && !self.is_exempt(address, port, allows)
    }

    fn is_exempt(&self, address: IpAddr, port: Port, allows: &[RuleId]) -> bool {
        self.evaluator.uninspected_ports(allows, address).contains(port)
    }

    /// Does the same as [`Self::cause`], but names the profile's setting if that, rather than a rule, blocks the
    /// address.
    pub fn cause_at(&self, basis: Basis, address: IpAddr) -> Cause {
        let facts = &self.evaluator.compiled().facts;
        if basis != Basis::Protected || facts.closed_by_profile(address).is_none() {
            return self.cause(basis);
        }
        let reason =
            if facts.ip_families.contains(address) { Reason::Nat64PrefixUnset } else { Reason::IpFamilyExcluded };
        reason.into()
    }

    fn rule_text(&self, id: RuleId) -> Option<String> {
        let rule = self.evaluator.rule(id)?;
        let format = || {
            let mut text = format!("{rule:#}");
            text.truncate(text.floor_char_boundary(MAX_RULE_TEXT));
            text
        };
        // A claim's snapshot has no room for the texts of its pool's rules, of which there may be many.
        Some(self.rule_texts.get(id.0).map_or_else(format, |text| text.get_or_init(|| format().into()).to_string()))
    }

    /// Returns the audit log's `reason` and `rule` for a decision.
    pub fn cause(&self, basis: Basis) -> Cause {
        if let Some(reason) = self.closed_because.filter(|_| basis != Basis::ClusterName) {
            return reason.into();
        }
        let reason = match basis {
            Basis::Rule(id) => return Cause::policy_rule(self.rule_text(id).unwrap_or_default()),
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

/// Compiles a policy's text under the generic profile, for tests.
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
    fn inspection_exemption_applies_only_to_its_own_ports_and_addresses() {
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
    fn decrypt_all_proxies_the_web_ports_and_quic_but_nothing_delegated_to_the_cni() {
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
