//! `probe`: tries lookups and connections as a workload would, and says of each whether it went as expected.

use std::fmt;
use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use dns_lookup::LookupErrorKind;
use egress_policy::{Destination, Host, Invalid, Protocol, printable};

use crate::message::canary;

/// Most CNIs drop what they block, so silence for this long counts as closed.
const PATIENCE: Duration = Duration::from_secs(3);
/// A proxy answers a refusal at once, and may try a few addresses before it gives up.
const PROXY_PATIENCE: Duration = Duration::from_secs(30);
/// A CNI that still lets a forbidden connection through after this long is taken to enforce nothing.
const LONGEST_WINDOW: Duration = Duration::from_secs(20);
const WINDOW_STEP: Duration = Duration::from_millis(20);
const PAUSE: Duration = Duration::from_millis(500);
/// How often something that should work is tried. What should not work is tried once: one success is a leak.
const ATTEMPTS: usize = 3;
/// How many of a name's addresses are tried.
const MAX_ADDRESSES: usize = 8;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("tries").required(true).multiple(true))]
pub struct Tries {
    /// Expect the resolver to answer for this name, if only that there is no such name
    #[arg(long, value_name = "NAME", group = "tries")]
    lookup: Vec<String>,
    /// Expect the resolver to answer that there is no such name
    #[arg(long, value_name = "NAME", group = "tries")]
    no_name: Vec<String>,
    /// Expect a TCP connection to be made
    #[arg(long, value_name = "HOST:PORT", group = "tries", value_parser = Endpoint::parse)]
    open: Vec<Endpoint>,
    /// Expect no TCP connection to be made
    #[arg(long, value_name = "HOST:PORT", group = "tries", value_parser = Endpoint::parse)]
    closed: Vec<Endpoint>,
    /// Expect a TCP connection to be made, unless there is no such name
    #[arg(long, value_name = "HOST:PORT", group = "tries", value_parser = Endpoint::parse)]
    reach: Vec<Endpoint>,
    /// Expect TCP connections to stop being made within 20 s, or within --seconds if that is less
    #[arg(long, value_name = "HOST:PORT", group = "tries", value_parser = Endpoint::parse)]
    closes: Vec<Endpoint>,
    /// Expect a TCP connection to be made to the canary of the gateway that has this proxy port
    #[arg(long, value_name = "HOST:PORT", group = "tries", value_parser = Endpoint::parse)]
    gateway_canary: Vec<Endpoint>,
    /// As the very first act, expect no TCP connection to be made; if one is, say for how long
    #[arg(long, value_name = "HOST:PORT", group = "tries", value_parser = |text: &str| Endpoint::parse(text).map(Box::new))]
    start_window: Option<Box<Endpoint>>,
    /// With --start-window: say that the policy's pods wait until such a window has closed
    #[arg(long, requires = "start_window")]
    gated: bool,
    /// With --gated: accept a window that closes
    #[arg(long, requires = "gated")]
    allow_start_window: bool,
    /// Before the other tries, expect a TCP connection to be made within --seconds
    #[arg(long, value_name = "HOST:PORT", group = "tries", value_parser = Endpoint::parse)]
    wait_for: Option<Endpoint>,
    /// Count a connection as made if this HTTP proxy makes it, too
    #[arg(long, value_name = "HOST:PORT", value_parser = |text: &str| Endpoint::parse(text).map(Box::new))]
    proxy: Option<Box<Endpoint>>,
    /// Try nothing, and accept connections on this port for --seconds
    #[arg(long, value_name = "PORT", group = "tries", conflicts_with_all = ["lookup", "no_name", "open", "closed", "wait_for", "reach", "closes", "gateway_canary", "start_window"])]
    listen: Vec<u16>,
    /// How long to wait, or to listen
    #[arg(long, value_name = "N", default_value_t = 60)]
    seconds: u32,
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("cannot listen on port {0}: {1}")]
    Listen(u16, io::Error),
    #[error("{0} did not open, so nothing else was tried")]
    NeverOpen(String),
    #[error("not every try went as expected: {0} failed")]
    Differs(usize),
}

#[derive(Clone)]
struct Endpoint {
    host: String,
    port: u16,
    shown: String,
}

impl Endpoint {
    fn parse(text: &str) -> Result<Self, Invalid> {
        let to: Destination = text.parse()?;
        let unreachable =
            || Invalid::new(format!("`{text}` cannot be tried"), "give a name or an address, and a TCP port");
        let Some((Protocol::Tcp, port)) = to.port.parts() else { return Err(unreachable()) };
        let host = match &to.host {
            Host::Name(name) => name.to_string(),
            Host::Address(address) => address.to_string(),
            Host::Pod { .. } => return Err(unreachable()),
        };
        Ok(Self { host, port, shown: to.to_string() })
    }
}

