//! The JSON Schema of a policy, made from the same tables of keys that the readers accept.

use serde_json::{Map, Value, json};

use super::fields::snake_case;
use super::{credentials, native, requests, rule, sandbox0, value};
use crate::addresses::Protocol;
use crate::model::{Action, Decrypt, Layout, MAX_RULES};

/// A draft-07 schema of every JSON and YAML format. The readers check more: addresses, and which keys go together.
pub fn schema() -> Value {
    let with_settings = |keys: &[&str]| object(&[keys, &native::SETTINGS].concat(), &[]);
    let mut by_mode = object(&[["mode", "credentialBindings"].as_slice(), &native::SETTINGS].concat(), &["mode"]);
    if let Some(Value::Object(properties)) = by_mode.get_mut("properties") {
        properties.insert("egress".to_owned(), object(&sandbox0::egress_keys(), &[]));
        let older = json!({"type": "object", "properties": {"bindings": property("credentialBindings")}, "additionalProperties": false});
        properties.insert("credentials".to_owned(), json!({"anyOf": [property("credentials"), older]}));
    }
    let mut a_rule = object(&rule::KEYS, &[]);
    if let Some(Value::Object(properties)) = a_rule.get_mut("properties") {
        let description = "Leaves a name allow out of inspection, for SSH on 443 or TLS without a name.";
        properties.insert("inspect".to_owned(), json!({"const": false, "description": description}));
    }
    let mut a_credential = object(&credentials::KEYS, &["name", "hosts"]);
    if let Some(Value::Object(properties)) = a_credential.get_mut("properties") {
        properties.insert("name".to_owned(), json!({"type": "string", "description": "Names it in the audit log."}));
    }
    // A format is chosen by its shape, as the readers do, so that an editor reports the errors of that format alone.
    let has = |key: &str| json!({"anyOf": spellings(key).map(|key| json!({"required": [key]})).collect::<Vec<_>>()});
    let formats = [
        (json!({"type": "array"}), list(string())),
        (has("networkPolicy"), json!({"properties": properties(&["networkPolicy", "egressTier"])})),
        (has("allowList"), with_settings(&["allowList"])),
        (has("mode"), by_mode),
    ];
    let choice = formats
        .into_iter()
        .rfold(reference("policy"), |other, (shape, format)| json!({"if": shape, "then": format, "else": other}));
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "Egress policy",
        "type": ["object", "array"],
        "allOf": [choice],
        "definitions": {
            "policy": with_settings(&native::KEYS),
            "rule": a_rule,
            "credential": a_credential,
            "action": word(&[Action::Allow.as_str(), Action::Deny.as_str()]),
            "dnsLabel": {"type": "string", "pattern": "^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$"},
            "labels": {"type": "object", "additionalProperties": {"type": ["string", "number", "boolean"]}},
            "port": {"anyOf": [
                port_number(),
                {"type": "string", "pattern": "^[1-9][0-9]{0,4}(-[1-9][0-9]{0,4})?(/[A-Za-z]{3,4})?$"},
                object(&value::PORT_KEYS, &["port"]),
            ]},
        },
    })
}

fn spellings(key: &str) -> impl Iterator<Item = String> {
    [key.to_owned()].into_iter().chain(Some(snake_case(key).collect()).filter(|snake| snake != key))
}

fn properties(keys: &[&str]) -> Map<String, Value> {
    keys.iter().flat_map(|key| spellings(key).map(|spelling| (spelling, property(key)))).collect()
}

fn object(keys: &[&str], required: &[&str]) -> Value {
    json!({"type": "object", "properties": properties(keys), "required": required, "additionalProperties": false})
}

fn reference(name: &str) -> Value {
    json!({"allOf": [{"$ref": format!("#/definitions/{name}")}]})
}

fn string() -> Value {
    json!({"type": "string"})
}

fn port_number() -> Value {
    json!({"type": ["integer", "string"], "minimum": 1, "maximum": u16::MAX, "pattern": "^[1-9][0-9]{0,4}$"})
}

/// A list that may also be left blank.
fn list(items: Value) -> Value {
    json!({"type": ["array", "null"], "items": items, "maxItems": MAX_RULES})
}

/// One of these words, which editors offer, in any letter case.
fn word(words: &[&str]) -> Value {
    let any_case = |word: &&str| word.chars().map(|c| format!("[{c}{}]", c.to_ascii_uppercase())).collect::<String>();
    let pattern = format!("^({})$", words.iter().map(any_case).collect::<Vec<_>>().join("|"));
    json!({"anyOf": [{"enum": words}, {"type": "string", "pattern": pattern}]})
}

/// Its `name` is any text, and its `ports` may be empty.
fn traffic_rule() -> Value {
    let mut rule = object(&sandbox0::TRAFFIC_RULE_KEYS, &["action"]);
    if let Some(Value::Object(properties)) = rule.get_mut("properties") {
        properties.extend([("name".to_owned(), string()), ("ports".to_owned(), list(reference("port")))]);
    }
    rule
}

