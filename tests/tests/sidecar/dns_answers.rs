//! Tests which IP addresses a DNS answer opens and for how long, including odd answers and failing resolvers.

use std::net::{TcpStream, UdpSocket};
use std::sync::{Arc, Barrier};

use egress_tests::lab::dns::{self, address, cname, query, response};
use egress_tests::lab::{FakeClock, Lab, RESOLVER, Reach, WAIT_LIMIT, echoes, eventually};
use egress_tests::programs::compiled_policy;
use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::RecordType;

#[test]
fn connection_made_the_instant_the_answer_arrives_is_allowed() {
    let lab = Lab::default();
    (1..=200).for_each(|n| {
        lab.resolver.set(&format!("n{n}.test"), vec![address(&format!("n{n}.test"), 0, &format!("198.51.100.{n}"))])
    });
    let sidecar = lab.sidecar("['*.test']", &[]);
    std::thread::scope(|scope| {
        for first in 1..=8 {
            let connect = move || {
                (first..=200)
                    .step_by(8)
                    .for_each(|n| drop(TcpStream::connect((dns::resolve(&format!("n{n}.test"))[0], 443)).unwrap()))
            };
            scope.spawn(in_pod(&lab, connect));
        }
    });
    assert_eq!(sidecar.status()["leases"], 200);
}

fn in_pod<'a>(lab: &'a Lab, work: impl FnOnce() + Send + 'a) -> impl FnOnce() + Send + 'a {
    move || lab.pod.enter(work)
}

#[test]
fn answers_are_cached_by_ttl_and_a_long_lease_is_not_written_again() {
    let lab = Lab::default();
    lab.resolver.set("zero.test", vec![address("zero.test", 0, "198.51.100.40")]);
    let sidecar = lab.sidecar("['*.test']", &[]);
    for _ in 0..3 {
        assert_eq!(
            ["allowed.test", "zero.test", "none.test"].map(|name| lab.dns_status(name)),
            ["NOERROR", "NOERROR", "NXDOMAIN"]
        );
    }
    assert_eq!(lab.resolver.queried_names(), ["allowed.test", "zero.test", "none.test", "zero.test", "zero.test"]);
    assert_eq!(sidecar.metric("lease_batches_total"), 2);
    lab.assert_reach(Reach::Open, &["198.51.100.40:443"]);
    let ttl = || {
        lab.pod.enter(|| dns::exchange(&query("allowed.test", RecordType::A).to_vec().unwrap())).unwrap().answers[0].ttl
    };
    eventually("the TTL counts down", || (280..300).contains(&ttl()));
}

#[test]
fn identical_concurrent_queries_share_one_upstream_query_and_one_lease_write() {
    let lab = Lab::default();
    lab.write("resolv.conf", &format!("nameserver {RESOLVER}\noptions timeout:30\n"));
    let all_queries_read = Arc::new(Barrier::new(2));
    let resolver_waits = Arc::clone(&all_queries_read);
    lab.resolver.respond_with("slow.test", move |query| {
        resolver_waits.wait();
        response(query, ResponseCode::NoError, vec![address("slow.test", 300, "198.51.100.41")]).to_vec().ok()
    });
    let sidecar = lab.sidecar("[slow.test]", &[]);
    let clients = [(); 20].map(|()| lab.pod.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap());
    for client in &clients {
        client.send_to(&query("slow.test", RecordType::A).to_vec().unwrap(), (RESOLVER, 53)).unwrap();
    }
    // The sidecar reads queries in order, so it has read the others when it answers this marker.
    assert_eq!(lab.dns_status("marker.test"), "NXDOMAIN");
    eventually("the resolver is asked", || !lab.resolver.queried_names().is_empty());
    all_queries_read.wait();
    for client in &clients {
        let mut reply = [0; 512];
        let length = client.set_read_timeout(Some(WAIT_LIMIT)).and_then(|()| client.recv(&mut reply)).unwrap();
        assert_eq!(Message::from_vec(&reply[..length]).unwrap().answers.len(), 1);
    }
    assert_eq!((lab.resolver.queried_names().len(), sidecar.metric("lease_batches_total")), (1, 1));
}

