//! Tests that the sidecar and the gateway end a rule by their clock, with real packets.
//!
//! Most tests move only the program's wall clock, as setting the time or suspending the machine does.

use std::io::Write;
use std::net::TcpStream;
use std::process::Stdio;
use std::time::{Duration, SystemTime};

use egress_policy::Time;
use egress_tests::lab::{
    FakeClock, Lab, Namespace, POD, Process, Reach, Sidecar, client_hello, echoes, eventually, read_response,
};
use egress_tests::programs::{compiled_policy, objects, tool};
use nix::sys::signal::SIGKILL;
use serde_json::{Value, json};

use crate::gateway::{
    GATEWAY_LABELS, RESOLV_CONF, SERVICE, WORKLOAD, WORKLOAD_LABELS, connect_tls, gateway_objects, mount_config_map,
};
use crate::inspect::is_echoed;

pub const HOUR: u32 = 3600;

/// Replaces each `IN_1_HOUR` and `IN_3_HOURS` with that time from now.
pub fn with_times(text: &str) -> String {
    let from_now = |hours: u32| Time::from(SystemTime::now() + Duration::from_secs((hours * HOUR).into())).to_string();
    text.replace("IN_1_HOUR", &from_now(1)).replace("IN_3_HOURS", &from_now(3))
}

/// Starts a sidecar with this clock and the current contents of `policy.json`.
fn start<'a>(lab: &'a Lab, clock: &FakeClock) -> Sidecar<'a> {
    lab.start(clock.apply_to_wall_clock(lab.sidecar_command(&[]).arg("--policy-file").arg(lab.path("policy.json"))))
}

#[track_caller]
pub fn wait_for_expired_rules(sidecar: &Sidecar<'_>, lab: &Lab, count: usize) {
    let status = || sidecar.api_from(&lab.pod, "127.0.0.1", "GET /status", "", "").unwrap().json();
    eventually(&format!("{count} rules have expired"), || status()["expiredRules"] == count);
}

const POLICY: &str = "egress:
  - {action: allow, target: allowed.test, expires: 'IN_1_HOUR', owner: data-team}
  - {action: allow, target: 203.0.113.1, expires: 'IN_1_HOUR'}
  - {action: allow, target: shop.test, expires: 'IN_3_HOURS'}
  - {action: allow, target: other.test}
";
const LOOKUPS: &str = "allowed.test A allowed.test AAAA shop.test A other.test A";
/// The first three belong to the rules that last one hour, and the fourth to the rule that lasts three.
const ADDRESSES: [&str; 5] =
    ["198.51.100.10:443", "[2001:db8::10]:443", "203.0.113.1:443", "198.51.100.30:443", "198.51.100.20:443"];

/// Asserts that the first `ended` addresses are cut off and refused, and that the others still work.
#[track_caller]
fn assert_ended(lab: &Lab, streams: &mut [TcpStream; 5], ended: usize) {
    assert_eq!(streams.each_mut().map(echoes), std::array::from_fn(|index| index >= ended));
    lab.assert_reach(Reach::Refused, &ADDRESSES[..ended]);
    lab.assert_reach(Reach::Open, &ADDRESSES[ended..]);
}

