//! Tests that decrypted traffic arrives complete and without delay, in the HTTP version that client and server would
//! agree on.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use egress_tests::lab::Process;

use super::{BEARER, MASKED, OriginLab, POLICY, script, sh, start, status};

/// Each case is curl's flag, the HTTP version that curl reports, the server's port, and the version that the server
/// reports.
const VERSION_CASES: [(&str, &str, u16, &str); 3] =
    [("--http1.1", "1.1", 443, "1.1"), ("--http2", "2", 443, "2.0"), ("--http2", "1.1", 8443, "1.1")];

#[test]
fn large_upload_gets_its_credential_in_each_version() {
    let lab = OriginLab::new();
    let _sidecar = start(&lab, POLICY, "");
    let digest = sh(&lab, "head -c 5000000 /dev/urandom | tee upload | sha256sum | cut -c -64").success();
    for (flag, client_version, port, server_version) in VERSION_CASES {
        for body in ["--data-binary @upload", "-T - <upload"] {
            let curl = format!(
                "curl -sS {flag} -w ' %{{http_version}}' -b 'a=1; b=2' https://allowed.test:{port}/file {body}"
            );
            assert_eq!(sh(&lab, &curl).success(), format!("ok {client_version}"));
            let request = lab.received().remove(0);
            let seen = [
                &request["version"],
                &request["sha256"],
                &request["headers"]["authorization"],
                &request["headers"]["cookie"],
            ];
            assert_eq!(seen, [server_version, digest.trim(), BEARER, "a=1; b=2"], "{curl}");
        }
    }
}

#[test]
fn many_requests_at_once_share_one_http2_connection() {
    let lab = OriginLab::new();
    let _sidecar = start(&lab, POLICY, "");
    let curl = "curl -s --http2 -Z -o 'out-#1' -w '%{num_connects}' https://allowed.test/split?[1-40]";
    assert_eq!(sh(&lab, curl).success().replace('0', ""), "1");
    assert_eq!(sh(&lab, "cat out-*").success(), MASKED.repeat(40));
}

#[test]
fn http2_body_that_differs_from_its_content_length_never_reaches_the_server() {
    let lab = OriginLab::new();
    let _sidecar = start(&lab, POLICY, "");
    assert_eq!(sh(&lab, "timeout 60 node $CLIENTS/flood.mjs wrong-lengths").json(), serde_json::json!({"reset 1": 2}));
    let received = || String::from_utf8_lossy(&std::fs::read(lab.path("raw")).unwrap_or_default()).into_owned();
    egress_tests::lab::eventually("the honest body arrives", || received().contains("honest"));
    assert!(!received().contains("smuggled"));
}

#[test]
fn event_arrives_before_the_next_is_sent() {
    let lab = OriginLab::new();
    let _sidecar = start(&lab, POLICY, "");
    for (flag, _, port, _) in VERSION_CASES {
        let mut curl = script(&lab, &lab.pod, &format!("curl -sSN {flag} https://allowed.test:{port}/events"));
        let mut curl = Process::spawn(curl.stdout(Stdio::piped()));
        let mut lines = BufReader::new(curl.0.stdout.take().unwrap()).lines().map(Result::unwrap);
        assert_eq!([lines.next().unwrap(), lines.next().unwrap()], ["data: first", ""]);
        let release = lab.write("release", "");
        assert_eq!(lines.collect::<Vec<_>>(), ["data: second", ""]);
        std::fs::remove_file(release).unwrap();
    }
}

#[test]
fn grpc_keeps_its_streams_and_trailers() {
    let lab = OriginLab::new();
    let (_server, _sidecar) = (lab.serve("rpc.py", 50051), start(&lab, POLICY, ""));
    assert_eq!(
        sh(&lab, "python $CLIENTS/rpc.py call").success(),
        format!("{MASKED} | {MASKED} | {MASKED}\nNOT_FOUND no such thing\nUNAVAILABLE packed\none s\ntwo s3\n[] OK\n")
    );
    assert_eq!(std::fs::read_to_string(lab.path("rpc-received")).unwrap(), BEARER);
}

#[test]
fn websocket_is_upgraded_with_its_credential() {
    let lab = OriginLab::new();
    let (_server, _sidecar) = (lab.serve("websocket.py", 9443), start(&lab, POLICY, ""));
    assert_eq!(sh(&lab, "python $CLIENTS/websocket.py call").success(), format!("{MASKED}\n{MASKED}\nTrue\nTrue\n"));
    assert_eq!(std::fs::read_to_string(lab.path("websocket-received")).unwrap(), BEARER);
}

#[test]
fn git_pushes_and_clones_with_a_password_that_it_never_sees() {
    let lab = OriginLab::new();
    let policy = "{allowList: [allowed.test], credentials: [{name: git, source: api, hosts: [allowed.test],
        basic: {username: x-access-token, password: '{{.token}}'}}]}";
    let _sidecar = start(&lab, policy, "");
    // With many branches, git compresses its request. The large push uses HTTP/1.1, because over HTTP/2 git can
    // deadlock with libcurl 7.88, which asks for more of a streamed body that has ended.
    let session = "git config --global user.name lab; git config --global user.email lab@lab.test
        git init -q --bare -b main repo.git; git init -q -b main work; cd work
        head -c 3000000 /dev/urandom > large; git add large
        for n in $(seq 40); do git commit -q --allow-empty -m $n; git branch b$n; done
        git -c http.version=HTTP/1.1 push -q https://allowed.test/repo.git b1
        git push -q --all https://allowed.test/repo.git
        git clone -q https://allowed.test/repo.git ../copy; cmp large ../copy/large; git -C ../copy rev-list --count HEAD";
    assert_eq!(sh(&lab, session).success(), "40\n");
    let received = lab.received();
    assert!(received.iter().any(|request| request["headers"]["content-encoding"] == "gzip"));
    let authorization = sh(&lab, &format!("printf x-access-token:{} | base64 -w0", super::SECRET)).success();
    assert!(received.iter().all(|request| request["headers"]["authorization"] == format!("Basic {authorization}")));
}

#[test]
fn request_for_a_second_domain_on_one_connection_gets_421() {
    let lab = OriginLab::new();
    let _sidecar = start(&lab, POLICY, "");
    for flag in ["--http1.1", "--http2"] {
        assert_eq!(status(&lab, &format!("{flag} -H 'Host: b.shop.test' https://a.shop.test/")), 421);
        assert_eq!(status(&lab, &format!("{flag} -H 'Host: A.Shop.test:443' https://a.shop.test/")), 200);
        assert_eq!(lab.received().len(), 1);
    }
}

#[test]
#[ignore = "needs Chromium: `scripts/test --all`"]
fn browser_gets_the_right_credential_for_each_domain_on_a_shared_address() {
    let lab = OriginLab::new();
    let policy = "{allowList: ['*.shop.test'], credentials: [
        {name: a, source: api, hosts: [a.shop.test], headers: {Authorization: 'A {{.token}}'}},
        {name: b, source: api, hosts: [b.shop.test], headers: {Authorization: 'B {{.token}}'}}]}";
    let _sidecar = start(&lab, policy, "");
    let flags = "--headless --no-sandbox --disable-gpu --ignore-certificate-errors --user-data-dir=profile";
    sh(&lab, &format!("timeout 60 chromium {flags} --dump-dom https://a.shop.test/page")).success();
    let mut authorizations = lab.authorizations();
    authorizations.sort();
    authorizations.dedup();
    assert_eq!(authorizations, ["a.shop.test A", "b.shop.test B"].map(|start| format!("{start} {}", super::SECRET)));
}
