//! Shortens a draft without changing its meaning: merges rules, removes those that others cover, and sorts the rest.

use std::collections::{HashMap, HashSet};

use egress_policy::merge_addresses;
use egress_policy::{
    Action, AddressSet, Diagnostic, Diagnostics, DomainPattern, Facts, PatternMap, PortSet, RequestMatch, Rule, Target,
};
use egress_tiers::Profile;
use ipnet::IpNet;

use super::draft::{Draft, Precedence, domain_target, would_widen};

pub struct TidiedDraft {
    pub draft: Draft,
    /// Whether `*.example.com` in the rules now also matches `example.com`.
    pub wildcard_apex: bool,
}

pub fn tidy(mut draft: Draft) -> Result<TidiedDraft, Diagnostic> {
    if let Precedence::InOrder { wildcard_apex } = draft.precedence {
        return Ok(TidiedDraft { draft, wildcard_apex });
    }
    if draft.allows_everything {
        draft.default = Action::Allow;
    }
    remove_ports_denied_to_pods(&mut draft)?;
    let mut rules = std::mem::take(&mut draft.rules);
    rules.retain(|rule| !rule.ports.is_empty());
    let rules = merge_public_ranges(without_covered_domains(merge_ports(merge_requests(rules))));
    let shortened = with_wildcard_apex(&rules, draft.default);
    let wildcard_apex = shortened.is_some();
    draft.rules = shortened.unwrap_or(rules);
    draft.rules.sort_by_cached_key(sort_key);
    Ok(TidiedDraft { draft, wildcard_apex })
}

/// A policy cannot deny pods, so the denied ports are removed from its pod rules. It is an error if the tier's pod
/// rules allow those ports, because they cannot be changed.
fn remove_ports_denied_to_pods(draft: &mut Draft) -> Result<(), Diagnostic> {
    for rule in
        draft.rules.iter_mut().filter(|rule| rule.pods().is_some() && rule.ports.overlaps(&draft.ports_denied_to_pods))
    {
        rule.ports = PortSet::from_port_ranges(rule.ports.subtract(&draft.ports_denied_to_pods).port_ranges());
    }
    if draft.default == Action::Deny || draft.ports_denied_to_pods.is_empty() {
        return Ok(());
    }
    let tier = Profile::preset("generic", &mut Diagnostics::default())
        .and_then(|mut profile| profile.tiers.remove("internet"));
    match tier.iter().flat_map(|tier| &tier.rules).any(|rule| rule.ports.overlaps(&draft.ports_denied_to_pods)) {
        true => Err(would_widen(
            &draft.location,
            "allowing by default requires the tier `internet`, which allows pods that this policy denies",
        )),
        false => Ok(()),
    }
}

/// Merges request rules that differ only in their requests.
fn merge_requests(rules: Vec<Rule>) -> Vec<Rule> {
    let (mut merged, mut indexes) = (Vec::<Rule>::new(), HashMap::new());
    let mut listed = HashSet::<(usize, RequestMatch)>::new();
    for mut rule in rules {
        if rule.http.is_empty() {
            merged.push(rule);
            continue;
        }
        let mut http = std::mem::take(&mut rule.http);
        let key = (rule.action, rule.target.clone(), rule.ports.clone(), rule.options());
        let index = *indexes.entry(key).or_insert(merged.len());
        merged.extend((index == merged.len()).then_some(rule));
        http.retain(|requests| listed.insert((index, requests.clone())));
        if let Some(first) = merged.get_mut(index) {
            first.http.extend(http);
        }
    }
    merged
}

/// Merges rules that differ only in their ports. A domain set without ports uses the set's own ports, so it is not
/// merged with the same set with explicit ports.
fn merge_ports(rules: Vec<Rule>) -> Vec<Rule> {
    let (mut merged, mut indexes) = (Vec::<Rule>::new(), HashMap::new());
    for rule in rules {
        let key = (rule.action, rule.target.clone(), rule.options(), rule.set().is_some() && rule.ports.is_all());
        let index = *indexes.entry(key).or_insert(merged.len());
        match merged.get_mut(index) {
            Some(first) => first.ports = first.ports.union(&rule.ports),
            None => merged.push(rule),
        }
    }
    merged
}

/// Whether a domain rule denies all traffic to its domains, and not only some requests.
fn denies_everything(rule: &Rule) -> bool {
    rule.action == Action::Deny && !rule.has_options()
}

/// Whether both rules allow, and `wider` allows all the traffic that `rule` does. The caller compares their domains.
fn allows_all_of(wider: &Rule, rule: &Rule) -> bool {
    let are_allows = wider.action == Action::Allow && rule.action == Action::Allow;
    are_allows && within(wider) == within(rule) && (wider.covers_traffic_of(rule) || wider.has_same_traffic(rule))
}

/// Returns the IP ranges that a domain rule is limited to.
fn within(rule: &Rule) -> &[IpNet] {
    match &rule.target {
        Target::Name { within, .. } => within,
        Target::Addresses { .. } | Target::Pods(_) => &[],
    }
}

