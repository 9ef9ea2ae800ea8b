//! A secret goes only to the host that it is for.

use egress_tests::lab::dns::address;
use egress_tests::lab::{POD, eventually};
use serde_json::json;

use super::{BEARER, MASKED, POLICY, SECRET, World, sh, start, status};

#[test]
fn secret_follows_no_forged_host_and_no_redirect() {
    let world = World::new();
    let sidecar = start(&world, POLICY, "");
    world.dig("other.test");
    for flag in ["--http1.1", "--http2"] {
        assert_eq!(status(&world, &format!("{flag} -H 'Host: other.test' https://allowed.test/")), 421);
        assert_eq!(status(&world, &format!("{flag} --connect-to ::198.51.100.20: https://allowed.test/")), 0);
        assert_eq!(status(&world, &format!("{flag} -H 'Host: allowed.test' https://other.test/")), 200);
        assert_eq!(status(&world, &format!("{flag} --location-trusted https://allowed.test/redirect")), 200);
        assert_eq!(world.logins(), ["allowed.test none", &format!("allowed.test {BEARER}"), "other.test none"]);
    }
sidecar.expect_audit(json!({"decision": "blocked", "reason": "host-mismatch"}));
    assert_eq!(status(&world, "--http1.1 --request-target https://other.test/ https://allowed.test/"), 421);
    assert_eq!(status(&world, "-X TRACE https://allowed.test/"), 200);
    assert_eq!(status(&world, "-H 'X-HTTP-Method-Override: TRACE' https://allowed.test/"), 403);
    assert_eq!(world.logins(), ["allowed.test none"]);
}

#[test]
fn server_with_the_wrong_certificate_is_sent_nothing() {
    let world = World::new();
    let sidecar = start(&world, POLICY, "");
    assert_eq!(status(&world, "https://uncertified.shop.test/"), 502);
    sidecar.expect_audit(json!({"decision": "blocked", "host": "uncertified.shop.test", "reason": "untrusted-server"}));
    drop(sidecar);

    // The name is right, and the root is another.
    world.certify("allowed.test");
    let _sidecar = start(&world, POLICY, "");
    assert_eq!(status(&world, "https://allowed.test/"), 502);
    assert_eq!(world.logins(), [""; 0]);
}

#[test]
fn plain_http_gets_a_secret_only_on_port_80_and_only_at_the_hosts_own_address() {
    let world = World::new();
    let sidecar = start(&world, POLICY, "");
    assert_eq!(status(&world, "http://allowed.test/"), 200);
    assert_ne!(status(&world, "http://allowed.test:8443/"), 200);
    assert_eq!(world.logins(), ["allowed.test none"]);
    drop(sidecar);

    let open = POLICY
        .replace("[443,", "[80, 443,")
        .replace("allowList: [allowed.test, other.test, '*.shop.test']", "defaultAction: allow");
    let _sidecar = start(&world, &open, "");
    assert_eq!(sh(&world, "curl -sS http://allowed.test/echo").success(), MASKED);
    assert_eq!(world.logins(), [format!("allowed.test {BEARER}")]);
    world.upstream.set("own.shop.test", vec![address("own.shop.test", 30, "203.0.113.7")]);
    for elsewhere in ["other.test", "own.shop.test", "203.0.113.66"] {
        status(&world, &format!("-H 'Host: allowed.test' http://{elsewhere}/"));
    }
    assert!(world.logins().iter().all(|login| login == "allowed.test none"));
}

#[test]
fn echo_is_masked_however_it_comes_back() {
    let world = World::new();
    let _sidecar = start(&world, POLICY, "");
    for way in ["--http1.1 https://allowed.test:8443", "--http2 https://allowed.test"] {
        for path in ["echo", "split", "gzip", "deflate"] {
            assert_eq!(sh(&world, &format!("curl -sS --compressed {way}/{path}")).success(), MASKED, "{way}/{path}");
        }
        assert!(sh(&world, &format!("curl -sSI {way}/echo")).success().contains(&format!("x-echo: {MASKED}\r\n")));
        assert_eq!(status(&world, &format!("--compressed {way}/br")), 502);
    }
    assert!(world.received().iter().all(|request| request["headers"]["accept-encoding"] == "identity"));
}

