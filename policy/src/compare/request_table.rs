//! Indexes the rules and credentials of one connection by path and method.
//!
//! The evaluator tries each rule in turn, which is too slow for a comparison, because that evaluates about one request
//! for each rule. The table gives the same rulings, and visits only the rules that match.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use super::budget::WorkBudget;
use super::path_classes::{Key, PrefixMap, broad_keys, exact_keys};
use super::request_scopes::Handling;
use crate::evaluator::{Basis, Decision, Evaluator, RequestRuling, RuleId, Verdict};
use crate::model::Action;
use crate::requests::{PathPattern, RequestMatch};

/// The numbers of the entries that list one path, by method and in order. `None` stands for every method.
type ByMethod<'a> = BTreeMap<Option<&'a str>, Vec<usize>>;

/// One item of a rule's `http`, or a whole rule that has none.
struct Entry<'a> {
    rule: RuleId,
    not_methods: &'a [String],
}

pub struct RequestTable<'a> {
    /// The verdict for a request that no entry matches.
    default: Verdict,
    entries: Vec<Entry<'a>>,
    allows: PrefixMap<ByMethod<'a>>,
    /// The keys of this map are in lower case.
    denies: PrefixMap<ByMethod<'a>>,
    not_paths: PrefixMap<Vec<usize>>,
    not_methods: BTreeSet<&'a str>,
    /// Here the numbers are indexes in the policy's `credentials`.
    credentials: PrefixMap<ByMethod<'a>>,
    /// The patterns that match exactly.
    pub exact: Vec<&'a PathPattern>,
    /// The patterns that match as those of a deny rule do.
    pub broad: Vec<&'a PathPattern>,
}

impl<'a> RequestTable<'a> {
    /// Returns `None` if the budget is exhausted. See [`exact_keys`] for `is_decoded`.
    pub fn new(policy: &'a Evaluator, handling: &Handling, is_decoded: bool, work: &WorkBudget) -> Option<Self> {
        let (default, rules, credentials) = match handling {
            Handling::Blocked => (Verdict::Blocked, [].as_slice(), [].as_slice()),
            Handling::PassedThrough => (Verdict::Allowed, [].as_slice(), [].as_slice()),
            Handling::Decrypted { rules, credentials } => {
                (policy.default_verdict(), rules.as_slice(), credentials.as_slice())
            }
        };
        let mut table = Self {
            default,
            entries: Vec::new(),
            allows: PrefixMap::default(),
            denies: PrefixMap::default(),
            not_paths: PrefixMap::default(),
            not_methods: BTreeSet::new(),
            credentials: PrefixMap::default(),
            exact: Vec::new(),
            broad: Vec::new(),
        };
        for id in rules {
            let rule = policy.rule(*id)?;
            for requests in rule.http.iter().chain(rule.http.is_empty().then_some(&EVERY_REQUEST)) {
                table.add_entry(*id, rule.action, requests, is_decoded, work)?;
            }
        }
        for index in credentials {
            let requests = &policy.compiled().policy.credentials.get(*index)?.requests;
            table.exact.extend(&requests.paths);
            add(&mut table.credentials, *index, requests, |path| exact_keys(path, is_decoded), work)?;
        }
        Some(table)
    }

    fn add_entry(
        &mut self,
        rule: RuleId,
        action: Action,
        requests: &'a RequestMatch,
        is_decoded: bool,
        work: &WorkBudget,
    ) -> Option<()> {
        // There is no `..` here, so that a new condition on requests does not compile until it is compared.
        let RequestMatch { methods: _, paths, not_methods, not_paths } = requests;
        let number = self.entries.len();
        self.entries.push(Entry { rule, not_methods });
        if action == Action::Allow {
            self.exact.extend(paths);
            return add(&mut self.allows, number, requests, |path| exact_keys(path, is_decoded), work);
        }
        self.broad.extend(paths);
        self.exact.extend(not_paths);
        self.not_methods.extend(not_methods.iter().map(String::as_str));
        for key in not_paths.iter().flat_map(|path| exact_keys(path, is_decoded)) {
            self.not_paths.entry(key, work).push(number);
        }
        let in_lower_case = |path: &PathPattern| broad_keys(path).iter().map(|key| key.to_ascii_lowercase()).collect();
        add(&mut self.denies, number, requests, in_lower_case, work)
    }

