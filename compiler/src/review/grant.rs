//! Adds a grant, which is an allow that expires, to a pod's claim.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use egress_policy::{Claim, Code, Diagnostic, Evaluator, Expiry, Rule, RuleId, RuleMeaning, Target, Time, compare};
use ipnet::IpNet;

use super::claim::ClaimedPolicy;

const MAX_DURATION: Duration = Duration::from_hours(365 * 24);

pub struct Grant {
    /// The rules have no `expires` yet.
    rules: Vec<Rule>,
    end: Time,
}

pub enum Granted {
    Claim(Box<Claim>),
    AlreadyAllowed(AlreadyAllowed),
    /// Contains one error for each thing that the pool does not allow.
    Excess(Vec<Diagnostic>),
}

/// Why a grant would add nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AlreadyAllowed {
    /// The pod has no claim, and gets the pool's whole policy.
    ByPool,
    Permanently,
    /// The rules that allow it expire, but not before the grant would.
    Longer,
}

impl Grant {
    /// The end is rounded down to whole milliseconds.
    pub fn new(rules: Vec<Rule>, now: SystemTime, duration: Duration) -> Result<Self, Diagnostic> {
        if duration > MAX_DURATION {
            let error = Diagnostic::error(Code::InvalidValue, "a grant cannot last for more than a year");
            return Err(error.help("to allow something permanently, use `claim`"));
        }
        let excess = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().subsec_nanos() % 1_000_000;
        Ok(Self { rules, end: (now - Duration::from_nanos(excess.into()) + duration).into() })
    }

    pub fn end(&self) -> Time {
        self.end
    }

    /// `current` is the pod's claim, or `None` if the pod gets the pool's whole policy.
    pub fn add_to(&self, current: Option<&Claim>, pool: &Arc<Evaluator>, now: Time) -> Result<Granted, Diagnostic> {
        let excess = excess(&self.rules, current, pool);
        if !excess.is_empty() {
            return Ok(Granted::Excess(excess));
        }
        let Some(mut claim) = current.cloned() else { return Ok(Granted::AlreadyAllowed(AlreadyAllowed::ByPool)) };
        claim.rules.retain(|rule| !rule.has_expired(now));
        let claimed = |claim: Claim| ClaimedPolicy::new(pool, claim, now);
        check_ip_denies(&claimed(with_rules_first(&claim, &self.rules, None))?.claim_alone(None)?, self.rules.len())?;

        let before = claimed(claim.clone())?;
        let effective: Vec<Rule> = self.rules.iter().map(|rule| on_ports_of_pool(rule, pool)).collect();
        // A grant also opens the pool's `within` ranges, which the claim's default allow does not.
        let ranges: Vec<IpNet> = self.rules.iter().flat_map(|rule| ranges_in_pool(rule, pool)).collect();
        for (expires, reason) in [(None, AlreadyAllowed::Permanently), (Some(self.end.into()), AlreadyAllowed::Longer)]
        {
            let after = claimed(with_rules_first(&claim, &effective, expires))?;
            if adds_nothing(&after, &before, &[])? && (ranges.is_empty() || adds_nothing(&after, &before, &ranges)?) {
                return Ok(Granted::AlreadyAllowed(reason));
            }
        }
        claim.rules.retain(|rule| !self.outlasts(rule));
        Ok(Granted::Claim(Box::new(with_rules_first(&claim, &self.rules, Some(self.end.into())))))
    }

    /// Returns whether a rule is an earlier grant of the same entry that this one makes redundant.
    fn outlasts(&self, earlier: &Rule) -> bool {
        let without_end = RuleMeaning { expires: None, ..earlier.meaning() };
        earlier.has_expired(self.end) && self.rules.iter().any(|rule| rule.meaning() == without_end)
    }
}

