//! Tests which requests the request rules allow, and when a change of the rules takes effect.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use egress_tests::lab::{Lab, Process, eventually, fail_on_timeout, read_response};
use egress_tests::programs::compile_in;

use super::{BEARER, OriginLab, POLICY, script, sh, start, status};

const RULES: &str = "egress:
  - {action: deny, target: allowed.test, http: [{paths: ['/repos/acme/secret/*']}]}
  - {action: allow, target: allowed.test, http: [{methods: [GET], paths: ['/public/*', '/repos/acme/*', '/@scope%2f*']}, {paths: [/any]}]}
  - {action: allow, target: other.test, http: [{methods: [GET]}]}
";

#[test]
fn proxy_and_explain_give_each_request_the_same_verdict() {
    let lab = OriginLab::new();
    let _sidecar = start(&lab, RULES, "");
    let allowed =
        "GET allowed.test/public/a?x=/../secret, GET allowed.test/public/a%20b, GET allowed.test/public/a/../b,
        GET allowed.test/@scope%2fpkg, GET allowed.test/@scope%2Fpkg, GET other.test/@scope%2fpkg,
        GET allowed.test/repos/acme/secrets, DELETE allowed.test/any, GET other.test/a/../b";
    let blocked = "GET allowed.test/secret, POST allowed.test/public/a, GET allowed.test/public, GET allowed.test/PUBLIC/a,
        GET allowed.test/public/../secret, GET allowed.test/public/%2e%2e/secret, GET allowed.test/public/%252e%252e%252fsecret,
        GET allowed.test/public/..;/secret, GET allowed.test/public/..\\secret, GET allowed.test/public/..%5csecret,
        GET allowed.test/repos/acme/secret, GET allowed.test/repos/acme/SECRET/a, GET allowed.test/repos/acme//secret/a,
        GET allowed.test/repos/acme/secret;x/a, GET allowed.test/repos/acme/s%65cret/a, GET allowed.test/repos/acme/secret%2fa,
        GET allowed.test/any/more, PUT other.test/";
    for (requests, passes) in [(allowed, true), (blocked, false)] {
        for (method, target) in requests.split(',').filter_map(|request| request.trim().split_once(' ')) {
            for (flag, scheme) in [("--http2", "https"), ("--http1.1", "http")] {
                let url = format!("{scheme}://{target}");
                assert_eq!(
                    status(&lab, &format!("{flag} -X {method} '{url}'")),
                    if passes { 200 } else { 403 },
                    "{method} {url}"
                );
                let path = &target[target.find('/').unwrap()..];
                let arrived: Vec<_> = lab.received().iter().map(|request| request["url"].clone()).collect();
                assert_eq!(arrived, Vec::from_iter(passes.then_some(path)), "{method} {url}");
                let explained = compile_in(&lab.path(""), &["explain", "policy.json", "--method", method, &url], "");
                assert_eq!(explained.code, i32::from(!passes), "{explained}");
            }
        }
    }
    assert_eq!(status(&lab, "https://allowed.test:8443/any"), 0);
}

#[test]
fn header_that_overrides_the_method_or_path_bypasses_no_rule() {
    let lab = OriginLab::new();
    let _sidecar = start(&lab, RULES, "");
    let with = |header| status(&lab, &format!("-H '{header}' https://allowed.test/public/a"));
    assert_eq!(with("X-HTTP-Method-Override: get"), 200);
    let headers = [
        "X-HTTP-Method-Override: DELETE",
        "X_HTTP_Method_Override: DELETE",
        "X-HTTP-Method: GET,GET,GET,GET,DELETE",
        "X-Original-URL: /secret",
        "X_Rewrite_URL: /secret",
    ];
    assert_eq!(headers.map(with), [403; 5]);
}

#[test]
fn host_of_a_failed_tunnel_is_not_used_for_a_later_request() {
    let lab = OriginLab::new();
    let policy =
        "egress: [{action: allow, target: allowed.test, http: [{paths: [/any]}]}, {action: allow, target: other.test}]";
    let _sidecar = start(&lab, policy, "--mode proxy");
    for version in ["1.0", "1.1"] {
        let mut proxy = lab.connect("127.0.0.1:3128").unwrap();
        let statuses =
            ["GET http://allowed.test/any", "CONNECT other.test:81", "GET http://allowed.test/secret"].map(|line| {
                write!(proxy, "{line} HTTP/{version}\r\nConnection: keep-alive\r\n\r\n").ok()?;
                Some(fail_on_timeout(line, read_response(&mut proxy)).ok()?.status)
            });
        assert_eq!(statuses, [Some(200), Some(502), None], "HTTP/{version}");
        assert_eq!(lab.received().len(), 1);
    }
}

#[test]
fn domain_is_decrypted_even_where_the_default_or_an_ip_rule_allows_its_address() {
    let deny = "{action: deny, target: other.test, http: [{methods: [POST]}]}";
    for policy in [
        format!("{{defaultAction: allow, egress: [{deny}]}}"),
        format!("egress: [{deny}, {{action: allow, target: other.test}}, {{action: allow, target: 198.51.100.0/24}}]"),
    ] {
        let lab = OriginLab::new();
        let _sidecar = start(&lab, &policy, "");
        let statuses = ["https://other.test/", "-d x https://other.test/", "-d x http://other.test/"]
            .map(|request| status(&lab, request));
        assert_eq!(statuses, [200, 403, 403], "{policy}");
    }
}

