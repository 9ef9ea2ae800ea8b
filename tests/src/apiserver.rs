//! Runs only the test cluster's kube-apiserver and etcd, both on loopback. No controller and no kubelet runs, so no pod
//! ever starts.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::kubectl;
use crate::programs::{Run, cache, compile, tool};

/// The IP address that the server writes into the Endpoints of the Service `kubernetes`. Nothing listens or connects
/// there.
pub const ADVERTISED_ADDRESS: &str = "198.51.100.1";
pub const SERVICE_RANGE: &str = "10.96.0.0/16";

/// A running API server. Its kubeconfig has three contexts: `admin`, which is the current one; `guest`, a user with no
/// rights in `sandbox`; and `certificate`, an administrator with an X.509 version 1 certificate like MicroK8s's.
pub struct ApiServer {
    // The fields are dropped in this order: the API server, then its etcd, then their files.
    processes: Vec<Process>,
    folder: TempDir,
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl ApiServer {
    pub fn start() -> Self {
        Self::with_service_range(SERVICE_RANGE)
    }

    pub fn with_service_range(range: &str) -> Self {
        Self::with_flags(range, &[])
    }

    /// Starts a server that behaves as Kubernetes 1.32, the last version that has no ServiceCIDR object for its Service
    /// range.
    pub fn without_service_cidr(range: &str) -> Self {
        Self::with_flags(range, &["--emulated-version=1.32"])
    }

    /// Starts a server with the beta version of MutatingAdmissionPolicy enabled.
    pub fn with_mutating_policies() -> Self {
        let flags = [
            "--feature-gates=MutatingAdmissionPolicy=true",
            "--runtime-config=admissionregistration.k8s.io/v1beta1=true",
        ];
        Self::with_flags(SERVICE_RANGE, &flags)
    }

    fn with_flags(range: &str, flags: &[&str]) -> Self {
        // Servers start one at a time, so that two cannot pick the same free port, or slow each other into a timeout.
        static STARTING: Mutex<()> = Mutex::new(());
        let _turn = STARTING.lock().unwrap_or_else(PoisonError::into_inner);
        let folder = TempDir::new().unwrap();
        let listeners = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [client, peer, secure] = listeners.map(|listener| listener.local_addr().unwrap().port());
        let [client, peer] = [client, peer].map(|port| format!("http://127.0.0.1:{port}"));
        write_credentials(folder.path(), secure);
        let etcd = [
            "--data-dir=etcd-data".to_owned(),
            "--unsafe-no-fsync".to_owned(),
            format!("--listen-client-urls={client}"),
            format!("--advertise-client-urls={client}"),
            format!("--listen-peer-urls={peer}"),
            format!("--initial-advertise-peer-urls={peer}"),
            format!("--initial-cluster=default={peer}"),
        ];
        let etcd = spawn(folder.path(), "trixie/usr/bin", "etcd", &etcd);
        // The server requires its own IP address to be of the same family as the Service range.
        let advertised = if range.contains(':') { "2001:db8::1" } else { ADVERTISED_ADDRESS };
        let server = [
            &format!("--etcd-servers={client}"),
            "--bind-address=127.0.0.1",
            &format!("--secure-port={secure}"),
            &format!("--advertise-address={advertised}"),
            &format!("--service-cluster-ip-range={range}"),
            "--cert-dir=certificates",
            "--token-auth-file=tokens.csv",
            "--client-ca-file=authority.crt",
            "--authorization-mode=RBAC",
            "--service-account-issuer=https://issuer.test",
            "--service-account-key-file=signing.key",
            "--service-account-signing-key-file=signing.key",
            // This plugin would wait for a controller to create each namespace's service account.
            "--disable-admission-plugins=ServiceAccount",
            "--allow-privileged",
        ];
        let server: Vec<String> = server.iter().chain(flags).map(|&flag| flag.to_owned()).collect();
        let server = spawn(folder.path(), "conda/bin", "kube-apiserver", &server);
        let mut started = Self { processes: vec![server, etcd], folder };
        started.wait_until_ready();
        started
    }

    fn wait_until_ready(&mut self) {
        let deadline = Instant::now() + Duration::from_secs(120);
        let paths = ["/readyz", "/api/v1/namespaces/default/endpoints/kubernetes", "/api/v1/namespaces/kube-system"];
        while !paths.iter().all(|path| self.kubectl(&["get", "--raw", path], "").code == 0) {
            let ended = self.processes.iter_mut().any(|process| process.0.try_wait().unwrap().is_some());
            let log = |name| fs::read_to_string(self.folder.path().join(name)).unwrap();
            assert!(!ended && Instant::now() < deadline, "{}\n{}", log("etcd.log"), log("kube-apiserver.log"));
            std::thread::sleep(Duration::from_millis(500));
        }
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.processes[0].0.id() as i32), signal).unwrap();
    }

    pub fn signal_etcd(&self, signal: Signal) {
        kill(Pid::from_raw(self.processes[1].0.id() as i32), signal).unwrap();
    }

    pub fn kubeconfig(&self) -> PathBuf {
        self.folder.path().join("kubeconfig")
    }

    pub fn kubectl(&self, arguments: &[&str], input: &str) -> Run {
        let mut command = kubectl::command();
        command.env("KUBECONFIG", self.kubeconfig()).env("HOME", self.folder.path());
        Run::of(command.arg("--request-timeout=60s").args(arguments), input)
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

    /// Creates pods, named by their indexes. Returns each pod as it was stored, or `None` if it was refused.
    #[track_caller]
    pub fn create_pods(&self, flags: &[&str], pods: &[Value]) -> Vec<Option<Value>> {
        let mut pods = pods.to_vec();
        pods.iter_mut().enumerate().for_each(|(index, pod)| pod["metadata"]["name"] = index.to_string().into());
        let list = json!({"apiVersion": "v1", "kind": "List", "items": pods}).to_string();
        let run = self.kubectl(&[&["create", "-o", "json", "-f", "-"], flags].concat(), &list);
        assert!(!run.stderr.contains("resulted in error"), "{run}");
        let mut stored = vec![None; pods.len()];
        for pod in serde_json::Deserializer::from_str(&run.stdout).into_iter::<Value>().map(Result::unwrap) {
            let index: usize = pod["metadata"]["name"].as_str().unwrap().parse().unwrap();
            stored[index] = Some(pod);
        }
        stored
    }

    /// Writes an object's status, as a kubelet would. `path` is the object's URL path.
    #[track_caller]
    pub fn set_status(&self, path: &str, status: Value) {
        let mut object: Value = serde_json::from_str(&self.kubectl(&["get", "--raw", path], "").success()).unwrap();
        object["status"] = status;
        self.kubectl(&["replace", "--raw", &format!("{path}/status"), "-f", "-"], &object.to_string()).success();
    }

    /// Runs a subcommand of `egress-compile` against this server.
    pub fn compiler(&self, arguments: &[&str]) -> Run {
        compile(&[arguments, &["--kubeconfig", self.kubeconfig().to_str().unwrap()]].concat(), "")
    }
}