#[test]
fn secret_in_a_protocols_own_base64_is_masked_and_the_rest_still_decodes() {
    let world = World::new();
    let _sidecar = start(&world, POLICY, "");
    for flag in ["--http1.1", "--http2"] {
        let fetched = |path: &str, filter: &str| {
            sh(&world, &format!("curl -sS {flag} https://allowed.test/{path} | {filter}")).success()
        };
        assert_eq!(fetched("grpc-web-text", "base64 -d | tail -c +6"), MASKED);
        let detail = fetched("connect-error", "cut -d '\"' -f 6 | base64 -d");
        assert!(detail.starts_with("Bearer ") && detail.ends_with("UUUUUUUU is wrong"), "{detail}");
    }
}

#[test]
fn label_that_names_no_coding_passes_and_what_cannot_be_masked_is_502() {
    let world = World::new();
    let _sidecar = start(&world, POLICY, "");
    for flag in ["--http1.1", "--http2"] {
        let curl = |arguments: &str| sh(&world, &format!("curl -sS {flag} {arguments}")).success();
        for label in ["none", "UTF-8", "identity,%20aws-chunked"] {
            assert_eq!(curl(&format!("https://allowed.test/labelled?coding={label}")), MASKED);
        }
        assert_eq!(status(&world, &format!("{flag} https://allowed.test/labelled?coding=none,zstd")), 502);

        // What describes the compressed bytes goes with them.
        let whole = curl("-i https://allowed.test/stored-in-gzip").to_lowercase();
        assert!(
            whole.ends_with(&MASKED.to_lowercase()) && !whole.contains("ranges") && !whole.contains("crc32"),
            "{whole}"
        );
        assert_eq!(status(&world, &format!("{flag} -r 0-19 https://allowed.test/stored-in-gzip")), 502);
        assert_eq!(status(&world, &format!("{flag} -r 0-19 https://other.test/stored-in-gzip")), 206);
    }
    let upgrade = "-H 'Connection: Upgrade' -H 'Upgrade: websocket'";
    let statuses = ["allowed", "other"].map(|name| status(&world, &format!("{upgrade} https://{name}.test:8443")));
    assert_eq!(statuses, [502, 101]);
}

#[test]
fn basic_and_query_secrets_are_sent_and_masked_in_their_own_spellings() {
    let world = World::new();
    world.write("credentials/api/key", "a/b&c d+e");
    let policy = "{allowList: [allowed.test, other.test], credentials: [
        {name: api, hosts: [allowed.test], basic: {username: me, password: '{{.token}}'}},
        {name: key, source: api, hosts: [other.test], query: {key: '{{.key}}'}}]}";
    let _sidecar = start(&world, policy, "");
    let stars = |count| "*".repeat(count);
    assert_eq!(
        sh(&world, "curl -sS https://allowed.test/echo").success(),
        format!("Basic {} me:{}", stars(28), stars(17))
    );
    assert_eq!(
        sh(&world, "curl -sS 'https://other.test/echo?q=1&k%65y=mine'").success(),
        format!("none ?key={}&q=1", stars(17))
    );
    assert_eq!(world.received()[1]["url"], "/echo?key=a%2Fb%26c%20d%2Be&q=1");
}

#[test]
fn value_with_spaces_around_it_is_masked_as_the_server_reads_it() {
    let world = World::new();
    world.write("credentials/api/token", &format!("{SECRET} \n"));
    let _sidecar = start(&world, POLICY, "");
    for port in [8443, 443] {
        assert_eq!(sh(&world, &format!("curl -sS https://allowed.test:{port}/echo")).success(), MASKED);
        assert_eq!(world.logins(), [format!("allowed.test{} {BEARER}", if port == 443 { "" } else { ":8443" })]);
    }
}

