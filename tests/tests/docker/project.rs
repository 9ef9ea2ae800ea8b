//! Runs a Compose project with Compose 2, in a temporary folder.

use std::process::Command;

use egress_tests::docker::{Container, Network, SIDECAR_IMAGE, TOOLS_IMAGE};
use egress_tests::programs::{Run, Scratch, compile, tool};
use serde_json::json;

/// A Compose project, which is taken down when this value is dropped.
pub struct Project {
    pub folder: Scratch,
    name: String,
    files: Vec<&'static str>,
}

impl Project {
    /// Creates a project from these Compose files in `folder`, without starting it.
    pub fn new(network: &Network, folder: Scratch, files: &[&'static str]) -> Self {
        Self { folder, name: network.name.clone(), files: files.to_vec() }
    }

    /// Starts the file that `egress-compile compose` generates for a policy.
    pub fn with_policy(network: &Network, flags: &[&str], policy: &str) -> Self {
        let flags =
            [&["compose", "-", "--image", &SIDECAR_IMAGE], flags, &["--", "sh", "-c", "n=300; sleep $n"]].concat();
        Self::generated(network, Scratch::with(&[]), &compile(&flags, policy).success())
    }

    /// Starts a generated file. A second file only sets the project's network and its resolver.
    pub fn generated(network: &Network, folder: Scratch, file: &str) -> Self {
        let mut egress = json!({"dns": [network.allowed]});
        if let Some(upstream) = &network.upstream {
            egress["environment"] = json!({"OPENSANDBOX_EGRESS_DNS_UPSTREAM": upstream});
        }
        let default = json!({"external": true, "name": network.name});
        let network_file = json!({"services": {"egress": egress}, "networks": {"default": default}}).to_string();
        folder.write("compose.yaml", file);
        folder.write("network.yaml", network_file);
        let mut project = Self::new(network, folder, &["compose.yaml", "network.yaml"]);
        if network.upstream.is_some() && file.contains("--gateway-address") {
            project.query_the_gateway_directly();
        }
        project.up();
        project
    }

    /// Applies the guide's fix for an engine whose resolver forwards no queries from an internal network.
    fn query_the_gateway_directly(&mut self) {
        let (config, mut services) = (self.compose(&["config", "--format", "json"]).json(), json!({}));
        for (name, service) in config["services"].as_object().unwrap() {
            let Some(gateway) = service["dns"][0].as_str().filter(|_| name != "egress") else { continue };
            self.folder.write(&format!("{name}.conf"), format!("nameserver {gateway}\n"));
            let volume = format!("./{name}.conf:/etc/resolv.conf:ro");
            services[name] = json!({"volumes": [volume], "extra_hosts": [format!("egress:{gateway}")]});
        }
        self.folder.write("resolvers.yaml", json!({"services": services}).to_string());
        self.files.push("resolvers.yaml");
    }

    /// Runs Compose, with variables for the tests' image and for the network of the test hosts.
    pub fn compose(&self, arguments: &[&str]) -> Run {
        let mut command = Command::new("timeout");
        command.arg("120").arg(tool("compose2")).args(["-p", &self.name]);
        command.args(self.files.iter().flat_map(|file| ["-f", file]));
        command.env("TOOLS", *TOOLS_IMAGE).env("OUTSIDE", &self.name);
        Run::of(command.args(arguments).current_dir(self.folder.path()), "")
    }

    pub fn up(&self) {
        self.compose(&["up", "-d", "-t", "1"]).success();
    }

    pub fn service(&self, name: &str) -> Container {
        Container(self.compose(&["ps", "-q", name]).success().trim().to_owned())
    }

    /// Replaces a file as most editors do: by writing another one, and renaming it.
    pub fn save_by_rename(&self, path: &str, text: &str) {
        self.folder.write(&format!("{path}.new"), text);
        std::fs::rename(self.folder.path().join(format!("{path}.new")), self.folder.path().join(path)).unwrap();
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        self.compose(&["down", "--volumes", "-t", "1"]);
    }
}
