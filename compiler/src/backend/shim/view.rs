//! Describes what a policy allows for a browser, which sees URLs but never the IP address that a domain resolves to.

use std::net::{IpAddr, Ipv6Addr};

use egress_policy::address::EVERYWHERE;
use egress_policy::{
    Action, AddressSet, Code, Diagnostic, Diagnostics, Evaluator, Port, PortSet, Region, Rule, RuleId, Target,
};
use ipnet::IpNet;

use crate::compile::assumed_address::assumed_public_address;

/// Returns `::` and `::1`. Like `127.0.0.0/8` they reach the user's own machine, but a profile may leave them
/// unprotected.
pub fn local_ipv6_addresses() -> [IpNet; 2] {
    [Ipv6Addr::UNSPECIFIED, Ipv6Addr::LOCALHOST].map(|address| IpAddr::V6(address).into())
}

/// Returns the TCP ports of a set, which are the only ones that a URL can refer to.
pub fn tcp(ports: &PortSet) -> PortSet {
    ports.intersect(&PortSet::from_ranges([(Port::tcp(1), Port::tcp(u16::MAX))]))
}

pub struct BrowserView<'a> {
    pub evaluator: &'a Evaluator,
    /// The address that every domain is assumed to resolve to, as in `explain`: a public one that no IP rule mentions.
    assumed_public_address: IpAddr,
    /// All public addresses of that address's IP family.
    public: AddressSet,
}

impl<'a> BrowserView<'a> {
    pub fn new(evaluator: &'a Evaluator) -> Self {
        let assumed_public_address = assumed_public_address(evaluator);
        let facts = &evaluator.compiled().facts;
        let family =
            EVERYWHERE.iter().filter(|family| family.contains(&facts.judged_as(assumed_public_address.into())));
        Self { evaluator, assumed_public_address, public: evaluator.public().intersect(&facts.matched_by(family)) }
    }

    /// Returns the view of the same policy at another time. It assumes the same address for domains.
    pub fn with<'b>(&self, evaluator: &'b Evaluator) -> BrowserView<'b> {
        BrowserView { evaluator, assumed_public_address: self.assumed_public_address, public: self.public.clone() }
    }

    /// Returns the ports that `region` contains for any domain, whatever public address it resolves to.
    pub fn domain_ports(&self, region: &Region) -> PortSet {
        region.ports_at(self.assumed_public_address).map(tcp).unwrap_or_default()
    }

    /// Whether a domain rule's `within` excludes some public addresses. A browser cannot check such a rule.
    pub fn is_restricted_by_within(&self, id: RuleId, rule: &Rule) -> bool {
        let has_within = matches!(&rule.target, Target::Name { within, .. } if !within.is_empty());
        has_within && !self.evaluator.addresses(id).covers(&self.public)
    }

    /// Returns what a URL with an IP address may reach. In a browser, loopback is the user's machine, so it needs a
    /// rule.
    pub fn open_addresses(&self) -> Region {
        let has_own_rule = |local: &IpNet| {
            let targets_it =
                |rule: &Rule| matches!(rule.target, Target::Addresses { network, .. } if network == Some(*local));
            self.evaluator.rules().any(|(_, rule)| rule.action == Action::Allow && targets_it(rule))
        };
        let without_own_rule =
            AddressSet::from_networks(local_ipv6_addresses().iter().filter(|local| !has_own_rule(local)));
        self.evaluator
            .open()
            .union(&self.evaluator.audited())
            .subtract(&Region::new(&without_own_rule, &PortSet::all()))
    }

    /// Returns what one IP allow rule adds to [`Self::open_addresses`]. `always_closed` is what stays closed to a rule
    /// without `ports`.
    pub fn opened_by(&self, id: RuleId, rule: &Rule, always_closed: &Region) -> Region {
        let is_target =
            |local: &IpNet| matches!(rule.target, Target::Addresses { network, .. } if network == Some(*local));
        let other_local = AddressSet::from_networks(local_ipv6_addresses().iter().filter(|local| !is_target(local)));
        let closed = if rule.ports.is_all() { always_closed } else { self.evaluator.denied() };
        Region::new(&self.evaluator.addresses(id).subtract(&other_local), &rule.ports).subtract(closed)
    }

    /// Reports an error for each credential, and a warning for each rule that cannot be enforced from URLs alone.
    pub fn report(&self, diagnostics: &mut Diagnostics) {
        let evaluator = self.evaluator;
        for credential in &evaluator.compiled().policy.credentials {
            let message =
                format!("a browser cannot hide the credential `{}` from the code that runs in it", credential.name);
            let help = "remove `credentials`, and send those requests through a server that adds the secret";
            diagnostics.push(Diagnostic::error(Code::Unsupported, message).at(&credential.location, "").help(help));
        }
        let allows_domains = evaluator.default_verdict().passes() || evaluator.live_name_allows().next().is_some();
        let closed = self.domain_ports(evaluator.closed());
        for (id, rule) in evaluator.rules() {
            let (code, message, help) = match (&rule.target, rule.action) {
                (Target::Pods(_), _) if !evaluator.is_tier_rule(id) => (
                    Code::UnreachablePods,
                    "a browser cannot identify pods, so this rule allows nothing",
                    "allow the domain or IP address at which the browser reaches them",
                ),
                (Target::Name { .. }, _) if self.is_restricted_by_within(id, rule) => (
                    Code::UnseenAddress,
                    "a browser does not reveal the IP address that a domain resolves to, so this rule allows nothing",
                    "remove `within` to allow the domain at any public address",
                ),
                (Target::Addresses { .. }, Action::Deny) if allows_domains && !closed.covers(&tcp(&rule.ports)) => (
                    Code::UnseenAddress,
                    "a browser does not reveal the IP address that a domain resolves to, so this deny rule applies \
                     only to URLs that contain the address",
                    "also deny the domains that resolve to it",
                ),
                _ => continue,
            };
            diagnostics.push(Diagnostic::warning(code, message).at(&rule.location, "").help(help));
        }
    }
}
