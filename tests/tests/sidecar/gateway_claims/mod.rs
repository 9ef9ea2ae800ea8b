//! Tests a gateway with `--watch-pods` against a real API server. The gateway runs in the lab's pod, and its clients in
//! further pods.

mod enforcement;
mod hostile_claims;
mod outages;
mod start_gate;

use std::net::TcpStream;

use egress_tests::lab::{Lab, Namespace, POD, PodApi, Sidecar, client_hello, eventually};
use egress_tests::programs::{Run, tool};
use serde_json::Value;

use crate::inspect::is_echoed;

pub const FIRST: &str = "10.42.2.2";
pub const SECOND: &str = "10.42.3.2";
const POOL: &str = "{name: pool, claims: required, allowList: [allowed.test, other.test]}";

/// Returns the pods at [`FIRST`] and [`SECOND`].
pub fn clients(lab: &Lab) -> [Namespace; 2] {
    lab.pod.sysctl("ipv4/ip_unprivileged_port_start", "0");
    [FIRST, SECOND].map(|address| lab.add_pod(address, &format!("nameserver {POD}\n")))
}

fn start<'a>(lab: &'a Lab, api: &PodApi<'_>, policy: &str) -> Sidecar<'a> {
    lab.write("policy.json", policy);
    lab.start(api.gateway_command(&lab.pod, POD).arg("--canary-addr=:15381"))
}

/// Sends a ClientHello to a replica, and returns the connection if the replica forwards it.
fn connect_through(replica: &str, pod: &Namespace, name: &str) -> Option<TcpStream> {
    let mut stream = pod.connect(&format!("{replica}:443")).unwrap();
    is_echoed(&mut stream, &client_hello(name, 0, 16384), 16384).then_some(stream)
}

fn connect(pod: &Namespace, name: &str) -> Option<TcpStream> {
    connect_through(POD, pod, name)
}

/// Returns those of the pool's two domains that the pod can connect to.
fn reached(pod: &Namespace) -> Vec<&'static str> {
    ["allowed.test", "other.test"].into_iter().filter(|name| connect(pod, name).is_some()).collect()
}

#[track_caller]
fn wait_until_reached(pod: &Namespace, names: &[&str]) {
    eventually(&format!("the pod reaches exactly {names:?}"), || reached(pod) == names);
}

fn run(pod: &Namespace, line: &str) -> Run {
    let mut words = line.split(' ');
    Run::of(pod.command(tool(words.next().unwrap())).args(words), "")
}

fn errors(gateway: &Sidecar<'_>) -> Value {
    gateway.api("GET /revision", "").json()["errors"].clone()
}

fn enforced_claim(gateway: &Sidecar<'_>, uid: &str) -> Value {
    gateway.api(&format!("GET /revision?pod={uid}"), "").json().get("claim").unwrap().clone()
}