#[test]
fn each_rule_ends_at_its_own_time_with_its_leases_and_connections_and_the_revision_stays() {
    let lab = Lab::default();
    lab.write("policy.json", &with_times(POLICY));
    let clock = FakeClock::new(&lab);
    let sidecar = start(&lab, &clock);
    lab.dig(LOOKUPS);
    let mut streams = ADDRESSES.map(|address| lab.connect(address).unwrap());
    assert_ended(&lab, &mut streams, 0);
    let reported = || ["GET /revision", "GET /policy"].map(|request| sidecar.api(request, "").json());
    let before = reported();
    assert_eq!(before[1]["policy"]["egress"][0]["owner"], "data-team");

    clock.set_ahead(2 * HOUR);
    wait_for_expired_rules(&sidecar, &lab, 2);
    assert_ended(&lab, &mut streams, 3);
    assert_eq!(["allowed.test", "shop.test"].map(|name| lab.dns_status(name)), ["NXDOMAIN", "NOERROR"]);
    assert!(!lab.datagram_arrives("203.0.113.1:9000") && lab.datagram_arrives("198.51.100.30:9000"));
    assert_eq!(sidecar.status()["leases"], 2);

    clock.set_ahead(4 * HOUR);
    wait_for_expired_rules(&sidecar, &lab, 3);
    assert_ended(&lab, &mut streams, 4);
    assert_eq!((reported(), &sidecar.status()["status"]), (before, &json!("ok")));
    sidecar.expect_log("has expired");
}

#[test]
fn setting_the_clock_back_restores_no_rule() {
    let lab = Lab::default();
    lab.write("policy.json", &with_times(POLICY));
    let clock = FakeClock::new(&lab);
    let sidecar = start(&lab, &clock);
    lab.assert_reach(Reach::Open, &["203.0.113.1:443"]);
    clock.set_ahead(2 * HOUR);
    wait_for_expired_rules(&sidecar, &lab, 2);
    clock.set_ahead(0);
    // A change to a list builds the active policy again.
    lab.write("rules/allow.always", "203.0.113.2\n");
    eventually("the list is active", || lab.reach("203.0.113.2:443") == Reach::Open);
    lab.assert_reach(Reach::Refused, &["203.0.113.1:443"]);
}

#[test]
fn restart_keeps_a_rule_until_its_time_and_ends_one_that_expired_while_the_sidecar_was_down() {
    let lab = Lab::default();
    lab.write("policy.json", &with_times(POLICY));
    let clock = FakeClock::new(&lab);
    let mut sidecar = start(&lab, &clock);
    lab.dig(LOOKUPS);
    let mut streams = ADDRESSES.map(|address| lab.connect(address).unwrap());
    sidecar.stop(SIGKILL);
    let mut sidecar = start(&lab, &clock);
    assert_ended(&lab, &mut streams, 0);

    sidecar.stop(SIGKILL);
    clock.set_ahead(2 * HOUR);
    let sidecar = start(&lab, &clock);
    assert_ended(&lab, &mut streams, 3);
    clock.set_ahead(4 * HOUR);
    wait_for_expired_rules(&sidecar, &lab, 3);
    assert_ended(&lab, &mut streams, 4);
}

#[test]
fn rule_that_cannot_be_removed_from_the_firewall_is_reported_and_removed_once_that_is_possible() {
    let lab = Lab::default();
    lab.write("policy.json", &with_times(POLICY));
    let clock = FakeClock::new(&lab);
    let sidecar = start(&lab, &clock);
    lab.assert_reach(Reach::Open, &["203.0.113.1:443"]);
    // Only its owner can change a table with the flag `owner`, until that process ends.
    let mut nft = lab.pod.command(tool("nft"));
    let mut owner = Process(nft.arg("-i").stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap());
    let take_table = "delete table inet opensandbox; add table inet opensandbox { flags owner; }";
    writeln!(owner.0.stdin.as_mut().unwrap(), "{take_table}").unwrap();
    eventually("the health check fails", || !lab.is_healthy());
    clock.set_ahead(2 * HOUR);
    eventually("the error is reported", || sidecar.status()["errors"].to_string().contains("is still in force"));

    drop(owner);
    wait_for_expired_rules(&sidecar, &lab, 2);
    eventually("the error is gone", || sidecar.status()["errors"] == json!([]));
    lab.assert_reach(Reach::Refused, &["203.0.113.1:443"]);
}

