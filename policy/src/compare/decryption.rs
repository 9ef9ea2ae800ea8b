//! Finds the connections that one policy decrypts and another passes through.

use super::budget::WorkBudget;
use super::reach::abbreviated;
use super::request_domains;
use super::request_scopes::{Handling, ScopeFinder};
use super::setting::Setting;
use crate::addresses::{PortSet, web_ports};
use crate::evaluator::Evaluator;
use crate::model::Decrypt;

/// Returns a row if `policy` passes a connection through that `ceiling` decrypts. A client could use that connection
/// for domain fronting, or for a protocol other than HTTP.
pub fn excess(policy: &Evaluator, ceiling: &Evaluator) -> Option<Setting> {
    if !ceiling.decrypts() {
        return None;
    }
    let Some(found) = passed_through(policy, ceiling, &PortSet::all()) else {
        return Some(Setting::too_many("decrypt"));
    };
    if found.is_empty() {
        return None;
    }
    let (old, new) = match [ceiling, policy].map(|policy| policy.compiled().policy.decrypt) {
        [old @ Decrypt::All, new @ Decrypt::Needed] => (old.as_str().to_owned(), new.as_str()),
        _ => (format!("{} decrypted", abbreviated(found.into_iter())), "passed through"),
    };
    Some(Setting { key: "decrypt", old, new: new.to_owned(), widens: true })
}

/// Returns a row if `new` passes a connection through that `old` decrypts, on a port other than 80 and 443. The proxy
/// accepts only HTTP where it decrypts, so this opens the port to its usual protocol, such as SSH.
pub fn protocol_change(old: &Evaluator, new: &Evaluator) -> Option<Setting> {
    if !old.decrypts() {
        return None;
    }
    let Some(found) = passed_through(new, old, &PortSet::all().subtract(&web_ports())) else {
        return Some(Setting::too_many("protocols"));
    };
    let has_any = !found.is_empty();
    let old = format!("only HTTP to {}", abbreviated(found.into_iter()));
    has_any.then(|| Setting { key: "protocols", old, new: "any".to_owned(), widens: true })
}

/// Returns each domain and port, or `None` if there are too many to compare.
fn passed_through(policy: &Evaluator, ceiling: &Evaluator, on_ports: &PortSet) -> Option<Vec<String>> {
    let (policies, work) = ([ceiling, policy], WorkBudget::default());
    let (mut finder, mut found) = (ScopeFinder::new(policies, &work), Vec::new());
    for name in request_domains::names(policies, |name| ceiling.decrypted_ports(name).overlaps(on_ports))? {
        let ports = ceiling.decrypted_ports(&name).intersect(on_ports).subtract(&policy.decrypted_ports(&name));
        for (port, scopes) in finder.scopes(&name, &ports)? {
            if scopes.keys().any(|pair| matches!(pair, [Handling::Decrypted { .. }, Handling::PassedThrough])) {
                found.push(format!("{}:{port}", name.replace('?', "*")));
            }
        }
    }
    Some(found)
}
