//! The ES module: the policy's data, then the files of `js/` joined into one.

use egress_policy::{Diagnostic, Evaluator, Sets};

use super::literal::literal;
use super::{View, data};

pub const TYPES: &str = include_str!("js/egress-shim.d.mts");

/// Each stands after those that it imports. Their top-level names differ, since they come to share one scope.
const PARTS: [&str; 10] = [
    include_str!("js/addresses.mjs"),
    include_str!("js/paths.mjs"),
    include_str!("js/requests.mjs"),
    include_str!("js/names.mjs"),
    include_str!("js/decide.mjs"),
    include_str!("js/lists.mjs"),
    include_str!("js/guard.mjs"),
    include_str!("js/fetch.mjs"),
    include_str!("js/wrappers.mjs"),
    include_str!("js/install.mjs"),
];

pub fn text(view: &View, sets: &Sets) -> Result<String, Diagnostic> {
    let mut bare = view.evaluator.compiled().clone();
    bare.policy.rules.clear();
    let bare = Evaluator::new(bare)?;
    let rules = literal(&data::rules(view), 0);
    let context = literal(&data::list_context(&View::new(&bare), sets), 0);
    let parts: String = PARTS.into_iter().map(without_module_syntax).collect();
    Ok(format!(
        "\
// Written by `egress-compile shim`. To change it, edit the policy and compile it again.
// Code in the same page can get round a shim: `egress-compile shim -o csp` prints what the browser itself enforces.

/** @type {{Rules}} */
const RULES = {rules};

/** Holds this page's or process's requests to the rules above. `egress-compile shim -o types` declares it. */
export function install(options) {{
  return installRules(RULES, LIST_CONTEXT, options);
}}
{parts}
/** @type {{ListContext}} */
const LIST_CONTEXT = {context};
"
    ))
}

fn without_module_syntax(part: &str) -> String {
    let lines = part.lines().filter(|line| !line.starts_with("import ") && !line.starts_with("/** @import "));
    let text: String = lines.map(|line| format!("{}\n", line.strip_prefix("export ").unwrap_or(line))).collect();
    format!("\n// {}\n{}", "-".repeat(117), text.replace("\n\n\n", "\n\n"))
}
