//! Real clients, none of which is told of a proxy.

use egress_tests::lab::Lab;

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
    let laptop = lab.laptop().prepared(TRUST);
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
fn git_works_over_ssh_although_roots_settings_look_like_a_strangers() {
    let (lab, _sites) = Lab::with_sites_and_echo_on(&[]);
    let _server = lab.ssh_server();
    let setup = "install -d -o dev mine; install -o dev -m 600 id mine/
                 mkdir -p /etc/ssh/ssh_config.d; echo 'Include /etc/ssh/ssh_config.d/*.conf' > /etc/ssh/ssh_config
                 printf 'StrictHostKeyChecking no\nUserKnownHostsFile /dev/null\nIdentityFile id\n' > /etc/ssh/ssh_config.d/lab.conf";
    let laptop = lab.laptop().prepared(setup);
    // The server refuses a home that others may write.
    std::fs::set_permissions(lab.path(""), std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    let script = "cd mine; git clone -q git@allowed.test:www/repo.git; git -C repo log --format=%s";
    assert_eq!(laptop.run("--allow allowed.test", script).success(), "first\n");
}
