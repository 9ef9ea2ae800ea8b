//! Reads a claim. It is someone else's text, so its size is checked before each step whose cost grows with it.

use std::sync::Arc;

use super::allowlist::is_text;
use super::fields::{Fields, peek};
use super::include::not_a_file_error;
use super::{formats, value};
use crate::diagnostics::{Code, Diagnostic, Diagnostics, Location, Severity, Source};
use crate::model::{Claim, ClaimState, Policy, Rule, Sets, Target};
use crate::syntax::{Node, Value, document};
use crate::write;

/// The keys of a policy that a claim may have. The last four do not change what is allowed.
const KEYS: [&str; 7] =
    ["egress", "defaultAction", "wildcardApex", "name", "description", "requireFullIsolation", "namespace"];

/// The time of a lookup can grow with the length of these patterns, and a gateway answers all pods' lookups on one thread.
const MAX_STARRED_BYTES: usize = 2 << 10;

/// The most ports, IP ranges, methods and paths in all rules together. A rule for a domain set counts once for each domain.
const MAX_LIST_ITEMS: usize = 8192;

/// Reads a claim in any of the formats of a policy, and expands its domain sets.
pub fn claim(source: &Arc<Source>, sets: &Sets, diagnostics: &mut Diagnostics) -> Option<Claim> {
    diagnostics.unless_errors(|diagnostics| {
        diagnostics.take(check_size(source.text().len()))?;
        let (policy, credentials) = match is_text(source) {
            true => (formats::policies(source, diagnostics).pop()?, Vec::new()),
            false => {
                let (document, credentials) = split_credentials(diagnostics.take(only_document(source))?, diagnostics);
                (formats::own_policy(&document, diagnostics)?, credentials)
            }
        };
        report_keys_of_the_pool(&policy, diagnostics);
        let Policy { rules, default_action, wildcard_apex, location, .. } = policy;
        diagnostics.take(check_rule_count(rules.len(), &location))?;
        diagnostics.take(check_list_items(&rules, sets, &location))?;
        let rules = diagnostics.take(sets.expand(rules))?;
        diagnostics.take(check_rule_count(rules.len(), &location))?;
        diagnostics.take(check_starred_patterns(&rules, &location))?;
        Some(Claim { rules, default_action, credentials, wildcard_apex, location })
    })
}

impl ClaimState {
    /// Reads a pod's annotation. An empty one counts as absent, because the downward API delivers both as an empty file.
    pub fn of(annotation: Option<&str>, sets: &Sets) -> Self {
        let Some(text) = annotation.filter(|text| !text.is_empty()) else { return Self::Absent };
        let mut diagnostics = Diagnostics::default();
        let claim = diagnostics
            .take(check_size(text.len()))
            .and_then(|()| claim(&Source::new("the claim", text), sets, &mut diagnostics));
        let first_error = || diagnostics.iter().find(|found| found.severity == Severity::Error);
        claim.map_or_else(|| Self::Invalid(first_error().map(ToString::to_string).unwrap_or_default()), Self::Valid)
    }
}

fn check_size(bytes: usize) -> Result<(), Diagnostic> {
    if bytes <= Claim::MAX_BYTES {
        return Ok(());
    }
    let error = Diagnostic::error(Code::Limit, format!("the claim is larger than {} KiB", Claim::MAX_BYTES >> 10));
    Err(error.help("replace long lists with wildcards or CIDRs"))
}

fn check_rule_count(count: usize, claim: &Location) -> Result<(), Diagnostic> {
    if count <= Claim::MAX_RULES {
        return Ok(());
    }
    let error = Diagnostic::error(Code::Limit, format!("the claim has more than {} rules", Claim::MAX_RULES));
    Err(error.at(claim, "").help("replace long lists with wildcards or CIDRs"))
}

/// This check comes before the domain sets are expanded, which copies each rule's lists.
fn check_list_items(rules: &[Rule], sets: &Sets, claim: &Location) -> Result<(), Diagnostic> {
    let items = |rule: &Rule| {
        let ranges = match &rule.target {
            Target::Name { within: ranges, .. } | Target::Addresses { except: ranges, .. } => ranges.len(),
            Target::Pods(_) => 0,
        };
        let conditions = rule
            .http
            .iter()
            .map(|entry| 1 + entry.methods.len() + entry.paths.len() + entry.not_methods.len() + entry.not_paths.len());
        let copies = rule.set().and_then(|name| sets.get(name).ok()).map_or(1, |set| set.members.len());
        copies * (rule.listed_ports.len().max(rule.ports.ranges().len()) + ranges + conditions.sum::<usize>())
    };
    if rules.iter().map(items).sum::<usize>() <= MAX_LIST_ITEMS {
        return Ok(());
    }
    let message = format!("the claim's rules have more than {MAX_LIST_ITEMS} ports, IP ranges, methods and paths");
    Err(Diagnostic::error(Code::Limit, message).at(claim, "").help("use port ranges, CIDRs and path prefixes"))
}