/// Removes each domain rule that a deny overrides, or that a wider allow makes redundant.
fn without_covered_domains(rules: Vec<Rule>) -> Vec<Rule> {
    let mut index: PatternMap<Vec<&Rule>> = PatternMap::default();
    for (pattern, rule) in
        rules.iter().filter(|rule| rule.set().is_none()).filter_map(|rule| Some((rule.pattern()?, rule)))
    {
        index.entry(pattern).push(rule);
    }
    let is_covered = |rule: &Rule| {
        let Some(sample_name) = rule.pattern().map(DomainPattern::witness) else { return false };
        let mut others = index.matches(&sample_name).flatten().filter(|other| !std::ptr::eq(**other, rule));
        others.any(|other| denies_everything(other) || allows_all_of(other, rule))
    };
    rules.iter().filter(|rule| !is_covered(rule)).cloned().collect()
}

/// Merges adjacent IP ranges. Allowed private ranges are left as they are, because a smaller range inside a larger one
/// can open an address that the profile protects.
fn merge_public_ranges(rules: Vec<Rule>) -> Vec<Rule> {
    let (facts, public) = (Facts::default(), Facts::default().public());
    let may_merge = |rule: &Rule| match &rule.target {
        Target::Addresses { network: Some(network), .. } => {
            rule.action == Action::Deny || public.covers(&AddressSet::from_networks([network]))
        }
        _ => false,
    };
    let (mergeable, others): (Vec<Rule>, Vec<Rule>) = rules.into_iter().partition(may_merge);
    [others, merge_addresses(mergeable, &facts)].concat()
}

/// Rewrites the rules for `wildcardApex: true`, where `*.example.com` also matches its apex, `example.com`. Returns
/// `None` if that would take more rules or change the meaning.
fn with_wildcard_apex(rules: &[Rule], default: Action) -> Option<Vec<Rule>> {
    let mut index: PatternMap<Vec<&Rule>> = PatternMap::default();
    for (pattern, rule) in rules.iter().filter_map(|rule| Some((rule.pattern()?, rule))) {
        index.entry(pattern).push(rule);
    }
    // Adding a deny for a wildcard's base domain is safe only if that domain is blocked anyway and no domain set could
    // contain it.
    let may_deny_apex = default == Action::Deny && rules.iter().all(|rule| rule.set().is_none());
    let (mut wildcards_by_apex, mut apex_denies) = (HashMap::new(), Vec::new());
    for (pattern, rule) in
        rules.iter().filter_map(|rule| Some((rule.pattern().filter(|pattern| pattern.wildcard)?, rule)))
    {
        let (apex, sample_name) = (pattern.apex(), pattern.apex().witness());
        let at_apex: Vec<&Rule> = index.matches(&sample_name).flatten().copied().collect();
        let is_denied = at_apex.iter().any(|other| denies_everything(other));
        let is_allowed = at_apex.iter().any(|other| allows_all_of(other, rule));
        if is_denied || is_allowed {
            wildcards_by_apex.insert((rule.action, apex), rule);
        } else if at_apex.is_empty() && apex.is_exact() && rule.action == Action::Allow && may_deny_apex {
            let mut deny = Rule::new(Action::Deny, domain_target(apex), PortSet::all(), rule.location.clone());
            deny.description = Some("the source allows only its subdomains".to_owned());
            apex_denies.push(deny);
        } else {
            return None;
        }
    }
    let is_implied = |rule: &Rule| {
        let wildcard = rule.pattern().and_then(|pattern| wildcards_by_apex.get(&(rule.action, pattern.clone())));
        wildcard.is_some_and(|wildcard| wildcard.has_same_traffic(rule) && within(wildcard) == within(rule))
    };
    let shortened: Vec<Rule> = rules.iter().filter(|rule| !is_implied(rule)).cloned().chain(apex_denies).collect();
    (shortened.len() <= rules.len()).then_some(shortened)
}

/// Sorts denies first, because domain rules are evaluated in order. Within each action come domain sets, domains
/// grouped by their registered domain, IP ranges and pods.
fn sort_key(rule: &Rule) -> impl Ord + use<> {
    let (kind, labels, network, pods) = match &rule.target {
        Target::Name { pattern, .. } => {
            let domain = egress_policy::public_suffix::registered_domain(pattern.suffix()).unwrap_or(pattern.suffix());
            let labels = [domain].into_iter().chain(pattern.base.as_str().rsplit('.')).map(str::to_owned).collect();
            (u8::from(rule.set().is_none()), labels, None, None)
        }
        Target::Addresses { network, .. } => (2, Vec::new(), *network, None),
        Target::Pods(pods) => (3, Vec::new(), None, Some(pods.clone())),
    };
    (rule.action == Action::Allow, kind, labels, network, pods, rule.pattern().is_some_and(|pattern| pattern.wildcard))
}

