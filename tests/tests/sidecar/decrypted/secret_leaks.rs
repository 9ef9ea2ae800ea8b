//! Tests that a secret is sent only to its own host, and is masked wherever it could come back to the client.

use egress_tests::lab::dns::address;
use egress_tests::lab::{POD, eventually};
use serde_json::json;

use super::{BEARER, MASKED, OriginLab, POLICY, SECRET, sh, start, status};

#[test]
fn secret_follows_no_forged_host_and_no_redirect() {
    let lab = OriginLab::new();
    let sidecar = start(&lab, POLICY, "");
    lab.dig("other.test");
    for flag in ["--http1.1", "--http2"] {
        assert_eq!(status(&lab, &format!("{flag} -H 'Host: other.test' https://allowed.test/")), 421);
        assert_eq!(status(&lab, &format!("{flag} --connect-to ::198.51.100.20: https://allowed.test/")), 0);
        assert_eq!(status(&lab, &format!("{flag} -H 'Host: allowed.test' https://other.test/")), 200);
        assert_eq!(status(&lab, &format!("{flag} --location-trusted https://allowed.test/redirect")), 200);
        assert_eq!(lab.authorizations(), ["allowed.test none", &format!("allowed.test {BEARER}"), "other.test none"]);
    }
    sidecar.expect_audit(json!({"decision": "blocked", "reason": "host-mismatch"}));
    assert_eq!(status(&lab, "--http1.1 --request-target https://other.test/ https://allowed.test/"), 421);
    assert_eq!(status(&lab, "-X TRACE https://allowed.test/"), 200);
    assert_eq!(status(&lab, "-H 'X-HTTP-Method-Override: TRACE' https://allowed.test/"), 403);
    assert_eq!(lab.authorizations(), ["allowed.test none"]);
}

#[test]
fn server_with_the_wrong_certificate_is_sent_nothing() {
    let lab = OriginLab::new();
    let sidecar = start(&lab, POLICY, "");
    assert_eq!(status(&lab, "https://uncertified.shop.test/"), 502);
    sidecar.expect_audit(json!({"decision": "blocked", "host": "uncertified.shop.test", "reason": "untrusted-server"}));
    drop(sidecar);

    // Now the certificate has the right domain name, but the sidecar trusts a different root CA.
    lab.issue_certificate("allowed.test");
    let _sidecar = start(&lab, POLICY, "");
    assert_eq!(status(&lab, "https://allowed.test/"), 502);
    assert_eq!(lab.authorizations(), [""; 0]);
}

#[test]
fn plain_http_gets_a_secret_only_on_port_80_and_only_at_the_hosts_own_address() {
    let lab = OriginLab::new();
    let sidecar = start(&lab, POLICY, "");
    assert_eq!(status(&lab, "http://allowed.test/"), 200);
    assert_ne!(status(&lab, "http://allowed.test:8443/"), 200);
    assert_eq!(lab.authorizations(), ["allowed.test none"]);
    drop(sidecar);

    let open = POLICY
        .replace("[443,", "[80, 443,")
        .replace("allowList: [allowed.test, other.test, '*.shop.test']", "defaultAction: allow");
    let _sidecar = start(&lab, &open, "");
    assert_eq!(sh(&lab, "curl -sS http://allowed.test/echo").success(), MASKED);
    assert_eq!(lab.authorizations(), [format!("allowed.test {BEARER}")]);
    lab.resolver.set("own.shop.test", vec![address("own.shop.test", 30, "203.0.113.7")]);
    for elsewhere in ["other.test", "own.shop.test", "203.0.113.66"] {
        status(&lab, &format!("-H 'Host: allowed.test' http://{elsewhere}/"));
    }
    assert!(lab.authorizations().iter().all(|authorization| authorization == "allowed.test none"));
}

#[test]
fn secret_in_a_response_is_masked_in_every_encoding() {
    let lab = OriginLab::new();
    let _sidecar = start(&lab, POLICY, "");
    for way in ["--http1.1 https://allowed.test:8443", "--http2 https://allowed.test"] {
        for path in ["echo", "split", "gzip", "deflate"] {
            assert_eq!(sh(&lab, &format!("curl -sS --compressed {way}/{path}")).success(), MASKED, "{way}/{path}");
        }
        assert!(sh(&lab, &format!("curl -sSI {way}/echo")).success().contains(&format!("x-echo: {MASKED}\r\n")));
        assert_eq!(status(&lab, &format!("--compressed {way}/br")), 502);
    }
    assert!(lab.received().iter().all(|request| request["headers"]["accept-encoding"] == "identity"));
}

