//! Chooses the rule for a blocked lookup, connection or request. It only queries the evaluator's indexes, so its cost
//! does not grow with the policy.

use std::net::IpAddr;

use ipnet::IpNet;

use super::blocked::Blocked;
use super::guardrail_checks::check_against_ceiling;
use super::no_rule::NoRule;
use super::request::ExactRequest;
use super::suggestion::Suggestion;
use crate::addresses::{Port, PortSet, Protocol};
use crate::evaluator::{Basis, Evaluator, RuleId, Verdict};
use crate::model::{Facts, Target};
use crate::names::{DomainName, DomainPattern};
use crate::requests::Request;

/// The port that a blocked lookup gets, because a rule without ports would allow all of them.
const HTTPS: Port = Port::tcp(443);
const QUIC: Port = Port::new(Protocol::Udp, 443);

/// Returns the narrowest rule that allows `blocked` when it is added at the end of the policy's `egress`.
///
/// The ceiling is asked only about this traffic. [`check_guardrails`](super::check_guardrails) is the complete check.
pub fn narrowest_rule(policy: &Evaluator, blocked: &Blocked<'_>) -> Result<Suggestion, NoRule> {
    Search { policy, overrides_denies: false }.rule(blocked)
}

/// Does the same as [`narrowest_rule`], for a rule that goes above the policy's own domain deny rules. This is advice
/// only for the policy's author.
pub fn narrowest_exception(policy: &Evaluator, blocked: &Blocked<'_>) -> Result<Suggestion, NoRule> {
    Search { policy, overrides_denies: true }.rule(blocked)
}

struct Search<'a> {
    policy: &'a Evaluator,
    overrides_denies: bool,
}

