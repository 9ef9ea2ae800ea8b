//! Tests which DNS lookups resolve, and which queries reach the upstream resolver.

use std::collections::BTreeSet;

use egress_tests::lab::dns::{self, address, query};
use egress_tests::lab::{Lab, POD, Reach};
use hickory_proto::op::{Edns, Message, OpCode, ResponseCode};
use hickory_proto::rr::RecordType;
use hickory_proto::rr::rdata::opt::EdnsOption;

#[test]
fn real_clients_reach_allowed_domains_through_dnsmasq_and_nothing_else() {
    let lab = Lab::default();
    let records = ["--host-record=allowed.test,198.51.100.10,2001:db8::10", "--host-record=blocked.test,203.0.113.66"];
    let _dnsmasq = lab.dnsmasq(&lab.world, "198.51.100.53", 53, &records);
    lab.write("resolv.conf", "nameserver 198.51.100.53\n");
    assert_eq!(lab.run("curl -sS http://blocked.test").success(), "203.0.113.66");

    let _sidecar = lab.sidecar("[allowed.test]", &[]);
    assert_eq!(lab.run("curl -4sS http://allowed.test").success(), "198.51.100.10");
    assert_eq!(lab.run("curl -6sS http://allowed.test").success(), "2001:db8::10");
    assert!(lab.run("getent ahosts allowed.test").success().contains("198.51.100.10"));
    assert_eq!(lab.run("getent ahosts blocked.test").code, 2);
    assert_eq!(lab.run("curl -sS http://blocked.test").code, 6);
    assert_eq!(lab.run("curl -sS http://203.0.113.66").code, 7);
}

#[test]
fn blocked_domain_never_reaches_the_resolver_by_any_type_transport_or_server() {
    let lab = Lab::default();
    let other_resolver = dns::MockResolver::start(&lab.world, "[2001:db8::53]:53");
    let _sidecar = lab.sidecar("[allowed.test, '2001:db8::/32']", &[]);
    for kind in ["A", "AAAA", "TXT", "ANY", "NULL", "HTTPS", "CH TXT"] {
        for way in ["+notcp", "+tcp", "@2001:db8::53", "@2001:db8::53 +tcp", "@203.0.113.53", "@127.0.0.1", "@::1"] {
            assert_eq!(lab.dns_status(&format!("{way} secret.blocked.test {kind}")), "NXDOMAIN", "{way} {kind}");
        }
    }
    for way in ["@2001:db8::53", "@2001:db8::53 +tcp"] {
        assert_eq!(lab.dig(&format!("+short {way} allowed.test")), "198.51.100.10\n");
    }
    assert_eq!(lab.resolver.queried_names(), ["allowed.test"]);
    assert!(other_resolver.received().is_empty());
}

#[test]
fn optional_lookup_is_logged_as_its_host_and_never_reaches_the_resolver() {
    let optional =
        ["_http._tcp.@ SRV", "_grpclb._tcp.@ SRV", "_grpc_config.@ TXT", "_8443._https.@ HTTPS", "_25._tcp.@ TLSA"];
    for flags in [&[][..], &["--mode", "gateway", "--gateway-address", POD]] {
        let lab = Lab::default();
        lab.resolver.set("_http._tcp.other.test", vec![dns::srv_record("_http._tcp.other.test", "other.test", 80)]);
        let mut sidecar = lab.sidecar("[allowed.test, _http._tcp.other.test]", flags);
        let status = |question: &str| lab.dns_status(&format!("@{POD} {question}"));
        for (question, host) in
            optional.iter().flat_map(|question| [(question, "allowed.test"), (question, "blocked.test")])
        {
            assert_eq!(status(&question.replace('@', host)), "NXDOMAIN", "{question} {host}");
        }
        for other in ["_secret._tcp.allowed.test SRV", "_https._tcp.allowed.test TXT"] {
            assert_eq!(status(other), "NXDOMAIN", "{other}");
        }
        assert_eq!(status("_http._tcp.other.test SRV"), "NOERROR");
        assert_eq!(lab.resolver.queried_names(), ["_http._tcp.other.test"]);

        sidecar.stop(nix::sys::signal::SIGINT);
        let hosts = |decision: &str| {
            let lines = sidecar.audit().into_iter().filter(|line| line["decision"] == decision);
            Vec::from_iter(lines.map(|line| line["host"].as_str().unwrap().to_owned()).collect::<BTreeSet<_>>())
        };
        assert_eq!(hosts("allowed"), ["_http._tcp.other.test", "allowed.test"]);
        assert_eq!(hosts("blocked"), ["_https._tcp.allowed.test", "_secret._tcp.allowed.test", "blocked.test"]);
    }
}

#[test]
fn only_the_question_of_a_query_is_forwarded() {
    let lab = Lab::default();
    let _sidecar = lab.sidecar("[allowed.test]", &[]);
    let send =
        |message: &Message| lab.pod.enter(|| dns::exchange(&message.to_vec().unwrap())).unwrap().metadata.response_code;

    let (mut two, mut record, mut update) = ([(); 3].map(|()| query("allowed.test", RecordType::A))).into();
    two.queries.extend(query("secret.blocked.test", RecordType::A).queries);
    record.additionals.push(address("secret.blocked.test", 1, "203.0.113.1"));
    update.metadata.op_code = OpCode::Update;
    assert_eq!(
        [&two, &record, &update].map(send),
        [ResponseCode::FormErr, ResponseCode::FormErr, ResponseCode::NotImp]
    );
    assert!(lab.resolver.received().is_empty());

    let (mut option, mut edns) = (query("ALLowed.tEsT", RecordType::A), Edns::new());
    edns.options_mut().insert(EdnsOption::Unknown(65001, b"secret".to_vec()));
    option.set_edns(edns).metadata.checking_disabled = true;
    let packet = [option.to_vec().unwrap(), b"trailing secret".to_vec()].concat();
    assert_eq!(lab.pod.enter(|| dns::exchange(&packet)).unwrap().answers.len(), 1);
    let expected = b"\x01\0\0\x01\0\0\0\0\0\x01\x07allowed\x04test\0\0\x01\0\x01\0\0\x29\x04\xd0\0\0\0\0\0\0";
    assert_eq!(lab.resolver.received()[0][2..], *expected);
}

