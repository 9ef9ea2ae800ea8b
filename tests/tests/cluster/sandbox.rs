//! Sets up the namespace `sandbox` as the Kubernetes guide does, and runs and probes pods in it.

use egress_tests::cluster::{Cluster, WORKLOAD_IMAGE, eventually};
use egress_tests::recipes::block;
use serde_json::{Value, json};

pub const EXAMPLE_POLICY: &str = include_str!("../../../examples/policy.json");
/// The IP address of `blocked.example`, which no policy of these tests allows.
pub const BLOCKED: &str = "203.0.113.66";

/// The resolver's timeout for a client whose own limit is 20 s. A silent resolver is then not taken for NXDOMAIN.
pub const PATIENT_RESOLVER: &str = "RES_OPTIONS=timeout:30";

/// Prints `open`, `closed`, or, after the given seconds of silence, the connection's source address and port. If the
/// lookup is silent too, the alarm ends the program and it prints nothing.
const CONNECT: &str = "
import signal, socket, sys
host, port = sys.argv[1].rsplit(':', 1)
signal.alarm(25)
client = socket.socket()
client.settimeout(int(sys.argv[2]))
try:
    client.connect((host, int(port)))
    print('open')
except socket.timeout:
    print(*client.getsockname())
except OSError:
    print('closed')
";

/// Runs the code block of a guide whose first comment starts with these words.
#[track_caller]
pub fn run_guide_block(cluster: &Cluster, page: &str, title: &str) -> String {
    cluster.shell(&block(page, title)).success()
}

/// Writes `profile.yaml` with `discover`, and accepts the canary that it suggests.
pub fn discover(cluster: &Cluster) {
    run_guide_block(cluster, "kubernetes", "1. Record the cluster's");
    cluster.shell("sed -i 's/^# startGate:/startGate:/' profile.yaml; grep -q '^startGate:' profile.yaml").success();
}

/// Follows the guide's first three steps. It also starts the pod `control` in `default`, which nothing restricts.
pub fn set_up(cluster: &Cluster) {
    discover(cluster);
    run_guide_block(cluster, "kubernetes", "2. Refuse pods");
    cluster.write("deployment.yaml", deployment("agent", 1).to_string());
    start_server(cluster, "default", "control");
}

fn template(name: &str, script: &str) -> Value {
    let container = json!({"name": "main", "image": WORKLOAD_IMAGE, "command": ["bash", "-c", script]});
    json!({"metadata": {"labels": {"app": name}}, "spec": {"terminationGracePeriodSeconds": 1, "containers": [container]}})
}

/// Returns a Pod that runs a bash script.
pub fn bare_pod(name: &str, script: &str) -> Value {
    let mut pod = template(name, script);
    (pod["apiVersion"], pod["kind"], pod["metadata"]["name"]) = (json!("v1"), json!("Pod"), json!(name));
    pod
}

