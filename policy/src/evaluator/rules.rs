//! Builds the [`Evaluator`]: it indexes a policy's rules, and computes the addresses and ports that they allow and
//! deny.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, LazyLock, OnceLock};

use ipnet::IpNet;

use super::decision::{RuleId, Verdict};
use super::name_index::NameIndex;
use super::request_index::RequestIndex;
use crate::addresses::{AddressSet, EVERYWHERE, Port, PortSet, Region};
use crate::diagnostics::{Code, Diagnostic};
use crate::model::{Action, CompiledPolicy, DnsPods, Rule, Target, Time, require_expanded, target_networks};

/// The port of DNS over TLS and DNS over QUIC, which would let DNS queries bypass the sidecar.
const ENCRYPTED_DNS: u16 = 853;
/// The limit on [`Region::size_bound`], which corresponds to about 130 MB of port ranges.
const MAX_REGION_SIZE: usize = 16_000_000;
/// The same limit for a claim, of which a gateway stores thousands.
const MAX_CLAIM_REGION_SIZE: usize = 65_536;

/// Domain rules and IP rules that the sidecar's operator puts before the policy's rules. No policy can override their
/// denies.
pub type Overrides = Vec<Rule>;

/// A compiled policy, indexed so that each decision is fast.
#[derive(Debug)]
pub struct Evaluator {
    pub(super) compiled: CompiledPolicy,
    overrides: Overrides,
    pub(super) names: NameIndex,
    pub(super) requests: RequestIndex,
    /// The IP rules, keyed by their CIDR and in rule order.
    networks: HashMap<IpNet, Vec<RuleId>>,
    /// The addresses that each domain rule with a `within` allows.
    pub(super) within_addresses: BTreeMap<RuleId, AddressSet>,
    /// The addresses that each IP rule with an `except` matches. They are cached because an `except` list can be long.
    pub(super) except_addresses: BTreeMap<RuleId, AddressSet>,
    pub(super) pod_rules: Vec<RuleId>,
    pub(super) public: AddressSet,
    pub(super) denied: Region,
    pub(super) allowed: Region,
    /// All of `denied`, and port 853 of every address for which no rule lists that port.
    pub(super) closed: Region,
    pub(super) delegated: Region,
    /// For a claimed pod, the evaluator of its pool. All other fields then describe the claim alone.
    pub(super) pool: Option<Arc<Evaluator>>,
    /// Caches [`Self::lasting_ceiling`].
    ceiling: OnceLock<Result<Box<Evaluator>, Diagnostic>>,
}

impl Evaluator {
    pub fn new(compiled: CompiledPolicy) -> Result<Self, Diagnostic> {
        Self::with_overrides(compiled, Overrides::new())
    }

    /// Fails if a rule still refers to a domain set, or if the combinations of IP ranges and ports would not fit in
    /// memory.
    pub fn with_overrides(compiled: CompiledPolicy, overrides: Overrides) -> Result<Self, Diagnostic> {
        Self::build(compiled, overrides, None)
    }

