//! Explains why one destination is allowed or blocked: the deciding rule, what each enforcement layer does, and the
//! rule that would allow it.

use std::net::IpAddr;

use egress_policy::{Basis, Decision, Destination, Host, Port, PortSet, Request, Rule, Target, Verdict, write};
use egress_tiers::Profile;
use serde_json::{Value, json};

use super::claim::{ClaimedPolicy, ceiling_note};
use super::claim_steps::{ClaimFix, ClaimSteps};
use super::expiry::{self, BeforeExpiry};
use super::fix::{Fix, FixFinder};
use super::gateway_steps::GatewaySteps;
use super::request::{RequestSimulation, decrypts_requests, has_request_rules};
use super::simulator::{Simulation, Simulator};
use super::step::{self, Step, step};
use super::text::{Color, aligned};
use crate::compile::gateway_path::{GatewayPath, gateway_path};
use crate::compile::plan::rules::EgressRule;
use crate::compile::plan::sidecar::plan;
use crate::format::yaml;
use crate::spec::names::object_name;

const NEEDS_FULL_POLICY: &str =
    "a plain list cannot allow this; convert it to a full policy with `egress-compile convert`, and add a rule there";

pub struct Explanation<'a> {
    simulator: &'a Simulator<'a>,
    to: &'a Destination,
    simulation: Simulation,
    /// `None` unless the connection is allowed, its requests are decrypted, and a request was given.
    request: Option<RequestSimulation<'a>>,
    fix_finder: FixFinder<'a>,
    /// Whether the IP address of a domain or a pod is a guess, because the user gave none.
    is_address_assumed: bool,
    /// How the gateway layout routes the connection. `None` in the sidecar layout.
    path: Option<GatewayPath>,
    /// `None` unless some of the policy's rules have expired.
    before_expiry: Option<BeforeExpiry>,
    /// The expired rule that allowed the traffic, if it is no longer allowed.
    expired_rule: Option<Rule>,
    /// `None` unless the pod has a claim.
    claim: Option<PoolAndClaim>,
}

/// The separate verdicts of a pool and a claim, and the change that each needs.
struct PoolAndClaim {
    pool: Step,
    claim: Step,
    pool_fix: Option<Fix>,
    claim_fix: Option<ClaimFix>,
    /// The expired rule of either that allowed the traffic.
    expired_rule: Option<Rule>,
}

impl PoolAndClaim {
    /// `address` is the one that the connection was simulated for.
    fn new(claimed: &ClaimedPolicy, question: &FixFinder<'_>, address: Option<IpAddr>) -> Self {
        let (&FixFinder { profile, to, given_address, request, .. }, simulator) =
            (question, Simulator::new(&claimed.pool));
        let explain = |address| Explanation::new(&simulator, profile, to, address, request);
        let mut pool = explain(given_address);
        if address.is_some() && pool.address().is_some() && address != pool.address() {
            pool = explain(address);
        }
        let steps = ClaimSteps { claimed, to, address: address.or(given_address).or(pool.address()), request };
        let (claim, pool_fix) = (steps.claim(), pool.fix());
        let pool_rule = pool_fix.as_ref().and_then(|fix| fix.rule.as_ref());
        let passes = pool.decision().verdict.passes();
        // The pool's rules may allow what its gateway forwards only as a proxy. The claim then needs a rule too.
        let needs_only_the_proxy = passes && matches!(to.host, Host::Address(_));
        let can_be_fixed = !claim.passes && (pool.passes() || needs_only_the_proxy || pool_rule.is_some());
        let before_expiry = BeforeExpiry::of_claim(claimed).filter(|_| !claim.passes);
        let expired_in_claim =
            before_expiry.and_then(|before| before.rule_allowing(to, steps.address, request).cloned());
        Self {
            pool: step(passes, format!("{} it: {}", if passes { "allows" } else { "blocks" }, pool.reason())),
            claim,
            claim_fix: can_be_fixed.then(|| steps.fix(pool_rule)).flatten(),
            pool_fix,
            expired_rule: pool.expired_rule.clone().or(expired_in_claim),
        }
    }

    /// Returns `pool` or `claim`, whichever blocks the traffic. If both do, it is the pool, which no claim can widen.
    fn blocked_by(&self) -> Option<(&'static str, &Step)> {
        [("pool", &self.pool), ("claim", &self.claim)].into_iter().find(|(_, step)| !step.passes)
    }
}

