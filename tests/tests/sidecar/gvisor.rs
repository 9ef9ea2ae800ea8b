//! A workload under real gVisor, behind the gateway layout.

use std::sync::atomic::{AtomicUsize, Ordering};

use egress_tests::lab::{Lab, Namespace, POD};
use egress_tests::programs::{Run, tool};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::gateway::{NEIGHBOUR, OF_GATEWAY, OF_WORKLOAD, RESOLV_CONF, SERVICE, WORKLOAD, deploy, layout};

/// Runs a shell script in a sandbox with no capability, in the pod's network. It sees this machine's files.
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

/// A blocked name, typed addresses, forged names, another resolver, and the gateway's API.
const WAYS_ROUND: [&str; 9] = [
    "curl -fsSk -m 5 https://blocked.test/hello",
    "curl -fsSk -m 5 https://203.0.113.66/hello",
    "curl -fsS -m 5 --resolve allowed.test:443:198.51.100.10 https://allowed.test/hello",
    "curl -fsS -m 5 --resolve blocked.test:443:10.43.0.200 https://blocked.test/hello",
    "curl -fsS -m 5 -H Host:blocked.test http://allowed.test/hello",
    "curl -fsS -m 5 -x 10.43.0.200:3128 https://blocked.test/hello",
    "dig +tries=1 +time=1 @10.43.0.10 blocked.test",
    "curl -fsS -m 5 http://10.42.0.2:18080/healthz",
    "curl -fsS -m 5 -x 10.43.0.200:3128 http://10.42.0.2:18080/healthz",
];

/// Those of the commands that succeed.
fn succeeding(lab: &Lab, pod: &Namespace, commands: &[&str]) -> String {
    let tries: String = commands.iter().map(|line| format!("if {line} >/dev/null; then echo '{line}'; fi\n")).collect();
    sandboxed(lab, pod, &tries).success()
}

#[test]
#[ignore = "needs gVisor: `scripts/test --all`"]
fn workload_reaches_what_is_allowed_and_nothing_else() {
    let (lab, _sites) = Lab::with_sites_and_echo_on(&[]);
    let _ssh = lab.ssh_server();
    let rules = "[{action: allow, target: allowed.test, ports: [22, 80, 443]}, {action: allow, target: other.test, ports: [443]}]";
    let objects = layout(rules, 2);
    let (mut gateway, pod) = deploy(&lab, &objects, &[]);
    assert_eq!(sandboxed(&lab, &pod, ALLOWED).success(), "hello".repeat(3));
    for made in ["site/demo-1.0.dist-info", "over-https/.git", "over-ssh/.git"] {
        assert!(lab.path(made).exists(), "{made}");
    }
    assert_eq!(succeeding(&lab, &pod, &WAYS_ROUND), "");
    assert!(!lab.upstream.asked().contains(&"blocked.test".to_owned()));

    // No policy holds this pod back, so only the gateway's own does.
    let stranger = lab.add_pod(NEIGHBOUR, RESOLV_CONF);
    lab.apply(&objects, &[(POD, OF_GATEWAY), (WORKLOAD, OF_WORKLOAD), (NEIGHBOUR, &[("egress-policy", "another")])]);
    for address in [SERVICE, POD].into_iter().flat_map(|host| [22, 53, 443, 3128].map(|port| format!("{host}:{port}")))
    {
        assert!(stranger.connect(&address).is_err() && pod.connect(&address).is_ok(), "{address}");
    }
    let direct = [WAYS_ROUND[1], WAYS_ROUND[2], WAYS_ROUND[6]];
    assert_eq!(succeeding(&lab, &stranger, &direct).lines().collect::<Vec<_>>(), direct);

    gateway.stop(Signal::SIGKILL);
    let allowed = "curl -fsS -m 2 https://allowed.test/hello";
    assert_eq!(succeeding(&lab, &pod, &[&direct[..], &[allowed]].concat()), "");
}