    pub(super) fn build(
        compiled: CompiledPolicy,
        overrides: Overrides,
        pool: Option<Arc<Self>>,
    ) -> Result<Self, Diagnostic> {
        let max_region_size = if pool.is_some() { MAX_CLAIM_REGION_SIZE } else { MAX_REGION_SIZE };
        let mut evaluator = Self {
            public: compiled.facts.public(),
            compiled,
            overrides,
            names: NameIndex::default(),
            requests: RequestIndex::default(),
            networks: HashMap::new(),
            within_addresses: BTreeMap::new(),
            denied: Region::default(),
            allowed: Region::default(),
            closed: Region::default(),
            delegated: Region::default(),
            except_addresses: BTreeMap::new(),
            pod_rules: Vec::new(),
            pool,
            ceiling: OnceLock::new(),
        };
        require_expanded(evaluator.rules().map(|(_, rule)| rule))?;
        evaluator.index();
        // A claim's `wildcardApex` must not change the hosts of the pool's credentials.
        let hosts_apex = evaluator.unclaimed().compiled.policy.wildcard_apex;
        evaluator.requests = RequestIndex::new(evaluator.rules(), &evaluator.compiled, hosts_apex);
        let rules_with_regions =
            evaluator.rules().filter(|(_, rule)| rule.pattern().is_none() || rule.action == Action::Allow);
        let parts = rules_with_regions.map(|(id, rule)| (evaluator.addresses(id), rule.ports.clone()));
        if Region::size_bound(parts.chain(evaluator.parts_of_ip_rules(evaluator.compiled.expired_rules())))
            > max_region_size
        {
            return Err(Diagnostic::error(Code::Limit, "the rules combine too many IP ranges with too many ports")
                .at(&evaluator.compiled.policy.location, "in this policy")
                .help("merge single ports into ranges, and single addresses into CIDRs"));
        }
        evaluator.denied = evaluator.region(|_, rule| rule.action == Action::Deny);
        evaluator.allowed = evaluator.region(|_, rule| rule.action == Action::Allow);
        match evaluator.pool {
            // The pool alone decides about port 853 and about pods.
            Some(_) => evaluator.closed = evaluator.denied.clone(),
            None => {
                evaluator.closed = evaluator.closed_region(|_| true);
                evaluator.delegated = evaluator.delegated_region();
            }
        }
        Ok(evaluator)
    }

    /// Returns an evaluator for another compiled policy, with the same overrides and the same pool.
    pub(crate) fn with_compiled(&self, compiled: CompiledPolicy) -> Result<Self, Diagnostic> {
        Self::build(compiled, self.overrides.clone(), self.pool.clone())
    }

    fn index(&mut self) {
        let (mut names, mut networks, mut within_addresses) = (NameIndex::default(), HashMap::new(), BTreeMap::new());
        let (mut except_addresses, mut pod_rules) = (BTreeMap::new(), Vec::new());
        for (id, rule) in self.rules() {
            match &rule.target {
                // A deny rule with `http` blocks only requests, so it does not affect DNS lookups.
                Target::Name { .. } if rule.action == Action::Deny && !rule.http.is_empty() => {}
                Target::Name { pattern, within } => {
                    names.add(id, rule.action, pattern, self.wildcard_apex(id, rule));
                    if !within.is_empty() {
                        within_addresses.insert(id, self.opened_by(within));
                    }
                }
                Target::Addresses { network, except } => {
                    if !except.is_empty() {
                        except_addresses.insert(id, self.addresses(id));
                    }
                    for network in target_networks(network) {
                        networks.entry(self.compiled.facts.judged_as(*network)).or_insert_with(Vec::new).push(id);
                    }
                }
                Target::Pods(_) => pod_rules.extend(self.compiled.facts.dns.is_some().then_some(id)),
            }
        }
        (self.names, self.networks, self.within_addresses) = (names, networks, within_addresses);
        (self.except_addresses, self.pod_rules) = (except_addresses, pod_rules);
    }

    /// Returns the addresses that allow rules for these CIDRs open, which excludes the protected ranges inside them.
    fn opened_by(&self, networks: &[IpNet]) -> AddressSet {
        let opened: Vec<AddressSet> = networks.iter().map(|network| self.compiled.facts.opened_by(network)).collect();
        AddressSet::union_of(&opened)
    }

    /// Returns the addresses and ports of the IP rules that `include` selects.
    fn region(&self, include: impl Fn(RuleId, &Rule) -> bool) -> Region {
        let rules =
            self.rules().filter(|(id, rule)| matches!(rule.target, Target::Addresses { .. }) && include(*id, rule));
        Region::from_parts(rules.map(|(id, rule)| (self.addresses(id), rule.ports.clone())))
    }

