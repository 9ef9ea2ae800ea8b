//! Tests `convert` on OpenShell's policies, and on the templates of agent-sandbox and sandbox0.

use egress_tests::programs::compile;

use crate::convert::{assert_rejected, converted, widened};
use crate::verdicts::Verdicts;

/// Builds an OpenShell policy whose endpoints any program may use.
fn openshell(endpoints: &str) -> String {
    format!("version: 1\nnetwork_policies: {{api: {{endpoints: [{endpoints}], binaries: [{{path: '/**'}}]}}}}\n")
}

fn rest(host: &str, fields: &str) -> String {
    format!("{{host: '{host}', port: 443, protocol: rest, enforcement: enforce, {fields}}}")
}

#[test]
fn openshell_hosts_keep_their_depth_ports_and_addresses() {
    let endpoints = "{host: a.test, port: 443}, {host: '*.b.test', ports: [22, 80]}, {host: '**.c.test', port: 443}, \
        {host: '*-api.d.test', port: 443}, {host: 198.51.100.7, port: 22}, {host: e.test, port: 443, allowed_ips: [10.20.0.0/16]}";
    let policy = converted("", &openshell(endpoints), 0);
    Verdicts::of(&policy).expect(
        "a.test x.b.test:22 y.x.c.test eu-api.d.test 198.51.100.7:22",
        "a.test:80 x.a.test b.test:22 y.x.b.test:22 c.test x.eu-api.d.test 198.51.100.7 e.test",
    );
    assert!(policy.contains("target: e.test, within: [10.20.0.0/16]"), "{policy}");
    Verdicts::of(&converted("", &openshell("{port: 80, allowed_ips: [198.51.100.0/24]}"), 1))
        .expect("198.51.100.7:80", "a.test:80");
    Verdicts::of(&converted("", "{version: 1, filesystem_policy: {}}", 0)).expect("", "a.test");
    assert_rejected("", &openshell("{host: a.test}"), "`port` is missing");
    assert_rejected("", &openshell("{host: a.test, port: 443, deny_rule: []}"), "unknown key");
}

#[test]
fn openshell_conditions_that_no_policy_can_check_are_reported_as_wider() {
    let policy = openshell("{host: a.test, port: 443}");
    Verdicts::of(&widened(&policy.replace("/**", "/usr/bin/curl"), "`binaries`")).expect("a.test", "b.test");
    widened(&(policy + "network_middlewares: {scan: {middleware: openshell/regex}}"), "middleware");
}

#[test]
fn openshell_methods_and_paths_become_request_rules() {
    let rules = "rules: [{allow: {method: GET, path: '/v1/**'}}, {allow: {method: '*', path: /upload}}], \
        deny_rules: [{method: '*', path: '/v1/keys/**'}]";
    let endpoints = [
        rest("a.test", rules),
        rest("b.test", "access: read-only"),
        rest("c.test", "access: read-write, path: '/api/**'"),
        rest("d.test", "access: full"),
    ];
    let policy = converted("", &openshell(&endpoints.join(", ")), 0);
    Verdicts::of(&policy).expect_requests(
        "GET:https://a.test/v1/a/b HEAD:https://a.test/v1/a PUT:https://a.test/upload OPTIONS:https://b.test/ POST:https://c.test/api/a",
        "POST:https://a.test/v1/a GET:https://a.test/v1/keys/a PUT:https://a.test/upload/a POST:https://b.test/ \
         DELETE:https://c.test/api/a GET:https://c.test/a",
    );
    assert!(policy.contains("target: d.test, ports: [443]}"), "{policy}");
    let audited = openshell(&rest("a.test", "access: read-only")).replace("enforcement: enforce, ", "");
    Verdicts::of(&converted("", &audited, 1)).expect_requests("GET:https://a.test/", "PUT:https://a.test/");
}

#[test]
fn an_openshell_allow_is_left_out_and_a_deny_covers_more_if_it_has_no_equivalent() {
    for endpoint in [
        rest("a.test", "rules: [{allow: {method: GET, path: '/a/*'}}]"),
        rest("a.test", "rules: [{allow: {method: GET, path: '/**', query: {a: b}}}]"),
        rest("a.test", "access: full, path: '/*/a'"),
        rest("198.51.100.7", "access: read-only"),
        rest("a.test", "access: read-only").replace("rest", "graphql"),
    ] {
        assert!(!converted("", &openshell(&endpoint), 1).contains("egress:"), "{endpoint}");
    }
    let denies =
        "access: full, deny_rules: [{method: PUT, path: '/repos/*/keys'}, {method: POST, path: /a, query: {b: c}}]";
    Verdicts::of(&converted("", &openshell(&rest("a.test", denies)), 1)).expect_requests(
        "GET:https://a.test/repos/a/keys PUT:https://a.test/a",
        "PUT:https://a.test/repos/a/keys POST:https://a.test/a",
    );
    assert_rejected("", &openshell(&rest("198.51.100.7", denies)), "would widen");
}