/// Checks only the new rules against the pool, which may have been narrowed since the rest of the claim was written.
pub fn excess(rules: &[Rule], current: Option<&Claim>, pool: &Evaluator) -> Vec<Diagnostic> {
    let mut asked = Claim::deny_all();
    asked.rules = rules.to_vec();
    asked.wildcard_apex = current.is_none_or(|claim| claim.wildcard_apex);
    asked.excess(pool)
}

/// Domain rules are evaluated in order, so the first ones apply even if the claim denies their domains.
pub fn with_rules_first(claim: &Claim, rules: &[Rule], expires: Option<Expiry>) -> Claim {
    let mut claim = claim.clone();
    claim.rules.splice(..0, rules.iter().cloned());
    claim.rules.iter_mut().take(rules.len()).for_each(|rule| rule.expires = expires);
    claim
}

/// Fails if the IP deny rules of a claim block all that one of its first `count` rules allows.
fn check_ip_denies(claim: &Evaluator, count: usize) -> Result<(), Diagnostic> {
    let is_denied = |(id, rule): &(RuleId, &Rule)| {
        !claim.denied().is_empty() && claim.denied().covers(&claim.addresses(*id), &rule.ports)
    };
    let Some((_, rule)) = claim.rules().take(count).find(is_denied) else { return Ok(()) };
    let error = Diagnostic::error(Code::Conflict, format!("an IP deny rule of the pod's claim blocks `{rule}`"));
    Err(error.help("such a rule applies in any order, and no grant can suspend it; use `claim` to remove it"))
}

/// Returns whether one claim allows no more than another, when its domains resolve to `ranges`.
fn adds_nothing(after: &ClaimedPolicy, before: &ClaimedPolicy, ranges: &[IpNet]) -> Result<bool, Diagnostic> {
    let gains = compare::excess(&after.claim_alone_within(ranges)?, &before.claim_alone_within(ranges)?);
    Ok(gains.is_ok_and(|gains| gains.is_empty()))
}

/// Returns the `within` ranges that the pool has for a rule's domain. For a wildcard, it returns all of the pool's.
fn ranges_in_pool(rule: &Rule, pool: &Evaluator) -> Vec<IpNet> {
    let allows: Vec<&Rule> = match rule.pattern() {
        None => Vec::new(),
        Some(pattern) if pattern.is_exact() => {
            pool.lookup(&pattern.witness()).allows.iter().filter_map(|id| pool.rule(*id)).collect()
        }
        Some(_) => pool.rules().map(|(_, rule)| rule).collect(),
    };
    let ranges = allows.into_iter().flat_map(|rule| match &rule.target {
        Target::Name { within, .. } => within.as_slice(),
        _ => &[],
    });
    ranges.copied().collect()
}

/// A rule for one domain that lists no ports has the ports on which the pool allows that domain.
fn on_ports_of_pool(rule: &Rule, pool: &Evaluator) -> Rule {
    let mut rule = rule.clone();
    if let Some(domain) = rule.pattern().filter(|pattern| pattern.is_exact()).map(|pattern| pattern.witness())
        && rule.ports.is_all()
    {
        let by_domain = pool.name_region(pool.lookup(&domain).allows);
        let reachable = by_domain.union(&pool.open()).union(&pool.audited());
        rule.ports = reachable.ports();
    }
    rule
}

#[cfg(test)]
mod tests {
    use egress_policy::{ClaimState, Sets, read, write};

    use super::*;
    use crate::review::test_policies::evaluator;

