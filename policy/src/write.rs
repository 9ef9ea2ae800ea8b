//! Serializes policies as JSON that the readers accept.
//!
//! Reading the result must give a policy with the same meaning. Policies and their parts are therefore destructured
//! without `..`, so that a new field is a compile error here.

use ipnet::IpNet;
use serde_json::{Map, Value, json};

use crate::addresses::{IpFamilies, PortRange, PortSet, Protocol, ip, web_ports};
use crate::diagnostics::Location;
use crate::model::{
    Claim, ClusterDns, CompiledPolicy, Credential, Decrypt, DnsPods, Expectation, Facts, GatewaySettings, Guardrails,
    Host, Policy, Rule, RuleMeaning, Target, Template, Tier,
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
        // These are only the default ports of `http`. If they were written, they would replace the set's own ports.
        [] if rule.set().is_some() && !http.is_empty() && *port_set == web_ports() => Value::Null,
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

/// Serializes one entry of a rule's `http`.
#[doc(hidden)]
pub fn request_match(requests: &RequestMatch) -> Value {
    let RequestMatch { methods, paths: listed_paths, not_methods, not_paths } = requests;
    object([
        ("methods", json!(methods)),
        ("paths", paths(listed_paths)),
        ("notMethods", json!(not_methods)),
        ("notPaths", paths(not_paths)),
    ])
}

pub fn credential(credential: &Credential) -> Value {
    let Credential {
        name,
        source,
        hosts,
        not_hosts,
        ports: port_set,
        // Only a deny rule has exceptions.
        requests: RequestMatch { methods, paths: listed_paths, not_methods: _, not_paths: _ },
        headers,
        query,
        basic,
        env,
        fails_open,
        // Only the bindings of OpenSandbox's vault turn this off, and they are never written as part of a policy.
        wildcard_apex: _,
        binding_ref: _,
        location: _,
    } = credential;
    let templates = |entries: &[(String, Template)]| match entries {
        [] => Value::Null,
        _ => entries.iter().map(|(name, template)| (name, template.to_string())).collect(),
    };
    let basic_auth = |(username, password): &(Template, Template)| {
        json!({
            "username": username.to_string(),
            "password": password.to_string(),
        })
    };
    object([
        ("name", json!(name)),
        ("source", json!(source)),
        ("hosts", hosts.iter().map(|host| host.target.text()).collect()),
        ("notHosts", not_hosts.iter().map(|host| host.target.text()).collect()),
        ("ports", ports(port_set.port_ranges())),
        ("methods", json!(methods)),
        ("paths", paths(listed_paths)),
        ("headers", templates(headers)),
        ("query", templates(query)),
        ("basic", basic.as_ref().map(basic_auth).into()),
        ("env", json!(env)),
        ("failurePolicy", fails_open.then_some("fail-open").into()),
    ])
}

/// Serializes a test. Its request is written only if the connection may be decrypted, since it has no effect otherwise.
fn test(test: &Expectation, may_decrypt: bool) -> Value {
    let Expectation { to, address, request, expect, location: _ } = test;
    let is_tcp = matches!(to.port.parts(), Some((Protocol::Tcp, _)));
    let request = request.as_ref().filter(|_| may_decrypt && is_tcp && matches!(to.host, Host::Name(_)));
    let to = match request {
        Some(request) if request.is_plain => format!("http://{to}{}", request.path),
        Some(request) => format!("https://{to}{}", request.path),
        None => to.to_string(),
    };
    object([
        ("to", to.into()),
        ("method", request.map(|request| request.method.as_str()).into()),
        ("address", address.map(|address| address.to_string()).into()),
        ("expect", expect.as_str().into()),
    ])
}

fn gateway(gateway: &GatewaySettings) -> Value {
    let GatewaySettings { address, replicas, location: _ } = gateway;
    object([("address", address.map(|address| address.to_string()).into()), ("replicas", json!(replicas))])
}

/// Serializes a policy in the native format, with only the keys that it sets. What it includes is written in place.
pub fn policy(policy: &Policy) -> Value {
    let Policy {
        name,
        namespace,
        description,
        pod_selector,
        tier,
        default_action,
        rules,
        credentials,
        wildcard_apex,
        require_full_isolation,
        audit,
        inspect,
        decrypt,
        explain_denials,
        log_paths,
        layout,
        gateway: gateway_settings,
        claims,
        tests,
        include: _,
        location: _,
    } = policy;
    // A domain set that is not expanded yet may have members with request rules.
    let may_decrypt = policy.decrypts() || rules.iter().any(|rule| rule.set().is_some());
    object([
        ("name", json!(name.as_ref().map(|name| &name.value))),
        ("namespace", json!(namespace.as_ref().map(|namespace| &namespace.value))),
        ("description", json!(description)),
        ("podSelector", json!(pod_selector)),
        ("tier", json!(tier.as_ref().map(|tier| &tier.value))),
        ("defaultAction", default_action.as_ref().map(|action| action.value.as_str()).into()),
        ("wildcardApex", (!wildcard_apex).then_some(false).into()),
        ("requireFullIsolation", require_full_isolation.then_some(true).into()),
        ("audit", audit.as_ref().map(|_| true).into()),
        ("inspect", inspect.then_some(true).into()),
        ("decrypt", (*decrypt != Decrypt::Needed).then(|| decrypt.as_str()).into()),
        ("explainDenials", explain_denials.then_some(true).into()),
        ("logPaths", log_paths.then_some(true).into()),
        ("layout", layout.as_ref().map(|layout| layout.value.as_str()).into()),
        ("gateway", gateway_settings.as_ref().map(gateway).into()),
        ("claims", claims.as_ref().map(|claims| claims.value.as_str()).into()),
        ("egress", rules.iter().map(rule).collect()),
        ("credentials", credentials.iter().map(credential).collect()),
        ("tests", tests.iter().map(|expectation| test(expectation, may_decrypt)).collect()),
    ])
}

/// Serializes a claim in the native format, with only the keys that it sets.
pub fn claim(claim: &Claim) -> Value {
    let Claim { rules, default_action, credentials, wildcard_apex, location: _ } = claim;
    object([
        ("defaultAction", default_action.as_ref().map(|action| action.value.as_str()).into()),
        ("wildcardApex", (!wildcard_apex).then_some(false).into()),
        ("egress", rules.iter().map(rule).collect()),
        ("credentials", json!(credentials)),
    ])
}

/// Serializes a policy as its own file has it: with the key `include`, and without what the included files added.
#[doc(hidden)]
pub fn policy_with_include(whole: &Policy) -> Value {
    let is_own = |location: &Location| location.source.included_at().is_none();
    let mut own = whole.clone();
    own.rules.retain(|rule| is_own(&rule.location));
    own.credentials.retain(|credential| is_own(&credential.location));
    let mut document = policy(&own);
    if let Some(entries) = document.as_object_mut().filter(|_| !whole.include.is_empty()) {
        // Whether a test's request is written depends on the included rules too.
        let tests = whole.tests.iter().filter(|own| is_own(&own.location)).map(|own| test(own, true));
        entries.insert("tests".to_owned(), tests.collect());
        entries.retain(|_, value| value.as_array().is_none_or(|list| !list.is_empty()));
        entries.insert("include".to_owned(), whole.include.iter().map(|entry| entry.value.as_str()).collect());
    }
    document
}

/// Serializes a cluster's facts, with the same keys as a profile.
pub fn facts(facts: &Facts) -> Value {
    let Facts {
        pod_cidrs,
        service_cidrs,
        protected_cidrs,
        protect_private,
        cluster_domain,
        dns,
        more_dns_pods,
        ip_families,
        nat64_prefix,
    } = facts;
    let pods = |pods: &DnsPods| {
        let DnsPods { namespace, labels, port } = pods;
        json!({"namespace": namespace, "labels": labels, "port": port})
    };
    let families = Some(*ip_families).filter(|families| *families != IpFamilies::Both);
    let dns = dns.as_ref().map(|ClusterDns { namespace, labels, port, addresses }| {
        object([
            ("namespace", json!(namespace)),
            ("labels", json!(labels)),
            ("port", json!(port)),
            ("addresses", addresses.iter().map(ToString::to_string).collect()),
            ("pods", more_dns_pods.iter().map(pods).collect()),
        ])
    });
    object([
        ("podCidrs", networks(pod_cidrs)),
        ("serviceCidrs", networks(service_cidrs)),
        ("protectedCidrs", networks(protected_cidrs)),
        ("protectPrivate", json!(protect_private)),
        ("clusterDomain", json!(cluster_domain)),
        ("dns", dns.into()),
        ("ipFamilies", json!(families.map(IpFamilies::names))),
        ("nat64Prefix", nat64_prefix.map(|prefix| prefix.to_string()).into()),
    ])
}

fn tier(tier: &Tier) -> Value {
    object([
        ("name", json!(tier.name)),
        ("defaultAction", tier.default_action.as_str().into()),
        ("egress", tier.rules.iter().map(rule).collect()),
    ])
}

fn guardrails(guardrails: &Guardrails) -> Value {
    if guardrails.is_empty() {
        return Value::Null;
    }
    let Guardrails { deny, ceiling, forbid, turns_on_inspection: _ } = guardrails;
    let ceiling =
        ceiling.as_ref().map(|ceiling| json!({"policy": policy(&ceiling.policy), "tier": tier(&ceiling.tier)}));
    object([
        ("deny", deny.iter().map(rule).collect()),
        ("ceiling", ceiling.into()),
        ("forbid", forbid.iter().map(|code| code.as_str()).collect()),
    ])
}

/// Serializes a compiled policy, which is the form that the sidecar reads.
pub fn compiled(compiled: &CompiledPolicy) -> Value {
    object([
        ("formatVersion", compiled.format_version().into()),
        ("policy", policy(&compiled.policy)),
        ("tier", tier(&compiled.tier)),
        ("cluster", facts(&compiled.facts)),
        ("withheld", networks(&compiled.withheld)),
        ("startGate", compiled.canary.as_ref().map(|canary| json!({"canary": canary.to_string()})).into()),
        ("guardrails", guardrails(&compiled.guardrails)),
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
            Value::Object(map)
                if !map.is_empty() && matches!(key, "" | "policy" | "tier" | "cluster" | "guardrails" | "ceiling") =>
            {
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
