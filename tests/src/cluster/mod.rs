//! Starts a real one-node Kubernetes with a stand-in for the internet, through `scripts/cluster`. It needs root.

mod concurrency_limit;
mod enforcer;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::Value;

use self::concurrency_limit::Slot;
use crate::programs::{Run, Scratch, built, cache, root};

pub use enforcer::Enforcer;

/// The node's IP address, where the API server listens on port 6443.
pub const NODE: &str = "192.168.77.2";
/// An image with bash, busybox, curl, git and Python. It is also tagged `python:3.13-slim` and `busybox`.
pub const WORKLOAD_IMAGE: &str = "registry.example/workload:1";
/// The image of the built sidecar. It is also tagged without the registry.
pub const SIDECAR_IMAGE: &str = concat!("registry.example/egress-sidecar:", env!("CARGO_PKG_VERSION"));

/// How long one command or script may run on the node.
const COMMAND_LIMIT: Duration = Duration::from_secs(300);

/// A new cluster, which is removed when this value is dropped or the process ends. A process runs at most two at a
/// time.
///
/// Pods are in 10.42.0.0/16 and Services in 10.43.0.0/16, as in the preset `k3s`. `tests/cluster/hosts` lists the
/// domain names of the stand-in internet.
pub struct Cluster {
    name: String,
    /// The value of `NETPOL_ENFORCER`, which is empty for the stand-in.
    enforcer: String,
    folder: Scratch,
    _slot: Slot,
}

impl Cluster {
    /// Starts a cluster with the enforcer that `NETPOL_ENFORCER` names, or else with the stand-in.
    pub fn start() -> Self {
        Self::up(std::env::var("NETPOL_ENFORCER").unwrap_or_default())
    }

    /// Starts a cluster with the stand-in enforcer, whatever `NETPOL_ENFORCER` says. The settings apply only after the
    /// enforcer has learned of the DNS pod.
    pub fn with_stand_in(enforcer: Enforcer) -> Self {
        let cluster = Self::up(String::new());
        cluster.set_enforcer(enforcer);
        cluster
    }

    fn up(enforcer: String) -> Self {
        let (slot, process) = (Slot::wait(), std::process::id().to_string());
        let name = format!("test-{process}-{}", slot.number);
        let cluster = Self { name, enforcer, folder: Scratch::with(&[]), _slot: slot };
        eprintln!(
            "NetworkPolicy enforcer: {}",
            if cluster.has_stand_in() { "the stand-in" } else { &cluster.enforcer }
        );
        fs::create_dir(cluster.path().join("bin")).unwrap();
        let compiler = fs::canonicalize(built("egress-compile")).unwrap();
        std::os::unix::fs::symlink(compiler, cluster.path().join("bin/egress-compile")).unwrap();
        let mut up = cluster.script("up");
        up.env("EGRESS_CLUSTER_OWNER", process).env("NETPOL_ENFORCER", &cluster.enforcer);
        Run::of(up.env("SIDECAR", built("egress-sidecar")), "").success();
        cluster
    }

    pub fn has_stand_in(&self) -> bool {
        self.enforcer.is_empty()
    }

    fn script(&self, subcommand: &str) -> Command {
        let mut command = Command::new(root().join("scripts/cluster"));
        command.arg(subcommand).env("EGRESS_CLUSTER", &self.name).env("EGRESS_TEST_CACHE", cache());
        command
    }

    fn state(&self) -> PathBuf {
        cache().join("cluster/state").join(&self.name)
    }

    /// Returns the scratch folder in which commands run. It is also their home, and its `bin` is first on their PATH.
    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    /// Writes a file in the scratch folder.
    pub fn write(&self, path: &str, text: impl AsRef<[u8]>) {
        self.folder.write(path, text);
    }