/// Returns a Deployment whose pods only sleep.
pub fn deployment(name: &str, replicas: u32) -> Value {
    let spec = json!({"replicas": replicas, "selector": {"matchLabels": {"app": name}}, "template": template(name, "exec sleep inf")});
    json!({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": {"name": name}, "spec": spec})
}

/// Returns a Job that runs a bash script once in each of its pods, all at the same time.
pub fn job(name: &str, pods: u32, script: &str) -> Value {
    let mut template = template(name, script);
    template["spec"]["restartPolicy"] = json!("Never");
    let spec = json!({"completions": pods, "parallelism": pods, "backoffLimit": 0, "template": template});
    json!({"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": name}, "spec": spec})
}

/// Starts a pod that listens on port 8000, and a Service of the same name that exposes it on ports 8000 and 6379.
pub fn start_server(cluster: &Cluster, namespace: &str, name: &str) {
    let mut pod = bare_pod(name, "httpd -f -p 8000");
    pod["spec"]["containers"][0]["readinessProbe"] = json!({"tcpSocket": {"port": 8000}, "periodSeconds": 1});
    let ports = [8000, 6379].map(|port| json!({"name": format!("p{port}"), "port": port, "targetPort": 8000}));
    let spec = json!({"selector": {"app": name}, "ports": ports});
    let service = json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": name}, "spec": spec});
    cluster.write("server.yaml", format!("---\n{pod}\n---\n{service}"));
    let script = format!(
        "kubectl get namespace {namespace} || kubectl create namespace {namespace}
         kubectl wait -n {namespace} serviceaccount/default --for=create --timeout=60s
         kubectl apply -n {namespace} -f server.yaml
         kubectl wait -n {namespace} pod/{name} --for=condition=Ready --timeout=60s"
    );
    cluster.shell(&script).success();
}

/// Injects a workload in `sandbox` with these flags, and applies the output.
#[track_caller]
pub fn inject(cluster: &Cluster, flags: &str, workload: &Value) {
    cluster.write("workload.json", workload.to_string());
    let script =
        format!("egress-compile inject --profile profile.yaml -n sandbox {flags} workload.json | kubectl apply -f -");
    cluster.shell(&script).success();
}

/// Returns the pods of a workload in `sandbox`, except those that are being deleted.
pub fn pods_of(cluster: &Cluster, name: &str) -> Vec<Value> {
    let listed = cluster.get(&["pods", "-n", "sandbox", "-l", &format!("app={name}")]);
    listed["items"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|pod| pod["metadata"]["deletionTimestamp"].is_null())
        .cloned()
        .collect()
}

/// Waits until all pods of a Job in `sandbox` have succeeded, and returns what they printed.
#[track_caller]
pub fn output_of(cluster: &Cluster, job: &str) -> String {
    let script = format!(
        "kubectl wait -n sandbox job/{job} --for=jsonpath={{.status.conditions[0].status}}=True --timeout=2m >&2
         kubectl logs -n sandbox -l app={job} -c main --tail=-1
         kubectl wait -n sandbox job/{job} --for=condition=Complete --timeout=10s >&2"
    );
    cluster.shell(&script).success()
}

/// Kills a container, which is given by its entry in a pod's status.
pub fn kill(cluster: &Cluster, container: &Value) {
    let id = container["containerID"].as_str().unwrap().trim_start_matches("containerd://");
    cluster.shell(&format!("ctr -n k8s.io tasks kill -s KILL {id}")).success();
}

/// A running pod with the workload's image.
pub struct Pod<'a> {
    cluster: &'a Cluster,
    namespace: &'a str,
    pub name: String,
}

impl<'a> Pod<'a> {
    pub fn control(cluster: &'a Cluster) -> Self {
        Self { cluster, namespace: "default", name: "control".to_owned() }
    }

    /// Waits for a Deployment in `sandbox` to roll out, and returns its first pod.
    #[track_caller]
    pub fn of(cluster: &'a Cluster, deployment: &str) -> Self {
        cluster.shell(&format!("kubectl rollout status -n sandbox deployment/{deployment} --timeout=2m")).success();
        let name = pods_of(cluster, deployment)[0]["metadata"]["name"].as_str().unwrap().to_owned();
        Self { cluster, namespace: "sandbox", name }
    }

    /// Waits until a pod in `sandbox` is ready, and returns it.
    #[track_caller]
    pub fn named(cluster: &'a Cluster, name: &str) -> Self {
        cluster.shell(&format!("kubectl wait -n sandbox pod/{name} --for=condition=Ready --timeout=2m")).success();
        Self { cluster, namespace: "sandbox", name: name.to_owned() }
    }

    pub fn run(&self, words: &[&str]) -> egress_tests::programs::Run {
        self.cluster.kubectl(&[&["exec", "-n", self.namespace, &self.name, "--"], words].concat(), "")
    }

    fn connect(&self, to: &str, seconds: &str) -> egress_tests::programs::Run {
        self.run(&["env", PATIENT_RESOLVER, "python3", "-c", CONNECT, to, seconds])
    }

