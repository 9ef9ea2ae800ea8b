//! Tests real clients under `run`. None of them is configured to use a proxy.

use egress_tests::lab::dns::srv_record;
use egress_tests::lab::{Lab, Process};

const TRUST: &str = "export SSL_CERT_FILE=$PWD/cert.pem NODE_EXTRA_CA_CERTS=$PWD/cert.pem PIP_CERT=$PWD/cert.pem GIT_SSL_CAINFO=$PWD/cert.pem";

const CLIENTS: [(&str, &str); 5] = [
    (
        "pip",
        "/usr/bin/python3 -m pip download -q --retries 0 --disable-pip-version-check -i https://$HOST/simple demo; ls demo-1.0-*.whl",
    ),
    (
        "npm",
        "npm install --no-update-notifier --no-audit --fetch-retries 0 --registry https://$HOST --prefix app demo >/dev/null; ls app/node_modules",
    ),
    ("git", "git clone -q https://$HOST/repo.git clone; git -C clone log --format=%s"),
    ("fetch", "node -e 'fetch(`https://${process.env.HOST}/hello`).then(reply => reply.text()).then(console.log)'"),
    ("a static program", "busybox wget -qO- http://$HOST/hello"),
];

#[test]
fn clients_reach_an_allowed_host_and_no_other() {
    let (lab, _sites) = Lab::with_sites();
    let laptop = lab.laptop().with_setup(TRUST);
    let printed = ["demo-1.0-py3-none-any.whl", "demo", "first", "hello", "hello"];
    for ((client, script), printed) in CLIENTS.into_iter().zip(printed) {
        let run =
            |host| laptop.run("--allow allowed.test --allow other.test", &format!("export HOST={host}; {script}"));
        let blocked = run("blocked.test");
        assert!(blocked.code != 0 && blocked.stderr.contains("--allow blocked.test"), "{client}: {blocked}");
        let allowed = run("allowed.test");
        assert_eq!((allowed.code, allowed.stdout.trim(), &*allowed.stderr), (0, printed, ""), "{client}");
    }
}

#[test]
fn git_works_over_ssh_although_roots_files_appear_to_have_another_owner() {
    let (lab, _sites) = Lab::with_sites_and_echo_on(&[]);
    let _server = lab.ssh_server();
    let setup = "install -d -o dev mine; install -o dev -m 600 id mine/
                 mkdir -p /etc/ssh/ssh_config.d; echo 'Include /etc/ssh/ssh_config.d/*.conf' > /etc/ssh/ssh_config
                 printf 'StrictHostKeyChecking no\nUserKnownHostsFile /dev/null\nIdentityFile id\n' > /etc/ssh/ssh_config.d/lab.conf";
    let laptop = lab.laptop().with_setup(setup);
    // The SSH server refuses a home folder that other users may write to.
    std::fs::set_permissions(lab.path(""), std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    let script = "cd mine; git clone -q git@allowed.test:www/repo.git; git -C repo log --format=%s";
    assert_eq!(laptop.run("--allow allowed.test", script).success(), "first\n");
}

/// Returns a script that fetches a repository's index with Debian's apt, which first looks up the mirror's SRV record.
fn apt_update(url: &str) -> String {
    format!(
        "rm -rf apt; mkdir -p apt/lists/partial apt/parts; echo 'deb [trusted=yes] {url}/debian ./' > apt/sources.list
         echo \"Dir::Etc \\\"$PWD/apt\\\"; Dir::State \\\"$PWD/apt\\\"; Dir::Cache \\\"$PWD/apt\\\";\" > apt/config
         mkdir apt/apt.conf.d apt/preferences.d apt/sources.list.d; export APT_CONFIG=$PWD/apt/config
         apt-get -qq -o Acquire::Retries=0 -o Acquire::https::CaInfo=$PWD/cert.pem update --error-on=any
         apt-cache pkgnames lab-"
    )
}

fn lab_with_mirror() -> (Lab, Process) {
    let (lab, sites) = Lab::with_sites();
    lab.write("www/debian/Packages", "Package: lab-demo\nVersion: 1\nArchitecture: all\nFilename: demo.deb\nSize: 1\n");
    // Debian's own mirror has such a record, and it points to another domain.
    lab.resolver.set("_http._tcp.allowed.test", vec![srv_record("_http._tcp.allowed.test", "other.test", 80)]);
    (lab, sites)
}

#[test]
fn apt_needs_only_its_mirrors_domain_and_only_that_is_reported_as_blocked() {
    let (lab, _sites) = lab_with_mirror();
    for scheme in ["http", "https"] {
        let run = |host| lab.laptop().run("--allow allowed.test", &apt_update(&format!("{scheme}://{host}")));
        let allowed = run("allowed.test");
        assert_eq!((allowed.code, &*allowed.stdout, &*allowed.stderr), (0, "lab-demo\n", ""), "{scheme}");
        let blocked = run("blocked.test");
        assert!(
            blocked.stderr.ends_with("egress-sidecar blocked:\n  blocked.test  --allow blocked.test:443\n"),
            "{blocked}"
        );
    }
    assert!(lab.resolver.queried_names().iter().all(|name| name == "allowed.test"));

    let flags = "--allow _http._tcp.allowed.test --allow other.test";
    assert_eq!(lab.laptop().run(flags, &apt_update("http://allowed.test")).success(), "lab-demo\n");
}

#[test]
fn policy_that_is_learned_from_apt_names_the_mirror_and_works() {
    let (lab, _sites) = lab_with_mirror();
    let script = apt_update("http://allowed.test");
    lab.laptop().run("--audit --audit-log audit.log", &script).success();
    let policy = lab.laptop().shell("egress-compile learn audit.log | tee policy.yaml").success();
    let rules: Vec<_> = policy.lines().filter(|line| line.contains("target:")).collect();
    assert!(rules.len() == 1 && rules[0].contains("target: allowed.test, ports: [80]"), "{policy}");
    let run = lab.laptop().run("--policy-file policy.yaml", &script);
    assert_eq!((&*run.stdout, &*run.stderr), ("lab-demo\n", ""));
}