impl<'a> Explanation<'a> {
    pub fn new(
        simulator: &'a Simulator<'a>,
        profile: &'a Profile,
        to: &'a Destination,
        address: Option<IpAddr>,
        request: Option<&'a Request>,
    ) -> Self {
        let simulation = simulator.simulate(to, address);
        let is_address_assumed =
            address.is_none() && simulation.address.is_some() && !matches!(to.host, Host::Address(_));
        let deployed = simulator.deployed_policy();
        let fix_finder = FixFinder { evaluator: deployed, profile, to, given_address: address, request };
        let path = match simulator.service(to, address) {
            Some(service) => {
                let pods = service.pods(deployed, to.port);
                gateway_path(deployed, profile, &Destination { host: pods, port: to.port }, None)
            }
            None => gateway_path(deployed, profile, to, simulation.address),
        };
        let claim = simulator.claimed.map(|claimed| PoolAndClaim::new(claimed, &fix_finder, simulation.address));
        let before_expiry = BeforeExpiry::of(deployed);
        let expired_rule = match &claim {
            Some(claim) => claim.expired_rule.as_ref(),
            None => before_expiry.as_ref().and_then(|before| before.rule_allowing(to, address, request)),
        };
        let request = request.filter(|_| !matches!(path, Some(GatewayPath::Blocked(_))));
        let request = RequestSimulation::of(simulator, to, &simulation, request);
        let decision = request.as_ref().map_or(simulation.decision, |request| request.ruling.decision);
        let expired_rule = expired_rule.filter(|_| decision.verdict != Verdict::Allowed).cloned();
        Self {
            simulator,
            to,
            simulation,
            request,
            fix_finder,
            is_address_assumed,
            path,
            before_expiry,
            expired_rule,
            claim,
        }
    }

    /// Returns whether the traffic gets through: the policy allows or only audits it, and the layout supports it.
    pub fn passes(&self) -> bool {
        self.decision().verdict.passes() && !matches!(self.path, Some(GatewayPath::Blocked(_)))
    }

    pub fn is_only_audited(&self) -> bool {
        self.decision().verdict == Verdict::WouldBlock
    }

    /// Returns the IP address that the connection was evaluated for, whether it was given or assumed.
    pub fn address(&self) -> Option<IpAddr> {
        self.simulation.address
    }

    /// Returns how the gateway layout routes the connection, or `None` in the sidecar layout.
    pub(crate) fn path(&self) -> Option<&GatewayPath> {
        self.path.as_ref()
    }

    fn decision(&self) -> Decision {
        self.request.as_ref().map_or(self.simulation.decision, |request| request.ruling.decision)
    }

    pub fn reason(&self) -> String {
        if let Some(claim) = &self.claim {
            let (name, step) = claim.blocked_by().unwrap_or(("claim", &claim.claim));
            return format!("the {name} {}", step.text);
        }
        self.request
            .as_ref()
            .map_or_else(|| self.simulator.reason(self.to, &self.simulation), |request| request.reason.clone())
    }

    /// Returns the row `rule`, or for a claimed pod the rows `pool` and `claim`.
    pub fn rule_steps(&self) -> Vec<(&'static str, Step)> {
        match &self.claim {
            Some(PoolAndClaim { pool, claim, .. }) => vec![("pool", pool.clone()), ("claim", claim.clone())],
            None => vec![("rule", step(self.passes(), self.reason()))],
        }
    }

    fn deciding_rule(&self) -> Option<&Rule> {
        if let Basis::Rule(id) = self.decision().basis { self.simulator.evaluator.rule(id) } else { None }
    }

    /// Returns the owner of the deciding rule, if it has one.
    pub fn owner(&self) -> Option<String> {
        self.deciding_rule()?.owner.clone()
    }

    /// Describes the expired rule that allowed the traffic, if that is why it is no longer allowed.
    pub fn expired(&self) -> Option<String> {
        self.expired_rule.as_ref().map(expiry::describe)
    }

    fn decrypts_requests(&self) -> bool {
        decrypts_requests(self.simulator, self.to, &self.simulation)
    }

