//! Pieces of CEL that the mutations for both layouts use.

use egress_policy::CompiledPolicy;

/// Returns the key by which the expressions look up a policy: its namespace, which may be empty, and its name.
pub(super) fn policy_key(policy: &CompiledPolicy) -> String {
    format!("{}/{}", policy.namespace().unwrap_or_default(), policy.name())
}

/// Returns patches that remove each item `c` of a list for which `should_remove` is true. They create the list if it is
/// absent.
///
/// Items are removed from the end, so that no removal shifts the next one. CEL has `reverse` only from Kubernetes 1.36.
pub(super) fn remove_items(list: &str, should_remove: &str) -> String {
    format!(
        "(size(variables.{list}) == 0 ? [JSONPatch{{op: 'add', path: '/spec/{list}', value: []}}] : []) +\n\
         variables.{list}.transformList(i, x, size(variables.{list}) - 1 - i).map(i,\n  \
         [variables.{list}[i]].exists(c, {should_remove}),\n  \
         JSONPatch{{op: 'remove', path: '/spec/{list}/' + string(i)}})"
    )
}
