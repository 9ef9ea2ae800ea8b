//! Joins all drafts that apply to the same pods into one, because a sidecar enforces a single policy.

use std::collections::{BTreeMap, BTreeSet};

use egress_policy::{Action, Code, Diagnostic, labels};

use super::draft::{Draft, Scope};

/// Each draft is compared with every other one, so their number is limited.
const MAX_POLICIES: usize = 1000;

pub fn join(drafts: Vec<Draft>) -> Result<Vec<Draft>, Diagnostic> {
    let (mut joined, mut index_by_scope) = (Vec::<Draft>::new(), BTreeMap::new());
    for draft in drafts {
        match index_by_scope.get(&draft.scope).and_then(|index| joined.get_mut(*index)) {
            Some(first) if !matches!(draft.scope, Scope::Job | Scope::Standalone) => {
                add_rules_of(first, &draft);
                first.warnings.extend(draft.warnings);
                draft.remarks.iter().for_each(|remark| first.remark(remark));
                first.sources.extend(draft.sources);
            }
            _ => {
                index_by_scope.insert(draft.scope.clone(), joined.len());
                joined.push(draft);
            }
        }
    }
    if let Some(extra) = joined.get(MAX_POLICIES) {
        let error =
            Diagnostic::error(Code::Limit, "the input contains more than 1,000 policies").at(&extra.location, "");
        return Err(error.help("convert one namespace at a time"));
    }
    let mut complete =
        joined.iter().map(|draft| with_rules_of_wider_scopes(draft, &joined)).collect::<Result<Vec<_>, _>>()?;
    assign_unique_names(&mut complete);
    Ok(complete)
}

fn add_rules_of(draft: &mut Draft, other: &Draft) {
    draft.rules.extend(other.rules.iter().cloned());
    draft.port_denies.extend(other.port_denies.iter().cloned());
    draft.dns_rules.extend(other.dns_rules.iter().cloned());
    draft.ports_denied_to_pods = draft.ports_denied_to_pods.union(&other.ports_denied_to_pods);
    draft.layer_7_rule = draft.layer_7_rule.take().or_else(|| other.layer_7_rule.clone());
    draft.unstated_default = draft.unstated_default.take().filter(|_| other.unstated_default.is_some());
    draft.allows_everything |= other.allows_everything;
    if other.default == Action::Deny {
        draft.default = Action::Deny;
    }
}

/// Returns the draft with the rules of every other draft that selects all of its pods and more.
fn with_rules_of_wider_scopes(draft: &Draft, all: &[Draft]) -> Result<Draft, Diagnostic> {
    let mut complete = draft.clone();
    let allows_something = draft.default == Action::Allow
        || draft.allows_everything
        || draft.rules.iter().any(|rule| rule.action == Action::Allow);
    for other in all.iter().filter(|other| other.scope != draft.scope) {
        let denies = other.rules.iter().any(|rule| rule.action == Action::Deny);
        // If another policy denies by default, its pods lose what this policy allows by default.
        let closes_default = draft.default == Action::Allow && other.default == Action::Deny;
        if contains(&other.scope, &draft.scope) {
            add_rules_of(&mut complete, other);
            if let Some(name) = other.name.as_ref().filter(|_| !other.rules.is_empty()) {
                complete.remark(&format!("Includes the rules of `{name}`, which selects these pods too."));
            }
        } else if allows_something && (denies || closes_default) && may_share_pods(&other.scope, &draft.scope) {
            let error =
                Diagnostic::error(Code::Unsupported, "another policy denies something to only some of these pods");
            let help = "a NetworkPolicy cannot take away what another allows; give the two selectors different \
                        values of one label, and convert again";
            return Err(error.at(&draft.location, "").at(&other.location, "the other policy").help(help));
        }
    }
    Ok(complete)
}

