//! Compares a download and a new connection through the built-in proxy with direct ones.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Instant;

use egress_tests::lab::{Lab, client_hello, read_response, serve};
use egress_tests::programs::{Run, tool};

use crate::{at_least, at_most, median, medians_over_rounds};

const DOWNLOAD_BYTES: usize = 2 << 30;
const CHUNK_BYTES: usize = 256 << 10;
const TLS_BYTES: u64 = 512 << 20;

#[derive(Clone, Copy, PartialEq)]
enum Route {
    Direct,
    Inspected,
    Proxied,
}

const ROUTES: [Route; 3] = [Route::Direct, Route::Inspected, Route::Proxied];

fn start(lab: &Lab, route: Route) -> egress_tests::lab::Sidecar<'_> {
    let sidecar = lab.sidecar(
        &format!("{{inspect: {}, allowList: [allowed.test]}}", route == Route::Inspected),
        &["--proxy-addr", "127.0.0.1:3128"],
    );
    lab.dig("allowed.test");
    sidecar
}

/// Connects, sends a ClientHello, and waits for the server's first byte.
fn open(route: Route) -> TcpStream {
    let mut stream =
        TcpStream::connect(if route == Route::Proxied { "127.0.0.1:3128" } else { "198.51.100.10:443" }).unwrap();
    if route == Route::Proxied {
        stream.write_all(b"CONNECT allowed.test:443 HTTP/1.1\r\n\r\n").unwrap();
        assert_eq!(read_response(&mut std::io::BufReader::new(&stream)).unwrap().status, 200);
    }
    stream.write_all(&client_hello("allowed.test", 0, 16384)).and_then(|()| stream.read_exact(&mut [0])).unwrap();
    stream
}

pub fn run() {
    let lab = Lab::with_echo_on(&[]);
    serve(lab.world.enter(|| TcpListener::bind("0.0.0.0:443")).unwrap(), |mut stream| {
        stream.read_exact(&mut client_hello("allowed.test", 0, 16384))?;
        stream.write_all(&[22]).and_then(|()| stream.read_exact(&mut [0]))?;
        let chunk = vec![7; CHUNK_BYTES];
        (0..DOWNLOAD_BYTES / CHUNK_BYTES).try_for_each(|_| stream.write_all(&chunk))
    });
    let plain = medians_over_rounds(ROUTES, |route| {
        let _sidecar = start(&lab, route);
        lab.pod.enter(|| {
            let times =
                (0..500).map(|_| (Instant::now(), open(route))).map(|(begun, _)| begun.elapsed().as_secs_f64() * 1e3);
            let connect = median(times.collect());
            let (mut stream, mut chunk, begun) = (open(route), vec![0; CHUNK_BYTES], Instant::now());
            stream.write_all(b"!").unwrap();
            assert_eq!(
                std::iter::from_fn(|| stream.read(&mut chunk).ok().filter(|length| *length > 0)).sum::<usize>(),
                DOWNLOAD_BYTES
            );
            [DOWNLOAD_BYTES as f64 * 8e-9 / begun.elapsed().as_secs_f64(), connect]
        })
    });

    let (lab, _sites) = Lab::with_sites();
    std::fs::File::create(lab.path("www/large")).unwrap().set_len(TLS_BYTES).unwrap();
    let secure = medians_over_rounds(ROUTES, |route| {
        let (_sidecar, mut curl) = (start(&lab, route), lab.pod.command(tool("curl")));
        curl.args(["-4fsS", "-o", "/dev/null", "-w", "%{speed_download}", "https://allowed.test/large", "--cacert"])
            .arg(lab.path("cert.pem"));
        curl.args((route == Route::Proxied).then_some("-x127.0.0.1:3128"));
        [Run::of(&mut curl, "").success().parse::<f64>().unwrap() * 8e-9]
    });

    for (index, name) in ["direct", "inspected", "through CONNECT"].into_iter().enumerate() {
        let ([rate, connect], [tls]) = (plain[index], secure[index]);
        println!(
            "{name}: {rate:.1} Gbit/s of bare bytes, {tls:.1} Gbit/s of HTTPS to curl, {connect:.3} ms to the first byte"
        );
        if index > 0 {
            at_least("bare bytes against direct", rate / plain[0][0], 0.8);
            at_least("HTTPS against direct", tls / secure[0][0], 0.8);
            at_most("added to a new connection, in ms", connect - plain[0][1], 1.0);
        }
    }
}
