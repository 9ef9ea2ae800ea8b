//! Tests that the data a command wrote before it ended reaches the server. If it cannot be delivered, the server sees a
//! reset and `run` reports the loss.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Stdio;
use std::sync::mpsc;
use std::time::Duration;

use egress_tests::lab::{Lab, Process, WAIT_LIMIT, eventually, serve};
use nix::sys::signal::Signal;
use socket2::SockRef;

use super::SHELL_FUNCTIONS;

const ALLOW: &str = "--allow 198.51.100.10 --allow 2001:db8::10";

/// A script that writes until the buffers on the path are full, and prints how many bytes that took. Its arguments are
/// a host, a port, and optionally a text to send first.
const FILL_BUFFERS: &str = r#"
import select, socket, sys
client = socket.create_connection((sys.argv[1], int(sys.argv[2])))
total = client.send("".join(sys.argv[3:]).replace("|", "\r\n").encode())
client.setblocking(False)
while total < 1 << 28 and select.select([], [client], [], 0.5)[1]:
    total += client.send(bytes(1 << 16))
print(total, flush=True)
"#;

/// Returns a function that accepts the listener's next connection, without reading from it.
fn connections(listener: TcpListener) -> impl Fn() -> TcpStream {
    let (sender, accepted) = mpsc::channel();
    serve(listener, move |stream| sender.send(stream).map_err(std::io::Error::other));
    move || accepted.recv_timeout(WAIT_LIMIT).unwrap()
}

/// Returns a lab with the script [`FILL_BUFFERS`], and with a server on port 9000 that reads only when the test does.
fn lab_with_server() -> (Lab, impl Fn() -> TcpStream) {
    let lab = Lab::with_echo_on(&[]);
    lab.write("fill_buffers.py", FILL_BUFFERS);
    let accept = connections(lab.world.enter(|| TcpListener::bind("[::]:9000")).unwrap());
    (lab, accept)
}

/// Reads a stream to its end, and returns the number of bytes or the error that ended it.
fn drain(mut stream: TcpStream) -> Result<u64, ErrorKind> {
    stream.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
    std::io::copy(&mut stream, &mut std::io::sink()).map_err(|error| error.kind())
}

fn read(lab: &Lab, name: &str) -> String {
    std::fs::read_to_string(lab.path(name)).unwrap_or_default()
}

/// Starts a run, and returns it once it reports that it is waiting for a server. Its output goes to the files `out` and
/// `err`.
fn start_waiting(lab: &Lab, flags: &str, script: &str) -> Process {
    let [out, err] = ["out", "err"].map(|name| Stdio::from(std::fs::File::create(lab.path(name)).unwrap()));
    let process = Process::spawn(lab.laptop().run_command(flags, script).stdout(out).stderr(err));
    eventually("the run waits for the server", || read(lab, "err").contains("still being sent"));
    process
}

fn exit_code(mut process: Process) -> Option<i32> {
    eventually("the run ends", || process.0.try_wait().unwrap().is_some());
    process.0.wait().unwrap().code()
}

#[test]
fn data_sent_just_before_the_command_ends_arrives_complete() {
    let (lab, accept) = lab_with_server();
    for bytes in [1, 20 << 20] {
        let script = format!("exec head -c {bytes} /dev/zero >/dev/tcp/198.51.100.10/9000");
        let run = std::thread::scope(|scope| {
            let run = scope.spawn(|| lab.laptop().run(ALLOW, &script));
            let (mut stream, mut total, mut buffer) = (accept(), 0, vec![0; 256 << 10]);
            stream.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
            while let length @ 1.. = stream.read(&mut buffer).unwrap() {
                total += length;
                std::thread::sleep(Duration::from_millis(2));
            }
            assert_eq!(total, bytes);
            run.join().unwrap()
        });
        assert_eq!((run.code, &*run.stderr), (0, ""));
    }
}

