//! Finds the HTTP requests that two policies treat differently, for the domains that have request rules or credentials.
//!
//! The domains, ports, addresses, methods and paths that the policies mention partition all requests into classes. One
//! representative request is evaluated for each class.

use std::collections::BTreeSet;

use super::budget::WorkBudget;
use super::reach::{at_addresses, reachable_public};
use super::request_scopes::{Handling, ScopeFinder};
use super::request_table::{PathRules, RequestTable};
use super::setting::Setting;
use super::{path_classes, request_domains};
use crate::addresses::PortSet;
use crate::diagnostics::printable;
use crate::evaluator::Evaluator;
use crate::model::Credential;

const MAX_ROWS: usize = 40;
/// The cost of evaluating one request, besides its rules, in rule visits.
const REQUEST_COST: usize = 5;
/// The cost of keeping one difference, in rule visits.
const DIFFERENCE_COST: usize = 50;
/// Represents any other method. No rule can contain it.
const OTHER: &str = "*";

/// Which differences to look for.
#[derive(Clone, Copy, PartialEq)]
enum Wanted {
    All,
    /// Only the requests that the second policy allows and the first blocks, on connections that both allow.
    NewlyAllowed,
}

/// What a policy does with a request.
#[derive(Clone, Copy)]
enum Outcome<'a> {
    Blocked,
    Allowed(Option<&'a Credential>),
}

impl<'a> Outcome<'a> {
    fn of(policy: &'a Evaluator, rules: &PathRules<'_>, method: &str, wanted: Wanted) -> Self {
        let ruling = rules.ruling(method);
        if !ruling.decision.verdict.passes() {
            return Self::Blocked;
        }
        let credential = ruling.credential.filter(|_| wanted == Wanted::All);
        Self::Allowed(credential.and_then(|index| policy.compiled().policy.credentials.get(index)))
    }

    /// Whether this outcome allows a request that `other` blocks, or adds a secret that `other` does not add.
    fn exceeds(self, other: Self) -> bool {
        match (self, other) {
            (Self::Blocked, _) | (Self::Allowed(None), Self::Allowed(_)) => false,
            (Self::Allowed(Some(a)), Self::Allowed(Some(b))) => {
                (&a.source, &a.headers, &a.query, &a.basic) != (&b.source, &b.headers, &b.query, &b.basic)
            }
            _ => true,
        }
    }

    fn text(self) -> String {
        match self {
            Self::Blocked => "blocked".to_owned(),
            Self::Allowed(None) => "allowed".to_owned(),
            Self::Allowed(Some(credential)) => format!("allowed with {} from {}", credential.name, credential.source),
        }
    }
}

/// A class of requests that two policies treat differently.
struct Difference<'a> {
    /// Whether no rule spells the method or the path this way. A variant is shown only if nothing else differs.
    is_variant: bool,
    method: String,
    path: String,
    before: Outcome<'a>,
    after: Outcome<'a>,
}

/// Returns a row for each class of requests whose verdict or credential differs. Rows that widen come first.
pub fn request_changes(old: &Evaluator, new: &Evaluator) -> Vec<Setting> {
    rows([old, new], Wanted::All, &WorkBudget::default())
}

/// Returns a row for each class of requests that `policy` allows and `ceiling` blocks, on a connection that both allow.
pub fn excess(policy: &Evaluator, ceiling: &Evaluator) -> Vec<Setting> {
    rows([ceiling, policy], Wanted::NewlyAllowed, &WorkBudget::default())
}

fn rows(policies: [&Evaluator; 2], wanted: Wanted, work: &WorkBudget) -> Vec<Setting> {
    let mut rows = Rows::default();
    let is_complete =
        !policies.iter().any(|policy| policy.decrypts()) || collect(policies, wanted, work, &mut rows).is_some();
    let more = (rows.widening.len() + rows.narrowing.len() + rows.left_out).saturating_sub(MAX_ROWS);
    let listed = rows.widening.into_iter().chain(rows.narrowing).take(MAX_ROWS);
    let more = (more > 0).then(|| Setting {
        key: "requests",
        old: format!("{more} more"),
        new: "changed".to_owned(),
        widens: false,
    });
    (!is_complete).then(|| Setting::too_many("requests")).into_iter().chain(listed).chain(more).collect()
}

#[derive(Default)]
struct Rows {
    widening: Vec<Setting>,
    narrowing: Vec<Setting>,
    left_out: usize,
}

