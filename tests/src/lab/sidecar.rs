//! Runs the real sidecar in the lab's pod, and reads its API, its metrics and its logs.

use std::fs::OpenOptions;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::Value;

use super::{Lab, Namespace, POD, Process, eventually, fail_on_timeout};
use crate::programs::built;

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl Response {
    #[track_caller]
    pub fn json(&self) -> Value {
        assert_eq!(self.status, 200, "{self:?}");
        serde_json::from_str(&self.body).unwrap()
    }
}

/// Reads one HTTP message, whose body must have a `Content-Length` or be empty. A request is returned with the status
/// 0.
pub fn read_response(stream: &mut impl Read) -> std::io::Result<Response> {
    let (mut head, mut byte) = (String::new(), [0]);
    while !head.ends_with("\r\n\r\n") {
        stream.read_exact(&mut byte)?;
        head.push(byte[0].into());
    }
    let length = head
        .to_lowercase()
        .split("content-length: ")
        .nth(1)
        .map_or(0, |rest| rest.lines().next().unwrap().parse().unwrap());
    let mut body = vec![0; length];
    stream.read_exact(&mut body)?;
    let status = head.split(' ').nth(1).and_then(|status| status.parse().ok()).unwrap_or(0);
    Ok(Response { status, head, body: String::from_utf8_lossy(&body).into_owned() })
}

pub struct Sidecar<'a> {
    lab: &'a Lab,
    pub process: Process,
}

impl Lab {
    /// Returns the command for a sidecar that writes its logs to the lab's folder, and reads its `.always` lists from
    /// `rules/` there.
    pub fn sidecar_command(&self, flags: &[&str]) -> Command {
        self.wrapped_sidecar_command(&[], flags)
    }

    /// Like [`Self::sidecar_command`], but runs the sidecar through a wrapper program, which gets it as its last
    /// arguments.
    pub fn wrapped_sidecar_command(&self, wrapper: &[&str], flags: &[&str]) -> Command {
        let program = built("egress-sidecar");
        let mut words = wrapper.iter().copied().chain(program.to_str()).chain(flags.iter().copied());
        let mut command = self.pod.command(words.next().unwrap());
        self.log_to_files(command.args(words).env("OPENSANDBOX_EGRESS_RULES_DIR", self.path("rules")));
        command
    }

    pub(super) fn log_to_files(&self, command: &mut Command) {
        let log = |name| OpenOptions::new().create(true).append(true).open(self.path(name)).unwrap();
        command.stdout(log("audit.log")).stderr(log("sidecar.log"));
    }

    /// Starts a sidecar, and waits until it is healthy.
    pub fn start(&self, command: &mut Command) -> Sidecar<'_> {
        let mut sidecar = Sidecar { lab: self, process: Process::spawn(command) };
        eventually("the sidecar is healthy", || {
            assert!(sidecar.process.0.try_wait().unwrap().is_none(), "the sidecar ended:\n{}", sidecar.log());
            self.is_healthy()
        });
        sidecar
    }

    pub fn is_healthy(&self) -> bool {
        self.pod
            .connect("127.0.0.1:18080")
            .and_then(|stream| exchange(stream, "GET /healthz", "", ""))
            .is_ok_and(|response| response.status == 200)
    }

    /// The complete lines of the file `audit.log` so far. A line without a `reason` code fails the test.
    pub fn audit_log(&self) -> Vec<Value> {
        let text = std::fs::read_to_string(self.path("audit.log")).unwrap();
        let is_code = |code: &str| code.split('-').all(is_lowercase_word);
        let parse = |line: &str| {
            let fields: Value = serde_json::from_str(line).unwrap();
            assert!(fields["reason"].as_str().is_some_and(is_code), "this audit line has no reason code: {line}");
            fields
        };
        text.split_inclusive('\n').filter(|line| line.ends_with('\n')).map(parse).collect()
    }

    /// Writes a policy to the file `policy.json`, and starts a sidecar with it.
    pub fn sidecar(&self, policy: &str, flags: &[&str]) -> Sidecar<'_> {
        self.write("policy.json", policy);
        self.restart(flags)
    }

    /// Starts a sidecar with the current contents of `policy.json`.
    pub fn restart(&self, flags: &[&str]) -> Sidecar<'_> {
        self.start(self.sidecar_command(flags).arg("--policy-file").arg(self.path("policy.json")))
    }
}