#[cfg(test)]
mod tests {
    use egress_policy::Source;

    use super::*;
    use crate::convert::draft::ip_target;

    /// Builds a rule from `allow a.test 443`. Without a port, the rule applies to all ports.
    fn rule(text: &str) -> Rule {
        let words: Vec<&str> = text.split(' ').collect();
        let action = if words[0] == "allow" { Action::Allow } else { Action::Deny };
        let target = words[1].parse().map_or_else(|_| domain_target(words[1].parse().unwrap()), ip_target);
        let ports = words.get(2).map_or(PortSet::all(), |port| PortSet::from_port_ranges([port.parse().unwrap()]));
        Rule::new(action, target, ports, Source::new("test", "").locate(0..0))
    }

    fn tidy_rules(rules: Vec<Rule>) -> TidiedDraft {
        tidy(Draft { rules, ..Draft::new(&Source::new("test", "").locate(0..0), Action::Deny) }).unwrap()
    }

    /// Returns the tidied rules, and whether `*.a.test` in them also matches `a.test`.
    fn tidied(rules: &[&str]) -> (String, bool) {
        let TidiedDraft { draft, wildcard_apex } = tidy_rules(rules.iter().map(|text| rule(text)).collect());
        (draft.rules.iter().map(ToString::to_string).collect::<Vec<_>>().join("; "), wildcard_apex)
    }

    #[test]
    fn ports_are_merged_and_rules_are_sorted_with_denies_first() {
        let (rules, _) =
            tidied(&["allow 198.51.100.0/24", "allow z.test 443", "allow a.test", "allow z.test 80", "deny m.test"]);
        assert_eq!(rules, "deny m.test; allow a.test; allow z.test on 80, 443; allow 198.51.100.0/24");
    }

    #[test]
    fn a_wildcard_replaces_its_base_domain_and_the_subdomains_whose_ports_it_covers() {
        let rules = ["allow *.a.test 443", "allow a.test 443", "allow x.a.test 443", "allow y.a.test 22"];
        assert_eq!(tidied(&rules), ("allow *.a.test on 443; allow y.a.test on 22".to_owned(), true));
    }

    #[test]
    fn a_wildcard_without_its_base_domain_turns_wildcard_apex_off() {
        assert_eq!(tidied(&["allow *.a.test"]), ("allow *.a.test".to_owned(), false));
    }

    #[test]
    fn an_allow_that_a_deny_covers_is_removed() {
        assert_eq!(tidied(&["allow x.a.test", "deny *.a.test", "deny a.test"]), ("deny *.a.test".to_owned(), true));
    }

    #[test]
    fn public_ranges_are_merged_and_allowed_private_ranges_are_not() {
        let (rules, _) =
            tidied(&["allow 198.51.100.0/25", "allow 198.51.100.128/25", "allow 10.0.0.0/8", "allow 10.1.0.0/16"]);
        assert_eq!(rules, "allow 10.0.0.0/8; allow 10.1.0.0/16; allow 198.51.100.0/24");
    }

    #[test]
    fn request_rules_for_the_same_domain_and_ports_become_one() {
        let with_path = |text, path: &str| {
            let (mut rule, mut requests) = (rule(text), RequestMatch::default());
            requests.paths = vec![path.parse().unwrap()];
            rule.http = vec![requests];
            rule
        };
        let rules = [
            ("allow a.test 443", "/a"),
            ("allow a.test 443", "/b"),
            ("allow a.test 443", "/a"),
            ("allow a.test 80", "/c"),
        ];
        let rules = tidy_rules(rules.map(|(text, path)| with_path(text, path)).into()).draft.rules;
        let rules: Vec<String> = rules.iter().map(ToString::to_string).collect();
        assert_eq!(rules, ["allow a.test on 443 for /a, /b", "allow a.test on 80 for /c"]);
    }

    #[test]
    fn a_wildcard_does_not_replace_a_rule_for_other_addresses() {
        for domain in ["a.test", "x.a.test"] {
            let mut private = rule("allow a.test");
            private.target =
                Target::Name { pattern: domain.parse().unwrap(), within: vec!["10.0.0.0/8".parse().unwrap()] };
            let rules = tidy_rules(vec![rule("allow *.a.test"), rule("allow a.test"), private]).draft.rules;
            assert!(rules.iter().any(|rule| !within(rule).is_empty()), "{domain}");
        }
    }

    #[test]
    fn a_rule_with_an_option_is_neither_merged_nor_removed() {
        let mut exempt = rule("allow x.a.test 443");
        exempt.inspect = false;
        let rules = tidy_rules(vec![rule("allow *.a.test"), rule("allow x.a.test 80"), exempt]).draft.rules;
        let rules: Vec<_> = rules.iter().map(|rule| (rule.ports.is_all(), rule.inspect)).collect();
        assert_eq!(rules, [(true, true), (false, false)]);
    }
}