/// Returns `None` if there are too many classes to compare.
fn collect(policies: [&Evaluator; 2], wanted: Wanted, work: &WorkBudget, rows: &mut Rows) -> Option<()> {
    let ports_of = |name: &str| PortSet::union_of(&policies.map(|policy| policy.request_ports(name)));
    let (mut finder, [_, new]) = (ScopeFinder::new(policies, work), policies);
    // Consecutive ports and domains often have the same rules, so the latest result is kept.
    let mut latest: Option<([Handling; 2], Vec<Difference<'_>>)> = None;
    for name in request_domains::names(policies, |name| !ports_of(name).is_empty())? {
        for (port, mut scopes) in finder.scopes(&name, &ports_of(&name))? {
            // A connection that only one policy allows has a row of its own. Its requests are listed as well only if
            // the whole port is gained or lost.
            let is_shared = |pair: &[Handling; 2]| !pair.contains(&Handling::Blocked);
            if wanted == Wanted::NewlyAllowed || scopes.keys().any(is_shared) {
                scopes.retain(|pair, _| is_shared(pair));
            }
            let depends_on_address = scopes.len() > 1;
            for (pair, addresses) in scopes {
                let known = latest.take().filter(|(known, _)| *known == pair).map(|(_, found)| found);
                let found = known.or_else(|| differences(policies, &pair, wanted, work))?;
                work.spend(found.len())?;
                for Difference { is_variant, method, path, before, after } in &found {
                    let widens = after.exceeds(*before);
                    let list = if widens { &mut rows.widening } else { &mut rows.narrowing };
                    if *is_variant && !list.is_empty() {
                        continue;
                    }
                    if list.len() == MAX_ROWS {
                        rows.left_out += 1;
                        continue;
                    }
                    let at = if depends_on_address {
                        at_addresses(&addresses, &reachable_public(new))
                    } else {
                        String::new()
                    };
                    let request = format!("{method} {}:{port}{path}{at} {}", name.replace('?', "*"), before.text());
                    let [old, new] = [request, after.text()].map(|text| escape_for_markdown(&text));
                    list.push(Setting { key: "request", old, new, widens });
                }
                latest = Some((pair, found));
            }
        }
    }
    Some(())
}

/// Compares the requests of one connection. The result is sorted by method and path, with the variants last.
fn differences<'a>(
    [old, new]: [&'a Evaluator; 2],
    [in_old, in_new]: &[Handling; 2],
    wanted: Wanted,
    work: &WorkBudget,
) -> Option<Vec<Difference<'a>>> {
    let mut found = Vec::new();
    for is_decoded in [false, true] {
        let tables =
            [RequestTable::new(old, in_old, is_decoded, work)?, RequestTable::new(new, in_new, is_decoded, work)?];
        let exact: Vec<_> = tables.iter().flat_map(|table| &table.exact).copied().collect();
        let broad: Vec<_> = tables.iter().flat_map(|table| &table.broad).copied().collect();
        for path in path_classes::partition(&exact, &broad, is_decoded, work)? {
            let [old_rules, new_rules] = tables.each_ref().map(|table| table.at(&path.key, work));
            let listed = old_rules.methods().chain(new_rules.methods()).inspect(|_| work.add(1));
            let listed: BTreeSet<&str> = listed.chain([OTHER]).collect();
            let in_lower_case = listed.iter().map(|method| (method.to_ascii_lowercase(), true));
            let in_lower_case = in_lower_case.filter(|(method, _)| !listed.contains(method.as_str()));
            for (method, is_variant) in listed.iter().map(|method| (method.to_string(), false)).chain(in_lower_case) {
                work.spend(REQUEST_COST)?;
                let before = Outcome::of(old, &old_rules, &method, wanted);
                let after = Outcome::of(new, &new_rules, &method, wanted);
                if after.exceeds(before) || (wanted == Wanted::All && before.exceeds(after)) {
                    work.add(DIFFERENCE_COST);
                    let is_variant = is_variant || path.is_variant;
                    found.push(Difference { is_variant, method, path: path.text.clone(), before, after });
                }
            }
        }
        // Whether a server has decoded a path matters only to a pattern with an escape such as `%2F`.
        if exact.iter().map(|pattern| pattern.forms()).all(|[kept, decoded]| kept == decoded) {
            break;
        }
    }
    found.sort_by(|a, b| (a.is_variant, &a.method).cmp(&(b.is_variant, &b.method)));
    Some(found)
}

/// Escapes the characters that would break a Markdown table.
fn escape_for_markdown(text: &str) -> String {
    printable(text).replace('`', "%60").replace('|', "%7C")
}

#[cfg(test)]
mod tests;