/// Whether every pod of `inner` is also a pod of `outer`.
fn contains(outer: &Scope, inner: &Scope) -> bool {
    let (
        Scope::Pods { namespace, in_every_namespace, labels },
        Scope::Pods { namespace: other, in_every_namespace: other_everywhere, labels: narrower },
    ) = (outer, inner)
    else {
        return false;
    };
    (*in_every_namespace || (namespace == other && !other_everywhere)) && labels::selects(labels, narrower)
}

fn may_share_pods(a: &Scope, b: &Scope) -> bool {
    let (Scope::Pods { namespace, labels, .. }, Scope::Pods { namespace: other, labels: others, .. }) = (a, b) else {
        return false;
    };
    namespace.as_ref().zip(other.as_ref()).is_none_or(|(a, b)| a == b)
        && labels.iter().all(|(key, value)| others.get(key).is_none_or(|other| other == value))
}

/// Gives each of several policies a different name. A single job gets no name, so the policy is named after its file.
fn assign_unique_names(drafts: &mut [Draft]) {
    if let [only] = drafts {
        only.name = only.name.take().filter(|_| only.scope != Scope::Job);
        return;
    }
    let mut taken = BTreeSet::new();
    for draft in drafts {
        let namespace = if let Scope::Pods { namespace, .. } = &draft.scope { namespace.clone() } else { None };
        let wanted =
            draft.name.take().unwrap_or_else(|| crate::compile::policy::name_from_file(&draft.location.source));
        let stem: String = wanted.chars().take(56).collect();
        let mut names = [wanted].into_iter().chain((2..).map(|number| format!("{stem}-{number}")));
        draft.name = names.find(|name| taken.insert((namespace.clone(), name.clone())));
    }
}

#[cfg(test)]
mod tests {
    use egress_policy::{PortSet, Source};

    use super::*;
    use crate::convert::draft::domain_target;

    /// Builds a draft named `web` with one rule, for the pods in `namespace` that have `labels`.
    fn draft(namespace: &str, labels: &[(&str, &str)], action: Action, domain: &str) -> Draft {
        let location = Source::new("test.yaml", "").locate(0..0);
        let labels = labels.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect();
        let scope = Scope::Pods { namespace: Some(namespace.to_owned()), in_every_namespace: false, labels };
        let mut draft = Draft { name: Some("web".to_owned()), scope, ..Draft::new(&location, Action::Deny) };
        draft.add(action, domain_target(domain.parse().unwrap()), &PortSet::all(), &location);
        draft
    }

    fn joined(drafts: Vec<Draft>) -> Vec<String> {
        let describe = |draft: Draft| {
            let rules: Vec<String> = draft.rules.iter().map(ToString::to_string).collect();
            format!("{}: {}", draft.name.unwrap(), rules.join(", "))
        };
        join(drafts).unwrap().into_iter().map(describe).collect()
    }

    #[test]
    fn drafts_for_the_same_pods_become_one_and_other_namespaces_stay_separate() {
        let drafts = [("a", "x.test"), ("b", "y.test"), ("a", "z.test")]
            .map(|(namespace, domain)| draft(namespace, &[], Action::Allow, domain));
        assert_eq!(joined(drafts.into()), ["web: allow x.test, allow z.test", "web: allow y.test"]);
    }

    #[test]
    fn a_draft_gets_the_rules_of_one_that_selects_more_pods_and_names_are_made_unique() {
        let drafts =
            vec![draft("a", &[("app", "x")], Action::Allow, "x.test"), draft("a", &[], Action::Deny, "y.test")];
        assert_eq!(joined(drafts), ["web: allow x.test, deny y.test", "web-2: deny y.test"]);
    }

    #[test]
    fn a_deny_for_only_some_pods_of_another_draft_is_an_error() {
        let with_deny_for = |label| {
            join(vec![
                draft("a", &[("app", "x")], Action::Allow, "x.test"),
                draft("a", &[label], Action::Deny, "x.test"),
            ])
        };
        assert_eq!(with_deny_for(("role", "worker")).err().map(|error| error.code), Some(Code::Unsupported));
        assert!(with_deny_for(("app", "y")).is_ok());
    }
}
