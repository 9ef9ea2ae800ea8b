//! The services and networks that every kind of Compose file is built from.

use egress_authority::roots::EXTRA_ROOTS_VARIABLE;
use egress_policy::{Code, CompiledPolicy, Diagnostic, Rule};
use egress_tiers::UpstreamProxy;
use serde_json::{Value, json};

use super::host_path::HostPath;
use super::policy_mount::PolicyMount;
use super::values::{escape_dollars, merge_maps};
use crate::compile::sidecar_config;
use crate::spec::container::PROXY_AUTH_VARIABLE;
use crate::spec::{extra_roots, runtime};

/// Linux refuses to start a program with a longer environment variable.
const MAX_VARIABLE_BYTES: usize = (128 << 10) - 64;

/// The name of the service that runs the sidecar or the gateway.
pub(crate) const EGRESS_SERVICE: &str = "egress";

pub(crate) struct Options<'a> {
    pub sidecar_image: &'a str,
    pub upstream_proxy: Option<&'a UpstreamProxy>,
    /// Whether the workload uses the sidecar as its HTTP proxy, instead of sharing its network namespace.
    pub explicit_proxy: bool,
    /// The folder on the host that has a subfolder for each source of credentials.
    pub credentials_dir: &'a str,
    pub extra_roots: Option<&'a str>,
    /// The folder of the Compose file, from which its relative paths start.
    pub project_folder: &'a HostPath,
    /// If this is set, the policy is mounted instead of embedded.
    pub policy_mount: Option<&'a PolicyMount>,
}

impl Options<'_> {
    pub(super) fn credentials_folder(&self) -> HostPath {
        self.project_folder.join(self.credentials_dir)
    }

    /// Returns the environment variable with the profile's `extraRoots`, or null if the sidecar would not use them.
    pub(super) fn roots_variable(&self, compiled: &CompiledPolicy) -> Value {
        let roots =
            if self.explicit_proxy { self.extra_roots } else { extra_roots::for_policy(compiled, self.extra_roots) };
        roots.map_or(Value::Null, |roots| json!({EXTRA_ROOTS_VARIABLE: roots}))
    }
}

pub(crate) struct Workload {
    pub name: String,
    pub image: String,
    /// The command to run. If it is empty, the image's default command runs.
    pub command: Vec<String>,
}

impl Workload {
    /// Returns the workload's service, without its network settings.
    pub(super) fn service(&self) -> Value {
        let command = (!self.command.is_empty())
            .then(|| json!({"command": self.command.iter().map(|word| escape_dollars(word)).collect::<Value>()}));
        merge_maps([
            merge_maps([json!({"image": self.image}), command.unwrap_or_default()]),
            json!({
                "depends_on": {EGRESS_SERVICE: {"condition": "service_healthy"}},
                "cap_drop": ["NET_ADMIN", "NET_RAW"],
            }),
        ])
    }
}

fn policy_variable(compiled: &CompiledPolicy) -> Result<Value, Diagnostic> {
    let policy = sidecar_config::to_text(compiled);
    if policy.len() > MAX_VARIABLE_BYTES {
        let error = Diagnostic::error(
            Code::ObjectSize,
            "the policy is larger than the 128 KiB that an environment variable can contain",
        );
        return Err(error.at(&compiled.policy.location, "").help("add `--policy-mount`"));
    }
    Ok(json!({"OPENSANDBOX_EGRESS_RULES": escape_dollars(&policy)}))
}

/// Returns the environment variables of the sidecar or the gateway, which include the policy unless it is mounted.
pub(super) fn environment(compiled: &CompiledPolicy, options: &Options<'_>) -> Result<Value, Diagnostic> {
    let policy = if options.policy_mount.is_some() { Value::Null } else { policy_variable(compiled)? };
    let environment = json!({
        "OPENSANDBOX_EGRESS_HTTP_ADDR": format!("127.0.0.1:{}", runtime::API_PORT),
        // This is Docker's embedded DNS server.
        "OPENSANDBOX_EGRESS_DNS_UPSTREAM": "127.0.0.11",
    });
    let environment = merge_maps([merge_maps([policy, environment]), options.roots_variable(compiled)]);
    let Some(proxy) = options.upstream_proxy else { return Ok(environment) };
    let mut proxy_variables = vec![("OPENSANDBOX_EGRESS_UPSTREAM_PROXY", proxy.url.clone())];
    if proxy.by_name {
        proxy_variables.push(("OPENSANDBOX_EGRESS_UPSTREAM_PROXY_BY_NAME", "true".to_owned()));
    }
    if proxy.auth_secret.is_some() {
        // There are no Secrets outside Kubernetes, so Compose takes the value from its own environment.
        proxy_variables.push((
            PROXY_AUTH_VARIABLE,
            format!("${{{PROXY_AUTH_VARIABLE}:?set it to the Proxy-Authorization value}}"),
        ));
    }
    Ok(merge_maps([environment, proxy_variables.into_iter().collect()]))
}

/// Returns a network with no route out. Its bridge has no IP address, so the host's own services are unreachable too.
pub(super) fn internal_network() -> Value {
    json!({"internal": true, "driver_opts": {"com.docker.network.bridge.inhibit_ipv4": "true"}})
}

/// Returns the service that runs the sidecar or the gateway, without its environment and network settings.
pub(super) fn egress_service(options: &Options<'_>) -> Value {
    json!({
        "image": options.sidecar_image,
        "user": format!("{0}:{0}", runtime::USER),
        "read_only": true,
        "mem_limit": format!("{}m", runtime::MEMORY_LIMIT_MIB),
        "healthcheck": {"test": ["CMD", runtime::BINARY, "health"], "interval": "2s", "timeout": "3s", "retries": 5},
        "cap_drop": ["ALL"],
    })
}

/// Makes the service `egress` of a generated file read the mounted policy, if there is one, and add `rules` to it.
pub(super) fn with_policy_mount(mut file: Value, options: &Options<'_>, rules: &[Rule]) -> Value {
    if let Some((mount, service)) = options.policy_mount.zip(file.pointer_mut(&format!("/services/{EGRESS_SERVICE}"))) {
        mount.attach(service, rules);
    }
    file
}
