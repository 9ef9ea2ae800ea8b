//! Removes the rules that have expired from a compiled policy. The caller supplies the time.

use super::compiled::{CompiledPolicy, ExpiredRule};
use super::rule::Rule;
use super::time::Time;

impl Rule {
    /// Returns whether the rule has an `expires` that has ended by `time`.
    pub fn has_expired(&self, time: Time) -> bool {
        self.expires.is_some_and(|expires| expires.end() <= time)
    }
}

impl CompiledPolicy {
    /// Returns the policy without the rules that have expired by `time`.
    ///
    /// The result remembers those rules, so that removing them allows nothing new. For example, a domain stays
    /// decrypted after its request rules have expired. They are not part of the result's JSON form.
    pub fn at(&self, time: Time) -> Self {
        let mut result = self.with_expired_rules();
        for rule in std::mem::take(&mut result.policy.rules) {
            match rule.has_expired(time) {
                true => result.expired.push(ExpiredRule { position: result.policy.rules.len(), rule }),
                false => result.policy.rules.push(rule),
            }
        }
        result
    }

    /// Returns the time at which the next of the policy's rules expires, if any does.
    pub fn next_expiry(&self) -> Option<Time> {
        self.policy.rules.iter().filter_map(|rule| Some(rule.expires?.end())).min()
    }

    /// Returns the rules that [`Self::at`] has removed, in their original order.
    pub fn expired_rules(&self) -> impl Iterator<Item = &Rule> {
        self.expired.iter().map(|expired| &expired.rule)
    }

    /// Undoes [`Self::at`], and so returns the policy as it was written.
    #[doc(hidden)]
    pub fn with_expired_rules(&self) -> Self {
        let mut result = self.clone();
        let mut expired = std::mem::take(&mut result.expired).into_iter().peekable();
        for (position, rule) in std::mem::take(&mut result.policy.rules).into_iter().enumerate() {
            while let Some(earlier) = expired.next_if(|expired| expired.position <= position) {
                result.policy.rules.push(earlier.rule);
            }
            result.policy.rules.push(rule);
        }
        result.policy.rules.extend(expired.map(|last| last.rule));
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::addresses::PortSet;
    use crate::diagnostics::Source;
    use crate::model::{Action, Facts, Policy, Target, Tier};

    fn policy(rules: &[(&str, Option<&str>)]) -> CompiledPolicy {
        let mut policy = Policy::empty(Source::new("policy.yaml", "").locate(0..0));
        for (domain, expires) in rules {
            let target = Target::Name { pattern: domain.parse().unwrap(), within: Vec::new() };
            let rule = Rule::new(Action::Allow, target, PortSet::all(), policy.location.clone());
            policy.rules.push(Rule { expires: expires.map(|text| text.parse().unwrap()), ..rule });
        }
        let tier = Tier { name: "isolated".to_owned(), default_action: Action::Deny, rules: Vec::new() };
        CompiledPolicy::new(policy, tier, Facts::default())
    }

    fn targets(policy: &CompiledPolicy) -> String {
        policy.policy.rules.iter().filter_map(|rule| rule.target.text()).collect::<Vec<_>>().join(" ")
    }

    fn time(text: &str) -> Time {
        text.parse().unwrap()
    }

    #[test]
    fn rule_applies_until_its_end_but_not_at_its_end() {
        let written = policy(&[("a", Some("2027-01-31")), ("b", None), ("c", Some("2027-03-01T12:00:00Z"))]);
        assert_eq!(written.next_expiry(), Some(time("2027-02-01")));
        assert_eq!(targets(&written.at(time("2027-01-31T23:59:59.999Z"))), "a b c");
        let february = written.at(time("2027-02-01"));
        assert_eq!((targets(&february).as_str(), february.next_expiry()), ("b c", Some(time("2027-03-01T12:00:00Z"))));
        let last = february.at(Time::MAX);
        assert_eq!((targets(&last).as_str(), last.next_expiry(), last.expired_rules().count()), ("b", None, 2));
    }

    #[test]
    fn expired_rules_return_to_their_original_positions() {
        let (early, late) = (Some("2027-01-31"), Some("2027-06-30"));
        let written = policy(&[("a", late), ("b", early), ("c", None), ("d", early), ("e", None), ("f", late)]);
        assert_eq!(targets(&written.at(time("2027-03-01")).at(Time::MAX).with_expired_rules()), "a b c d e f");
    }

    #[test]
    fn only_a_policy_with_an_expiring_rule_needs_format_3() {
        let mut owned = policy(&[("a", None)]);
        owned.policy.rules[0].owner = Some("data-team".to_owned());
        assert_eq!([owned.format_version(), policy(&[("a", Some("2027-01-31"))]).format_version()], [1, 3]);
    }
}
