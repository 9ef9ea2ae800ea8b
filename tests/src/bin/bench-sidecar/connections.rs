//! Measures the memory that many open connections take.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use egress_tests::lab::{Lab, POD, client_hello, read_response};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use socket2::SockRef;

use crate::at_most;

const GET: &[u8] = b"GET / HTTP/1.1\r\nHost: other.test\r\n\r\n";
const POST: &[u8] = b"POST / HTTP/1.1\r\nHost: other.test\r\nContent-Length: 1000000000\r\n\r\n";

/// Makes the client and then the server send their first messages on a new connection. Returns the server's end.
type Exchange = fn(&mut TcpStream, &TcpListener) -> std::io::Result<TcpStream>;

fn tls(client: &mut TcpStream, listener: &TcpListener) -> std::io::Result<TcpStream> {
    let mut hello = client_hello("other.test", 0, 16384);
    client.write_all(&hello)?;
    let (mut server, _) = listener.accept()?;
    server.read_exact(&mut hello)?;
    server.write_all(&hello)?;
    client.read_exact(&mut hello)?;
    Ok(server)
}

fn http(client: &mut TcpStream, listener: &TcpListener) -> std::io::Result<TcpStream> {
    client.write_all(GET)?;
    let (mut server, _) = listener.accept()?;
    read_response(&mut server)?;
    write!(server, "HTTP/1.1 200 OK\r\nContent-Length: 2000\r\n\r\n{}", "x".repeat(2000))?;
    read_response(client)?;
    Ok(server)
}

/// Makes both ends write an endless body that neither reads.
fn stalled(client: &mut TcpStream, listener: &TcpListener) -> std::io::Result<TcpStream> {
    client.write_all(POST)?;
    let (mut server, _) = listener.accept()?;
    server.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 1000000000\r\n\r\n")?;
    for end in [client, &mut server] {
        end.set_write_timeout(Some(Duration::from_millis(1)))?;
        // The write ends with a timeout once the buffers are full.
        let _ = end.write_all(&[0; 1 << 20]);
    }
    Ok(server)
}

/// Opens up to `count` connections, until one is refused. Returns how many were served, and the peak resident memory in
/// MiB.
fn fill(flags: &[&str], to: &str, count: u64, exchange: Exchange) -> (usize, f64) {
    let lab = Lab::with_echo_on(&[]);
    for namespace in [&lab.pod, &lab.world] {
        namespace.sysctl("ipv4/tcp_rmem", "4096 65536 65536");
        namespace.sysctl("ipv4/tcp_wmem", "4096 65536 65536");
    }
    let port: u16 = to.rsplit(':').next().unwrap().parse().unwrap();
    let listener = lab.world.enter(|| TcpListener::bind(("0.0.0.0", port))).unwrap();
    SockRef::from(&listener).set_read_timeout(Some(Duration::from_secs(5))).unwrap();
    let sidecar = lab.sidecar("{inspect: true, allowList: [other.test]}", flags);
    lab.dig("other.test");
    let open = |_| {
        let mut client = TcpStream::connect(to).ok()?;
        let server = exchange(&mut client, &listener).ok()?;
        Some((client, server))
    };
    let held: Vec<_> = lab.pod.enter(|| (0..count).map_while(open).collect());
    (held.len(), sidecar.process.memory_kib("VmHWM") as f64 / 1024.0)
}

pub fn run() {
    let (_, descriptors) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, descriptors, descriptors).unwrap();
    // Each connection takes two file descriptors in this process, and two in the proxy.
    let count = (descriptors / 2 * 93 / 100).min(10_000);
    println!("peak resident memory in MiB, with many connections open:");
    let kinds: [(&str, u16, Exchange); 3] =
        [("TLS", 443, tls), ("plain HTTP", 80, http), ("stalled HTTP", 80, stalled)];
    for (kind, port, exchange) in kinds {
        let (served, peak) =
            fill(&["--mode", "gateway", "--gateway-address", POD], &format!("{POD}:{port}"), count, exchange);
        at_most(&format!("gateway, {served} of {count} served, {kind}"), peak, 512.0);
        let (served, peak) = fill(&[], &format!("198.51.100.20:{port}"), count, exchange);
        at_most(&format!("sidecar, {served} of {count} served, {kind}"), peak, 128.0);
    }
}
