//! Tests search domains and the CNAMEs that a cluster's DNS creates. The policy applies to the domain that the client
//! means.

use egress_tests::lab::dns::{address, cname};
use egress_tests::lab::{Lab, Reach};
use egress_tests::programs::compiled_policy;
use nix::sys::signal::SIGTERM;
use serde_json::json;

const FIRST_SEARCH_DOMAIN: &str = "default.svc.cluster.local";

/// Returns a lab with a pod's usual resolv.conf, and a resolver that tries the search list as CoreDNS's `autopath`
/// does.
fn with_autopath() -> Lab {
    let lab = Lab::default();
    lab.write(
        "resolv.conf",
        &format!(
            "nameserver 10.43.0.10\nsearch {FIRST_SEARCH_DOMAIN} svc.cluster.local cluster.local\noptions ndots:5\n"
        ),
    );
    lab.resolver.autopath(&[FIRST_SEARCH_DOMAIN, "svc.cluster.local", "cluster.local"]);
    lab
}

fn curl(lab: &Lab, host: &str) -> Result<String, i32> {
    let run = lab.run(&format!("curl -4fsS http://{host}"));
    if run.code == 0 { Ok(run.stdout) } else { Err(run.code) }
}

#[test]
fn denied_domain_is_not_resolved_through_autopath() {
    let policy =
        "{tier: internet, egress: [{action: deny, target: other.test}, {action: deny, target: '*.b.shop.test'}]}";
    for text in [policy.to_owned(), compiled_policy(&[], policy)] {
        let lab = with_autopath();
        assert_eq!(curl(&lab, "other.test").unwrap(), "198.51.100.20");
        let sidecar = lab.sidecar(&text, &[]);
        for _ in ["from the resolver", "from the cache"] {
            assert_eq!([curl(&lab, "other.test"), curl(&lab, "a.b.shop.test")], [Err(6), Err(6)]);
            assert_eq!(lab.dns_status(&format!("other.test.{FIRST_SEARCH_DOMAIN}")), "NXDOMAIN");
            assert_eq!(curl(&lab, "allowed.test").unwrap(), "198.51.100.10");
        }
        sidecar.expect_audit(json!({"decision": "blocked", "host": "other.test", "rule": "deny other.test"}));
        assert!(!lab.resolver.queried_names().contains(&format!("a.b.shop.test.{FIRST_SEARCH_DOMAIN}")));
    }
}

#[test]
fn allowed_domain_is_leased_and_logged_under_its_own_rule_through_autopath() {
    for inspect in [false, true] {
        let lab = with_autopath();
        let policy = format!("{{inspect: {inspect}, egress: [{{action: allow, target: allowed.test, ports: [80]}}]}}");
        let mut sidecar = lab.sidecar(&compiled_policy(&[], &policy), &[]);
        assert_eq!([curl(&lab, "allowed.test"), curl(&lab, "other.test")], [Ok("198.51.100.10".into()), Err(6)]);
        assert!(
            lab.resolver.queried_names().iter().all(|name| name != "allowed.test"),
            "the first query, with a search domain, should have been answered"
        );
        lab.assert_reach(Reach::Refused, &["198.51.100.10:22", "198.51.100.20:80"]);

        sidecar.stop(SIGTERM);
        let lookups = sidecar.audit().into_iter().filter(|line| line["layer"] == "dns");
        let mut hosts: Vec<String> = lookups.map(|line| line["host"].as_str().unwrap().to_owned()).collect();
        hosts.sort();
        hosts.dedup();
        assert_eq!(hosts, ["allowed.test", "other.test"]);
        let _sidecar = lab.restart(&[]);
        lab.assert_reach(Reach::Open, &["198.51.100.10:80"]);
    }
}

#[test]
fn blocked_domain_with_a_search_suffix_is_forwarded_only_if_it_could_be_a_pods_name() {
    for policy in ["{}", "['*.cluster.local']"] {
        let lab = with_autopath();
        for name in ["db", "db-0.db"].map(|name| format!("{name}.{FIRST_SEARCH_DOMAIN}")) {
            lab.resolver.set(&name, vec![address(&name, 30, "10.42.1.6")]);
        }
        let _sidecar = lab.sidecar(&compiled_policy(&[], policy), &[]);
        let status = |prefix: &str| lab.dns_status(&format!("{prefix}.{FIRST_SEARCH_DOMAIN}"));
        assert_eq!(["secret.shop.test", "_secret.test", "a.b.c.d.shop.test"].map(status), ["NXDOMAIN"; 3]);
        assert!(lab.resolver.received().is_empty());
        assert_eq!(["db", "db-0.db", "other.test"].map(status), ["NOERROR", "NOERROR", "NXDOMAIN"]);
        lab.assert_reach(Reach::Refused, &["198.51.100.20:443"]);
    }
}