fn is_lowercase_word(word: &str) -> bool {
    !word.is_empty() && word.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit())
}

fn exchange(mut stream: TcpStream, request: &str, headers: &str, body: &str) -> std::io::Result<Response> {
    let request =
        format!("{request} HTTP/1.1\r\nHost: sidecar\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len());
    // The API may refuse the request before the whole body has been sent.
    let _ = stream.write_all(request.as_bytes());
    fail_on_timeout("the request to the sidecar's API", read_response(&mut stream))
}

impl Sidecar<'_> {
    /// Sends a request such as `GET /policy` to the API, from outside the pod.
    pub fn api(&self, request: &str, body: &str) -> Response {
        self.api_from(&self.lab.world, POD, request, "", body).unwrap()
    }

    pub fn api_from(
        &self,
        from: &Namespace,
        host: &str,
        request: &str,
        headers: &str,
        body: &str,
    ) -> std::io::Result<Response> {
        exchange(from.connect(&format!("{host}:18080"))?, request, headers, body)
    }

    pub fn status(&self) -> Value {
        self.api("GET /status", "").json()
    }

    /// Returns the value of a metric. The name is given without the prefix `egress_`.
    pub fn metric(&self, name: &str) -> u64 {
        let metrics = self.api_from(&self.lab.pod, "127.0.0.1", "GET /metrics", "", "").unwrap().body;
        metrics.lines().find_map(|line| line.strip_prefix(&format!("egress_{name} "))).unwrap().parse().unwrap()
    }

    /// Returns the memory in the kernel's buffers for the sidecar's TCP sockets, which cgroup v1 does not count.
    pub fn socket_memory_mib(&self) -> u64 {
        let sockets = self.lab.run("ss -HtnmpO").success();
        let own = sockets.lines().filter(|line| line.contains(&format!("pid={},", self.process.0.id())));
        let fields = own.filter_map(|line| line.split_once("skmem:(")).flat_map(|(_, fields)| fields.split(','));
        // The fields `r` and `w` are the sizes of the receive queue and the send queue.
        fields.filter_map(|field| field.strip_prefix(['r', 'w'])?.parse::<u64>().ok()).sum::<u64>() >> 20
    }

    /// Returns what the sidecar has written to standard error so far.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.lab.path("sidecar.log")).unwrap()
    }

    #[track_caller]
    pub fn expect_log(&self, text: &str) {
        eventually(&format!("the log contains `{text}`"), || self.log().contains(text));
    }

    /// The complete lines of the sidecar's audit log so far.
    pub fn audit(&self) -> Vec<Value> {
        self.lab.audit_log()
    }

    /// Waits for an audit line that has all of these fields, and returns it.
    #[track_caller]
    pub fn expect_audit(&self, fields: Value) -> Value {
        let find = || {
            self.audit()
                .into_iter()
                .find(|line| fields.as_object().unwrap().iter().all(|(key, value)| line[key] == *value))
        };
        eventually(&format!("an audit line has {fields}"), || find().is_some());
        find().unwrap()
    }

    /// Sends the sidecar a signal, waits for it to end, and returns its exit code.
    pub fn stop(&mut self, signal: Signal) -> Option<i32> {
        self.process.signal(signal);
        self.process.0.wait().unwrap().code()
    }
}

impl Drop for Sidecar<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for name in ["sidecar.log", "audit.log"] {
                let text = std::fs::read_to_string(self.lab.path(name)).unwrap_or_default();
                eprintln!("--- {name}\n{}", text.lines().take(25).collect::<Vec<_>>().join("\n"));
            }
        }
    }
}