fn check_starred_patterns(rules: &[Rule], claim: &Location) -> Result<(), Diagnostic> {
    let starred = rules.iter().filter_map(Rule::pattern).filter(|pattern| pattern.is_starred());
    if starred.map(|pattern| pattern.base_text().len()).sum::<usize>() <= MAX_STARRED_BYTES {
        return Ok(());
    }
    let message =
        format!("the claim has more than {} KiB of patterns with a `*` inside a label", MAX_STARRED_BYTES >> 10);
    Err(Diagnostic::error(Code::Limit, message).at(claim, "").help("list the domains, or use a leading `*.`"))
}

fn only_document(source: &Arc<Source>) -> Result<Node, Diagnostic> {
    let mut documents = document::parse(source)?.into_iter();
    match (documents.next(), documents.next()) {
        (Some(document), None) => check_size(expanded_size(&document)).map(|()| document),
        (_, Some(second)) => Err(Diagnostic::error(Code::Unsupported, "a pod has one claim, and this is a second one")
            .at(&second.first_line(), "")
            .help("put all the rules in one document")),
        (None, None) => Err(Diagnostic::error(Code::Empty, format!("{} is blank", source.name()))
            .help("for a claim that allows nothing, write `{}`")),
    }
}

/// Returns a lower bound on the bytes that a value would take if its YAML aliases were written out.
fn expanded_size(node: &Node) -> usize {
    match &node.value {
        Value::Null => 1,
        Value::Scalar { text, .. } => text.len().max(1),
        Value::List(items) => 1 + items.iter().map(expanded_size).sum::<usize>(),
        Value::Map(entries) => {
            1 + entries.iter().map(|(key, value)| expanded_size(key) + expanded_size(value)).sum::<usize>()
        }
    }
}

/// Takes the names under `credentials` out of a document, because in a policy that key defines credentials.
fn split_credentials(document: Node, diagnostics: &mut Diagnostics) -> (Node, Vec<String>) {
    let (Value::Map(entries), Some(_)) = (&document.value, peek(&document, "credentials")) else {
        return (document, Vec::new());
    };
    let (own, others): (Vec<_>, Vec<_>) =
        entries.iter().cloned().partition(|(key, _)| key.as_str() == Some("credentials"));
    let map = |entries: Vec<_>| Node { value: Value::Map(entries.into()), location: document.location.clone() };
    let own = map(own);
    let list = Fields::new(&own, "a claim", &["credentials"], diagnostics).and_then(|own| own.non_null("credentials"));
    let mut names = Vec::new();
    for item in list.map(|list| value::list(list, diagnostics)).unwrap_or_default() {
        match item.as_str() {
            Some(name) => names.push(name.to_owned()),
            None => diagnostics.push(defines_credential_error(&item.first_line())),
        }
    }
    names.sort_unstable();
    names.dedup();
    (map(others), names)
}

fn defines_credential_error(location: &Location) -> Diagnostic {
    Diagnostic::error(Code::Unsupported, "a claim cannot define a credential")
        .at(location, "")
        .help("define it in the pool's policy, and name it here, as in `credentials: [git]`")
}

/// Reports everything that only the pool's policy can set. Ignoring it would mislead the claim's author.
fn report_keys_of_the_pool(policy: &Policy, diagnostics: &mut Diagnostics) {
    if let Some(entry) = policy.include.first() {
        diagnostics
            .push(not_a_file_error(&entry.location).help("a claim is stored in its pod, so copy the rules here"));
    }
    if let Some(credential) = policy.credentials.first() {
        diagnostics.push(defines_credential_error(&credential.location));
    }
    if let Some(rule) = policy.rules.iter().find(|rule| rule.pods().is_some()) {
        let error = Diagnostic::error(Code::Unsupported, "a claim cannot have pod rules").at(&rule.location, "");
        diagnostics.push(error.help("put the rule in the pool's policy, where it applies to every pod of the pool"));
    }
    // The written form has exactly the keys that are set, so a new key of policies is refused until it is listed.
    let settings = write::policy(&Policy { rules: Vec::new(), credentials: Vec::new(), ..policy.clone() });
    let keys = settings.as_object().into_iter().flat_map(|settings| settings.keys());
    for key in keys.filter(|key| !KEYS.contains(&key.as_str())) {
        let error = Diagnostic::error(Code::Unsupported, format!("a claim cannot have `{key}`"));
        let help = "set it in the pool's policy; a claim has only `egress`, `defaultAction` and `credentials`";
        diagnostics.push(error.at(&policy.location, "").help(help));
    }
}
