//! The one evaluator: what a policy decides for a lookup, an address or a pod.
//!
//! The planner, `explain`, `check`, `diff` and the sidecar all ask it, so they cannot disagree.

mod connection;
mod decryption;
mod gateway;
mod lookup;
mod request;

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};

use ipnet::IpNet;

use crate::address::EVERYWHERE;
use crate::name_index::NameIndex;
use crate::{Action, AddressSet, Code, CompiledPolicy, Diagnostic, DnsPods, Port, PortSet, Region, Rule, Target};

pub use gateway::{Listener, Listeners};
pub use lookup::Lookup;
pub use request::{RequestRuling, RequestScope};

/// DNS over TLS and QUIC, which would carry lookups past the sidecar.
const ENCRYPTED_DNS: u16 = 853;
/// The most that [`Region::size_bound`] may be: about 130 MB of port ranges.
const MAX_REGION_SIZE: usize = 16_000_000;

/// A rule's place in [`Evaluator::rules`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RuleId(pub usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Verdict {
    Allowed,
    /// Let through only because the policy has `audit: true`.
    WouldBlock,
    Blocked,
}

impl Verdict {
    pub fn passes(self) -> bool {
        self != Self::Blocked
    }
}

/// What a verdict rests on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Basis {
    Rule(RuleId),
    DefaultAction,
    Loopback,
    /// The address is protected, and no rule opens it.
    Protected,
    /// The cluster's resolvers, which every tier may reach.
    ClusterDns,
    /// A name under the cluster domain, which resolves because the policy names pods.
    ClusterName,
    /// The address may be a pod's or a Service's, so the sidecar leaves it to the NetworkPolicy.
    LeftToCni,
    /// Port 853, which only an address rule that lists it opens.
    EncryptedDns,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    pub verdict: Verdict,
    pub basis: Basis,
}

/// Name and address rules that a sidecar's operator puts before the policy's. Nothing gets past their denies.
pub type Overrides = Vec<Rule>;

#[derive(Debug)]
pub struct Evaluator {
    compiled: CompiledPolicy,
    overrides: Overrides,
    names: NameIndex,
    requests: request::RequestIndex,
    /// Address rules by their network, in order.
    networks: HashMap<IpNet, Vec<RuleId>>,
    /// What each name rule with a `within` opens.
    withins: BTreeMap<RuleId, AddressSet>,
    /// What each address rule with an `except` matches, since such a list can be long.
    excepted: BTreeMap<RuleId, AddressSet>,
    pod_rules: Vec<RuleId>,
    public: AddressSet,
    denied: Region,
    allowed: Region,
    /// `denied`, and port 853 wherever no rule lists it.
    closed: Region,
    delegated: Region,
}

impl Evaluator {
    pub fn new(compiled: CompiledPolicy) -> Result<Self, Diagnostic> {
        Self::with_overrides(compiled, Overrides::new())
    }

    /// Fails only if the rules cross addresses with ports in more ways than fit in memory.
    pub fn with_overrides(compiled: CompiledPolicy, overrides: Overrides) -> Result<Self, Diagnostic> {
        let mut this = Self {
            public: compiled.facts.public(),
            compiled,
            overrides,
            names: NameIndex::default(),
            requests: request::RequestIndex::default(),
            networks: HashMap::new(),
            withins: BTreeMap::new(),
            denied: Region::default(),
            allowed: Region::default(),
            closed: Region::default(),
            delegated: Region::default(),
            excepted: BTreeMap::new(),
            pod_rules: Vec::new(),
        };
        crate::sets::require_expanded(this.rules().map(|(_, rule)| rule))?;
        this.index();
        this.requests = request::RequestIndex::of(&this);
        let ported = this.rules().filter(|(_, rule)| rule.pattern().is_none() || rule.action == Action::Allow);
        if Region::size_bound(ported.map(|(id, rule)| (this.addresses(id), rule.ports.clone()))) > MAX_REGION_SIZE {
            return Err(Diagnostic::error(Code::Limit, "the rules cross too many address ranges with too many ports")
                .at(&this.compiled.policy.location, "in this policy")
                .help("merge single ports into ranges, and single addresses into CIDRs"));
        }
        this.denied = this.region(|_, rule| rule.action == Action::Deny);
        this.allowed = this.region(|_, rule| rule.action == Action::Allow);
        let encrypted_dns = Region::new(&AddressSet::from_networks(&EVERYWHERE), &PortSet::tcp_and_udp(ENCRYPTED_DNS));
        let listed = this.region(|_, rule| rule.action == Action::Allow && !rule.ports.is_all());
        this.closed = this.denied.union(&encrypted_dns.subtract(&listed));
        this.delegated = this.delegate();
        Ok(this)
    }

