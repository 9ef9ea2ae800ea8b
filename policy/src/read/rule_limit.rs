//! Enforces the limit on the number of rules in a policy.

use crate::diagnostics::{Code, Diagnostic, Diagnostics, Location};
use crate::model::MAX_RULES;

/// Reports more rules than a policy may have.
pub(super) fn within_limit(count: usize, location: &Location, diagnostics: &mut Diagnostics) -> bool {
    if count > MAX_RULES {
        let error = Diagnostic::error(Code::Limit, "the policy has more than 100,000 rules").at(location, "");
        diagnostics.push(error.help("replace lists of names with wildcards, and lists of addresses with CIDRs"));
    }
    count <= MAX_RULES
}
