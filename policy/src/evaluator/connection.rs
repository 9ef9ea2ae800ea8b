//! Decides whether a connection to an IP address or a pod is allowed.

use std::net::IpAddr;

use super::decision::{Basis, Decision, RuleId, Verdict};
use super::rules::Evaluator;
use crate::addresses::{Port, PortSet, Region};
use crate::model::{Action, PodSelector, Rule};
use crate::names::{Labels, labels};

impl Evaluator {
    /// Decides a connection to an address that does not belong to a pod, as the NetworkPolicy and the sidecar do
    /// together.
    ///
    /// `allows` are the rules that matched the DNS lookups which returned this address. Port 53 is evaluated like any
    /// other port, although a sidecar answers that traffic itself.
    pub fn connect(&self, address: IpAddr, port: Port, allows: &[RuleId]) -> Decision {
        let Some(pool) = self.pool() else { return self.own_connect(address, port, allows) };
        let (of_claim, of_pool) = self.split(allows);
        self.stricter(self.own_connect(address, port, &of_claim), pool.connect(address, port, &of_pool))
    }

    fn own_connect(&self, address: IpAddr, port: Port, allows: &[RuleId]) -> Decision {
        let address = address.to_canonical();
        let decide = |verdict, basis| Decision { verdict, basis };
        if address.is_loopback() {
            return decide(Verdict::Allowed, Basis::Loopback);
        }
        let is_resolver = self.compiled.facts.dns_addresses().any(|resolver| resolver == address);
        if is_resolver && PortSet::tcp_and_udp(53).contains(port) {
            return decide(Verdict::Allowed, Basis::ClusterDns);
        }
        if self.denied.contains(address, port) {
            return decide(Verdict::Blocked, self.address_rule(Action::Deny, address, port));
        }
        let matching_domain_rule = || {
            let has_port = |id: &&RuleId| self.rule(**id).is_some_and(|rule| rule.ports.contains(port));
            allows.iter().filter(has_port).find(|id| self.name_addresses(**id).contains(address))
        };
        let decision = if self.allowed.contains(address, port) {
            decide(Verdict::Allowed, self.address_rule(Action::Allow, address, port))
        } else if let Some(id) = matching_domain_rule() {
            decide(Verdict::Allowed, Basis::Rule(*id))
        } else if self.public.contains(address) {
            decide(self.own_default_verdict(), Basis::DefaultAction)
        } else {
            decide(Verdict::Blocked, Basis::Protected)
        };
        if decision.verdict.passes() && self.closed.contains(address, port) {
            return decide(Verdict::Blocked, Basis::EncryptedDns);
        }
        decision
    }

    /// Decides a connection to a domain that matches `allows`, when only the upstream proxy will know its IP address.
    #[doc(hidden)]
    pub fn connect_by_name(&self, port: Port, allows: &[RuleId]) -> Decision {
        let Some(pool) = self.pool() else { return self.own_connect_by_name(port, allows) };
        let (of_claim, of_pool) = self.split(allows);
        self.stricter(self.own_connect_by_name(port, &of_claim), pool.connect_by_name(port, &of_pool))
    }

    fn own_connect_by_name(&self, port: Port, allows: &[RuleId]) -> Decision {
        let ports = PortSet::single(port);
        let opens = |id: &&RuleId| {
            self.rule(**id).is_some_and(|rule| rule.ports.contains(port))
                && !self.closed.covers(self.within_addresses.get(*id).unwrap_or(&self.public), &ports)
        };
        if let Some(id) = allows.iter().find(opens) {
            return Decision { verdict: Verdict::Allowed, basis: Basis::Rule(*id) };
        }
        match self.public.ranges().first() {
            Some((address, _)) if self.closed.covers(&self.public, &ports) => self.own_connect(*address, port, &[]),
            _ => Decision { verdict: self.own_default_verdict(), basis: Basis::DefaultAction },
        }
    }

    /// Decides a connection as the sidecar's firewall would by itself, without the NetworkPolicy. Unlike
    /// [`Self::connect`], it allows what is delegated to the CNI.
    pub fn filter(&self, address: IpAddr, port: Port, allows: &[RuleId]) -> Decision {
        let decision = self.connect(address, port, allows);
        if !decision.verdict.passes() && self.delegated().contains(address.to_canonical(), port) {
            return Decision { verdict: Verdict::Allowed, basis: Basis::LeftToCni };
        }
        decision
    }

    /// Decides a connection to a pod with these labels, using only the pod rules.
    ///
    /// A rule without a namespace refers to `own_namespace`, which is the namespace that the policy is applied in.
    pub fn connect_pod(&self, own_namespace: &str, namespace: &str, pod: &Labels, port: Port) -> Decision {
        let matches_pod = |(_, rule): &(RuleId, &Rule)| {
            let selects = |pods: &PodSelector| {
                pods.namespace.as_deref().unwrap_or(own_namespace) == namespace && labels::selects(&pods.labels, pod)
            };
            rule.ports.contains(port) && rule.pods().is_some_and(selects)
        };
        let is_dns =
            self.compiled.facts.dns_pods().iter().any(|dns| {
                dns.namespace == namespace && labels::selects(&dns.labels, pod) && dns.ports().contains(port)
            });
        match self.pod_rules().find(matches_pod) {
            Some((id, _)) => Decision { verdict: Verdict::Allowed, basis: Basis::Rule(id) },
            None if is_dns => Decision { verdict: Verdict::Allowed, basis: Basis::ClusterDns },
            None => Decision { verdict: Verdict::Blocked, basis: Basis::Protected },
        }
    }

    /// Returns what a pod with the sidecar can reach without a DNS lookup: what IP rules and `defaultAction: allow`
    /// allow, minus [`Self::closed`].
    pub fn open(&self) -> Region {
        match self.pool() {
            Some(pool) => self.own_open().intersect(&pool.open()),
            None => self.own_open(),
        }
    }

    fn own_open(&self) -> Region {
        self.allowed.subtract(&self.closed).union(&self.by_default(Verdict::Allowed))
    }

    /// Returns what `audit: true` lets through, whether or not a rule also allows it.
    pub fn audited(&self) -> Region {
        match self.pool() {
            Some(pool) => self.own_open().intersect(&pool.audited()),
            None => self.by_default(Verdict::WouldBlock),
        }
    }

    /// Returns what the default action applies to if it gives this verdict, and otherwise nothing.
    fn by_default(&self, verdict: Verdict) -> Region {
        if self.own_default_verdict() != verdict {
            return Region::default();
        }
        Region::new(&self.public, &PortSet::all()).subtract(&self.closed)
    }

    /// Finds the first IP rule with this action that matches.
    fn address_rule(&self, action: Action, address: IpAddr, port: Port) -> Basis {
        let matches = |id: &RuleId| {
            self.rule(*id).is_some_and(|rule| rule.action == action && rule.ports.contains(port))
                && self.addresses_of(*id).contains(address)
        };
        self.rules_containing(address.into()).filter(matches).min().map_or(Basis::DefaultAction, Basis::Rule)
    }
}