    /// Runs a program on the node. Its output goes to files, because a process that it leaves running would keep a
    /// pipe open.
    fn run(&self, limit: Duration, words: &[&str], input: &str) -> Run {
        let streams = Scratch::with(&[("stdin", input)]);
        let path = |name| streams.path().join(name);
        let mut command = self.script("exec");
        command.args(["sh", "-c", r#"export HOME="$PWD" PATH="$PWD/bin:$PATH"; exec "$@""#, "sh"]);
        command.args(["timeout", "--verbose", "--kill-after=5", &limit.as_secs().to_string()]).args(words);
        command.current_dir(self.path()).stdin(File::open(path("stdin")).unwrap());
        command.stdout(File::create(path("stdout")).unwrap()).stderr(File::create(path("stderr")).unwrap());
        let code = command.status().unwrap().code().unwrap_or(-1);
        let read = |name| String::from_utf8_lossy(&fs::read(path(name)).unwrap()).into_owned();
        Run { code, stdout: read("stdout"), stderr: read("stderr") }
    }

    /// Runs a bash script on the node, with `egress-compile`, `kubectl`, `jq`, `helm` (version 4), `helm3` and `helm4`.
    /// It stops at the first command that fails, or after five minutes with the exit code 124.
    pub fn shell(&self, script: &str) -> Run {
        self.shell_within(COMMAND_LIMIT, script)
    }

    /// The same as [`Self::shell`], with another time limit.
    pub fn shell_within(&self, limit: Duration, script: &str) -> Run {
        self.run(limit, &["bash", "-e", "-o", "pipefail", "-c", script], "")
    }

    pub fn kubectl(&self, arguments: &[&str], input: &str) -> Run {
        self.run(COMMAND_LIMIT, &[&["kubectl"], arguments].concat(), input)
    }

    /// Applies manifests, asserts that they are accepted, and returns kubectl's output.
    #[track_caller]
    pub fn apply(&self, manifests: &str) -> String {
        self.kubectl(&["apply", "-f", "-"], manifests).success()
    }

    /// Runs `kubectl get` with these arguments, and returns its JSON output.
    #[track_caller]
    pub fn get(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.kubectl(&[&["get", "-o", "json"], arguments].concat(), "").success()).unwrap()
    }

    /// Builds an image from another `egress-sidecar` binary, and loads it into the node.
    #[track_caller]
    pub fn load_image(&self, tag: &str, sidecar: &Path) {
        let (load, sidecar) = (root().join("tests/cluster/load-sidecar"), fs::canonicalize(sidecar).unwrap());
        self.run(COMMAND_LIMIT, &[load.to_str().unwrap(), sidecar.to_str().unwrap(), tag], "").success();
    }

    /// Returns the complete lines of one of the node's logs, such as `kubelet`, or `resolver` for the stand-in
    /// internet's DNS.
    #[track_caller]
    pub fn log(&self, name: &str) -> String {
        let bytes = fs::read(self.state().join(format!("log/{name}.log"))).unwrap();
        String::from_utf8_lossy(&bytes).split_inclusive('\n').filter(|line| line.ends_with('\n')).collect()
    }

    /// Returns the HTTP requests that reached the stand-in internet. Each has `time`, `host`, `method`, `path`,
    /// `authorization` and `apiKey`.
    pub fn requests(&self) -> Vec<Value> {
        self.log("requests").lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let report = "set +e; kubectl get pods -A -o wide; kubectl events -A | tail -n 60";
            let report = self.shell_within(Duration::from_secs(30), report);
            let log = fs::read_to_string(self.state().join("log/enforcer.log")).unwrap_or_default();
            eprintln!("--- pods and events\n{}{}--- enforcer\n{log}", report.stdout, report.stderr);
        }
        let down = Run::of(&mut self.script("down"), "");
        assert!(down.code == 0 || std::thread::panicking(), "{down}");
    }
}

/// Waits until a condition is true, for up to two minutes. The limit only ends a failing test, and measures nothing.
#[track_caller]
pub fn eventually(what: &str, mut is_true: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_true() {
        assert!(start.elapsed() < Duration::from_secs(120), "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(100));
    }
}
