//! Tests that each kind of client trusts the sidecar's CA, and still trusts the public root CAs.

use std::os::unix::fs::PermissionsExt;
use std::time::Instant;

use egress_tests::lab::{Lab, Process, WAIT_LIMIT, eventually};
use egress_tests::programs::{compile_in, root};

use super::{BEARER, OriginLab, POLICY, sh, sidecar_command, start, status};

const URLS: &str = "https://allowed.test/ https://other.test/";
const STRICT_PYTHON: &str = "
import ssl, sys, urllib.request
context = ssl.create_default_context()
context.verify_flags |= ssl.VERIFY_X509_STRICT
for url in sys.argv[1:]:
    print(urllib.request.urlopen(url, context=context).read().decode(), end=str())";

#[test]
fn clients_reach_a_decrypted_host_and_one_that_is_passed_through() {
    let lab = OriginLab::new();
    let _sidecar = start(&lab, POLICY, "");
    for client in [
        "curl -sS".to_owned(),
        format!("python -c '{STRICT_PYTHON}'"),
        "java $CLIENTS/Fetch.java".to_owned(),
        "CGO_ENABLED=0 go run $CLIENTS/fetch.go".to_owned(),
    ] {
        assert_eq!(sh(&lab, &format!("{client} {URLS}")).success(), "okok", "{client}");
        assert_eq!(lab.authorizations(), [format!("allowed.test {BEARER}"), "other.test none".to_owned()], "{client}");
    }
    // Node uses its built-in root CAs, which do not include the lab's, so it can reach only the decrypted host.
    let fetch = "node -e 'fetch(`https://allowed.test/`).then(reply => reply.text()).then(console.log)'";
    assert_eq!(sh(&lab, fetch).success(), "ok\n");
}

/// Each client's command, to which a URL is appended, and the variable that the client needs to trust the CA.
const CLIENTS_WITH_OWN_STORE: [(&str, &str); 4] = [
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
fn clients_with_their_own_trust_store_need_the_variable_that_they_get() {
    let lab = OriginLab::new();
    let _sidecar = start(&lab, POLICY, "");
    for (client, variable) in CLIENTS_WITH_OWN_STORE {
        let run = sh(&lab, &format!("export TMPDIR=$PWD; {client} https://allowed.test/"));
        assert!(lab.authorizations().contains(&format!("allowed.test {BEARER}")), "{client}: {run}");
        let start = Instant::now();
        let run = sh(&lab, &format!("export TMPDIR=$PWD; unset {variable}; {client} https://allowed.test/"));
        assert!(run.code != 0 && lab.authorizations().is_empty(), "{client}: {run}");
        assert!(start.elapsed() < WAIT_LIMIT, "{client} timed out instead of rejecting the certificate: {run}");
    }
}

const NODE: &str = "node -e 'for (const url of process.argv.slice(1)) process.stdout.write(await (await fetch(url)).text())' --input-type=module";

#[test]
fn extra_roots_of_the_profile_are_trusted_by_the_sidecar_and_by_clients() {
    let lab = OriginLab::new();
    lab.write("profile.yaml", "{preset: docker, extraRoots: root.pem}");
    lab.write("source.yaml", POLICY);
    let objects = compile_in(&lab.path(""), &["--profile", "profile.yaml", "-o", "json", "source.yaml"], "").json();
    for (key, text) in objects["items"][2]["data"].as_object().unwrap() {
        lab.write(&format!("etc/egress/policy/{key}"), text.as_str().unwrap());
    }
    // In a mount namespace of its own, the sidecar finds the ConfigMap at the same path as in a pod. The overlay hides
    // the lab's `resolv.conf`, which is a mount, so that file is copied first.
    let mounted = [
        "unshare",
        "-m",
        "sh",
        "-ec",
        r#"cp /etc/resolv.conf etc/; mount -t overlay -o lowerdir=$PWD/etc:/etc overlay /etc; exec "$@""#,
        "sh",
    ];
    let sidecar = lab.start(sidecar_command(&lab, POLICY, &mounted, "").env_remove("SSL_CERT_FILE"));
    for client in ["curl -sS", NODE, "wget -q -t 1 -T 20 -O -", "java $CLIENTS/Fetch.java"] {
        assert_eq!(sh(&lab, &format!("{client} {URLS}")).success(), "okok", "{client}");
        assert_eq!(lab.authorizations(), [format!("allowed.test {BEARER}"), "other.test none".to_owned()], "{client}");
    }
    drop(sidecar);

    let _without = lab.start(sidecar_command(&lab, POLICY, &[], "").env_remove("SSL_CERT_FILE"));
    assert_eq!(["https://allowed.test/", "https://other.test/"].map(|url| status(&lab, url)), [502, 0]);
}

const NEW_CERTIFICATE: &str = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";

#[test]
fn own_intermediate_ca_is_trusted_with_or_without_its_root() {
    for chain in ["own.crt", "own.crt middle.crt", "own.crt middle.crt top.crt"] {
        let lab = OriginLab::new();
        let new = format!("{NEW_CERTIFICATE} -addext keyUsage=critical,keyCertSign");
        let make = format!(
            "mkdir ca; {new} -subj /CN=top -keyout top.key -out top.crt
             {new} -subj /CN=middle -CA top.crt -CAkey top.key -keyout middle.key -out middle.crt
             {new} -subj /C=DE/O=Acme/CN=own -CA middle.crt -CAkey middle.key -keyout ca/tls.key -out own.crt \
               -addext 'nameConstraints=critical,permitted;DNS:allowed.test'
             cat {chain} >ca/tls.crt"
        );
        sh(&lab, &make).success();
        let _sidecar = start(&lab, POLICY, "");
        for client in ["curl -sS", NODE, &format!("python -c '{STRICT_PYTHON}'"), "wget -q -t 1 -T 20 -O -"] {
            assert_eq!(sh(&lab, &format!("{client} https://allowed.test/")).success(), "ok", "{chain}: {client}");
        }
        // The CA's name constraints still apply, and a client that trusts only the root is sent the chain.
        assert_eq!(status(&lab, "https://api.shop.test/"), 0, "{chain}");
        assert_eq!(status(&lab, "--cacert top.crt https://allowed.test/") == 200, chain.contains("middle"), "{chain}");
    }
}

#[test]
fn self_signed_server_is_trusted_only_if_listed_and_valid_for_its_name() {
    let lab = OriginLab::new();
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
        sh(&lab, &format!("{clock} {NEW_CERTIFICATE} {options} -keyout {port}.key -out {port}.crt")).success();
        let server =
            format!("exec openssl s_server -accept {port} -www -cert {port}.crt -key {port}.key >/dev/null 2>&1");
        running.push(Process::spawn(lab.in_world("sh").args(["-c", &server]).current_dir(lab.path(""))));
        eventually("the server is up", || lab.world.connect(&format!("127.0.0.1:{port}")).is_ok());
        if is_listed {
            listed += &std::fs::read_to_string(lab.path(&format!("{port}.crt"))).unwrap();
        }
    }
    lab.write("listed.pem", &listed);
    let policy = "egress: [{action: allow, target: allowed.test, ports: [9000-9010], http: [{methods: [GET]}]}]";
    let mut by_variable = sidecar_command(&lab, policy, &[], "");
    by_variable.env("OPENSANDBOX_EGRESS_EXTRA_ROOTS", &listed);
    for mut command in [by_variable, sidecar_command(&lab, policy, &[], "--mitmproxy-upstream-extra-ca listed.pem")] {
        let _sidecar = lab.start(&mut command);
        for (port, server) in (9000..).zip(servers) {
            assert_eq!(status(&lab, &format!("https://allowed.test:{port}/")), server.3, "{server:?}");
        }
    }
}

