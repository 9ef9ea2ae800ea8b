//! The one evaluator: what a policy decides for a lookup, an address or a pod.
//!
//! The planner, `explain`, `check`, `diff` and the sidecar all ask it, so they cannot disagree.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};

use ipnet::IpNet;

use super::decision::{RuleId, Verdict};
use super::name_index::NameIndex;
use super::request_index::RequestIndex;
use crate::addresses::{AddressSet, EVERYWHERE, Port, PortSet, Region};
use crate::diagnostics::{Code, Diagnostic};
use crate::model::{Action, CompiledPolicy, DnsPods, Rule, Target, require_expanded, target_networks};

/// DNS over TLS and QUIC, which would carry lookups past the sidecar.
const ENCRYPTED_DNS: u16 = 853;
/// The most that [`Region::size_bound`] may be: about 130 MB of port ranges.
const MAX_REGION_SIZE: usize = 16_000_000;

/// Name and address rules that a sidecar's operator puts before the policy's. Nothing gets past their denies.
pub type Overrides = Vec<Rule>;

#[derive(Debug)]
pub struct Evaluator {
    pub(super) compiled: CompiledPolicy,
    overrides: Overrides,
    pub(super) names: NameIndex,
    pub(super) requests: RequestIndex,
    /// Address rules by their network, in order.
    networks: HashMap<IpNet, Vec<RuleId>>,
    /// What each name rule with a `within` opens.
    withins: BTreeMap<RuleId, AddressSet>,
    /// What each address rule with an `except` matches, since such a list can be long.
    excepted: BTreeMap<RuleId, AddressSet>,
    pub(super) pod_rules: Vec<RuleId>,
    pub(super) public: AddressSet,
    pub(super) denied: Region,
    pub(super) allowed: Region,
    /// `denied`, and port 853 wherever no rule lists it.
    pub(super) closed: Region,
    pub(super) delegated: Region,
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
            requests: RequestIndex::default(),
            networks: HashMap::new(),
            withins: BTreeMap::new(),
            denied: Region::default(),
            allowed: Region::default(),
            closed: Region::default(),
            delegated: Region::default(),
            excepted: BTreeMap::new(),
            pod_rules: Vec::new(),
        };
        require_expanded(this.rules().map(|(_, rule)| rule))?;
        this.index();
        this.requests = RequestIndex::new(this.rules(), &this.compiled.policy);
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
                    for network in target_networks(network) {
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
                    Action::Allow => self.opened_by(target_networks(network)),
                    Action::Deny => self.compiled.facts.matched_by(target_networks(network)),
                };
                Cow::Owned(whole.subtract(&self.compiled.facts.matched_by(except)))
            }
            Some((_, Target::Name { .. })) => Cow::Borrowed(self.name_addresses(id)),
            Some((_, Target::Pods(_))) | None => Cow::default(),
        }
    }

    pub(super) fn name_addresses(&self, id: RuleId) -> &AddressSet {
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
