//! What in a pod would let it get round the sidecar, or break it. The admission policy refuses the same.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde_json::Value;

use super::container::{NAME, POLICY_VOLUME, TOKEN_VOLUME, others};
use super::decryption::{Decryption, is_secret_volume};
use super::{Problem, Settings};
use crate::json::{is_set, items, list, text};
use crate::sidecar;

pub(crate) const FORBIDDEN_CAPABILITIES: [&str; 5] = ["NET_ADMIN", "NET_RAW", "SYS_ADMIN", "SYS_MODULE", "ALL"];
/// A runtime class with one of these in its name is taken for gVisor.
pub(crate) const GVISOR: [&str; 2] = ["gvisor", "runsc"];
/// Other network sysctls govern packet marks, forwarding and connection tracking, on which the firewall rests.
pub(crate) const HARMLESS_SYSCTLS: [&str; 12] = [
    "net.core.somaxconn",
    "net.ipv4.ip_local_port_range",
    "net.ipv4.ip_local_reserved_ports",
    "net.ipv4.ip_unprivileged_port_start",
    "net.ipv4.ping_group_range",
    "net.ipv4.tcp_fin_timeout",
    "net.ipv4.tcp_keepalive_intvl",
    "net.ipv4.tcp_keepalive_probes",
    "net.ipv4.tcp_keepalive_time",
    "net.ipv4.tcp_rmem",
    "net.ipv4.tcp_syncookies",
    "net.ipv4.tcp_wmem",
];
pub(crate) const SHARED_NAMESPACES: [(&str, &str); 3] = [
    ("hostNetwork", "NetworkPolicy does not apply on the node's network, and the sidecar would filter the whole node"),
    ("hostPID", "the workload could reach the node's processes, and the sidecar among them"),
    ("shareProcessNamespace", "the workload could signal the sidecar and read its files"),
];

/// `resolvers` are the nameservers that a pod may name itself.
pub(crate) fn hazards(pod: &Value, resolvers: &[IpAddr]) -> Vec<Problem> {
    let mut found = Vec::new();
    for (key, reason) in SHARED_NAMESPACES.iter().filter(|(key, _)| is_set(pod, &format!("/spec/{key}"))) {
        found.push(Problem::new(format!("/spec/{key}"), format!("with `{key}`, {reason}"), "remove it"));
    }
    if GVISOR.iter().any(|name| text(pod, "/spec/runtimeClassName").to_ascii_lowercase().contains(name)) {
        let help = "use `layout: gateway`, which needs nothing in the pod";
        found.push(Problem::new("/spec/runtimeClassName", "gVisor lacks the nftables that the sidecar needs", help));
    }
    for (at, sysctl) in items(pod, "/spec/securityContext/sysctls") {
        let name = text(sysctl, "/name");
        if name.starts_with("net") && !HARMLESS_SYSCTLS.contains(&name) {
            found.push(Problem::new(at, format!("the sysctl `{name}` could weaken the firewall"), "remove it"));
        }
    }
    found.extend(user_clash(pod, "/spec"));
    found.extend(dns(pod, resolvers));
    for (at, container) in others(pod) {
        found.extend(privileges(container, &at));
        found.extend(user_clash(pod, &at));
        found.extend(clashes(container, &at));
    }
    found.extend(token_leaks(pod));
    found
}

fn user_clash(pod: &Value, at: &str) -> Option<Problem> {
    let at = format!("{at}/securityContext/runAsUser");
    let message = format!("the user {} is the sidecar's", sidecar::USER);
    (*pod.pointer(&at)? == sidecar::USER).then(|| Problem::new(at, message, "run as another user"))
}

/// The sidecar asks the pod's nameservers, and opens the addresses that they answer with.
pub(crate) fn dns(pod: &Value, resolvers: &[IpAddr]) -> Vec<Problem> {
    let mut found = Vec::new();
    for (at, server) in items(pod, "/spec/dnsConfig/nameservers") {
        if !resolvers.iter().any(|known| text(server, "").parse() == Ok(*known)) {
            let help = "remove it, or list it under `dns.addresses` in the profile";
            found.push(Problem::new(at, "this nameserver would decide which addresses the allowed names open", help));
        }
    }
    // Kubernetes copies options into resolv.conf unchecked, so one with a line break could add a nameserver.
    let is_word = |word: &str| word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_:.-".contains(&byte));
    for (at, option) in items(pod, "/spec/dnsConfig/options") {
        if !is_word(text(option, "/name")) || !is_word(text(option, "/value")) {
            found.push(Problem::new(at, "this is not a resolver option", "use letters, digits, `_`, `:`, `.` and `-`"));
        }
    }
    found
}

/// An entry of `capabilities.add`, in capitals and with no `CAP_`.
pub(super) fn capability(added: &Value) -> String {
    let name = text(added, "").to_ascii_uppercase();
    name.strip_prefix("CAP_").unwrap_or(&name).to_owned()
}