/// Starts one of the programs that `tests/cluster/install` puts in the cache.
fn spawn(folder: &Path, installed_in: &str, name: &str, arguments: &[String]) -> Process {
    let program = cache().join("cluster").join(installed_in).join(name);
    assert!(program.is_file(), "{name} is missing: `scripts/test --all` installs it");
    let log = File::create(folder.join(format!("{name}.log"))).unwrap();
    let mut command = Command::new(program);
    command.args(arguments).env_clear().current_dir(folder).stdout(log.try_clone().unwrap()).stderr(log);
    Process(command.spawn().unwrap())
}

fn write_credentials(folder: &Path, port: u16) {
    let openssl = |arguments: &[&str]| Run::of(Command::new(tool("openssl")).args(arguments), "").success();
    fs::write(folder.join("signing.key"), openssl(&["genrsa", "2048"])).unwrap();
    let [admin, guest] = [(); 2].map(|()| openssl(&["rand", "-hex", "16"]).trim().to_owned());
    fs::write(folder.join("tokens.csv"), format!("{admin},admin,1,system:masters\n{guest},guest,2\n")).unwrap();
    write_client_certificate(folder);
    let cluster =
        json!({"server": format!("https://127.0.0.1:{port}"), "certificate-authority": "certificates/apiserver.crt"});
    let kubeconfig = json!({
        "apiVersion": "v1",
        "kind": "Config",
        "current-context": "admin",
        "clusters": [{"name": "test", "cluster": cluster}],
        "users": [{"name": "admin", "user": {"token": admin}}, {"name": "guest", "user": {"token": guest}},
            {"name": "certificate", "user": {"client-certificate": "client.crt", "client-key": "signing.key"}}],
        "contexts": [
            {"name": "admin", "context": {"cluster": "test", "user": "admin"}},
            {"name": "guest", "context": {"cluster": "test", "user": "guest", "namespace": "sandbox"}},
            {"name": "certificate", "context": {"cluster": "test", "user": "certificate"}},
        ],
    });
    fs::write(folder.join("kubeconfig"), kubeconfig.to_string()).unwrap();
}

/// Creates a CA and a client certificate, which share one key.
fn write_client_certificate(folder: &Path) {
    let openssl = |line: &str| Run::of(Command::new(tool("openssl")).args(line.split(' ')).current_dir(folder), "");
    openssl("req -x509 -key signing.key -subj /CN=authority -out authority.crt").success();
    let client = "-key signing.key -subj /CN=admin/O=system:masters";
    // OpenSSL 3.2 added a flag for version 1. Older versions produce it when they sign a request without extensions.
    let authority = "-CA authority.crt -CAkey signing.key -out client.crt";
    if openssl(&format!("req -x509v1 -config /dev/null {client} {authority}")).code != 0 {
        openssl(&format!("req -new {client} -out client.csr")).success();
        openssl(&format!("x509 -req -in client.csr {authority}")).success();
    }
    assert!(openssl("x509 -in client.crt -noout -text").success().contains("Version: 1 "));
}
