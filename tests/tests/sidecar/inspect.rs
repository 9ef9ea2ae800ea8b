//! Tests `inspect: true`, under which a connection's SNI or `Host` must be allowed, and must resolve to its IP address.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::time::Duration;

use egress_tests::lab::dns::address;
use egress_tests::lab::{Lab, Reach, Sidecar, client_hello, echoes, fail_on_timeout, read_response, serve};
use serde_json::json;

const POLICY: &str = "{inspect: true, allowList: [allowed.test, other.test, '*.shop.test', 203.0.113.1]}";

/// Starts a sidecar in a lab where `blocked.test` shares the IP address of `allowed.test`, as two sites on a CDN do.
fn start(lab: &Lab) -> Sidecar<'_> {
    lab.resolver.set("blocked.test", vec![address("blocked.test", 300, "198.51.100.10")]);
    let sidecar = lab.sidecar(POLICY, &[]);
    lab.dig("allowed.test A allowed.test AAAA");
    sidecar
}

/// Sends bytes in packets of the given size, and returns whether the echo server sent them back. A timeout fails the
/// test.
pub fn is_echoed(stream: &mut TcpStream, bytes: &[u8], packet: usize) -> bool {
    let mut echo = vec![0; bytes.len()];
    let sent = bytes
        .chunks(packet)
        .try_for_each(|part| stream.write_all(part).map(|()| std::thread::sleep(Duration::from_millis(1))));
    fail_on_timeout("the wait for an echo", sent.and_then(|()| stream.read_exact(&mut echo))).is_ok() && echo == bytes
}

/// Starts a server on port 80 that replies `first` to the first byte, and reports everything that each connection sent.
fn start_recording_server(lab: &Lab, first: &'static str) -> mpsc::Receiver<String> {
    let (sender, received) = mpsc::channel();
    serve(lab.world.enter(|| TcpListener::bind("0.0.0.0:80")).unwrap(), move |mut stream| {
        let mut all = vec![0];
        stream.read_exact(&mut all)?;
        stream.write_all(first.as_bytes())?;
        let _ = stream.read_to_end(&mut all);
        let _ = sender.send(String::from_utf8_lossy(&all).replace("\r\n", "|"));
        Ok(())
    });
    received
}

/// Starts a server on port 80 that answers each request with 204, and reports everything that each connection sent.
pub fn start_204_server(lab: &Lab) -> mpsc::Receiver<String> {
    let (sender, received) = mpsc::channel();
    serve(lab.world.enter(|| TcpListener::bind("0.0.0.0:80")).unwrap(), move |mut stream| {
        let mut all = String::new();
        while let Ok(request) = read_response(&mut stream) {
            all += &(request.head.clone() + &request.body);
            if request.head.contains("chunked") {
                let mut chunks = Vec::new();
                while !(chunks.ends_with(b"\r\n\r\n") && chunks.windows(5).any(|end| end == b"\r\n0\r\n")) {
                    stream.read_exact(std::slice::from_mut(chunks.push_mut(0)))?;
                }
                all += &String::from_utf8_lossy(&chunks);
            }
            stream.write_all(b"HTTP/1.1 204 No Content\r\n\r\n")?;
        }
        let _ = sender.send(all.replace("\r\n", "|"));
        Ok(())
    });
    received
}

/// Returns the status of each response in a reply.
pub fn statuses(reply: &str) -> Vec<&str> {
    reply.split("HTTP/1.1 ").skip(1).map(|rest| &rest[..3]).collect()
}

/// Sends a text in which `|` stands for a line ending, closes the sending side, and returns the whole reply.
pub fn send_and_read_reply(lab: &Lab, address: &str, text: &str) -> String {
    let (mut stream, mut reply) = (lab.connect(address).unwrap(), String::new());
    stream.write_all(text.replace('|', "\r\n").as_bytes()).unwrap();
    let _ = fail_on_timeout(
        "the wait for a reply",
        stream.shutdown(Shutdown::Write).and_then(|()| stream.read_to_string(&mut reply)),
    );
    reply
}