/// One TLS connection that stays open for any number of requests.
struct OpenConnection(Process);

impl OpenConnection {
    fn open(lab: &Lab) -> Self {
        let mut openssl = script(
            lab,
            &lab.pod,
            "exec timeout 60 openssl s_client -quiet -connect allowed.test:443 -servername allowed.test",
        );
        Self(Process(openssl.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap()))
    }

    /// Returns the status of a `GET` request, or `None` once the connection has ended.
    fn get(&mut self, path: &str) -> Option<u16> {
        let child = &mut self.0.0;
        child
            .stdin
            .as_mut()?
            .write_all(format!("GET {path} HTTP/1.1\r\nHost: allowed.test\r\n\r\n").as_bytes())
            .ok()?;
        Some(read_response(child.stdout.as_mut()?).ok()?.status)
    }
}

#[test]
fn update_applies_to_the_next_request_of_an_open_connection() {
    let lab = OriginLab::new();
    let sidecar = start(&lab, RULES, "");
    let mut connection = OpenConnection::open(&lab);
    assert_eq!([connection.get("/public/a"), connection.get("/any")], [Some(200); 2]);
    sidecar.api("POST /policy", &RULES.replace("'/public/*'", "/new")).json();
    assert_eq!([connection.get("/new"), connection.get("/public/a")], [Some(200), Some(403)]);
}

#[test]
fn update_ends_a_response_that_it_no_longer_allows() {
    let lab = OriginLab::new();
    let sidecar = start(&lab, RULES, "");
    let mut curl = Process::spawn(script(&lab, &lab.pod, "curl -sN https://other.test/events").stdout(Stdio::piped()));
    let mut lines = BufReader::new(curl.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(lines.next().unwrap(), "data: first");
    sidecar.api("POST /policy", &RULES.replace("[{methods: [GET]}]", "[{methods: [HEAD]}]")).json();
    assert_eq!(lines.collect::<String>(), "");
    assert!(!curl.0.wait().unwrap().success());
}

#[test]
fn rotating_or_removing_a_secret_applies_to_an_open_connection() {
    let lab = OriginLab::new();
    // This replaces the files as the kubelet updates a mounted Secret.
    let publish = |version: &str, value: &str| {
        let swap = format!(
            "mkdir ..{version}; echo {value} > ..{version}/token; ln -s ..{version} ..next; mv -T ..next ..data"
        );
        sh(&lab, &format!("cd credentials/api; {swap}; ln -sf ..data/token token")).success();
    };
    publish("one", super::SECRET);
    let sidecar = start(&lab, POLICY, "");
    let mut connection = OpenConnection::open(&lab);
    let mut authorization = || connection.get("/").map(|_| lab.authorizations().remove(0));
    assert_eq!(authorization().unwrap(), format!("allowed.test {BEARER}"));
    publish("two", "rotated");
    eventually("the new value is sent", || authorization().unwrap() == "allowed.test Bearer rotated");
    // No request is made during the update, because a request in progress is closed when it loses its credential.
    let before = sidecar.status();
    lab.write("policy.json", &format!("{POLICY}    paths: [/elsewhere]"));
    eventually("the policy has changed", || sidecar.status()["policyHash"] != before["policyHash"]);
    assert_eq!(authorization().unwrap(), "allowed.test none");
}

#[test]
fn first_credential_that_matches_applies() {
    let lab = OriginLab::new();
    let policy = "{allowList: [allowed.test], credentials: [
        {name: write, source: api, hosts: [allowed.test], methods: [PUT], paths: ['/mine/*'], headers: {Authorization: 'W {{.token}}'}},
        {name: read, source: api, hosts: [allowed.test], methods: [GET, PUT], headers: {Authorization: 'R {{.token}}'}}]}";
    let _sidecar = start(&lab, policy, "");
    let statuses = ["PUT /mine/a", "PUT /theirs", "GET /mine/a", "POST /mine/a", "PUT /mine/../theirs"]
        .map(|request| status(&lab, &format!("-X {}", request.replace(' ', " https://allowed.test"))));
    assert_eq!(statuses, [200, 200, 200, 200, 403]);
    let kinds: Vec<String> =
        lab.authorizations().iter().map(|authorization| authorization.split(' ').nth(1).unwrap().to_owned()).collect();
    assert_eq!(kinds, ["W", "R", "R", "none"]);
}

#[test]
fn client_that_is_still_uploading_receives_the_refusal() {
    let lab = OriginLab::new();
    let _sidecar = start(&lab, RULES, "");
    sh(&lab, "echo x > small; head -c 3000000 /dev/zero > large").success();
    for flags in ["--http1.1 -T small", "--http2 -T small", "--http1.1 -H Expect: -T large", "--http2 -T large"] {
        let refusals = sh(&lab, &format!("for _ in $(seq 10); do curl -sS {flags} https://other.test/; done"));
        assert_eq!(refusals.success(), "Egress blocked by policy".repeat(10), "{flags}");
    }
}
