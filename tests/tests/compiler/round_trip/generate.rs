//! Generates random policies in every format that the programs read, with every key of the native format.
//!
//! Values are written as YAML, and each list of choices is separated by `|`. Some combinations are invalid.

use egress_tests::model::generate::Generator;
use egress_tests::model::sandbox0::Sandbox0Policy;

/// A profile with every kind of fact, a tier of its own, and sets whose ports differ from the default ports of `http`.
pub const PROFILE: &str = "
podCidrs: [10.42.0.0/16]
serviceCidrs: [10.43.0.0/16]
protectedCidrs: [203.0.113.128/25]
clusterDomain: corp.local
dns: {namespace: dns, labels: {app: dns}, port: 5353, addresses: [10.43.0.10], pods: [{labels: {app: cache}}]}
ipFamilies: [IPv6]
nat64Prefix: 64:ff9b::/96
tiers: {ci: {egress: [{action: deny, target: 198.51.100.9}, {action: allow, pods: {namespace: ci}, ports: [3128]}]}}
guardrails: {deny: ['*.paste.test', '198.51.100.64/26:25']}
sets:
  corp: ['git.test:22', 'mirror.test:8443', 'mirror.test:443/udp', any.test, {target: '*.docs.test', depth: 1}]
  reads: ['@go-storage', {target: '*.a.test', ports: [8443], http: [{methods: [GET, POST]}]}]
";

/// The files that a policy may include.
pub const INCLUDED: [(&str, &str); 3] = [
    ("list.txt", "@reads b.test:22"),
    ("requests.yaml", "egress: [{action: allow, target: '@npm', http: [{methods: [GET]}]}]"),
    (
        "shared.yaml",
        "include: [requests.yaml]
egress: [{action: deny, target: x.a.test}]
credentials: [{name: shared, hosts: [registry.npmjs.org], headers: {Key: '{{.key}}'}}]
tests: [{to: 'https://registry.npmjs.org/a', method: PUT, expect: deny}]",
    ),
];

/// Texts that YAML would read as something else if they were written without the right quotes or escapes.
const NOTES: &str = r#"A note|''|'yes'|'1.10'|'null'|'a: b, {c} # d'|' é '|"two\nlines"|"\u2028\u0085\t'\"\\"|'@a'"#;
const DOMAINS: &str = "a.test|X.A.Test.|'*.a.test'|'x*.a.test'|'*.*.a.test'|bücher.test|_srv.b.test|'null'";
const SETS: &str = "'@npm'|'@debian'|'@go-storage'|'@copilot'|'@corp'|'@reads'";
const TCP_PORTS: &str = "[443]|[80, 443]|[443, 80]|[8443, 8000-8443]|[1-65535]|[{port: 22, endPort: 25}]";
const OTHER_PORTS: &str = "[443, 443/udp]|[1-65535, 1-65535/udp, 1-65535/sctp]|[{port: 53, protocol: UDP}, 853]";
const ALLOWED_REQUESTS: &str = "[{}]|[{methods: [get]}]|[{methods: [GET], paths: ['/*', /a%2Fb]}, {paths: ['/é*']}]";
const DENIED_REQUESTS: &str = "[{methods: [POST]}]|[{notMethods: [GET], notPaths: ['/a/*']}, {paths: [/b]}]";
const EXPIRIES: &str = "2099-01-31|2099-01-31T12:00:00Z|'2099-01-31T12:00:00.25+05:30'|2001-01-01";
const ENTRIES: &str = "a.test|.a.test:443|https://x*.b.test|b.test:53/udp|198.51.100.0/24|[2001:db8::1]:22|@npm|\
    @debian:80|@go-storage|@go-storage:8443|@corp|@corp:1-65535|@reads";

