//! Tests `convert` on the configuration of Smokescreen and iron-proxy.

use crate::convert::{assert_rejected, converted, widened};
use crate::verdicts::Verdicts;

const SMOKESCREEN: &str = "version: v1
services:
  - {name: billing, action: enforce, allowed_domains: [a.test, '*.b.test', x.paste.test, 198.51.100.7]}
  - {name: Web_Crawler, action: open, allowed_domains: [y.paste.test]}
default: {action: report, allowed_domains: [c.test]}
global_allow_list: [shared.test, z.paste.test]
global_deny_list: ['*.paste.test', 203.0.113.7]
";

#[test]
fn a_smokescreen_service_overrides_the_global_deny_list_which_overrides_the_global_allow_list() {
    Verdicts::of(&converted("--select billing", SMOKESCREEN, 0)).expect(
        "a.test:22 y.x.b.test x.paste.test shared.test 198.51.100.7",
        "x.a.test b.test y.paste.test z.paste.test c.test a.test:443/udp",
    );
    Verdicts::of(&converted("--select Web_Crawler", SMOKESCREEN, 0)).expect(
        "other.test:22 paste.test y.paste.test 198.51.100.7",
        "x.paste.test z.paste.test 203.0.113.7 other.test:443/udp",
    );
}

#[test]
fn each_smokescreen_service_becomes_a_policy_and_report_mode_does_not_become_default_allow() {
    let policies = Verdicts::of_each(&converted("", SMOKESCREEN, 1));
    let names: Vec<&str> = policies.iter().map(|policy| policy.0.compiled().name()).collect();
    assert_eq!(names, ["billing", "web-crawler", "default"]);
    policies[2].expect("c.test shared.test", "a.test");
    Verdicts::of(&converted("--select billing", &SMOKESCREEN.replace("198.51.100.7", "10.0.0.7"), 1))
        .expect("", "10.0.0.7");
    assert_rejected("--select biling", SMOKESCREEN, "did you mean `billing`?");
    assert_rejected("", &SMOKESCREEN.replace("open", "opened"), "did you mean `open`?");
    assert_rejected("", &SMOKESCREEN.replace("global_deny_list", "global_deny"), "unknown key");
    assert_rejected("", &SMOKESCREEN.replace("*.paste", "x*.paste"), "not the whole first label");
}

fn iron_proxy(allowlist: &str, other_transform: &str, settings: &str) -> String {
    format!("transforms: [{{name: allowlist, config: {{{allowlist}}}}}, {other_transform}]\n{settings}")
}

#[test]
fn an_iron_proxy_wildcard_covers_its_base_domain_on_the_web_ports() {
    let list = "domains: [a.test, '*.b.test'], cidrs: [198.51.100.0/24]";
    for source in [format!("{{{list}}}"), iron_proxy(list, "{name: annotate}", "")] {
        Verdicts::of(&converted("", &source, 0))
            .expect("a.test:80 b.test y.x.b.test 198.51.100.7", "x.a.test a.test:22 198.51.100.7:22");
    }
    Verdicts::of(&converted("", "{domains: ['*', a.test], warn: true}", 1)).expect("a.test", "b.test");
    let denying = iron_proxy(list, "", "proxy: {upstream_deny_cidrs: [198.51.100.0/28, 127.0.0.0/8]}");
    Verdicts::of(&converted("", &denying, 0)).expect("198.51.100.99", "198.51.100.7");
}

#[test]
fn iron_proxy_rules_become_request_rules() {
    let rules = "rules: [{host: '*.a.test', methods: [post], paths: ['/v1/*', /ping]}, {host: b.test, methods: ['*']}]";
    Verdicts::of(&converted("", rules, 0)).expect_requests(
        "POST:https://a.test/v1 POST:https://x.a.test/v1/a/b POST:http://a.test/ping PUT:https://b.test/a",
        "GET:https://a.test/v1/a POST:https://a.test/v10 POST:https://a.test/ping/a",
    );
    for rule in [
        "{host: a.test, paths: ['/v*']}",
        "{cidr: 198.51.100.0/24, methods: [GET]}",
        "{host: 198.51.100.7, paths: [/a]}",
    ] {
        assert!(!converted("", &format!("rules: [{rule}]"), 1).contains("egress:"), "{rule}");
    }
}

#[test]
fn the_other_settings_of_iron_proxy_are_reported() {
    let with = |transform, settings| iron_proxy("domains: [a.test]", transform, settings);
    widened(&with("{name: judge}", ""), "`judge`");
    widened(&with("{name: secrets, config: {secrets: [{replace: {require: true}}]}}", ""), "`require`");
    widened(&with("", "mcp: {servers: []}"), "MCP");
    assert!(converted("", &with("{name: secrets}", ""), 0).contains("secrets that iron-proxy adds"));
    for settings in ["dns: {passthrough: [b.test]}", "proxy: {tunnel_listen: ':8080'}"] {
        Verdicts::of(&converted("", &with("", settings), 1)).expect("a.test", "b.test a.test:22");
    }
    assert_rejected("", &with("{name: allowlist}", ""), "every allowlist");
    assert_rejected("--from iron-proxy", "transforms: [{name: secrets}]", "nothing in the input restricts egress");
}

#[test]
fn iron_proxy_denies_the_metadata_address_unless_its_denied_ranges_are_set() {
    let list = "cidrs: [169.254.169.254/32, 198.51.100.0/24]";
    for source in [format!("{{domains: [a.test], {list}}}"), iron_proxy(list, "", "")] {
        Verdicts::of(&crate::convert::convert("", &source).stdout).expect("198.51.100.7:80", "169.254.169.254:80");
    }
    let replaced = iron_proxy(list, "", "proxy: {upstream_deny_cidrs: []}");
    Verdicts::of(&converted("", &replaced, 0)).expect("169.254.169.254:80", "");
}