#[test]
fn question_comes_back_in_the_clients_letter_case() {
    let lab = Lab::default();
    let _sidecar = lab.sidecar("[Allowed.Test.]", &[]);
    for name in ["aLLoWed.TEST", "ALLOWED.test"] {
        let reply = lab.pod.enter(|| dns::exchange(&query(name, RecordType::A).to_vec().unwrap())).unwrap();
        assert_eq!((reply.queries[0].name.to_ascii(), reply.answers.len()), (format!("{name}."), 1));
    }
}

#[test]
fn denied_domain_is_blocked_in_every_spelling() {
    let lab = Lab::default();
    let _sidecar = lab.sidecar("{defaultAction: allow, egress: [{action: deny, target: Bücher.shop.test}]}", &[]);
    for name in
        ["xn--bcher-kva.shop.test", "XN--BCHER-KVA.Shop.Test", "b\\195\\188cher.shop.test", "xn--bcher-kva\\.shop.test"]
    {
        assert_eq!(lab.dns_status(&format!("+noidnin +noidnout {name}")), "NXDOMAIN", "{name}");
    }
    assert_eq!(lab.dns_status("bucher.shop.test"), "NOERROR");
    assert_eq!(lab.resolver.queried_names(), ["bucher.shop.test"]);
}

#[test]
fn wildcard_matches_whole_labels_only() {
    let lab = Lab::default();
    let _sidecar =
        lab.sidecar("egress: [{action: deny, target: pay.shop.test}, {action: allow, target: '*.shop.test'}]", &[]);
    for (names, status) in [
        (["shop.test", "a.b.shop.test", "_x.shop.test"], "NOERROR"),
        (["evilshop.test", "pay.shop.test", "evil\\.shop.test"], "NXDOMAIN"),
    ] {
        names.iter().for_each(|name| assert_eq!(lab.dns_status(name), status, "{name}"));
    }
    assert_eq!(lab.resolver.queried_names().len(), 3);
}

#[test]
fn search_list_with_ndots_five_ends_at_the_allowed_domain() {
    let lab = Lab::default();
    lab.write(
        "resolv.conf",
        "nameserver 10.43.0.10\nsearch sandbox.svc.cluster.local svc.cluster.local cluster.local\noptions ndots:5\n",
    );
    let mut sidecar = lab.sidecar("[allowed.test]", &[]);
    assert!(lab.run("getent ahostsv4 allowed.test").success().contains("198.51.100.10"));
    assert_eq!(lab.run("getent ahostsv4 blocked.test").code, 2);
    assert_eq!(lab.dns_status("redis.data.svc.cluster.local"), "NXDOMAIN");
    assert_eq!(lab.resolver.queried_names(), ["allowed.test"]);

    sidecar.stop(nix::sys::signal::SIGTERM);
    let hosts: Vec<_> =
        sidecar.audit().iter().filter(|line| line["layer"] == "dns").map(|line| line["host"].clone()).collect();
    assert_eq!(hosts, ["allowed.test", "blocked.test", "redis.data.svc.cluster.local"]);
}

#[test]
fn domain_under_a_search_domain_is_not_blocked_because_its_prefix_is_denied() {
    let lab = Lab::default();
    lab.write("resolv.conf", "nameserver 10.43.0.10\nsearch shop.test\n");
    let _sidecar = lab.sidecar("{defaultAction: allow, egress: [{action: deny, target: '*.dev'}]}", &[]);
    assert_eq!(lab.dns_status("db.dev.shop.test"), "NOERROR");
}

#[test]
fn exempt_resolver_is_reached_directly_on_port_53_only() {
    let lab = Lab::default();
    let exempt = dns::MockResolver::start(&lab.world, "198.51.100.53:53");
    let _sidecar = lab.sidecar("{}", &["--nameserver-exempt", "198.51.100.53"]);
    assert_eq!(lab.dig("+short @198.51.100.53 blocked.test"), "203.0.113.66\n");
    assert_eq!(exempt.queried_names(), ["blocked.test"]);
    assert_eq!(lab.dns_status("blocked.test"), "NXDOMAIN");
    lab.assert_reach(Reach::Refused, &["198.51.100.53:443", "203.0.113.66:443"]);
}

#[test]
fn only_the_first_servers_of_resolv_conf_are_used() {
    let lab = Lab::default();
    lab.write("resolv.conf", &(1..=4).map(|n| format!("nameserver 198.51.100.{n}\n")).collect::<String>());
    for (flags, count) in
        [(&[][..], 3), (&["--max-ns", "0"], 4), (&["--upstream", "198.51.100.9:5353, [2001:db8::9]:53"], 2)]
    {
        assert_eq!(lab.sidecar("{}", flags).status()["upstreams"].as_array().unwrap().len(), count);
        lab.nft("flush ruleset");
    }
}