fn one_of(generator: &mut Generator, choices: &'static str) -> &'static str {
    generator.pick(&choices.split('|').collect::<Vec<_>>())
}

/// Writes each key with one of its values a third of the time, and otherwise leaves it out.
fn some_keys(generator: &mut Generator, keys: &[(&str, &'static str)]) -> String {
    let mut text = String::new();
    for (key, values) in keys {
        if generator.below(3) == 0 {
            text += &format!("{key}: {}, ", one_of(generator, values));
        }
    }
    text
}

fn list_of(generator: &mut Generator, most: usize, item: fn(&mut Generator) -> String) -> String {
    let items: Vec<String> = (0..generator.below(most + 1)).map(|_| item(generator)).collect();
    format!("[{}]", items.join(", "))
}

fn rule(generator: &mut Generator) -> String {
    let targets = generator.pick(&[DOMAINS, SETS, SETS]);
    let domain = match generator.below(8) {
        0 => "target: '*.a.test', depth: 1".to_owned(),
        _ => format!("target: {}", one_of(generator, targets)),
    };
    let (ports, within) = (generator.pick(&[TCP_PORTS, OTHER_PORTS]), ("within", "[10.20.0.0/16, '2001:db8::/32']"));
    let expires = ("expires", EXPIRIES);
    let (start, keys) = match generator.below(9) {
        0 | 1 => (format!("action: allow, {domain}"), vec![("ports", ports), within, ("inspect", "false"), expires]),
        2 | 3 => (
            format!("action: allow, {domain}, http: {}", one_of(generator, ALLOWED_REQUESTS)),
            vec![("ports", TCP_PORTS), within, expires],
        ),
        4 => (
            format!("action: deny, {domain}, http: {}", one_of(generator, DENIED_REQUESTS)),
            vec![("ports", TCP_PORTS)],
        ),
        5 => (domain, vec![("action", "deny")]),
        6 => {
            let pods = one_of(generator, "{}|{namespace: data}|{labels: {app: db, 'on': '1'}}");
            (format!("action: allow, pods: {pods}"), vec![("ports", ports)])
        }
        _ => {
            let addresses = "target: 198.51.100.7|target: '::ffff:203.0.113.9'|target: '::/0'|target: 10.1.2.3/8|\
                target: 198.51.100.0/24, except: [198.51.100.7, 198.51.100.128/25]|except: [0.0.0.0/1]";
            let action = one_of(generator, "allow|deny|allow, expires: 2099-06-30");
            (format!("action: {action}, {}, ports: {}", one_of(generator, addresses), one_of(generator, ports)), vec![])
        }
    };
    let notes = some_keys(generator, &[("description", NOTES), ("owner", "data-team|'yes'|'a, b'")]);
    format!("{{{start}, {}{notes}}}", some_keys(generator, &keys))
}

fn credential(generator: &mut Generator) -> String {
    let placement = "headers: {X-B: 'Bearer {{ .a }}', X-A: '{{.b}}}'}|query: {'a b': '{{.a}}', 'no': x}|\
        basic: {username: '', password: '{{.a}}'}";
    let keys = [
        ("source", "shared|'1.10'"),
        ("notHosts", "[x.a.test]|['*.y.a.test']"),
        ("ports", TCP_PORTS),
        ("methods", "[get, POST]"),
        ("paths", "['/a/*', /b]"),
        ("env", "[TOKEN, 'NO']"),
        ("failurePolicy", "fail-open|fail-closed"),
    ];
    let (name, host) = (one_of(generator, "one|two|'true'"), one_of(generator, DOMAINS));
    format!("{{name: {name}, hosts: [{host}], {}, {}}}", one_of(generator, placement), some_keys(generator, &keys))
}

fn test(generator: &mut Generator) -> String {
    let destinations = "a.test|'a.test:80'|'a.test:443/udp'|'http://a.test:8443/a?b'|'https://a.test:80/a/../b'|\
        'https://storage.googleapis.com/other/a'|'[2001:db8::1]:22'|'pod:data/app=db:5432'|b.test, address: 10.20.0.1";
    let (to, expect) = (one_of(generator, destinations), one_of(generator, "allow|deny"));
    format!("{{to: {to}, expect: {expect}, {}}}", some_keys(generator, &[("method", "put|GET")]))
}

/// Returns keys that every format with a map at its top has.
fn settings(generator: &mut Generator) -> String {
    let keys = [
        ("$schema", "policy.schema.json"),
        ("name", "agent|default|'123'"),
        ("namespace", "sandbox|'no'"),
        ("description", NOTES),
        ("podSelector", "{}|{app: agent, version: 1.10}"),
        (generator.pick(&["tier", "egressTier"]), "isolated|restricted|internet|ci"),
        ("wildcardApex", "false|true"),
        ("requireFullIsolation", "true|false"),
        ("audit", "true|false"),
        ("inspect", "true|false"),
        (
            "layout",
            "sidecar|gateway, gateway: {}|gateway, gateway: {replicas: 3}|gateway, gateway: {address: 10.43.0.9}",
        ),
    ];
    let mut text = some_keys(generator, &keys);
    // These are rare, so that many policies decrypt only because of a rule or a set.
    if generator.below(4) == 0 {
        text += &some_keys(
            generator,
            &[("decrypt", "all|needed"), ("explainDenials", "true|false"), ("logPaths", "true|false")],
        );
        text += &some_keys(generator, &[("claims", "required|optional")]);
        text += &some_keys(generator, &[("include", "[list.txt]|[requests.yaml]|[shared.yaml, list.txt]")]);
        text += &format!("credentials: {}, ", list_of(generator, 2, credential));
    }
    text + &format!("tests: {}, ", list_of(generator, 2, test))
}

fn native(generator: &mut Generator) -> String {
    let default = some_keys(generator, &[("defaultAction", "deny|deny|allow")]);
    format!("{{{}{default}egress: {}}}", settings(generator), list_of(generator, 4, rule))
}

pub fn allowlist(generator: &mut Generator) -> String {
    list_of(generator, 5, |generator| format!("'{}'", one_of(generator, ENTRIES)))
}

fn sandbox0_lists(generator: &mut Generator) -> String {
    let (mode, [domains, cidrs, ports]) = generator.pick(&[
        ("block-all", ["allowedDomains", "allowedCidrs", "allowedPorts"]),
        ("allow-all", ["deniedDomains", "deniedCidrs", "deniedPorts"]),
    ]);
    let lists = [(domains, "[a.test, '*.b.test']"), (cidrs, "[198.51.100.0/24]"), (ports, OTHER_PORTS)];
    format!("{{mode: {mode}, {}egress: {{{}}}}}", settings(generator), some_keys(generator, &lists))
}

pub fn policy(generator: &mut Generator) -> String {
    match generator.below(12) {
        0 => allowlist(generator),
        1 => format!("{{{}allowList: {}}}", settings(generator), allowlist(generator)),
        2 => sandbox0_lists(generator),
        3 => Sandbox0Policy::random(generator).json().to_string(),
        4 => format!("{{image: agent, networkPolicy: {}}}", native(generator)),
        _ => native(generator),
    }
}
