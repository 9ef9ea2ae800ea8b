//! Tests that a client gets the answers that it would get from the upstream resolvers directly. Where possible, glibc
//! runs without the sidecar first, to show what those are.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use egress_tests::lab::dns::{self, address, cname, response};
use egress_tests::lab::{Lab, POD, Reach, has_unread_data};
use hickory_proto::op::{Message, ResponseCode};
use nix::sys::signal::SIGTERM;

/// Returns a lab with a second resolver after the usual one. The second has another IP address for `other.test`, and
/// does not know `inside.test`.
fn lab_with_two_resolvers(options: &str) -> (Lab, dns::MockResolver) {
    let lab = Lab::default();
    let second = dns::MockResolver::start(&lab.world, "198.51.100.53:53");
    second.set("other.test", vec![address("other.test", 300, "198.51.100.2")]);
    lab.resolver.set("inside.test", vec![address("inside.test", 300, "198.51.100.44")]);
    lab.write("resolv.conf", &format!("nameserver 10.43.0.10\nnameserver 198.51.100.53\noptions {options}\n"));
    (lab, second)
}

/// Returns the IP address that glibc finds for a domain name.
fn getent(lab: &Lab, name: &str) -> String {
    lab.run(&format!("getent ahostsv4 {name}")).stdout.split(' ').next().unwrap().to_owned()
}

#[test]
fn slow_answer_is_waited_for_and_the_resolver_stays_in_use() {
    // With this timeout the second resolver's turn comes after 20 s, far beyond the delays below.
    let (lab, second) = lab_with_two_resolvers("timeout:30");
    for (name, delay) in [("other.test", 1200), ("slower.test", 2500)] {
        lab.resolver.respond_with(name, move |query| {
            std::thread::sleep(Duration::from_millis(delay));
            response(query, ResponseCode::NoError, vec![address(name, 300, "198.51.100.20")]).to_vec().ok()
        });
    }
    let _sidecar = lab.sidecar("['*.test']", &[]);
    let found = ["other.test", "slower.test", "inside.test"].map(|name| getent(&lab, name));
    assert_eq!(found, ["198.51.100.20", "198.51.100.20", "198.51.100.44"]);
    assert!(second.received().is_empty());
}

/// This checks only a lower bound, which a slow machine cannot break. The sidecar's unit tests have the exact schedule.
#[test]
fn by_default_the_first_resolver_has_three_seconds_to_answer() {
    let (lab, _second) = lab_with_two_resolvers("ndots:1");
    lab.resolver.respond_with("other.test", |_| None);
    let _sidecar = lab.sidecar("['*.test']", &[]);
    let start = Instant::now();
    lab.dig("other.test");
    assert!(start.elapsed() >= Duration::from_secs(3), "the lookup ended after {:?}", start.elapsed());
}

#[test]
fn second_resolver_is_asked_exactly_when_glibc_would_ask_it() {
    type Reply = fn(&Message) -> Option<Message>;
    fn empty(query: &Message, code: ResponseCode) -> Option<Message> {
        Some(response(query, code, Vec::new()))
    }
    let cases: [(&str, Reply, &str); 7] = [
        ("silence", |_| None, "198.51.100.2"),
        ("SERVFAIL", |query| empty(query, ResponseCode::ServFail), "198.51.100.2"),
        ("REFUSED", |query| empty(query, ResponseCode::Refused), "198.51.100.2"),
        ("NOTIMP", |query| empty(query, ResponseCode::NotImp), "198.51.100.2"),
        (
            "a referral",
            |query| {
                let mut referral = empty(query, ResponseCode::NoError)?;
                referral.metadata.recursion_available = false;
                Some(referral)
            },
            "198.51.100.2",
        ),
        ("no records", |query| empty(query, ResponseCode::NoError), ""),
        ("NXDOMAIN", |query| empty(query, ResponseCode::NXDomain), ""),
    ];
    for (case, reply, expected) in cases {
        let (lab, _second) = lab_with_two_resolvers("timeout:1");
        lab.resolver.respond_with("other.test", move |query| reply(query)?.to_vec().ok());
        assert_eq!(getent(&lab, "other.test"), expected, "{case}, with no sidecar");
        let _sidecar = lab.sidecar("['*.test']", &[]);
        assert_eq!([getent(&lab, "other.test"), getent(&lab, "inside.test")], [expected, "198.51.100.44"], "{case}");
    }
}