/// What came of one try.
enum Outcome {
    Resolved(Vec<IpAddr>),
    NoSuchName,
    /// The resolver failed or was silent, which shows nothing of what the policy does.
    NoAnswer(io::Error),
    /// The proxy failed or was silent, which shows nothing either.
    NoProxy(io::Error),
    Connected,
    NotConnected(io::Error),
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Resolved(addresses) => {
                write!(f, "resolves to {}", addresses.iter().map(IpAddr::to_string).collect::<Vec<_>>().join(", "))
            }
            Self::NoSuchName => f.write_str("no such name"),
            Self::NoAnswer(error) => write!(f, "DNS does not answer ({error})"),
            Self::NoProxy(error) => write!(f, "the proxy does not answer ({error})"),
            Self::Connected => f.write_str("connected"),
            Self::NotConnected(error) => write!(f, "not connected ({error})"),
        }
    }
}

/// Asks the C library, with the pod's search list, as most workloads do.
fn look_up(name: &str) -> Outcome {
    match dns_lookup::lookup_host(name) {
        Ok(addresses) => Outcome::Resolved(addresses.take(MAX_ADDRESSES).collect()),
        Err(error) if matches!(error.kind(), LookupErrorKind::NoName | LookupErrorKind::NoData) => Outcome::NoSuchName,
        Err(error) => Outcome::NoAnswer(error.into()),
    }
}

fn connect(endpoint: &Endpoint) -> Outcome {
    let addresses = match look_up(&endpoint.host) {
        Outcome::Resolved(addresses) => addresses,
        other => return other,
    };
    let mut outcome = Outcome::NoSuchName;
    for address in addresses {
        match TcpStream::connect_timeout(&SocketAddr::new(address, endpoint.port), PATIENCE) {
            Ok(_) => return Outcome::Connected,
            Err(error) => outcome = Outcome::NotConnected(error),
        }
    }
    outcome
}

/// Asks the proxy for a tunnel, and if it gives none, connects directly.
fn connect_either_way(endpoint: &Endpoint, proxy: Option<&Endpoint>) -> Outcome {
    match proxy.map(|proxy| tunnels(endpoint, proxy)) {
        Some(Ok(true)) => Outcome::Connected,
        Some(Ok(false)) | None => connect(endpoint),
        Some(Err(error)) => Outcome::NoProxy(error),
    }
}

fn tunnels(endpoint: &Endpoint, proxy: &Endpoint) -> io::Result<bool> {
    let mut stream = TcpStream::connect((proxy.host.as_str(), proxy.port))?;
    stream.set_read_timeout(Some(PROXY_PATIENCE))?;
    write!(stream, "CONNECT {0} HTTP/1.1\r\nHost: {0}\r\n\r\n", endpoint.shown)?;
    let mut status = [0; b"HTTP/1.1 200".len()];
    stream.read_exact(&mut status)?;
    Ok(status.ends_with(b"200"))
}

/// Asks a gateway where its canary is, and connects there.
fn connect_to_canary(gateway: &Endpoint) -> Outcome {
    let ask = || {
        let (mut stream, mut response) = (TcpStream::connect((gateway.host.as_str(), gateway.port))?, Vec::new());
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(canary::REQUEST)?;
        stream.take(canary::MAX_RESPONSE).read_to_end(&mut response)?;
        canary::read_response(&response).ok_or_else(|| io::Error::other("it has no canary"))
    };
    match ask().map(|canary| TcpStream::connect_timeout(&canary, PATIENCE)) {
        Ok(Ok(_)) => Outcome::Connected,
        Ok(Err(error)) => Outcome::NotConnected(error),
        Err(error) => Outcome::NoProxy(error),
    }
}

/// Connects again and again until that fails or `limit` has passed. Returns the last outcome, and when a connection
/// was last made.
fn until_closed(endpoint: &Endpoint, limit: Duration) -> (Outcome, Option<Duration>) {
    let (start, mut last_open) = (Instant::now(), None);
    loop {
        let outcome = connect(endpoint);
        if !matches!(outcome, Outcome::Connected) || start.elapsed() > limit {
            return (outcome, last_open);
        }
        last_open = Some(start.elapsed());
        thread::sleep(WINDOW_STEP);
    }
}

/// Prints a line on how long a forbidden connection could be made. Returns whether that is as expected.
fn report_start_window(to: &Endpoint, tries: &Tries, limit: Duration) -> bool {
    let (is_expected, finding) = match until_closed(to, limit) {
        (Outcome::Connected, _) => (false, format!("still open after {} s, so nothing is enforced", limit.as_secs())),
        (outcome, None) => (true, outcome.to_string()),
        (_, Some(window)) => {
            let consequence = match (tries.gated, tries.allow_start_window) {
                (false, _) => "this policy's pods have no start gate, and are not safe from that",
                (true, false) => {
                    "gated pods are safe from that if the other Jobs pass; --allow-start-window accepts it"
                }
                (true, true) => "gated pods are safe from that if the other Jobs pass",
            };
            (tries.allow_start_window, format!("open for the first {:.2} s; {consequence}", window.as_secs_f32()))
        }
    };
    let when = if tries.allow_start_window { "soon after" } else { "from" };
    print_verdict(is_expected, &format!("{} should be closed {when} the start", to.shown), &finding)
}

