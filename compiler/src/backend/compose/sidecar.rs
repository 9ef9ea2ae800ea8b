//! The Compose file for one workload with its own sidecar, which filters its network namespace or is its HTTP proxy.

use egress_policy::sidecar_ports::PROXY as PROXY_PORT;
use egress_policy::{CompiledPolicy, Diagnostic};
use serde_json::json;

use super::decryption;
use super::services::{Options, Workload, egress_service, environment, internal_network, with_policy_mount};
use super::values::merge_maps;
use crate::format::yaml;
use crate::spec::client::NODE_USE_ENV_PROXY;

pub(crate) fn sidecar_file(
    compiled: &CompiledPolicy,
    options: &Options<'_>,
    workload: &Workload,
) -> Result<String, Diagnostic> {
    let (environment, egress, workload) =
        (environment(compiled, options)?, egress_service(options), workload.service());
    let to_text = |file| yaml::to_string(&with_policy_mount(decryption::add(file, compiled, options), options, &[]));
    if !options.explicit_proxy {
        let services = json!({
            "egress": merge_maps([egress, json!({"cap_add": ["NET_ADMIN"], "environment": environment})]),
            "workload": merge_maps([workload, json!({"network_mode": "service:egress"})]),
        });
        let comment = "# The workload shares the network namespace of `egress`, which filters all that leaves it.\n";
        return Ok(comment.to_owned() + &to_text(json!({"services": services})));
    }

    let (url, no_proxy_hosts) = (format!("http://egress:{PROXY_PORT}"), "localhost,127.0.0.1,::1");
    let proxy = json!({"OPENSANDBOX_EGRESS_MODE": "proxy", "OPENSANDBOX_EGRESS_PROXY_ADDR": format!(":{PROXY_PORT}")});
    let file = json!({
        "services": {
            "egress": merge_maps([egress, json!({
                "security_opt": ["no-new-privileges:true"],
                "restart": "unless-stopped",
                "networks": ["default", "sandbox"],
                "environment": merge_maps([proxy, environment]),
            })]),
            "workload": merge_maps([workload, json!({
                "networks": ["sandbox"],
                // Older Docker engines forward an internal network's lookups to the host's resolver, unless another is
                // set.
                "dns": ["127.0.0.1"],
                "environment": {
                    "HTTP_PROXY": url,
                    "HTTPS_PROXY": url,
                    "NO_PROXY": no_proxy_hosts,
                    "http_proxy": url,
                    "https_proxy": url,
                    "no_proxy": no_proxy_hosts,
                    NODE_USE_ENV_PROXY: "1",
                },
            })]),
        },
        "networks": {"sandbox": internal_network()},
    });
    let comment = "# The workload is alone on an internal network, and the proxy `egress` is its only way out.\n";
    Ok(comment.to_owned() + &to_text(file))
}
