//! Checks the Content-Security-Policy against the evaluator, using a naive implementation of the CSP standard.

use egress_tests::model::generate::{Generator, NAMES, addresses};
use egress_tests::model::requests::RequestPolicy;
use egress_tests::programs::compile;
use serde_json::json;

use super::{Probe, evaluator};

/// Whether any source matches, with any scheme. An `http` or `ws` source without a port also matches 443.
fn admits(header: &str, host: &str, port: u16) -> bool {
    header.split([' ', ';', '\n']).filter_map(|source| source.split_once("://")).any(|(scheme, source)| {
        let (pattern, ports) = source.split_once(':').unwrap_or((source, ""));
        let is_plain = ["http", "ws"].contains(&scheme);
        pattern.strip_prefix('*').map_or(pattern == host, |end| host.ends_with(end))
            && match ports {
                "" => port == 443 || (is_plain && port == 80),
                _ => ports == "*" || ports == port.to_string(),
            }
    })
}

#[test]
fn header_is_never_wider_than_the_policy_and_narrower_only_with_a_warning() {
    let (mut generator, mut admitted, mut exact) = (Generator::new(19), 0, 0);
    let hosts: Vec<String> =
        NAMES.iter().map(ToString::to_string).chain(addresses().iter().map(ToString::to_string)).collect();
    for round in 0..400 {
        let mut policy = match round % 3 {
            0 => RequestPolicy::random(&mut generator).json(),
            _ => generator.policy("p".to_owned()).json(),
        };
        policy["credentials"] = json!([]);
        let (run, evaluator) =
            (compile(&["shim", "-o", "csp", "-"], policy.to_string()), evaluator("{}", &policy.to_string()));
        let is_warned = ["[not-in-csp]", "[unseen-address]"].iter().any(|code| run.stderr.contains(code));
        let header = run.success();
        exact += usize::from(!is_warned);
        for (host, port) in hosts.iter().flat_map(|host| [1, 80, 443, 444, 8443].map(|port| (host, port))) {
            let passes = [("GET", "/a"), ("POST", "/b/a"), ("PUT", "/a/b/c")]
                .map(|(method, path)| Probe::new(host, port, method, path).passes(&evaluator));
            if admits(&header, host, port) {
                assert_eq!(passes, [true; 3], "{host}:{port} {header} {policy}");
                admitted += 1;
            } else {
                assert!(is_warned || passes == [false; 3], "{host}:{port} {header} {policy}");
            }
        }
    }
    assert!(admitted > 500 && exact > 20, "{admitted} {exact}");
}

#[test]
fn empty_policy_connects_nowhere_and_a_huge_one_is_rejected() {
    let header = compile(&["shim", "-o", "csp", "-"], "{}").success();
    assert!(header.ends_with("; connect-src data: blob:; form-action 'none'\n"), "{header}");
    let run =
        compile(&["shim", "-o", "csp", "-"], (0..1001).map(|index| format!("- a{index}.test\n")).collect::<String>());
    assert!(run.code == 2 && run.stderr.contains("do not fit in a header"), "{run}");
}