fn property(key: &str) -> Value {
    let flag = || json!({"type": "boolean"});
    let filled = |items| json!({"type": "array", "items": items, "minItems": 1});
    let (mut schema, description) = match key {
        "$schema" => (string(), "Where an editor finds this schema."),
        "action" => (reference("action"), "What the rule does. A rule without one denies."),
        "address" => (string(), "In a test, what the name resolves to. Under gateway, the Service's clusterIP."),
        "allowList" => (list(string()), "Entries to allow, as in pypi.org:443 or @npm. All else is denied."),
        "allowedCidrs" | "allowedDomains" => (list(string()), "Targets to allow in the mode block-all."),
        "allowedPorts" => (list(reference("port")), "Narrows the allowed targets, or alone allows ports anywhere."),
        "audit" => (flag(), "Let through, and log, what default deny would block on public addresses."),
        "basic" => (object(&credentials::BASIC_KEYS, &credentials::BASIC_KEYS), "Sets Authorization: Basic."),
        "credentials" => {
            (list(reference("credential")), "Secrets that the gateway adds to requests. The first match applies.")
        }
        "credentialBindings" | "credentialRules" | "protocolRules" | "rules" => {
            (list(json!({"type": "object"})), "As in sandbox0's API, for HTTP headers, methods and paths.")
        }
        "env" => (list(string()), "Variables that hold a placeholder in the workload."),
        "failurePolicy" => {
            (word(&credentials::FAILURE_POLICIES), "Without its value: 503, or send the request as it is.")
        }
        "headers" | "query" => {
            (json!({"type": "object", "additionalProperties": string()}), "Names, and templates such as {{.token}}.")
        }
        "hosts" => (filled(string()), "The names that get the credential, written as targets are."),
        "http" => (filled(object(&requests::KEYS, &[])), "The requests that a name rule is about, as alternatives."),
        "method" => (string(), "The request's method. Default: GET, for an HTTP URL."),
        "methods" => (filled(string()), "HTTP methods. Default: any."),
        "notHosts" => (filled(string()), "The names among the hosts that do not get the credential."),
        "notMethods" | "notPaths" => (filled(string()), "What a deny leaves to the rules after it."),
        "password" | "username" => (string(), "A template, such as {{.token}}."),
        "paths" => (filled(string()), "Exact paths, or prefixes that end in *. Default: any."),
        "source" => (string(), "The Secret, or folder, that holds the values. Default: the name."),
        "decrypt" => (
            word(&Decrypt::NAMES),
            "Decrypt all allowed names on ports 80 and 443, or only those with http or a credential. Default: needed.",
        ),
        "defaultAction" => (reference("action"), "For public addresses and names that no rule matches."),
        "deniedCidrs" | "deniedDomains" => (list(string()), "Targets to deny in the mode allow-all."),
        "deniedPorts" => (list(reference("port")), "Ports to deny everywhere in the mode allow-all."),
        "depth" => (json!({"enum": [1, "1"]}), "Makes the target's leading *. exactly one label."),
        "domains" => (list(string()), "The names that a traffic rule matches."),
        "cidrs" => (list(string()), "The ranges that a traffic rule matches."),
        "trafficRules" => (list(traffic_rule()), "sandbox0's rules, of which the first that matches wins."),
        "description" => (string(), "A note for people."),
        "egress" => (list(reference("rule")), "Name rules are read in order. An address deny wins wherever it stands."),
        "endPort" => (port_number(), "The last port of a range."),
        "except" => (json!({"type": "array", "items": string()}), "Ranges inside the target that the rule leaves out."),
        "expect" => (reference("action"), "The verdict that the policy must give."),
        "gateway" => {
            (object(&native::GATEWAY_KEYS, &[]), "For the gateway layout: its Service's address, and its size.")
        }
        "layout" => (word(&Layout::NAMES), "Where names are enforced: in each pod, or in a gateway's own pods."),
        "replicas" => (json!({"type": ["integer", "string"], "minimum": 1}), "How many gateway pods run. Default: 2."),
        "inspect" => (flag(), "Check the TLS server name or HTTP Host on ports 80 and 443."),
        "labels" => (reference("labels"), "The pods' labels. Default: every pod of the namespace."),
        "mode" => (word(&["block-all", "allow-all"]), "sandbox0's default action."),
        "name" => (reference("dnsLabel"), "Names the objects. Default: the file's stem."),
        "namespace" => (reference("dnsLabel"), "A Kubernetes namespace."),
        "networkPolicy" => (json!({"anyOf": [reference("policy"), {"type": "null"}]}), "A create request's policy."),
        "podSelector" => (reference("labels"), "The pods that the policy holds. Default: egress-policy: <name>."),
        "pods" => (object(&rule::POD_KEYS, &[]), "Pods to allow, by default in the policy's namespace."),
        "port" => (port_number(), "A port, or the first of a range."),
        "ports" => {
            (filled(reference("port")), "As in 443, \"53/udp\" or \"8000-8100\". Default: all protocols and ports.")
        }
        "protocol" => (word(&Protocol::ALL.map(Protocol::as_str)), "Default: tcp."),
        "requireFullIsolation" => (flag(), "The sidecar exits rather than run without its firewall."),
        "target" => (string(), "A name, which may hold stars, a set such as @pypi, an IP address or a CIDR."),
        "tests" => (list(object(&native::TEST_KEYS, &["to", "expect"])), "Run by `egress-compile check`."),
        "tier" | "egressTier" => (
            json!({"type": "string", "examples": ["isolated", "restricted", "internet"]}),
            "The rules and default action that the policy adds to.",
        ),
        "to" => (string(), "A destination, as in pypi.org:443 or pod:data/app=redis:6379."),
        "wildcardApex" => (flag(), "Whether *.a.com also matches a.com. Default: true."),
        "within" => (filled(string()), "Ranges that the name may point into. Default: public addresses."),
        _ => return Value::Bool(true),
    };
    if let Some(schema) = schema.as_object_mut() {
        schema.insert("description".to_owned(), description.into());
    }
    schema
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_key_that_a_reader_accepts_is_described() {
        assert!(!super::schema().to_string().contains("\":true"));
    }
}
