//! Tests the explicit proxy, which clients use through `HTTP_PROXY`.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use egress_tests::lab::dns::address;
use egress_tests::lab::{Lab, Sidecar, client_hello, echoes, eventually, read_response, serve};
use egress_tests::programs::{Run, compiled_policy, tool};
use serde_json::json;

use crate::inspect::{is_echoed, send_and_read_reply, start_204_server, statuses};

const PROXY: &str = "127.0.0.1:3128";

/// Starts a sidecar in proxy mode with no capabilities at all.
fn unprivileged<'a>(lab: &'a Lab, policy: &str) -> Sidecar<'a> {
    lab.start(&mut lab.wrapped_sidecar_command(
        &["setpriv", "--bounding-set=-all", "--inh-caps=-all"],
        &["--mode", "proxy", "--rules", policy],
    ))
}

/// Sends `CONNECT` to the explicit proxy, and returns the status and the connection.
pub fn connect(lab: &Lab, target: &str) -> (u16, TcpStream) {
    let mut stream = lab.connect(PROXY).unwrap();
    write!(stream, "CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n\r\n").unwrap();
    (read_response(&mut stream).unwrap().status, stream)
}

#[test]
fn curl_pip_npm_and_git_work_through_the_proxy_variables() {
    let (lab, _sites) = Lab::with_sites();
    let sidecar = unprivileged(&lab, "[allowed.test, other.test]");
    // The clients cannot resolve anything themselves.
    lab.write("resolv.conf", "nameserver 127.0.0.1\n");
    let run = |line: &str| {
        let (program, words) = line.split_once(' ').unwrap();
        let mut command = lab.pod.command(tool(program));
        command.envs(["HTTP_PROXY", "HTTPS_PROXY", "http_proxy"].map(|name| (name, "http://127.0.0.1:3128")));
        command.envs(
            ["CURL_CA_BUNDLE", "PIP_CERT", "GIT_SSL_CAINFO", "NODE_EXTRA_CA_CERTS"]
                .map(|name| (name, lab.path("cert.pem"))),
        );
        Run::of(command.env("PIP_CONFIG_FILE", "/dev/null").args(words.split(' ')).current_dir(lab.path("")), "")
    };
    assert_eq!(run("curl -sS http://allowed.test/hello https://allowed.test/hello http://other.test/hello http://other.test/hello").success(), "hello".repeat(4));
    run("pip install --disable-pip-version-check --target site -i https://allowed.test/simple demo").success();
    run("npm install --no-audit --no-update-notifier --prefix app --registry https://allowed.test demo").success();
    run("git clone -q https://allowed.test/repo.git secure").success();
    run("git clone -q http://allowed.test/repo.git plain").success();
    for made in ["site/demo-1.0.dist-info", "app/node_modules/demo/package.json", "secure/.git", "plain/.git"] {
        assert!(lab.path(made).exists(), "{made}");
    }
    assert_eq!(run("curl -sS http://blocked.test/hello").stdout, "Egress blocked by policy");
    assert!(run("git clone https://blocked.test/repo.git refused").stderr.contains("403"));
    sidecar.expect_audit(
        json!({"decision": "blocked", "layer": "http", "host": "blocked.test", "port": 443, "method": "CONNECT", "reason": "default-deny"}),
    );
    assert!(
        !json!(sidecar.audit()).to_string().contains("repo.git")
            && !lab.resolver.queried_names().contains(&"blocked.test".to_owned())
    );
    assert_eq!(
        (lab.nft("list ruleset").as_str(), &sidecar.status()["mode"], sidecar.api("POST /policy", "{}").status),
        ("", &json!("proxy"), 403)
    );
}

