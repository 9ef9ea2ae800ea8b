//! Tests that every mode can send its traffic through an upstream proxy, here tinyproxy or Squid.

use std::io::Write;

use egress_tests::lab::dns::address;
use egress_tests::lab::{Lab, Process, Reach, eventually};
use egress_tests::programs::Run;
use serde_json::json;

use crate::explicit_proxy::connect;

const PROXY: &str = "198.51.100.80:8888";
const URL: &str = "http://198.51.100.80:8888";
/// The header value for the user `staff` with the password `sesame`.
const AUTH: &str = "Basic c3RhZmY6c2VzYW1l";

fn tinyproxy(lab: &Lab) -> Process {
    let log = lab.path("tinyproxy.log");
    let settings = format!("Port 8888\nBasicAuth staff sesame\nLogLevel Connect\nLogFile \"{}\"\n", log.display());
    let process = Process::spawn(lab.in_world("tinyproxy").args(["-d", "-c", &lab.write("tinyproxy.conf", &settings)]));
    eventually("tinyproxy listens", || lab.world.connect(PROXY).is_ok());
    process
}

/// Returns the target of each request that tinyproxy has received.
fn proxied_targets(lab: &Lab) -> Vec<String> {
    let log = std::fs::read_to_string(lab.path("tinyproxy.log")).unwrap();
    let requests = log.lines().filter(|line| line.contains("Request (file descriptor"));
    requests.filter_map(|line| Some(line.split_once("): ")?.1.split(' ').nth(1)?.to_owned())).collect()
}

/// Starts Squid with the rule of its default configuration that allows `CONNECT` only to port 443.
fn squid(lab: &Lab) -> Process {
    let shared = egress_tests::programs::cache().join("squid/usr/share");
    let settings = format!(
        "http_port 8888\nacl SSL_ports port 443\nhttp_access deny CONNECT !SSL_ports\nhttp_access allow all\n\
         cache deny all\naccess_log none\ncache_log /dev/null\npid_filename none\npinger_enable off\nnetdb_filename none\n\
         visible_hostname proxy.test\ncache_effective_user nobody\nshutdown_lifetime 0 seconds\nunlinkd_program /bin/true\nlogfile_daemon /bin/true\n\
         mime_table /dev/null\nicon_directory /\nerror_directory {}\nerr_page_stylesheet /dev/null\n",
        lab.path("errors").display()
    );
    lab.run_in_world(&format!("cp -rL {}/squid-langpack/templates {}", shared.display(), lab.path("errors").display()));
    lab.run_in_world(&format!("chmod -R a+rX {}", lab.path("").display()));
    // Squid's shared memory has fixed names, so each copy needs a `/dev/shm` of its own.
    let script = r#"mount -t tmpfs shm /dev/shm && exec "$0" -N -f "$1""#;
    let mut command = lab.in_world("sh");
    command.args(["-c", script]).arg(egress_tests::programs::tool("squid")).arg(lab.write("squid.conf", &settings));
    let process = Process::spawn(&mut command);
    eventually("Squid listens", || lab.world.connect(PROXY).is_ok());
    process
}

#[test]
fn plain_http_works_through_an_upstream_proxy_that_forbids_connect_to_port_80() {
    let by_proxy = "-x 127.0.0.1:3128";
    let (lab, _sites) = Lab::with_sites();
    let _squid = squid(&lab);
    assert_eq!(lab.run(&format!("curl -s -px {PROXY} -w %{{http_connect}} http://other.test/hello")).stdout, "403");
    for (flags, curl_flags) in [
        ("--mode proxy", by_proxy),
        ("--mode proxy", "--proxytunnel -x 127.0.0.1:3128"),
        ("--mode proxy --upstream-proxy-by-name", by_proxy),
        ("--mode gateway --gateway-address 10.42.0.2", "--connect-to ::10.42.0.2:"),
        ("--mode dns+nft", "-4"),
    ] {
        let flags: Vec<_> = flags.split(' ').chain(["--upstream-proxy", URL]).collect();
        let _sidecar = lab.sidecar("{inspect: true, allowList: [other.test]}", &flags);
        let curl = |rest: &str| lab.run(&format!("curl -fsS --cacert cert.pem {curl_flags} {rest}"));
        let urls = "http://other.test/hello http://other.test/hello https://other.test/hello";
        assert_eq!(curl(urls).success(), "hello".repeat(3), "{flags:?}");
        assert_ne!(curl("http://blocked.test/hello").code, 0);
        assert!(curl("-i http://other.test/hello").success().contains("(squid/"), "{flags:?}");
    }
}

#[test]
fn upstream_proxy_password_is_masked_where_an_error_page_quotes_the_request() {
    let lab = Lab::with_echo_on(&[]);
    egress_tests::lab::serve(lab.world.enter(|| std::net::TcpListener::bind(PROXY)).unwrap(), |mut stream| {
        let head = egress_tests::lab::read_response(&mut stream)?.head;
        write!(stream, "HTTP/1.1 503 Service Unavailable\r\nContent-Length: {}\r\n\r\n{head}", head.len())
    });
    let _sidecar =
        lab.sidecar("[other.test]", &["--mode", "proxy", "--upstream-proxy", URL, "--upstream-proxy-auth", AUTH]);
    let page = lab.run("curl -sS -x 127.0.0.1:3128 http://other.test/a?b").success();
    assert!(page.starts_with("GET http://other.test/a?b HTTP/1.1"), "{page}");
    assert!(page.contains("Proxy-Authorization: Basic ****************\r\n"), "{page}");
}

