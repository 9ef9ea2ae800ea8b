//! Connects the lab to a real kube-apiserver, for a gateway with `--watch-pods`. No kubelet runs, so a test writes each
//! pod's status itself.

use std::fmt::Write;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Command;

use serde_json::{Value, json};

use super::{Lab, Namespace, serve};
use crate::apiserver::{ADVERTISED_ADDRESS, ApiServer};
use crate::programs::{Run, built, tool};

const PORT: u16 = 6443;
const PODS: &str = "/api/v1/namespaces/default/pods";
const ROLE: &str = "
{apiVersion: rbac.authorization.k8s.io/v1, kind: Role, metadata: {name: gateway},
 rules: [{apiGroups: [''], resources: [pods], verbs: [list, watch]}]}
---
{apiVersion: rbac.authorization.k8s.io/v1, kind: RoleBinding, metadata: {name: gateway},
 roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: gateway},
 subjects: [{kind: ServiceAccount, name: gateway, namespace: default}]}";
/// Puts the folder `$0` where a pod has its service account, in the command's own mount namespace.
const MOUNT_ACCOUNT: &str = "mount -t tmpfs tmpfs /var/run && mkdir -p /var/run/secrets/kubernetes.io \
    && ln -s \"$0\" /var/run/secrets/kubernetes.io/serviceaccount && exec \"$@\"";

/// A pod for [`PodApi::create`].
pub struct PodSpec {
    object: Value,
    status: Value,
}

impl PodSpec {
    /// Returns a running pod of the policy `pool`. An empty claim counts as none.
    pub fn client(name: &str, address: &str, claim: &str) -> Self {
        let metadata =
            json!({"name": name, "labels": {"egress-policy": "pool"}, "annotations": {"egress-compile/claim": claim}});
        Self {
            object: json!({"metadata": metadata, "spec": {"containers": [{"name": "main", "image": "none"}]}}),
            status: json!({"phase": "Running", "podIP": address, "podIPs": [{"ip": address}]}),
        }
    }

    /// Returns a ready replica of the gateway of the policy `pool`.
    pub fn replica(name: &str, address: &str) -> Self {
        let mut pod = Self::client(name, address, "").labelled(json!({"egress-gateway": "pool"}));
        pod.status["conditions"] = json!([{"type": "Ready", "status": "True"}]);
        pod
    }

    pub fn labelled(mut self, labels: Value) -> Self {
        self.object["metadata"]["labels"] = labels;
        self
    }

    pub fn in_host_network(mut self) -> Self {
        self.object["spec"]["hostNetwork"] = true.into();
        self
    }
}

pub struct PodApi<'a> {
    lab: &'a Lab,
    pub server: ApiServer,
    url: String,
    admin_token: String,
}

impl<'a> PodApi<'a> {
    /// Starts the server, and relays to it from an address in the lab's world that its certificate lists.
    pub fn start(lab: &'a Lab) -> Self {
        let server = ApiServer::start();
        let config: Value = serde_json::from_slice(&std::fs::read(server.kubeconfig()).unwrap()).unwrap();
        let text = |pointer| config.pointer(pointer).unwrap().as_str().unwrap().to_owned();
        let (url, admin_token) = (text("/clusters/0/cluster/server"), text("/users/0/user/token"));
        let ca = server.kubeconfig().with_file_name(text("/clusters/0/cluster/certificate-authority"));
        lab.write("account/ca.crt", &std::fs::read_to_string(ca).unwrap());
        lab.write("account/namespace", "default");
        server.apply(ROLE);
        let on_loopback = url.trim_start_matches("https://").to_owned();
        let listener = lab.world.enter(|| TcpListener::bind((ADVERTISED_ADDRESS, PORT))).unwrap();
        serve(listener, move |client| relay(&client, &TcpStream::connect(&on_loopback)?));
        let api = Self { lab, server, url, admin_token };
        api.replace_token();
        api
    }