    fn index(&mut self) {
        let (mut names, mut networks, mut withins) = (NameIndex::default(), HashMap::new(), BTreeMap::new());
        let (mut excepted, mut pod_rules) = (BTreeMap::new(), Vec::new());
        for (id, rule) in self.rules() {
            match &rule.target {
                // It leaves the lookup alone.
                Target::Name { .. } if rule.action == Action::Deny && !rule.http.is_empty() => {}
                Target::Name { pattern, within } => {
                    // A policy's `wildcardApex: false` must not weaken the operator's denies.
                    let pinned = self.is_override(id) && rule.action == Action::Deny;
                    names.add(id, rule.action, pattern, pinned || self.compiled.policy.wildcard_apex);
                    if !within.is_empty() {
                        withins.insert(id, self.opened_by(within));
                    }
                }
                Target::Addresses { network, except } => {
                    if !except.is_empty() {
                        excepted.insert(id, self.addresses(id));
                    }
                    for network in spelled_out(network) {
                        networks.entry(self.compiled.facts.judged_as(*network)).or_insert_with(Vec::new).push(id);
                    }
                }
                Target::Pods(_) => pod_rules.extend(self.compiled.facts.dns.is_some().then_some(id)),
            }
        }
        (self.names, self.networks, self.withins) = (names, networks, withins);
        (self.excepted, self.pod_rules) = (excepted, pod_rules);
    }

    fn opened_by(&self, networks: &[IpNet]) -> AddressSet {
        let opened: Vec<AddressSet> = networks.iter().map(|network| self.compiled.facts.opened_by(network)).collect();
        AddressSet::union_of(&opened)
    }

    fn region(&self, include: impl Fn(RuleId, &Rule) -> bool) -> Region {
        let rules =
            self.rules().filter(|(id, rule)| matches!(rule.target, Target::Addresses { .. }) && include(*id, rule));
        Region::from_parts(rules.map(|(id, rule)| (self.addresses(id), rule.ports.clone())))
    }

    fn delegate(&self) -> Region {
        if self.pod_rules.is_empty() {
            return Region::default();
        }
        let withheld = AddressSet::from_networks(&self.compiled.withheld);
        let addresses = self
            .compiled
            .facts
            .cluster_addresses()
            .subtract(&AddressSet::union_of(self.withins.values().chain([&withheld])));
        // A Service may map any port to a pod rule's, so ports are the CNI's too. But the NetworkPolicy opens the DNS
        // pods for the sidecar's sake, and says nothing certain about protocols without ports.
        let listed = PortSet::union_of(self.pod_rules().map(|(_, rule)| &rule.ports).filter(|ports| !ports.is_all()));
        let dns_ports: Vec<PortSet> = self.compiled.facts.dns_pods().iter().map(DnsPods::ports).collect();
        let kept = [
            PortSet::tcp_and_udp(ENCRYPTED_DNS).subtract(&listed),
            PortSet::union_of(&dns_ports),
            PortSet::single(Port::OTHER),
        ];
        let overridden = self.region(|id, rule| self.is_override(id) && rule.action == Action::Deny);
        // Where an address rule for every port opens 853 in the NetworkPolicy, only the sidecar can close it.
        let closed_here_alone = self.closed.subtract(&self.denied).intersect(&self.allowed);
        Region::new(&addresses, &PortSet::all().subtract(&PortSet::union_of(&kept)))
            .subtract(&overridden.union(&closed_here_alone))
    }