#[test]
fn every_mode_asks_the_proxy_for_a_tunnel_to_the_address_that_it_checked() {
    let by_proxy = "-x 127.0.0.1:3128";
    for (flags, curl_flags) in [
        ("--mode dns+nft", "-4"),
        ("--mode dns --proxy-addr 127.0.0.1:3128", by_proxy),
        ("--mode proxy", by_proxy),
        ("--mode gateway --gateway-address 10.42.0.2", "--connect-to ::10.42.0.2:"),
    ] {
        let (lab, _sites) = Lab::with_sites();
        let _proxy = tinyproxy(&lab);
        let flags: Vec<_> = flags.split(' ').chain(["--upstream-proxy", URL, "--upstream-proxy-auth", AUTH]).collect();
        let sidecar = lab.sidecar("{inspect: true, allowList: [other.test]}", &flags);
        let curl = |url: &str| lab.run(&format!("curl -fsS --cacert cert.pem {curl_flags} {url}"));
        assert_eq!(curl("http://other.test/hello https://other.test/hello").success(), "hellohello", "{flags:?}");
        assert_ne!(curl("https://blocked.test/hello").code, 0);
        assert_eq!(proxied_targets(&lab), ["http://other.test/hello", "198.51.100.20:443"], "{flags:?}");
        assert!(!format!("{}{:?}", sidecar.log(), sidecar.audit()).contains("c3RhZmY6"));
    }
}

#[test]
fn by_name_option_needs_no_lookup_and_still_enforces_the_rules() {
    let lab = Lab::default();
    let _proxy = tinyproxy(&lab);
    let flags =
        ["--mode", "proxy", "--upstream-proxy", "http://staff:sesame@198.51.100.80:8888", "--upstream-proxy-by-name"];
    let sidecar = lab.sidecar("{egress: [{action: allow, target: other.test, ports: [443]}]}", &flags);
    assert_eq!(["blocked.test:443", "other.test:22"].map(|target| connect(&lab, target).0), [403; 2]);
    assert_eq!(lab.resolver.queried_names(), [""; 0]);
    assert_eq!(connect(&lab, "other.test:443").0, 200);
    assert_eq!(proxied_targets(&lab), ["other.test:443"]);
    sidecar.expect_log("protected ranges");
    assert!(!sidecar.log().contains("sesame"));
}

#[test]
fn workload_cannot_use_the_upstream_proxy_directly_even_under_default_allow() {
    let lab = Lab::default();
    let _proxy = tinyproxy(&lab);
    lab.resolver.set("proxy.test", vec![address("proxy.test", 30, "198.51.100.80")]);
    let flags =
        ["--proxy-addr", "127.0.0.1:3128", "--upstream-proxy", "http://proxy.test:8888", "--upstream-proxy-auth", AUTH];
    let sidecar = lab.sidecar("{defaultAction: allow}", &flags);
    assert_eq!(["other.test:443", PROXY, "proxy.test:8888"].map(|target| connect(&lab, target).0), [200, 403, 403]);
    // The sidecar adds a deny rule for the upstream proxy's IP address to the policy.
    sidecar.expect_audit(json!({"decision": "blocked", "port": 8888, "reason": "policy-rule"}));
    lab.assert_reach(Reach::Refused, &[PROXY]);
    lab.assert_reach(Reach::Open, &["198.51.100.80:443"]);
}

#[test]
fn refusal_by_the_upstream_proxy_is_reported_and_not_bypassed() {
    let lab = Lab::default();
    let _proxy = tinyproxy(&lab);
    let sidecar = lab.sidecar("[other.test]", &["--mode", "proxy", "--upstream-proxy", URL]);
    assert_eq!(connect(&lab, "other.test:443").0, 502);
    sidecar.expect_log("407");
    assert_eq!(lab.run("curl -s -x 127.0.0.1:3128 -o /dev/null -w %{http_code} http://other.test").stdout, "502");
}

#[test]
fn bad_settings_prevent_the_start_and_print_no_secret() {
    let lab = Lab::default();
    for flags in [
        &["--upstream-proxy", "https://staff:sesame@proxy.test"][..],
        &["--upstream-proxy", "http://staff:sesame@proxy.test:99999"],
        &["--upstream-proxy", URL, "--upstream-proxy-auth", "sesame\r\nX: y"],
        &["--upstream-proxy-auth", "sesame"],
    ] {
        let mut command = lab.pod.command(egress_tests::programs::built("egress-sidecar"));
        let run = Run::of(command.args(["--mode", "proxy"]).args(flags), "");
        assert!(
            run.code > 0 && run.stderr.to_lowercase().contains("upstream") && !run.stderr.contains("sesame"),
            "{run}"
        );
    }
}

#[test]
fn by_name_option_never_requests_a_resolver_or_the_upstream_proxy_itself() {
    let lab = Lab::default();
    let _proxy = tinyproxy(&lab);
    lab.resolver.set("proxy.test", vec![address("proxy.test", 30, "198.51.100.80")]);
    let flags =
        ["--mode", "proxy", "--upstream-proxy", "http://staff:sesame@proxy.test:8888", "--upstream-proxy-by-name"];
    let _sidecar = lab.sidecar("{defaultAction: allow}", &flags);
    assert_eq!(
        ["other.test:53", "proxy.test:8888", "other.test:22"].map(|target| connect(&lab, target).0),
        [403, 403, 200]
    );
    assert_eq!(proxied_targets(&lab), ["other.test:22"]);
}
