//! Translates a policy into sandbox0's format.

use std::collections::HashSet;

use egress_policy::{Action, CompiledPolicy, Credential, PathPattern, PortSet, RequestMatch, Rule, Target, Template};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

/// Returns the policy in sandbox0's format, or `None` if that format cannot express it exactly.
pub fn policy(compiled: &CompiledPolicy) -> Option<Value> {
    let policy = &compiled.policy;
    let mode = if compiled.default_action() == Action::Allow { "allow-all" } else { "block-all" };
    // In our policies an IP deny rule wins wherever it is listed. In sandbox0 the first match wins, so those rules go
    // first.
    let mut rules: Vec<&Rule> = policy.rules.iter().collect();
    rules.sort_by_key(|rule| rule.pattern().is_some() || rule.action == Action::Allow);
    let traffic: Vec<Value> = rules.into_iter().map(traffic_rule).collect::<Option<_>>()?;
    let uses = policy.credentials.iter().enumerate().map(credential_rules).collect::<Option<Vec<_>>>()?.concat();
    let bindings = bindings(&policy.credentials);
    let mut json_policy = json!({"mode": mode, "egress": {"trafficRules": traffic, "credentialRules": uses}, "credentialBindings": bindings});
    json_policy.as_object_mut()?.extend(crate::api::status::non_default_flags(policy));
    Some(json_policy)
}

fn ports(ports: &PortSet) -> Value {
    let ranges = ports.port_ranges().filter(|_| !ports.is_all());
    let spec = |range: egress_policy::PortRange| match range.first == range.last {
        true => json!({"port": range.first, "protocol": range.protocol.as_str()}),
        false => json!({"port": range.first, "endPort": range.last, "protocol": range.protocol.as_str()}),
    };
    ranges.map(spec).collect()
}

/// Returns whether the rule has a wildcard inside a domain name or a `depth`. sandbox0 supports neither.
fn is_starred(rule: &Rule) -> bool {
    rule.pattern().is_some_and(|pattern| pattern.is_starred())
}

fn traffic_rule(rule: &Rule) -> Option<Value> {
    let key = match &rule.target {
        _ if rule.has_options() || is_starred(rule) => return None,
        Target::Name { within, .. } if within.is_empty() => "domains",
        Target::Addresses { except, .. } if except.is_empty() => "cidrs",
        _ => return None,
    };
    let targets = Vec::from_iter(rule.target.text());
    Some(json!({"action": rule.action.as_str(), key: targets, "ports": ports(&rule.ports)}))
}

fn reference(index: usize, credential: &Credential) -> String {
    credential.binding_ref.clone().unwrap_or_else(|| format!("{}-{index}", credential.source))
}

fn sets_only_headers(credential: &Credential) -> bool {
    credential.basic.is_none() && credential.query.is_empty()
}

/// Returns a binding for each credential that sandbox0 can express, which are those that set only headers.
pub fn bindings(credentials: &[Credential]) -> Vec<Value> {
    let (mut bindings, mut seen) = (Vec::new(), HashSet::new());
    for (index, credential) in credentials.iter().enumerate().filter(|(_, credential)| sets_only_headers(credential)) {
        let header =
            |(name, template): &(String, Template)| json!({"name": name, "valueTemplate": template.to_string()});
        let headers: Value = credential.headers.iter().map(header).collect();
        let projection = json!({"type": "http_headers", "httpHeaders": {"headers": headers}});
        let reference = reference(index, credential);
        if seen.insert(reference.clone()) {
            bindings.push(json!({"ref": reference, "sourceRef": credential.source, "projection": projection}));
        }
    }
    bindings
}

