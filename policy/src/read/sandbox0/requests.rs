//! Reads what sandbox0's format says of requests: credential bindings and their rules, and HTTP protocol rules.

use super::values::too_many;
use super::{bindings, credential_order, credential_rules, protocol_order, protocol_rules};
use crate::diagnostics::Diagnostics;
use crate::model::Policy;
use crate::read::fields::{Fields, repeated};
use crate::read::{credentials, value};

/// The keys of `egress` that are read here.
pub(super) const EGRESS_KEYS: [&str; 3] = ["rules", "credentialRules", "protocolRules"];
/// Adds to a policy whose traffic rules have been read. `top` is the policy's map, and `egress` the one under it.
pub(super) fn amend(policy: &mut Policy, top: &Fields<'_>, egress: Option<&Fields<'_>>, diagnostics: &mut Diagnostics) {
    let bindings = bindings::read(top, diagnostics);
    let Some(egress) = egress else { return };
    if let Some((first, again)) = egress.non_null("rules").zip(egress.non_null("credentialRules")) {
        diagnostics.push(repeated("credentialRules", first, again));
    }
    if let Some(list) = egress.non_null("rules").or(egress.non_null("credentialRules")) {
        let items = credentials::bounded(list, diagnostics).iter();
        let rules: Vec<_> = items.filter_map(|item| credential_rules::read(item, &bindings, diagnostics)).collect();
        let translated = credential_order::translate(&rules, policy.wildcard_apex).unwrap_or_else(|| {
            diagnostics.push(too_many(list));
            rules.iter().filter_map(|rule| rule.credential().cloned()).collect()
        });
        policy.credentials.extend(translated);
    }
    if let Some(list) = egress.non_null("protocolRules") {
        let items = value::list(list, diagnostics).iter();
        let rules: Vec<_> = items.filter_map(|item| protocol_rules::read(item, diagnostics)).collect();
        // They apply to traffic that is allowed, so they stand before every traffic rule.
        let first = protocol_order::translate(&rules, policy, list, diagnostics);
        policy.rules.splice(0..0, first);
    }
}