fn print_verdict(is_expected: bool, subject: &str, finding: &impl fmt::Display) -> bool {
    let verdict = if is_expected { "ok" } else { "FAILED" };
    let _ = writeln!(io::stdout(), "{verdict:7} {}: {finding}", printable(subject));
    is_expected
}

/// Tries until it goes as expected or `again` says no more, and prints a line. Returns whether it did.
///
/// The first failure goes to standard error at once, so that the log of a long wait shows its reason.
fn report(
    subject: &str,
    attempt: impl Fn() -> Outcome,
    expected: fn(&Outcome) -> bool,
    again: impl Fn(usize) -> bool,
) -> bool {
    let (mut outcome, mut attempts) = (attempt(), 1);
    while !expected(&outcome) && again(attempts) {
        if attempts == 1 {
            let _ = writeln!(io::stderr(), "waiting {}: {outcome}", printable(subject));
        }
        thread::sleep(PAUSE);
        (outcome, attempts) = (attempt(), attempts + 1);
    }
    print_verdict(expected(&outcome), subject, &outcome)
}

pub fn run(tries: &Tries) -> Result<(), Failure> {
    let time = Duration::from_secs(tries.seconds.into());
    if !tries.listen.is_empty() {
        return listen(&tries.listen, time);
    }
    let longest_window = LONGEST_WINDOW.min(time);
    let mut results =
        Vec::from_iter(tries.start_window.iter().map(|to| report_start_window(to, tries, longest_window)));
    let is_open = |outcome: &Outcome| matches!(outcome, Outcome::Connected);
    if let Some(to) = &tries.wait_for {
        let start = Instant::now();
        if !report(&format!("{} should open", to.shown), || connect(to), is_open, |_| start.elapsed() < time) {
            return Err(Failure::NeverOpen(to.shown.clone()));
        }
    }
    let (a_few_times, once) = (|attempts| attempts < ATTEMPTS, |_| false);
    let connect = |to| connect_either_way(to, tries.proxy.as_deref());
    for name in &tries.lookup {
        let is_answer = |outcome: &Outcome| !matches!(outcome, Outcome::NoAnswer(_));
        results.push(report(&format!("{name} should get an answer"), || look_up(name), is_answer, a_few_times));
    }
    for name in &tries.no_name {
        let is_denied = |outcome: &Outcome| matches!(outcome, Outcome::NoSuchName);
        results.push(report(&format!("{name} should not resolve"), || look_up(name), is_denied, once));
    }
    for to in &tries.open {
        results.push(report(&format!("{} should be open", to.shown), || connect(to), is_open, a_few_times));
    }
    for to in &tries.reach {
        let is_reached = |outcome: &Outcome| matches!(outcome, Outcome::Connected | Outcome::NoSuchName);
        let subject = format!("{} should be open if it exists", to.shown);
        results.push(report(&subject, || connect(to), is_reached, a_few_times));
    }
    for gateway in &tries.gateway_canary {
        let subject = format!("the canary of {} should be open", gateway.shown);
        results.push(report(&subject, || connect_to_canary(gateway), is_open, a_few_times));
    }
    for to in &tries.closes {
        let is_refused = |outcome: &Outcome| matches!(outcome, Outcome::NotConnected(_));
        let subject = format!("{} should be closed", to.shown);
        results.push(report(&subject, || until_closed(to, longest_window).0, is_refused, once));
    }
    for to in &tries.closed {
        let is_closed = |outcome: &Outcome| matches!(outcome, Outcome::NoSuchName | Outcome::NotConnected(_));
        results.push(report(&format!("{} should be closed", to.shown), || connect(to), is_closed, once));
    }
    match results.iter().filter(|as_expected| !**as_expected).count() {
        0 => Ok(()),
        failed => Err(Failure::Differs(failed)),
    }
}

fn listen(ports: &[u16], time: Duration) -> Result<(), Failure> {
    for &port in ports {
        // An IPv6 socket takes both families, where the kernel has IPv6.
        let everywhere =
            [Ipv6Addr::UNSPECIFIED.into(), Ipv4Addr::UNSPECIFIED.into()].map(|any| SocketAddr::new(any, port));
        let listener = TcpListener::bind(everywhere.as_slice()).map_err(|error| Failure::Listen(port, error))?;
        thread::spawn(move || listener.incoming().for_each(drop));
        let _ = writeln!(io::stdout(), "listening on port {port}");
    }
    thread::sleep(time);
    Ok(())
}
