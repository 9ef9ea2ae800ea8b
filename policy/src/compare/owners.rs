//! Finds the owners of the rules that allow a destination, and the rules whose `owner` differs between two policies.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::setting::Setting;
use crate::addresses::{AddressSet, PortSet, Region};
use crate::evaluator::Evaluator;
use crate::model::{Action, PodSelector, Rule, RuleMeaning, Target};

pub type OwnerNames = BTreeSet<String>;

/// The allow rules of a policy that have an `owner`. The default value knows no owner.
#[derive(Default)]
pub struct Owners<'a> {
    /// This is `None` if no domain rule has an owner.
    policy: Option<&'a Evaluator>,
    regions: Vec<(&'a String, Region)>,
    pods: HashMap<PodSelector, Vec<(&'a String, &'a PortSet)>>,
}

impl<'a> Owners<'a> {
    pub fn new(policy: &'a Evaluator) -> Self {
        let (mut owners, mut parts) = (Self::default(), BTreeMap::<_, Vec<_>>::new());
        for (id, rule) in policy.rules().filter(|(_, rule)| rule.action == Action::Allow) {
            let Some(owner) = &rule.owner else { continue };
            match &rule.target {
                Target::Name { .. } => owners.policy = Some(policy),
                Target::Addresses { .. } => {
                    parts.entry(owner).or_default().push((policy.addresses(id), rule.ports.clone()))
                }
                Target::Pods(pods) => {
                    let namespace = pods.namespace.as_deref().or(policy.compiled().namespace()).map(str::to_owned);
                    let pods = PodSelector { namespace, labels: pods.labels.clone() };
                    owners.pods.entry(pods).or_default().push((owner, &rule.ports));
                }
            }
        }
        owners.regions = parts.into_iter().map(|(owner, parts)| (owner, Region::from_parts(parts))).collect();
        owners
    }

    pub fn of_domain(&self, name: &str, ports: &PortSet) -> OwnerNames {
        let Some(policy) = self.policy else { return OwnerNames::new() };
        let rules = policy.lookup(name).allows.into_iter().filter_map(|id| policy.rule(id));
        rules.filter(|rule| rule.ports.overlaps(ports)).filter_map(|rule| rule.owner.clone()).collect()
    }

    pub fn of_addresses(&self, addresses: &AddressSet, ports: &PortSet) -> OwnerNames {
        let overlapping = self.regions.iter().filter(|(_, region)| region.overlaps(addresses, ports));
        overlapping.map(|(owner, _)| String::clone(owner)).collect()
    }

    pub fn of_pods(&self, pods: &PodSelector, ports: &PortSet) -> OwnerNames {
        let overlapping = self.pods.get(pods).into_iter().flatten().filter(|(_, listed)| listed.overlaps(ports));
        overlapping.map(|(owner, _)| String::clone(owner)).collect()
    }
}

/// Returns a row for each rule that is in both policies, apart from its `expires`, and has different owners in them.
pub fn owner_changes<'a>(old: &'a Evaluator, new: &'a Evaluator) -> Vec<Setting> {
    fn key(rule: &Rule) -> RuleMeaning<'_> {
        RuleMeaning { expires: None, ..rule.meaning() }
    }
    let [before, mut after] = [old, new].map(|policy| {
        let mut owners: HashMap<RuleMeaning<'_>, BTreeSet<&str>> = HashMap::new();
        policy.rules().for_each(|(_, rule)| owners.entry(key(rule)).or_default().extend(rule.owner.as_deref()));
        owners
    });
    let list = |owners: &BTreeSet<&str>| match owners.is_empty() {
        true => "none".to_owned(),
        false => owners.iter().copied().collect::<Vec<_>>().join(", "),
    };
    let change = |rule: &'a Rule| {
        let (old, new) = (before.get(&key(rule))?, after.remove(&key(rule))?);
        (*old != new).then(|| Setting {
            key: "owner",
            old: format!("{rule:#}: {}", list(old)),
            new: list(&new),
            widens: false,
        })
    };
    new.rules().map(|(_, rule)| rule).filter_map(change).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compare::reach::Reach;
    use crate::compare::test_policies::with_rules;

    #[test]
    fn each_row_has_the_owners_of_the_rules_that_allow_it() {
        let policy = with_rules(
            "{action: allow, target: '*.a.test', ports: [443], owner: web},
             {action: allow, target: x.a.test, ports: [22], owner: ops},
             {action: allow, target: 198.51.100.0/24, ports: [5432], owner: data},
             {action: allow, target: 203.0.113.0/24, ports: [5432]},
             {action: allow, pods: {labels: {app: db}}, ports: [80], owner: db}",
        );
        let rows = Reach::beyond(&policy, None).unwrap().rows_with_owners(&policy);
        let owned = rows.iter().filter(|(.., owners)| !owners.is_empty());
        assert_eq!(
            owned.map(|(to, _, owners)| format!("{to} {owners:?}")).collect::<Vec<_>>(),
            [
                r#"a.test {"web"}"#,
                r#"*.a.test (except x.a.test) {"web"}"#,
                r#"x.a.test {"ops", "web"}"#,
                r#"198.51.100.0/24 {"data"}"#,
                r#"pods app=db in the policy's namespace {"db"}"#,
            ]
        );
    }

    #[test]
    fn only_a_rule_that_both_policies_have_can_change_its_owner() {
        let changes = |old: &str, new: &str| {
            let [old, new] = [old, new].map(|keys| with_rules(&format!("{{action: allow, {keys}}}")));
            owner_changes(&old, &new).iter().map(|row| format!("{} -> {}", row.old, row.new)).collect::<Vec<_>>()
        };
        assert_eq!(changes("target: a.test", "target: a.test, owner: web"), ["allow a.test: none -> web"]);
        assert_eq!(changes("target: a.test, owner: web", "target: b.test, owner: ops"), [""; 0]);
        assert_eq!(changes("target: a.test, owner: web", "target: a.test, owner: web"), [""; 0]);
    }
}
