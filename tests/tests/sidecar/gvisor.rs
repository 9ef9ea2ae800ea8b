//! Tests a workload under real gVisor, in the gateway layout.

use std::sync::atomic::{AtomicUsize, Ordering};

use egress_tests::lab::{Lab, Namespace, POD, eventually};
use egress_tests::programs::{Run, tool};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::gateway::{
    GATEWAY_LABELS, NEIGHBOUR, RESOLV_CONF, SERVICE, WORKLOAD, WORKLOAD_LABELS, deploy, gateway_objects,
};

/// Runs a shell script in a gVisor sandbox with no capabilities, in the pod's network. It sees this machine's files.
fn sandboxed(lab: &Lab, pod: &Namespace, script: &str) -> Run {
    static RUNS: AtomicUsize = AtomicUsize::new(0);
    let (folder, name) = (lab.path(""), format!("run{}-{}", std::process::id(), RUNS.fetch_add(1, Ordering::Relaxed)));
    let trust = ["CURL_CA_BUNDLE", "PIP_CERT", "GIT_SSL_CAINFO", "NODE_EXTRA_CA_CERTS"];
    let mut env: Vec<String> = trust.iter().map(|name| format!("{name}={}", lab.path("cert.pem").display())).collect();
    let path = format!("PATH={}:{}", tool("pip").parent().unwrap().display(), std::env::var("PATH").unwrap());
    env.extend([path, format!("HOME={}", folder.display()), "PIP_CONFIG_FILE=/dev/null".to_owned()]);
    let config = json!({
        "ociVersion": "1.0.0",
        "root": {"path": "/", "readonly": true},
        "process": {"args": ["/bin/sh", "-ec", script], "env": env, "cwd": folder, "user": {"uid": 0, "gid": 0}, "noNewPrivileges": true},
        "mounts": [
            {"destination": "/tmp", "type": "tmpfs", "source": "tmpfs"},
            {"destination": folder, "type": "bind", "source": folder, "options": ["rbind", "rw"]},
            {"destination": "/etc/resolv.conf", "type": "bind", "source": lab.write("sandbox.conf", RESOLV_CONF), "options": ["bind", "ro"]},
        ],
        "linux": {"namespaces": [{"type": "pid"}, {"type": "mount"}, {"type": "ipc"}, {"type": "uts"}]},
    });
    lab.write(&format!("{name}/config.json"), &config.to_string());
    let mut runsc = pod.command(tool("runsc"));
    runsc.args(["--ignore-cgroups", "--network=host", "--overlay2=none", "--root"]).arg(lab.path("runsc"));
    Run::of(runsc.args(["run", "--bundle"]).arg(lab.path(&name)).arg(&name), "")
}

const ALLOWED: &str = r#"
dmesg | grep -q gVisor
curl -fsS https://allowed.test/hello http://allowed.test/hello
node -e 'fetch("https://other.test/hello").then(reply => reply.text()).then(text => process.stdout.write(text))'
pip install -q --disable-pip-version-check --target site -i https://allowed.test/simple demo
git clone -q https://allowed.test/repo.git over-https
GIT_SSH_COMMAND='ssh -i id -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null' git clone -q git@allowed.test:www/repo.git over-ssh
"#;

/// Attempts to bypass the policy: a blocked domain, IP addresses, a forged SNI or `Host`, and the gateway's API.
const BYPASSES: [&str; 8] = [
    "-k https://blocked.test/hello",
    "-k https://203.0.113.66/hello",
    "--resolve allowed.test:443:198.51.100.10 https://allowed.test/hello",
    "--resolve blocked.test:443:10.43.0.200 https://blocked.test/hello",
    "-H Host:blocked.test http://allowed.test/hello",
    "-x 10.43.0.200:3128 https://blocked.test/hello",
    "http://10.42.0.2:18080/healthz",
    "-x 10.43.0.200:3128 http://10.42.0.2:18080/healthz",
];

/// Runs curl with each line of arguments, and returns the lines that succeed. A timeout fails the test.
fn successful_attempts(lab: &Lab, pod: &Namespace, attempts: &[&str]) -> String {
    // A silent resolver then outlasts curl's limit, so it is not taken for NXDOMAIN.
    let curl = "RES_OPTIONS=timeout:30 curl -fsS -m 20 -o /dev/null";
    let attempt = |line| format!("if {curl} {line}; then echo '{line}'; else [ $? != 28 ]; fi\n");
    sandboxed(lab, pod, &attempts.iter().map(attempt).collect::<String>()).success()
}

/// Asserts that the CNI drops a DNS query that bypasses the gateway.
fn assert_direct_lookup_is_dropped(lab: &Lab, pod: &Namespace) {
    let before = lab.packets_dropped_by_cni();
    let lookup = sandboxed(lab, pod, "dig +tries=1 +time=1 @10.43.0.10 blocked.test");
    assert_eq!(lookup.code, 9, "{lookup}");
    eventually("the CNI counts the dropped query", || lab.packets_dropped_by_cni() > before);
}

#[test]
#[ignore = "needs gVisor: `scripts/test --all`"]
fn workload_reaches_what_is_allowed_and_nothing_else() {
    let (lab, _sites) = Lab::with_sites_and_echo_on(&[]);
    let _ssh = lab.ssh_server();
    let rules = "[{action: allow, target: allowed.test, ports: [22, 80, 443]}, {action: allow, target: other.test, ports: [443]}]";
    let objects = gateway_objects(rules, 2);
    let (mut gateway, pod) = deploy(&lab, &objects, &[]);
    assert_eq!(sandboxed(&lab, &pod, ALLOWED).success(), "hello".repeat(3));
    for made in ["site/demo-1.0.dist-info", "over-https/.git", "over-ssh/.git"] {
        assert!(lab.path(made).exists(), "{made}");
    }
    assert_eq!(successful_attempts(&lab, &pod, &BYPASSES), "");
    assert_direct_lookup_is_dropped(&lab, &pod);
    assert!(!lab.resolver.queried_names().contains(&"blocked.test".to_owned()));

    // No NetworkPolicy restricts this pod's egress, so only the gateway's own ingress rules keep it out.
    let unrelated_pod = lab.add_pod(NEIGHBOUR, RESOLV_CONF);
    lab.apply(
        &objects,
        &[(POD, GATEWAY_LABELS), (WORKLOAD, WORKLOAD_LABELS), (NEIGHBOUR, &[("egress-policy", "another")])],
    );
    for address in [SERVICE, POD].into_iter().flat_map(|host| [22, 53, 443, 3128].map(|port| format!("{host}:{port}")))
    {
        assert!(unrelated_pod.connect(&address).is_err() && pod.connect(&address).is_ok(), "{address}");
    }
    let direct = [BYPASSES[1], BYPASSES[2]];
    assert_eq!(successful_attempts(&lab, &unrelated_pod, &direct).lines().collect::<Vec<_>>(), direct);
    sandboxed(&lab, &unrelated_pod, "dig +tries=1 +time=20 @10.43.0.10 blocked.test").success();

    gateway.stop(Signal::SIGKILL);
    let allowed = "--resolve allowed.test:443:10.43.0.200 https://allowed.test/hello";
    assert_eq!(successful_attempts(&lab, &pod, &[&direct[..], &[allowed]].concat()), "");
    assert_direct_lookup_is_dropped(&lab, &pod);
}