#[test]
fn run_keeps_the_root_cas_from_each_clients_own_settings() {
    let lab = OriginLab::new();
    std::fs::copy(root().join("tests/clients/Fetch.java"), lab.path("Fetch.java")).unwrap();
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
    let run = lab.laptop().with_setup(setup).run(&format!("--rules '{policy}'"), script);
    let received = lab.received();
    let mut clients: Vec<_> =
        received.iter().filter_map(|request| request["url"].as_str()?.split('/').nth(1)).collect();
    clients.dedup();
    // curl never trusted that root CA, and must not gain it from another client's settings.
    assert_eq!(clients, ["wget", "git", "java", "npm"], "{run}");
    assert!(run.stderr.contains("403") || run.stdout.contains("Egress blocked by policy"), "{run}");
}

#[test]
fn run_adds_its_ca_to_the_trust_store_from_the_java_options_that_take_precedence() {
    let lab = OriginLab::new();
    std::fs::copy(root().join("tests/clients/Fetch.java"), lab.path("Fetch.java")).unwrap();
    let setup =
        "keytool -importcert -noprompt -storetype JKS -keystore own.jks -storepass secret -file root.pem 2>/dev/null
        export _JAVA_OPTIONS=\"-Djavax.net.ssl.trustStore=$PWD/own.jks -Djavax.net.ssl.trustStorePassword=secret\"
        unset SSL_CERT_FILE";
    let script = "java Fetch.java https://other.test/passed/; java Fetch.java https://allowed.test/decrypted/ || true";
    let policy = "egress: [{action: allow, target: allowed.test, http: [{methods: [POST]}]}, {action: allow, target: other.test}]";
    let run = lab.laptop().with_setup(setup).run(&format!("--rules '{policy}'"), script);
    assert_eq!(lab.received().len(), 1, "{run}");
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
fn restart_keeps_the_ca() {
    let lab = OriginLab::new();
    let first = start(&lab, POLICY, "");
    std::fs::copy(lab.path("trust/ca.crt"), lab.path("as-first-read.crt")).unwrap();
    drop(first);
    let _second = start(&lab, POLICY, "");
    assert_eq!(status(&lab, "--cacert as-first-read.crt https://allowed.test/"), 200);
    assert_eq!(lab.path("ca/tls.key").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(
        sh(&lab, "ls trust; ! grep -r PRIVATE trust").success(),
        "apt.conf\nbundle.crt\nca.crt\nphp.ini\ntruststore.jks\nwgetrc\n"
    );
}

#[test]
fn own_ca_with_any_common_key_type_is_used() {
    for key in ["rsa:2048", "ec -pkeyopt ec_paramgen_curve:P-384", "ed25519"] {
        let lab = OriginLab::new();
        let subject = "-subj '/C=DE/O=Acme, Inc./CN=Acme' -addext keyUsage=critical,keyCertSign";
        sh(
            &lab,
            &format!("mkdir ca; openssl req -x509 -newkey {key} -nodes {subject} -keyout ca/tls.key -out ca/tls.crt"),
        )
        .success();
        let _sidecar = start(&lab, POLICY, "");
        assert_eq!(status(&lab, "--cacert ca/tls.crt https://allowed.test/"), 200, "{key}");
    }
}

#[test]
fn client_gets_a_slow_key_exchange_only_if_it_has_no_other() {
    let lab = OriginLab::new();
    let _sidecar = start(&lab, POLICY, "");
    for version in ["-tls1_3", "-tls1_2"] {
        for (groups, chosen, hellos) in [
            ("X25519:P-256:P-384", "X25519", 1),
            ("P-256:P-384", "prime256v1", 1),
            ("P-384", "secp384r1", 1),
            ("P-384:P-256", "prime256v1", if version == "-tls1_3" { 2 } else { 1 }),
        ] {
            // Before TLS 1.3, the groups also restrict which certificates a client accepts.
            if (version, groups) == ("-tls1_2", "P-384") {
                continue;
            }
            let client = "openssl s_client -4 -msg -connect allowed.test:443 -servername allowed.test";
            let output = sh(&lab, &format!("{client} {version} -groups {groups} </dev/null")).success();
            let key = output.lines().find(|line| line.starts_with("Server Temp Key")).unwrap();
            assert!(key.contains(chosen), "{version} {groups}: {key}");
            assert!(
                output.contains("Server public key is 256 bit") && output.contains("sigalg: ecdsa-with-SHA256"),
                "{output}"
            );
            assert_eq!(output.matches("ClientHello").count(), hellos, "{version} {groups}");
        }
    }
}

#[test]
fn server_is_offered_a_fast_key_exchange_first_and_may_insist_on_a_slow_one() {
    for (groups, hellos) in [("X25519", 1), ("P-384", 2)] {
        let lab = OriginLab::new();
        let server = format!(
            "exec openssl s_server -accept 9443 -www -msg -msgfile messages -groups {groups} -cert cert.pem -key key.pem"
        );
        let _server =
            Process::spawn(lab.in_world("sh").args(["-c", &format!("{server} >/dev/null")]).current_dir(lab.path("")));
        eventually("the server is up", || lab.world.connect("127.0.0.1:9443").is_ok());
        let _sidecar = start(&lab, POLICY, "");
        assert_eq!(status(&lab, "https://allowed.test:9443/"), 200, "{groups}");
        let output = std::fs::read_to_string(lab.path("messages")).unwrap();
        assert_eq!(output.matches("ClientHello").count(), hellos, "{groups}: {output}");
    }
}

#[test]
fn certificate_is_renewed_before_it_expires() {
    let lab = OriginLab::new();
    let clock = format!("FAKETIME_TIMESTAMP_FILE={}", lab.write("clock", "+0"));
    let faked = [
        "env",
        "LD_PRELOAD=/usr/$LIB/faketime/libfaketimeMT.so.1",
        "FAKETIME_NO_CACHE=1",
        "DONT_FAKE_MONOTONIC=1",
        &clock,
    ];
    let _sidecar = lab.start(&mut sidecar_command(&lab, POLICY, &faked, ""));
    let fetch = || sh(&lab, &format!("'{}' curl -sS https://allowed.test/", faked.join("' '")));
    assert_eq!(fetch().success(), "ok");
    lab.write("clock", "+20d");
    assert_eq!(fetch().success(), "ok");
    // This shows that the clock did move: for a client with the real time, the new certificate is not valid yet.
    assert!(sh(&lab, "curl -sS https://allowed.test/").stderr.contains("not yet valid"));
}

#[test]
fn audit_log_reports_a_client_that_does_not_trust_the_ca() {
    let lab = OriginLab::new();
    let sidecar = start(&lab, POLICY, "");
    assert_eq!(status(&lab, "--cacert root.pem https://allowed.test/"), 0);
    let line = sidecar.expect_audit(serde_json::json!({"reason": "client-handshake-failed"}));
    assert!(line["rule"].as_str().unwrap().contains("must trust the authority"), "{line}");
}
