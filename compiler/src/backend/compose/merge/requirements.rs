//! Rejects a service that could bypass its sidecar, or that would not work with one.

use egress_policy::{Code, Diagnostic, Diagnostics, did_you_mean};
use serde_json::Value;

use super::project::{RESOLVE_FIRST, Service, literal, may_be_true, scalar_text};
use crate::format::json::{child, items};
use crate::spec::runtime;

/// Every key of a service in the Compose specification. A newer one could open another way out, so it is rejected.
const KEYS: &str = "annotations attach blkio_config build cap_add cap_drop cgroup cgroup_parent command configs \
    container_name cpu_count cpu_percent cpu_period cpu_quota cpu_rt_period cpu_rt_runtime cpu_shares cpus cpuset \
    credential_spec depends_on deploy develop device_cgroup_rules devices dns dns_opt dns_search domainname entrypoint \
    env_file environment expose extends external_links extra_hosts gpus group_add healthcheck hostname image init ipc \
    isolation label_file labels links logging mac_address mem_limit mem_reservation mem_swappiness memswap_limit models \
    network_mode networks oom_kill_disable oom_score_adj pid pids_limit platform ports post_start pre_start pre_stop \
    privileged profiles provider pull_policy pull_refresh_after read_only restart runtime scale secrets security_opt \
    shm_size stdin_open stop_grace_period stop_signal storage_opt sysctls tmpfs tty ulimits use_api_socket user \
    userns_mode uts volumes volumes_from working_dir";

/// The keys that no protected service may have, each with the reason.
const REJECTED_KEYS: [(&str, &str); 5] = [
    ("device_cgroup_rules", "it could open the host's disks"),
    ("pid", "it could control processes that are outside the sidecar's network namespace"),
    ("pre_start", "those containers would run outside the sidecar's network namespace"),
    ("provider", "it is not a container"),
    ("volumes_from", "the mounts that it inherits cannot be checked"),
];

/// These capabilities change the firewall, send packets past it, or lead out of the container.
const CAPABILITIES: [&str; 8] =
    ["ALL", "BPF", "DAC_READ_SEARCH", "NET_ADMIN", "NET_RAW", "SYS_ADMIN", "SYS_MODULE", "SYS_RAWIO"];
/// The runtimes that use the kernel's network stack. gVisor and Kata have their own, which the firewall does not see.
const RUNTIMES: [&str; 5] = ["", "crun", "io.containerd.runc.v2", "nvidia", "runc"];
/// The starts of the names of the host's disks and memory, below `/dev/`.
const DISKS: [&str; 12] = ["disk", "dm-", "kmem", "loop", "mapper", "md", "mem", "mmcblk", "nvme", "sd", "vd", "xvd"];

pub(super) fn check(service: &Service<'_>, diagnostics: &mut Diagnostics) {
    let mut checks = Checks { service, diagnostics };
    checks.keys();
    checks.privileges();
    checks.shared_namespace();
}

struct Checks<'a> {
    service: &'a Service<'a>,
    diagnostics: &'a mut Diagnostics,
}

