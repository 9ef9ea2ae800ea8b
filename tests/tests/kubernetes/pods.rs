//! Provides a plain pod, and the edits that make it unsafe, which `inject`, `audit` and admission must all reject.

use egress_tests::programs::{Run, compile, root};
use serde_json::{Value, json};

pub fn workload(name: &str) -> String {
    std::fs::read_to_string(root().join("tests/workloads").join(name)).unwrap()
}

/// Injects the policy `agent`.
pub fn inject(flags: &[&str], workloads: &str) -> Run {
    compile(&[&["inject", "--policy", "examples/policy.json"], flags].concat(), workloads)
}

pub fn plain() -> Value {
    let spec = json!({
        "initContainers": [{"name": "prepare", "image": "agent"}],
        "containers": [{"name": "agent", "image": "agent"}],
    });
    json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "agent"}, "spec": spec})
}

pub fn injected(flags: &[&str], pod: &Value) -> Value {
    let list = inject(&[flags, &["-o", "json"]].concat(), &pod.to_string()).success();
    serde_json::from_str::<Value>(&list).unwrap()["items"][3].clone()
}

/// Sets the value at a path, or with null removes it. In a list, `-` appends and `$` is the last item.
pub fn with(object: &Value, path: &str, value: Value) -> Value {
    let (step, rest) = path.split_once('/').map_or((path, None), |(step, rest)| (step, Some(rest)));
    let edit = |old: &Value| rest.map_or(value.clone(), |rest| with(old, rest, value.clone()));
    let mut object = object.clone();
    if step == "-" {
        return object.as_array().into_iter().flatten().cloned().chain([edit(&Value::Null)]).collect();
    } else if let Some(items) = object.as_array_mut() {
        let index = if step == "$" { items.len() - 1 } else { step.parse().unwrap() };
        items[index] = edit(&items[index]);
        items.retain(|item| !item.is_null());
    } else {
        object[step] = edit(&object[step]);
        object.as_object_mut().unwrap().retain(|_, value| !value.is_null());
    }
    object
}

/// Each edit is a path, a value, and some words of the expected message. The sidecar's token is in the Secret `token`.
pub fn unsafe_edits() -> Vec<(String, Value, &'static str)> {
    let of_pod = [
        ("hostNetwork", json!(true), "hostNetwork"),
        ("hostPID", json!(true), "hostPID"),
        ("shareProcessNamespace", json!(true), "shareProcessNamespace"),
        ("runtimeClassName", json!("gvisor"), "gVisor"),
        ("runtimeClassName", json!("runsc-kvm"), "gVisor"),
        ("securityContext/runAsUser", json!(15353), "user 15353"),
        ("securityContext/sysctls/-", json!({"name": "net.ipv4.tcp_fwmark_accept", "value": "1"}), "sysctl"),
        ("securityContext/sysctls/-", json!({"name": "net/ipv4/ip_forward", "value": "1"}), "sysctl"),
        ("dnsConfig/nameservers/-", json!("203.0.113.53"), "nameserver"),
        ("dnsConfig/options/-", json!({"name": "ndots", "value": "1\nnameserver 203.0.113.53"}), "option"),
        ("volumes/-", json!({"name": "copy", "secret": {"secretName": "token"}}), "token"),
        ("volumes/-", json!({"name": "copy", "projected": {"sources": [{"secret": {"name": "token"}}]}}), "token"),
    ];
    let mut of_container = vec![
        ("securityContext/privileged", json!(true), "privileged"),
        ("securityContext/runAsUser", json!(15353), "user 15353"),
        ("volumeMounts/-", json!({"name": "egress-token", "mountPath": "/t"}), "mount"),
        ("volumeMounts/-", json!({"name": "egress-policy", "mountPath": "/p"}), "mount"),
        ("envFrom/-", json!({"secretRef": {"name": "token"}}), "token"),
        ("env/-", json!({"name": "T", "valueFrom": {"secretKeyRef": {"name": "token", "key": "token"}}}), "token"),
    ];
    let capabilities = ["NET_ADMIN", "NET_RAW", "SYS_ADMIN", "SYS_MODULE", "ALL", "all", "CAP_NET_RAW", "net_admin"];
    of_container.extend(capabilities.map(|name| ("securityContext/capabilities/add/-", json!(name), "capability")));
    of_container.extend([15353, 15380, 18080].map(|port| ("ports/-", json!({"containerPort": port}), "listens")));
    let mut edits = Vec::from(of_pod.map(|(path, value, words)| (format!("spec/{path}"), value, words)));
    for list in ["containers", "initContainers"] {
        edits.extend(
            of_container.iter().map(|(path, value, words)| (format!("spec/{list}/$/{path}"), value.clone(), *words)),
        );
    }
    edits
}

/// Returns edits that are similar to the unsafe ones, but must be accepted.
pub fn safe_edits() -> Vec<(&'static str, Value)> {
    vec![
        ("spec/hostNetwork", json!(false)),
        ("spec/runtimeClassName", json!("kata-qemu")),
        ("spec/securityContext", json!({"runAsUser": 1000, "sysctls": [{"name": "net.core.somaxconn", "value": "1"}]})),
        (
            "spec/dnsConfig",
            json!({"options": [{"name": "ndots", "value": "2"}, {"name": "edns0"}], "searches": ["a.test"]}),
        ),
        ("spec/volumes/-", json!({"name": "keys", "secret": {"secretName": "other"}})),
        ("spec/containers/0/securityContext/capabilities", json!({"add": ["NET_BIND_SERVICE"], "drop": ["ALL"]})),
        ("spec/containers/0/securityContext/privileged", json!(false)),
        ("spec/containers/0/ports/-", json!({"containerPort": 8080})),
        ("spec/containers/0/env/-", json!({"name": "token", "value": "token"})),
    ]
}
