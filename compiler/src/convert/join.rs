//! Makes one draft of all that hold for the same pods, since a sidecar enforces one policy.

use std::collections::{BTreeMap, BTreeSet};

use egress_policy::{Action, Code, Diagnostic, labels};

use super::draft::{Draft, Scope};

/// Each is compared with every other.
const MAX_POLICIES: usize = 1000;

pub fn join(drafts: Vec<Draft>) -> Result<Vec<Draft>, Diagnostic> {
    let (mut joined, mut places) = (Vec::<Draft>::new(), BTreeMap::new());
    for draft in drafts {
        match places.get(&draft.scope).and_then(|place| joined.get_mut(*place)) {
            Some(first) if draft.scope != Scope::Job => {
                take_rules(first, &draft);
                first.warnings.extend(draft.warnings);
                draft.remarks.iter().for_each(|remark| first.remark(remark));
                first.sources.extend(draft.sources);
            }
            _ => {
                places.insert(draft.scope.clone(), joined.len());
                joined.push(draft);
            }
        }
    }
    if let Some(extra) = joined.get(MAX_POLICIES) {
        let error = Diagnostic::error(Code::Limit, "the input holds more than 1,000 policies").at(&extra.location, "");
        return Err(error.help("convert one namespace at a time"));
    }
    let mut complete = joined.iter().map(|draft| with_wider(draft, &joined)).collect::<Result<Vec<_>, _>>()?;
    name_apart(&mut complete);
    Ok(complete)
}

fn take_rules(draft: &mut Draft, other: &Draft) {
    draft.rules.extend(other.rules.iter().cloned());
    draft.port_denies.extend(other.port_denies.iter().cloned());
    draft.dns_rules.extend(other.dns_rules.iter().cloned());
    draft.closed_to_pods = draft.closed_to_pods.union(&other.closed_to_pods);
    draft.allows_everything |= other.allows_everything;
    if other.default == Action::Deny {
        draft.default = Action::Deny;
    }
}

/// The draft, with the rules of those that select all of its pods and more.
fn with_wider(draft: &Draft, all: &[Draft]) -> Result<Draft, Diagnostic> {
    let mut complete = draft.clone();
    let opens = draft.default == Action::Allow
        || draft.allows_everything
        || draft.rules.iter().any(|it| it.action == Action::Allow);
    for other in all.iter().filter(|other| other.scope != draft.scope) {
        let denies = other.rules.iter().any(|rule| rule.action == Action::Deny);
        // What is open by default is closed for the pods of any policy that denies by default.
        let closes_default = draft.default == Action::Allow && other.default == Action::Deny;
        if holds(&other.scope, &draft.scope) {
            take_rules(&mut complete, other);
            if let Some(name) = other.name.as_ref().filter(|_| !other.rules.is_empty()) {
                complete.remark(&format!("Includes the rules of `{name}`, which selects these pods too."));
            }
        } else if opens && (denies || closes_default) && may_share_pods(&other.scope, &draft.scope) {
            let error =
                Diagnostic::error(Code::Unsupported, "another policy denies something to only some of these pods");
            let help =
                "NetworkPolicies only add up; give the two selectors different values of one label, and convert again";
            return Err(error.at(&draft.location, "").at(&other.location, "that policy").help(help));
        }
    }
    Ok(complete)
}

fn holds(outer: &Scope, inner: &Scope) -> bool {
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

/// One job needs no name: its file's will do. Several policies need different ones.
fn name_apart(drafts: &mut [Draft]) {
    if let [only] = drafts {
        only.name = only.name.take().filter(|_| only.scope != Scope::Job);
        return;
    }
    let mut taken = BTreeSet::new();
    for draft in drafts {
        let namespace = if let Scope::Pods { namespace, .. } = &draft.scope { namespace.clone() } else { None };
        let wanted = draft.name.take().unwrap_or_else(|| crate::load::name_from_file(&draft.location.source));
        let stem: String = wanted.chars().take(56).collect();
        let mut names = [wanted].into_iter().chain((2..).map(|number| format!("{stem}-{number}")));
        draft.name = names.find(|name| taken.insert((namespace.clone(), name.clone())));
    }
}
