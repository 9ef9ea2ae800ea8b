//! Each kind of client trusts the authority, and still the public roots.

use std::os::unix::fs::PermissionsExt;

use egress_tests::lab::{Lab, Process, eventually};

use super::{BEARER, POLICY, World, sh, sidecar_command, start, status};

const URLS: &str = "https://allowed.test/ https://other.test/";
const STRICT_PYTHON: &str = "
import ssl, sys, urllib.request
context = ssl.create_default_context()
context.verify_flags |= ssl.VERIFY_X509_STRICT
for url in sys.argv[1:]:
    print(urllib.request.urlopen(url, context=context).read().decode(), end=str())";

#[test]
fn clients_reach_a_decrypted_host_and_a_spliced_one() {
    let world = World::new();
    let _sidecar = start(&world, POLICY, "");
    for client in [
        "curl -sS".to_owned(),
        format!("python -c '{STRICT_PYTHON}'"),
        "java $CLIENTS/Fetch.java".to_owned(),
        "CGO_ENABLED=0 go run $CLIENTS/fetch.go".to_owned(),
    ] {
        assert_eq!(sh(&world, &format!("{client} {URLS}")).success(), "okok", "{client}");
        assert_eq!(world.logins(), [format!("allowed.test {BEARER}"), "other.test none".to_owned()], "{client}");
    }
    // Node keeps its own public roots, of which the lab's is none.
    let fetch = "node -e 'fetch(`https://allowed.test/`).then(reply => reply.text()).then(console.log)'";
    assert_eq!(sh(&world, fetch).success(), "ok\n");
}

#[test]
fn package_managers_install_from_a_decrypted_index() {
    let (lab, _sites) = Lab::with_sites();
    std::fs::copy(lab.path("cert.pem"), lab.path("root.pem")).unwrap();
    let policy = "egress: [{action: allow, target: allowed.test, http: [{methods: [GET, HEAD]}]}, {action: allow, target: other.test}]";
    let _sidecar = start(&lab, policy, "");
    let install = "export PIP_CONFIG_FILE=/dev/null
        pip install -q --disable-pip-version-check --target by-pip -i https://allowed.test/simple demo
        uv pip install -q --no-config --python $(command -v python) --target by-uv -i https://allowed.test/simple demo
        npm install --silent --no-audit --no-update-notifier --prefix by-npm --registry https://allowed.test demo";
    sh(&lab, install).success();
    for installed in ["by-pip/demo-1.0.dist-info", "by-uv/demo-1.0.dist-info", "by-npm/node_modules/demo"] {
        assert!(lab.path(installed).exists(), "{installed}");
    }
}

#[test]
fn restart_keeps_the_authority() {
    let world = World::new();
    let first = start(&world, POLICY, "");
    std::fs::copy(world.path("trust/ca.crt"), world.path("as-first-read.crt")).unwrap();
    drop(first);
    let _second = start(&world, POLICY, "");
    assert_eq!(status(&world, "--cacert as-first-read.crt https://allowed.test/"), 200);
    assert_eq!(world.path("ca/tls.key").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(sh(&world, "ls trust; ! grep -r PRIVATE trust").success(), "bundle.crt\nca.crt\ntruststore.jks\n");
}

#[test]
fn own_authority_of_any_usual_kind_is_used() {
    for key in ["rsa:2048", "ec -pkeyopt ec_paramgen_curve:P-384", "ed25519"] {
        let world = World::new();
        let subject = "-subj '/C=DE/O=Acme, Inc./CN=Acme' -addext keyUsage=critical,keyCertSign";
        sh(
            &world,
            &format!("mkdir ca; openssl req -x509 -newkey {key} -nodes {subject} -keyout ca/tls.key -out ca/tls.crt"),
        )
        .success();
        let _sidecar = start(&world, POLICY, "");
        assert_eq!(status(&world, "--cacert ca/tls.crt https://allowed.test/"), 200, "{key}");
    }
}

#[test]
fn client_gets_a_slow_key_exchange_only_if_it_has_no_other() {
    let world = World::new();
    let _sidecar = start(&world, POLICY, "");
    for version in ["-tls1_3", "-tls1_2"] {
        for (groups, chosen, hellos) in [
            ("X25519:P-256:P-384", "X25519", 1),
            ("P-256:P-384", "prime256v1", 1),
            ("P-384", "secp384r1", 1),
            ("P-384:P-256", "prime256v1", if version == "-tls1_3" { 2 } else { 1 }),
        ] {
            // Before TLS 1.3 the groups also say which certificates a client takes.
            if (version, groups) == ("-tls1_2", "P-384") {
                continue;
            }
            let client = "openssl s_client -4 -msg -connect allowed.test:443 -servername allowed.test";
            let said = sh(&world, &format!("{client} {version} -groups {groups} </dev/null")).success();
            let key = said.lines().find(|line| line.starts_with("Server Temp Key")).unwrap();
            assert!(key.contains(chosen), "{version} {groups}: {key}");
            assert!(
                said.contains("Server public key is 256 bit") && said.contains("sigalg: ecdsa-with-SHA256"),
                "{said}"
            );
            assert_eq!(said.matches("ClientHello").count(), hellos, "{version} {groups}");
        }
    }
}

#[test]
fn server_is_offered_a_fast_key_exchange_first_and_may_insist_on_a_slow_one() {
    for (groups, hellos) in [("X25519", 1), ("P-384", 2)] {
        let world = World::new();
        let server = format!(
            "exec openssl s_server -accept 9443 -www -msg -msgfile said -groups {groups} -cert cert.pem -key key.pem"
        );
        let _server = Process::spawn(
            world.in_world("sh").args(["-c", &format!("{server} >/dev/null")]).current_dir(world.path("")),
        );
        eventually("the server is up", || world.world.connect("127.0.0.1:9443").is_ok());
        let _sidecar = start(&world, POLICY, "");
        assert_eq!(status(&world, "https://allowed.test:9443/"), 200, "{groups}");
        let said = std::fs::read_to_string(world.path("said")).unwrap();
        assert_eq!(said.matches("ClientHello").count(), hellos, "{groups}: {said}");
    }
}

#[test]
fn certificate_is_made_anew_before_it_expires() {
    let world = World::new();
    let clock = format!("FAKETIME_TIMESTAMP_FILE={}", world.write("clock", "+0"));
    let faked = [
        "env",
        "LD_PRELOAD=/usr/$LIB/faketime/libfaketimeMT.so.1",
        "FAKETIME_NO_CACHE=1",
        "DONT_FAKE_MONOTONIC=1",
        &clock,
    ];
    let _sidecar = world.start(&mut sidecar_command(&world, POLICY, &faked, ""));
    let fetch = || sh(&world, &format!("'{}' curl -sS https://allowed.test/", faked.join("' '")));
    assert_eq!(fetch().success(), "ok");
    world.write("clock", "+20d");
    assert_eq!(fetch().success(), "ok");
    // The clock did move: to a client with the true time, the new certificate is not valid yet.
    assert!(sh(&world, "curl -sS https://allowed.test/").stderr.contains("not yet valid"));
}

#[test]
fn client_that_does_not_trust_the_authority_is_named_in_the_log() {
    let world = World::new();
    let sidecar = start(&world, POLICY, "");
    assert_eq!(status(&world, "--cacert root.pem https://allowed.test/"), 0);
    let is_told = |line: &serde_json::Value| line["rule"].as_str().unwrap().contains("must trust the authority");
    egress_tests::lab::eventually("the audit log says why", || sidecar.audit().iter().any(is_told));
}
