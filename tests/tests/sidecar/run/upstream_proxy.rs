//! Machines behind an upstream proxy, which tinyproxy plays.

use egress_tests::lab::dns::{Upstream, address, response};
use egress_tests::lab::{Lab, Laptop, Process, eventually};
use hickory_proto::op::ResponseCode;

use super::{expect, tries};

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

/// A machine whose own resolver knows no outside name. The proxy asks the lab's resolver, which does.
fn without_outside_names(lab: &Lab) -> (Laptop<'_>, Upstream) {
    let resolver = Upstream::start(&lab.world, "198.51.100.53:53");
    for name in ["allowed.test", "other.test", "blocked.test"] {
        resolver.script(name, |query| response(query, ResponseCode::NXDomain, Vec::new()).to_vec().ok());
    }
    (
        lab.laptop()
            .prepared("printf 'nameserver 198.51.100.53\nsearch lan.test\noptions ndots:5\n' > /etc/resolv.conf"),
        resolver,
    )
}

#[test]
fn proxy_carries_what_is_allowed_and_is_itself_closed() {
    let lab = Lab::default();
    let _proxy = tinyproxy(&lab);
    let script = tries(&["198.51.100.10 22"]) + "curl -s -x 198.51.100.8:3128 http://203.0.113.66/ || echo refused";
    let run = lab.laptop().run(&format!("{THROUGH_PROXY} --allow 198.51.100.0/24"), &script);
    assert!(run.stderr.contains("198.51.100.8:3128  (the upstream proxy; "), "{run}");
    assert_eq!(run.success(), "198.51.100.10 22 open\nrefused\n");
    eventually("the proxy has logged it", || proxy_log(&lab).contains("CONNECT 198.51.100.10:22"));
}

#[test]
fn by_name_any_protocol_reaches_what_is_allowed_where_only_the_proxy_resolves() {
    let lab = Lab::default();
    let (_proxy, (laptop, resolver)) = (tinyproxy(&lab), without_outside_names(&lab));
    let rules = "--allow allowed.test:22 --allow other.test";
    let run = laptop.run(&format!("{THROUGH_PROXY} {rules}"), &tries(&["allowed.test 22"]));
    assert!(run.stdout.contains("closed") && run.stderr.contains("add --upstream-proxy-by-name"), "{run}");

    let asked = resolver.asked();
    let script = tries(&["allowed.test 22", "other.test 5432", "allowed.test 25", "blocked.test 22", "198.18.0.9 22"]);
    let run = laptop.run(&format!("{BY_NAME} {rules}"), &script);
    let outcomes: Vec<_> = run.stdout.lines().map(|line| line.rsplit(' ').next().unwrap()).collect();
    assert_eq!(outcomes, ["open", "open", "closed", "closed", "closed"], "{run}");
    assert!(run.stderr.contains("allowed.test:25  --allow allowed.test:25\n"), "{run}");
    assert!(!run.stderr.contains("add --upstream-proxy-by-name"), "{run}");
    assert_eq!(resolver.asked(), asked);
    eventually("the proxy has logged it", || proxy_log(&lab).contains("CONNECT other.test:5432"));
    assert_eq!(proxy_log(&lab).matches(": CONNECT ").count(), 2);
}

#[test]
fn by_name_a_search_list_does_not_mislead_and_the_proxy_stays_closed_under_default_allow() {
    let lab = Lab::default();
    let (_proxy, (laptop, resolver)) = (tinyproxy(&lab), without_outside_names(&lab));
    for resolver in [&resolver, &lab.upstream] {
        resolver.set("proxy.test", vec![address("proxy.test", 300, "198.51.100.8")]);
        resolver.set("wiki.lan.test", vec![address("wiki.lan.test", 300, "198.51.100.9")]);
    }
    let flags = "--upstream-proxy http://proxy.test:3128 --upstream-proxy-by-name --rules 'defaultAction: allow'";
    expect(&laptop, flags, &["allowed.test 22", "wiki 22", "proxy.test 22"], &[]);
    let script =
        "for proxy in proxy.test 198.51.100.8; do curl -fs -x $proxy:3128 http://203.0.113.66/ || echo refused; done";
    assert_eq!(lab.laptop().shell(script).success(), "203.0.113.66".repeat(2));
    assert_eq!(laptop.run(flags, script).success(), "refused\n".repeat(2));
}

#[test]
fn by_name_inspection_and_request_rules_still_apply() {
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
fn proxy_of_the_commands_variables_is_never_what_the_summary_says_to_allow() {
    let lab = Lab::default();
    let _proxy = tinyproxy(&lab);
    lab.upstream.set("proxy.test", vec![address("proxy.test", 300, "198.51.100.8")]);
    let script = "curl -fs http://other.test/ || echo failed";
    for proxy in ["http://staff:sesame@198.51.100.8:3128", "proxy.test:3128"] {
        let laptop = lab.laptop().prepared(&format!("export http_proxy={proxy}"));
        let run = laptop.run("--allow other.test", script);
        assert!(run.stdout.starts_with("failed") && run.stderr.contains("(the proxy in http_proxy; "), "{run}");
        assert!(!run.stderr.contains("--allow") && !run.stderr.contains("sesame"), "{run}");

        // With that advice taken, only the variable that names this proxy is removed.
        let laptop = lab.laptop().prepared(&format!("export http_proxy={proxy} ALL_PROXY=elsewhere:1"));
        let script = "ALL_PROXY= curl -fs http://other.test/; echo \" $ALL_PROXY\"";
        let run = laptop.run("--upstream-proxy http://proxy.test:3128 --allow other.test", script);
        assert_eq!((&*run.stdout, &*run.stderr), ("198.51.100.20 elsewhere:1\n", ""));
    }
}