#[test]
fn real_tls_reaches_the_allowed_site_and_not_another_on_the_same_address() {
    let (lab, _sites) = Lab::with_sites();
    let sidecar = start(&lab);
    let curl = |host: &str, port: u16| {
        let scheme = if port == 443 { "https" } else { "http" };
        lab.run(&format!(
            "curl -fsS --cacert cert.pem --resolve {host}:{port}:198.51.100.10 {scheme}://{host}/hello?secret"
        ))
        .stdout
    };
    for port in [443, 80] {
        assert_eq!(
            ["allowed.test", "blocked.test", "other.test", "198.51.100.10"].map(|host| curl(host, port)),
            ["hello", "", "", ""]
        );
    }
    sidecar.expect_audit(
        json!({"decision": "allowed", "layer": "http", "host": "allowed.test", "port": 80, "method": "GET", "reason": "policy-rule"}),
    );
    sidecar.expect_audit(json!({"decision": "blocked", "layer": "http", "host": "blocked.test", "port": 443, "address": "198.51.100.10"}));
    sidecar.expect_audit(
        json!({"decision": "blocked", "host": "other.test", "reason": "address-mismatch", "rule": "the name does not resolve to this address"}),
    );
    assert!(
        !json!(sidecar.audit()).to_string().contains("secret")
            && !lab.resolver.queried_names().contains(&"blocked.test".to_owned())
    );

    sidecar.api("POST /policy", "[allowed.test]").json();
    assert_eq!(
        curl("blocked.test", 443),
        "hello",
        "without inspection, the site on the shared address should be reachable"
    );
}

#[test]
fn client_hello_is_read_however_it_is_split() {
    let lab = Lab::default();
    let _sidecar = start(&lab);
    for (padding, record, packet) in
        [(0, 16384, 16384), (0, 16384, 1), (0, 7, 16384), (9000, 16384, 1400), (20_000, 1000, 777)]
    {
        for address in ["198.51.100.10:443", "[2001:db8::10]:443"] {
            let attempt =
                |name| is_echoed(&mut lab.connect(address).unwrap(), &client_hello(name, padding, record), packet);
            assert_eq!(
                [attempt("Allowed.test"), attempt("blocked.test")],
                [true, false],
                "{address} {padding} {record} {packet}"
            );
        }
    }
}

#[test]
fn connection_without_sni_or_host_is_blocked_unless_an_ip_rule_allows_it() {
    let lab = Lab::default();
    let _sidecar = start(&lab);
    for bytes in [
        &b"SSH-2.0-tunnel\r\n"[..],
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
        &[22, 3, 1, 0, 4, 9, 9, 9, 9],
        &client_hello("allowed.test", 40_000, 9000),
    ] {
        let attempts =
            ["198.51.100.10:443", "198.51.100.10:80", "127.0.0.1:15380", "203.0.113.1:443", "198.51.100.10:22"];
        assert_eq!(
            attempts.map(|address| lab.connect(address).is_ok_and(|mut stream| is_echoed(&mut stream, bytes, 65536))),
            [false, false, false, true, true]
        );
    }
    assert_eq!(
        ["198.51.100.10:443", "198.51.100.10:444", "203.0.113.1:443"].map(|address| lab.datagram_arrives(address)),
        [false, true, true]
    );
    lab.assert_reach(Reach::Refused, &["203.0.113.66:443"]);
}

#[test]
fn bytes_pass_unchanged_with_half_close() {
    let lab = Lab::default();
    let _sidecar = start(&lab);
    let sent: Vec<u8> =
        client_hello("allowed.test", 0, 16384).into_iter().chain((0..8_000_000_u32).map(|n| (n % 251) as u8)).collect();
    let (stream, mut received) = (lab.connect("198.51.100.10:443").unwrap(), Vec::new());
    std::thread::scope(|scope| {
        scope.spawn(|| (&stream).write_all(&sent).and_then(|()| stream.shutdown(Shutdown::Write)).unwrap());
        (&stream).read_to_end(&mut received).unwrap();
    });
    assert!(received == sent);
}