impl Search<'_> {
    fn rule(&self, blocked: &Blocked<'_>) -> Result<Suggestion, NoRule> {
        let port = match self.policy.pool() {
            Some(pool) => port_within_pool(pool, blocked)?,
            None => blocked.port.unwrap_or(HTTPS),
        };
        let suggestion = match (blocked.domain, blocked.address) {
            _ if port == Port::OTHER => return Err(NoRule::InvalidDestination),
            (Some(domain), _) => self.domain_rule(parse_domain(domain)?, port, blocked)?,
            (None, Some(address)) => self.ip_rule(address, port)?,
            (None, None) => return Err(NoRule::InvalidDestination),
        };
        check_against_ceiling(self.policy, &suggestion, blocked.request)?;
        Ok(Suggestion { is_exception: self.overrides_denies, ..suggestion })
    }

    fn ip_rule(&self, address: IpAddr, port: Port) -> Result<Suggestion, NoRule> {
        if self.policy.connect(address, port, &[]).verdict == Verdict::Allowed {
            return Err(NoRule::NotBlocked);
        }
        self.check_endpoint(Some(address), port)?;
        // Nothing here knows which domains resolve to the address, so it could be any of them.
        if self.policy.may_serve_restricted_requests(port) {
            return Err(NoRule::BypassesRequestRules);
        }
        Ok(Suggestion::new(
            Target::Addresses { network: Some(self.network_of(address)), except: Vec::new() },
            port,
            None,
        ))
    }

    fn domain_rule(&self, domain: DomainName, port: Port, blocked: &Blocked<'_>) -> Result<Suggestion, NoRule> {
        let (policy, name, address) = (self.policy, domain.as_str(), blocked.address);
        let lookup = policy.lookup(name);
        let is_connected = lookup.decision.verdict == Verdict::Allowed
            && (blocked.port.is_none() || self.connects(&lookup.allows, address, port));
        let request = blocked.request.filter(|_| matches!(port.parts(), Some((Protocol::Tcp, _))));
        if is_connected {
            let request = request.filter(|_| policy.decrypts_on(name, port)).ok_or(NoRule::NotBlocked)?;
            match policy.request(name, port, address, request) {
                ruling if ruling.is_ambiguous => return Err(NoRule::AmbiguousRequest),
                ruling if ruling.decision.verdict == Verdict::Allowed => return Err(NoRule::NotBlocked),
                _ => {}
            }
        }
        let deny = policy.name_index().first_deny(name);
        self.check_deny(deny)?;
        self.check_endpoint(address, port)?;
        if port == QUIC && policy.inspects() {
            return Err(NoRule::Quic);
        }
        // If the default allows the requests that no rule matches, `http` restricts nothing on a new connection.
        let request =
            request.filter(|_| is_connected || deny.is_some() || policy.default_verdict() != Verdict::Allowed);
        let http = match request {
            Some(request) => Some(self.exact_request(name, port, request)?.entry),
            // This applies to every port, because a server may offer the same service on another one.
            None if !policy.request_ports(name).is_empty() => {
                let lacks_address = address.is_some() && self.has_port(&lookup.allows, port);
                return Err(if lacks_address { NoRule::NeedsWithin } else { NoRule::NeedsRequest });
            }
            None => None,
        };
        let within = self.within(&lookup.allows, address);
        let pattern = DomainPattern { base: domain, wildcard: false };
        Ok(Suggestion::new(Target::Name { pattern, within }, port, http))
    }

    fn exact_request<'a>(&self, name: &str, port: Port, request: &'a Request) -> Result<ExactRequest<'a>, NoRule> {
        let exact = ExactRequest::of(request)?;
        self.check_deny(exact.first_deny(self.policy, name, port))?;
        exact.has_one_credential(self.policy, name, port).then_some(exact).ok_or(NoRule::AmbiguousRequest)
    }

    fn has_port(&self, allows: &[RuleId], port: Port) -> bool {
        allows.iter().filter_map(|id| self.policy.rule(*id)).any(|rule| rule.ports.contains(port))
    }

    /// Returns whether the policy allows a connection to a domain that resolves, and that `allows` match.
    fn connects(&self, allows: &[RuleId], address: Option<IpAddr>, port: Port) -> bool {
        match address {
            Some(address) => self.policy.connect(address, port, allows).verdict == Verdict::Allowed,
            None => {
                (self.has_port(allows, port) || self.policy.default_verdict() == Verdict::Allowed)
                    && self.check_endpoint(None, port).is_ok()
            }
        }
    }

    /// Chooses the rule's `within`. A protected address needs one, and a domain that the policy limits to some
    /// addresses stays limited.
    fn within(&self, allows: &[RuleId], address: Option<IpAddr>) -> Vec<IpNet> {
        let within_of = |id: &RuleId| match &self.policy.rule(*id)?.target {
            Target::Name { within, .. } if !within.is_empty() => Some(within),
            _ => None,
        };
        let limit = allows.first().and_then(within_of).filter(|_| allows.iter().all(|id| within_of(id).is_some()));
        match address {
            Some(address) if limit.is_some() || !self.policy.public().contains(address) => {
                vec![self.network_of(address)]
            }
            _ => limit.cloned().unwrap_or_default(),
        }
    }

    fn network_of(&self, address: IpAddr) -> IpNet {
        self.policy.compiled().facts.judged_as(address.into())
    }

    /// Fails if a domain deny rule would come before the suggested rule.
    fn check_deny(&self, deny: Option<RuleId>) -> Result<(), NoRule> {
        match deny {
            Some(id) if !self.overrides_denies || self.policy.is_override(id) => Err(self.denied_by(id)),
            _ => Ok(()),
        }
    }

    fn denied_by(&self, id: RuleId) -> NoRule {
        if self.policy.is_guardrail(id) { NoRule::Guardrail(id) } else { NoRule::Denied(id) }
    }

    /// Fails if the address or the port must stay blocked. An unknown address stands for any public one.
    fn check_endpoint(&self, address: Option<IpAddr>, port: Port) -> Result<(), NoRule> {
        let policy = self.policy;
        let is_denied = |address: &IpAddr| policy.denied().contains(*address, port);
        let denied = match address {
            Some(address) => Some(address).filter(is_denied),
            None => (policy.public().ranges().first().map(|(first, _)| *first).filter(is_denied))
                .filter(|_| policy.denied().covers(policy.public(), &PortSet::single(port))),
        };
        if let Some(Basis::Rule(id)) = denied.map(|address| policy.connect(address, port, &[]).basis) {
            return Err(self.denied_by(id));
        }
        if let Some(address) = address {
            if address.is_loopback() {
                return Err(NoRule::Loopback);
            }
            if Facts::METADATA.contains(&self.network_of(address)) {
                return Err(NoRule::Metadata);
            }
            if let Some(reason) = policy.compiled().facts.closed_by_profile(address) {
                return Err(NoRule::ClosedByProfile(reason));
            }
        }
        if PortSet::tcp_and_udp(853).contains(port) { Err(NoRule::EncryptedDns) } else { Ok(()) }
    }
}

/// Returns the port for a rule in a claim. Such a rule helps only if the pool lets the traffic through already.
fn port_within_pool(pool: &Evaluator, blocked: &Blocked<'_>) -> Result<Port, NoRule> {
    let is_audited = || {
        pool.default_verdict() == Verdict::WouldBlock
            && blocked.address.is_none_or(|address| pool.public().contains(address))
    };
    match narrowest_rule(pool, blocked) {
        Err(NoRule::NotBlocked) => {}
        Ok(_) if is_audited() => {}
        _ => return Err(NoRule::Pool),
    }
    // A lookup has no port, so it gets one that the pool allows for the domain.
    let allows = blocked.domain.map(|domain| pool.lookup(domain).allows).unwrap_or_default();
    let ports = PortSet::union_of(pool.rules_of_policy(&allows).map(|rule| &rule.ports));
    let first = ports.ranges().first().map(|(first, _)| *first).filter(|_| !ports.contains(HTTPS));
    Ok(blocked.port.or(first).unwrap_or(HTTPS))
}

/// Accepts only a name that a rule would match as it is, and that a command line would not read as a flag.
fn parse_domain(text: &str) -> Result<DomainName, NoRule> {
    // The C library looks up `localhost` in DNS when `/etc/hosts` lists it for only one address family.
    if text == "localhost" {
        return Err(NoRule::Loopback);
    }
    let name = text.parse::<DomainName>().ok().filter(|name| name.as_str() == text && !text.starts_with('-'));
    name.ok_or(NoRule::InvalidDestination)
}
