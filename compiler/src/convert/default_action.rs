//! Settles the default action of a joined draft whose sources leave it to other policies.
//!
//! A Cilium policy that does not turn default deny on says nothing about other traffic. Its pods usually get their
//! default deny from another file, so default allow is never inferred from it.

use egress_policy::{Action, Code, Diagnostic};

use super::draft::Draft;

/// `flag` is the value of `--default`, which the reader has already assumed for the draft.
pub fn settle(mut draft: Draft, flag: Option<Action>) -> Result<Draft, Diagnostic> {
    let Some(location) = draft.unstated_default.take().filter(|_| !draft.allows_everything) else { return Ok(draft) };
    match (flag, &draft.layer_7_rule) {
        (None, _) => {
            let message = "this policy does not turn default deny on, so it does not say what happens to other traffic";
            let help = "convert it together with the file that has the default deny for these pods, or pass \
                        `--default deny`; if no policy denies by default, pass `--default allow`";
            return Err(Diagnostic::error(Code::Unsupported, message).at(&location, "").help(help));
        }
        (Some(Action::Allow), Some(rule)) => {
            let message = "this layer 7 rule can block traffic without a default deny, and default allow would not";
            let help = "pass `--default deny`, or remove the rule from the source";
            return Err(Diagnostic::error(Code::Unsupported, message).at(rule, "").help(help));
        }
        (Some(Action::Allow), None) => {
            draft.remark(
                "The source does not state a default action. `--default allow` allows every public destination.",
            );
            draft.warn_narrowed(&location, "private IP addresses and most pods remain blocked under default allow");
        }
        (Some(Action::Deny), _) => {
            draft.remark("The source does not state a default action. `--default deny` blocks all other traffic.");
        }
    }
    Ok(draft)
}