/// A lease lasts at least a minute, so the test moves the sidecar's clock. The kernel's clock cannot be moved, but each
/// policy update writes the leases again with the time that they have left by the sidecar's clock.
#[test]
fn lease_expires_unless_renewed_and_an_open_connection_outlives_it() {
    let lab = Lab::default();
    for (name, at) in [("zero.test", "198.51.100.40"), ("renewed.test", "198.51.100.41")] {
        lab.resolver.set(name, vec![address(name, 0, at)]);
    }
    let (clock, policy) = (FakeClock::new(&lab), lab.write("policy.json", "[zero.test, renewed.test]"));
    let flags = ["--min-lease", "0"];
    let mut sidecar = lab.start(clock.apply_to(lab.sidecar_command(&flags).args(["--policy-file", &policy])));
    let allow = |target: &str| sidecar.api("PATCH /policy", &format!("[{{action: allow, target: {target}}}]")).json();
    lab.dig("zero.test renewed.test");
    let mut stream = lab.connect("198.51.100.40:443").unwrap();
    let ruleset = lab.nft("--json list ruleset");
    assert!(ruleset.contains(r#""val": "198.51.100.40", "timeout": 60,"#), "the lease is not for a minute: {ruleset}");

    clock.set_ahead(30);
    allow("first.test");
    lab.assert_reach(Reach::Open, &["198.51.100.40:443"]);
    lab.dig("renewed.test");
    // The first lease now has a few seconds left, and the renewed one half a minute.
    clock.set_ahead(57);
    allow("second.test");
    eventually("the kernel ends the lease", || lab.reach("198.51.100.40:443") == Reach::Refused);
    lab.assert_reach(Reach::Open, &["198.51.100.41:443"]);
    assert!(echoes(&mut stream));

    // The domain of the open connection is remembered through an update and a restart, until an update removes it.
    allow("third.test");
    assert!(echoes(&mut stream));
    // The sidecar looks for expired leases every 30 s. The request wakes it, so that it sees the new time.
    clock.set_ahead(120);
    eventually("the kernel stores the domain", || lab.is_healthy() && lab.nft("list ruleset").contains("zero.test"));
    sidecar.stop(nix::sys::signal::SIGKILL);
    let sidecar = lab.restart(&flags);
    assert!(echoes(&mut stream));
    lab.assert_reach(Reach::Refused, &["198.51.100.40:443"]);
    sidecar.api("DELETE /policy", r#"["zero.test"]"#).json();
    assert!(!echoes(&mut stream));
}

#[test]
fn cached_answer_restores_a_lease_that_was_removed() {
    let lab = Lab::default();
    let sidecar = lab.sidecar("[allowed.test]", &[]);
    lab.dig("allowed.test");
    sidecar.api("POST /policy", "").json();
    sidecar.api("POST /policy", "[allowed.test]").json();
    lab.assert_reach(Reach::Refused, &["198.51.100.10:443"]);
    lab.dig("allowed.test");
    lab.assert_reach(Reach::Open, &["198.51.100.10:443"]);
    assert_eq!(lab.resolver.queried_names().len(), 1);
}

#[test]
fn only_addresses_on_the_cname_chain_of_the_query_are_opened() {
    let lab = Lab::default();
    lab.resolver.respond_with("allowed.test", |query| {
        let answers = vec![
            address("edge.cdn.test", 300, "198.51.100.50"),
            address("stray.test", 300, "203.0.113.1"),
            cname("Mid.cdn.test", "EDGE.cdn.test"),
            cname("allowed.test", "mid.cdn.test"),
            cname("stray.test", "edge.cdn.test"),
        ];
        let mut response = response(query, ResponseCode::NoError, answers);
        response.additionals.push(address("edge.cdn.test", 300, "203.0.113.2"));
        response.to_vec().ok()
    });
    lab.resolver.set("loop.test", vec![cname("loop.test", "pool.test"), cname("pool.test", "loop.test")]);
    let _sidecar = lab.sidecar("[allowed.test, loop.test]", &[]);
    assert_eq!(lab.run("curl -4sS http://allowed.test").success(), "198.51.100.50");
    assert!(!lab.dig("allowed.test").contains("203.0.113"));
    lab.assert_reach(Reach::Refused, &["203.0.113.1:443", "203.0.113.2:443"]);
    assert_eq!(lab.dns_status("edge.cdn.test"), "NXDOMAIN");
    assert!(lab.dig("+short loop.test").lines().count() <= 2);
}

#[test]
fn domain_of_any_length_is_leased_and_survives_a_restart_if_it_fits_an_nftables_comment() {
    let lab = Lab::default();
    let mut sidecar = lab.sidecar("['*.test']", &[]);
    let lengths = [127, 128, 200, 230, 252, 253];
    for length in lengths {
        let name: String = (5..length).map(|at| if at % 50 == 10 { '.' } else { 'x' }).chain(".test".chars()).collect();
        lab.resolver.set(&name, vec![address(&name, 300, &format!("2001:db8::{length}"))]);
        assert_eq!((name.len(), lab.dns_status(&format!("{name} AAAA")).as_str()), (length, "NOERROR"));
    }
    let open = || lengths.map(|length| lab.reach(&format!("[2001:db8::{length}]:443")) == Reach::Open);
    assert_eq!(open(), [true; 6]);
    sidecar.stop(nix::sys::signal::SIGKILL);
    let _sidecar = lab.restart(&[]);
    assert_eq!(open(), [true, false, false, false, false, false]);
}

#[test]
fn large_answer_is_truncated_without_edns_and_whole_over_tcp() {
    let lab = Lab::default();
    lab.resolver.set("many.test", (1..=120).map(|n| address("many.test", 300, &format!("198.51.100.{n}"))).collect());
    let _sidecar = lab.sidecar("[many.test]", &[]);
    let small = lab.pod.enter(|| dns::exchange(&query("many.test", RecordType::A).to_vec().unwrap())).unwrap();
    assert!(small.metadata.truncation && small.to_vec().unwrap().len() <= 512 && small.answers.len() == 30);
    assert_eq!(lab.resolver.queried_names().len(), 2, "the resolver should be asked once over UDP and once over TCP");
    for way in ["+noedns", "+bufsize=1232", "+bufsize=4096 +ignore"] {
        assert_eq!(
            lab.dig(&format!("+short {way} many.test")).lines().filter(|line| line.starts_with("198.")).count(),
            120,
            "{way}"
        );
    }
    lab.assert_reach(Reach::Open, &["198.51.100.1:443", "198.51.100.120:443"]);
    lab.assert_reach(Reach::Refused, &["198.51.100.121:443"]);
}

#[test]
fn allowed_domain_opens_no_private_address_even_if_it_is_ipv4_mapped() {
    let lab = Lab::default();
    let addresses = ["192.168.0.9", "10.42.1.7", "fd00:20::1", "::ffff:192.168.0.8", "::ffff:198.51.100.60"];
    lab.resolver.set("rebind.test", addresses.map(|at| address("rebind.test", 300, at)).into());
    lab.resolver
        .set("db.test", ["10.20.0.5", "192.168.0.7", "198.51.100.61"].map(|at| address("db.test", 300, at)).into());
    let closed = [
        "192.168.0.9:443",
        "10.42.1.7:443",
        "[fd00:20::1]:443",
        "[::ffff:192.168.0.8]:443",
        "192.168.0.7:5432",
        "198.51.100.61:5432",
        "10.20.0.5:443",
    ];
    lab.assert_reach(Reach::Open, &closed);
    let policy = "{tier: isolated, egress: [{action: allow, target: rebind.test}, {action: allow, target: db.test, within: [10.20.0.0/16], ports: [5432]}]}";
    let _sidecar = lab.sidecar(&compiled_policy(&[], policy), &[]);
    lab.dig("rebind.test A rebind.test AAAA db.test A");
    lab.assert_reach(Reach::Refused, &closed);
    lab.assert_reach(Reach::Open, &["198.51.100.60:443", "[::ffff:198.51.100.60]:443", "10.20.0.5:5432"]);
}

#[test]
fn dead_silent_and_broken_resolvers_fail_over_to_the_next() {
    let lab = Lab::default();
    let [silent, malformed, failing] =
        [1, 2, 3].map(|n| dns::MockResolver::start(&lab.world, &format!("198.51.100.{n}:53")));
    silent.respond_with("allowed.test", |_| None);
    malformed.respond_with("allowed.test", |query| Some([&query.metadata.id.to_be_bytes()[..], &[0x80; 40]].concat()));
    failing.respond_with("allowed.test", |query| response(query, ResponseCode::Refused, Vec::new()).to_vec().ok());
    // The silent resolver is given three seconds, and the others then have ample time.
    lab.write("resolv.conf", "options timeout:3\n");
    let resolvers = "198.51.100.9,198.51.100.1,198.51.100.2,198.51.100.3,10.43.0.10";
    let _sidecar = lab.sidecar("['*.test']", &["--upstream", resolvers, "--upstream-timeout", "20"]);
    assert_eq!(lab.dig("+short allowed.test"), "198.51.100.10\n");
    assert_eq!(lab.dig("+short other.test"), "198.51.100.20\n");
    assert_eq!(
        [silent, malformed, failing].map(|server| server.queried_names().len()),
        [2, 1, 1],
        "each lookup should start at the first resolver"
    );
}

#[test]
fn resolver_failure_gives_servfail_and_opens_nothing() {
    let lab = Lab::default();
    lab.resolver.respond_with("silent.test", |_| None);
    lab.resolver.respond_with("other.test", |asked| {
        let mut other = query("blocked.test", RecordType::A);
        other.metadata.id = asked.metadata.id;
        response(&other, ResponseCode::NoError, vec![address("other.test", 300, "203.0.113.66")]).to_vec().ok()
    });
    let mut sidecar = lab.sidecar("['*.test']", &["--upstream-timeout", "1"]);
    assert_eq!(["silent.test", "other.test"].map(|name| lab.dns_status(name)), ["SERVFAIL"; 2]);
    // A busy machine may miss the short timeout, so this lookup is repeated.
    eventually("a lookup succeeds after the failures", || lab.dns_status("allowed.test") == "NOERROR");
    lab.assert_reach(Reach::Refused, &["203.0.113.66:443"]);
    sidecar.expect_log("no usable answer for silent.test");
    sidecar.stop(nix::sys::signal::SIGTERM);

    // A closed port causes an ICMP error, so the client does not have to wait for the timeout.
    let _sidecar = lab.restart(&["--upstream", "198.51.100.9,2001:db8::9", "--upstream-timeout", "60"]);
    assert_eq!(lab.dns_status("allowed.test"), "SERVFAIL");
}

#[test]
fn resolver_that_rejects_edns_is_asked_again_without_it() {
    let lab = Lab::default();
    lab.resolver.respond_with("old.test", |query| {
        let code = if query.edns.is_some() { ResponseCode::FormErr } else { ResponseCode::NoError };
        response(query, code, vec![address("old.test", 300, "198.51.100.42")]).to_vec().ok()
    });
    let _sidecar = lab.sidecar("[old.test]", &[]);
    assert_eq!(lab.dig("+short old.test"), "198.51.100.42\n");
}
