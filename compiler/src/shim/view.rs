//! What the evaluator decides for a client that sees URLs, and never the address behind a name.

use std::net::{IpAddr, Ipv6Addr};

use egress_policy::address::EVERYWHERE;
use egress_policy::{
    Action, AddressSet, Code, Diagnostic, Diagnostics, Evaluator, Port, PortSet, Region, Rule, RuleId, Target,
};
use ipnet::IpNet;

use crate::review::simulator::Simulator;

/// `::` and `::1`. Like `127.0.0.0/8` they lead to the user's own machine, but a profile may leave them unprotected.
pub fn own_machine() -> [IpNet; 2] {
    [Ipv6Addr::UNSPECIFIED, Ipv6Addr::LOCALHOST].map(|address| IpAddr::V6(address).into())
}

/// The part of a set that a URL can name.
pub fn tcp(ports: &PortSet) -> PortSet {
    ports.intersect(&PortSet::from_ranges([(Port::tcp(1), Port::tcp(u16::MAX))]))
}

pub struct View<'a> {
    pub evaluator: &'a Evaluator,
    /// Where every name is taken to point, as in `explain`: a public address that no rule singles out.
    assumed_public_address: IpAddr,
    /// The public addresses of its family.
    public: AddressSet,
}

impl<'a> View<'a> {
    pub fn new(evaluator: &'a Evaluator) -> Self {
        let assumed_public_address = Simulator::new(evaluator).assumed_public_address();
        let facts = &evaluator.compiled().facts;
        let family =
            EVERYWHERE.iter().filter(|family| family.contains(&facts.judged_as(assumed_public_address.into())));
        Self { evaluator, assumed_public_address, public: evaluator.public().intersect(&facts.matched_by(family)) }
    }

    /// The ports of `region` that hold for a name, wherever it points.
    pub fn name_ports(&self, region: &Region) -> PortSet {
        region.ports_at(self.assumed_public_address).map(tcp).unwrap_or_default()
    }

    /// Whether a name rule is only for some public addresses, or for others.
    pub fn is_confined(&self, id: RuleId, rule: &Rule) -> bool {
        let has_within = matches!(&rule.target, Target::Name { within, .. } if !within.is_empty());
        has_within && !self.evaluator.addresses(id).covers(&self.public)
    }

    /// What a URL with an address may reach. Loopback is not the workload's own here, so it needs a rule.
    pub fn open_addresses(&self) -> Region {
        let is_named = |own: &IpNet| {
            let names_it =
                |rule: &Rule| matches!(rule.target, Target::Addresses { network, .. } if network == Some(*own));
            self.evaluator.rules().any(|(_, rule)| rule.action == Action::Allow && names_it(rule))
        };
        let unnamed = AddressSet::from_networks(own_machine().iter().filter(|own| !is_named(own)));
        self.evaluator.open().union(&self.evaluator.audited()).subtract(&Region::new(&unnamed, &PortSet::all()))
    }

    /// Refuses credentials, and warns of each rule that needs to see more than a URL.
    pub fn report(&self, diagnostics: &mut Diagnostics) {
        let evaluator = self.evaluator;
        for credential in &evaluator.compiled().policy.credentials {
            let message = format!("a browser cannot keep the credential `{}` from the code in it", credential.name);
            let help = "remove `credentials`, and send those requests through a server that adds the secret";
            diagnostics.push(Diagnostic::error(Code::Unsupported, message).at(&credential.location, "").help(help));
        }
        let allows_names = evaluator.default_verdict().passes() || evaluator.live_name_allows().next().is_some();
        let closed = self.name_ports(evaluator.closed());
        for (id, rule) in evaluator.rules() {
            let (code, message, help) = match (&rule.target, rule.action) {
                (Target::Pods(_), _) if !evaluator.is_tier_rule(id) => (
                    Code::UnreachablePods,
                    "a browser knows no pods, so this rule opens nothing",
                    "allow the name or address at which the browser reaches them",
                ),
                (Target::Name { .. }, _) if self.is_confined(id, rule) => (
                    Code::UnseenAddress,
                    "a browser hides where a name points, so this rule opens nothing",
                    "remove `within` to allow the name wherever it points",
                ),
                (Target::Addresses { .. }, Action::Deny) if allows_names && !closed.covers(&tcp(&rule.ports)) => (
                    Code::UnseenAddress,
                    "a browser hides where a name points, so this deny holds only for URLs that spell the address",
                    "deny the names that point there too",
                ),
                _ => continue,
            };
            diagnostics.push(Diagnostic::warning(code, message).at(&rule.location, "").help(help));
        }
    }
}
