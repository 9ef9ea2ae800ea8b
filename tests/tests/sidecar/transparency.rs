//! Tests that an allowed client cannot tell that it is inspected. Most cases run without `inspect`, and then with it.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use egress_tests::lab::dns::address;
use egress_tests::lab::{Lab, Sidecar, client_hello, echoes, eventually, read_response, serve, unacknowledged_bytes};
use serde_json::json;
use socket2::SockRef;

use crate::inspect::is_echoed;

const GET: &[u8] = b"GET / HTTP/1.1\r\nHost: allowed.test\r\n\r\n";

fn with_and_without_inspection(ports: &[u16], case: impl Fn(&Lab, &Sidecar<'_>)) {
    for inspect in [false, true] {
        println!("inspect: {inspect}");
        let lab = Lab::with_echo_on(ports);
        let sidecar = lab.sidecar(&format!("{{inspect: {inspect}, allowList: ['*.test']}}"), &[]);
        lab.dig("allowed.test");
        case(&lab, &sidecar);
    }
}

fn server(lab: &Lab, port: u16, handle: impl Fn(TcpStream) -> std::io::Result<()> + Clone + Send + 'static) {
    serve(lab.world.enter(|| TcpListener::bind(("::", port))).unwrap(), handle);
}

fn hello() -> Vec<u8> {
    client_hello("allowed.test", 0, 16384)
}

fn open(lab: &Lab, port: u16, first: &[u8]) -> TcpStream {
    let mut stream = lab.connect(&format!("198.51.100.10:{port}")).unwrap();
    stream.write_all(first).unwrap();
    stream
}

/// Reads a stream to its end, and returns the number of bytes and the error that ended it, if any.
fn drain(stream: &mut TcpStream) -> (usize, Option<ErrorKind>) {
    let mut all = Vec::new();
    let end = stream.read_to_end(&mut all).err().map(|error| error.kind());
    (all.len(), end)
}

#[test]
fn unreachable_address_falls_back_to_another_address_of_the_domain() {
    for (dead, action) in
        [("ip6 daddr 2001:db8::10", "drop"), ("ip6 daddr 2001:db8::10", "reject"), ("ip daddr 198.51.100.10", "drop")]
    {
        with_and_without_inspection(&[80, 443], |lab, _| {
            lab.run_in_world(&format!("nft add table inet t; add chain inet t i {{ type filter hook input priority 0; }}; add rule inet t i {dead} {action}"));
            let both = "allowed.test:80:[2001:db8::10],198.51.100.10";
            lab.dig("allowed.test AAAA");
            let expected = if dead.starts_with("ip6") { "198.51.100.10" } else { "2001:db8::10" };
            let reply =
                lab.run(&format!("curl -sS -m 20 --resolve {both} http://allowed.test http://allowed.test")).success();
            assert_eq!(reply, expected.repeat(2));
        });
    }
}

#[test]
fn fallback_works_for_tls_too_and_uses_only_addresses_that_the_policy_allows() {
    let lab = Lab::default();
    lab.run_in_world("nft add table inet t; add chain inet t i { type filter hook input priority 0; }; add rule inet t i ip6 daddr 2001:db8::10 reject");
    lab.resolver.set(
        "risky.test",
        ["2001:db8::10", "203.0.113.66", "10.42.0.2"].map(|at| address("risky.test", 300, at)).into(),
    );
    let _sidecar = lab.sidecar(
        "{inspect: true, egress: [{action: allow, target: '*.test'}, {action: deny, target: 203.0.113.66}]}",
        &[],
    );
    serve(lab.pod.enter(|| TcpListener::bind("0.0.0.0:443")).unwrap(), |mut stream| {
        stream.write_all(&client_hello("risky.test", 0, 16384))
    });
    lab.dig("allowed.test AAAA risky.test AAAA");
    let attempt =
        |name| is_echoed(&mut lab.connect("[2001:db8::10]:443").unwrap(), &client_hello(name, 0, 16384), 16384);
    assert_eq!([attempt("allowed.test"), attempt("risky.test")], [true, false]);
}

#[test]
fn response_arrives_whole_when_the_server_has_closed_and_the_client_still_writes() {
    const SIZE: usize = 2 << 20;
    with_and_without_inspection(&[], |lab, _| {
        // Like nginx, the server keeps reading until its peer has the whole response, and then closes.
        server(lab, 443, |mut stream| {
            stream.write_all(&vec![7; SIZE])?;
            stream.shutdown(Shutdown::Write)?;
            stream.set_read_timeout(Some(Duration::from_millis(1)))?;
            while unacknowledged_bytes(&stream) > 0 {
                let _ = stream.read(&mut [0; 4096]);
            }
            Ok(())
        });
        let (mut stream, mut received) = (open(lab, 443, &hello()), 0);
        SockRef::from(&stream).set_recv_buffer_size(64 << 10).unwrap();
        while let Ok(length @ 1..) = stream.read(&mut [0; 16 << 10]) {
            received += length;
            let _ = stream.write_all(b"window update");
            std::thread::sleep(Duration::from_millis(2));
        }
        assert_eq!(received, SIZE);
    });
}

#[test]
fn reset_from_either_end_is_passed_on_after_the_bytes_before_it() {
    with_and_without_inspection(&[], |lab, _| {
        let (report, ends) = mpsc::channel();
        server(lab, 443, move |mut stream| {
            stream.read_exact(&mut hello())?;
            stream.write_all(&[7; 30_000])?;
            let mut order = [0];
            stream.read_exact(&mut order)?;
            if order == *b"!" {
                return SockRef::from(&stream).set_linger(Some(Duration::ZERO));
            }
            report.send(drain(&mut stream)).map_err(std::io::Error::other)
        });
        let mut stream = open(lab, 443, &hello());
        stream.peek(&mut [0]).and_then(|_| stream.write_all(b"!")).unwrap();
        assert_eq!(drain(&mut stream), (30_000, Some(ErrorKind::ConnectionReset)));

        let mut stream = open(lab, 443, &hello());
        stream.read_exact(&mut [0; 30_000]).and_then(|()| stream.write_all(b"?rest")).unwrap();
        SockRef::from(&stream).set_linger(Some(Duration::ZERO)).unwrap();
        drop(stream);
        assert_eq!(ends.recv().unwrap(), (4, Some(ErrorKind::ConnectionReset)));
    });
}

#[test]
fn outgoing_socket_sends_keepalives() {
    let lab = Lab::default();
    let _sidecar = lab.sidecar("{inspect: true, allowList: [allowed.test]}", &["--proxy-addr", "127.0.0.1:3128"]);
    lab.dig("allowed.test");
    let mut streams = [open(&lab, 443, &hello()), open(&lab, 80, GET), lab.connect("127.0.0.1:3128").unwrap()];
    streams[2].write_all(b"CONNECT allowed.test:22 HTTP/1.1\r\n\r\n").unwrap();
    streams.iter().for_each(|stream| assert!(stream.peek(&mut [0]).is_ok()));
    let is_probed_soon =
        |line: &&str| line.contains("egress-sidecar") && line.contains("timer:(keepalive,1") && !line.contains("min");
    eventually("three sockets have the timer", || {
        lab.run("ss -Htnop dst 198.51.100.10").success().lines().filter(is_probed_soon).count() == 3
    });
}

/// The range of source ports is reduced to 300, so that 2,000 connections strain it as 200,000 strain Linux's default.
#[test]
fn short_connections_to_many_addresses_do_not_use_up_the_source_ports() {
    with_and_without_inspection(&[], |lab, _| {
        server(lab, 443, |mut stream| {
            stream
                .read_exact(&mut hello())
                .and_then(|()| stream.write_all(b"!"))
                .and_then(|()| stream.read(&mut [0]))
                .map(drop)
        });
        lab.resolver.set("many.test", (1..=20).map(|n| address("many.test", 300, &format!("203.0.113.{n}"))).collect());
        lab.dig("many.test");
        lab.pod.sysctl("ipv4/ip_local_port_range", "40000 40299");
        let hello = client_hello("many.test", 3, 16384);
        lab.pod.enter(|| {
            for n in 0..2000 {
                let mut stream = TcpStream::connect((format!("203.0.113.{}", 1 + n % 20), 443)).unwrap();
                stream
                    .write_all(&hello)
                    .and_then(|()| stream.read_exact(&mut [0]))
                    .unwrap_or_else(|error| panic!("{n}: {error}"));
            }
        });
    });
}

#[test]
fn sni_is_read_from_the_client_hello_of_every_tls_version() {
    let (lab, _sites) = Lab::with_sites();
    let sidecar = lab.sidecar("{inspect: true, allowList: [allowed.test]}", &[]);
    let connects = |version: &str, name: &str| {
        let line = format!(
            "openssl s_client -4 -{version} -cipher DEFAULT:@SECLEVEL=0 -servername {name} -connect allowed.test:443"
        );
        lab.run(&line).stdout.contains("BEGIN CERTIFICATE")
    };
    for version in ["tls1", "tls1_1", "tls1_2", "tls1_3"] {
        assert_eq!([connects(version, "allowed.test"), connects(version, "blocked.test")], [true, false], "{version}");
    }
    sidecar.expect_audit(json!({"decision": "blocked", "host": "blocked.test"}));
    assert!(!json!(sidecar.audit()).to_string().contains("names no host"));
}

#[test]
fn half_closed_connection_outlives_the_conntrack_timeout() {
    with_and_without_inspection(&[], |lab, sidecar| {
        // The timeouts become one second instead of a minute or two, and the server replies after three.
        for state in ["close_wait", "fin_wait"] {
            lab.pod.sysctl(&format!("netfilter/nf_conntrack_tcp_timeout_{state}"), "1");
        }
        let late_reply = |mut stream: TcpStream| {
            drain(&mut stream);
            std::thread::sleep(Duration::from_secs(3));
            (0..2).try_for_each(|_| stream.write_all(&[7; 500_000]))
        };
        server(lab, 443, late_reply);
        serve(lab.pod.enter(|| TcpListener::bind("0.0.0.0:9000")).unwrap(), late_reply);
        let mut streams = [open(lab, 443, &hello()), lab.world.connect("10.42.0.2:9000").unwrap()];
        streams.iter().for_each(|stream| stream.shutdown(Shutdown::Write).unwrap());
        sidecar.api("PATCH /policy", r#"[{"action": "allow", "target": "203.0.113.1"}]"#).json();
        assert_eq!(streams.each_mut().map(drain), [(1_000_000, None); 2]);
        assert_eq!(sidecar.metric(r#"decisions_total{layer="net",decision="blocked"}"#), 0);
    });
}

#[test]
fn plain_http_response_is_unchanged_and_ends_as_the_server_ended_it() {
    const WHOLE: &str =
        "HTTP/1.1 299 Fine By Me\r\nx-lOwEr: 1\r\nSet-Cookie: a\r\nSet-Cookie: b\r\nContent-Length: 2\r\n\r\nhi";
    for reply in [WHOLE, "HTTP/1.0 200 OK\r\n\r\nup to the close", ""] {
        with_and_without_inspection(&[], |lab, _| {
            server(lab, 80, move |mut stream| {
                read_response(&mut stream).and_then(|_| stream.write_all(reply.as_bytes()))
            });
            let mut received = String::new();
            open(lab, 80, GET).read_to_string(&mut received).unwrap();
            assert_eq!(received.replace("Connection: close\r\n", ""), reply);
        });
    }
}

#[test]
fn last_response_is_followed_by_an_orderly_close() {
    let lab = Lab::with_echo_on(&[]);
    let _sidecar = lab.sidecar("{inspect: true, allowList: [allowed.test]}", &[]);
    lab.dig("allowed.test");
    server(&lab, 80, |mut stream| {
        while let Ok(request) = read_response(&mut stream) {
            let last = if request.head.contains("close") { "Connection: close\r\n" } else { "" };
            stream.write_all(format!("HTTP/1.1 200 OK\r\n{last}Content-Length: 2\r\n\r\nhi").as_bytes())?;
        }
        Ok(())
    });
    let mut stream = open(&lab, 80, GET);
    assert_eq!(read_response(&mut stream).unwrap().body, "hi");
    stream.write_all(b"GET / HTTP/1.1\r\nHost: allowed.test\r\nConnection: close\r\n\r\n").unwrap();
    assert_eq!(read_response(&mut stream).unwrap().body, "hi");
    assert_eq!(drain(&mut stream), (0, None));
}

#[test]
fn short_and_long_messages_arrive_in_order_at_a_peer_that_reads_late() {
    let lab = Lab::with_echo_on(&[]);
    for namespace in [&lab.pod, &lab.world] {
        namespace.sysctl("ipv4/tcp_rmem", "4096 8192 8192");
        namespace.sysctl("ipv4/tcp_wmem", "4096 8192 8192");
    }
    let _sidecar = lab.sidecar("{inspect: true, allowList: [allowed.test]}", &[]);
    lab.dig("allowed.test");
    let sizes = [[1500; 30].as_slice(), &[4095, 4096, 4097, 1, 30_000, 1]].concat().repeat(2);
    let sent: Vec<u8> = (0..sizes.iter().sum()).map(|at: usize| (at % 251) as u8).collect();
    let (report, received) = mpsc::channel();
    server(&lab, 443, move |mut stream| {
        let mut all = Vec::new();
        std::thread::sleep(Duration::from_millis(300));
        stream.read_to_end(&mut all)?;
        report.send(all).map_err(std::io::Error::other)
    });
    let (mut stream, mut rest) = (open(&lab, 443, &hello()), sent.as_slice());
    for size in sizes {
        std::thread::sleep(Duration::from_millis(2));
        stream.write_all(rest.split_off(..size).unwrap()).unwrap();
    }
    stream.shutdown(Shutdown::Write).unwrap();
    assert!(received.recv_timeout(Duration::from_secs(20)).unwrap() == [hello(), sent].concat());
}

#[test]
fn client_receives_the_servers_refusal_of_an_upload() {
    for expect in ["Expect:", "Expect:100-continue"] {
        with_and_without_inspection(&[], |lab, _| {
            // The channel keeps the server's end open and unread until curl has ended.
            let (keep_open, _connections) = mpsc::channel();
            server(lab, 80, move |mut stream| {
                stream.read_exact(&mut [0; 50])?;
                stream.write_all(b"HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")?;
                keep_open.send(stream).map_err(std::io::Error::other)
            });
            std::fs::File::create(lab.path("upload")).unwrap().set_len(64 << 20).unwrap();
            let outcome = lab
                .run(&format!("curl -4sS -H {expect} -T upload -w %{{http_code}},%{{size_upload}} http://allowed.test"))
                .success();
            assert!(outcome.starts_with("413,") && (expect == "Expect:" || outcome == "413,0"), "{outcome}");
        });
    }
}

/// The sidecar is stopped, as by a CPU limit, from before the server answers until after the server has closed.
#[test]
fn client_receives_the_refusal_of_an_upload_even_if_the_sidecar_was_stalled() {
    use nix::sys::signal::{SIGCONT, SIGSTOP};

    const REPLY: &[u8] = b"HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n";
    let post = b"POST / HTTP/1.1\r\nHost: allowed.test\r\nContent-Length: 1000000000000\r\n\r\n".to_vec();
    for (port, first) in [(80, post), (443, hello())] {
        with_and_without_inspection(&[], |lab, sidecar| {
            let listener = lab.world.enter(|| TcpListener::bind(("::", port))).unwrap();
            let mut client = open(lab, port, &first);
            client.set_write_timeout(Some(Duration::from_millis(200))).unwrap();
            let blocked_writes = Arc::new(AtomicUsize::new(0));
            let counter = Arc::clone(&blocked_writes);
            // Like curl, the client gives up when a write fails, and looks for a response shortly after each write.
            let uploading = std::thread::spawn(move || {
                for _ in 0..10_000 {
                    match client.write(&[0; 64 << 10]) {
                        Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error.kind()),
                        Err(_) => _ = counter.fetch_add(1, Ordering::Relaxed),
                        Ok(_) => {}
                    }
                    client.set_read_timeout(Some(Duration::from_millis(1))).unwrap();
                    if client.peek(&mut [0]).is_ok() {
                        std::thread::sleep(Duration::from_millis(50));
                        let refused = client.write(&[0]).err().filter(|error| error.kind() != ErrorKind::WouldBlock);
                        return refused
                            .map_or_else(|| Ok(read_response(&mut client).unwrap().status), |error| Err(error.kind()));
                    }
                }
                Err(ErrorKind::TimedOut)
            });
            let (mut server, _) = listener.accept().unwrap();
            server.read_exact(&mut [0; 100_000]).unwrap();
            sidecar.process.signal(SIGSTOP);
            server.write_all(REPLY).unwrap();
            eventually("the response has left the server", || unacknowledged_bytes(&server) == 0);
            // A client that is connected directly now reads the response. Behind the stopped sidecar, it stalls.
            let before = blocked_writes.load(Ordering::Relaxed);
            eventually("the client has the response or stalls", || {
                uploading.is_finished() || blocked_writes.load(Ordering::Relaxed) >= before + 2
            });
            drop(server);
            sidecar.process.signal(SIGCONT);
            assert_eq!(uploading.join().unwrap(), Ok(413), "port {port}");
        });
    }
}

#[test]
fn events_are_streamed_and_the_server_learns_that_the_client_has_left() {
    with_and_without_inspection(&[], |lab, _| {
        let (report, ends) = mpsc::channel();
        server(lab, 80, move |mut stream| {
            read_response(&mut stream)?;
            stream.write_all(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nfirst\r\n")?;
            report.send(drain(&mut stream).0).map_err(std::io::Error::other)
        });
        let (mut stream, mut chunk) = (open(lab, 80, GET), [0; 10]);
        read_response(&mut stream).and_then(|_| stream.read_exact(&mut chunk)).unwrap();
        assert_eq!(&chunk, b"5\r\nfirst\r\n");
        drop(stream);
        assert_eq!(ends.recv_timeout(Duration::from_secs(20)), Ok(0));
    });
}

#[test]
fn rule_with_inspect_false_allows_other_protocols_on_its_own_ports_only() {
    let lab = Lab::default();
    let policy = |inspect: &str| {
        format!(
            "{{inspect: true, egress: [{{action: allow, target: allowed.test, ports: [443, 443/udp]{inspect}}},
              {{action: allow, target: '*.test', ports: [80, 443, 443/udp]}}]}}"
        )
    };
    let flags = ["--proxy-addr", "127.0.0.1:3128"];
    let mut sidecar = lab.sidecar(&policy(", inspect: false"), &flags);
    lab.dig("allowed.test other.test");
    let allows_ssh =
        |address| lab.connect(address).is_ok_and(|mut stream| is_echoed(&mut stream, b"SSH-2.0-x\r\n", 99));
    for _ in ["now", "after a restart"] {
        assert_eq!(
            ["198.51.100.10:443", "198.51.100.10:80", "198.51.100.20:443"].map(allows_ssh),
            [true, false, false]
        );
        assert_eq!(
            ["198.51.100.10:443", "198.51.100.20:443"].map(|address| lab.datagram_arrives(address)),
            [true, false]
        );
        sidecar.stop(nix::sys::signal::SIGKILL);
        sidecar = lab.restart(&flags);
    }
    let mut streams =
        [lab.connect("198.51.100.10:443").unwrap(), crate::explicit_proxy::connect(&lab, "allowed.test:443").1];
    sidecar.api("PATCH /policy", r#"[{"action": "allow", "target": "203.0.113.1"}]"#).json();
    assert_eq!(streams.each_mut().map(echoes), [true; 2]);
    assert_eq!(sidecar.api("GET /policy", "").json()["policy"]["egress"][1]["inspect"], false);
    sidecar.api("POST /policy", &policy("")).json();
    assert_eq!(streams.each_mut().map(echoes), [false; 2]);
}

#[test]
fn upload_arrives_whole_although_the_server_answers_first() {
    with_and_without_inspection(&[], |lab, _| {
        let (sender, received) = mpsc::channel();
        server(lab, 80, move |mut stream| {
            SockRef::from(&stream).set_recv_buffer_size(16 << 10)?;
            let (mut head, mut total) = (Vec::new(), 0);
            while !head.ends_with(b"\r\n\r\n") {
                let mut byte = [0];
                stream.read_exact(&mut byte)?;
                head.extend(byte);
            }
            stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")?;
            while let Ok(length @ 1..) = stream.read(&mut [0; 32 << 10]) {
                total += length;
                std::thread::sleep(Duration::from_micros(200));
            }
            let _ = sender.send(total);
            Ok(())
        });
        for (connection, size) in
            [("close", 1000), ("keep-alive", 1000), ("close", 6 << 20), ("keep-alive", 6 << 20)].repeat(2)
        {
            let head = format!(
                "POST / HTTP/1.1\r\nHost: allowed.test\r\nConnection: {connection}\r\nContent-Length: {size}\r\n\r\n"
            );
            let mut stream = open(lab, 80, head.as_bytes());
            assert_eq!(read_response(&mut stream).unwrap().status, 200);
            stream.write_all(&vec![7; size]).unwrap();
            drop(stream);
            assert_eq!(received.recv_timeout(Duration::from_secs(20)), Ok(size), "{connection}");
        }
    });
}

#[test]
fn url_with_quotes_or_angle_brackets_is_forwarded() {
    with_and_without_inspection(&[80], |lab, _| {
        let urls = [r#"?q={"a":1}"#, "?q=a<b", "a>b`c", ""].map(|rest| format!("http://allowed.test/{rest}")).join(" ");
        assert_eq!(lab.run(&format!("curl -4gfsS {urls}")).success(), "198.51.100.10".repeat(4));
    });
}