    /// Returns the addresses and the ports of each IP rule among these, which need not be in force.
    fn parts_of_ip_rules<'a>(
        &'a self,
        rules: impl Iterator<Item = &'a Rule>,
    ) -> impl Iterator<Item = (AddressSet, PortSet)> {
        rules.filter_map(|rule| match &rule.target {
            Target::Addresses { network, except } => {
                Some((self.ip_rule_addresses(rule.action, network, except), rule.ports.clone()))
            }
            _ => None,
        })
    }

    pub(crate) fn ip_rule_addresses(&self, action: Action, network: &Option<IpNet>, except: &[IpNet]) -> AddressSet {
        let before_except = match action {
            Action::Allow => self.opened_by(target_networks(network)),
            Action::Deny => self.compiled.facts.matched_by(target_networks(network)),
        };
        before_except.subtract(&self.compiled.facts.matched_by(except))
    }

    /// Computes [`Self::closed`], as if only the allow rules that `include` selects could open port 853.
    fn closed_region(&self, include: impl Fn(&Rule) -> bool) -> Region {
        let encrypted_dns = Region::new(&AddressSet::from_networks(&EVERYWHERE), &PortSet::tcp_and_udp(ENCRYPTED_DNS));
        let allowed_on_listed_ports =
            self.region(|_, rule| rule.action == Action::Allow && !rule.ports.is_all() && include(rule));
        self.denied.union(&encrypted_dns.subtract(&allowed_on_listed_ports))
    }

    /// Computes [`Self::delegated`].
    fn delegated_region(&self) -> Region {
        if self.pod_rules.is_empty() {
            return Region::default();
        }
        let withheld = AddressSet::from_networks(&self.compiled.withheld);
        // A NetworkPolicy allows a rule's addresses even after the rule has ended, or a claim has left it out.
        let within = |rule: &Rule| match &rule.target {
            Target::Name { within, .. } => Some(self.opened_by(within)),
            _ => None,
        };
        let expired_within: Vec<AddressSet> = self.compiled.expired_rules().filter_map(within).collect();
        let expiring = self.rules().map(|(_, rule)| rule).filter(|rule| self.compiled.needs_filter(rule));
        let expiring = Region::from_parts(self.parts_of_ip_rules(expiring.chain(self.compiled.expired_rules())));
        let filtered = self.within_addresses.values().chain(&expired_within).chain([&withheld]);
        let addresses = self.compiled.facts.cluster_addresses().subtract(&AddressSet::union_of(filtered));
        // A Service may map any port to a pod rule's port, so every port is delegated to the CNI, except for these:
        // - Port 853 stays blocked unless a pod rule lists it.
        // - The ports of the DNS pods are open in the NetworkPolicy only so that the sidecar itself can use them.
        // - Kubernetes does not define what a NetworkPolicy does with protocols that have no ports.
        let pod_rule_ports =
            PortSet::union_of(self.pod_rules().map(|(_, rule)| &rule.ports).filter(|ports| !ports.is_all()));
        let dns_ports: Vec<PortSet> = self.compiled.facts.dns_pods().iter().map(DnsPods::ports).collect();
        let not_delegated = [
            PortSet::tcp_and_udp(ENCRYPTED_DNS).subtract(&pod_rule_ports),
            PortSet::union_of(&dns_ports),
            PortSet::single(Port::OTHER),
        ];
        let denied_by_operator = self.region(|id, rule| self.is_override(id) && rule.action == Action::Deny);
        // If an IP rule without `ports` opens port 853 in the NetworkPolicy, only the sidecar can block that port.
        let closed_only_by_sidecar = self.closed.subtract(&self.denied).intersect(&self.allowed);
        Region::new(&addresses, &PortSet::all().subtract(&PortSet::union_of(&not_delegated)))
            .subtract(&denied_by_operator.union(&closed_only_by_sidecar).union(&expiring))
    }

    /// Returns the evaluator of [`CompiledPolicy::at`], which lacks the rules that have expired by `time`.
    pub fn at(&self, time: Time) -> Result<Self, Diagnostic> {
        let pool = self.pool().map(|pool| pool.at(time).map(Arc::new)).transpose()?;
        Self::build(self.compiled.at(time), self.overrides.clone(), pool)
    }

    /// Returns the evaluator of the profile's ceiling without its rules that expire, if there is a ceiling. It is built
    /// on the first call.
    pub(crate) fn lasting_ceiling(&self) -> Option<Result<&Self, &Diagnostic>> {
        let ceiling = self.compiled.guardrails.ceiling.as_ref()?;
        let build = || {
            let facts = self.compiled.facts.clone();
            let compiled = CompiledPolicy::new(ceiling.policy.clone(), ceiling.tier.clone(), facts);
            Self::new(compiled.at(Time::MAX)).map(Box::new)
        };
        Some(self.ceiling.get_or_init(build).as_deref())
    }

    pub fn compiled(&self) -> &CompiledPolicy {
        &self.compiled
    }

    /// Returns every rule in evaluation order: the guardrails' denies, the overrides, the policy's own rules, then
    /// its tier's.
    pub fn rules(&self) -> impl Iterator<Item = (RuleId, &Rule)> {
        self.rules_in_order().enumerate().map(|(index, rule)| (RuleId(index), rule))
    }

    fn rules_in_order(&self) -> impl Iterator<Item = &Rule> {
        let compiled = &self.compiled;
        compiled.guardrails.deny.iter().chain(&self.overrides).chain(&compiled.policy.rules).chain(&compiled.tier.rules)
    }

    pub fn rule(&self, id: RuleId) -> Option<&Rule> {
        match self.in_pool(id) {
            Some((pool, id)) => pool.rule(id),
            None => self.rules_in_order().nth(id.0),
        }
    }

    /// Returns the number of [`Self::rules`].
    pub(super) fn rule_count(&self) -> usize {
        self.rules_before_policy() + self.compiled.policy.rules.len() + self.compiled.tier.rules.len()
    }

    /// Returns the evaluator that has a rule, and the rule's id there.
    fn owner_of(&self, id: RuleId) -> (&Self, RuleId) {
        self.in_pool(id).unwrap_or((self, id))
    }

    /// Returns the number of rules that come before the policy's own, as guardrails or as overrides.
    fn rules_before_policy(&self) -> usize {
        self.compiled.guardrails.deny.len() + self.overrides.len()
    }

    pub(crate) fn is_override(&self, id: RuleId) -> bool {
        let (owner, id) = self.owner_of(id);
        id.0 < owner.rules_before_policy()
    }

    /// Returns whether `*.example.com` in this rule also matches `example.com`. A policy's `wildcardApex: false` does
    /// not weaken a guardrail or the operator's denies.
    #[doc(hidden)]
    pub fn wildcard_apex(&self, id: RuleId, rule: &Rule) -> bool {
        self.owner_of(id).0.compiled.policy.wildcard_apex || (self.is_override(id) && rule.action == Action::Deny)
    }

    /// Returns whether a rule is an entry of the profile's `guardrails.deny`.
    pub fn is_guardrail(&self, id: RuleId) -> bool {
        let (owner, id) = self.owner_of(id);
        id.0 < owner.compiled.guardrails.deny.len()
    }

    /// Returns what the IP ranges in the profile's `guardrails.deny` block.
    #[doc(hidden)]
    pub fn denied_by_guardrails(&self) -> Region {
        self.region(|id, _| self.is_guardrail(id))
    }

    /// Returns the expired rules, each with the id of the first rule in force that came after it.
    pub(super) fn expired_rules(&self) -> impl Iterator<Item = (RuleId, &Rule)> {
        (0..self.compiled.expired.len()).filter_map(|index| self.expired_rule(index))
    }

    pub(super) fn expired_rule(&self, index: usize) -> Option<(RuleId, &Rule)> {
        let expired = self.compiled.expired.get(index)?;
        Some((RuleId(self.rules_before_policy() + expired.position), &expired.rule))
    }

    pub fn is_tier_rule(&self, id: RuleId) -> bool {
        let (owner, id) = self.owner_of(id);
        id.0 >= owner.rules_before_policy() + owner.compiled.policy.rules.len()
    }

    /// Returns the pod rules that have an effect. Outside Kubernetes, none has.
    pub fn pod_rules(&self) -> impl Iterator<Item = (RuleId, &Rule)> {
        self.pod_rules.iter().filter_map(|id| Some((*id, self.rule(*id)?)))
    }

    /// Returns the addresses that an IP rule allows or denies, or that a domain rule's domains may resolve to.
    pub fn addresses(&self, id: RuleId) -> AddressSet {
        self.addresses_of(id).into_owned()
    }

    /// Returns the same as [`Self::addresses`], without copying a set that may be large.
    pub(crate) fn addresses_of(&self, id: RuleId) -> Cow<'_, AddressSet> {
        if let Some((pool, id)) = self.in_pool(id) {
            return pool.addresses_of(id);
        }
        if let Some(known) = self.except_addresses.get(&id) {
            return Cow::Borrowed(known);
        }
        match self.rule(id).map(|rule| (rule.action, &rule.target)) {
            Some((action, Target::Addresses { network, except })) => {
                Cow::Owned(self.ip_rule_addresses(action, network, except))
            }
            Some((_, Target::Name { .. })) => Cow::Borrowed(self.name_addresses(id)),
            Some((_, Target::Pods(_))) | None => Cow::default(),
        }
    }

    /// A claim's domain rule without `within` leaves the choice of addresses to the pool.
    pub(super) fn name_addresses(&self, id: RuleId) -> &AddressSet {
        static EVERY_ADDRESS: LazyLock<AddressSet> = LazyLock::new(|| AddressSet::from_networks(&EVERYWHERE));
        let (owner, id) = self.owner_of(id);
        owner.within_addresses.get(&id).unwrap_or(if owner.pool.is_some() { &EVERY_ADDRESS } else { &owner.public })
    }

    /// Returns the addresses that are in no protected range.
    pub fn public(&self) -> &AddressSet {
        &self.public
    }

    /// Returns what the IP deny rules block.
    pub fn denied(&self) -> &Region {
        &self.denied
    }

    /// Returns what the IP allow rules allow, before denies are applied.
    pub fn allowed(&self) -> &Region {
        &self.allowed
    }

    /// Returns what the sidecar blocks regardless of allow rules: the IP denies, and port 853 wherever no IP rule lists
    /// it.
    pub fn closed(&self) -> &Region {
        &self.closed
    }

    /// Returns what [`Self::closed`] will be once every rule with `expires` has ended.
    #[doc(hidden)]
    pub fn closed_after_expiry(&self) -> Region {
        self.closed_region(|rule| rule.expires.is_none())
    }

    /// Returns what the sidecar delegates to the CNI, because the sidecar cannot tell which pod or Service has an
    /// address.
    pub fn delegated(&self) -> &Region {
        &self.unclaimed().delegated
    }

    /// Returns the verdict for a public address or a domain that no rule matches.
    pub fn default_verdict(&self) -> Verdict {
        match (self.own_default_verdict(), self.pool()) {
            (Verdict::Allowed, Some(pool)) => pool.default_verdict(),
            (verdict, _) => verdict,
        }
    }

    pub(super) fn own_default_verdict(&self) -> Verdict {
        match self.compiled.default_action() {
            Action::Allow => Verdict::Allowed,
            Action::Deny if self.compiled.policy.audit.is_some() => Verdict::WouldBlock,
            Action::Deny => Verdict::Blocked,
        }
    }

    pub(crate) fn name_index(&self) -> &NameIndex {
        &self.names
    }

    /// Returns the IP rules whose CIDR contains all of `network`, narrowest first.
    pub(crate) fn rules_containing(&self, network: IpNet) -> impl Iterator<Item = RuleId> {
        let supernets = std::iter::successors(Some(self.compiled.facts.judged_as(network)), IpNet::supernet);
        supernets.filter_map(|network| self.networks.get(&network)).flatten().copied()
    }
}
