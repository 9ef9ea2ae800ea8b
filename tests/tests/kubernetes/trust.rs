//! Tests the profile's `extraRoots` in each command, `ca` with an intermediate CA, and existing Java options.

use std::process::Command;

use egress_tests::apiserver::ApiServer;
use egress_tests::kubectl;
use egress_tests::programs::{Run, Scratch, tool};
use serde_json::{Value, json};

use crate::admission::{create, evaluate};
use crate::audit;
use crate::decryption::WITH_CREDENTIAL;
use crate::gateway_inject::injected;
use crate::pods::{plain, with};

const ANNOTATION: &str = "egress-compile/extra-roots";

/// Creates a folder with two root CAs, an intermediate CA under the first, a profile for each root, and a policy for
/// each layout.
fn files() -> Scratch {
    let scratch = Scratch::with(&[
        ("conf/first.yaml", "{preset: k3s, extraRoots: first.crt}"),
        ("conf/second.yaml", "{preset: k3s, extraRoots: second.crt}"),
        ("sidecar.yaml", WITH_CREDENTIAL),
        ("gateway.yaml", &format!("layout: gateway{WITH_CREDENTIAL}")),
        ("plain.yaml", "[a.test]"),
        ("pod.json", &plain().to_string()),
    ]);
    let script =
        "new() { n=$1; shift; openssl req -x509 -newkey ed25519 -nodes -subj /CN=$n -keyout $n.key -out $n.crt $@; }
        new first; new second; new own -CA first.crt -CAkey first.key";
    Run::of(Command::new("sh").args(["-ec", script]).current_dir(scratch.path().join("conf")), "").success();
    scratch
}

fn read(scratch: &Scratch, name: &str) -> String {
    std::fs::read_to_string(scratch.path().join("conf").join(name)).unwrap()
}

fn inject(scratch: &Scratch, profile: &str, policy: &str) -> Vec<Value> {
    let list = scratch.run(&format!("inject -n sandbox -o json --profile {profile} --policy {policy} pod.json")).json();
    list["items"].as_array().unwrap().clone()
}

#[test]
fn extra_roots_are_in_the_config_map_and_a_change_replaces_the_pods() {
    let scratch = files();
    for (policy, templates) in [("sidecar.yaml", 1), ("gateway.yaml", 2)] {
        let [first, second, none] =
            ["conf/first.yaml", "conf/second.yaml", "k3s"].map(|profile| inject(&scratch, profile, policy));
        assert_eq!(first[2]["data"]["extra-roots.crt"], read(&scratch, "first.crt"));
        assert_eq!(first[2]["data"]["policy.json"], none[2]["data"]["policy.json"]);
        let root_hashes = |objects: &[Value]| -> Vec<Value> {
            let pods = objects.iter().map(|object| object.pointer("/spec/template").unwrap_or(object));
            pods.filter_map(|pod| pod["metadata"]["annotations"].get(ANNOTATION).cloned()).collect()
        };
        assert_eq!([&first, &second, &none].map(|objects| root_hashes(objects).len()), [templates, templates, 0]);
        assert!(root_hashes(&first).iter().all(|hash| !root_hashes(&second).contains(hash)));
        kubectl::validate(&first, "1.37");
        assert_eq!(injected("[a.test]", first.last().unwrap()), injected("[a.test]", &plain()));
    }
    assert_eq!(inject(&scratch, "conf/first.yaml", "plain.yaml"), inject(&scratch, "k3s", "plain.yaml"));
}

#[test]
fn admission_needs_no_change_for_extra_roots() {
    let scratch = files();
    let policies = kubectl::parse(&scratch.run("admission --profile k3s").success());
    let with_sidecar = inject(&scratch, "conf/first.yaml", "sidecar.yaml").pop().unwrap();
    let template = inject(&scratch, "conf/first.yaml", "gateway.yaml")[5]["spec"]["template"].clone();
    let gateway = with(&with(&plain(), "spec", template["spec"].clone()), "metadata", template["metadata"].clone());
    for (policy, pod) in [(&policies[0], with_sidecar), (&policies[2], gateway)] {
        let broken = with(&pod, "spec/hostNetwork", json!(true));
        let verdicts = evaluate(policy, &[create(pod), create(broken)]);
        assert!(verdicts[0].is_empty() && !verdicts[1].is_empty(), "{verdicts:?}");
    }
}

#[test]
#[ignore = "needs an API server"]
fn audit_finds_objects_whose_extra_roots_are_out_of_date() {
    let (scratch, server) = (files(), ApiServer::start());
    server.kubectl(&["create", "namespace", "sandbox"], "").success();
    let path = |name: &str| scratch.path().join(name).display().to_string();
    let apply = |command: &str| {
        let flags = ["apply", "--server-side", "--force-conflicts", "-f", "-"];
        server.kubectl(&flags, &scratch.run(command).success()).success();
    };
    let checks = || -> Vec<String> {
        let found =
            audit::findings(&server, &["-n", "sandbox", "--profile", &path("conf/first.yaml"), &path("gateway.yaml")]);
        let checks = found.iter().map(|finding| finding.split(' ').next().unwrap().to_owned());
        checks.filter(|check| ["drift", "missing-secret", "needs-inject"].contains(&check.as_str())).collect()
    };
    server.kubectl(&["create", "secret", "generic", "keys", "-n", "sandbox", "--from-literal=key=a"], "").success();
    apply("ca -n sandbox --profile conf/first.yaml");
    audit::create(&server, "sandbox", &inject(&scratch, "conf/first.yaml", "gateway.yaml"));
    assert_eq!(checks(), [""; 0]);
    apply("-n sandbox --profile conf/second.yaml gateway.yaml");
    assert_eq!(checks(), ["drift", "missing-secret", "needs-inject"]);
}

