//! The CEL that enforces Pod Security's `baseline` level, with an exception for the sidecar's NET_ADMIN.
//!
//! A namespace that runs the sidecar must be at the level `privileged`, at which Pod Security itself checks nothing.

use crate::format::cel::{all_containers, strings};
use crate::spec::container::SIDECAR_NAME;
use crate::spec::names::SIDECAR_LABEL;

/// These lists are those of the Pod Security Standards in Kubernetes 1.34.
const CAPABILITIES: [&str; 13] = [
    "AUDIT_WRITE",
    "CHOWN",
    "DAC_OVERRIDE",
    "FOWNER",
    "FSETID",
    "KILL",
    "MKNOD",
    "NET_BIND_SERVICE",
    "SETFCAP",
    "SETGID",
    "SETPCAP",
    "SETUID",
    "SYS_CHROOT",
];
const SYSCTLS: [&str; 12] = [
    "kernel.shm_rmid_forced",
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
const SELINUX_TYPES: [&str; 5] = ["", "container_t", "container_init_t", "container_kvm_t", "container_engine_t"];
const APPARMOR_ANNOTATIONS: &str = "container.apparmor.security.beta.kubernetes.io/";
const HANDLERS: [&str; 5] =
    ["livenessProbe", "readinessProbe", "startupProbe", "lifecycle.?postStart", "lifecycle.?preStop"];

/// Only new pods and changed images are validated. As with Pod Security, a pod that is older than the namespace's label
/// can therefore still be annotated, scheduled and deleted.
pub(super) fn conditions() -> [(&'static str, String); 1] {
    let images = |pod: &str| {
        let lists = ["containers", "initContainers", "ephemeralContainers"];
        let images = lists.map(|list| format!("dyn({pod}.spec).?{list}.orValue([]).map(c, c.?image.orValue(''))"));
        format!("[{}]", images.join(",\n "))
    };
    [("changed", format!("oldObject == null ||\n{} !=\n{}", images("object"), images("oldObject")))]
}

pub(super) fn variables() -> Vec<(&'static str, String)> {
    let containers = "variables.pod.?initContainers.orValue([]) + variables.pod.containers +\n\
                      variables.pod.?ephemeralContainers.orValue([])";
    let contexts =
        "([variables.pod] + variables.containers).filter(c, has(c.securityContext)).map(c, c.securityContext)";
    vec![
        ("pod", "dyn(object.spec)".to_owned()),
        ("containers", containers.to_owned()),
        ("contexts", contexts.to_owned()),
        // The validating policy for this label ensures that the container is the unaltered sidecar.
        (
            "hasSidecar",
            format!(
                "object.metadata.?labels[?'{SIDECAR_LABEL}'].hasValue() &&\n\
                 size(variables.pod.?initContainers.orValue([])) > 0 && \
                 variables.pod.initContainers[0].name == '{SIDECAR_NAME}'"
            ),
        ),
    ]
}

pub(super) fn validations() -> Vec<(String, String)> {
    let capabilities = format!(
        "c.?securityContext.?capabilities.?add.orValue([]).all(a, a in {} ||\n    \
         a == 'NET_ADMIN' && c.name == '{SIDECAR_NAME}' && variables.hasSidecar)",
        strings(CAPABILITIES)
    );
    let hosts = HANDLERS.map(|handler| {
        format!("c.?{handler}.?httpGet.?host.orValue('') == '' && c.?{handler}.?tcpSocket.?host.orValue('') == ''")
    });
    let selinux = [
        &format!("c.?seLinuxOptions.?type.orValue('') in {}", strings(SELINUX_TYPES)),
        "c.?seLinuxOptions.?user.orValue('') == ''",
        "c.?seLinuxOptions.?role.orValue('') == ''",
    ];
    let apparmor = format!(
        "{} &&\n(!has(object.metadata.annotations) || object.metadata.annotations.all(k,\n  \
         !k.startsWith('{APPARMOR_ANNOTATIONS}') ||\n  \
         object.metadata.annotations[k] in ['', 'runtime/default'] || \
         object.metadata.annotations[k].startsWith('localhost/')))",
        all_containers("contexts", &["c.?appArmorProfile.?type.orValue('') != 'Unconfined'"])
    );
    let namespaces = ["hostNetwork", "hostPID", "hostIPC"].map(|key| format!("!variables.pod.?{key}.orValue(false)"));
    let rules = [
        ("hostNetwork, hostPID and hostIPC", namespaces.join(" &&\n")),
        ("privileged containers", all_containers("contexts", &["!c.?privileged.orValue(false)"])),
        ("hostProcess", all_containers("contexts", &["!c.?windowsOptions.?hostProcess.orValue(false)"])),
        ("capabilities beyond a runtime's defaults", all_containers("containers", &[&capabilities])),
        ("hostPath volumes", "variables.pod.?volumes.orValue([]).all(v, !has(v.hostPath))".to_owned()),
        ("hostPort", all_containers("containers", &["c.?ports.orValue([]).all(p, p.?hostPort.orValue(0) == 0)"])),
        ("a host in a probe or a lifecycle hook", all_containers("containers", &hosts.each_ref().map(String::as_str))),
        ("an unconfined AppArmor profile", apparmor),
        ("an SELinux user, role or custom type", all_containers("contexts", &selinux)),
        ("an unmasked procMount", all_containers("contexts", &["c.?procMount.orValue('Default') == 'Default'"])),
        (
            "an unconfined seccomp profile",
            all_containers("contexts", &["c.?seccompProfile.?type.orValue('') != 'Unconfined'"]),
        ),
        (
            "unsafe sysctls",
            format!("variables.pod.?securityContext.?sysctls.orValue([]).all(s, s.name in\n  {})", strings(SYSCTLS)),
        ),
    ];
    rules.into_iter().map(|(what, rule)| (format!("Pod Security's baseline level forbids {what}"), rule)).collect()
}
