//! Tests the objects of a policy with `claims`, the profile's `apiServer`, and the commands that cannot deliver a claim.

use egress_tests::programs::{Run, Scratch};
use serde_json::{Value, json};

const API_SERVER: &str = "preset: k3s\napiServer: ['10.43.0.1:443', '192.168.0.5:6443']\n";
const GATEWAY: &str = "layout: gateway\ngateway: {address: 10.43.0.200}\nclaims: required\n";
const DOMAIN: &str = "allowList: ['a.test:443']\n";

fn run(command: &str, profile: &str, policy: &str) -> Run {
    let scratch = Scratch::with(&[("profile.yaml", profile), ("pool.yaml", &format!("namespace: sandbox\n{policy}"))]);
    scratch.run(&format!("{command} --profile profile.yaml"))
}

/// Returns the egress rules of a NetworkPolicy that have IP ranges.
fn address_rules(profile: &str, policy: &str, name: &str) -> Vec<Value> {
    let objects = run("-o json pool.yaml", profile, policy).json();
    let is_it = |object: &&Value| object["kind"] == "NetworkPolicy" && object["metadata"]["name"] == name;
    let rules = objects["items"].as_array().unwrap().iter().find(is_it).unwrap()["spec"]["egress"].as_array().unwrap();
    let has_ranges = |rule: &&Value| rule["to"][0]["ipBlock"].is_object() && rule["ports"][0]["port"] != 53;
    rules.iter().filter(has_ranges).cloned().collect()
}

fn rule(cidr: &str, port: u16) -> Value {
    json!({"to": [{"ipBlock": {"cidr": cidr}}], "ports": [{"protocol": "TCP", "port": port}]})
}

#[test]
fn only_a_gateway_under_claims_may_reach_the_api_server() {
    let to_api_server = [rule("10.43.0.1/32", 443), rule("192.168.0.5/32", 6443)];
    assert_eq!(address_rules(API_SERVER, GATEWAY, "egress-pool-gateway"), to_api_server);
    assert_eq!(address_rules(API_SERVER, GATEWAY, "egress-pool"), [Value::Null; 0]);

    let behind_proxy =
        format!("{API_SERVER}upstreamProxy: http://10.9.0.5:3128\nguardrails: {{deny: [192.168.0.0/16]}}");
    let rules = address_rules(&behind_proxy, &format!("{GATEWAY}{DOMAIN}"), "egress-pool-gateway");
    assert_eq!(rules, [to_api_server.as_slice(), &[rule("10.9.0.5/32", 3128)]].concat());

    for policy in [GATEWAY.replace("claims: required\n", ""), "claims: required\n".to_owned()] {
        assert_eq!(run("pool.yaml", API_SERVER, &policy).success(), run("pool.yaml", "preset: k3s", &policy).success());
    }
}

#[test]
fn gateway_forwards_no_client_to_the_api_server_under_a_rule_for_a_range_around_it() {
    let policy = format!(
        "{GATEWAY}egress: [{{action: allow, target: 10.43.0.0/16}}, {{action: allow, target: 192.168.0.0/16}}]"
    );
    let compiled = |policy: &str| {
        let objects = run("-o json pool.yaml", API_SERVER, policy).json();
        let text = objects["items"][2]["data"]["policy.json"].as_str().unwrap().to_owned();
        ["10.43.0.1\"", "192.168.0.5\""].map(|address| text.replace("/32", "").contains(address))
    };
    assert_eq!(compiled(&policy), [true; 2]);
    assert_eq!(compiled(&policy.replace("claims: required\n", "")), [false; 2]);
    let decision =
        |to: &str| run(&format!("explain pool.yaml {to}"), API_SERVER, &policy.replace("required", "optional")).stdout;
    for (to, is_protected) in [("10.43.0.1:443", true), ("192.168.0.5:6443", true), ("192.168.0.6:6443", false)] {
        assert_eq!(decision(to).contains("protected"), is_protected, "{}", decision(to));
    }
}

#[test]
fn gateway_says_what_it_lacks_for_claims() {
    for (profile, policy, words) in [
        (API_SERVER, "layout: gateway\nclaims: optional", "needs a gateway address"),
        (&format!("{API_SERVER}startGate: false"), GATEWAY, "needs the start gate"),
        ("preset: k3s", GATEWAY, "needs the API server's addresses"),
        ("{preset: k3s, apiServer: []}", GATEWAY, "needs the API server's addresses"),
        ("{preset: k3s, apiServer: 10.43.0.1}", GATEWAY, "lists no endpoint"),
        ("apiServer: https://api.example:6443", "", "needs IP addresses"),
    ] {
        for command in ["pool.yaml", "check --strict pool.yaml", "admission --inject pool.yaml"] {
            let run = run(command, profile, policy);
            assert!(run.code != 0 && run.stderr.contains(words), "{command}: {words}: {run}");
        }
    }
    run("check --strict pool.yaml", "{preset: k3s, apiServer: 192.168.0.0/28}", &format!("{GATEWAY}{DOMAIN}"))
        .success();
}

#[test]
fn gateway_warns_of_the_addresses_that_need_its_proxy_under_claims() {
    for (rules, words) in [
        ("egress: [{action: allow, target: 198.51.100.5, ports: [5432]}]", "cannot see a pod's claim"),
        ("defaultAction: allow", "no connection made by IP address"),
    ] {
        let policy = format!("{GATEWAY}{rules}");
        let with_claims = run("check pool.yaml", API_SERVER, &policy);
        assert!(with_claims.stderr.contains("[not-carried]") && with_claims.stderr.contains(words), "{with_claims}");
        assert_eq!(address_rules(API_SERVER, &policy, "egress-pool"), [Value::Null; 0]);

        let without = policy.replace("claims: required\n", "");
        assert!(!run("check pool.yaml", API_SERVER, &without).stderr.contains(words));
        assert_ne!(address_rules(API_SERVER, &without, "egress-pool"), [Value::Null; 0]);
    }
}

#[test]
fn compose_and_shim_refuse_claims() {
    for command in ["compose", "compose --proxy", "compose --gateway", "shim", "shim -o csp"] {
        let command = format!("{command} pool.yaml");
        run(&command, "preset: docker", DOMAIN).success();
        let refused = run(&command, "preset: docker", &format!("claims: optional\n{DOMAIN}"));
        assert!(refused.code == 2 && refused.stdout.is_empty(), "{refused}");
        assert!(refused.stderr.contains("`claims` works only on Kubernetes"), "{refused}");
    }
}
