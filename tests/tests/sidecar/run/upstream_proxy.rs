//! Tests `run` on machines behind an upstream proxy, here tinyproxy.

use egress_tests::lab::dns::{MockResolver, address, response};
use egress_tests::lab::{Lab, Laptop, Process, eventually};
use hickory_proto::op::ResponseCode;

use super::{assert_access, probe_script};

const THROUGH_PROXY: &str = "--upstream-proxy http://198.51.100.8:3128";
const BY_NAME: &str = "--upstream-proxy http://198.51.100.8:3128 --upstream-proxy-by-name";

fn tinyproxy(lab: &Lab) -> Process {
    let settings = lab.write("proxy.conf", "Port 3128\nListen 198.51.100.8\nLogLevel Connect\n");
    let log = std::fs::File::create(lab.path("proxy.log")).unwrap();
    let proxy = Process::spawn(lab.in_world("tinyproxy").args(["-d", "-c", &settings]).stdout(log));
    eventually("the proxy is up", || lab.world.connect("198.51.100.8:3128").is_ok());
    proxy
}

fn proxy_log(lab: &Lab) -> String {
    std::fs::read_to_string(lab.path("proxy.log")).unwrap()
}

/// Returns a machine whose own resolver knows no external domain. The upstream proxy uses the lab's resolver, which
/// does.
fn without_outside_names(lab: &Lab) -> (Laptop<'_>, MockResolver) {
    let resolver = MockResolver::start(&lab.world, "198.51.100.53:53");
    for name in ["allowed.test", "other.test", "blocked.test"] {
        resolver.respond_with(name, |query| response(query, ResponseCode::NXDomain, Vec::new()).to_vec().ok());
    }
    (
        lab.laptop()
            .with_setup("printf 'nameserver 198.51.100.53\nsearch lan.test\noptions ndots:5\n' > /etc/resolv.conf"),
        resolver,
    )
}

#[test]
fn upstream_proxy_forwards_what_is_allowed_and_cannot_be_used_directly() {
    let lab = Lab::default();
    let _proxy = tinyproxy(&lab);
    let script =
        probe_script(&["198.51.100.10 22"]) + "curl -s -x 198.51.100.8:3128 http://203.0.113.66/ || echo refused";
    let run = lab.laptop().run(&format!("{THROUGH_PROXY} --allow 198.51.100.0/24"), &script);
    assert!(run.stderr.contains("198.51.100.8:3128  (the upstream proxy; "), "{run}");
    assert_eq!(run.success(), "198.51.100.10 22 open\nrefused\n");
    eventually("the proxy has logged the request", || proxy_log(&lab).contains("CONNECT 198.51.100.10:22"));
}

#[test]
fn by_name_option_reaches_allowed_hosts_with_any_protocol_where_only_the_proxy_resolves() {
    let lab = Lab::default();
    let (_proxy, (laptop, resolver)) = (tinyproxy(&lab), without_outside_names(&lab));
    let rules = "--allow allowed.test:22 --allow other.test";
    let run = laptop.run(&format!("{THROUGH_PROXY} {rules}"), &probe_script(&["allowed.test 22"]));
    assert!(run.stdout.contains("closed") && run.stderr.contains("add --upstream-proxy-by-name"), "{run}");

    let earlier_queries = resolver.queried_names();
    let script =
        probe_script(&["allowed.test 22", "other.test 5432", "allowed.test 25", "blocked.test 22", "198.18.0.9 22"]);
    let run = laptop.run(&format!("{BY_NAME} {rules}"), &script);
    let outcomes: Vec<_> = run.stdout.lines().map(|line| line.rsplit(' ').next().unwrap()).collect();
    assert_eq!(outcomes, ["open", "open", "closed", "closed", "closed"], "{run}");
    assert!(run.stderr.contains("allowed.test:25  --allow allowed.test:25\n"), "{run}");
    assert!(!run.stderr.contains("add --upstream-proxy-by-name"), "{run}");
    assert_eq!(resolver.queried_names(), earlier_queries);
    eventually("the proxy has logged the request", || proxy_log(&lab).contains("CONNECT other.test:5432"));
    assert_eq!(proxy_log(&lab).matches(": CONNECT ").count(), 2);
}

