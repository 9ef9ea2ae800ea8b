//! Implements `egress-sidecar probe`, which makes lookups and connections as a workload would, and reports whether each
//! had the expected result.

mod attempt;

use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::time::{Duration, Instant};
use std::{fmt, thread};

use egress_policy::printable;

use attempt::{Endpoint, Outcome, connect, connect_either_way, connect_to_canary, look_up, until_closed};

/// If a forbidden connection still succeeds after this long, the probe concludes that the CNI enforces nothing.
const MAX_UNENFORCED_TIME: Duration = Duration::from_secs(20);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// A check that should succeed gets this many attempts. A check that should fail gets one, because a single success is
/// a leak.
const ATTEMPTS: usize = 3;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("checks").required(true).multiple(true))]
pub struct Checks {
    /// Expect the resolver to answer a lookup of this domain name; NXDOMAIN counts as an answer
    #[arg(long, value_name = "NAME", group = "checks")]
    lookup: Vec<String>,
    /// Expect the resolver to answer that this domain name does not exist
    #[arg(long, value_name = "NAME", group = "checks")]
    no_name: Vec<String>,
    /// Expect a TCP connection to this destination to succeed
    #[arg(long, value_name = "HOST:PORT", group = "checks", value_parser = Endpoint::parse)]
    open: Vec<Endpoint>,
    /// Expect a TCP connection to this destination to fail
    #[arg(long, value_name = "HOST:PORT", group = "checks", value_parser = Endpoint::parse)]
    closed: Vec<Endpoint>,
    /// Expect a TCP connection to this destination to succeed, unless its domain name does not exist
    #[arg(long, value_name = "HOST:PORT", group = "checks", value_parser = Endpoint::parse)]
    reach: Vec<Endpoint>,
    /// Expect TCP connections to this destination to start failing within 20 seconds, or within --seconds if that is
    /// less
    #[arg(long, value_name = "HOST:PORT", group = "checks", value_parser = Endpoint::parse)]
    closes: Vec<Endpoint>,
    /// Expect a TCP connection to a gateway's canary to succeed. The value is the address of its explicit proxy
    #[arg(long, value_name = "HOST:PORT", group = "checks", value_parser = Endpoint::parse)]
    gateway_canary: Vec<Endpoint>,
    /// Before anything else, expect a TCP connection to this destination to fail. If it succeeds, report for how long
    /// connections kept succeeding (the start window)
    #[arg(long, value_name = "HOST:PORT", group = "checks", value_parser = |text: &str| Endpoint::parse(text).map(Box::new))]
    start_window: Option<Box<Endpoint>>,
    /// With --start-window, report that the policy's pods have a start gate, which delays them until the window has
    /// closed
    #[arg(long, requires = "start_window")]
    gated: bool,
    /// With --gated, let --start-window pass if connections succeed at first, but are blocked within 20 seconds
    #[arg(long, requires = "gated")]
    allow_start_window: bool,
    /// Before the other checks, wait up to --seconds for a TCP connection to this destination to succeed
    #[arg(long, value_name = "HOST:PORT", group = "checks", value_parser = Endpoint::parse)]
    wait_for: Option<Endpoint>,
    /// Try each connection through this HTTP proxy first, and connect directly only if the proxy refuses it
    #[arg(long, value_name = "HOST:PORT", value_parser = |text: &str| Endpoint::parse(text).map(Box::new))]
    proxy: Option<Box<Endpoint>>,
    /// Run no checks, and accept TCP connections on this port for --seconds
    #[arg(long, value_name = "PORT", group = "checks", conflicts_with_all = ["lookup", "no_name", "open", "closed", "wait_for", "reach", "closes", "gateway_canary", "start_window"])]
    listen: Vec<u16>,
    /// The number of seconds to wait for --wait-for, or to listen for --listen
    #[arg(long, value_name = "N", default_value_t = 60)]
    seconds: u32,
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("cannot listen on port {0}: {1}")]
    Listen(u16, io::Error),
    #[error("{0} did not become reachable, so no other check was run")]
    NeverOpen(String),
    #[error("not every check had the expected result: {0} failed")]
    Differs(usize),
}

/// Prints for how long after the start a forbidden connection was possible. Returns whether that result is acceptable.
fn report_start_window(endpoint: &Endpoint, checks: &Checks, limit: Duration) -> bool {
    let (is_expected, finding) = match until_closed(endpoint, limit) {
        (Outcome::Connected, _) => (false, format!("still open after {} s, so nothing is enforced", limit.as_secs())),
        (outcome, None) => (true, outcome.to_string()),
        (_, Some(window)) => {
            let consequence = match (checks.gated, checks.allow_start_window) {
                (false, _) => "this policy's pods have no start gate, and are not safe from that",
                (true, false) => {
                    "gated pods are safe from that if the other Jobs pass; --allow-start-window accepts it"
                }
                (true, true) => "gated pods are safe from that if the other Jobs pass",
            };
            (checks.allow_start_window, format!("open for the first {:.2} s; {consequence}", window.as_secs_f32()))
        }
    };
    let when = if checks.allow_start_window { "soon after" } else { "from" };
    print_verdict(is_expected, &format!("{} should be closed {when} the start", endpoint.display), &finding)
}

