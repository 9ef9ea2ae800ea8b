//! Lists what a claim asks for and its pool does not allow.
//!
//! Enforcement does not depend on this check, because the evaluator intersects the two. It tells a claim's author that
//! the pod would get less than they wrote. What a rule leaves out, such as its ports, means the pool's, and so is never
//! an excess. Nor is a deny rule of the pool that only takes a part out of a wider rule.

use crate::addresses::{AddressSet, PortSet, Region, web_ports};
use crate::diagnostics::{Code, Diagnostic, did_you_mean, printable};
use crate::evaluator::{Basis, Evaluator, Lookup};
use crate::model::{Action, Claim, Rule, Target};
use crate::requests::{Request, RequestMatch};

const HELP: &str = "narrow the claim, or widen the pool's policy";

impl Claim {
    /// Returns an error for each rule, credential or default action of the claim that `pool` does not allow.
    pub fn excess(&self, pool: &Evaluator) -> Vec<Diagnostic> {
        let error = |message: String| Diagnostic::error(Code::Conflict, message);
        let mut errors = Vec::new();
        let default_allow = self.default_action.as_ref().filter(|action| action.value == Action::Allow);
        if let Some(action) = default_allow.filter(|_| !pool.default_verdict().passes()) {
            let error = error("the claim allows by default, and the pool's policy does not".to_owned());
            errors.push(error.at(&action.location, "").help("deny by default, and list what the pod needs"));
        }
        let open = pool.open().union(&pool.audited());
        for rule in &self.rules {
            if !rule.http.is_empty() && !pool.decrypts() {
                let error = error(format!("`{rule}` needs TLS decryption, and the pool's pods trust no CA for it"));
                let help = "give the pool's policy a request rule, a credential or `decrypt: all`, and inject it again";
                errors.push(error.at(&rule.location, "").help(help));
            } else if let Some(reason) = why_not_allowed(rule, pool, &open) {
                let error = error(format!("`{rule}` asks for more than the pool allows: {reason}"));
                errors.push(error.at(&rule.location, "").help(HELP));
            }
        }
        let known: Vec<&str> = pool.compiled().policy.credentials.iter().map(|known| known.name.as_str()).collect();
        for name in self.credentials.iter().filter(|name| !known.contains(&name.as_str())) {
            let help = match did_you_mean(name, &known) {
                Some(similar) => format!("did you mean `{similar}`?"),
                None => "name only credentials that the pool's policy defines".to_owned(),
            };
            let error = error(format!("the pool's policy has no credential `{}`", printable(name)));
            errors.push(error.at(&self.location, "").help(help));
        }
        errors
    }
}

/// `open` is what the pool allows without a DNS lookup.
fn why_not_allowed(rule: &Rule, pool: &Evaluator, open: &Region) -> Option<String> {
    match &rule.target {
        _ if rule.action == Action::Deny => None,
        Target::Name { pattern, within } => {
            let name = pattern.witness();
            let lookup = pool.lookup(&name);
            match lookup.decision.basis {
                _ if lookup.decision.verdict.passes() => {}
                Basis::Rule(id) if pool.is_guardrail(id) => return Some("the guardrails deny it".to_owned()),
                Basis::Rule(id) => return Some(format!("the pool has `{}`", pool.rule(id)?)),
                _ => return Some("no rule of the pool covers it".to_owned()),
            }
            // The pool's pod rules decide about Services, whatever the claim says.
            if lookup.decision.basis == Basis::ClusterName {
                return None;
            }
            let mut reachable = pool.name_region(lookup.allows.iter().copied()).subtract(pool.closed());
            if pool.default_verdict().passes() || !within.is_empty() {
                reachable = reachable.union(open);
            }
            let addresses: Vec<_> = within.iter().map(|network| pool.compiled().facts.opened_by(network)).collect();
            let missing = match within.is_empty() {
                true => missing_ports(rule, &reachable),
                false => missing_addresses(rule, &AddressSet::union_of(&addresses), &reachable, pool),
            };
            let missing = missing.or_else(|| missing_exemption(rule, &lookup, pool));
            missing.or_else(|| missing_request(rule, &name, &reachable.ports(), pool))
        }
        Target::Addresses { network, except } => {
            missing_addresses(rule, &pool.ip_rule_addresses(Action::Allow, network, except), open, pool)
        }
        Target::Pods(_) => Some("only the pool can have pod rules".to_owned()),
    }
}

