//! A Docker Compose file: the sidecar, and a workload that has no way out but through it.

use egress_policy::sidecar_ports::PROXY as PROXY_PORT;
use egress_policy::{Code, CompiledPolicy, Diagnostic};
use serde_json::{Value, json};

use super::config_map::sidecar_text;
use super::yaml;
use crate::sidecar;

/// Linux starts no program that has a longer variable.
const MAX_VARIABLE_BYTES: usize = (128 << 10) - 64;

pub(crate) struct Layout<'a> {
    pub sidecar_image: &'a str,
    pub workload_image: &'a str,
    pub command: &'a [String],
    /// The workload uses an HTTP proxy, instead of sharing the sidecar's network namespace.
    pub proxy: bool,
}

/// Compose reads `$` as the start of a variable.
fn literal(text: &str) -> String {
    text.replace('$', "$$")
}

fn joined(parts: [Value; 2]) -> Value {
    Value::Object(
        parts.iter().filter_map(Value::as_object).flatten().map(|(key, value)| (key.clone(), value.clone())).collect(),
    )
}

pub(crate) fn compose_file(compiled: &CompiledPolicy, layout: &Layout<'_>) -> Result<String, Diagnostic> {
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
    let egress = json!({
        "image": layout.sidecar_image,
        "user": format!("{0}:{0}", sidecar::USER),
        "read_only": true,
        "mem_limit": format!("{}m", sidecar::MEMORY_LIMIT_MIB),
        "healthcheck": {"test": ["CMD", sidecar::BINARY, "health"], "interval": "2s", "timeout": "3s", "retries": 5},
        "cap_drop": ["ALL"],
    });
    let command = (!layout.command.is_empty())
        .then(|| json!({"command": layout.command.iter().map(|word| literal(word)).collect::<Value>()}));
    let workload = joined([
        joined([json!({"image": layout.workload_image}), command.unwrap_or_default()]),
        json!({"depends_on": {"egress": {"condition": "service_healthy"}}, "cap_drop": ["NET_ADMIN", "NET_RAW"]}),
    ]);
    if !layout.proxy {
        let services = json!({
            "egress": joined([egress, json!({"cap_add": ["NET_ADMIN"], "environment": environment})]),
            "workload": joined([workload, json!({"network_mode": "service:egress"})]),
        });
        let comment = "# The workload shares the network namespace of `egress`, which filters all that leaves it.\n";
        return Ok(comment.to_owned() + &yaml::to_string(&json!({"services": services})));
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
                "environment": {"HTTP_PROXY": url, "HTTPS_PROXY": url, "NO_PROXY": direct, "http_proxy": url, "https_proxy": url, "no_proxy": direct},
            })]),
        },
        // With no address on the bridge, the host's own services are out of reach too.
        "networks": {"sandbox": {"internal": true, "driver_opts": {"com.docker.network.bridge.inhibit_ipv4": "true"}}},
    });
    Ok("# The workload is alone on an internal network, and the proxy `egress` is its only way out.\n".to_owned()
        + &yaml::to_string(&file))
}
