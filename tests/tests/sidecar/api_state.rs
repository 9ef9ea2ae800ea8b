//! Tests that a write to the API survives a restart, and says what the NetworkPolicy still refuses.

use egress_tests::lab::{Lab, Reach, Response, Sidecar, eventually};
use egress_tests::programs::{Run, compiled_policy, objects};
use nix::sys::signal::SIGKILL;
use serde_json::json;

const WIDE: &str = "{name: agent, allowList: ['allowed.test:443', 'other.test:443', '203.0.113.1:22']}";
const ADDRESSES: [&str; 2] = ["198.51.100.10:443", "198.51.100.20:443"];

fn start<'a>(lab: &'a Lab, state: &str) -> Sidecar<'a> {
    lab.restart(&["--token-file", &lab.write("token", "sesame\n"), "--state-dir", lab.path(state).to_str().unwrap()])
}

fn send(sidecar: &Sidecar<'_>, lab: &Lab, request: &str, body: &str) -> Response {
    sidecar.api_from(&lab.pod, "127.0.0.1", request, "OPENSANDBOX-EGRESS-AUTH: sesame\r\n", body).unwrap()
}

fn open(lab: &Lab) -> [bool; 2] {
    lab.dig("allowed.test A other.test A");
    ADDRESSES.map(|address| lab.reach(address) == Reach::Open)
}

fn lab_with(policy: &str) -> Lab {
    let lab = Lab::default();
    std::fs::create_dir(lab.path("state")).unwrap();
    lab.write("policy.json", policy);
    lab
}

#[test]
fn write_survives_restarts_until_the_policy_file_changes() {
    let [wide, edited] = [WIDE, &WIDE.replace(":22", ":23")].map(|policy| compiled_policy(&[], policy));
    let lab = lab_with(&wide);
    let mut sidecar = start(&lab, "state");
    for is_down in [false, true] {
        assert_eq!(open(&lab), [true, true]);
        send(&sidecar, &lab, "DELETE /policy", "[other.test]").json();
        let reported = send(&sidecar, &lab, "GET /revision", "").json();
        sidecar.stop(SIGKILL);
        sidecar = start(&lab, "state");
        assert_eq!((open(&lab), send(&sidecar, &lab, "GET /revision", "").json()), ([true, false], reported));
        assert_eq!(std::fs::read_to_string(lab.path("policy.json")).unwrap(), wide);

        // The list shows that the sidecar has seen the policy file being replaced by the same text.
        let marker = format!("203.0.113.{}", 2 + u8::from(is_down));
        lab.write("policy.json", &wide);
        lab.write("rules/allow.always", &marker);
        eventually("the list is active", || lab.reach(&format!("{marker}:443")) == Reach::Open);
        assert_eq!(open(&lab), [true, false]);

        if is_down {
            sidecar.stop(SIGKILL);
        }
        lab.write("policy.json", &edited);
        if is_down {
            sidecar = start(&lab, "state");
        }
        eventually("the saved write is gone", || lab.path("state").read_dir().unwrap().next().is_none());
        assert_eq!(open(&lab), [true, true]);
        sidecar.stop(SIGKILL);
        lab.write("policy.json", &wide);
        sidecar = start(&lab, "state");
    }
}

#[test]
fn write_ends_with_a_change_to_an_included_file_but_not_when_that_is_only_replaced() {
    let lab = lab_with("include: [list.txt]");
    lab.write("list.txt", "allowed.test\nother.test\n");
    let mut sidecar = start(&lab, "state");
    send(&sidecar, &lab, "DELETE /policy", "[other.test]").json();
    lab.write("list.txt", "allowed.test\nother.test\n");
    lab.write("rules/allow.always", "203.0.113.2");
    eventually("the list is active", || lab.reach("203.0.113.2:443") == Reach::Open);
    assert_eq!(open(&lab), [true, false]);
    sidecar.stop(SIGKILL);
    lab.write("list.txt", "other.test\n");
    let _sidecar = start(&lab, "state");
    assert_eq!(open(&lab), [false, true]);
}

#[test]
fn write_that_cannot_be_saved_changes_nothing_and_one_that_cannot_be_restored_stops_the_sidecar() {
    let lab = lab_with(&compiled_policy(&[], WIDE));
    let mut sidecar = start(&lab, "missing");
    assert_eq!(send(&sidecar, &lab, "DELETE /policy", "[other.test]").status, 500);
    assert_eq!(send(&sidecar, &lab, "POST /policy", "{claims: required}").status, 400);
    assert_eq!(open(&lab), [true, true]);
    sidecar.stop(SIGKILL);

    lab.write("state/api-policy.json", "{\"revision\":");
    let mut command = lab.sidecar_command(&["--policy-file", "policy.json", "--state-dir", "state"]);
    let run = Run::of(command.current_dir(lab.path("")), "");
    assert!(run.code == 2 && run.stderr.contains("cannot restore the API's last write"), "{run}");
}

#[test]
fn reply_warns_of_exactly_the_rules_that_the_network_policy_blocks() {
    let lab = lab_with(&compiled_policy(&[], WIDE));
    lab.apply_network_policies(&objects(&[], WIDE), &[("egress-policy", "agent"), ("egress-sidecar", "agent")]);
    let sidecar = start(&lab, "state");
    for (rule, destination, warning) in [
        ("target: shop.test, ports: [443]", "198.51.100.30:443", None),
        ("target: 203.0.113.2, ports: [443]", "203.0.113.2:443", None),
        ("pods: {namespace: inference, labels: {app: vllm}}, ports: [8000]", "10.42.1.5:8000", None),
        ("target: shop.test, ports: [80]", "198.51.100.30:80", Some("blocks all of it")),
        ("target: 203.0.113.2", "203.0.113.2:22", Some("blocks every port but 443")),
        ("target: 203.0.113.0/24, ports: [22]", "203.0.113.2:22", Some("blocks some of its IP addresses")),
        ("target: 192.168.0.5, ports: [443]", "192.168.0.5:443", Some("blocks all of it")),
        ("pods: {namespace: data}, ports: [6379]", "10.42.1.6:6379", Some("every pod in data")),
    ] {
        let reply = send(&sidecar, &lab, "POST /policy", &format!("egress: [{{action: allow, {rule}}}]")).json();
        lab.dig("shop.test");
        assert_eq!(lab.reach(destination) == Reach::Open, warning.is_none(), "{rule}");
        assert_eq!(reply.get("warnings").is_some(), warning.is_some(), "{reply}");
        assert!(reply["warnings"].to_string().contains(warning.unwrap_or_default()), "{reply}");
        assert_eq!(send(&sidecar, &lab, "GET /status", "").json()["warnings"], reply["warnings"]);
    }
    let reply = send(&sidecar, &lab, "PUT /api/v1/sandboxes/a/network", &json!({"mode": "allow-all"}).to_string());
    assert!(reply.json()["warnings"][0].as_str().unwrap().contains("default action"), "{reply:?}");
}
