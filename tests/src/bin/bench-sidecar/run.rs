//! Compares one command under `egress-sidecar run`, under `pasta`, which filters nothing, and by itself.

use std::io::Write;
use std::net::TcpListener;

use egress_tests::lab::{Lab, Laptop, read_response, serve};

use crate::{at_least, at_most, median, medians_over_rounds};

const STARTS: usize = 20;
const DOWNLOAD_BYTES: usize = 2 << 30;
const CHUNK_BYTES: usize = 256 << 10;
const TLS_BYTES: u64 = 512 << 20;

const WRAPPERS: [(&str, &str); 3] =
    [("direct", ""), ("pasta", "pasta --quiet --config-net --"), ("run", "egress-sidecar run --allow allowed.test --")];

/// pasta needs the TUN device, which not every machine lets unprivileged users open.
const TUN: &str = "mknod -m 666 /run/tun c 10 200; mount --bind /run/tun /dev/net/tun";

/// Returns the milliseconds until the command starts, and until its caller continues.
fn start(laptop: &Laptop<'_>, wrapper: &str) -> [f64; 2] {
    // The pause lets the kernel clean up the last namespace, which would otherwise slow the next start.
    let script = format!(
        "for _ in $(seq {STARTS}); do
           before=$EPOCHREALTIME; {wrapper} date +%s.%N; echo $before $EPOCHREALTIME; sleep 0.05
         done"
    );
    let times: Vec<f64> =
        laptop.shell(&script).success().split_whitespace().map(|time| time.parse().unwrap()).collect();
    let (starts, []) = times.as_chunks::<3>() else { panic!("a command did not print its time") };
    [
        median(starts.iter().map(|[running, before, _]| (running - before) * 1e3).collect()),
        median(starts.iter().map(|[_, before, after]| (after - before) * 1e3).collect()),
    ]
}

/// Returns the rate of a download in Gbit/s.
fn download(laptop: &Laptop<'_>, wrapper: &str, url: &str) -> f64 {
    let curl = format!("{wrapper} curl -4fsS -m 120 -o /dev/null -w %{{speed_download}} --cacert cert.pem {url}");
    laptop.shell(&curl).success().parse::<f64>().unwrap() * 8e-9
}

pub fn run() {
    let (lab, _sites) = Lab::with_sites_and_echo_on(&[]);
    std::fs::File::create(lab.path("www/large")).unwrap().set_len(TLS_BYTES).unwrap();
    serve(lab.world.enter(|| TcpListener::bind("0.0.0.0:8000")).unwrap(), |mut stream| {
        read_response(&mut stream)?;
        write!(stream, "HTTP/1.1 200 OK\r\nContent-Length: {DOWNLOAD_BYTES}\r\n\r\n")?;
        let chunk = vec![7; CHUNK_BYTES];
        (0..DOWNLOAD_BYTES / CHUNK_BYTES).try_for_each(|_| stream.write_all(&chunk))
    });
    let laptop = lab.laptop().with_setup(TUN);
    let figures = medians_over_rounds(WRAPPERS, |(_, wrapper)| {
        let [running, ended] = start(&laptop, wrapper);
        let [plain, secure] =
            ["http://allowed.test:8000/", "https://allowed.test/large"].map(|url| download(&laptop, wrapper, url));
        [running, ended, plain, secure]
    });

    for ((name, _), [running, ended, plain, secure]) in WRAPPERS.into_iter().zip(figures) {
        println!(
            "{name}: the command runs after {running:.1} ms and is done after {ended:.1} ms; {plain:.1} Gbit/s of HTTP, {secure:.1} Gbit/s of HTTPS"
        );
    }
    let [_, pasta, run] = figures;
    at_most("time until the command runs, against pasta", run[0] / pasta[0], 1.0);
    at_most("time until it is done, against pasta", run[1] / pasta[1], 1.0);
    at_least("HTTP against pasta", run[2] / pasta[2], 1.0);
    at_least("HTTPS against pasta", run[3] / pasta[3], 1.0);
}