fn print_verdict(is_expected: bool, subject: &str, finding: &impl fmt::Display) -> bool {
    let verdict = if is_expected { "ok" } else { "FAILED" };
    let _ = writeln!(io::stdout(), "{verdict:7} {}: {finding}", printable(subject));
    is_expected
}

/// Repeats an attempt until its outcome is `expected` or `should_retry` returns false, and prints the result. Returns
/// whether the last outcome was expected.
///
/// The first failure is printed to standard error at once, so that the log explains a long wait.
fn report(
    subject: &str,
    attempt: impl Fn() -> Outcome,
    expected: fn(&Outcome) -> bool,
    should_retry: impl Fn(usize) -> bool,
) -> bool {
    let (mut outcome, mut attempts) = (attempt(), 1);
    while !expected(&outcome) && should_retry(attempts) {
        if attempts == 1 {
            let _ = writeln!(io::stderr(), "waiting {}: {outcome}", printable(subject));
        }
        thread::sleep(RETRY_PAUSE);
        (outcome, attempts) = (attempt(), attempts + 1);
    }
    print_verdict(expected(&outcome), subject, &outcome)
}

pub fn run(checks: &Checks) -> Result<(), Failure> {
    let duration = Duration::from_secs(checks.seconds.into());
    if !checks.listen.is_empty() {
        return listen(&checks.listen, duration);
    }
    let longest_window = MAX_UNENFORCED_TIME.min(duration);
    let mut results = Vec::from_iter(
        checks.start_window.iter().map(|endpoint| report_start_window(endpoint, checks, longest_window)),
    );
    let is_open = |outcome: &Outcome| matches!(outcome, Outcome::Connected);
    if let Some(endpoint) = &checks.wait_for {
        let start = Instant::now();
        if !report(
            &format!("{} should open", endpoint.display),
            || connect(endpoint),
            is_open,
            |_| start.elapsed() < duration,
        ) {
            return Err(Failure::NeverOpen(endpoint.display.clone()));
        }
    }
    let (a_few_times, once) = (|attempts| attempts < ATTEMPTS, |_| false);
    let connect = |endpoint| connect_either_way(endpoint, checks.proxy.as_deref());
    for name in &checks.lookup {
        let is_answer = |outcome: &Outcome| !matches!(outcome, Outcome::NoAnswer(_));
        results.push(report(&format!("{name} should get an answer"), || look_up(name), is_answer, a_few_times));
    }
    for name in &checks.no_name {
        let is_denied = |outcome: &Outcome| matches!(outcome, Outcome::NoSuchName);
        results.push(report(&format!("{name} should not resolve"), || look_up(name), is_denied, once));
    }
    for endpoint in &checks.open {
        results.push(report(
            &format!("{} should be open", endpoint.display),
            || connect(endpoint),
            is_open,
            a_few_times,
        ));
    }
    for endpoint in &checks.reach {
        let is_reached = |outcome: &Outcome| matches!(outcome, Outcome::Connected | Outcome::NoSuchName);
        let subject = format!("{} should be open if it exists", endpoint.display);
        results.push(report(&subject, || connect(endpoint), is_reached, a_few_times));
    }
    for gateway in &checks.gateway_canary {
        let subject = format!("the canary of {} should be open", gateway.display);
        results.push(report(&subject, || connect_to_canary(gateway), is_open, a_few_times));
    }
    for endpoint in &checks.closes {
        let is_refused = |outcome: &Outcome| matches!(outcome, Outcome::NotConnected(_));
        let subject = format!("{} should be closed", endpoint.display);
        results.push(report(&subject, || until_closed(endpoint, longest_window).0, is_refused, once));
    }
    for endpoint in &checks.closed {
        let is_closed = |outcome: &Outcome| matches!(outcome, Outcome::NoSuchName | Outcome::NotConnected(_));
        results.push(report(&format!("{} should be closed", endpoint.display), || connect(endpoint), is_closed, once));
    }
    match results.iter().filter(|as_expected| !**as_expected).count() {
        0 => Ok(()),
        failed => Err(Failure::Differs(failed)),
    }
}

fn listen(ports: &[u16], duration: Duration) -> Result<(), Failure> {
    for &port in ports {
        // An IPv6 socket accepts both families. IPv4 is the fallback for a kernel without IPv6.
        let everywhere =
            [Ipv6Addr::UNSPECIFIED.into(), Ipv4Addr::UNSPECIFIED.into()].map(|any| SocketAddr::new(any, port));
        let listener = TcpListener::bind(everywhere.as_slice()).map_err(|error| Failure::Listen(port, error))?;
        thread::spawn(move || listener.incoming().for_each(drop));
        let _ = writeln!(io::stdout(), "listening on port {port}");
    }
    thread::sleep(duration);
    Ok(())
}
