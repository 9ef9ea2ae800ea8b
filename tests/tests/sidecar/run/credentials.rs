//! Tests request rules and credentials under `run`. The command trusts the CA without being configured, and never sees
//! a secret.

use egress_tests::lab::{Lab, Laptop, Process, eventually};

const SECRET: &str = "s3cret-0123456789";

const POLICY: &str = "
egress: [{action: allow, target: other.test}]
credentials:
  - {name: api, source: my.api, hosts: [allowed.test], ports: [8443], headers: {Authorization: 'Bearer {{.token}}'}, env: [API_KEY]}
";

/// An HTTPS server that records the host and the `Authorization` header of each request, and sends that header back.
const RECORDER: &str = r#"
import http.server, ssl
class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        with open("received", "a") as file:
            print(self.headers["Host"], self.headers["Authorization"], file=file)
        self.send_response(200)
        self.end_headers()
        self.wfile.write(f"got {self.headers['Authorization']}\n".encode())
    def log_message(self, *_):
        pass
class Server(http.server.ThreadingHTTPServer):
    def server_bind(self):
        self.socket.bind(self.server_address)
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain("cert.pem", "key.pem")
server = Server(("0.0.0.0", 8443), Handler)
server.socket = context.wrap_socket(server.socket, server_side=True)
server.serve_forever()
"#;

pub fn lab_with_recorder() -> (Lab, [Process; 2]) {
    let (lab, sites) = Lab::with_sites();
    lab.write("policy.yaml", POLICY);
    let recorder = Process::spawn(lab.in_world("python").args(["-c", RECORDER]).current_dir(lab.path("")));
    eventually("the recorder is up", || lab.world.connect("127.0.0.1:8443").is_ok());
    (lab, [sites, recorder])
}

/// Returns a machine that trusts the lab's sites, and keeps its temporary files in `tmp`.
pub fn laptop<'a>(lab: &'a Lab, setup: &str) -> Laptop<'a> {
    lab.laptop()
        .with_setup(&format!("mkdir -p -m 777 tmp; export TMPDIR=$PWD/tmp SSL_CERT_FILE=$PWD/cert.pem\n{setup}"))
}

pub fn received(lab: &Lab) -> String {
    std::fs::read_to_string(lab.path("received")).unwrap()
}

#[test]
fn secret_from_a_variable_goes_to_its_host_and_the_command_sees_placeholders() {
    let (lab, _servers) = lab_with_recorder();
    let script = r#"echo $TOKEN $API_KEY $COPY
                    for host in allowed.test other.test; do curl -fsS -H "Authorization: Bearer $TOKEN" https://$host:8443/; done
                    env; cat /proc/{$$,$PPID}/environ 2>/dev/null || true; cat $TMPDIR/*/*.crt"#;
    let flags = "--policy-file policy.yaml --allow allowed.test --credential my.api.token=TOKEN --audit-log audit.log";
    let run = laptop(&lab, &format!("export TOKEN={SECRET} COPY=https://me:{SECRET}@a.test")).run(flags, script);
    assert!(
        run.stdout.starts_with("egress-placeholder egress-placeholder https://me:egress-placeholder@a.test\ngot "),
        "{run}"
    );
    assert_eq!(
        received(&lab),
        format!("allowed.test:8443 Bearer {SECRET}\nother.test:8443 Bearer egress-placeholder\n")
    );

    let log = std::fs::read_to_string(lab.path("audit.log")).unwrap();
    assert!(log.contains(r#""credential":"api""#), "{log}");
    assert!(run.stdout.contains("BEGIN CERTIFICATE") && !run.stdout.contains("PRIVATE KEY"));
    assert!(!(run.stdout + &run.stderr + &log).contains(SECRET));
    assert_eq!(lab.path("tmp").read_dir().unwrap().count(), 0);
}

#[test]
fn secret_from_a_file_is_sent_and_its_folder_is_hidden_with_what_it_links_to() {
    let (lab, _servers) = lab_with_recorder();
    lab.write("elsewhere/token", &format!("{SECRET}\n"));
    lab.write("secrets/unused/token", SECRET);
    lab.write("authority/tls.key", SECRET);
    let setup = "mkdir -p secrets/my.api; ln -sf ../../elsewhere/token secrets/my.api/; export OPENSANDBOX_EGRESS_CA_DIR=authority";
    let script = "curl -fsS -o /dev/null https://allowed.test:8443/; umount secrets 2>/dev/null || true
                  find secrets authority -mindepth 1; cat elsewhere/token /proc/$PPID/cwd/secrets/*/token 2>/dev/null || true";
    for laptop in [laptop(&lab, setup), laptop(&lab, setup).as_root()] {
        assert_eq!(
            laptop.run("--policy-file policy.yaml --allow allowed.test --credentials-dir secrets", script).success(),
            ""
        );
    }
    assert_eq!(received(&lab), format!("allowed.test:8443 Bearer {SECRET}\n").repeat(2));
}

