//! Describes what a claim says about one destination, apart from its pool, and finds the rule that the claim lacks.

use std::net::IpAddr;
use std::sync::Arc;

use egress_policy::advice::{NoRule, narrowest_exception, narrowest_rule};
use egress_policy::{Basis, Decision, Destination, Evaluator, Host, Request, Rule, read};

use super::claim::ClaimedPolicy;
use super::grant;
use super::request::RequestSimulation;
use super::simulator::Simulator;
use super::step::{Step, step};
use super::suggestion::{self, AmendedPolicy, Position};

/// How to change a claim so that it allows a destination.
#[derive(Clone)]
pub enum ClaimFix {
    /// This entry allows it, as a grant or as this first rule of the claim.
    Entry(String, Rule),
    /// Only a first rule allows it, because an entry would lift the claim's request rules.
    Rule(Rule),
    /// No rule allows it. Contains what to do instead.
    Advice(String),
}

pub struct ClaimSteps<'a> {
    pub claimed: &'a ClaimedPolicy,
    pub to: &'a Destination,
    /// The IP address of the destination, whether it was given or assumed.
    pub address: Option<IpAddr>,
    pub request: Option<&'a Request>,
}

impl ClaimSteps<'_> {
    /// Returns the decision on the request if there is one, and otherwise on the connection. Also returns whether it
    /// was on a request.
    fn decide(&self, evaluator: &Evaluator) -> (Decision, bool) {
        let simulator = Simulator::new(evaluator);
        let connection = simulator.simulate(self.to, self.address);
        let request = RequestSimulation::of(&simulator, self.to, &connection, self.request);
        request.map_or((connection.decision, false), |request| (request.ruling.decision, true))
    }

    /// Returns the claim's own verdict.
    pub fn claim(&self) -> Step {
        let alone = match self.claimed.claim_alone(self.address) {
            Ok(alone) => alone,
            Err(error) => return step(self.decide(&self.claimed.evaluator).0.verdict.passes(), error.message),
        };
        let (Decision { verdict, basis }, _) = self.decide(&alone);
        let verb = if verdict.passes() { "allows" } else { "blocks" };
        let is_in_cluster =
            matches!(self.to.host, Host::Pod { .. }) || Simulator::new(&alone).service(self.to, self.address).is_some();
        // Both evaluators number the claim's rules alike, but `alone` may have added a `within` to them.
        let own_rule = match basis {
            Basis::Rule(id) if !alone.is_tier_rule(id) => self.claimed.evaluator.rule(id),
            _ => None,
        };
        match (own_rule, basis) {
            (Some(rule), _) => step(verdict.passes(), format!("{verb} it: {rule} ({})", rule.location)),
            (None, Basis::Protected) if is_in_cluster && !self.decide(&self.claimed.pool).0.verdict.passes() => {
                step(true, "does not apply, because only the pool has pod rules")
            }
            (None, Basis::Protected) => step(false, "blocks it: no rule allows this protected IP address"),
            (None, Basis::DefaultAction) => {
                let default = alone.compiled().default_action().as_str();
                step(verdict.passes(), format!("{verb} it: no rule matches, and the default is {default}"))
            }
            (None, _) => step(true, "leaves this to the pool"),
        }
    }

    /// Returns the fix for a claim that blocks the destination, after trying it. `pool_rule` is the rule that the pool
    /// needs first, if it blocks the destination too.
    pub fn fix(&self, pool_rule: Option<&Rule>) -> Option<ClaimFix> {
        let ClaimedPolicy { pool, claim, time, .. } = self.claimed;
        let pool = match pool_rule.map(std::slice::from_ref) {
            Some(rules) => Arc::new(AmendedPolicy::new(pool, rules, Position::First).ok()?.evaluator),
            None => Arc::clone(pool),
        };
        let current = pool.narrowed_at(claim, *time).ok()?;
        let fix = if self.decide(&current).1 { self.request_rule(&current) } else { self.entry()? };
        let (ClaimFix::Entry(_, rule) | ClaimFix::Rule(rule)) = &fix else { return Some(fix) };
        let rules = std::slice::from_ref(rule);
        if let Some(excess) = grant::excess(rules, Some(claim), &pool).pop() {
            return Some(ClaimFix::Advice(format!("widen the pool first, because {}", excess.message)));
        }
        let amended = pool.narrowed_at(&grant::with_rules_first(claim, rules, None), *time).ok()?;
        Some(match self.decide(&amended).0 {
            decision if decision.verdict.passes() => fix,
            Decision { basis: Basis::Rule(id), .. } if !amended.is_pool_rule(id) => {
                ClaimFix::Advice(format!("remove `{}` from the claim, or narrow it", amended.rule(id)?))
            }
            _ => return None,
        })
    }

    fn entry(&self) -> Option<ClaimFix> {
        let entry = match &self.to.host {
            Host::Pod { .. } => Destination { host: Host::Address(self.address?), port: self.to.port }.to_string(),
            _ => self.to.to_string(),
        };
        let rule = read::allow_rules(&entry).ok()?.pop()?;
        Some(ClaimFix::Entry(entry, rule))
    }

    fn request_rule(&self, current: &Evaluator) -> ClaimFix {
        let blocked = suggestion::blocked(self.to, None, self.request);
        let found = match narrowest_rule(current, &blocked) {
            Err(NoRule::Denied(_)) => narrowest_exception(current, &blocked),
            found => found,
        };
        found.map_or_else(
            |reason| ClaimFix::Advice(format!("no rule is suggested for the claim: {reason}")),
            |suggestion| ClaimFix::Rule(suggestion.rule),
        )
    }
}