    pub fn compiled(&self) -> &CompiledPolicy {
        &self.compiled
    }

    /// Every rule in force: the overrides, then the policy's own, then its tier's.
    pub fn rules(&self) -> impl Iterator<Item = (RuleId, &Rule)> {
        let rules = self.overrides.iter().chain(&self.compiled.policy.rules).chain(&self.compiled.tier.rules);
        rules.enumerate().map(|(index, rule)| (RuleId(index), rule))
    }

    pub fn rule(&self, id: RuleId) -> Option<&Rule> {
        self.overrides.iter().chain(&self.compiled.policy.rules).chain(&self.compiled.tier.rules).nth(id.0)
    }

    fn is_override(&self, id: RuleId) -> bool {
        id.0 < self.overrides.len()
    }

    pub fn is_tier_rule(&self, id: RuleId) -> bool {
        id.0 >= self.overrides.len() + self.compiled.policy.rules.len()
    }

    /// The pod rules in force. There are none outside Kubernetes.
    pub fn pod_rules(&self) -> impl Iterator<Item = (RuleId, &Rule)> {
        self.pod_rules.iter().filter_map(|id| Some((*id, self.rule(*id)?)))
    }

    /// What an address rule opens or closes, or the addresses that a name rule's names may have.
    pub fn addresses(&self, id: RuleId) -> AddressSet {
        self.addresses_of(id).into_owned()
    }

    /// Like [`Self::addresses`], with no copy of a set that may be large.
    pub(crate) fn addresses_of(&self, id: RuleId) -> Cow<'_, AddressSet> {
        if let Some(known) = self.excepted.get(&id) {
            return Cow::Borrowed(known);
        }
        match self.rule(id).map(|rule| (rule.action, &rule.target)) {
            Some((action, Target::Addresses { network, except })) => {
                let whole = match action {
                    Action::Allow => self.opened_by(spelled_out(network)),
                    Action::Deny => self.compiled.facts.matched_by(spelled_out(network)),
                };
                Cow::Owned(whole.subtract(&self.compiled.facts.matched_by(except)))
            }
            Some((_, Target::Name { .. })) => Cow::Borrowed(self.name_addresses(id)),
            Some((_, Target::Pods(_))) | None => Cow::default(),
        }
    }

    fn name_addresses(&self, id: RuleId) -> &AddressSet {
        self.withins.get(&id).unwrap_or(&self.public)
    }

    pub fn public(&self) -> &AddressSet {
        &self.public
    }

    /// What address denies close.
    pub fn denied(&self) -> &Region {
        &self.denied
    }

    /// What address allows open, before denies.
    pub fn allowed(&self) -> &Region {
        &self.allowed
    }

    /// What the sidecar closes whatever allows it: the denies, and port 853 where no address rule lists it.
    pub fn closed(&self) -> &Region {
        &self.closed
    }

    /// What the sidecar leaves to the CNI, since it cannot tell one pod or Service from another.
    pub fn delegated(&self) -> &Region {
        &self.delegated
    }

    /// The verdict for a public address or a name that no rule matches.
    pub fn default_verdict(&self) -> Verdict {
        match self.compiled.default_action() {
            Action::Allow => Verdict::Allowed,
            Action::Deny if self.compiled.policy.audit.is_some() => Verdict::WouldBlock,
            Action::Deny => Verdict::Blocked,
        }
    }

    pub(crate) fn name_index(&self) -> &NameIndex {
        &self.names
    }

    /// The address rules whose network holds all of `network`, narrowest first.
    pub(crate) fn rules_around(&self, network: IpNet) -> impl Iterator<Item = RuleId> {
        let around = std::iter::successors(Some(self.compiled.facts.judged_as(network)), IpNet::supernet);
        around.filter_map(|network| self.networks.get(&network)).flatten().copied()
    }
}

pub(crate) fn spelled_out(network: &Option<IpNet>) -> &[IpNet] {
    network.as_ref().map_or(&EVERYWHERE, std::slice::from_ref)
}
