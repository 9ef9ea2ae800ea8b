//! Finds the HTTP requests that two policies treat differently, for the domains that have request rules or credentials.
//!
//! The ports, methods and paths that the policies mention partition all requests into classes. One representative
//! request is evaluated for each class.

use std::collections::BTreeSet;

use egress_policy::{Credential, Evaluator, PathPattern, Point, Port, PortSet, Request, RequestMatch};

use super::request_domains;
use super::setting::Setting;

/// How many requests one comparison may evaluate. It keeps a comparison down to seconds.
const MAX_WORK: usize = 500_000;
const MAX_ROWS: usize = 40;
/// Represents any other method, or any remainder of a path. No rule can contain it literally.
const OTHER: &str = "*";

/// What a policy does with a request.
#[derive(Clone, Copy)]
enum Outcome<'a> {
    Blocked,
    Allowed(Option<&'a Credential>),
}

impl<'a> Outcome<'a> {
    fn of(policy: &'a Evaluator, name: &str, port: Port, request: &Request) -> Self {
        let ruling = policy.request(name, port, None, request);
        let is_allowed_without_decryption = || {
            !policy.decrypts_on(name, port)
                && policy.lookup(name).decision.verdict.passes()
                && policy.allowed().overlaps(policy.public(), &PortSet::single(port))
        };
        if !ruling.decision.verdict.passes() && !is_allowed_without_decryption() {
            return Self::Blocked;
        }
        Self::Allowed(ruling.credential.and_then(|index| policy.compiled().policy.credentials.get(index)))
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

pub fn changes(old: &Evaluator, new: &Evaluator) -> Vec<Setting> {
    if !old.decrypts() && !new.decrypts() {
        return Vec::new();
    }
    let (mut rows, mut work): (Vec<Setting>, usize) = (Vec::new(), 0);
    let Some(names) = request_domains::names([old, new]) else { return vec![too_many()] };
    for name in names {
        let (ports, conditions) = ports_and_conditions([old, new], &name);
        let requests = requests(&conditions);
        work += ports.len() * requests.len();
        if work > MAX_WORK {
            rows.insert(0, too_many());
            break;
        }
        for (port, (request, is_variant)) in
            ports.iter().flat_map(|port| requests.iter().map(move |request| (*port, request)))
        {
            let [before, after] = [old, new].map(|policy| Outcome::of(policy, &name, port, request));
            let widens = after.exceeds(before);
            let is_worth_showing = !is_variant || rows.iter().all(|row| row.widens != widens);
            if is_worth_showing && (widens || before.exceeds(after)) {
                let request_line = format!("{} {}:{port}{}", request.method, name.replace('?', "*"), request.path);
                let (old, new) = (
                    escape_for_markdown(&format!("{request_line} {}", before.text())),
                    escape_for_markdown(&after.text()),
                );
                rows.push(Setting { key: "request", old, new, widens });
            }
        }
    }
    rows.sort_by_key(|row| !row.widens);
    if rows.len() > MAX_ROWS {
        let more = rows.split_off(MAX_ROWS).len();
        rows.push(Setting { key: "requests", old: format!("{more} more"), new: "changed".to_owned(), widens: false });
    }
    rows
}

fn too_many() -> Setting {
    Setting {
        key: "requests",
        old: "too many to compare".to_owned(),
        new: "assumed to be wider".to_owned(),
        widens: true,
    }
}

/// Escapes the characters that would break a Markdown table.
fn escape_for_markdown(text: &str) -> String {
    egress_policy::printable(text).replace('`', "%60").replace('|', "%7C")
}

/// For one domain, returns a representative of each class of ports with request rules or credentials, and every
/// condition on its requests.
fn ports_and_conditions<'a>(policies: [&'a Evaluator; 2], name: &str) -> (BTreeSet<Port>, Vec<&'a RequestMatch>) {
    let (mut sets, mut conditions) = (Vec::new(), Vec::new());
    for policy in policies {
        sets.extend(policy.lookup(name).allows.iter().filter_map(|id| policy.rule(*id)).map(|rule| &rule.ports));
        for (_, rule) in policy.request_rules(name) {
            sets.push(&rule.ports);
            conditions.extend(&rule.http);
        }
        for (_, credential) in policy.credentials_for(name) {
            sets.push(&credential.ports);
            conditions.push(&credential.requests);
        }
    }
    let with_request_rules = PortSet::union_of(&policies.map(|policy| policy.request_ports(name)));
    let edges = sets.iter().flat_map(|set| set.ranges()).flat_map(|(first, last)| [Some(*first), last.successor()]);
    (edges.flatten().filter(|port| with_request_rules.contains(*port)).collect(), conditions)
}

/// Returns the representative requests. The flag marks a variant spelling, such as another letter case, which only a
/// deny rule matches. A variant is shown only if nothing else differs.
fn requests(conditions: &[&RequestMatch]) -> Vec<(Request, bool)> {
    let methods = conditions.iter().flat_map(|condition| condition.methods.iter().chain(&condition.not_methods));
    let methods: BTreeSet<String> = methods.cloned().chain([OTHER.to_owned()]).collect();
    let paths = conditions.iter().flat_map(|condition| condition.paths.iter().chain(&condition.not_paths));
    let paths: BTreeSet<String> = paths.map(PathPattern::to_string).chain([format!("/{OTHER}")]).collect();

    let method_variants: BTreeSet<String> = methods.iter().map(|method| method.to_ascii_lowercase()).collect();
    let spellings = |path: &String| {
        let folder = path.strip_suffix("/*").unwrap_or(path).to_owned();
        [path.to_ascii_uppercase(), path.to_ascii_lowercase(), folder.to_ascii_uppercase(), folder]
    };
    let path_variants: BTreeSet<String> = paths.iter().flat_map(spellings).collect();
    let mut requests = Vec::new();
    for method in methods.union(&method_variants) {
        for path in paths.union(&path_variants).take(MAX_WORK + 1) {
            requests.push((Request::new(method, path, false), !methods.contains(method) || !paths.contains(path)));
        }
        if requests.len() > MAX_WORK {
            break;
        }
    }
    requests.sort_by_key(|(_, is_variant)| *is_variant);
    requests
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::review::test_policies::with_rules;

    #[test]
    fn allowing_another_method_is_one_widening_row() {
        let policy = |methods| {
            with_rules(&format!(
                "{{action: allow, target: a.test, ports: [443], http: [{{methods: [{methods}], paths: [/v1/*]}}]}}"
            ))
        };
        let rows = changes(&policy("GET"), &policy("GET, POST"));
        let rows: Vec<_> = rows.iter().map(|row| (row.old.as_str(), row.new.as_str(), row.widens)).collect();
        assert_eq!(rows, [("POST a.test:443/v1/* blocked", "allowed", true)]);
    }
}