#[test]
fn compose_gives_the_roots_to_each_service_that_checks_or_writes_them() {
    let scratch = files();
    for (flags, services) in [("sidecar.yaml", 1), ("gateway.yaml", 2), ("--proxy plain.yaml", 1), ("plain.yaml", 0)] {
        let file = scratch.run(&format!("compose --profile conf/first.yaml {flags}")).success();
        assert_eq!(file.matches("OPENSANDBOX_EGRESS_EXTRA_ROOTS").count(), services, "{flags}");
        assert_eq!(file.matches(read(&scratch, "first.crt").lines().nth(1).unwrap()).count(), services, "{flags}");
    }
}

#[test]
fn ca_adds_the_extra_roots_and_warns_of_an_intermediate_without_its_root() {
    let scratch = files();
    let [own, first, second] = ["own.crt", "first.crt", "second.crt"].map(|name| read(&scratch, name));
    scratch.write("conf/chain.crt", own.clone() + &first);
    for (flags, trusted, warns) in [
        ("conf/chain.crt --profile conf/second.yaml", [&own, &first, &second].as_slice(), false),
        ("conf/chain.crt --profile conf/first.yaml", &[&own, &first], false),
        ("conf/own.crt --profile conf/first.yaml", &[&own, &first], false),
        ("conf/own.crt --profile conf/second.yaml", &[&own, &second], true),
    ] {
        let run = scratch.run(&format!("ca -o json --from {flags}"));
        let (data, trusted) =
            (&run.json()["items"][0]["data"], trusted.iter().map(|pem| pem.as_str()).collect::<String>());
        assert_eq!(data["ca.crt"], trusted, "{flags}");
        assert!(data["bundle.crt"].as_str().unwrap().starts_with(&trusted), "{flags}");
        assert_eq!(data["wgetrc"], "ca_certificate = /var/lib/egress/trust/bundle.crt\n");
        assert_eq!(run.stderr.contains("intermediate CA"), warns, "{flags}: {}", run.stderr);
    }
}

#[test]
fn extra_roots_are_a_file_or_its_text_and_contain_only_certificates() {
    let scratch = files();
    let (certificate, key) = (read(&scratch, "first.crt"), read(&scratch, "first.key"));
    let compile = |value: &str| {
        scratch.write("conf/own.yaml", json!({"preset": "k3s", "extraRoots": value}).to_string());
        scratch.run("--profile conf/own.yaml sidecar.yaml")
    };
    assert_eq!(compile(&certificate).success(), compile("first.crt").success());
    scratch.write("conf/binary.crt", [0x30, 0x82, 0xff, 0]);
    scratch.write("conf/damaged.crt", certificate.replacen("\nMI", "\nAA", 1));
    for (value, expected) in [
        ("absent.crt", "there is no file conf/absent.crt"),
        ("binary.crt", "no certificate in PEM"),
        ("damaged.crt", "damaged certificate"),
        ("first.key", "private key"),
        (&(certificate.clone() + &key), "private key"),
        ("/etc/ssl/certs/ca-certificates.crt", "[limit]"),
    ] {
        let run = compile(value);
        assert!(run.code == 2 && run.stderr.contains(expected), "{run}");
        assert!(!run.stderr.contains(key.lines().nth(1).unwrap()), "{run}");
    }
}

#[test]
fn java_trust_store_that_would_override_the_injected_one_gets_a_warning() {
    let own = json!([{"name": "_JAVA_OPTIONS", "value": "-Djavax.net.ssl.trustStore=/own.jks"}]);
    let pod = with(&plain(), "spec/containers/0/env", own).to_string();
    let run = Scratch::with(&[("sidecar.yaml", WITH_CREDENTIAL), ("pod.json", &pod)])
        .run("inject --policy sidecar.yaml pod.json");
    assert!(run.code == 0 && run.stderr.contains("`_JAVA_OPTIONS` keeps its own value"), "{run}");
}

#[test]
fn java_options_that_inject_cannot_see_still_apply() {
    let from_key =
        json!([{"name": "JAVA_TOOL_OPTIONS", "valueFrom": {"configMapKeyRef": {"name": "java", "key": "a"}}}]);
    let from_map = with(&plain(), "spec/containers/0/envFrom", json!([{"configMapRef": {"name": "java"}}]));
    let with_last = with(&from_map, "spec/containers/0/env", json!([{"name": "_JAVA_OPTIONS", "value": "-Xss1m"}]));
    for pod in [from_map, with_last, with(&plain(), "spec/containers/0/env", from_key)] {
        let once = injected(WITH_CREDENTIAL, &pod);
        // As in the kubelet, the value from `envFrom` is set first, and then the values in `env`.
        let mut java = Command::new(tool("java"));
        java.env_clear().env("JAVA_TOOL_OPTIONS", "-Dfrom.source=kept");
        let variables = once["spec"]["containers"][0]["env"].as_array().unwrap().iter();
        java.envs(variables.filter_map(|variable| variable["name"].as_str().zip(variable["value"].as_str())));
        let settings = Run::of(java.args(["-XshowSettings:properties", "-version"]), "").stderr;
        assert!(settings.contains("from.source = kept"), "{settings}");
        assert!(settings.contains("javax.net.ssl.trustStore = /var/lib/egress/trust/truststore.jks"), "{settings}");
        assert_eq!(injected(WITH_CREDENTIAL, &once), once);
        assert_eq!(injected("[a.test]", &once), injected("[a.test]", &pod));
    }
}
