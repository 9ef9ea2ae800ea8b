//! Tests of TLS decryption, request rules and credentials, with real clients and servers.

mod audit_fields;
mod claims;
mod credential_apis;
mod decrypt_all;
mod denials;
mod endurance;
mod expiry;
mod gateway_claims;
mod memory_limit;
mod modes;
mod protocols;
mod rules;
mod secret_leaks;
mod trust;

use std::ops::Deref;
use std::process::Command;

use egress_tests::lab::{Lab, Namespace, Process, Sidecar, eventually, fail_on_curl_timeout};
use egress_tests::programs::{Run, cache, root};
use serde_json::Value;

const SECRET: &str = "s3cret-0123456789";
const BEARER: &str = "Bearer s3cret-0123456789";
const MASKED: &str = "Bearer *****************";

const POLICY: &str = "
allowList: [allowed.test, other.test, '*.shop.test']
credentials:
  - name: api
    hosts: [allowed.test, '*.shop.test']
    ports: [443, 7443, 8443, 9443, 50051]
    headers: {Authorization: 'Bearer {{ .token }}'}
";

/// A lab in which `tests/origin.mjs` serves the web ports, and whose credential source `api` contains [`SECRET`].
struct OriginLab {
    lab: Lab,
    origin: Process,
}

impl Deref for OriginLab {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.lab
    }
}

impl OriginLab {
    fn new() -> Self {
        let lab = Lab::with_echo_on(&[22]);
        lab.issue_certificate("allowed.test other.test api.shop.test a.shop.test b.shop.test");
        lab.write("credentials/api/token", &format!("{SECRET}\n"));
        let origin =
            Process::spawn(lab.in_world("node").arg(root().join("tests/origin.mjs")).current_dir(lab.path("")));
        eventually("the origin server is up", || lab.world.connect("127.0.0.1:443").is_ok());
        Self { lab, origin }
    }

    /// Starts a script from `tests/clients/` as a server, and waits until it listens on this port.
    fn serve(&self, script: &str, port: u16) -> Process {
        let mut python = self.in_world("python");
        let server = Process::spawn(
            python.arg(root().join("tests/clients").join(script)).arg("serve").current_dir(self.path("")),
        );
        eventually("the server is up", || self.world.connect(&format!("127.0.0.1:{port}")).is_ok());
        server
    }

    /// While the clients do not read, waits until neither the origin server nor the sidecar can send any more.
    fn wait_until_buffers_are_full(&self, sidecar: &Sidecar<'_>) {
        for process in [&sidecar.process, &self.origin, &sidecar.process] {
            process.wait_until_idle();
        }
    }

    /// Returns the requests that the origin server has received since the last call.
    fn received(&self) -> Vec<Value> {
        let text = std::fs::read_to_string(self.path("received")).unwrap_or_default();
        self.write("received", "");
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// Like [`Self::received`], but returns only the host and the `Authorization` header of each request.
    fn authorizations(&self) -> Vec<String> {
        let text = |value: &Value| value.as_str().unwrap_or("none").to_owned();
        self.received()
            .iter()
            .map(|request| format!("{} {}", text(&request["host"]), text(&request["headers"]["authorization"])))
            .collect()
    }
}

/// Returns the command for a sidecar with this policy. Its folders are in the lab's, and it trusts only the lab's root
/// CA.
fn sidecar_command(lab: &Lab, policy: &str, wrapper: &[&str], flags: &str) -> Command {
    lab.write("policy.json", policy);
    let flags =
        format!("--policy-file policy.json --credentials-dir credentials --ca-dir ca --trust-dir trust {flags}");
    let mut command = lab.wrapped_sidecar_command(wrapper, &flags.split_whitespace().collect::<Vec<_>>());
    command.current_dir(lab.path("")).env("SSL_CERT_FILE", lab.path("root.pem"));
    command
}

fn start<'a>(lab: &'a Lab, policy: &str, flags: &str) -> Sidecar<'a> {
    lab.start(&mut sidecar_command(lab, policy, &[], flags))
}

/// Returns the command for a script. It has the variables that `inject` sets, the tests' Python on its PATH, and the
/// folder of the test clients in `$CLIENTS`.
fn script(lab: &Lab, pod: &Namespace, text: &str) -> Command {
    let mut command = pod.command("bash");
    command.args(["-ec", text]).current_dir(lab.path(""));
    command.envs(egress_authority::trust::variables(lab.path("trust").to_str().unwrap()));
    let path =
        format!("{}:{}:/usr/lib/go-1.19/bin", cache().join("venv/bin").display(), std::env::var("PATH").unwrap());
    command.env("PATH", path).env("CLIENTS", root().join("tests/clients"));
    command
}

fn sh(lab: &Lab, text: &str) -> Run {
    Run::of(&mut script(lab, &lab.pod, text), "")
}

/// Returns the HTTP status that curl gets, or 0 if the connection fails. A timeout fails the test.
fn status(lab: &Lab, arguments: &str) -> u16 {
    let curl = format!("curl -s -m 20 --path-as-is -o /dev/null -w %{{http_code}} {arguments}");
    fail_on_curl_timeout(|| sh(lab, &curl)).stdout.parse().unwrap()
}