    /// Whether a TCP connection to `HOST:PORT` is made. It is false only after a refusal, or if the enforcer has
    /// recorded that it dropped the connection. Any other silence fails the test.
    #[track_caller]
    pub fn reaches(&self, to: &str) -> bool {
        for seconds in ["2", "20"] {
            let outcome = self.connect(to, seconds).success();
            match outcome.trim_end().split_once(' ') {
                None => return outcome == "open\n",
                Some((address, port)) if self.cluster.has_dropped_from(address, port) => return false,
                Some(_) => {}
            }
        }
        panic!("{to} does not answer, and the enforcer has not dropped the connection")
    }

    /// Waits until a TCP connection to `HOST:PORT` is made. Until then, attempts may be refused or lost.
    #[track_caller]
    pub fn wait_until_it_reaches(&self, what: &str, to: &str) {
        eventually(what, || self.connect(to, "2").stdout == "open\n");
    }

    /// Runs curl, and fails the test if curl cannot run or times out.
    #[track_caller]
    pub fn curl(&self, arguments: &[&str]) -> egress_tests::programs::Run {
        let run = self.run(&[&["env", PATIENT_RESOLVER, "curl", "-sS", "-m", "20"], arguments].concat());
        assert!(run.code == 0 || (run.code != 28 && run.stderr.contains("curl: (")), "{run}");
        run
    }

    /// Returns the page at a URL, or `None` if curl gets none. That may be a timeout, so it is no evidence of a block.
    #[track_caller]
    pub fn fetch(&self, url: &str) -> Option<String> {
        let run = self.run(&["curl", "-sSf", "-m", "20", url]);
        assert!(run.code == 0 || run.stderr.contains("curl: ("), "{run}");
        (run.code == 0).then_some(run.stdout)
    }

    /// Asserts that this pod gets each allowed page just as the control pod does, and that only the control pod gets
    /// the others.
    #[track_caller]
    pub fn assert_fetches(&self, allowed: &[&str], blocked: &[&str]) {
        for url in allowed.iter().chain(blocked) {
            let page =
                Self::control(self.cluster).fetch(url).unwrap_or_else(|| panic!("the control pod does not get {url}"));
            if allowed.contains(url) {
                assert_eq!(self.fetch(url), Some(page), "{url}");
            } else {
                assert_ne!(self.curl(&["-f", url]).code, 0, "{url} is not blocked");
            }
        }
    }
}

/// Returns the exit code of `status` for `sandbox`, and each pod's role, state and errors.
#[track_caller]
pub fn status(cluster: &Cluster, flags: &str) -> (i32, Vec<String>) {
    let run = cluster.shell(&format!("egress-compile status -n sandbox -o json {flags}"));
    let report: Value = serde_json::from_str(&run.stdout).unwrap_or_else(|_| panic!("{run}"));
    let pods = report["policies"].as_array().unwrap().iter().flat_map(|policy| policy["pods"].as_array().unwrap());
    let line = |pod: &Value| {
        let words = [&pod["role"], &pod["state"]].into_iter().chain(pod["errors"].as_array().unwrap());
        words.map(|word| word.as_str().unwrap()).collect::<Vec<_>>().join(" ")
    };
    (run.code, pods.map(line).collect())
}

/// Returns the checks for which `audit` has a finding in `sandbox`. `no-such-pods` is ignored, because these tests do
/// not run the pods that the tier allows.
#[track_caller]
pub fn audit(cluster: &Cluster) -> Vec<String> {
    let run = cluster.shell("egress-compile audit --profile profile.yaml -n sandbox -o json");
    let report: Value = serde_json::from_str(&run.stdout).unwrap_or_else(|_| panic!("{run}"));
    let checks = report["findings"].as_array().unwrap().iter().map(|finding| finding["check"].as_str().unwrap());
    let checks: std::collections::BTreeSet<&str> = checks.filter(|check| *check != "no-such-pods").collect();
    checks.into_iter().map(str::to_owned).collect()
}