#[test]
fn every_request_of_a_connection_is_checked_and_bodies_hide_none() {
    let lab = Lab::with_echo_on(&[]);
    let received = start_204_server(&lab);
    let _sidecar = start(&lab);
    let blocked = "GET / HTTP/1.1|Host: blocked.test||";
    let allowed = format!(
        "GET /a HTTP/1.1|hOsT: allowed.test|b: 1|A: 2||POST /b HTTP/1.1|Host: allowed.test|Content-Length: 38||{blocked}\
         POST /c HTTP/1.1|Host: allowed.test|Trailer: Sum|Transfer-Encoding: chunked||26|{blocked}|0|Sum: 1||"
    );
    for (then, refusal) in [
        (blocked, "403"),
        ("POST / HTTP/1.1|Host: allowed.test|Content-Length: 1|Content-Length: 2||ab", "400"),
        ("POST / HTTP/1.1|Host: allowed.test|Transfer-Encoding: gzip, chunked||0||", "400"),
        ("GET / HTTP/1.1|Host: allowed.test|Host: blocked.test||", "400"),
        ("GET / HTTP/1.1|Host: allowed.test|X: 1| Host: blocked.test||", "400"),
    ] {
        let reply = send_and_read_reply(&lab, "198.51.100.10:80", &format!("{allowed}{then}"));
        assert_eq!(received.recv().unwrap(), allowed);
        assert_eq!(statuses(&reply), ["204", "204", "204", refusal], "{then}");
    }
}

#[test]
fn request_with_ambiguous_framing_is_normalized_or_refused() {
    let lab = Lab::with_echo_on(&[]);
    let received = start_204_server(&lab);
    let _sidecar = start(&lab);
    let (first, two_lengths) = (
        "GET / HTTP/1.1|Host: allowed.test||",
        "POST / HTTP/1.1|Host: allowed.test|Content-Length: 9|Transfer-Encoding: chunked||1;x=y|a|0||",
    );
    assert_eq!(statuses(&send_and_read_reply(&lab, "198.51.100.10:80", two_lengths)), ["400"]);
    assert_eq!(
        statuses(&send_and_read_reply(&lab, "198.51.100.10:80", &format!("{first}{two_lengths}{first}"))),
        ["204", "204"]
    );
    assert_eq!(
        received.recv().unwrap(),
        format!("{first}POST / HTTP/1.1|Host: allowed.test|Transfer-Encoding: chunked||1|a|0||")
    );
    send_and_read_reply(&lab, "198.51.100.10:80", "GET / HTTP/1.1\nHost: allowed.test\n\n");
    assert_eq!(received.recv().unwrap(), first);
}

#[test]
fn only_a_websocket_that_the_server_accepts_ends_the_checks() {
    const SWITCHING: &str = "HTTP/1.1 101 Switching Protocols\r\n\r\nframe";
    let upgrade = |protocol| format!("GET / HTTP/1.1|Host: allowed.test|Connection: Upgrade|Upgrade: {protocol}||");
    let smuggled = "GET / HTTP/1.1|Host: blocked.test||";
    for (protocol, reply, arrives) in [
        ("websocket", SWITCHING, upgrade("websocket") + smuggled),
        ("websocket", "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n", upgrade("websocket")),
        ("h2c", SWITCHING, "GET / HTTP/1.1|Host: allowed.test|Connection: Upgrade||".to_owned()),
    ] {
        let lab = Lab::with_echo_on(&[]);
        let received = start_recording_server(&lab, reply);
        let _sidecar = start(&lab);
        assert!(send_and_read_reply(&lab, "198.51.100.10:80", &(upgrade(protocol) + smuggled)).starts_with(reply));
        assert_eq!(received.recv().unwrap(), arrives);
    }
}