fn missing_ports(rule: &Rule, reachable: &Region) -> Option<String> {
    let ports = reachable.ports();
    match ports.is_empty() {
        true => Some("the pool blocks its addresses".to_owned()),
        false => (!has_ports(rule, &ports)).then(|| format!("the pool allows it only on {ports}")),
    }
}

/// A rule with `http` and no ports has both web ports, of which the pool need allow only one.
fn has_ports(rule: &Rule, ports: &PortSet) -> bool {
    if lists_ports(rule) { ports.covers(&rule.ports) } else { ports.overlaps(&rule.ports) }
}

fn lists_ports(rule: &Rule) -> bool {
    !rule.ports.is_all() && (rule.http.is_empty() || rule.ports != web_ports())
}

fn missing_addresses(rule: &Rule, addresses: &AddressSet, reachable: &Region, pool: &Evaluator) -> Option<String> {
    let given = Region::new(addresses, &rule.ports).intersect(reachable);
    if given.is_empty() {
        return Some("the pool allows none of these IP addresses and ports".to_owned());
    }
    let is_missing = match lists_ports(rule) {
        true => {
            let missing = Region::new(addresses, &rule.ports).subtract(reachable).subtract(pool.denied());
            !missing.is_empty() || !given.ports().covers(&rule.ports)
        }
        false => {
            let others = addresses.subtract(&given.addresses());
            !Region::new(&others, &given.ports()).subtract(pool.denied()).is_empty()
        }
    };
    is_missing.then(|| "the pool allows only some of these IP addresses and ports".to_owned())
}

fn missing_exemption(rule: &Rule, lookup: &Lookup, pool: &Evaluator) -> Option<String> {
    let is_exempt = pool.rules_of_policy(&lookup.allows).any(|allow| !allow.inspect);
    (!rule.inspect && pool.inspects() && !is_exempt).then(|| "the pool inspects it".to_owned())
}

/// Finds a method and a path of the rule that the pool's request rules block on one of the rule's ports. `open` are
/// the ports that the pool allows for the domain.
fn missing_request(rule: &Rule, name: &str, open: &PortSet, pool: &Evaluator) -> Option<String> {
    let ports = pool.request_ports(name).intersect(&rule.ports).intersect(open);
    let rules = pool.request_rules(name).filter(|(_, rule)| rule.action == Action::Allow);
    // What the claim leaves out is filled in from each of the pool's own entries in turn.
    let any = RequestMatch::default();
    let of_pool: Vec<&RequestMatch> = rules.flat_map(|(_, rule)| &rule.http).chain([&any]).collect();
    for (port, _) in ports.ranges() {
        let passes = |method: &str, path: &str| {
            pool.request(name, *port, None, &Request::new(method, path, false)).decision.verdict.passes()
        };
        for (method, path) in rule.http.iter().flat_map(methods_and_paths) {
            let passes_with = |entry: &&RequestMatch| {
                methods_and_paths(entry).any(|(other_method, other_path)| {
                    let path = path.as_ref().or(other_path.as_ref()).map_or("/", String::as_str);
                    passes(method.or(other_method).unwrap_or("GET"), path)
                })
            };
            if !of_pool.iter().any(passes_with) {
                let words: Vec<&str> = method.into_iter().chain(path.as_deref()).collect();
                return Some(format!("the pool's request rules block `{}` on {port}", words.join(" ")));
            }
        }
    }
    None
}

/// Returns each pair of an entry's methods and paths, with `None` where it lists none. A prefix keeps its `*`, so as
/// the path of a request it matches only the patterns that cover all of it.
fn methods_and_paths(entry: &RequestMatch) -> impl Iterator<Item = (Option<&str>, Option<String>)> {
    fn or_none<T>(items: &[T]) -> impl Iterator<Item = Option<&T>> {
        items.iter().map(Some).chain(items.is_empty().then_some(None))
    }
    or_none(&entry.methods).flat_map(|method| {
        or_none(&entry.paths).map(move |path| (method.map(String::as_str), path.map(ToString::to_string)))
    })
}