#[test]
fn server_that_reads_only_long_after_the_command_has_ended_gets_everything() {
    let (lab, accept) = lab_with_server();
    let accept_on_host = connections(lab.pod.enter(|| TcpListener::bind("127.0.0.1:9001")).unwrap());
    let cases: [(&str, &dyn Fn() -> TcpStream); 3] =
        [("198.51.100.10 9000", &accept), ("2001:db8::10 9000", &accept), ("localhost 9001", &accept_on_host)];
    for (target, accept) in cases {
        let process = start_waiting(
            &lab,
            &format!("{ALLOW} --host-port 9001"),
            &format!("/usr/bin/python3 fill_buffers.py {target}"),
        );
        assert_eq!(drain(accept()), Ok(read(&lab, "out").trim().parse().unwrap()), "{target}");
        assert_eq!(exit_code(process), Some(0));
        assert!(!read(&lab, "err").contains("could not deliver"));
    }
}

#[test]
fn data_that_the_server_never_reads_causes_a_reset_and_a_failure() {
    let (lab, accept) = lab_with_server();
    let accept_http = connections(lab.world.enter(|| TcpListener::bind("[::]:80")).unwrap());
    let post = "allowed.test 80 'POST / HTTP/1.1|Host: allowed.test|Content-Length: 999999999||'";
    let cases: [(&str, &dyn Fn() -> TcpStream, _); 3] =
        [("198.51.100.10 9000", &accept, 125), ("198.51.100.10 9000; exit 3", &accept, 3), (post, &accept_http, 125)];
    for (arguments, accept, code) in cases {
        let flags = "--rules 'inspect: true' --allow allowed.test --allow 198.51.100.10:9000 --delivery-timeout 0.5";
        let run = lab.laptop().run(flags, &format!("/usr/bin/python3 fill_buffers.py {arguments}"));
        assert!(run.code == code && run.stderr.contains("could not deliver at least"), "{run}");
        assert!(run.stderr.contains("reset the connections to "), "{run}");
        assert_eq!(drain(accept()), Err(ErrorKind::ConnectionReset), "{arguments}");
    }
}

#[test]
fn signal_ends_the_wait_with_a_reset_and_a_failure() {
    let (lab, accept) = lab_with_server();
    let process = start_waiting(&lab, ALLOW, "/usr/bin/python3 fill_buffers.py 198.51.100.10 9000");
    process.signal(Signal::SIGTERM);
    assert_eq!(exit_code(process), Some(125));
    assert!(read(&lab, "err").contains("reset the connections to 198.51.100.10:9000\n"));
    assert_eq!(drain(accept()), Err(ErrorKind::ConnectionReset));
}

#[test]
fn server_that_resets_or_cannot_be_reached_is_reported() {
    let (lab, accept) = lab_with_server();
    let process = start_waiting(&lab, ALLOW, "/usr/bin/python3 fill_buffers.py 198.51.100.10 9000");
    SockRef::from(&accept()).set_linger(Some(Duration::ZERO)).unwrap();
    assert_eq!(exit_code(process), Some(0));
    assert!(read(&lab, "err").contains("198.51.100.10:9000 reset the connection"), "{}", read(&lab, "err"));

    // The port starts to refuse connections only after the command has written its data and closed its socket.
    lab.run_in_world("nft add table inet late;add chain inet late in {type filter hook input priority 0;};add rule inet late in tcp dport 9002 drop");
    let process = start_waiting(&lab, ALLOW, "echo news >/dev/tcp/198.51.100.10/9002");
    lab.run_in_world("nft delete table inet late");
    assert_eq!(exit_code(process), Some(0));
    assert!(read(&lab, "err").contains("198.51.100.10:9002 cannot be reached"), "{}", read(&lab, "err"));
}

#[test]
fn data_that_the_kernel_discards_after_the_server_writes_to_a_closed_socket_is_reported() {
    let (lab, accept) = lab_with_server();
    let process = start_waiting(&lab, ALLOW, "/usr/bin/python3 fill_buffers.py 198.51.100.10 9000");
    let mut stream = accept();
    stream.write_all(b"hello").unwrap();
    eventually("the loss is reported", || read(&lab, "err").contains("the kernel discarded data that the command"));
    assert_eq!(drain(stream), Err(ErrorKind::ConnectionReset));
    assert_eq!(exit_code(process), Some(0));
}

