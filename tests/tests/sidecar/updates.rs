//! Where the policy comes from, and what a change does to leases and connections.

use std::io::{Read, Write};
use std::net::{TcpListener, UdpSocket};
use std::os::unix::fs::symlink;
use std::sync::{Mutex, mpsc};
use std::time::Duration;

use egress_tests::lab::dns::{address, response};
use egress_tests::lab::{Lab, Reach, echoes, eventually, serve};
use egress_tests::programs::compiled_policy;
use hickory_proto::op::ResponseCode;

#[test]
fn adding_a_rule_disturbs_nothing_and_removing_one_cuts_its_connections() {
    let lab = Lab::default();
    let sidecar = lab.sidecar("[allowed.test, other.test, 203.0.113.1]", &[]);
    lab.dig("allowed.test A allowed.test AAAA other.test A");
    let addresses = ["198.51.100.10:443", "[2001:db8::10]:443", "203.0.113.1:443", "198.51.100.20:443"];
    let mut streams = addresses.map(|address| lab.connect(address).unwrap());
    sidecar.api("PATCH /policy", r#"[{"action": "allow", "target": "shop.test"}]"#).json();
    assert_eq!(streams.each_mut().map(echoes), [true; 4]);
    lab.expect(Reach::Open, &addresses);

    sidecar.api("DELETE /policy", r#"["allowed.test", "203.0.113.1"]"#).json();
    assert_eq!(streams.each_mut().map(echoes), [false, false, false, true]);
    assert_eq!(
        addresses.map(|address| lab.reach(address)),
        [Reach::Refused, Reach::Refused, Reach::Refused, Reach::Open]
    );
    assert_eq!((lab.status("allowed.test").as_str(), &sidecar.status()["leases"]), ("NXDOMAIN", &1.into()));
}

#[test]
fn narrowing_ports_or_the_default_cuts_only_what_it_closes() {
    let lab = Lab::default();
    let sidecar = lab.sidecar("defaultAction: allow", &[]);
    lab.dig("allowed.test other.test");
    let mut streams =
        ["198.51.100.10:443", "198.51.100.10:22", "198.51.100.20:443"].map(|address| lab.connect(address).unwrap());
    sidecar
        .api("POST /policy", r#"{"egress": [{"action": "allow", "target": "allowed.test", "ports": [443]}]}"#)
        .json();
    assert_eq!(streams.each_mut().map(echoes), [true, false, false]);
}

#[test]
fn download_and_udp_flow_are_cut_although_the_far_end_speaks_first() {
    let lab = Lab::default();
    let sidecar = lab.sidecar("[198.51.100.10]", &[]);
    serve(lab.world.enter(|| TcpListener::bind("0.0.0.0:9000")).unwrap(), |mut stream| {
        (0..2000).try_for_each(|_| stream.write_all(b"data").map(|()| std::thread::sleep(Duration::from_millis(5))))
    });
    let mut download = lab.connect("198.51.100.10:9000").unwrap();
    let (server, client) = (
        lab.world.enter(|| UdpSocket::bind("198.51.100.10:9000")).unwrap(),
        lab.pod.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap(),
    );
    client.send_to(b"hello", "198.51.100.10:9000").unwrap();
    let (_, peer) = server.recv_from(&mut [0; 8]).unwrap();

    sidecar.api("POST /policy", "").json();
    assert_eq!(download.read_to_end(&mut Vec::new()).unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
    server.send_to(b"more", peer).unwrap();
    assert!(client.send_to(b"secret", "198.51.100.10:9000").is_err());
}

#[test]
fn answer_in_flight_opens_nothing_once_its_rule_is_gone() {
    let lab = Lab::default();
    let (release, released) = mpsc::channel::<()>();
    let released = Mutex::new(released);
    lab.upstream.script("slow.test", move |query| {
        released.lock().unwrap().recv().ok()?;
        response(query, ResponseCode::NoError, vec![address("slow.test", 300, "198.51.100.41")]).to_vec().ok()
    });
    let sidecar = lab.sidecar("[slow.test]", &[]);
    std::thread::scope(|scope| {
        let lookup = scope.spawn(|| lab.status("slow.test"));
        eventually("upstream is asked", || !lab.upstream.asked().is_empty());
        sidecar.api("POST /policy", "").json();
        release.send(()).unwrap();
        assert_eq!(lookup.join().unwrap(), "NXDOMAIN");
    });
    lab.expect(Reach::Refused, &["198.51.100.41:443"]);
}

#[test]
fn config_maps_symlink_swap_is_an_update() {
    let lab = Lab::default();
    for (version, policy) in [("..one", "[allowed.test]"), ("..two", "[other.test]")] {
        lab.write(&format!("{version}/policy.json"), &compiled_policy(&[], policy));
    }
    symlink("..one", lab.path("..data")).and(symlink("..data/policy.json", lab.path("policy.json"))).unwrap();
    let sidecar = lab.restart(&[]);
    lab.dig("allowed.test");
    let (mut stream, hash) = (lab.connect("198.51.100.10:443").unwrap(), sidecar.status()["policyHash"].clone());
    symlink("..two", lab.path("..next")).and(std::fs::rename(lab.path("..next"), lab.path("..data"))).unwrap();
    eventually("the hash changes", || sidecar.status()["policyHash"] != hash);
    assert_eq!([lab.status("allowed.test"), lab.status("other.test")], ["NXDOMAIN", "NOERROR"]);
    assert!(!echoes(&mut stream));
}

#[test]
fn bad_or_missing_file_keeps_the_last_good_policy_and_shows_in_status() {
    let lab = Lab::default();
    let sidecar = lab.sidecar("[allowed.test]", &[]);
    let expect_error = |text: &str| {
        eventually(text, || sidecar.status()["errors"][0].as_str().is_some_and(|error| error.contains(text)));
        assert_eq!([lab.status("allowed.test"), lab.status("other.test")], ["NOERROR", "NXDOMAIN"]);
    };
    lab.write("policy.json", "[other.test, 10.0.0.256]");
    expect_error("policy.json:1: error[invalid-value]: `10.0.0.256`");
    std::fs::remove_file(lab.path("policy.json")).unwrap();
    expect_error("cannot read");
    lab.write("policy.json", "[other.test]");
    eventually("the error clears", || sidecar.status()["status"] == "ok");
    assert_eq!(lab.status("other.test"), "NOERROR");
}

#[test]
fn always_lists_come_before_the_policy_and_are_watched() {
    let lab = Lab::default();
    lab.write("rules/deny.always", "# never\r\n*.shop.test\r\n203.0.113.7\r\n");
    lab.write("rules/allow.always", "shop.test\nother.test\n203.0.113.0/28\n");
    let sidecar = lab.sidecar(
        "{wildcardApex: false, egress: [{action: deny, target: other.test}, {action: allow, target: shop.test}]}",
        &[],
    );
    assert_eq!([lab.status("shop.test"), lab.status("other.test")], ["NXDOMAIN", "NOERROR"]);
    sidecar.api("POST /policy", "").json();
    assert_eq!(["203.0.113.1:443", "203.0.113.7:443"].map(|address| lab.reach(address)), [Reach::Open, Reach::Refused]);

    let mut stream = lab.connect("198.51.100.20:443").unwrap();
    lab.write("rules/deny.always", "other.test\n");
    eventually("the new deny holds", || lab.status("other.test") == "NXDOMAIN");
    assert!(!echoes(&mut stream));
    lab.write("rules/deny.always", "https://shop.test\n");
    eventually("the bad list shows", || sidecar.status()["status"] == "degraded");
    assert_eq!(lab.status("other.test"), "NXDOMAIN");
}

#[test]
fn policy_comes_from_the_file_then_each_variable_then_is_deny_all() {
    let lab = Lab::default();
    let file = lab.write("list.txt", "file.test\n");
    let sources = [
        ("OPENSANDBOX_EGRESS_POLICY_FILE", file.as_str()),
        ("OPENSANDBOX_EGRESS_RULES", "[rules.test]"),
        ("OPENSANDBOX_NETWORK_POLICY", "[policy.test]"),
    ];
    for (skipped, target) in [Some("file.test"), Some("rules.test"), Some("policy.test"), None].into_iter().enumerate()
    {
        let mut command = lab.sidecar_command(&[]);
        let sidecar = lab.start(
            command
                .env(sources[0].0, lab.path("absent.json"))
                .env(sources[1].0, "")
                .envs(sources.into_iter().skip(skipped)),
        );
        assert_eq!(sidecar.api("GET /policy", "").json()["policy"]["egress"][0]["target"].as_str(), target);
    }
}