impl Checks<'_> {
    fn reject(&mut self, pointer: &str, reason: &str, help: &str) {
        let message = format!("`{}` cannot be protected: {reason}", self.service.name);
        let error = Diagnostic::error(Code::Unsupported, message).at(&self.service.locate(pointer), "");
        self.diagnostics.push(error.help(help));
    }

    /// Rejects the value at `pointer` if `is_unsafe` says so, or if a variable hides it.
    fn value(&mut self, pointer: &str, is_unsafe: impl Fn(&str) -> bool, reason: &str, help: &str) {
        let Some(value) = self.service.value.pointer(pointer) else { return };
        match literal(&scalar_text(value)) {
            None => self.reject(pointer, "a variable hides this value", &format!("write the value, {RESOLVE_FIRST}")),
            Some(text) if is_unsafe(&text) => self.reject(pointer, reason, help),
            Some(_) => {}
        }
    }

    fn pointers_of(&self, list: &str) -> Vec<String> {
        items(self.service.value, list).into_iter().map(|(pointer, _)| pointer).collect()
    }

    fn keys(&mut self) {
        let known: Vec<&str> = KEYS.split(' ').collect();
        for (key, value) in self.service.value.as_object().into_iter().flatten() {
            let (pointer, is_blank) = (child("", key), ["", "[]"].contains(&&*scalar_text(value)));
            if let Some((_, reason)) = REJECTED_KEYS.iter().find(|(rejected, _)| rejected == key && !is_blank) {
                self.reject(&pointer, reason, &format!("remove `{key}`"));
            } else if key == "extends" {
                let help = format!("share the keys with a YAML anchor, {RESOLVE_FIRST}");
                self.reject(&pointer, "the keys that it inherits cannot be checked", &help);
            } else if !known.contains(&key.as_str()) && !key.starts_with("x-") {
                let help =
                    did_you_mean(key, &known).map_or("remove it".to_owned(), |key| format!("did you mean `{key}`?"));
                self.reject(&pointer, &format!("the effect of the key `{key}` is not known"), &help);
            }
        }
    }

    fn privileges(&mut self) {
        let hooks = [self.pointers_of("/post_start"), self.pointers_of("/pre_stop")].concat();
        for owner in hooks.iter().map(String::as_str).chain([""]) {
            let reason = "a privileged process can remove the firewall";
            self.value(&format!("{owner}/privileged"), |text| may_be_true(&text.into()), reason, "remove `privileged`");
        }
        for pointer in self.pointers_of("/cap_add") {
            let is_unsafe = |name: &str| CAPABILITIES.contains(&name.to_ascii_uppercase().trim_start_matches("CAP_"));
            self.value(&pointer, is_unsafe, "this capability lets it bypass the firewall", "remove the capability");
        }
        for pointer in self.pointers_of("/security_opt") {
            let reason = "it could change the host's kernel settings";
            self.value(&pointer, |option| option.starts_with("systempaths"), reason, "remove the option");
        }
        for (pointer, device) in items(self.service.value, "/devices") {
            let is_disk = |text: &str| {
                let name = text.split(':').next().and_then(|path| path.strip_prefix("/dev"));
                let name = name.map(|name| name.trim_start_matches('/'));
                name.is_some_and(|name| name.is_empty() || DISKS.iter().any(|disk| name.starts_with(disk)))
            };
            let pointer = if device.is_object() { pointer + "/source" } else { pointer };
            self.value(&pointer, is_disk, "it could read the host's disks or memory", "remove the device");
        }
        let reason = "this runtime may have its own network stack, which the firewall does not see";
        self.value("/runtime", |name| !RUNTIMES.contains(&name), reason, "remove `runtime`");
        // People often set `user` from a variable, and the sidecar's user ID alone opens nothing.
        let user = scalar_text(self.service.get("user"));
        if user.split(':').next().and_then(|id| id.parse().ok()) == Some(runtime::USER) {
            self.reject("/user", "it runs as the sidecar's user", "use another user ID");
        }
    }

    fn shared_namespace(&mut self) {
        for pointer in ["/scale", "/deploy/replicas"] {
            let reason = "its replicas would share one sidecar, and so one IP address and its ports";
            self.value(pointer, |count| !["", "0", "1"].contains(&count), reason, "write one service for each replica");
        }
        for (pointer, port) in [items(self.service.value, "/ports"), items(self.service.value, "/expose")].concat() {
            if let Some(taken) = runtime::PORTS.into_iter().find(|own| container_port(port) == Some(*own)) {
                self.reject(
                    &pointer,
                    &format!("the sidecar listens on port {taken}"),
                    "use another port in the container",
                );
            }
        }
        if self.service.networks().keys().any(|name| literal(name).is_none()) {
            self.reject("/networks", "a variable hides a network", &format!("write its name, {RESOLVE_FIRST}"));
        }
        if !["", "[]", "{}"].contains(&&*scalar_text(self.service.get("extra_hosts"))) {
            let message = "a name in `extra_hosts` needs no DNS lookup, so a domain rule does not open its address";
            let warning = Diagnostic::warning(Code::Unsupported, message).at(&self.service.locate("/extra_hosts"), "");
            self.diagnostics.push(warning.help("allow the IP address in the policy"));
        }
    }
}

fn container_port(port: &Value) -> Option<u16> {
    scalar_text(port.get("target").unwrap_or(port)).rsplit(':').next()?.split('/').next()?.parse().ok()
}