/// Returns one rule for the credential's exact paths and one for its path prefixes. A single sandbox0 rule with both
/// would match only the requests that satisfy both.
fn credential_rules((index, credential): (usize, &Credential)) -> Option<Vec<Value>> {
    if !sets_only_headers(credential) || !credential.not_hosts.is_empty() || credential.hosts.iter().any(is_starred) {
        return None;
    }
    let RequestMatch { methods, paths, .. } = &credential.requests;
    let mut matches = Vec::new();
    for (key, is_prefix) in [("paths", false), ("pathPrefixes", true)] {
        let listed: Vec<String> =
            paths.iter().filter(|pattern| pattern.is_prefix() == is_prefix).map(path).collect::<Option<_>>()?;
        matches.extend((!listed.is_empty()).then(|| json!({"methods": methods, key: listed})));
    }
    if matches.is_empty() {
        matches.push(json!({"methods": methods}));
    }
    let rule = |requests: Value| {
        json!({
            "name": credential.name,
            "credentialRef": reference(index, credential),
            "tlsMode": "terminate-reoriginate",
            "failurePolicy": if credential.fails_open { "fail-open" } else { "fail-closed" },
            "domains": credential.hosts.iter().map(|host| host.target.text()).collect::<Value>(),
            "ports": ports(&credential.ports),
            "httpMatch": requests,
        })
    };
    Some(matches.into_iter().map(rule).collect())
}

/// Returns the path as sandbox0 writes it. sandbox0 has no percent-escapes in paths, and treats `*` as a plain
/// character.
fn path(pattern: &PathPattern) -> Option<String> {
    let text = pattern.stem().replace("%2A", "*");
    let has_escape = percent_decode_str(&text).ne(text.bytes());
    (!has_escape).then_some(text)
}

#[cfg(test)]
mod tests {
    use egress_policy::{Diagnostics, Evaluator, Port, Source, read};
    use egress_tiers::Profile;

    use super::*;

    const RULES: [&str; 10] = [
        "{action: allow, target: a.test}",
        "{action: allow, target: '*.a.test', ports: [443]}",
        "{action: deny, target: x.a.test}",
        "{action: deny, target: '*.a.test'}",
        "{action: allow, target: 198.51.100.0/24, ports: [22]}",
        "{action: allow, target: 10.20.0.0/16}",
        "{action: deny, target: 198.51.100.7}",
        "{action: deny, target: 198.51.100.0/25, ports: [443]}",
        "{action: allow, ports: [80-443]}",
        "{action: deny, ports: [22]}",
    ];

    /// Returns `None` if the policy has an error.
    fn evaluator(profile: &Profile, text: &str) -> Option<Evaluator> {
        let policy = read::policies(&Source::new("policy.yaml", text), &mut Diagnostics::default()).pop()?;
        Some(Evaluator::new(profile.compile(policy).unwrap()).unwrap())
    }

    /// Lists whether each lookup and connection is allowed. The empty name stands for a connection without a lookup.
    fn verdicts(evaluator: &Evaluator) -> Vec<bool> {
        let mut verdicts = Vec::new();
        for lookup in ["", "a.test", "x.a.test", "y.a.test", "b.test"].map(|name| evaluator.lookup(name)) {
            verdicts.push(lookup.decision.verdict.passes());
            for address in [[198, 51, 100, 7], [198, 51, 100, 8], [203, 0, 113, 1], [10, 20, 0, 1]] {
                let connect =
                    |port| evaluator.connect(address.into(), Port::tcp(port), &lookup.allows).verdict.passes();
                verdicts.extend([22, 80, 443, 853].map(connect));
            }
        }
        verdicts
    }

    #[test]
    fn translated_policy_is_read_back_with_the_same_verdicts_or_refused() {
        let (profile, mut compared) = (Profile::preset("docker", &mut Diagnostics::default()).unwrap(), 0);
        for (first, second) in RULES.into_iter().flat_map(|first| RULES.map(|second| (first, second))) {
            for settings in ["defaultAction: deny", "defaultAction: allow", "wildcardApex: false"] {
                let text = format!("{{{settings}, egress: [{first}, {second}]}}");
                let original = evaluator(&profile, &text).unwrap();
                let translated = policy(original.compiled()).unwrap().to_string();
                if let Some(again) = evaluator(&profile, &translated) {
                    assert!(verdicts(&again) == verdicts(&original), "{text} as {translated}");
                    compared += 1;
                }
            }
        }
        assert!(compared > 250, "{compared}");
    }
}