#[test]
fn rule_ends_by_the_real_clock() {
    let lab = Lab::default();
    let sidecar = lab.sidecar("[203.0.113.1, 203.0.113.2]", &[]);
    let mut streams = ["203.0.113.1:443", "203.0.113.2:443"].map(|address| lab.connect(address).unwrap());
    assert_eq!(streams.each_mut().map(echoes), [true, true]);
    let end = SystemTime::now() + Duration::from_secs(2);
    let rules = json!([{"action": "allow", "target": "203.0.113.1", "expires": Time::from(end).to_string()}]);
    sidecar.api("PATCH /policy", &rules.to_string()).json();
    eventually("the connection is closed", || !echoes(&mut streams[0]));
    assert!(SystemTime::now() >= end && echoes(&mut streams[1]));
}

#[test]
fn temporary_exception_through_the_api_is_stored_and_leaves_the_deny_rule_behind_it() {
    let lab = Lab::default();
    lab.write("policy.json", "egress: [{action: deny, target: shop.test}, {action: allow, target: '*.test'}]");
    let clock = FakeClock::new(&lab);
    let mut sidecar = start(&lab, &clock);
    let exception = with_times(r#"{"action": "allow", "target": "shop.test", "expires": "IN_1_HOUR", "owner": "me"}"#);
    assert_eq!(sidecar.api("PATCH /policy", &format!("[{}]", exception.replace("allow", "deny"))).status, 400);
    sidecar.api("PATCH /policy", &format!("[{exception}]")).json();
    sidecar.stop(SIGKILL);
    let sidecar = start(&lab, &clock);
    let stored = sidecar.api("GET /policy", "").json()["policy"]["egress"][0].clone();
    assert_eq!((stored, lab.dns_status("shop.test").as_str()), (exception.parse::<Value>().unwrap(), "NOERROR"));

    clock.set_ahead(2 * HOUR);
    wait_for_expired_rules(&sidecar, &lab, 1);
    assert_eq!(["shop.test", "other.test"].map(|name| lab.dns_status(name)), ["NXDOMAIN", "NOERROR"]);
}

#[test]
fn expired_range_is_not_delegated_to_the_cni_although_the_network_policy_still_allows_it() {
    let policy = with_times(
        "{name: agent, egress: [{action: allow, target: 192.168.0.9, ports: [443], expires: 'IN_1_HOUR'},
          {action: allow, target: db.test, within: [10.20.0.0/16], ports: [5432], expires: 'IN_1_HOUR'}]}",
    );
    let (lab, expiring, allowed_pod) = (Lab::default(), ["192.168.0.9:443", "10.20.0.5:5432"], ["10.42.1.5:8000"]);
    lab.apply_network_policies(&objects(&[], &policy), &[("egress-policy", "agent")]);
    lab.assert_reach(Reach::Refused, &expiring);
    lab.apply_network_policies(&objects(&[], &policy), &[("egress-policy", "agent"), ("egress-sidecar", "agent")]);
    lab.assert_reach(Reach::Open, &expiring);

    lab.write("policy.json", &compiled_policy(&[], &policy));
    let clock = FakeClock::new(&lab);
    let mut sidecar = start(&lab, &clock);
    lab.dig("db.test");
    let mut streams = expiring.map(|address| lab.connect(address).unwrap());
    assert_eq!(streams.each_mut().map(echoes), [true, true]);
    clock.set_ahead(2 * HOUR);
    for _ in 0..2 {
        wait_for_expired_rules(&sidecar, &lab, 2);
        assert_eq!(streams.each_mut().map(echoes), [false, false]);
        lab.assert_reach(Reach::Refused, &expiring);
        lab.assert_reach(Reach::Open, &allowed_pod);
        sidecar.stop(SIGKILL);
        sidecar = start(&lab, &clock);
    }
}