    /// Returns what happens to the request, if the proxy reads the requests on this connection.
    pub fn request(&self) -> Option<Step> {
        let Some(request) = &self.request else {
            let text = match has_request_rules(self.simulator.evaluator, self.to) {
                true => "each request is decrypted and evaluated separately; give a URL and `--method` to check one",
                false => "each request is decrypted (`decrypt: all`), and is allowed if it is for this host",
            };
            return (self.passes() && self.decrypts_requests()).then(|| step(true, text));
        };
        let outcome = match request.credential {
            _ if !self.passes() => "is rejected with 403".to_owned(),
            Some(credential) => {
                format!("is forwarded with the credential {} ({})", credential.name, credential.location)
            }
            None => "is forwarded without a credential".to_owned(),
        };
        Some(step(self.passes(), format!("{} {outcome}", request.line())))
    }

    /// Returns what each enforcement layer does: the DNS lookup, then the firewall or the gateway (paired with the word
    /// `firewall` or `gateway`), and then the NetworkPolicy.
    pub fn layers(&self) -> (Option<Step>, (&'static str, Option<Step>), Option<Step>) {
        if self.simulator.assumes_service_pods(self.to, &self.simulation) {
            return self.service_layers();
        }
        let Some(path) = &self.path else {
            return (self.lookup(), ("firewall", self.firewall()), self.network_policy());
        };
        let steps =
            GatewaySteps { evaluator: self.simulator.evaluator, to: self.to, simulation: &self.simulation, path };
        (steps.lookup(), ("gateway", steps.gateway()), steps.network_policy())
    }

    /// Without a cluster to query, the pods behind a Service are a guess, and the explanation says so.
    fn service_layers(&self) -> (Option<Step>, (&'static str, Option<Step>), Option<Step>) {
        let lookup =
            self.simulator.service(self.to, None).map(|service| step(true, format!("resolves as {}", service.fqdn)));
        let enforcer = match self.path {
            Some(_) => ("gateway", None),
            None => ("firewall", Some(step::delegated_to_cni())),
        };
        let name = object_name(self.simulator.evaluator.compiled().name());
        let text =
            format!("{name} allows it if the Service routes to those pods on this port; `why` checks the real Service");
        (lookup, enforcer, Some(step(true, text)))
    }

    fn lookup(&self) -> Option<Step> {
        let passes = self.simulation.lookup.as_ref()?.decision.verdict.passes();
        let text = match self.simulation.address {
            None => step::blocked_lookup(self.simulator.evaluator).text,
            Some(address) if !self.is_address_assumed => format!("resolves to {address}"),
            Some(address) if self.simulator.evaluator.public().contains(address) => {
                format!("resolves; assuming the public IP address {address}")
            }
            Some(address) => format!("resolves; assuming {address}"),
        };
        Some(step(passes, text))
    }

    fn firewall(&self) -> Option<Step> {
        let (evaluator, port) = (self.simulator.evaluator, self.to.port);
        let address = self.simulation.address;
        if address.is_none() && self.simulation.lookup.is_some() {
            return None;
        }
        if PortSet::tcp_and_udp(53).contains(port) {
            return Some(step::dns_redirected());
        }
        let delegated_step = step::delegated_to_cni();
        let Some(address) = address else {
            let delegated = evaluator.delegated().by_ports().keys().any(|ports| ports.contains(port));
            return Some(if delegated { delegated_step } else { step(false, "rejects the connection") });
        };
        let allows = self.simulation.lookup.as_ref().map_or([].as_slice(), |lookup| &lookup.allows);
        let decision = evaluator.filter(address, port, allows);
        // The firewall accepts what is open without a lookup before it looks at leases, and does not inspect it.
        let is_allowed_by_lookup = matches!(decision.basis, Basis::Rule(id) if allows.contains(&id))
            && !evaluator.open().contains(address, port);
        let is_inspected = evaluator.inspects()
            && [Port::tcp(80), Port::tcp(443)].contains(&port)
            && !evaluator.uninspected_ports(allows, address).contains(port);
        Some(match decision.verdict {
            _ if decision.basis == Basis::LeftToCni => delegated_step,
            Verdict::Blocked => step(false, "rejects the connection"),
            _ if self.decrypts_requests() => {
                step(true, "redirects the connection to the sidecar's proxy, which decrypts its requests")
            }
            Verdict::WouldBlock => step(true, "allows the connection, and logs that the policy would block it"),
            Verdict::Allowed if is_allowed_by_lookup && is_inspected => {
                step(true, "allows the connection after the lookup, and the proxy checks its SNI or Host header")
            }
            Verdict::Allowed if is_allowed_by_lookup => step(true, "allows the IP address and port after the lookup"),
            Verdict::Allowed => step(true, "allows the connection"),
        })
    }

    fn network_policy(&self) -> Option<Step> {
        let evaluator = self.simulator.deployed_policy();
        evaluator.compiled().facts.dns.as_ref()?;
        let name = object_name(evaluator.compiled().name());
        let (allowed_step, blocked_step) = (step(true, format!("{name} allows it")), step(false, "blocks it"));
        let Some(address) = self.simulation.address else {
            let ports = PortSet::single(self.to.port);
            let depends_on_pod_address = self.fix_finder.given_address.is_none()
                && evaluator.compiled().facts.pod_cidrs.is_empty()
                && evaluator.allowed().overlaps(&evaluator.allowed().addresses().subtract(evaluator.public()), &ports);
            let caveat = "blocks it, unless an IP rule covers the pod; to check that, give `--address`, or set \
                          `podCidrs` in the profile";
            return self.simulation.lookup.is_none().then_some(match () {
                () if self.passes() => allowed_step,
                () if depends_on_pod_address => step(false, caveat),
                () => blocked_step,
            });
        };
        // The rules allow the same traffic with and without `except`, so the profile's `ipBlockExcept` does not matter.
        // A NetworkPolicy does not change when a rule expires.
        let plan = plan(self.before_expiry.as_ref().map_or(evaluator, |before| &before.evaluator), true);
        let admits = |rules: &[EgressRule]| rules.iter().any(|rule| rule.admits(address, self.to.port));
        Some(match () {
            () if address.is_loopback() => step(true, "does not apply to loopback"),
            () if self.is_service_address(address) && (admits(&plan.base) || admits(&plan.names)) => {
                step(true, "applies to the IP address behind this Service, so a rule must allow that address too")
            }
            () if admits(&plan.base) => allowed_step,
            () if admits(&plan.names) => step(true, format!("{name}-names allows it, for pods with the sidecar")),
            () if self.fix_finder.names_a_service() => {
                step(false, "allows it only if a pod rule selects the pods behind the Service")
            }
            () => blocked_step,
        })
    }

    fn is_service_address(&self, address: IpAddr) -> bool {
        let facts = &self.fix_finder.profile.facts;
        let is_resolver = self.simulation.decision.basis == Basis::ClusterDns;
        !is_resolver && facts.service_cidrs.iter().any(|range| range.contains(&address))
    }

    /// Returns the change that the pod's claim needs, besides any that its pool needs.
    pub fn claim_fix(&self) -> Option<ClaimFix> {
        self.claim.as_ref()?.claim_fix.clone()
    }

    fn worded_claim_fix(&self) -> Option<Fix> {
        Some(match self.claim_fix()? {
            ClaimFix::Entry(_, rule) | ClaimFix::Rule(rule) => {
                Fix { advice: "add as the claim's first rule".to_owned(), rule: Some(rule) }
            }
            ClaimFix::Advice(advice) => Fix { advice, rule: None },
        })
    }

    /// Returns the change that the policy needs. For a claimed pod, that is the pool's policy.
    pub fn fix(&self) -> Option<Fix> {
        if let Some(claim) = &self.claim {
            let place = if claim.pool.passes { "" } else { "in the pool, " };
            return claim.pool_fix.clone().map(|fix| Fix { advice: format!("{place}{}", fix.advice), ..fix });
        }
        if self.expired_rule.is_some() {
            let has_ceiling = self.simulator.evaluator.compiled().guardrails.ceiling.is_some();
            let limit = if has_ceiling { ", as far as the profile's ceiling allows" } else { "" };
            return Some(Fix { advice: format!("give the expired rule a later `expires`{limit}"), rule: None });
        }
        if let Some(request) =
            self.request.as_ref().filter(|request| request.ruling.decision.verdict != Verdict::Allowed)
        {
            return Some(self.fix_finder.fix_request(request.ruling.decision.basis));
        }
        if self.simulation.decision.verdict.passes() && !self.passes() {
            let by_address = match self.simulator.evaluator.compiled().claims() {
                Some(_) => "use the gateway as the client's HTTP proxy",
                None => "connect directly to an allowed IP address",
            };
            let advice = format!("list the TCP port in a domain rule, {by_address}, or use `layout: sidecar`");
            return Some(Fix { advice, rule: None });
        }
        self.fix_finder.fix(&self.simulation)
    }

    fn is_plain_list(&self) -> bool {
        self.simulator.deployed_policy().compiled().policy.rules.first().is_some_and(|rule| rule.is_list_entry())
    }

    pub fn text(&self, color: Color) -> String {
        let verdict = match self.decision().verdict {
            Verdict::Allowed | Verdict::WouldBlock if !self.passes() => color.red("blocked") + " by the gateway layout",
            Verdict::Allowed => color.green("allowed"),
            Verdict::WouldBlock => color.green("allowed") + " only because of `audit: true`",
            Verdict::Blocked => color.red("blocked"),
        };
        let (lookup, enforcer, network_policy) = self.layers();
        let layers = [("lookup", lookup), enforcer, ("NetworkPolicy", network_policy), ("request", self.request())];
        let fix = self.fix().map(|Fix { advice, rule }| match rule {
            Some(rule) if self.is_plain_list() => match &rule.target {
                Target::Pods(_) => NEEDS_FULL_POLICY.to_owned(),
                Target::Name { within, .. } if !within.is_empty() || !rule.http.is_empty() => {
                    NEEDS_FULL_POLICY.to_owned()
                }
                _ => format!("{advice}: {}", self.to),
            },
            Some(rule) => format!("{advice}: {}", yaml::inline(&write::rule(&rule))),
            None => advice,
        });
        let claim_fix = self.worded_claim_fix().map(|Fix { advice, rule }| match rule {
            Some(rule) => format!("{advice}: {}", yaml::inline(&write::rule(&rule))),
            None => advice,
        });
        let rows = (self.rule_steps().into_iter().map(|(label, step)| (label, Some(step.text))))
            .chain([("owner", self.owner()), ("expired rule", self.expired())])
            .chain(layers.map(|(layer, step)| (layer, step.map(|step| step.text))))
            .chain([("claims", ceiling_note(self.simulator.evaluator))])
            .chain([("to allow it", fix), ("to allow it", claim_fix)]);
        let rows: Vec<[String; 2]> = rows.filter_map(|(label, text)| Some([label.to_owned(), text?])).collect();
        let lines: String = aligned(&rows).map(|line| format!("  {line}\n")).collect();
        format!("{verdict}: {}\n{lines}", self.to)
    }

    pub fn json(&self) -> Value {
        let decision = self.decision();
        let layer = |step: Option<Step>| step.map(|step| json!({"passes": step.passes, "detail": step.text}));
        let (lookup, (name, enforcer), network_policy) = self.layers();
        let mut report = json!({
            "verdict": if self.passes() { "allow" } else { "deny" },
            "wouldBlock": decision.verdict == Verdict::WouldBlock,
            "destination": self.to.to_string(),
            "address": self.simulation.address,
            "addressAssumed": self.is_address_assumed,
            "reason": self.reason(),
            "rule": self.deciding_rule().map(expiry::json),
            "layers": {
                "lookup": layer(lookup),
                name: layer(enforcer),
                "networkPolicy": layer(network_policy),
            },
            "toAllow": self.fix().or_else(|| self.worded_claim_fix()).map(fix_json),
        });
        if let Some((report, claims)) = report.as_object_mut().zip(self.simulator.evaluator.compiled().claims()) {
            report.insert("claims".to_owned(), claims.as_str().into());
        }
        if let Some((report, both)) = report.as_object_mut().zip(self.claim.as_ref()) {
            let part = |step: &Step, fix: Option<Fix>| json!({"passes": step.passes, "detail": step.text, "toAllow": fix.map(fix_json)});
            report.insert("blockedBy".to_owned(), both.blocked_by().map(|(name, _)| name).into());
            report.insert("pool".to_owned(), part(&both.pool, self.fix()));
            report.insert("claim".to_owned(), part(&both.claim, self.worded_claim_fix()));
        }
        if let Some((report, request)) = report.as_object_mut().zip(self.request.as_ref()) {
            let (sent, credential) = (request.request, request.credential.map(|credential| &credential.name));
            report.insert(
                "request".to_owned(),
                json!({"method": sent.method, "path": sent.path, "credential": credential}),
            );
        }
        if let Some((report, rule)) = report.as_object_mut().zip(self.expired_rule.as_ref()) {
            report.insert("expiredRule".to_owned(), expiry::json(rule));
        }
        report
    }
}

fn fix_json(Fix { advice, rule }: Fix) -> Value {
    json!({"advice": advice, "rule": rule.as_ref().map(write::rule)})
}
