//! Lists what a policy allows beyond a ceiling, which is another policy.

use std::collections::HashSet;

use super::reach::Reach;
use super::setting::Setting;
use super::{decryption, inspection, requests, timeline};
use crate::diagnostics::Diagnostic;
use crate::evaluator::{Evaluator, Verdict};

/// Returns the rows, as `diff` words them, of everything that `policy` allows and `ceiling` does not. The policy is
/// within the ceiling only if the result is `Ok` and empty.
///
/// A policy's name, namespace, `podSelector`, layout and credentials are never an excess. No clock is read: a rule
/// with `expires` counts even if it has ended, and a policy may not outlast the ceiling's rule that covers it.
pub fn excess(policy: &Evaluator, ceiling: &Evaluator) -> Result<Vec<String>, Diagnostic> {
    let ceiling = in_place_of(policy, ceiling)?;
    let mut rows = excess_as_written(policy, &ceiling)?;
    // The policy's own expiries only narrow it, so a new excess can begin only when a rule of the ceiling ends.
    let Some(expiries) = timeline::expiries(&[&ceiling], &[policy, &ceiling]) else {
        rows.push(row(Setting::too_many("expires")));
        return Ok(rows);
    };
    let mut listed: HashSet<String> = rows.iter().cloned().collect();
    for expiry in expiries {
        let later = excess_as_written(&policy.at(expiry.end())?, &ceiling.at(expiry.end())?)?;
        let period = timeline::Period { after: Some(expiry), until: None };
        rows.extend(later.into_iter().filter(|row| listed.insert(row.clone())).map(|row| format!("{row}  {period}")));
    }
    Ok(rows)
}

fn row(Setting { key, old, new, .. }: Setting) -> String {
    format!("~ {key}  {old} -> {new}")
}

/// Compares the policies while all of their rules are in force.
fn excess_as_written(policy: &Evaluator, ceiling: &Evaluator) -> Result<Vec<String>, Diagnostic> {
    let reach = Reach::beyond(policy, Some(ceiling))?;
    let audits_beyond = policy.default_verdict() == Verdict::WouldBlock && !ceiling.default_verdict().passes();
    let audit = Setting { key: "audit", old: false.to_string(), new: true.to_string(), widens: true };
    let settings = (audits_beyond && !reach.is_empty())
        .then_some(audit)
        .into_iter()
        .chain(inspection::excess(policy, ceiling)?)
        .chain(decryption::excess(policy, ceiling))
        .chain(requests::excess(policy, ceiling));
    Ok(settings.map(row).chain(reach.rows().into_iter().map(|(_, to, ports)| format!("+ {to}  {ports}"))).collect())
}

/// Gives the ceiling the policy's namespace and layout. They decide what a pod rule without a namespace means, and
/// whether the cluster's DNS is reachable.
fn in_place_of(policy: &Evaluator, ceiling: &Evaluator) -> Result<Evaluator, Diagnostic> {
    let (own, mut compiled) = (&policy.compiled().policy, ceiling.compiled().clone());
    compiled.policy.namespace = own.namespace.clone();
    compiled.policy.layout = own.layout.clone();
    compiled.policy.gateway = own.gateway.clone();
    ceiling.with_compiled(compiled)
}

#[cfg(test)]
mod tests;