#[test]
fn nxdomain_from_the_second_resolver_is_not_cached() {
    let (lab, _second) = lab_with_two_resolvers("ndots:1");
    let _sidecar = lab.sidecar("['*.test']", &[]);
    for (code, expected) in [(ResponseCode::ServFail, ""), (ResponseCode::NoError, "198.51.100.44")] {
        lab.resolver.respond_with("inside.test", move |query| {
            response(query, code, vec![address("inside.test", 300, "198.51.100.44")]).to_vec().ok()
        });
        assert_eq!(getent(&lab, "inside.test"), expected);
    }
}

#[test]
fn rotate_and_use_vc_are_honoured() {
    let (lab, second) = lab_with_two_resolvers("rotate use-vc");
    lab.run_in_world("nft add table inet t; add chain inet t i { type filter hook input priority 0; }; add rule inet t i udp dport 53 drop");
    let _sidecar = lab.sidecar("['*.test']", &[]);
    (0..4).for_each(|n| assert_eq!(getent(&lab, &format!("n{n}.shop.test")), "198.51.100.30"));
    assert_eq!([lab.resolver.queried_names().len(), second.queried_names().len()], [2, 2]);
}

#[test]
fn answer_that_ends_at_a_cname_is_followed_to_its_address() {
    let lab = Lab::default();
    lab.resolver.set("www.test", vec![cname("www.test", "edge.cdn.test")]);
    lab.resolver.set("edge.cdn.test", vec![cname("edge.cdn.test", "other.test")]);
    lab.resolver.set("gone.test", vec![cname("gone.test", "nowhere.test")]);
    let _sidecar = lab.sidecar("[www.test, gone.test]", &[]);
    assert_eq!(lab.run("curl -sS http://www.test").success(), "198.51.100.20");
    assert_eq!(lab.dig("+short www.test"), "edge.cdn.test.\nother.test.\n198.51.100.20\n");
    assert_eq!(["gone.test", "other.test"].map(|name| lab.dns_status(name)), ["NXDOMAIN"; 2]);
}

#[test]
fn cname_from_dnsmasq_to_a_forwarded_domain_is_followed() {
    let lab = Lab::default();
    let _dnsmasq =
        lab.dnsmasq(&lab.world, "198.51.100.53", 53, &["--cname=www.test,other.test", "--server=10.43.0.10"]);
    assert_eq!(lab.dig("+short @198.51.100.53 www.test"), "other.test.\n");
    let _sidecar = lab.sidecar("[www.test]", &["--upstream", "198.51.100.53"]);
    assert_eq!(lab.run("curl -4sS http://www.test").success(), "198.51.100.20");
}

#[test]
fn socket_bound_to_an_interface_is_answered_and_inspected() {
    let lab = Lab::default();
    let _sidecar = lab.sidecar("{inspect: true, allowList: [allowed.test]}", &[]);
    for server in ["10.43.0.10:53", "[2001:db8::53]:53"] {
        let ask = |name| {
            lab.pod.enter(|| dns::exchange_on("eth0", server, &dns::query(name, 1.into()))).metadata.response_code
        };
        assert_eq!([ask("allowed.test"), ask("blocked.test")], [ResponseCode::NoError, ResponseCode::NXDomain]);
    }
    for (family, expected) in [("-4", "198.51.100.10"), ("-6", "2001:db8::10")] {
        let curl = |host| {
            lab.run(&format!("curl {family} -sS -m 10 --interface if!eth0 -H Host:{host} http://allowed.test"))
                .success()
        };
        assert_eq!([curl("allowed.test"), curl("blocked.test")], [expected, "Egress blocked by policy"]);
    }
}

