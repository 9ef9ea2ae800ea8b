//! Serializes policies as JSON that the readers accept.

use ipnet::IpNet;
use serde_json::{Map, Value, json};

use crate::addresses::{IpFamilies, PortRange, PortSet, Protocol, ip};
use crate::model::{
    CompiledPolicy, Credential, Decrypt, DnsPods, Expectation, Facts, GatewaySettings, Host, Policy, Rule, RuleMeaning,
    Target, Template,
};
use crate::requests::{PathPattern, RequestMatch};

/// Builds a JSON object, and leaves out the entries that are null or an empty list.
fn object<const N: usize>(entries: [(&str, Value); N]) -> Value {
    let present = entries
        .into_iter()
        .filter(|(_, value)| !value.is_null() && value.as_array().is_none_or(|list| !list.is_empty()));
    Value::Object(present.map(|(key, value)| (key.to_owned(), value)).collect::<Map<_, _>>())
}

fn networks(networks: &[IpNet]) -> Value {
    networks.iter().map(ip::show).collect()
}

/// Serializes port ranges. A single TCP port is written as a number, as OpenSandbox's clients expect.
pub fn ports(ranges: impl IntoIterator<Item = PortRange>) -> Value {
    let entry = |range: PortRange| match range.protocol {
        Protocol::Tcp if range.first == range.last => Value::from(range.first),
        _ => range.to_string().into(),
    };
    ranges.into_iter().map(entry).collect()
}

pub fn rule(rule: &Rule) -> Value {
    let RuleMeaning { action, target, ports: port_set, inspect, http, expires: _ } = rule.meaning();
    let (within, except, pods) = match target {
        Target::Name { within, .. } => (networks(within), Value::Null, Value::Null),
        Target::Addresses { except, .. } => (Value::Null, networks(except), Value::Null),
        Target::Pods(pods) => {
            let labels = Some(&pods.labels).filter(|labels| !labels.is_empty());
            (Value::Null, Value::Null, object([("namespace", json!(pods.namespace)), ("labels", json!(labels))]))
        }
    };
    let listed = match rule.listed_ports.as_slice() {
        _ if port_set.is_all() => Value::Null,
        listed if PortSet::from_port_ranges(listed.iter().copied()) == *port_set => ports(listed.iter().copied()),
        _ => ports(port_set.port_ranges()),
    };
    object([
        ("action", action.as_str().into()),
        ("target", target.text().into()),
        ("depth", rule.pattern().filter(|pattern| pattern.is_one_label()).map(|_| 1).into()),
        ("pods", pods),
        ("within", within),
        ("except", except),
        ("ports", listed),
        ("http", http.iter().map(request_match).collect()),
        ("inspect", (!inspect).then_some(false).into()),
        ("expires", rule.expires.map(|expires| expires.to_string()).into()),
        ("owner", json!(rule.owner)),
        ("description", json!(rule.description)),
    ])
}

fn paths(paths: &[PathPattern]) -> Value {
    paths.iter().map(ToString::to_string).collect()
}

fn request_match(requests: &RequestMatch) -> Value {
    let RequestMatch { methods, paths: listed_paths, not_methods, not_paths } = requests;
    object([
        ("methods", json!(methods)),
        ("paths", paths(listed_paths)),
        ("notMethods", json!(not_methods)),
        ("notPaths", paths(not_paths)),
    ])
}

pub fn credential(credential: &Credential) -> Value {
    let templates = |entries: &[(String, Template)]| match entries {
        [] => Value::Null,
        _ => entries.iter().map(|(name, template)| (name, template.to_string())).collect(),
    };
    let basic = |(username, password): &(Template, Template)| {
        json!({
            "username": username.to_string(),
            "password": password.to_string(),
        })
    };
    object([
        ("name", json!(credential.name)),
        ("source", json!(credential.source)),
        ("hosts", credential.hosts.iter().map(|host| host.target.text()).collect()),
        ("notHosts", credential.not_hosts.iter().map(|host| host.target.text()).collect()),
        ("ports", ports(credential.ports.port_ranges())),
        ("methods", json!(credential.requests.methods)),
        ("paths", paths(&credential.requests.paths)),
        ("headers", templates(&credential.headers)),
        ("query", templates(&credential.query)),
        ("basic", credential.basic.as_ref().map(basic).into()),
        ("env", json!(credential.env)),
        ("failurePolicy", credential.fails_open.then_some("fail-open").into()),
    ])
}

/// Serializes a test. Its request is written only if the policy decrypts, since it has no effect otherwise.
fn test(test: &Expectation, decrypts: bool) -> Value {
    let request = test.request.as_ref().filter(|_| decrypts && matches!(test.to.host, Host::Name(_)));
    let to = match request {
        Some(request) if request.is_plain => format!("http://{}{}", test.to, request.path),
        Some(request) => format!("https://{}{}", test.to, request.path),
        None => test.to.to_string(),
    };
    object([
        ("to", to.into()),
        ("method", request.map(|request| request.method.as_str()).into()),
        ("address", test.address.map(|address| address.to_string()).into()),
        ("expect", test.expect.as_str().into()),
    ])
}