fn privileges(container: &Value, at: &str) -> Vec<Problem> {
    let mut found = Vec::new();
    if is_set(container, "/securityContext/privileged") {
        let message = "a privileged container could remove the firewall";
        found.push(Problem::new(format!("{at}/securityContext/privileged"), message, "remove `privileged`"));
    }
    for (item, added) in items(container, "/securityContext/capabilities/add") {
        let name = capability(added);
        if FORBIDDEN_CAPABILITIES.contains(&name.as_str()) {
            let message = format!("with the capability {name}, a container could get round the firewall");
            found.push(Problem::new(format!("{at}{item}"), message, "remove it"));
        }
    }
    found
}

fn clashes(container: &Value, at: &str) -> Vec<Problem> {
    let mut found = Vec::new();
    for key in ["name", "targetContainerName"].iter().filter(|key| text(container, &format!("/{key}")) == NAME) {
        found.push(Problem::new(format!("{at}/{key}"), format!("`{NAME}` is the sidecar's name"), "use another"));
    }
    for (item, port) in items(container, "/ports") {
        if let Some(port) = sidecar::PORTS.iter().find(|ours| port.get("containerPort").is_some_and(|it| it == **ours))
        {
            let message = format!("the sidecar listens on port {port}");
            found.push(Problem::new(format!("{at}{item}/containerPort"), message, "use another port"));
        }
    }
    for (item, mount) in items(container, "/volumeMounts") {
        if [POLICY_VOLUME, TOKEN_VOLUME].contains(&text(mount, "/name")) || is_secret_volume(text(mount, "/name")) {
            let message = format!("only the sidecar may mount the volume `{}`", text(mount, "/name"));
            found.push(Problem::new(format!("{at}{item}/name"), message, "remove the mount, or rename your volume"));
        }
    }
    found
}

fn token_leaks(pod: &Value) -> Vec<Problem> {
    let Some(volume) = list(pod, "/spec/volumes").iter().find(|volume| is_token(volume)) else { return Vec::new() };
    token_uses(pod, text(volume, "/secret/secretName"))
}

pub(super) fn token_uses(pod: &Value, secret: &str) -> Vec<Problem> {
    let message = "with the sidecar's token, the workload could rewrite its own policy";
    uses(pod, secret).map(|at| Problem::new(at, message, "keep the token in a Secret of its own")).collect()
}

/// Where a workload uses a Secret that is for the sidecar or the gateway alone, other than the token's.
pub(crate) fn secret_leaks(pod: &Value, settings: &Settings) -> Vec<Problem> {
    let mut found = Vec::new();
    let mut refuse = |secret: &str, message: &str| {
        found.extend(uses(pod, secret).map(|at| Problem::new(at, message, "keep that value in a Secret of its own")));
    };
    if let Some(secret) = settings.auth_secret() {
        refuse(secret, "this Secret logs in to the company's proxy, and is not for the workload");
    }
    let mounted = list(pod, "/spec/volumes").iter().filter(|volume| is_secret_volume(text(volume, "/name")));
    let mounted = mounted.filter_map(|volume| volume.pointer("/secret/secretName")?.as_str());
    for secret in settings.decryption.iter().flat_map(Decryption::secrets).chain(mounted).collect::<BTreeSet<_>>() {
        refuse(secret, "this Secret holds a credential or the authority, which the workload must never have");
    }
    found
}

fn is_token(volume: &Value) -> bool {
    text(volume, "/name") == TOKEN_VOLUME
}

/// Every place but the sidecar's own that names a Secret.
fn uses(pod: &Value, secret: &str) -> impl Iterator<Item = String> {
    let below = |at: String, field: &'static str| items(pod, &at).into_iter().map(move |(at, _)| at + field);
    let mut places = Vec::new();
    let containers = others(pod);
    let is_the_sidecars = |volume: &Value| {
        let name = text(volume, "/name");
        let mut mounts = containers.iter().flat_map(|(_, container)| list(container, "/volumeMounts"));
        (is_token(volume) || is_secret_volume(name)) && mounts.all(|mount| text(mount, "/name") != name)
    };
    for (at, _) in items(pod, "/spec/volumes").into_iter().filter(|(_, volume)| !is_the_sidecars(volume)) {
        places.extend(below(format!("{at}/projected/sources"), "/secret/name"));
        places.push(at + "/secret/secretName");
    }
    for (at, _) in others(pod) {
        places.extend(below(format!("{at}/env"), "/valueFrom/secretKeyRef/name"));
        places.extend(below(format!("{at}/envFrom"), "/secretRef/name"));
    }
    places.into_iter().filter(move |at| pod.pointer(at).is_some_and(|name| name == secret))
}
