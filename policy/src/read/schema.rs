//! Generates the JSON Schema of a policy from the same lists of keys that the readers use.

use serde_json::{Map, Value, json};

use super::fields::snake_case;
use super::{credentials, native, requests, rule, sandbox0, value};
use crate::addresses::Protocol;
use crate::model::{Action, Claims, Decrypt, Layout, MAX_RULES};

/// Returns a draft-07 schema for every JSON and YAML format. The readers check more than it does, such as the syntax of
/// addresses and which keys can be combined.
pub fn schema() -> Value {
    let with_settings = |keys: &[&str]| object(&[keys, &native::SETTINGS].concat(), &[]);
    let mut sandbox0_schema =
        object(&[["mode", "credentialBindings"].as_slice(), &native::SETTINGS].concat(), &["mode"]);
    if let Some(Value::Object(properties)) = sandbox0_schema.get_mut("properties") {
        properties.insert("egress".to_owned(), object(&sandbox0::egress_keys(), &[]));
        let older = json!({
            "type": "object",
            "properties": {"bindings": property("credentialBindings")},
            "additionalProperties": false,
        });
        properties.insert("credentials".to_owned(), json!({"anyOf": [property("credentials"), older]}));
    }
    let mut rule_schema = object(&rule::KEYS, &[]);
    if let Some(Value::Object(properties)) = rule_schema.get_mut("properties") {
        let description = "Exempts this domain rule from inspection, for example for SSH on port 443 or for TLS \
            without SNI.";
        properties.insert("inspect".to_owned(), json!({"const": false, "description": description}));
    }
    let mut credential_schema = object(&credentials::KEYS, &["name", "hosts"]);
    if let Some(Value::Object(properties)) = credential_schema.get_mut("properties") {
        properties.insert(
            "name".to_owned(),
            json!({"type": "string", "description": "The name of the credential in the audit log."}),
        );
    }
    // The schema selects a format by its structure, as the readers do, so that an editor reports only that format's
    // errors.
    let has = |key: &str| json!({"anyOf": spellings(key).map(|key| json!({"required": [key]})).collect::<Vec<_>>()});
    let formats = [
        (json!({"type": "array"}), list(string())),
        (has("networkPolicy"), json!({"properties": properties(&["networkPolicy", "egressTier"])})),
        (has("allowList"), with_settings(&["allowList"])),
        (has("mode"), sandbox0_schema),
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
            "rule": rule_schema,
            "credential": credential_schema,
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

/// Returns the schema of a list that may also be left blank.
fn list(items: Value) -> Value {
    json!({"type": ["array", "null"], "items": items, "maxItems": MAX_RULES})
}

/// Returns a schema that accepts these words in any letter case. The `enum` lets editors suggest them.
fn word(words: &[&str]) -> Value {
    let any_case = |word: &&str| word.chars().map(|c| format!("[{c}{}]", c.to_ascii_uppercase())).collect::<String>();
    let pattern = format!("^({})$", words.iter().map(any_case).collect::<Vec<_>>().join("|"));
    json!({"anyOf": [{"enum": words}, {"type": "string", "pattern": pattern}]})
}

/// Returns the schema of a sandbox0 traffic rule. Unlike elsewhere, its `name` is any text and its `ports` may be
/// empty.
fn traffic_rule() -> Value {
    let mut rule = object(&sandbox0::TRAFFIC_RULE_KEYS, &["action"]);
    if let Some(Value::Object(properties)) = rule.get_mut("properties") {
        properties.extend([("name".to_owned(), string()), ("ports".to_owned(), list(reference("port")))]);
    }
    rule
}

fn property(key: &str) -> Value {
    let flag = || json!({"type": "boolean"});
    let non_empty_list = |items| json!({"type": "array", "items": items, "minItems": 1});
    let (mut schema, description) = match key {
        "$schema" => (string(), "The location of this schema, for editors."),
        "action" => (reference("action"), "Whether the rule allows or denies. A rule without an action denies."),
        "address" => (
            string(),
            "In a test, the IP address that the domain resolves to. Under gateway, the clusterIP of \
            the gateway's Service.",
        ),
        "allowList" => {
            (list(string()), "The entries to allow, such as pypi.org:443 or @npm. Everything else is denied.")
        }
        "allowedCidrs" | "allowedDomains" => (list(string()), "The targets to allow in block-all mode."),
        "allowedPorts" => (
            list(reference("port")),
            "Restricts the allowed targets to these ports. Without targets, it allows these ports on \
            every public IP address.",
        ),
        "audit" => (flag(), "Allow and log the traffic to public IP addresses that defaultAction: deny would block."),
        "basic" => (
            object(&credentials::BASIC_KEYS, &credentials::BASIC_KEYS),
            "The user name and password for an Authorization: Basic header.",
        ),
        "credentials" => (
            list(reference("credential")),
            "The secrets that the proxy adds to requests. The first credential that matches applies.",
        ),
        "credentialBindings" | "credentialRules" | "protocolRules" | "rules" => (
            list(json!({"type": "object"})),
            "The same as in sandbox0's API. HTTP headers, methods and paths are supported.",
        ),
        "env" => (list(string()), "The environment variables that are set to a placeholder in the workload."),
        "failurePolicy" => (
            word(&credentials::FAILURE_POLICIES),
            "What happens if the secret is missing: fail-closed answers 503, and fail-open forwards \
                the request unchanged.",
        ),
        "headers" | "query" => (
            json!({"type": "object", "additionalProperties": string()}),
            "The names to set, each with a template such as {{.token}}.",
        ),
        "hosts" => (non_empty_list(string()), "The domains that get the credential, written like a rule's target."),
        "http" => (
            non_empty_list(object(&requests::KEYS, &[])),
            "The HTTP requests that this domain rule applies to. A request must match one entry.",
        ),
        "method" => (string(), "The request's method. Default: GET, for an HTTP URL."),
        "methods" => (non_empty_list(string()), "HTTP methods. Default: any."),
        "notHosts" => (non_empty_list(string()), "The domains among hosts that do not get the credential."),
        "notMethods" | "notPaths" => {
            (non_empty_list(string()), "The requests that this deny rule does not match, and so leaves to later rules.")
        }
        "password" | "username" => (string(), "A template, such as {{.token}}."),
        "paths" => (non_empty_list(string()), "Exact paths, or prefixes that end in *. Default: any."),
        "source" => (
            string(),
            "The Kubernetes Secret or the folder that contains the values. Default: the credential's \
            name.",
        ),
        "claims" => (
            word(&Claims::NAMES),
            "Makes this the policy of a pool, which each pod's claim narrows. A pod without a claim gets no domain and no \
                IP address with required, and the whole policy with optional.",
        ),
        "decrypt" => (
            word(&Decrypt::NAMES),
            "With all, TLS is decrypted for every allowed domain on ports 80 and 443. With needed, \
                only for domains that have http or a credential. Default: needed.",
        ),
        "explainDenials" => (
            flag(),
            "Answer a blocked HTTP or HTTPS client with a 403 that says what was refused. The workload must trust \
                the CA.",
        ),
        "logPaths" => (flag(), "Write each request's path, without its query, to the audit log."),
        "defaultAction" => {
            (reference("action"), "The action for public IP addresses and domains that no rule matches.")
        }
        "deniedCidrs" | "deniedDomains" => (list(string()), "The targets to deny in allow-all mode."),
        "deniedPorts" => (list(reference("port")), "The ports to deny for every destination in allow-all mode."),
        "depth" => (json!({"enum": [1, "1"]}), "Makes the target's leading *. match exactly one label."),
        "domains" => (list(string()), "The domains that a traffic rule matches."),
        "cidrs" => (list(string()), "The IP ranges that a traffic rule matches."),
        "trafficRules" => (list(traffic_rule()), "sandbox0's traffic rules. The first rule that matches applies."),
        "description" => (string(), "A comment for readers, which has no effect."),
        "egress" => (
            list(reference("rule")),
            "The rules. Domain rules are evaluated in order. An IP deny rule takes precedence \
            regardless of its position.",
        ),
        "endPort" => (port_number(), "The last port of a range."),
        "except" => (
            json!({"type": "array", "items": string()}),
            "The IP ranges inside the target that the rule does not apply to.",
        ),
        "expect" => (reference("action"), "The verdict that the policy must give."),
        "expires" => (
            json!({"type": "string", "pattern": "^[0-9]{4}-[0-9]{2}-[0-9]{2}([Tt ].+)?$"}),
            "When this allow rule ends: a date such as 2027-01-31, which lasts to its end in UTC, or an RFC 3339 time.",
        ),
        "gateway" => (
            object(&native::GATEWAY_KEYS, &[]),
            "The settings of the gateway layout: the gateway's fixed Service IP and its number of \
                replicas.",
        ),
        "layout" => {
            (word(&Layout::NAMES), "Where domain rules are enforced: by a sidecar in each pod, or by a shared gateway.")
        }
        "replicas" => (json!({"type": ["integer", "string"], "minimum": 1}), "How many gateway pods run. Default: 2."),
        "include" => (
            list(string()),
            "The files whose rules, credentials and tests are added after this file's own. Each path is relative to \
            this file.",
        ),
        "inspect" => (flag(), "Check the SNI or the Host header of connections to ports 80 and 443."),
        "labels" => (reference("labels"), "The pods' labels. Default: every pod of the namespace."),
        "mode" => (word(&["block-all", "allow-all"]), "sandbox0's default action."),
        "name" => (
            reference("dnsLabel"),
            "The name of the policy, which the generated objects are named after. Default: the file \
            name without its extension.",
        ),
        "namespace" => (reference("dnsLabel"), "A Kubernetes namespace."),
        "networkPolicy" => {
            (json!({"anyOf": [reference("policy"), {"type": "null"}]}), "The policy of an OpenSandbox create request.")
        }
        "owner" => (string(), "Who is responsible for the rule. It is shown in reviews, and has no effect."),
        "podSelector" => {
            (reference("labels"), "The labels of the pods that the policy applies to. Default: egress-policy: <name>.")
        }
        "pods" => (object(&rule::POD_KEYS, &[]), "The pods to allow. By default they are in the policy's namespace."),
        "port" => (port_number(), "A port, or the first of a range."),
        "ports" => (
            non_empty_list(reference("port")),
            "Ports such as 443, \"53/udp\" or \"8000-8100\". Default: all protocols and ports.",
        ),
        "protocol" => (word(&Protocol::ALL.map(Protocol::as_str)), "Default: tcp."),
        "requireFullIsolation" => (flag(), "The sidecar exits rather than run without its firewall."),
        "target" => (
            string(),
            "A domain name, which may contain wildcards, a domain set such as @pypi, an IP address or \
            a CIDR.",
        ),
        "tests" => (
            list(object(&native::TEST_KEYS, &["to", "expect"])),
            "The expected verdicts, which `egress-compile check` verifies.",
        ),
        "tier" | "egressTier" => (
            json!({"type": "string", "examples": ["isolated", "restricted", "internet"]}),
            "The tier, which provides the baseline rules and the default action that the policy adds to.",
        ),
        "to" => (string(), "A destination, as in pypi.org:443 or pod:data/app=redis:6379."),
        "wildcardApex" => (flag(), "Whether *.a.com also matches a.com. Default: true."),
        "within" => {
            (non_empty_list(string()), "The IP ranges that the domain may resolve to. Default: public IP addresses.")
        }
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
