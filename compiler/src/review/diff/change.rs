//! Compares two versions of a policy, and matches up the policies of two folders.

use std::collections::{BTreeMap, BTreeSet};

use egress_policy::compare::{self, OwnerNames, Reach, Setting};
use egress_policy::{Code, Diagnostic, Diagnostics, Evaluator, Expiry, Time, labels, write};

use super::{claims, layout};

/// The namespace and name of a policy.
type Identity<'a> = (Option<&'a str>, &'a str);

#[derive(Clone, Copy)]
pub struct Options {
    /// The policies are compared from this time on.
    pub time: Time,
    /// This is false if a side is compiled, because a compiled policy does not record owners.
    pub compares_owners: bool,
}

/// The difference between two versions of one policy. `old` is `None` for an added policy, and `new` for a removed one.
pub struct Change<'a> {
    pub old: Option<&'a Evaluator>,
    pub new: Option<&'a Evaluator>,
    pub label: String,
    /// The difference at [`Options::time`], and then after each later expiry of a rule in either version.
    pub stages: Vec<Stage>,
}

/// The difference during a period in which no rule expires.
#[derive(Default)]
pub struct Stage {
    /// This is `None` for the first stage.
    pub after: Option<Expiry>,
    pub gained: Reach,
    /// The destination, the ports and the owners of each row of `gained`.
    pub gained_rows: Vec<(String, String, OwnerNames)>,
    pub lost: Reach,
    pub settings: Vec<Setting>,
}

impl Stage {
    fn between(old: Option<&Evaluator>, new: Option<&Evaluator>) -> Result<Self, Diagnostic> {
        let mut stage = Self::default();
        if let Some(new) = new {
            stage.gained = Reach::beyond(new, old)?;
            stage.gained_rows = stage.gained.rows_with_owners(new);
        }
        if let Some(old) = old {
            stage.lost = Reach::beyond(old, new)?;
        }
        if let Some((old, new)) = old.zip(new) {
            stage.settings = settings(old, new);
            stage.settings.extend(layout::changes(old, new));
            stage.settings.extend(claims::changes(old, new));
            stage.settings.extend(compare::exemption_change(old, new)?);
            stage.settings.extend(compare::protocol_change(old, new));
            stage.settings.extend(compare::request_changes(old, new));
        }
        Ok(stage)
    }

    fn has_destinations(&self) -> bool {
        !self.gained.is_empty() || !self.lost.is_empty()
    }
}

impl<'a> Change<'a> {
    /// Returns `None` if the two versions mean the same, now and at every later time.
    pub fn between(
        old: Option<&'a Evaluator>,
        new: Option<&'a Evaluator>,
        options: Options,
    ) -> Result<Option<Self>, Diagnostic> {
        let Some(latest) = new.or(old) else { return Ok(None) };
        // Comparing after each expiry is slow, and most policies in a folder have not changed.
        let as_written = |policy: &Evaluator| write::compiled(policy.compiled());
        if old
            .zip(new)
            .is_some_and(|(old, new)| old.compiled().next_expiry().is_some() && as_written(old) == as_written(new))
        {
            return Ok(None);
        }
        let at = |time| -> Result<[Option<Evaluator>; 2], Diagnostic> {
            Ok([old.map(|old| old.at(time)).transpose()?, new.map(|new| new.at(time)).transpose()?])
        };
        let [before, after] = at(options.time)?;
        let mut stages = vec![Stage::between(before.as_ref(), after.as_ref())?];
        let current: Vec<&Evaluator> = before.iter().chain(&after).collect();
        let expiries = compare::expiries(&current, &current);
        for expiry in expiries.iter().flatten() {
            let [before, after] = at(expiry.end())?;
            stages.push(Stage { after: Some(*expiry), ..Stage::between(before.as_ref(), after.as_ref())? });
        }
        let owners =
            old.zip(new).filter(|_| options.compares_owners).map(|(old, new)| compare::owner_changes(old, new));
        let too_many = expiries.is_none().then(|| Setting::too_many("expires"));
        let timeless: Vec<Setting> = too_many.into_iter().chain(owners.into_iter().flatten()).collect();
        stages.iter_mut().for_each(|stage| stage.settings.extend(timeless.iter().cloned()));

        let differs = stages.iter().any(|stage| stage.has_destinations() || !stage.settings.is_empty());
        Ok((differs || old.is_some() != new.is_some()).then(|| Self { old, new, label: label(latest), stages }))
    }