#[test]
fn proxy_reaches_what_a_direct_connection_does_and_no_more() {
    let lab = Lab::default();
    lab.resolver
        .set("rebind.test", ["192.168.0.9", "::ffff:10.42.1.7"].map(|at| address("rebind.test", 300, at)).into());
    lab.resolver.set("mixed.test", ["192.168.0.9", "198.51.100.70"].map(|at| address("mixed.test", 300, at)).into());
    let policy = "{tier: isolated, egress: [{action: deny, target: blocked.test}, {action: allow, target: allowed.test, ports: [443]},
        {action: allow, target: rebind.test}, {action: allow, target: mixed.test}, {action: allow, target: none.test}, {action: deny, ports: [25]},
        {action: allow, target: db.test, within: [10.20.0.0/16], ports: [5432]}, {action: allow, target: 203.0.113.64/30}]}";
    let _sidecar = lab.sidecar(&compiled_policy(&[], policy), &["--proxy-addr", PROXY]);
    let allowed = ["allowed.test:443", "db.test:5432", "203.0.113.66:22"];
    let blocked = [
        "allowed.test:80",
        "blocked.test:443",
        "other.test:443",
        "rebind.test:443",
        "db.test:443",
        "mixed.test:25",
        "mixed.test:853",
        "203.0.113.1:443",
        "[2001:db8::66]:443",
    ];
    for (targets, status) in [(&allowed[..], 200), (&blocked, 403)] {
        for target in targets {
            assert_eq!(
                (connect(&lab, target).0, lab.run(&format!("curl -s http://{target}")).code == 0),
                (status, status == 200),
                "{target}"
            );
        }
    }
    assert_eq!(lab.run("curl -s -x 127.0.0.1:3128 http://mixed.test").success(), "198.51.100.70");
    assert_eq!(
        ["none.test:443", "mixed.test:9", "allowed.test", "0x7f.1:80"].map(|target| connect(&lab, target).0),
        [502, 502, 400, 400]
    );
}

#[test]
fn proxy_never_reaches_the_sidecar_itself_or_a_resolver() {
    let lab = Lab::default();
    for (name, at) in [("loop.test", "127.0.0.1"), ("zero.test", "::"), ("self.test", "10.42.0.2")] {
        lab.resolver.set(name, vec![address(name, 300, at)]);
    }
    let sidecar = unprivileged(
        &lab,
        "{defaultAction: allow, egress: [{action: allow, target: 127.0.0.1}, {action: allow, target: 0.0.0.0}]}",
    );
    for host in [
        "127.0.0.1",
        "127.9.9.9",
        "0.0.0.0",
        "[::1]",
        "[::]",
        "[::ffff:127.0.0.1]",
        "10.42.0.2",
        "[2001:db8:ffff::2]",
        "localhost",
        "loop.test",
        "zero.test",
        "self.test",
    ] {
        assert_eq!(connect(&lab, &format!("{host}:18080")).0, 403, "{host}");
        assert!(
            send_and_read_reply(&lab, PROXY, &format!("GET http://{host}:18080/policy HTTP/1.1|Host: allowed.test||"))
                .starts_with("HTTP/1.1 403"),
            "{host}"
        );
    }
    assert_eq!(["10.43.0.10:53", "10.43.0.10:443"].map(|target| connect(&lab, target).0), [403, 200]);
    sidecar.expect_audit(json!({"decision": "blocked", "port": 18080, "reason": "sidecar-address"}));
    sidecar.expect_audit(json!({"decision": "blocked", "port": 53, "reason": "dns-filter-bypass"}));
}

#[test]
fn plain_request_goes_out_under_the_host_that_was_checked() {
    let lab = Lab::with_echo_on(&[]);
    let received = start_204_server(&lab);
    let _sidecar = unprivileged(&lab, "[allowed.test]");
    let requests = "POST http://allowed.test?a HTTP/1.1|Host: blocked.test|Proxy-Authorization: hush|Content-Length: 2||hiGET http://blocked.test/ HTTP/1.1|Host: allowed.test||";
    let reply = send_and_read_reply(&lab, PROXY, requests);
    assert!(statuses(&reply) == ["204", "403"] && reply.contains("HTTP/1.1 403 Egress blocked by policy"), "{reply}");
    assert_eq!(received.recv().unwrap(), "POST /?a HTTP/1.1|Host: allowed.test|Content-Length: 2||hi");
}

