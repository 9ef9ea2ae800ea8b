//! Enforces the limit on the number of rules in a policy.

use crate::diagnostics::{Code, Diagnostic, Diagnostics, Location};
use crate::model::MAX_RULES;

/// Returns whether `count` rules are within the limit, and reports an error if not.
pub(super) fn within_limit(count: usize, location: &Location, diagnostics: &mut Diagnostics) -> bool {
    if count > MAX_RULES {
        let error = Diagnostic::error(Code::Limit, "the policy has more than 100,000 rules").at(location, "");
        diagnostics
            .push(error.help("replace long lists of domains with wildcards, and lists of IP addresses with CIDRs"));
    }
    count <= MAX_RULES
}
