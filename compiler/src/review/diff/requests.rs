//! The requests that two policies treat differently, on the names that have request rules or credentials in either.
//!
//! The ports, methods and paths that the two mention cut all requests into classes, and one request stands for each.

use std::collections::BTreeSet;

use egress_policy::{Credential, Evaluator, PathPattern, Point, Port, PortSet, Request, RequestMatch};

use super::{Setting, decrypted};

/// How many requests one comparison may try, which keeps it to seconds.
const MAX_WORK: usize = 500_000;
const MAX_ROWS: usize = 40;
/// Stands for any other method, and for any rest of a path. No rule can hold it.
const OTHER: &str = "*";

/// What a request gets.
#[derive(Clone, Copy)]
enum Fate<'a> {
    Blocked,
    Allowed(Option<&'a Credential>),
}

impl<'a> Fate<'a> {
    fn of(policy: &'a Evaluator, name: &str, port: Port, request: &Request) -> Self {
        let ruling = policy.request(name, port, None, request);
        let is_open_unread = || {
            !policy.decrypts_on(name, port)
                && policy.lookup(name).decision.verdict.passes()
                && policy.allowed().overlaps(policy.public(), &PortSet::single(port))
        };
        if !ruling.decision.verdict.passes() && !is_open_unread() {
            return Self::Blocked;
        }
        Self::Allowed(ruling.credential.and_then(|place| policy.compiled().policy.credentials.get(place)))
    }

    /// Whether it gives what `other` does not: passage, or a secret.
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
    let Some(names) = decrypted::names([old, new]) else { return vec![too_many()] };
    for name in names {
        let (ports, conditions) = cuts([old, new], &name);
        let requests = requests(&conditions);
        work += ports.len() * requests.len();
        if work > MAX_WORK {
            rows.insert(0, too_many());
            break;
        }
        for (port, (request, is_odd)) in ports.iter().flat_map(|port| requests.iter().map(move |it| (*port, it))) {
            let [before, after] = [old, new].map(|policy| Fate::of(policy, &name, port, request));
            let widens = after.exceeds(before);
            let is_news = !is_odd || rows.iter().all(|row| row.widens != widens);
            if is_news && (widens || before.exceeds(after)) {
                let asked = format!("{} {}:{port}{}", request.method, name.replace('?', "*"), request.path);
                let (old, new) = (quotable(&format!("{asked} {}", before.text())), quotable(&after.text()));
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
    Setting { key: "requests", old: "too many to compare".to_owned(), new: "taken for wider".to_owned(), widens: true }
}

/// It may go into a Markdown table.
fn quotable(text: &str) -> String {
    egress_policy::printable(text).replace('`', "%60").replace('|', "%7C")
}

/// For one name: a port of each class that has request rules or a credential, and all that is asked of its requests.
fn cuts<'a>(policies: [&'a Evaluator; 2], name: &str) -> (BTreeSet<Port>, Vec<&'a RequestMatch>) {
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
    let ruled = PortSet::union_of(&policies.map(|policy| policy.request_ports(name)));
    let edges = sets.iter().flat_map(|set| set.ranges()).flat_map(|(first, last)| [Some(*first), last.successor()]);
    (edges.flatten().filter(|port| ruled.contains(*port)).collect(), conditions)
}

/// Each with whether it is an odd spelling, which only a deny matches, and which is shown only if nothing else is.
fn requests(conditions: &[&RequestMatch]) -> Vec<(Request, bool)> {
    let methods = conditions.iter().flat_map(|it| it.methods.iter().chain(&it.not_methods));
    let methods: BTreeSet<String> = methods.cloned().chain([OTHER.to_owned()]).collect();
    let paths = conditions.iter().flat_map(|it| it.paths.iter().chain(&it.not_paths));
    let paths: BTreeSet<String> = paths.map(PathPattern::to_string).chain([format!("/{OTHER}")]).collect();

    let odd_methods: BTreeSet<String> = methods.iter().map(|method| method.to_ascii_lowercase()).collect();
    let spellings = |path: &String| {
        let folder = path.strip_suffix("/*").unwrap_or(path).to_owned();
        [path.to_ascii_uppercase(), path.to_ascii_lowercase(), folder.to_ascii_uppercase(), folder]
    };
    let odd_paths: BTreeSet<String> = paths.iter().flat_map(spellings).collect();
    let mut requests = Vec::new();
    for method in methods.union(&odd_methods) {
        for path in paths.union(&odd_paths).take(MAX_WORK + 1) {
            requests.push((Request::new(method, path, false), !methods.contains(method) || !paths.contains(path)));
        }
        if requests.len() > MAX_WORK {
            break;
        }
    }
    requests.sort_by_key(|(_, is_odd)| *is_odd);
    requests
}