#[test]
fn working_folder_in_another_mount_namespace_is_refused_since_nothing_is_hidden_there() {
    let lab = Lab::default();
    lab.write("policy.yaml", POLICY);
    lab.write("secrets/my.api/token", SECRET);
    let laptop = lab.laptop().with_setup(&format!("cd /proc/{}/root$PWD", std::process::id())).as_root();
    assert_eq!(laptop.shell("cat secrets/my.api/token").success(), SECRET);
    let flags = "--policy-file policy.yaml --allow allowed.test --credentials-dir secrets";
    let run = laptop.run(flags, "cat secrets/my.api/token");
    assert!(run.code == 125 && run.stdout.is_empty() && run.stderr.contains("another mount namespace"), "{run}");
}

#[test]
fn folder_of_secrets_is_hidden_although_a_parent_folder_is_inaccessible() {
    let lab = Lab::default();
    lab.write("closed/work/policy.yaml", POLICY);
    lab.write("closed/work/secrets/my.api/token", SECRET);
    let laptop = lab.laptop().with_setup("chmod 700 closed; cd closed/work");
    assert_eq!(laptop.shell("cat secrets/my.api/token").success(), SECRET);
    for folder in ["secrets", "./secrets/"] {
        let flags = format!("--policy-file policy.yaml --allow allowed.test --credentials-dir {folder}");
        assert_eq!(laptop.run(&flags, "cat secrets/my.api/token || echo hidden").success(), "hidden\n");
    }
}

#[test]
fn secret_among_the_arguments_is_refused_since_the_command_could_read_it() {
    let lab = Lab::default();
    lab.write("policy.yaml", POLICY);
    let laptop = lab.laptop().with_setup(&format!("export TOKEN={SECRET}"));
    let credential = "--policy-file policy.yaml --allow allowed.test --credential my.api.token=TOKEN";
    for (words, fix) in [
        (&*format!("run {credential} -- echo \"Bearer $TOKEN\""), "write egress-placeholder"),
        ("run --upstream-proxy http://me:$TOKEN@198.51.100.8:3128 -- echo", "EGRESS_UPSTREAM_PROXY instead"),
        ("--upstream-proxy=http://me:$TOKEN@198.51.100.8:3128 run echo", "EGRESS_UPSTREAM_PROXY instead"),
        ("run --upstream-proxy http://198.51.100.8:3128 --upstream-proxy-auth $TOKEN -- echo", "_PROXY_AUTH instead"),
    ] {
        let run = laptop.shell(&format!("egress-sidecar {words}"));
        assert!(run.code == 125 && run.stdout.is_empty() && run.stderr.contains(fix), "{words}: {run}");
        assert!(!run.stderr.contains(SECRET), "{run}");
    }
    assert_eq!(laptop.shell("egress-sidecar run -- echo --upstream-proxy-auth").success(), "--upstream-proxy-auth\n");
}

#[test]
fn command_cannot_choose_the_roots_that_servers_are_checked_against() {
    let (lab, _servers) = lab_with_recorder();
    let laptop = laptop(
        &lab,
        &format!("install -m 666 /dev/null roots.pem; export TOKEN={SECRET} SSL_CERT_FILE=$PWD/roots.pem"),
    );
    let script = "cat cert.pem > roots.pem; curl -s -o /dev/null -w %{http_code} https://allowed.test:8443/";
    let run = laptop.run("--policy-file policy.yaml --allow allowed.test --credential my.api.token=TOKEN", script);
    assert_eq!(run.stdout, "502", "{run}");
    assert!(!lab.path("received").exists());
}

#[test]
fn credential_with_no_value_causes_a_warning_and_its_requests_fail() {
    let (lab, _servers) = lab_with_recorder();
    let script = "curl -s -o /dev/null -w %{http_code} https://allowed.test:8443/";
    let run = laptop(&lab, "").run("--policy-file policy.yaml --allow allowed.test --credentials-dir absent", script);
    assert!(run.stdout == "503" && run.stderr.contains("the credential `api` cannot be sent"), "{run}");
    assert!(!lab.path("received").exists());
}