fn gateway(gateway: &GatewaySettings) -> Value {
    object([
        ("address", gateway.address.map(|address| address.to_string()).into()),
        ("replicas", gateway.replicas.into()),
    ])
}

/// Serializes a policy in the native format, with only the keys that it sets.
pub fn policy(policy: &Policy) -> Value {
    let decrypts = policy.decrypts();
    object([
        ("name", json!(policy.name.as_ref().map(|name| &name.value))),
        ("namespace", json!(policy.namespace.as_ref().map(|namespace| &namespace.value))),
        ("description", json!(policy.description)),
        ("podSelector", json!(policy.pod_selector)),
        ("tier", json!(policy.tier.as_ref().map(|tier| &tier.value))),
        ("defaultAction", policy.default_action.as_ref().map(|action| action.value.as_str()).into()),
        ("wildcardApex", (!policy.wildcard_apex).then_some(false).into()),
        ("requireFullIsolation", policy.require_full_isolation.then_some(true).into()),
        ("audit", policy.audit.as_ref().map(|_| true).into()),
        ("inspect", policy.inspect.then_some(true).into()),
        ("decrypt", (policy.decrypt != Decrypt::Needed).then(|| policy.decrypt.as_str()).into()),
        ("layout", policy.layout.as_ref().map(|layout| layout.value.as_str()).into()),
        ("gateway", policy.gateway.as_ref().map(gateway).into()),
        ("egress", policy.rules.iter().map(rule).collect()),
        ("credentials", policy.credentials.iter().map(credential).collect()),
        ("tests", policy.tests.iter().map(|expectation| test(expectation, decrypts)).collect()),
    ])
}

/// Serializes a cluster's facts, with the same keys as a profile.
pub fn facts(facts: &Facts) -> Value {
    let pods = |pods: &DnsPods| json!({"namespace": pods.namespace, "labels": pods.labels, "port": pods.port});
    let families = Some(facts.ip_families).filter(|families| *families != IpFamilies::Both);
    let dns = facts.dns.as_ref().map(|dns| {
        object([
            ("namespace", json!(dns.namespace)),
            ("labels", json!(dns.labels)),
            ("port", dns.port.into()),
            ("addresses", dns.addresses.iter().map(ToString::to_string).collect()),
            ("pods", facts.more_dns_pods.iter().map(pods).collect()),
        ])
    });
    object([
        ("podCidrs", networks(&facts.pod_cidrs)),
        ("serviceCidrs", networks(&facts.service_cidrs)),
        ("protectedCidrs", networks(&facts.protected_cidrs)),
        ("protectPrivate", facts.protect_private.into()),
        ("clusterDomain", json!(facts.cluster_domain)),
        ("dns", dns.into()),
        ("ipFamilies", json!(families.map(IpFamilies::names))),
        ("nat64Prefix", facts.nat64_prefix.map(|prefix| prefix.to_string()).into()),
    ])
}

/// Serializes a compiled policy, which is the form that the sidecar reads.
pub fn compiled(compiled: &CompiledPolicy) -> Value {
    let tier = object([
        ("name", json!(compiled.tier.name)),
        ("defaultAction", compiled.tier.default_action.as_str().into()),
        ("egress", compiled.tier.rules.iter().map(rule).collect()),
    ]);
    object([
        ("formatVersion", compiled.format_version().into()),
        ("policy", policy(&compiled.policy)),
        ("tier", tier),
        ("cluster", facts(&compiled.facts)),
        ("withheld", networks(&compiled.withheld)),
        ("startGate", compiled.canary.as_ref().map(|canary| json!({"canary": canary.to_string()})).into()),
    ])
}

/// Formats JSON with one rule on each line, which keeps it small and makes its diffs readable.
pub fn to_text(value: &Value) -> String {
    fn layout(value: &Value, indent: usize, key: &str) -> String {
        let block = |open: char, lines: Vec<String>, close: char| {
            let pad = "  ".repeat(indent);
            format!("{open}\n{pad}  {}\n{pad}{close}", lines.join(&format!(",\n{pad}  ")))
        };
        match value {
            Value::Object(map) if !map.is_empty() && matches!(key, "" | "policy" | "tier" | "cluster") => {
                let entry =
                    |(key, value): (&String, &Value)| format!("{}: {}", json!(key), layout(value, indent + 1, key));
                block('{', map.iter().map(entry).collect(), '}')
            }
            Value::Array(list) if list.iter().any(Value::is_object) => {
                block('[', list.iter().map(Value::to_string).collect(), ']')
            }
            _ => value.to_string(),
        }
    }
    // JSON allows these characters unescaped in a string, but the YAML parser that reads the text back does not.
    let mut text = String::new();
    for c in layout(value, 0, "").chars().chain(['\n']) {
        match c {
            '\u{7f}'..='\u{9f}' | '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}' => {
                text.push_str(&format!("\\u{:04x}", u32::from(c)));
            }
            _ => text.push(c),
        }
    }
    text
}
