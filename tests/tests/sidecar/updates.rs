//! Tests where the sidecar gets its policy from, and what a change does to leases and open connections.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, mpsc};
use std::time::Duration;

use egress_tests::lab::dns::{address, resolve, response};
use egress_tests::lab::{Lab, POD, Reach, echoes, eventually, serve};
use egress_tests::programs::compiled_policy;
use hickory_proto::op::ResponseCode;
use nix::libc;

#[test]
fn adding_a_rule_disturbs_nothing_and_removing_one_closes_its_connections() {
    let lab = Lab::default();
    let sidecar = lab.sidecar("[allowed.test, other.test, 203.0.113.1]", &[]);
    lab.dig("allowed.test A allowed.test AAAA other.test A");
    let addresses = ["198.51.100.10:443", "[2001:db8::10]:443", "203.0.113.1:443", "198.51.100.20:443"];
    let mut streams = addresses.map(|address| lab.connect(address).unwrap());
    sidecar.api("PATCH /policy", r#"[{"action": "allow", "target": "shop.test"}]"#).json();
    assert_eq!(streams.each_mut().map(echoes), [true; 4]);
    lab.assert_reach(Reach::Open, &addresses);

    sidecar.api("DELETE /policy", r#"["allowed.test", "203.0.113.1"]"#).json();
    assert_eq!(streams.each_mut().map(echoes), [false, false, false, true]);
    assert_eq!(
        addresses.map(|address| lab.reach(address)),
        [Reach::Refused, Reach::Refused, Reach::Refused, Reach::Open]
    );
    assert_eq!((lab.dns_status("allowed.test").as_str(), &sidecar.status()["leases"]), ("NXDOMAIN", &1.into()));
}

#[test]
fn narrowing_ports_or_the_default_closes_only_the_connections_that_it_forbids() {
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
fn download_and_udp_flow_are_ended_although_the_server_sends_first() {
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
    lab.resolver.respond_with("slow.test", move |query| {
        released.lock().unwrap().recv().ok()?;
        response(query, ResponseCode::NoError, vec![address("slow.test", 300, "198.51.100.41")]).to_vec().ok()
    });
    let sidecar = lab.sidecar("[slow.test]", &[]);
    std::thread::scope(|scope| {
        let lookup = scope.spawn(|| lab.dns_status("slow.test"));
        eventually("the resolver is asked", || !lab.resolver.queried_names().is_empty());
        sidecar.api("POST /policy", "").json();
        release.send(()).unwrap();
        assert_eq!(lookup.join().unwrap(), "NXDOMAIN");
    });
    lab.assert_reach(Reach::Refused, &["198.51.100.41:443"]);
}

/// A file with a write lease (`F_SETLEASE`). Whoever opens it waits until this value is dropped, or for 45 s.
struct LockedFile(File);

impl LockedFile {
    /// Puts a file with this text in place. It is locked from the moment that it appears.
    fn new(lab: &Lab, name: &str, text: &str) -> Self {
        /// The kernel signals the lease's owner when someone waits. The default signal would end the tests, and SIGURG
        /// is ignored.
        const F_SETSIG: libc::c_int = 10;
        let locked = Self(File::open(lab.write(&format!("{name}.next"), text)).unwrap());
        // Taking the lease fails while a child that another test is starting still has a copy of the descriptor that
        // wrote the file.
        eventually("the file is locked", || {
            locked.control(F_SETSIG, libc::SIGURG) == 0 && locked.control(libc::F_SETLEASE, libc::F_WRLCK) == 0
        });
        std::fs::rename(lab.path(&format!("{name}.next")), lab.path(name)).unwrap();
        locked
    }

    fn control(&self, command: libc::c_int, argument: libc::c_int) -> libc::c_int {
        // SAFETY: these commands take only numbers.
        unsafe { libc::fcntl(self.0.as_raw_fd(), command, argument) }
    }

    fn has_waiting_reader(&self) -> bool {
        self.control(libc::F_GETLEASE, 0) != libc::F_WRLCK
    }
}

impl Drop for LockedFile {
    fn drop(&mut self) {
        self.control(libc::F_SETLEASE, libc::F_UNLCK);
    }
}

/// Each update is stopped halfway, at a file that it must read. So the result does not depend on how long an update
/// takes.
#[test]
fn lookups_follow_the_old_policy_while_an_update_is_under_way_however_it_arrives() {
    const WITH_SECRET: &str = r#"{"allowList": ["other.test"],
        "credentials": [{"name": "api", "hosts": ["other.test"], "headers": {"Authorization": "{{.token}}"}}]}"#;
    const SECRET: &str = "credentials/api/token";
    for (source, locked_file, text) in [
        ("the policy file", "policy.json", "[other.test]"),
        ("a list", "rules/deny.always", "allowed.test"),
        ("the policy file, once it is read", SECRET, "s3cret"),
        ("the API", SECRET, "s3cret"),
    ] {
        let lab = Lab::default();
        let (token, folder) = (lab.write("token", "sesame"), lab.path("credentials").display().to_string());
        let sidecar = lab.sidecar("[allowed.test, shop.test]", &["--token-file", &token, "--credentials-dir", &folder]);
        assert_eq!(lab.dns_status("allowed.test"), "NOERROR");
        let locked = LockedFile::new(&lab, locked_file, text);
        std::thread::scope(|scope| {
            match source {
                "the policy file, once it is read" => drop(lab.write("policy.json", WITH_SECRET)),
                "the API" => drop(scope.spawn(|| {
                    let header = "OPENSANDBOX-EGRESS-AUTH: sesame\r\n";
                    sidecar.api_from(&lab.world, POD, "PUT /policy", header, WITH_SECRET).unwrap().json()
                })),
                _ => {}
            }
            eventually(source, || locked.has_waiting_reader());
            let statuses = ["allowed.test", "shop.test", "other.test"].map(|name| lab.dns_status(name));
            assert_eq!(statuses, ["NOERROR", "NOERROR", "NXDOMAIN"], "{source}");
            lab.assert_reach(Reach::Open, &["198.51.100.10:22", "198.51.100.30:22"]);
            drop(locked);
        });
        eventually(source, || lab.dns_status("allowed.test") == "NXDOMAIN");
        lab.assert_reach(Reach::Refused, &["198.51.100.10:22"]);
    }
}

#[test]
fn lookups_go_on_while_a_changed_secret_is_read() {
    let lab = Lab::default();
    lab.write("credentials/api/token", "first");
    let policy = "{allowList: [allowed.test], credentials: [{name: api, hosts: [allowed.test], headers: {X-Key: '{{.token}}'}}]}";
    let sidecar = lab.sidecar(policy, &["--credentials-dir", &lab.path("credentials").display().to_string()]);
    let locked = LockedFile::new(&lab, "credentials/api/token", "second");
    eventually("the secret is being read", || locked.has_waiting_reader());
    assert_eq!((lab.dns_status("allowed.test").as_str(), sidecar.metric("policy_updates_total")), ("NOERROR", 0));
    drop(locked);
    eventually("the new secret is active", || sidecar.metric("policy_updates_total") == 1);
}

#[test]
fn every_answer_is_open_and_every_removed_name_is_closed_while_large_updates_follow_each_other() {
    let lab = Lab::default();
    let address_of = |n: usize| format!("10.20.{}.{}", n / 250, n % 250 + 1);
    let filler: String = (0..2000).map(|n| format!("site{n}.test, 10.99.{}.{}, ", n / 100, n % 100 * 2)).collect();
    let sidecar = lab.sidecar("['*.new.test']", &[]);
    let (pod, is_done) = (&lab.pod, AtomicBool::new(false));
    std::thread::scope(|scope| {
        let look_up_and_connect = || {
            let mut count = 0;
            while !is_done.load(Ordering::Relaxed) && count < 20_000 {
                let name = format!("n{count}.new.test");
                lab.resolver.set(&name, vec![address(&name, 300, &address_of(count))]);
                // The answer for the first domain is cached, and the other domain needs a new lease.
                for name in ["n0.new.test", &name] {
                    TcpStream::connect((resolve(name)[0], 22)).unwrap();
                }
                count += 1;
            }
            count
        };
        let client = scope.spawn(move || pod.enter(look_up_and_connect));
        for _ in 0..3 {
            sidecar.api("PUT /policy", &format!("[{filler}'*.new.test', allowed.test]")).json();
            assert_eq!(lab.dns_status("allowed.test"), "NOERROR");
            lab.assert_reach(Reach::Open, &["198.51.100.10:22"]);
            sidecar.api("DELETE /policy", r#"["allowed.test"]"#).json();
            assert_eq!(lab.dns_status("allowed.test"), "NXDOMAIN");
            lab.assert_reach(Reach::Refused, &["198.51.100.10:22"]);
        }
        is_done.store(true, Ordering::Relaxed);
        let count = client.join().unwrap();
        assert!(count > 0);
        // No update has lost a lease that was granted while the update was in progress.
        lab.pod.enter(|| (0..count).for_each(|n| drop(TcpStream::connect((address_of(n), 22)).unwrap())));
    });
}

#[test]
fn symlink_swap_of_a_config_map_is_an_update() {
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
    assert_eq!([lab.dns_status("allowed.test"), lab.dns_status("other.test")], ["NXDOMAIN", "NOERROR"]);
    assert!(!echoes(&mut stream));
}

#[test]
fn bad_or_missing_file_keeps_the_last_good_policy_and_shows_in_status() {
    let lab = Lab::default();
    let sidecar = lab.sidecar("[allowed.test]", &[]);
    let expect_error = |text: &str| {
        eventually(text, || sidecar.status()["errors"][0].as_str().is_some_and(|error| error.contains(text)));
        assert_eq!([lab.dns_status("allowed.test"), lab.dns_status("other.test")], ["NOERROR", "NXDOMAIN"]);
    };
    lab.write("policy.json", "[other.test, 10.0.0.256]");
    expect_error("policy.json:1: error[invalid-value]: `10.0.0.256`");
    std::fs::remove_file(lab.path("policy.json")).unwrap();
    expect_error("cannot read");
    lab.write("policy.json", "[other.test]");
    eventually("the error clears", || sidecar.status()["status"] == "ok");
    assert_eq!(lab.dns_status("other.test"), "NOERROR");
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
    assert_eq!([lab.dns_status("shop.test"), lab.dns_status("other.test")], ["NXDOMAIN", "NOERROR"]);
    sidecar.api("POST /policy", "").json();
    assert_eq!(["203.0.113.1:443", "203.0.113.7:443"].map(|address| lab.reach(address)), [Reach::Open, Reach::Refused]);

    let mut stream = lab.connect("198.51.100.20:443").unwrap();
    lab.write("rules/deny.always", "other.test\n");
    eventually("the new deny entry is active", || lab.dns_status("other.test") == "NXDOMAIN");
    assert!(!echoes(&mut stream));
    lab.write("rules/deny.always", "https://shop.test\n");
    eventually("the status reports the bad list", || sidecar.status()["status"] == "degraded");
    assert_eq!(lab.dns_status("other.test"), "NXDOMAIN");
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
