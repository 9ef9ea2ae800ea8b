//! Counts the traffic that gets no rule, and says why.

use std::collections::{BTreeMap, BTreeSet};

use crate::review::text::{counted, log_text};

/// How many examples are printed for each kind of omitted traffic.
const MAX_EXAMPLES: usize = 5;
const MAX_EXAMPLE_BYTES: usize = 300;

/// Why some traffic in a log gets no rule.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Omission {
    Blocked,
    Protected,
    Denied,
    Expiring,
    EncryptedDns,
    Portless,
    InvalidHost,
    InCluster,
    NoPath,
    NoExactRule,
    AllRequestsAllowed,
}

impl Omission {
    fn reason(self) -> &'static str {
        match self {
            Self::Blocked => "of blocked traffic; use `--include-blocked` to learn from them",
            Self::Protected => "to protected IP addresses; allow those yourself, with `within` or an IP rule",
            Self::Denied => "that a rule of the policy denies",
            Self::Expiring => "that a rule with `expires` covers; if they are still needed, extend that rule",
            Self::EncryptedDns => "to port 853 (DNS over TLS), which would bypass the sidecar's DNS filter",
            Self::Portless => "of protocols without ports, which only a rule without `ports` allows",
            Self::InvalidHost => "whose host is not a valid domain name",
            Self::InCluster => "to pods or Services; the log does not say which, so allow those with pod rules",
            Self::NoPath => "without a path, to a domain and port for which other lines have paths",
            Self::NoExactRule => {
                "whose method or path no rule can match exactly, such as a very long path or one with `..` or `//`"
            }
            Self::AllRequestsAllowed => {
                "that a rule without `http` already allows; to learn request rules for them, remove that rule"
            }
        }
    }
}

/// The number of events and some examples, for each kind of omission.
#[derive(Default)]
pub struct Omissions(BTreeMap<Omission, (u64, BTreeSet<String>)>);

impl Omissions {
    pub(super) fn add(&mut self, omission: Omission, count: u64, example: Option<&dyn std::fmt::Display>) {
        let (total, examples) = self.0.entry(omission).or_default();
        *total = total.saturating_add(count);
        let example = example.filter(|_| examples.len() < MAX_EXAMPLES).map(ToString::to_string);
        examples.extend(example.map(|example| log_text(&example, MAX_EXAMPLE_BYTES)));
    }

    pub(super) fn contains(&self, omission: Omission) -> bool {
        self.0.contains_key(&omission)
    }

    /// Describes each kind of traffic that was left out, with examples.
    pub fn describe(&self) -> String {
        let line = |(omission, (count, examples)): (&Omission, &(u64, BTreeSet<String>))| {
            let examples = examples.iter().map(|example| format!("  {example}\n")).collect::<String>();
            format!("Left out {} {}\n{examples}", counted(*count, "event", "events"), omission.reason())
        };
        self.0.iter().map(line).collect()
    }
}