#[test]
fn an_openshell_endpoint_does_not_lift_the_restrictions_of_another() {
    let graphql = "{host: x.a.test, port: 443, path: /graphql, protocol: graphql, access: read-only}";
    Verdicts::of(&converted("", &openshell(&format!("{}, {graphql}", rest("*.a.test", "access: full"))), 1))
        .expect_requests("POST:https://x.a.test/a POST:https://y.a.test/graphql", "POST:https://x.a.test/graphql");
    let with_plain =
        format!("{{host: a.test, port: 443}}, {{host: a.test, port: 22}}, {}", rest("a.test", "access: read-only"));
    let verdicts = Verdicts::of(&converted("", &openshell(&with_plain), 1));
    verdicts.expect_requests("GET:https://a.test/", "PUT:https://a.test/");
    verdicts.expect("a.test:22", "");
}

fn template(group: &str, spec: &str) -> String {
    format!(
        "---\n{{apiVersion: {group}/v1alpha1, kind: SandboxTemplate, metadata: {{name: coder, namespace: agents}}, spec: {{{spec}}}}}\n"
    )
}

#[test]
fn the_network_policy_of_a_sandbox_template_is_converted_if_the_controller_applies_it() {
    let template = |spec: &str| template("extensions.agents.x-k8s.io", spec);
    let rules = "networkPolicy: {egress: [{to: [{ipBlock: {cidr: 198.51.100.0/24}}], ports: [{port: 443}]}]}";
    let policy = converted("", &template(rules), 0);
    Verdicts::of(&policy).expect("198.51.100.7", "198.51.100.7:80 a.test");
    assert!(policy.contains("name: coder\nnamespace: agents\npodSelector: {egress-policy: coder}\n"), "{policy}");
    Verdicts::of(&converted("", &template("networkPolicy: {}"), 0)).expect("", "198.51.100.7");
    for spec in [format!("networkPolicyManagement: Unmanaged, {rules}"), "podTemplate: {}".to_owned()] {
        assert_rejected("", &template(&spec), "nothing in the input restricts egress");
    }
}

#[test]
fn a_sandbox0_template_compiles_to_the_same_rules_and_credentials_as_its_network() {
    let network = "mode: block-all, egress: {
        trafficRules: [
          {action: allow, domains: [y.x.a.test], ports: [{port: 443, protocol: tcp}]},
          {action: deny, domains: ['*.x.a.test']},
          {action: allow, domains: ['*.a.test'], ports: [{port: 443, protocol: tcp}]}],
        credentialRules: [{name: auth, credentialRef: token, protocol: https, domains: [a.test]}]},
      credentialBindings: [{ref: token, sourceRef: api-token, projection: {type: http_headers,
        httpHeaders: {headers: [{name: Authorization, valueTemplate: 'Bearer {{ .token }}'}]}}}]";
    let compiled = |policy: &str| egress_policy::write::compiled(Verdicts::of(policy).0.compiled());
    let direct = compiled(&format!("{{name: coder, tier: isolated, {network}}}"));
    let policy = converted("", &template("sandbox0.ai", &format!("network: {{{network}}}")), 0);
    assert_eq!(compiled(&policy), direct);
    Verdicts::of(&policy).expect("a.test y.x.a.test", "z.x.a.test a.test:80");
    assert!(policy.contains("A credential turns on TLS decryption"), "{policy}");
    assert_eq!(compile(&["check", "-"], &policy).code, 0);

    let open = "spec: {network: {mode: allow-all, egress: {deniedDomains: [a.test]}}}";
    Verdicts::of(&converted("", open, 0)).expect("b.test", "a.test");
    assert_rejected("", &template("sandbox0.ai", "network: {egress: {}}"), "`mode` is missing");
    assert_rejected("", "spec: {network: {mode: block-all, audit: true}}", "unknown key `audit`");
}