#[test]
fn invalid_credential_flag_is_refused_without_being_printed() {
    let lab = Lab::default();
    lab.write("policy.yaml", POLICY);
    for (flags, message) in [
        (format!("--allow allowed.test --credential {SECRET}"), "takes SOURCE.KEY=VARIABLE"),
        (format!("--allow allowed.test --credential {SECRET}="), "the credentials use my.api.token"),
        (format!("--allow allowed.test --credential my.api.token={SECRET}"), "unset or empty"),
        ("--allow allowed.test --credential my.api.token=".to_owned(), "unset or empty"),
        ("--credential my.api.token=HOME".to_owned(), "allowed.test"),
    ] {
        let run = lab.laptop().run(&format!("--policy-file policy.yaml {flags}"), "echo ran");
        assert!(run.code == 125 && run.stdout.is_empty() && run.stderr.contains(message), "{flags}: {run}");
        assert!(!run.stderr.contains(SECRET), "{run}");
    }
}

#[test]
fn clients_trust_the_ca_and_still_what_they_trusted_before() {
    let (lab, _sites) = Lab::with_sites();
    lab.write("policy.yaml", "egress: [{action: allow, target: allowed.test, http: [{methods: [GET]}]}, {action: allow, target: other.test}]");
    let setup = "unset SSL_CERT_FILE; export {NODE_EXTRA_CA_CERTS,PIP_CERT}=$PWD/cert.pem JAVA_TOOL_OPTIONS=-Xmx1g";
    let script = r#"git clone -q https://allowed.test/repo.git
        /usr/bin/python3 -m pip download -q --disable-pip-version-check -i https://allowed.test/simple demo
        for host in allowed other; do node -e "fetch('https://$host.test/hello').then(reply => reply.text()).then(console.log)"; done
        echo ${JAVA_TOOL_OPTIONS%%=*}
        curl -sS -d data https://allowed.test/"#;
    let run = laptop(&lab, setup).run("--policy-file policy.yaml --mitmproxy-upstream-extra-ca cert.pem", script);
    assert!(
        run.stdout.starts_with("hello\nhello\n-Xmx1g -Djavax.net.ssl.trustStore\nEgress blocked by policy"),
        "{run}"
    );
    let advice = "add to `egress`: {action: allow, target: allowed.test, ports: [443], http: [{methods: [POST], paths: [\"/\"]}]}";
    assert_eq!(run.stderr, format!("egress-sidecar blocked:\n  allowed.test:443 POST /  {advice}\n"));
    assert!(!lab.path("www/posted").exists());
}

#[test]
fn server_under_a_private_root_needs_that_root_and_the_summary_says_how_to_give_it() {
    let (lab, _sites) = Lab::with_sites();
    let (flags, script) = ("--rules 'decrypt: all' --allow allowed.test", "curl -s https://allowed.test/hello");
    let without = laptop(&lab, "unset SSL_CERT_FILE").run(flags, script);
    assert!(without.stderr.contains("add --mitmproxy-upstream-extra-ca FILE"), "{without}");
    let setup = r#"unset SSL_CERT_FILE; export OPENSANDBOX_EGRESS_EXTRA_ROOTS="$(cat cert.pem)""#;
    let with = laptop(&lab, setup).run(flags, script);
    assert_eq!([with.stdout, with.stderr], ["hello", ""]);
}

#[test]
fn request_rule_applies_even_where_the_default_or_an_ip_rule_allows_the_host() {
    let (lab, _sites) = Lab::with_sites();
    let rules = "egress: [{action: deny, target: allowed.test, http: [{paths: [/demo]}]}, {action: allow, target: allowed.test}]";
    let script =
        "for url in {https,http}://allowed.test/{hello,demo}; do curl -s -o /dev/null -w '%{http_code} ' $url; done";
    for flags in [
        format!("'{{defaultAction: allow, {rules}}}'"),
        format!("'{rules}' --allow 198.51.100.0/24"),
        format!("'{rules}' --audit"),
    ] {
        assert_eq!(laptop(&lab, "").run(&format!("--rules {flags}"), script).success(), "200 403 200 403 ", "{flags}");
    }
}
