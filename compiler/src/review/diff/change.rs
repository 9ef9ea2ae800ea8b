//! Compares two versions of a policy, and matches up the policies of two folders.

use std::collections::BTreeMap;

use egress_policy::compare::{self, Reach, Setting};
use egress_policy::{Code, Diagnostic, Diagnostics, Evaluator, labels};

use super::layout;

/// The namespace and name of a policy.
type Identity<'a> = (Option<&'a str>, &'a str);

/// The difference between two versions of one policy. `old` is `None` for an added policy, and `new` for a removed one.
pub struct Change<'a> {
    pub old: Option<&'a Evaluator>,
    pub new: Option<&'a Evaluator>,
    /// The policy's `name`, or `namespace/name` if it has a namespace.
    pub label: String,
    pub gained: Reach,
    pub lost: Reach,
    pub settings: Vec<Setting>,
}

impl<'a> Change<'a> {
    /// Returns `None` if the two versions mean the same.
    pub fn between(old: Option<&'a Evaluator>, new: Option<&'a Evaluator>) -> Result<Option<Self>, Diagnostic> {
        let Some(latest) = new.or(old) else { return Ok(None) };
        let label = match identity(latest) {
            (Some(namespace), name) => format!("{namespace}/{name}"),
            (None, name) => name.to_owned(),
        };
        let beyond = |policy: Option<&Evaluator>, other| {
            policy.map_or_else(|| Ok(Reach::default()), |policy| Reach::beyond(policy, other))
        };
        let (gained, lost) = (beyond(new, old)?, beyond(old, new)?);
        let settings = match old.zip(new) {
            Some((old, new)) => settings(old, new)
                .into_iter()
                .chain(layout::changes(old, new))
                .chain(compare::exemption_change(old, new)?)
                .chain(compare::request_changes(old, new))
                .collect(),
            None => Vec::new(),
        };
        let same = old.is_some() == new.is_some() && gained.is_empty() && lost.is_empty() && settings.is_empty();
        Ok((!same).then_some(Self { old, new, label, gained, lost, settings }))
    }

    /// Whether some pod may now reach more. Removing a policy counts, because its pods may now be unrestricted.
    pub fn widens(&self) -> bool {
        self.new.is_none() || !self.gained.is_empty() || self.settings.iter().any(|setting| setting.widens)
    }
}

fn identity(evaluator: &Evaluator) -> Identity<'_> {
    (evaluator.compiled().namespace(), evaluator.compiled().name())
}

fn settings(old: &Evaluator, new: &Evaluator) -> Vec<Setting> {
    let values = |evaluator: &Evaluator| {
        let (compiled, selector) = (evaluator.compiled(), evaluator.compiled().pod_selector());
        [
            ("namespace", compiled.namespace().unwrap_or("none").to_owned()),
            ("podSelector", if selector.is_empty() { "every pod".to_owned() } else { labels::show(&selector) }),
            ("audit", compiled.policy.audit.is_some().to_string()),
            ("inspect", evaluator.inspects().to_string()),
            ("decrypt", compiled.policy.decrypt.as_str().to_owned()),
        ]
    };
    let changed = values(old).into_iter().zip(values(new)).filter(|(old, new)| old != new);
    let setting = |((key, old), (_, new)): ((&'static str, String), (_, String))| {
        // Selecting different pods always widens: some pods lose the policy's restrictions, or others gain what it
        // allows.
        let widens = !matches!((key, new.as_str()), ("audit", "false") | ("inspect", "true") | ("decrypt", "all"));
        Setting { key, old, new, widens }
    };
    changed.map(setting).collect()
}

/// Pairs the old and new policies by namespace and name, and returns the pairs that differ.
pub fn by_name<'a>(old: &'a [Evaluator], new: &'a [Evaluator], diagnostics: &mut Diagnostics) -> Vec<Change<'a>> {
    let mut pairs: BTreeMap<Identity<'a>, (Option<&Evaluator>, Option<&Evaluator>)> = BTreeMap::new();
    for (is_new, evaluator) in old.iter().map(|policy| (false, policy)).chain(new.iter().map(|policy| (true, policy))) {
        let pair = pairs.entry(identity(evaluator)).or_default();
        if let Some(other) = if is_new { &mut pair.1 } else { &mut pair.0 }.replace(evaluator) {
            let message = format!("two policies are named `{}`", evaluator.compiled().name());
            let error = Diagnostic::error(Code::Conflict, message).at(&evaluator.compiled().policy.location, "");
            let help = "give each policy its own `name` or `namespace`";
            diagnostics.push(error.at(&other.compiled().policy.location, "the other policy").help(help));
        }
    }
    pairs.into_values().filter_map(|(old, new)| diagnostics.take(Change::between(old, new)).flatten()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::review::test_policies::{evaluator, with_rules};

    /// Returns what was gained and what was lost, as `destination ports`.
    fn gained_and_lost(old: &str, new: &str) -> [Vec<String>; 2] {
        let (old, new) = (with_rules(old), with_rules(new));
        let change = Change::between(Some(&old), Some(&new)).unwrap().unwrap();
        [change.gained, change.lost]
            .map(|reach| reach.rows().iter().map(|(_, to, ports)| format!("{to} {ports}")).collect())
    }

    #[test]
    fn widening_a_domain_to_a_wildcard_gains_only_the_other_subdomains() {
        let [gained, lost] = gained_and_lost(
            "{action: allow, target: x.a.test, ports: [443]}",
            "{action: allow, target: '*.a.test', ports: [443]}",
        );
        assert_eq!(gained, ["a.test 443", "*.a.test (except x.a.test) 443"]);
        assert!(lost.is_empty());
    }

    #[test]
    fn moving_an_ip_range_gains_and_loses_only_the_parts_that_differ() {
        let rule = |range, port| format!("{{action: allow, target: {range}, ports: [{port}]}}");
        let [gained, lost] = gained_and_lost(&rule("198.51.100.0/24", "22"), &rule("198.51.100.0/25", "22, 80"));
        assert_eq!([gained, lost], [["198.51.100.0/25 80"], ["198.51.100.128/25 22"]]);
    }

    #[test]
    fn a_narrower_pod_selector_gains_only_new_ports() {
        let rule = |labels, ports| {
            format!("{{action: allow, pods: {{namespace: data, labels: {{{labels}}}}}, ports: [{ports}]}}")
        };
        let [gained, lost] = gained_and_lost(&rule("app: db", "80"), &rule("app: db, role: main", "80, 90"));
        assert_eq!([gained, lost], [["pods app=db,role=main in data 90"], ["pods app=db in data 80"]]);
    }

    #[test]
    fn a_setting_widens_only_in_its_unsafe_direction() {
        let widens =
            |old, new| Change::between(Some(&evaluator(old)), Some(&evaluator(new))).unwrap().unwrap().widens();
        assert_eq!([widens("{}", "audit: true"), widens("audit: true", "{}")], [true, false]);
        assert_eq!([widens("inspect: true", "{}"), widens("{}", "inspect: true")], [true, false]);
    }
}
