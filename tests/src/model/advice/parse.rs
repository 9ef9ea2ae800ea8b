//! Reads the rule out of a piece of advice, as a person would copy it.

use crate::model::requests::Match;
use crate::model::{Net, Ports, Rule, RuleTarget};

/// The keys that advice may use. The model would ignore any other, so that is a failure.
const KEYS: [&str; 7] = ["action", "target", "within", "ports", "http", "methods", "paths"];

#[derive(Clone, Debug)]
pub struct AdvisedRule {
    /// The entry of `--allow`, or else the rule's YAML.
    pub text: String,
    /// Whether the advice says to put the rule above a deny rule. Any other goes at the end.
    pub is_exception: bool,
    pub(super) rule: Rule,
    pub(super) http: Vec<Match>,
}

impl AdvisedRule {
    pub fn find(advice: &str) -> Option<Self> {
        let is_exception = advice.contains("above the deny rule");
        if let Some(start) = advice.find("{action:") {
            let text = advice[start..].lines().next()?;
            let text = &text[..=text.rfind('}')?];
            let keys = text.split([' ', '{']).filter_map(|word| word.strip_suffix(':'));
            assert!(keys.into_iter().all(|key| KEYS.contains(&key)) && values(text, "action") == ["allow"], "{text}");
            let [methods, paths] = ["methods", "paths"].map(|key| values(text, key));
            assert!(methods.len() == paths.len() && text.contains("http:") == (paths.len() == 1), "{text}");
            let http = methods.into_iter().zip(paths).map(|(method, path)| Match::exactly(method, path)).collect();
            let rule = rule(values(text, "target")[0], &values(text, "within"), &values(text, "ports"));
            return Some(Self { text: text.to_owned(), is_exception, rule, http });
        }
        let entry = advice.split_once("--allow ")?.1.split_whitespace().next()?;
        let (host, ports) = entry.rsplit_once(':').map_or((entry, Vec::new()), |(host, port)| (host, vec![port]));
        Some(Self { text: entry.to_owned(), is_exception, rule: rule(host, &[], &ports), http: Vec::new() })
    }

    pub fn is_flag(&self) -> bool {
        !self.text.starts_with('{')
    }

    pub(super) fn kind(&self) -> &'static str {
        match &self.rule.subject {
            _ if !self.http.is_empty() => "request",
            RuleTarget::Name { within, .. } if !within.is_empty() => "within",
            RuleTarget::Name { .. } => "domain",
            _ => "address",
        }
    }
}

/// Returns the value of a key, or the items of its list.
fn values(yaml: &str, key: &str) -> Vec<&'static str> {
    let Some((_, rest)) = yaml.split_once(&format!("{key}: ")) else { return Vec::new() };
    let value = rest.strip_prefix('[').map_or_else(|| rest.split([',', '}']).next(), |list| list.split(']').next());
    value.unwrap().split(", ").map(|item| &*item.trim_matches('"').to_owned().leak()).collect()
}

fn rule(target: &str, within: &[&str], ports: &[&str]) -> Rule {
    let subject = match target.starts_with(|first: char| first.is_ascii_digit()) {
        true => RuleTarget::Addresses { network: Some(Net::new(target)), except: Vec::new() },
        false => RuleTarget::Name { pattern: target.to_owned(), within: Net::list(&within.join(" ")) },
    };
    let ports = ports.iter().map(|port| port.parse().unwrap()).map(|port| ("tcp", port, port));
    Rule { allow: true, subject, ports: Ports(ports.collect()) }
}