#[test]
fn secret_in_a_protocols_own_base64_is_masked_and_the_rest_still_decodes() {
    let lab = OriginLab::new();
    let _sidecar = start(&lab, POLICY, "");
    for flag in ["--http1.1", "--http2"] {
        let fetched = |path: &str, filter: &str| {
            sh(&lab, &format!("curl -sS {flag} https://allowed.test/{path} | {filter}")).success()
        };
        assert_eq!(fetched("grpc-web-text", "base64 -d | tail -c +6"), MASKED);
        let detail = fetched("connect-error", "cut -d '\"' -f 6 | base64 -d");
        assert!(detail.starts_with("Bearer ") && detail.ends_with("UUUUUUUU is wrong"), "{detail}");
    }
}

#[test]
fn content_encoding_that_is_no_compression_passes_and_one_that_cannot_be_masked_is_502() {
    let lab = OriginLab::new();
    let _sidecar = start(&lab, POLICY, "");
    for flag in ["--http1.1", "--http2"] {
        let curl = |arguments: &str| sh(&lab, &format!("curl -sS {flag} {arguments}")).success();
        for label in ["none", "UTF-8", "identity,%20aws-chunked"] {
            assert_eq!(curl(&format!("https://allowed.test/labelled?coding={label}")), MASKED);
        }
        assert_eq!(status(&lab, &format!("{flag} https://allowed.test/labelled?coding=none,zstd")), 502);

        // The headers that describe the compressed bytes are removed when the body is decompressed.
        let whole = curl("-i https://allowed.test/stored-in-gzip").to_lowercase();
        assert!(
            whole.ends_with(&MASKED.to_lowercase()) && !whole.contains("ranges") && !whole.contains("crc32"),
            "{whole}"
        );
        assert_eq!(status(&lab, &format!("{flag} -r 0-19 https://allowed.test/stored-in-gzip")), 502);
        assert_eq!(status(&lab, &format!("{flag} -r 0-19 https://other.test/stored-in-gzip")), 206);
    }
    let upgrade = "-H 'Connection: Upgrade' -H 'Upgrade: websocket'";
    let statuses = ["allowed", "other"].map(|name| status(&lab, &format!("{upgrade} https://{name}.test:8443")));
    assert_eq!(statuses, [502, 101]);
}

#[test]
fn basic_and_query_secrets_are_sent_and_masked_in_their_encoded_forms() {
    let lab = OriginLab::new();
    lab.write("credentials/api/key", "a/b&c d+e");
    let policy = "{allowList: [allowed.test, other.test], credentials: [
        {name: api, hosts: [allowed.test], basic: {username: me, password: '{{.token}}'}},
        {name: key, source: api, hosts: [other.test], query: {key: '{{.key}}'}}]}";
    let _sidecar = start(&lab, policy, "");
    let stars = |count| "*".repeat(count);
    assert_eq!(
        sh(&lab, "curl -sS https://allowed.test/echo").success(),
        format!("Basic {} me:{}", stars(28), stars(17))
    );
    assert_eq!(
        sh(&lab, "curl -sS 'https://other.test/echo?q=1&k%65y=mine'").success(),
        format!("none ?key={}&q=1", stars(17))
    );
    assert_eq!(lab.received()[1]["url"], "/echo?key=a%2Fb%26c%20d%2Be&q=1");
}

#[test]
fn value_with_spaces_around_it_is_masked_as_the_server_reads_it() {
    let lab = OriginLab::new();
    lab.write("credentials/api/token", &format!("{SECRET} \n"));
    let _sidecar = start(&lab, POLICY, "");
    for port in [8443, 443] {
        assert_eq!(sh(&lab, &format!("curl -sS https://allowed.test:{port}/echo")).success(), MASKED);
        assert_eq!(lab.authorizations(), [format!("allowed.test{} {BEARER}", if port == 443 { "" } else { ":8443" })]);
    }
}

