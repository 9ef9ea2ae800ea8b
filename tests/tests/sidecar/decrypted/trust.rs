//! Each kind of client trusts the authority, and still the public roots.

use std::os::unix::fs::PermissionsExt;
use std::time::Instant;

use egress_tests::lab::{Lab, Process, WAIT_LIMIT, eventually};
use egress_tests::programs::{compile_in, root};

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

/// Each client's command, which a URL follows, and the variable without which it does not trust the authority.
const BY_OWN_VARIABLE: [(&str, &str); 4] = [
    ("wget -q -t 1 -T 20 -O /dev/null", "SYSTEM_WGETRC"),
    (
        "download() { /usr/lib/apt/apt-helper -o Acquire::Retries=0 download-file $1 $(mktemp -u); }; download",
        "APT_CONFIG",
    ),
    // Recent versions of Deno read Node's variable too, and older ones do not.
    ("unset NODE_EXTRA_CA_CERTS; deno eval 'await (await fetch(Deno.args[0])).text()'", "DENO_CERT"),
    (
        "echo cafile=$PWD/root.pem >.npmrc; npm view --fetch-retries 0 --no-update-notifier a --registry",
        "NPM_CONFIG_CAFILE",
    ),
];

#[test]
fn clients_with_a_store_of_their_own_need_the_variable_that_they_get() {
    let world = World::new();
    let _sidecar = start(&world, POLICY, "");
    for (client, variable) in BY_OWN_VARIABLE {
        let run = sh(&world, &format!("export TMPDIR=$PWD; {client} https://allowed.test/"));
        assert!(world.logins().contains(&format!("allowed.test {BEARER}")), "{client}: {run}");
let start = Instant::now();
        let run = sh(&world, &format!("export TMPDIR=$PWD; unset {variable}; {client} https://allowed.test/"));
        assert!(run.code != 0 && world.logins().is_empty(), "{client}: {run}");
        assert!(start.elapsed() < WAIT_LIMIT, "{client} timed out instead of rejecting the certificate: {run}");
    }
}

const NODE: &str = "node -e 'for (const url of process.argv.slice(1)) process.stdout.write(await (await fetch(url)).text())' --input-type=module";

#[test]
fn extra_roots_of_the_profile_are_trusted_by_the_sidecar_and_by_clients() {
    let world = World::new();
    world.write("profile.yaml", "{preset: docker, extraRoots: root.pem}");
    world.write("source.yaml", POLICY);
    let objects = compile_in(&world.path(""), &["--profile", "profile.yaml", "-o", "json", "source.yaml"], "").json();
    for (key, text) in objects["items"][2]["data"].as_object().unwrap() {
        world.write(&format!("etc/egress/policy/{key}"), text.as_str().unwrap());
    }
    // In a mount namespace of its own, the sidecar finds the ConfigMap where a pod has it. The overlay hides the
    // lab's `resolv.conf`, which is a mount, so that is copied first.
    let mounted = [
        "unshare",
        "-m",
        "sh",
        "-ec",
        r#"cp /etc/resolv.conf etc/; mount -t overlay -o lowerdir=$PWD/etc:/etc overlay /etc; exec "$@""#,
        "sh",
    ];
    let sidecar = world.start(sidecar_command(&world, POLICY, &mounted, "").env_remove("SSL_CERT_FILE"));
    for client in ["curl -sS", NODE, "wget -q -t 1 -T 20 -O -", "java $CLIENTS/Fetch.java"] {
        assert_eq!(sh(&world, &format!("{client} {URLS}")).success(), "okok", "{client}");
        assert_eq!(world.logins(), [format!("allowed.test {BEARER}"), "other.test none".to_owned()], "{client}");
    }
    drop(sidecar);

    let _without = world.start(sidecar_command(&world, POLICY, &[], "").env_remove("SSL_CERT_FILE"));
    assert_eq!(["https://allowed.test/", "https://other.test/"].map(|url| status(&world, url)), [502, 0]);
}

const NEW_CERTIFICATE: &str = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";

#[test]
fn own_intermediate_authority_is_trusted_with_or_without_its_root() {
    for chain in ["own.crt", "own.crt middle.crt", "own.crt middle.crt top.crt"] {
        let world = World::new();
        let new = format!("{NEW_CERTIFICATE} -addext keyUsage=critical,keyCertSign");
        let make = format!(
            "mkdir ca; {new} -subj /CN=top -keyout top.key -out top.crt
             {new} -subj /CN=middle -CA top.crt -CAkey top.key -keyout middle.key -out middle.crt
             {new} -subj /C=DE/O=Acme/CN=own -CA middle.crt -CAkey middle.key -keyout ca/tls.key -out own.crt \
               -addext 'nameConstraints=critical,permitted;DNS:allowed.test'
             cat {chain} >ca/tls.crt"
        );
        sh(&world, &make).success();
        let _sidecar = start(&world, POLICY, "");
        for client in ["curl -sS", NODE, &format!("python -c '{STRICT_PYTHON}'"), "wget -q -t 1 -T 20 -O -"] {
            assert_eq!(sh(&world, &format!("{client} https://allowed.test/")).success(), "ok", "{chain}: {client}");
        }
        // The authority's constraints stay in force, and a client that has only the root is sent the chain.
        assert_eq!(status(&world, "https://api.shop.test/"), 0, "{chain}");
        assert_eq!(
            status(&world, "--cacert top.crt https://allowed.test/") == 200,
            chain.contains("middle"),
            "{chain}"
        );
    }
}