#[test]
fn port_853_closes_again_and_inspection_stays_on_after_the_rules_that_caused_them_have_ended() {
    let policy = "egress:
      - {action: allow, target: shop.test, http: [{methods: [GET]}], expires: 'IN_1_HOUR'}
      - {action: allow, target: 203.0.113.1, ports: [853], expires: 'IN_1_HOUR'}
      - {action: allow, target: 203.0.113.1}
      - {action: allow, target: other.test}";
    let lab = Lab::default();
    lab.write("policy.json", &with_times(policy));
    let clock = FakeClock::new(&lab);
    let sidecar = start(&lab, &clock);
    let mut encrypted_dns = lab.connect("203.0.113.1:853").unwrap();
    assert!(echoes(&mut encrypted_dns));
    clock.set_ahead(2 * HOUR);
    wait_for_expired_rules(&sidecar, &lab, 2);
    assert!(!echoes(&mut encrypted_dns));
    assert_eq!(["203.0.113.1:853", "203.0.113.1:22"].map(|to| lab.reach(to)), [Reach::Refused, Reach::Open]);
    lab.dig("other.test");
    let is_forwarded =
        |name| is_echoed(&mut lab.connect("198.51.100.20:443").unwrap(), &client_hello(name, 0, 16384), 16384);
    assert_eq!(["other.test", "blocked.test"].map(is_forwarded), [true, false]);
}

/// Opens a tunnel through the gateway's explicit proxy, and returns it if the gateway accepts.
fn tunnel(pod: &Namespace, target: &str) -> Option<TcpStream> {
    let mut stream = pod.connect(&format!("{SERVICE}:3128")).unwrap();
    write!(stream, "CONNECT {target} HTTP/1.1\r\n\r\n").unwrap();
    (read_response(&mut stream).unwrap().status == 200).then_some(stream)
}

#[test]
fn gateway_ends_a_rule_and_its_connections_and_a_shared_port_stays_inspected() {
    let rules = "[{action: allow, target: allowed.test, ports: [22, 443, 8000], expires: 'IN_1_HOUR'},
        {action: allow, target: 203.0.113.1, ports: [5432], expires: 'IN_1_HOUR'},
        {action: allow, target: other.test, ports: [443, 8000]}, {action: allow, target: 203.0.113.2, ports: [5432]}]";
    let (lab, objects) = (Lab::default(), gateway_objects(&with_times(rules), 2));
    let (pod, clock) = (lab.add_pod(WORKLOAD, RESOLV_CONF), FakeClock::new(&lab));
    lab.apply(&objects, &[(POD, GATEWAY_LABELS), (WORKLOAD, WORKLOAD_LABELS)]);
    let start =
        || lab.start(clock.apply_to_wall_clock(lab.sidecar_command(&[]).args(mount_config_map(&lab, &objects))));
    let mut gateway = start();
    assert_eq!(["203.0.113.1:5432", "203.0.113.2:5432"].map(|to| pod.connect(to).is_ok()), [false, true]);
    let mut streams = [
        connect_tls(&pod, "allowed.test", 443).unwrap(),
        pod.connect(&format!("{SERVICE}:22")).unwrap(),
        tunnel(&pod, "203.0.113.1:5432").unwrap(),
    ];
    let mut kept = connect_tls(&pod, "other.test", 443).unwrap();
    assert_eq!(streams.each_mut().map(echoes), [true; 3]);

    clock.set_ahead(2 * HOUR);
    eventually("the connections are closed", || streams.iter_mut().all(|stream| !echoes(stream)));
    assert!(echoes(&mut kept));
    for _ in 0..2 {
        for port in [443, 8000] {
            let is_forwarded = |name| connect_tls(&pod, name, port).is_some();
            assert_eq!(["allowed.test", "other.test"].map(is_forwarded), [false, true], "{port}");
        }
        assert!(!pod.connect(&format!("{SERVICE}:22")).is_ok_and(|mut stream| echoes(&mut stream)));
        assert_eq!(["203.0.113.1:5432", "203.0.113.2:5432"].map(|to| tunnel(&pod, to).is_some()), [false, true]);
        gateway.stop(SIGKILL);
        gateway = start();
    }
}