#[test]
fn listeners_on_the_pods_address_are_closed_to_others_and_a_later_address_is_served_too() {
    let lab = Lab::default();
    let _sidecar = lab.sidecar("{inspect: true, allowList: [allowed.test]}", &[]);
    for address in ["10.42.0.2:15353", "10.42.0.2:15380", "[2001:db8:ffff::2]:15353", "[2001:db8:ffff::2]:15380"] {
        assert!(lab.world.connect(address).is_err(), "{address}");
    }
    let outsider = lab.world.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    for name in ["allowed.test", "blocked.test"] {
        outsider.send_to(&dns::query(name, 1.into()).to_vec().unwrap(), (POD, 15353)).unwrap();
    }
    // Two markers show that these queries were dropped: a later packet has crossed the same link, and the same
    // listener has answered a later query.
    assert!(lab.world.connect("10.42.0.2:15353").is_err());
    assert_eq!(lab.dns_status(&format!("@{POD} -p 15353 marker.test")), "NXDOMAIN");
    assert!(!has_unread_data(&outsider) && lab.resolver.received().is_empty());

    lab.pod.ip("addr add 10.42.0.3/24 dev eth0");
    assert_eq!(lab.dig("+short -b 10.42.0.3 allowed.test"), "198.51.100.10\n");
    lab.assert_reach(Reach::Open, &["198.51.100.10:22"]);
}

#[test]
fn reverse_lookup_is_allowed_only_for_the_pods_own_addresses() {
    let lab = Lab::default();
    lab.resolver.set("2.0.42.10.in-addr.arpa", vec![dns::ptr_record("2.0.42.10.in-addr.arpa", "box.test")]);
    let mut sidecar = lab.sidecar("{}", &[]);
    assert_eq!(lab.dig("+short -x 10.42.0.2"), "box.test.\n");
    lab.dig("-x 2001:db8:ffff::2 -x 127.0.0.1 -x 203.0.113.66");
    sidecar.stop(SIGTERM);
    let blocked: Vec<_> = sidecar
        .audit()
        .into_iter()
        .filter(|line| line["decision"] == "blocked")
        .map(|line| line["host"].clone())
        .collect();
    assert_eq!((blocked, lab.resolver.queried_names().len()), (vec!["66.113.0.203.in-addr.arpa".into()], 3));
}

#[test]
fn failure_to_follow_a_cname_gives_servfail_and_not_an_empty_answer() {
    let lab = Lab::default();
    lab.resolver.set("www.test", vec![cname("www.test", "failing.test")]);
    lab.resolver
        .respond_with("failing.test", |query| dns::response(query, ResponseCode::ServFail, vec![]).to_vec().ok());
    let _sidecar = lab.sidecar("[www.test]", &[]);
    assert_eq!(lab.dns_status("www.test"), "SERVFAIL");
}

#[test]
fn reply_to_another_question_is_ignored() {
    let lab = Lab::default();
    let socket = lab.world.enter(|| UdpSocket::bind("10.43.0.11:53")).unwrap();
    lab.write("resolv.conf", "nameserver 10.43.0.11\n");
    let _sidecar = lab.sidecar("[allowed.test]", &[]);
    std::thread::spawn(move || {
        let mut packet = [0; 512];
        let (length, from) = socket.recv_from(&mut packet).unwrap();
        let query = hickory_proto::op::Message::from_vec(&packet[..length]).unwrap();
        let mut stray = dns::query("other.test", hickory_proto::rr::RecordType::A);
        stray.metadata.id = query.metadata.id;
        for (query, at) in [(stray, "203.0.113.66"), (query, "198.51.100.10")] {
            let reply = dns::response(&query, ResponseCode::NoError, vec![dns::address("allowed.test", 30, at)]);
            socket.send_to(&reply.to_vec().unwrap(), from).unwrap();
        }
    });
    assert_eq!(lab.dig("+short allowed.test"), "198.51.100.10\n");
}