#[test]
fn upload_of_a_background_process_is_reset_and_does_not_keep_the_run_alive() {
    let (lab, accept) = lab_with_server();
    for upload in ["echo start; sleep 30", "timeout 60 cat /dev/zero"] {
        let script = format!(
            "{SHELL_FUNCTIONS} exec 3>/dev/tcp/198.51.100.10/9000; ({upload}) >&3 2>/dev/null </dev/null & wait_for accepted; rm accepted"
        );
        let run = std::thread::scope(|scope| {
            let run = scope.spawn(|| lab.laptop().run(ALLOW, &script));
            let stream = accept();
            lab.write("accepted", "");
            assert_eq!(drain(stream), Err(ErrorKind::ConnectionReset), "{upload}");
            run.join().unwrap()
        });
        let report = "egress-sidecar reset the connections that a background process had to 198.51.100.10:9000\n";
        assert!(run.code == 0 && run.stderr.ends_with(report), "{run}");
    }
}

#[test]
fn request_that_is_delivered_is_not_waited_for_although_the_server_never_answers() {
    let (lab, accept) = lab_with_server();
    let accept_http = connections(lab.world.enter(|| TcpListener::bind("[::]:80")).unwrap());
    let cases: [(&str, &dyn Fn() -> TcpStream); 2] = [("9000", &accept), ("80", &accept_http)];
    for (port, accept) in cases {
        let script = format!(r"printf 'GET / HTTP/1.1\r\nHost: allowed.test\r\n\r\n' >/dev/tcp/allowed.test/{port}");
        let run = lab.laptop().run("--rules 'inspect: true' --allow allowed.test", &script);
        assert_eq!((run.code, &*run.stderr), (0, ""), "{port}");
        assert_eq!(drain(accept()), Ok(38), "{port}");
    }
}

#[test]
fn decrypted_request_that_is_answered_or_abandoned_leaves_nothing_to_report() {
    let (lab, _sites) = Lab::with_sites();
    // The server waits for a body that never comes.
    let abandoned = "curl -s --http1.1 -m 1 -H 'Content-Length: 9' -d x https://allowed.test/ || echo $?";
    let flags = "--mitmproxy-upstream-extra-ca cert.pem \
                 --rules 'egress: [{action: allow, target: allowed.test, ports: [443], http: [{methods: [GET, POST]}]}]'";
    for (script, printed) in [("curl -fsS https://allowed.test/hello", "hello"), (abandoned, "28\n")] {
        let run = lab.laptop().run(flags, script);
        assert_eq!((run.code, &*run.stdout, &*run.stderr), (0, printed, ""), "{script}");
    }
}

/// By default the kernel drops that data after a few minutes, which is too long to wait for, so the test reads the
/// sysctl.
#[test]
fn kernel_is_told_to_keep_the_bytes_of_a_closed_socket_in_the_commands_namespace_only() {
    let show = "cat /proc/sys/net/ipv4/tcp_orphan_retries";
    assert_eq!(Lab::default().laptop().shell(&format!("egress-sidecar run -- {show}; {show}")).success(), "255\n0\n");
}

#[test]
fn response_on_a_published_port_arrives_complete_after_its_server_has_ended() {
    let lab = Lab::with_echo_on(&[]);
    let server = "server = socket.create_server(('127.0.0.1', 3000)); open('up', 'w'); server.settimeout(20); client = server.accept()[0]";
    lab.write(
        "fill_buffers.py",
        &FILL_BUFFERS.replace("client = socket.create_connection((sys.argv[1], int(sys.argv[2])))", server),
    );
    std::thread::scope(|scope| {
        let client = scope.spawn(|| {
            eventually("the server is up", || lab.path("up").exists());
            lab.connect("127.0.0.1:3000").unwrap()
        });
        let process = start_waiting(&lab, "--publish 3000", "/usr/bin/python3 fill_buffers.py");
        assert_eq!(drain(client.join().unwrap()), Ok(read(&lab, "out").trim().parse().unwrap()));
        assert_eq!(exit_code(process), Some(0));
    });
}