#[test]
fn self_signed_server_is_trusted_only_if_listed_and_valid_for_its_name() {
    let world = World::new();
    let named = "-subj /CN=site -addext subjectAltName=DNS:allowed.test";
    let expired = "env LD_PRELOAD='/usr/$LIB/faketime/libfaketimeMT.so.1' FAKETIME=-90d";
    let servers = [
        ("", named, true, 200),
        ("", "-subj /CN=allowed.test", true, 200),
        ("", named, false, 502),
        ("", "-subj /CN=allowed.test -addext subjectAltName=DNS:other.test", true, 502),
        ("", "-subj /CN=other.test", true, 502),
        ("", &format!("{named} -addext extendedKeyUsage=clientAuth"), true, 502),
        (expired, named, true, 502),
    ];
    let (mut listed, mut running) = (String::new(), Vec::new());
    for (port, (clock, options, is_listed, _)) in (9000..).zip(servers) {
        sh(&world, &format!("{clock} {NEW_CERTIFICATE} {options} -keyout {port}.key -out {port}.crt")).success();
        let server =
            format!("exec openssl s_server -accept {port} -www -cert {port}.crt -key {port}.key >/dev/null 2>&1");
        running.push(Process::spawn(world.in_world("sh").args(["-c", &server]).current_dir(world.path(""))));
        eventually("the server is up", || world.world.connect(&format!("127.0.0.1:{port}")).is_ok());
        if is_listed {
            listed += &std::fs::read_to_string(world.path(&format!("{port}.crt"))).unwrap();
        }
    }
    world.write("listed.pem", &listed);
    let policy = "egress: [{action: allow, target: allowed.test, ports: [9000-9010], http: [{methods: [GET]}]}]";
    let mut by_variable = sidecar_command(&world, policy, &[], "");
    by_variable.env("OPENSANDBOX_EGRESS_EXTRA_ROOTS", &listed);
    for mut command in [by_variable, sidecar_command(&world, policy, &[], "--mitmproxy-upstream-extra-ca listed.pem")] {
        let _sidecar = world.start(&mut command);
        for (port, server) in (9000..).zip(servers) {
            assert_eq!(status(&world, &format!("https://allowed.test:{port}/")), server.3, "{server:?}");
        }
    }
}

#[test]
fn run_keeps_the_roots_that_each_clients_own_settings_name() {
    let world = World::new();
    std::fs::copy(root().join("tests/clients/Fetch.java"), world.path("Fetch.java")).unwrap();
    let setup = "echo cafile=$PWD/root.pem >.npmrc; echo ca_certificate=$PWD/root.pem >>/etc/wgetrc
        git config --file .gitconfig http.sslCAInfo $PWD/root.pem
        keytool -importcert -noprompt -storetype JKS -keystore own.jks -storepass secret -file root.pem 2>/dev/null
        export JAVA_TOOL_OPTIONS=\"-Djavax.net.ssl.trustStore=$PWD/own.jks -Djavax.net.ssl.trustStorePassword=secret\"
        unset SSL_CERT_FILE";
    let script = "for client in 'wget -q -t 1 -T 20 -O /dev/null' 'git ls-remote' 'java Fetch.java' \
          'npm view --fetch-retries 0 --no-update-notifier a --registry' 'curl -s -m 20'; do
          $client https://other.test/${client%% *}/ || true
        done
        java Fetch.java https://allowed.test/decrypted/ || true";
    let policy = "egress: [{action: allow, target: allowed.test, http: [{methods: [POST]}]}, {action: allow, target: other.test}]";
    let run = world.laptop().prepared(setup).run(&format!("--rules '{policy}'"), script);
    let received = world.received();
    let mut clients: Vec<_> = received.iter().filter_map(|it| it["url"].as_str()?.split('/').nth(1)).collect();
    clients.dedup();
    // curl never trusted that root, and gains it from no other client.
    assert_eq!(clients, ["wget", "git", "java", "npm"], "{run}");
    assert!(run.stderr.contains("403") || run.stdout.contains("Egress blocked by policy"), "{run}");
}

#[test]
fn run_adds_to_the_store_that_javas_last_options_name() {
    let world = World::new();
    std::fs::copy(root().join("tests/clients/Fetch.java"), world.path("Fetch.java")).unwrap();
    let setup =
        "keytool -importcert -noprompt -storetype JKS -keystore own.jks -storepass secret -file root.pem 2>/dev/null
        export _JAVA_OPTIONS=\"-Djavax.net.ssl.trustStore=$PWD/own.jks -Djavax.net.ssl.trustStorePassword=secret\"
        unset SSL_CERT_FILE";
    let script = "java Fetch.java https://other.test/passed/; java Fetch.java https://allowed.test/decrypted/ || true";
    let policy = "egress: [{action: allow, target: allowed.test, http: [{methods: [POST]}]}, {action: allow, target: other.test}]";
    let run = world.laptop().prepared(setup).run(&format!("--rules '{policy}'"), script);
    assert_eq!(world.received().len(), 1, "{run}");
    assert!(run.stderr.contains("403") || run.stdout.contains("Egress blocked by policy"), "{run}");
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
    assert_eq!(
        sh(&world, "ls trust; ! grep -r PRIVATE trust").success(),
        "apt.conf\nbundle.crt\nca.crt\nphp.ini\ntruststore.jks\nwgetrc\n"
    );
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
    let line = sidecar.expect_audit(serde_json::json!({"reason": "client-handshake-failed"}));
    assert!(line["rule"].as_str().unwrap().contains("must trust the authority"), "{line}");
}