    /// Whether some pod may reach more, now or later. Removing a policy counts, because its pods may be unrestricted.
    pub fn widens(&self) -> bool {
        let widens = |stage: &Stage| !stage.gained.is_empty() || stage.settings.iter().any(|setting| setting.widens);
        self.new.is_none() || self.stages.iter().any(widens)
    }

    pub fn changes_only_owners(&self) -> bool {
        let is_owner = |setting: &Setting| setting.key == "owner";
        self.stages.iter().all(|stage| !stage.has_destinations() && stage.settings.iter().all(is_owner))
    }
}

/// Returns a policy's `name`, or `namespace/name` if it has a namespace.
pub fn label(policy: &Evaluator) -> String {
    match identity(policy) {
        (Some(namespace), name) => format!("{namespace}/{name}"),
        (None, name) => name.to_owned(),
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
            ("explainDenials", compiled.policy.explain_denials.to_string()),
            ("logPaths", compiled.policy.log_paths.to_string()),
        ]
    };
    let changed = values(old).into_iter().zip(values(new)).filter(|(old, new)| old != new);
    let setting = |((key, old), (_, new)): ((&'static str, String), (_, String))| {
        // Selecting different pods always widens: some pods lose the policy's restrictions, or others gain what it
        // allows.
        let widens = !matches!(
            (key, new.as_str()),
            ("audit", "false") | ("inspect", "true") | ("decrypt", "all") | ("explainDenials" | "logPaths", _)
        );
        Setting { key, old, new, widens }
    };
    let mut settings: Vec<Setting> = changed.map(setting).collect();
    // Request rules and credentials turn on inspection, so removing the last one turns it off. That matters only if
    // some domain is left to inspect.
    if old.inspects() && !new.inspects() && !old.compiled().policy.inspect {
        settings.retain(|setting| setting.key != "inspect" || compare::has_inspectable_domains(new));
    }
    settings
}

/// Pairs the old and new policies by namespace and name, and returns the pairs that differ.
pub fn by_name<'a>(
    old: &'a [Evaluator],
    new: &'a [Evaluator],
    options: Options,
    diagnostics: &mut Diagnostics,
) -> Vec<Change<'a>> {
    let [old, new] = [old, new].map(|policies| by_identity(policies, diagnostics));
    let identities: BTreeSet<&Identity<'a>> = old.keys().chain(new.keys()).collect();
    let change =
        |identity: &Identity<'a>| Change::between(old.get(identity).copied(), new.get(identity).copied(), options);
    identities.into_iter().filter_map(|identity| diagnostics.take(change(identity)).flatten()).collect()
}

/// Indexes policies by namespace and name, and reports an error for each one that has the same as another.
pub fn by_identity<'a>(
    policies: impl IntoIterator<Item = &'a Evaluator>,
    diagnostics: &mut Diagnostics,
) -> BTreeMap<Identity<'a>, &'a Evaluator> {
    let mut found = BTreeMap::new();
    for evaluator in policies {
        if let Some(other) = found.insert(identity(evaluator), evaluator) {
            let message = format!("two policies are named `{}`", evaluator.compiled().name());
            let error = Diagnostic::error(Code::Conflict, message).at(&evaluator.compiled().policy.location, "");
            let help = "give each policy its own `name` or `namespace`";
            diagnostics.push(error.at(&other.compiled().policy.location, "the other policy").help(help));
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::review::test_policies::{evaluator, with_rules};

    const OPTIONS: Options = Options { time: Time::MAX, compares_owners: true };

    /// Returns what was gained and what was lost, as `destination ports`.
    fn gained_and_lost(old: &str, new: &str) -> [Vec<String>; 2] {
        let (old, new) = (with_rules(old), with_rules(new));
        let change = Change::between(Some(&old), Some(&new), OPTIONS).unwrap().unwrap().stages.remove(0);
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
        let widens = |old, new| {
            Change::between(Some(&evaluator(old)), Some(&evaluator(new)), OPTIONS).unwrap().unwrap().widens()
        };
        assert_eq!([widens("{}", "audit: true"), widens("audit: true", "{}")], [true, false]);
        assert_eq!([widens("inspect: true", "{}"), widens("{}", "inspect: true")], [true, false]);
    }
}