#[test]
fn by_name_option_handles_a_search_list_and_keeps_the_proxy_closed_under_default_allow() {
    let lab = Lab::default();
    let (_proxy, (laptop, resolver)) = (tinyproxy(&lab), without_outside_names(&lab));
    for resolver in [&resolver, &lab.resolver] {
        resolver.set("proxy.test", vec![address("proxy.test", 300, "198.51.100.8")]);
        resolver.set("wiki.lan.test", vec![address("wiki.lan.test", 300, "198.51.100.9")]);
    }
    let flags = "--upstream-proxy http://proxy.test:3128 --upstream-proxy-by-name --rules 'defaultAction: allow'";
    assert_access(&laptop, flags, &["allowed.test 22", "wiki 22", "proxy.test 22"], &[]);
    let script =
        "for proxy in proxy.test 198.51.100.8; do curl -fs -x $proxy:3128 http://203.0.113.66/ || echo refused; done";
    assert_eq!(lab.laptop().shell(script).success(), "203.0.113.66".repeat(2));
    assert_eq!(laptop.run(flags, script).success(), "refused\n".repeat(2));
}

#[test]
fn by_name_option_still_applies_inspection_and_request_rules() {
    let (lab, _sites) = Lab::with_sites();
    let (_proxy, (laptop, _resolver)) = (tinyproxy(&lab), without_outside_names(&lab));
    lab.write(
        "policy.yaml",
        "{inspect: true, egress: [{action: allow, target: allowed.test},
          {action: allow, target: other.test, ports: [443], http: [{methods: [GET]}]}]}",
    );
    let script = "curl -fsS --cacert cert.pem https://allowed.test/hello http://allowed.test/hello; echo
        curl -fs --cacert cert.pem --connect-to ::allowed.test: https://blocked.test/hello || echo reset
        for method in GET POST; do curl -s -X $method -o /dev/null -w '%{http_code}\n' https://other.test/hello; done";
    let flags = format!("{BY_NAME} --policy-file policy.yaml --mitmproxy-upstream-extra-ca cert.pem");
    let run = laptop.run(&flags, script);
    assert_eq!(run.stdout, "hellohello\nreset\n200\n403\n", "{run}");
}

#[test]
fn summary_never_suggests_allowing_the_proxy_from_the_commands_variables() {
    let lab = Lab::default();
    let _proxy = tinyproxy(&lab);
    lab.resolver.set("proxy.test", vec![address("proxy.test", 300, "198.51.100.8")]);
    let script = "curl -fs http://other.test/ || echo failed";
    for proxy in ["http://staff:sesame@198.51.100.8:3128", "proxy.test:3128"] {
        let laptop = lab.laptop().with_setup(&format!("export http_proxy={proxy}"));
        let run = laptop.run("--allow other.test", script);
        assert!(run.stdout.starts_with("failed") && run.stderr.contains("(the proxy in http_proxy; "), "{run}");
        assert!(!run.stderr.contains("--allow") && !run.stderr.contains("sesame"), "{run}");

        // When the user follows that advice, only the variable that points to this proxy is removed.
        let laptop = lab.laptop().with_setup(&format!("export http_proxy={proxy} ALL_PROXY=elsewhere:1"));
        let script = "ALL_PROXY= curl -fs http://other.test/; echo \" $ALL_PROXY\"";
        let run = laptop.run("--upstream-proxy http://proxy.test:3128 --allow other.test", script);
        assert_eq!((&*run.stdout, &*run.stderr), ("198.51.100.20 elsewhere:1\n", ""));
    }
}
