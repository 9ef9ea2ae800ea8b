//! Tests that a cluster that cannot be read is an error, and never gives a clean audit.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::Command;

use egress_tests::programs::{Run, built};
use serde_json::json;

/// Runs a command whose kubeconfig points at `server`, and expects it to fail. `HTTPS_PROXY` points at a proxy that
/// never answers, which must not be used for loopback.
#[track_caller]
fn assert_fails(server: std::net::SocketAddr, arguments: &[&str], expected: &str) {
    let (kubeconfig, proxy) = (tempfile::NamedTempFile::new().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let config = json!({
        "current-context": "a",
        "clusters": [{"name": "a", "cluster": {"server": format!("http://{server}")}}],
        "contexts": [{"name": "a", "context": {"cluster": "a"}}],
    });
    std::fs::write(&kubeconfig, config.to_string()).unwrap();
    let mut command = Command::new(built("egress-compile"));
    command.env_clear().env("KUBECONFIG", kubeconfig.path());
    command.env("HTTPS_PROXY", format!("http://{}", proxy.local_addr().unwrap()));
    let run = Run::of(command.args(arguments), "");
    assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains(expected), "expected `{expected}` in {run}");
}

#[test]
fn silent_server_absent_server_and_unknown_context_are_errors() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let server = listener.local_addr().unwrap();
    assert_fails(server, &["discover", "--request-timeout", "1s"], "no response within 1 s");
    assert_fails(server, &["audit", "--context", "absent"], "absent");
    drop(listener);
    assert_fails(server, &["audit"], "cannot list pods in the namespace default");
}

#[test]
fn server_that_is_not_an_api_server_is_an_error() {
    for (status, expected) in
        [("404 Not Found", "no resource type pods"), ("200 OK", "no resource type pods"), ("401 No", "credentials")]
    {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = listener.local_addr().unwrap();
        std::thread::spawn(move || {
            for stream in listener.incoming().map(Result::unwrap) {
                BufReader::new(&stream).lines().map(Result::unwrap).find(String::is_empty);
                let body = if status == "200 OK" { "{}" } else { "no" };
                write!(&stream, "HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: 2\r\n\r\n{body}").unwrap();
            }
        });
        assert_fails(server, &["audit"], expected);
        assert_fails(server, &["status"], "");
        assert_fails(server, &["why", "agent", "a.test"], "");
    }
}