    /// Writes a new token for the gateway, and revokes the earlier ones by replacing its service account.
    pub fn replace_token(&self) {
        self.server.kubectl(&["delete", "serviceaccount", "gateway", "--ignore-not-found"], "").success();
        self.server.kubectl(&["create", "serviceaccount", "gateway"], "").success();
        let token = self.server.kubectl(&["create", "token", "gateway"], "").success();
        std::fs::rename(self.lab.write("account/next", &token), self.lab.path("account/token")).unwrap();
    }

    /// Returns the command for a gateway at `address` in `pod`, which reads the lab's `policy.json`.
    pub fn gateway_command(&self, pod: &Namespace, address: &str) -> Command {
        let mut command = pod.command("sh");
        command.args(["-c", MOUNT_ACCOUNT]).arg(self.lab.path("account")).arg(built("egress-sidecar"));
        command.args(["--mode=gateway", "--watch-pods", "--policy-file=policy.json", "--gateway-address", address]);
        command.env("KUBERNETES_SERVICE_HOST", ADVERTISED_ADDRESS).env("KUBERNETES_SERVICE_PORT", PORT.to_string());
        self.lab.log_to_files(command.current_dir(self.lab.path("")));
        command
    }

    /// Creates pods with their status, and returns their UIDs.
    pub fn create(&self, pods: &[PodSpec]) -> Vec<String> {
        let objects = self.send(pods.iter().map(|pod| ("POST", String::new(), pod.object.clone())));
        let status = |pod: &PodSpec| {
            let name = pod.object["metadata"]["name"].as_str().unwrap();
            ("PATCH", format!("/{name}/status"), json!({"status": pod.status}))
        };
        self.send(pods.iter().map(status));
        objects.iter().map(|object| object["metadata"]["uid"].as_str().unwrap().to_owned()).collect()
    }

    pub fn claim(&self, name: &str, claim: &str) {
        self.patch(name, json!({"metadata": {"annotations": {"egress-compile/claim": claim}}}));
    }

    /// `path` is a pod's name, or `NAME/status`.
    pub fn patch(&self, path: &str, patch: Value) {
        self.send([("PATCH", format!("/{path}"), patch)]);
    }

    pub fn delete(&self, name: &str) {
        self.send([("DELETE", format!("/{name}"), json!({}))]);
    }

    /// Sends requests on one connection, which is much faster than kubectl. Each must return a pod.
    fn send(&self, requests: impl IntoIterator<Item = (&'static str, String, Value)>) -> Vec<Value> {
        let (bodies, mut config) = (tempfile::tempdir().unwrap(), Vec::new());
        for (index, (method, path, body)) in requests.into_iter().enumerate() {
            let file = bodies.path().join(index.to_string());
            std::fs::write(&file, body.to_string()).unwrap();
            let kind = if method == "PATCH" { "merge-patch+json" } else { "json" };
            let mut options = format!("url {}{PODS}{path}?pretty=false\nrequest {method}\n", self.url);
            writeln!(options, "data-binary @{}\nmax-time 60\nnoproxy *", file.display()).unwrap();
            writeln!(options, "header \"Content-Type: application/{kind}\"").unwrap();
            writeln!(options, "header \"Authorization: Bearer {}\"", self.admin_token).unwrap();
            writeln!(options, "cacert {}", self.lab.path("account/ca.crt").display()).unwrap();
            config.push(options);
        }
        let output = Run::of(Command::new(tool("curl")).args(["-sS", "-K", "-"]), config.join("next\n")).success();
        let objects: Vec<Value> = serde_json::Deserializer::from_str(&output).into_iter().map(Result::unwrap).collect();
        objects.iter().for_each(|object| assert_eq!(object["kind"], "Pod", "{object}"));
        assert_eq!(objects.len(), config.len());
        objects
    }
}

fn relay(client: &TcpStream, server: &TcpStream) -> std::io::Result<()> {
    let copy = |mut from: &TcpStream, mut to: &TcpStream| {
        to.set_nodelay(true)?;
        let _ = std::io::copy(&mut from, &mut to);
        to.shutdown(Shutdown::Both)
    };
    std::thread::scope(|scope| {
        scope.spawn(|| copy(server, client));
        copy(client, server)
    })
}