#[test]
fn update_closes_the_connections_whose_domain_it_revokes() {
    let lab = Lab::default();
    let sidecar = start(&lab);
    lab.dig("a.shop.test");
    let [mut kept, mut revoked] = ["a.shop.test", "b.shop.test"].map(|name| {
        let mut stream = lab.connect("198.51.100.30:443").unwrap();
        assert!(is_echoed(&mut stream, &client_hello(name, 0, 16384), 16384));
        stream
    });
    sidecar.api("PATCH /policy", r#"[{"action": "deny", "target": "b.shop.test"}]"#).json();
    assert_eq!([echoes(&mut kept), echoes(&mut revoked)], [true, false]);
}

#[test]
fn each_request_of_a_connection_is_logged_with_its_own_method_and_the_rule_of_that_moment() {
    let lab = Lab::with_echo_on(&[]);
    let (_received, sidecar) = (start_204_server(&lab), start(&lab));
    let mut stream = lab.connect("198.51.100.10:80").unwrap();
    let mut ask = |method: &str| {
        stream.write_all(format!("{method} / HTTP/1.1\r\nHost: allowed.test\r\n\r\n").as_bytes()).unwrap();
        assert_eq!(read_response(&mut stream).unwrap().status, 204);
    };
    ask("GET");
    ask("DELETE");
    sidecar.api("POST /policy", "{inspect: true, allowList: ['*.test']}").json();
    ask("DELETE");
    for (method, rule) in [("GET", "allow allowed.test"), ("DELETE", "allow allowed.test"), ("DELETE", "allow *.test")]
    {
        assert_eq!(sidecar.expect_audit(json!({"layer": "http", "method": method, "rule": rule}))["count"], 1);
    }
}

#[test]
fn enabling_inspection_closes_the_connections_that_were_not_inspected() {
    let lab = Lab::default();
    let sidecar = lab.sidecar("[allowed.test]", &[]);
    lab.dig("allowed.test");
    let mut streams = ["198.51.100.10:443", "198.51.100.10:22"].map(|address| lab.connect(address).unwrap());
    sidecar.api("POST /policy", POLICY).json();
    assert_eq!(streams.each_mut().map(echoes), [false, true]);
}

#[test]
fn flood_of_idle_connections_leaves_dns_the_api_and_the_proxy_working() {
    let lab = Lab::default();
    // The limit on open files is so low that the flood would use them all.
    let sidecar = lab.start(&mut lab.wrapped_sidecar_command(&["prlimit", "--nofile=700"], &["--rules", POLICY]));
    lab.dig("allowed.test");
    let mut busy = lab.connect("198.51.100.10:443").unwrap();
    assert!(is_echoed(&mut busy, &client_hello("allowed.test", 0, 16384), 16384));
    let _idle: Vec<_> = lab.pod.enter(|| (0..750).map(|_| TcpStream::connect("198.51.100.10:443").unwrap()).collect());
    assert_eq!((lab.dns_status("+tcp other.test").as_str(), &sidecar.status()["status"]), ("NOERROR", &json!("ok")));
    let mut fresh = lab.connect("198.51.100.10:80").unwrap();
    fresh.write_all(b"GET / HTTP/1.1\r\nHost: allowed.test\r\n\r\n").unwrap();
    assert!(read_response(&mut fresh).unwrap().status == 200 && echoes(&mut busy));
}

#[test]
fn client_that_never_finishes_its_handshake_is_closed() {
    let lab = Lab::default();
    let _sidecar = start(&lab);
    let mut stream = lab.connect("198.51.100.10:443").unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).and(stream.write_all(&[22, 3, 1])).unwrap();
    assert_eq!(stream.read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
}
