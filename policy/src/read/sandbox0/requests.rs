//! Reads the parts of sandbox0's format that concern HTTP requests: credential bindings, credential rules and protocol
//! rules.

use super::values::too_many_overlaps;
use super::{bindings, credential_order, credential_rules, protocol_order, protocol_rules};
use crate::diagnostics::Diagnostics;
use crate::model::Policy;
use crate::read::fields::{Fields, repeated_key_error};
use crate::read::{credentials, value};

/// The keys of `egress` that this module reads.
pub(super) const EGRESS_KEYS: [&str; 3] = ["rules", "credentialRules", "protocolRules"];
/// Adds credentials and request rules to a policy whose traffic rules have been read. `top` is the policy's top-level
/// map.
pub(super) fn amend(policy: &mut Policy, top: &Fields<'_>, egress: Option<&Fields<'_>>, diagnostics: &mut Diagnostics) {
    let bindings = bindings::read(top, diagnostics);
    let Some(egress) = egress else { return };
    if let Some((first, again)) = egress.non_null("rules").zip(egress.non_null("credentialRules")) {
        diagnostics.push(repeated_key_error("credentialRules", first, again));
    }
    if let Some(list) = egress.non_null("rules").or(egress.non_null("credentialRules")) {
        let items = credentials::limited_list(list, diagnostics).iter();
        let rules: Vec<_> = items.filter_map(|item| credential_rules::read(item, &bindings, diagnostics)).collect();
        let translated = credential_order::translate(&rules, policy.wildcard_apex).unwrap_or_else(|| {
            diagnostics.push(too_many_overlaps(list));
            rules.iter().filter_map(|rule| rule.credential().cloned()).collect()
        });
        policy.credentials.extend(translated);
    }
    if let Some(list) = egress.non_null("protocolRules") {
        let items = value::list(list, diagnostics).iter();
        let rules: Vec<_> = items.filter_map(|item| protocol_rules::read(item, diagnostics)).collect();
        // Protocol rules restrict traffic that is already allowed, so they must come before every traffic rule.
        let first = protocol_order::translate(&rules, policy, list, diagnostics);
        policy.rules.splice(0..0, first);
    }
}