#[test]
fn external_name_service_is_checked_as_its_target_unless_a_rule_allows_the_service() {
    let service = format!("api.{FIRST_SEARCH_DOMAIN}");
    for (allowed, outcome) in [
        ("other.test", Ok("198.51.100.20".to_owned())),
        (&service, Ok("198.51.100.20".to_owned())),
        ("allowed.test", Err(6)),
    ] {
        for records in [vec![address("other.test", 30, "198.51.100.20")], Vec::new()] {
            let lab = with_autopath();
            lab.resolver.set(&service, [vec![cname(&service, "other.test")], records].concat());
            let policy = compiled_policy(&[], &format!("{{inspect: true, allowList: [{allowed}]}}"));
            let _sidecar = lab.sidecar(&policy, &["--proxy-addr", "127.0.0.1:3128"]);
            assert_eq!([curl(&lab, "api"), curl(&lab, &service)], [outcome.clone(), outcome.clone()], "{allowed}");
            let proxied = lab.run(&format!("curl -sS -x 127.0.0.1:3128 http://{service}")).stdout;
            assert_eq!(proxied, outcome.clone().unwrap_or("Egress blocked by policy".to_owned()));
            assert!(outcome.is_ok() || !lab.resolver.queried_names().contains(&"other.test".to_owned()));
        }
    }
}

#[test]
fn policy_update_applies_to_a_cached_cname() {
    let lab = with_autopath();
    let sidecar = lab.sidecar("tier: internet", &[]);
    assert!(curl(&lab, "other.test").is_ok());
    sidecar.api("PATCH /policy", r#"[{"action": "deny", "target": "other.test"}]"#).json();
    assert_eq!(curl(&lab, "other.test"), Err(6));
}

#[test]
fn log_suggests_the_full_domain_when_an_allowed_short_name_does_not_resolve() {
    for short in ["cache", "db.eu"] {
        let (lab, full) = (Lab::default(), format!("{short}.lan.test"));
        lab.write("resolv.conf", "nameserver 10.43.0.10\nsearch lan.test\n");
        lab.resolver.set(&full, vec![address(&full, 30, "198.51.100.44")]);
        let sidecar = lab.sidecar(&format!("[{short}]"), &[]);
        assert_eq!(curl(&lab, short), Err(6));
        sidecar.expect_log(&format!("if you meant that, allow {full}"));
        sidecar.expect_audit(json!({"decision": "blocked", "host": full}));
        sidecar.api("POST /policy", &format!("[{full}]")).json();
        assert_eq!(curl(&lab, short).unwrap(), "198.51.100.44");
    }
}

#[test]
fn proxy_expands_a_host_without_a_dot_with_the_search_list() {
    let lab = Lab::default();
    lab.write("resolv.conf", "nameserver 10.43.0.10\nsearch shop.test\n");
    let _sidecar = lab.sidecar("{inspect: true, allowList: ['*.shop.test']}", &["--proxy-addr", "127.0.0.1:3128"]);
    assert_eq!(curl(&lab, "cache").unwrap(), "198.51.100.30");
    assert_eq!(lab.run("curl -sS -x 127.0.0.1:3128 http://cache").success(), "198.51.100.30");
    // With the search domain appended this host would be allowed too, but a server would take it for another site.
    assert_eq!(lab.run("curl -sS -H Host:blocked.test http://cache").success(), "Egress blocked by policy");
}

#[test]
fn proxy_logs_an_allowed_short_name_that_does_not_resolve_and_suggests_the_full_domain() {
    let lab = Lab::default();
    lab.write("resolv.conf", "nameserver 10.43.0.10\nsearch lan.test\n");
    let sidecar = lab.sidecar("[cache]", &["--mode", "proxy"]);
    assert_eq!(crate::explicit_proxy::connect(&lab, "cache:443").0, 502);
    sidecar.expect_log("if you meant that, allow cache.lan.test");
    sidecar.expect_audit(json!({"decision": "allowed", "layer": "http", "host": "cache", "address": null}));
}