#[test]
fn value_with_a_line_break_is_refused_where_encoding_would_hide_it() {
    let world = World::new();
    world.write("credentials/api/token", &format!("{SECRET}\n\n"));
    let policy = "{allowList: [allowed.test, other.test], credentials: [
        {name: api, hosts: [allowed.test], basic: {username: me, password: '{{.token}}'}},
        {name: key, source: api, hosts: [other.test], query: {key: '{{.token}}'}}]}";
    let sidecar = start(&world, policy, "");
    assert_eq!(["https://allowed.test/", "https://other.test/"].map(|url| status(&world, url)), [503; 2]);
sidecar.expect_audit(json!({"decision": "blocked", "host": "allowed.test", "reason": "missing-credential"}));
    sidecar.expect_log("`token` in the source `api` holds a line break");
}

#[test]
fn messages_of_the_connect_protocol_come_back_uncompressed() {
    let world = World::new();
    let _sidecar = start(&world, POLICY, "");
    let call =
        "-d '' -H 'Content-Type: application/connect+json' -H 'Connect-Accept-Encoding: gzip' https://allowed.test";
    assert_eq!(status(&world, &format!("{call}/")), 200);
    assert_eq!(world.received()[0]["headers"]["connect-accept-encoding"], "identity");
    assert_eq!(status(&world, &format!("{call}/packed-messages")), 502);
}

#[test]
fn missing_or_unfit_value_fails_as_the_policy_says() {
    for (failure, expected, logins) in [("fail-closed", 503, 0), ("fail-open", 200, 1)] {
        let world = World::new();
        let sidecar = start(&world, &format!("{POLICY}    failurePolicy: {failure}"), "");
        for value in [
            None,
            Some(format!("{SECRET}\r\nX-Second: 1")),
            Some(format!("{SECRET}\nX-Second: 1\n")),
            Some("\n".to_owned()),
        ] {
            world.write("credentials/api/token", SECRET);
            eventually("the value is sent", || sh(&world, "curl -s https://allowed.test/echo").stdout == MASKED);
            match &value {
                Some(value) => drop(world.write("credentials/api/token", value)),
                None => std::fs::remove_file(world.path("credentials/api/token")).unwrap(),
            }
            eventually("the value is gone", || !sh(&world, "curl -s https://allowed.test/echo").stdout.contains('*'));
            assert!(world.received().iter().all(|request| request["headers"]["x-second"].is_null()));
            assert_eq!(status(&world, "https://allowed.test/"), expected, "{value:?}");
            assert_eq!(world.logins(), vec!["allowed.test none"; logins]);
        }
        sidecar.expect_log("the credential `api` cannot be sent");
        assert!(!sidecar.log().contains(SECRET));
    }
}

#[test]
fn no_report_shows_a_secret_or_a_path() {
    let world = World::new();
    let sidecar = start(&world, POLICY, &format!("--log-level trace --token-file {}", world.write("token", "sesame")));
    let api = |request: &str, body: &str| {
        sidecar.api_from(&world.world, POD, request, "OPENSANDBOX-EGRESS-AUTH: sesame\r\n", body).unwrap()
    };
    api("PATCH /policy", "[{action: allow, target: new.test}]").json();
    for url in ["allowed.test/private-path", "allowed.test/br", "uncertified.shop.test/private-path"] {
        assert_ne!(status(&world, &format!("https://{url}")), 0);
    }
    sidecar.expect_audit(json!({"host": "uncertified.shop.test", "decision": "blocked"}));
    let stored = std::fs::read_to_string(world.path("policy.json")).unwrap();
    assert!(stored.contains("new.test") && stored.contains(".token"), "{stored}");
    let mut shown = ["/status", "/policy", "/metrics"].map(|path| api(&format!("GET {path}"), "").body).concat();
    shown += &format!("{stored}{}{:?}", sidecar.log(), sidecar.audit());
    assert!(!shown.contains(SECRET) && !shown.contains("private-path"), "{shown}");
}

#[test]
fn only_the_holder_of_the_token_can_point_a_secret_at_another_host() {
    let world = World::new();
    let sidecar = start(&world, POLICY, "--allow-local-writes");
    assert_eq!(sidecar.api("POST /policy", &POLICY.replace("[allowed.test, '", "[other.test, '")).status, 403);
    assert_eq!(status(&world, "https://other.test/"), 200);
    assert_eq!(world.logins(), ["other.test none"]);
}