    /// Narrows the table to one path.
    pub fn at<'t>(&'t self, path: &[u8], work: &'t WorkBudget) -> PathRules<'t> {
        let skipped = self.not_paths.matches(path, work).into_iter().flatten().copied();
        PathRules {
            table: self,
            allows: self.allows.matches(path, work),
            denies: self.denies.matches(&path.to_ascii_lowercase(), work),
            skipped: skipped.inspect(|_| work.add(1)).collect(),
            credentials: self.credentials.matches(path, work),
            work,
        }
    }
}

static EVERY_REQUEST: RequestMatch =
    RequestMatch { methods: Vec::new(), paths: Vec::new(), not_methods: Vec::new(), not_paths: Vec::new() };

fn add<'a>(
    map: &mut PrefixMap<ByMethod<'a>>,
    number: usize,
    requests: &'a RequestMatch,
    keys_of: impl Fn(&PathPattern) -> Vec<Key>,
    work: &WorkBudget,
) -> Option<()> {
    for key in requests.paths.iter().flat_map(keys_of).chain(requests.paths.is_empty().then(Key::new)) {
        // Each pair of a path and a method takes memory, so it costs more than a visit.
        work.spend(20 * requests.methods.len())?;
        let by_method = map.entry(key, work);
        let methods = requests.methods.iter().map(|method| Some(method.as_str()));
        for method in methods.chain(requests.methods.is_empty().then_some(None)) {
            by_method.entry(method).or_default().push(number);
        }
    }
    Some(())
}

/// The part of a [`RequestTable`] that matches one path.
pub struct PathRules<'a> {
    table: &'a RequestTable<'a>,
    allows: Vec<&'a ByMethod<'a>>,
    denies: Vec<&'a ByMethod<'a>>,
    /// The entries whose `notPaths` match.
    skipped: HashSet<usize>,
    credentials: Vec<&'a ByMethod<'a>>,
    work: &'a WorkBudget,
}

impl<'a> PathRules<'a> {
    /// Returns the methods that may be treated differently from all others.
    pub fn methods(&self) -> impl Iterator<Item = &'a str> {
        let lists = self.allows.iter().chain(&self.denies).chain(&self.credentials);
        lists.flat_map(|by_method| by_method.keys().flatten()).chain(&self.table.not_methods).copied()
    }

    pub fn ruling(&self, method: &str) -> RequestRuling {
        let entry = |number: usize| self.table.entries.get(number);
        let is_not_skipped = |number: usize| {
            let not_methods = entry(number).map_or([].as_slice(), |entry| entry.not_methods);
            self.work.add(not_methods.len());
            !self.skipped.contains(&number) && !not_methods.iter().any(|listed| listed == method)
        };
        let allow = self.first(&self.allows, method, |_| true).map(|number| (number, Verdict::Allowed));
        let deny = self.first(&self.denies, &method.to_ascii_uppercase(), is_not_skipped);
        let first = allow.into_iter().chain(deny.map(|number| (number, Verdict::Blocked))).min_by_key(|first| first.0);
        let decision = match first.and_then(|(number, verdict)| Some((entry(number)?.rule, verdict))) {
            Some((rule, verdict)) => Decision { verdict, basis: Basis::Rule(rule) },
            None => Decision { verdict: self.table.default, basis: Basis::DefaultAction },
        };
        RequestRuling::with_credential(decision, method, |method| self.first(&self.credentials, method, |_| true))
    }

    fn first(&self, lists: &[&ByMethod<'_>], method: &str, applies: impl Fn(usize) -> bool) -> Option<usize> {
        self.work.add(lists.len());
        let lists = lists.iter().flat_map(|by_method| [by_method.get(&None), by_method.get(&Some(method))]).flatten();
        lists
            .filter_map(|list| list.iter().copied().inspect(|_| self.work.add(1)).find(|number| applies(*number)))
            .min()
    }
}