#[test]
fn value_with_a_line_break_is_refused_where_encoding_would_hide_it() {
    let lab = OriginLab::new();
    lab.write("credentials/api/token", &format!("{SECRET}\n\n"));
    let policy = "{allowList: [allowed.test, other.test], credentials: [
        {name: api, hosts: [allowed.test], basic: {username: me, password: '{{.token}}'}},
        {name: key, source: api, hosts: [other.test], query: {key: '{{.token}}'}}]}";
    let sidecar = start(&lab, policy, "");
    assert_eq!(["https://allowed.test/", "https://other.test/"].map(|url| status(&lab, url)), [503; 2]);
    sidecar.expect_audit(json!({"decision": "blocked", "host": "allowed.test", "reason": "missing-credential"}));
    sidecar.expect_log("`token` in the source `api` holds a line break");
}

#[test]
fn messages_of_the_connect_protocol_come_back_uncompressed() {
    let lab = OriginLab::new();
    let _sidecar = start(&lab, POLICY, "");
    let call =
        "-d '' -H 'Content-Type: application/connect+json' -H 'Connect-Accept-Encoding: gzip' https://allowed.test";
    assert_eq!(status(&lab, &format!("{call}/")), 200);
    assert_eq!(lab.received()[0]["headers"]["connect-accept-encoding"], "identity");
    assert_eq!(status(&lab, &format!("{call}/packed-messages")), 502);
}

#[test]
fn missing_or_invalid_secret_follows_the_failure_policy() {
    for (failure, expected, authorizations) in [("fail-closed", 503, 0), ("fail-open", 200, 1)] {
        let lab = OriginLab::new();
        let sidecar = start(&lab, &format!("{POLICY}    failurePolicy: {failure}"), "");
        for value in [
            None,
            Some(format!("{SECRET}\r\nX-Second: 1")),
            Some(format!("{SECRET}\nX-Second: 1\n")),
            Some("\n".to_owned()),
        ] {
            lab.write("credentials/api/token", SECRET);
            eventually("the secret is sent", || sh(&lab, "curl -s https://allowed.test/echo").stdout == MASKED);
            match &value {
                Some(value) => drop(lab.write("credentials/api/token", value)),
                None => std::fs::remove_file(lab.path("credentials/api/token")).unwrap(),
            }
            eventually("the secret is no longer sent", || {
                !sh(&lab, "curl -s https://allowed.test/echo").stdout.contains('*')
            });
            assert!(lab.received().iter().all(|request| request["headers"]["x-second"].is_null()));
            assert_eq!(status(&lab, "https://allowed.test/"), expected, "{value:?}");
            assert_eq!(lab.authorizations(), vec!["allowed.test none"; authorizations]);
        }
        sidecar.expect_log("the credential `api` cannot be sent");
        assert!(!sidecar.log().contains(SECRET));
    }
}

#[test]
fn no_log_or_api_response_shows_a_secret_or_a_request_path() {
    let lab = OriginLab::new();
    let sidecar = start(&lab, POLICY, &format!("--log-level trace --token-file {}", lab.write("token", "sesame")));
    let api = |request: &str, body: &str| {
        sidecar.api_from(&lab.world, POD, request, "OPENSANDBOX-EGRESS-AUTH: sesame\r\n", body).unwrap()
    };
    api("PATCH /policy", "[{action: allow, target: new.test}]").json();
    for url in ["allowed.test/private-path", "allowed.test/br", "uncertified.shop.test/private-path"] {
        assert_ne!(status(&lab, &format!("https://{url}")), 0);
    }
    sidecar.expect_audit(json!({"host": "uncertified.shop.test", "decision": "blocked"}));
    let stored = std::fs::read_to_string(lab.path("policy.json")).unwrap();
    assert!(stored.contains("new.test") && stored.contains(".token"), "{stored}");
    let mut shown = ["/status", "/policy", "/metrics"].map(|path| api(&format!("GET {path}"), "").body).concat();
    shown += &format!("{stored}{}{:?}", sidecar.log(), sidecar.audit());
    assert!(!shown.contains(SECRET) && !shown.contains("private-path"), "{shown}");
}

#[test]
fn redirecting_a_secret_to_another_host_needs_the_api_token() {
    let lab = OriginLab::new();
    let sidecar = start(&lab, POLICY, "--allow-local-writes");
    assert_eq!(sidecar.api("POST /policy", &POLICY.replace("[allowed.test, '", "[other.test, '")).status, 403);
    assert_eq!(status(&lab, "https://other.test/"), 200);
    assert_eq!(lab.authorizations(), ["other.test none"]);
}