#[test]
fn tunnel_is_inspected_under_inspect_and_closed_by_an_update() {
    let lab = Lab::default();
    let sidecar = lab.sidecar(
        "{inspect: true, allowList: [allowed.test, other.test]}",
        &["--mode", "proxy", "--allow-local-writes"],
    );
    let attempt = |name| is_echoed(&mut connect(&lab, "allowed.test:443").1, &client_hello(name, 0, 16384), 16384);
    assert_eq!([attempt("allowed.test"), attempt("blocked.test")], [true, false]);
    let mut tunnels = ["allowed.test:22", "other.test:22"].map(|target| connect(&lab, target).1);
    sidecar.api("DELETE /policy", r#"["other.test"]"#).json();
    assert_eq!(tunnels.each_mut().map(echoes), [true, false]);

    sidecar.api("POST /policy", "[allowed.test]").json();
    let mut unseen = connect(&lab, "allowed.test:443").1;
    assert!(echoes(&mut unseen));
    sidecar.api("POST /policy", "{inspect: true, allowList: [allowed.test]}").json();
    assert_eq!([echoes(&mut tunnels[0]), echoes(&mut unseen)], [true, false]);
}

#[test]
fn pipelined_requests_to_two_hosts_are_answered_in_order() {
    let lab = Lab::with_echo_on(&[]);
    serve(lab.world.enter(|| TcpListener::bind("0.0.0.0:80")).unwrap(), |mut stream| {
        let is_slow = read_response(&mut stream)?.head.contains("allowed.test");
        std::thread::sleep(Duration::from_millis(if is_slow { 1500 } else { 0 }));
        write!(stream, "HTTP/1.1 {} X\r\nContent-Length: 0\r\n\r\n", if is_slow { 201 } else { 202 })
    });
    let _sidecar = unprivileged(&lab, "[allowed.test, other.test]");
    let requests = ["allowed", "other", "allowed", "blocked"].map(|host| format!("GET http://{host}.test/ HTTP/1.1||"));
    assert_eq!(statuses(&send_and_read_reply(&lab, PROXY, &requests.concat())), ["201", "202", "201", "403"]);
}

#[test]
fn hosts_file_is_used_but_opens_nothing_once_the_workload_may_have_written_it() {
    let lab = Lab::default();
    let hosts = lab.write("hosts", "198.51.100.77 mirror.test allowed.test blocked.test\n");
    let script = format!("mount --bind {hosts} /etc/hosts && exec \"$@\"");
    let start = |mode| {
        let flags = ["--mode", mode, "--proxy-addr", PROXY, "--rules", "[mirror.test, allowed.test, other.test]"];
        lab.start(&mut lab.wrapped_sidecar_command(&["sh", "-c", &script, "sh"], &flags))
    };
    let get = |host| lab.run(&format!("curl -sS -x {PROXY} http://{host}")).success();
    for mode in ["proxy", "dns+nft"] {
        let _sidecar = start(mode);
        assert_eq!(
            ["mirror.test", "allowed.test", "blocked.test"].map(get),
            ["198.51.100.77", "198.51.100.77", "Egress blocked by policy"]
        );
    }
    let sidecar = start("dns+nft");
    lab.write("hosts", "203.0.113.66 other.test\n");
    assert_eq!(["mirror.test", "other.test"].map(get), ["Egress blocked by policy", "198.51.100.20"]);
    sidecar.expect_audit(
        json!({"host": "mirror.test", "reason": "untrusted-hosts-file", "rule": "the address is from a hosts file that the workload may have written"}),
    );
}

#[test]
fn busybox_gets_an_https_url_if_the_proxy_trusts_the_certificate() {
    let (lab, _sites) = Lab::with_sites();
    let wget = |host: &str| {
        let mut command = lab.pod.command(tool("busybox"));
        command.envs(["http_proxy", "https_proxy"].map(|name| (name, "http://127.0.0.1:3128")));
        Run::of(command.args(["wget", "-qO-", &format!("https://{host}/hello")]), "")
    };
    let flags = ["--mode", "proxy", "--rules", "[allowed.test, shop.test]"];
    let untrusting = lab.start(&mut lab.sidecar_command(&flags));
    assert!(wget("allowed.test").stderr.contains("502"));
    drop(untrusting);

    let _sidecar = lab.start(lab.sidecar_command(&flags).env("SSL_CERT_FILE", lab.path("cert.pem")));
    assert_eq!(wget("allowed.test").success(), "hello");
    assert!(wget("blocked.test").stderr.contains("403"));
    assert!(
        wget("shop.test").stderr.contains("502"),
        "the certificate is not for this domain, so it should be refused"
    );
}

#[test]
fn proxy_runs_on_the_configured_number_of_threads() {
    let lab = Lab::default();
    let cpus = std::thread::available_parallelism().unwrap().get();
    for (flags, expected) in [(&["--mode", "proxy"][..], cpus), (&[], 1), (&["--threads", "3"], 3)] {
        let sidecar = lab.start(&mut lab.sidecar_command(flags));
        eventually("the threads have their names", || {
            let threads = std::fs::read_dir(format!("/proc/{}/task", sidecar.process.0.id())).unwrap();
            let names = threads.map(|thread| std::fs::read_to_string(thread.unwrap().path().join("comm")).unwrap());
            names.filter(|name| name == "gateway\n").count() == expected
        });
    }
}
