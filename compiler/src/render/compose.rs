//! A Docker Compose file: the sidecar, and a workload that has no way out but through it.

use egress_authority::roots::EXTRA_ROOTS_VARIABLE;
use egress_policy::sidecar_ports::PROXY as PROXY_PORT;
use egress_policy::{Code, CompiledPolicy, Diagnostic};
use egress_tiers::UpstreamProxy;
use serde_json::{Value, json};

use super::config_map::sidecar_text;
use super::{compose_decryption, yaml};
use crate::inject::settings::AUTH_VARIABLE;
use crate::inject::{extra_roots, route};
use crate::sidecar;

/// Linux starts no program that has a longer variable.
const MAX_VARIABLE_BYTES: usize = (128 << 10) - 64;

/// The service of the sidecar or the gateway.
pub(crate) const EGRESS: &str = "egress";

pub(crate) struct Layout<'a> {
    pub sidecar_image: &'a str,
    pub upstream: Option<&'a UpstreamProxy>,
    /// The workload uses an HTTP proxy, instead of sharing the sidecar's network namespace.
    pub proxy: bool,
    /// The folder on the host that holds a folder for each source.
    pub credentials_dir: &'a str,
    pub extra_roots: Option<&'a str>,
}

impl Layout<'_> {
    /// The variable that gives a sidecar the profile's roots, or null if it would not use them.
    pub(super) fn roots_variable(&self, compiled: &CompiledPolicy) -> Value {
        let roots = if self.proxy { self.extra_roots } else { extra_roots::for_policy(compiled, self.extra_roots) };
        roots.map_or(Value::Null, |roots| json!({EXTRA_ROOTS_VARIABLE: roots}))
    }
}

pub(crate) struct Workload {
    pub name: String,
    pub image: String,
    /// Empty for the image's own.
    pub command: Vec<String>,
}

impl Workload {
    /// Its service, but for how it is attached.
    pub(super) fn service(&self) -> Value {
        let command = (!self.command.is_empty())
            .then(|| json!({"command": self.command.iter().map(|word| literal(word)).collect::<Value>()}));
        joined([
            joined([json!({"image": self.image}), command.unwrap_or_default()]),
            json!({"depends_on": {EGRESS: {"condition": "service_healthy"}}, "cap_drop": ["NET_ADMIN", "NET_RAW"]}),
        ])
    }
}

/// Compose reads `$` as the start of a variable.
pub(super) fn literal(text: &str) -> String {
    text.replace('$', "$$")
}

pub(super) fn joined(parts: [Value; 2]) -> Value {
    Value::Object(
        parts.iter().filter_map(Value::as_object).flatten().map(|(key, value)| (key.clone(), value.clone())).collect(),
    )
}

pub(super) fn environment(compiled: &CompiledPolicy, layout: &Layout<'_>) -> Result<Value, Diagnostic> {
    let policy = sidecar_text(compiled);
    if policy.len() > MAX_VARIABLE_BYTES {
        let error = Diagnostic::error(Code::ObjectSize, "the policy is larger than the 128 KiB that a variable holds");
        return Err(error
            .at(&compiled.policy.location, "")
            .help("mount the file, and name it in OPENSANDBOX_EGRESS_POLICY_FILE"));
    }
    let environment = json!({
        "OPENSANDBOX_EGRESS_RULES": literal(&policy),
        "OPENSANDBOX_EGRESS_HTTP_ADDR": format!("127.0.0.1:{}", sidecar::API_PORT),
        "OPENSANDBOX_EGRESS_DNS_UPSTREAM": "127.0.0.11",
    });
    let environment = joined([environment, layout.roots_variable(compiled)]);
    let Some(proxy) = layout.upstream else { return Ok(environment) };
    let mut upstream = vec![("OPENSANDBOX_EGRESS_UPSTREAM_PROXY", proxy.url.clone())];
    if proxy.by_name {
        upstream.push(("OPENSANDBOX_EGRESS_UPSTREAM_PROXY_BY_NAME", "true".to_owned()));
    }
    if proxy.auth_secret.is_some() {
        // There are no Secrets here, so Compose takes it from its own environment.
        upstream.push((AUTH_VARIABLE, format!("${{{AUTH_VARIABLE}:?set it to the Proxy-Authorization value}}")));
    }
    Ok(joined([environment, upstream.into_iter().collect()]))
}

/// With no address on the bridge, the host's own services are out of reach too.
pub(super) fn internal_network() -> Value {
    json!({"internal": true, "driver_opts": {"com.docker.network.bridge.inhibit_ipv4": "true"}})
}

pub(super) fn egress_service(layout: &Layout<'_>) -> Value {
    json!({
        "image": layout.sidecar_image,
        "user": format!("{0}:{0}", sidecar::USER),
        "read_only": true,
        "mem_limit": format!("{}m", sidecar::MEMORY_LIMIT_MIB),
        "healthcheck": {"test": ["CMD", sidecar::BINARY, "health"], "interval": "2s", "timeout": "3s", "retries": 5},
        "cap_drop": ["ALL"],
    })
}

pub(crate) fn compose_file(
    compiled: &CompiledPolicy,
    layout: &Layout<'_>,
    workload: &Workload,
) -> Result<String, Diagnostic> {
    let (environment, egress, workload) = (environment(compiled, layout)?, egress_service(layout), workload.service());
    if !layout.proxy {
        let services = json!({
            "egress": joined([egress, json!({"cap_add": ["NET_ADMIN"], "environment": environment})]),
            "workload": joined([workload, json!({"network_mode": "service:egress"})]),
        });
        let comment = "# The workload shares the network namespace of `egress`, which filters all that leaves it.\n";
        return Ok(text(comment, json!({"services": services}), compiled, layout));
    }

    let (url, direct) = (format!("http://egress:{PROXY_PORT}"), "localhost,127.0.0.1,::1");
    let proxy = json!({"OPENSANDBOX_EGRESS_MODE": "proxy", "OPENSANDBOX_EGRESS_PROXY_ADDR": format!(":{PROXY_PORT}")});
    let file = json!({
        "services": {
            "egress": joined([egress, json!({
                "security_opt": ["no-new-privileges:true"],
                "restart": "unless-stopped",
                "networks": ["default", "sandbox"],
                "environment": joined([proxy, environment]),
            })]),
            "workload": joined([workload, json!({
                "networks": ["sandbox"],
                // Older engines forward an internal network's lookups to the host's resolver, unless given another.
                "dns": ["127.0.0.1"],
                "environment": {"HTTP_PROXY": url, "HTTPS_PROXY": url, "NO_PROXY": direct, "http_proxy": url, "https_proxy": url, "no_proxy": direct, route::NODE: "1"},
            })]),
        },
        "networks": {"sandbox": internal_network()},
    });
    let comment = "# The workload is alone on an internal network, and the proxy `egress` is its only way out.\n";
    Ok(text(comment, file, compiled, layout))
}

pub(super) fn text(comment: &str, mut file: Value, compiled: &CompiledPolicy, layout: &Layout<'_>) -> String {
    compose_decryption::add(&mut file, compiled, layout);
    comment.to_owned() + &yaml::to_string(&file)
}