    const POOL: &str = "{claims: required, tier: isolated, egress: [
        {action: allow, target: '*.a.test', ports: [443]},
        {action: allow, target: '*.db.test', ports: [5432], within: [10.20.0.0/16]},
        {action: allow, target: 198.51.100.0/24}]}";

    /// Grants an entry for a minute, at the start of 1970's second hour.
    fn grant(claim: Option<&str>, entry: &str) -> Result<Granted, Diagnostic> {
        let now = SystemTime::UNIX_EPOCH + Duration::from_hours(1);
        let claim = claim.and_then(|text| ClaimState::of(Some(text), Sets::built_in()).in_force(None));
        let grant = Grant::new(read::allow_rules(entry).unwrap(), now, Duration::from_mins(1))?;
        grant.add_to(claim.as_ref(), &Arc::new(evaluator(POOL)), now.into())
    }

    fn rules_after(claim: &str, entry: &str) -> Vec<String> {
        let Ok(Granted::Claim(claim)) = grant(Some(claim), entry) else { panic!("{entry} was not added") };
        claim.rules.iter().map(ToString::to_string).collect()
    }

    fn expiring(target: &str, time: &str) -> String {
        format!("{{action: allow, target: {target}, ports: [443], expires: '1970-01-01T{time}Z'}}")
    }

    #[test]
    fn grant_comes_before_a_deny_and_replaces_ended_and_shorter_grants() {
        let earlier = [("x.a.test", "01:00:30"), ("y.a.test", "01:00:00"), ("z.a.test", "01:00:30")];
        let earlier = earlier.map(|(target, time)| expiring(target, time)).join(", ");
        assert_eq!(
            rules_after(&format!("egress: [{earlier}, {{action: deny, target: x.a.test}}]"), "x.a.test:443"),
            [
                "allow x.a.test on 443 until 1970-01-01T01:01:00Z",
                "allow z.a.test on 443 until 1970-01-01T01:00:30Z",
                "deny x.a.test"
            ]
        );
    }

    #[test]
    fn grant_keeps_the_rest_of_the_claim_even_if_that_exceeds_the_pool() {
        let claim = "{defaultAction: allow, credentials: [git], egress: [{action: deny, target: x.a.test}]}";
        let Ok(Granted::Claim(claim)) = grant(Some(claim), "x.a.test") else { panic!("it was not added") };
        let written = write::claim(&claim);
        assert_eq!([&written["defaultAction"], &written["credentials"][0]], ["allow", "git"]);
    }

    #[test]
    fn grant_that_adds_nothing_says_why() {
        let reason = |claim, entry| match grant(claim, entry) {
            Ok(Granted::AlreadyAllowed(reason)) => Some(reason),
            _ => None,
        };
        let longer = format!("egress: [{}]", expiring("x.a.test", "02:00:00"));
        assert_eq!(reason(None, "x.a.test"), Some(AlreadyAllowed::ByPool));
        assert_eq!(reason(Some("['*.a.test']"), "x.a.test:443"), Some(AlreadyAllowed::Permanently));
        assert_eq!(reason(Some(&longer), "x.a.test:443"), Some(AlreadyAllowed::Longer));
        assert_eq!(reason(Some("[198.51.100.0/25]"), "198.51.100.7:22"), Some(AlreadyAllowed::Permanently));
        assert_eq!(reason(Some("[198.51.100.0/25]"), "198.51.100.0/24"), None);
    }

    #[test]
    fn default_allow_does_not_stand_in_for_a_grant_of_a_domain_with_private_addresses() {
        let by_default = "{defaultAction: allow}";
        for entry in ["x.db.test:5432", "*.db.test:5432"] {
            assert!(matches!(grant(Some(by_default), entry), Ok(Granted::Claim(_))), "{entry}");
            assert!(matches!(grant(Some("['*.db.test']"), entry), Ok(Granted::AlreadyAllowed(_))), "{entry}");
        }
        assert!(matches!(grant(Some(by_default), "x.a.test:443"), Ok(Granted::AlreadyAllowed(_))));
    }

    #[test]
    fn grant_is_refused_beyond_the_pool_and_under_an_ip_deny() {
        for claim in [None, Some("{}")] {
            assert!(matches!(grant(claim, "b.test"), Ok(Granted::Excess(_))));
            assert!(matches!(grant(claim, "x.a.test:22"), Ok(Granted::Excess(_))));
        }
        let denies = "egress: [{action: deny, target: 198.51.100.7}]";
        assert!(grant(Some(denies), "198.51.100.7:22").is_err());
        assert_eq!(rules_after(denies, "198.51.100.0/24").len(), 2);
    }
}
