//! Tests which packets the sidecar's firewall rules let out of the pod.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, UdpSocket};

use egress_tests::lab::dns::{self, query};
use egress_tests::lab::{Lab, POD, Reach, WAIT_LIMIT, echoes, fail_on_timeout, has_unread_data};
use hickory_proto::rr::RecordType;
use socket2::{Domain, SockRef, Socket, Type};

#[test]
fn lease_opens_only_its_address_on_the_ports_of_its_rule() {
    let lab = Lab::default();
    let policy = "egress: [{action: allow, target: allowed.test, ports: [443, 8000-8100, 123/udp]}, {action: allow, target: other.test},
                           {action: deny, ports: [25]}, {action: deny, target: 198.51.100.10, ports: [8050]}]";
    let _sidecar = lab.sidecar(policy, &[]);
    lab.assert_reach(Reach::Refused, &["198.51.100.10:443", "[2001:db8::10]:443"]);
    lab.dig("allowed.test A allowed.test AAAA other.test A");
    lab.assert_reach(
        Reach::Open,
        &["198.51.100.10:443", "198.51.100.10:8000", "[2001:db8::10]:8050", "198.51.100.20:22"],
    );
    lab.assert_reach(
        Reach::Refused,
        &["198.51.100.10:80", "198.51.100.10:8050", "[2001:db8::10]:22", "198.51.100.20:25", "198.51.100.20:853"],
    );
    let datagrams = ["198.51.100.10:123", "198.51.100.10:443", "198.51.100.20:25", "198.51.100.20:853"];
    assert_eq!(datagrams.map(|address| lab.datagram_arrives(address)), [true, false, true, false]);
    let ping = |host: &str| lab.run(&format!("busybox ping -c1 -W20 {host}"));
    ping("198.51.100.20").success();
    let blocked = ping("198.51.100.10");
    assert!(blocked.code == 1 && blocked.stderr.contains("Operation not permitted"), "{blocked}");
}

#[test]
fn overlapping_cidrs_are_merged_and_denies_win() {
    let lab = Lab::default();
    let policy = "egress: [{action: allow, target: 198.51.100.0/24, except: [198.51.100.7], ports: [443]}, {action: allow, target: 198.51.100.0/25, ports: [443, 80]},
        {action: allow, target: 198.51.100.64/26}, {action: deny, target: 198.51.100.96/28}, {action: deny, target: 198.51.100.100/30},
        {action: allow, target: '2001:db8::/120', except: ['2001:db8::7']}, {action: allow, target: 203.0.113.53, ports: [853]}]";
    let _sidecar = lab.sidecar(policy, &[]);
    lab.assert_reach(
        Reach::Open,
        &[
            "198.51.100.7:443",
            "198.51.100.255:443",
            "198.51.100.95:22",
            "198.51.100.112:22",
            "[2001:db8::ff]:22",
            "203.0.113.53:853",
        ],
    );
    lab.assert_reach(
        Reach::Refused,
        &[
            "198.51.100.128:80",
            "198.51.100.96:443",
            "198.51.100.111:22",
            "[2001:db8::7]:22",
            "[2001:db8::100]:22",
            "198.51.100.64:853",
        ],
    );
}

#[test]
fn thousands_of_ip_rules_are_loaded_and_enforced() {
    let lab = Lab::default();
    let rules = (0..6000)
        .map(|n| format!("{{action: allow, target: '2001:db8::{:x}', ports: [443, {}]}}", 2 * n, 10_000 + n % 300));
    let _sidecar = lab.sidecar(&format!("egress: [{}]", rules.collect::<Vec<_>>().join(",")), &[]);
    lab.assert_reach(Reach::Open, &["[2001:db8::2]:443", "[2001:db8::2ede]:443"]);
    lab.assert_reach(Reach::Refused, &["[2001:db8::3]:443", "[2001:db8::2]:80"]);
}

#[test]
fn default_allow_opens_both_families_but_no_protected_range() {
    let lab = Lab::default();
    let _sidecar = lab.sidecar("{defaultAction: allow, egress: [{action: deny, target: 203.0.113.66}]}", &[]);
    lab.assert_reach(Reach::Open, &["203.0.113.65:443", "[2001:db8::66]:22", "192.168.0.9:443"]);
    lab.assert_reach(Reach::Refused, &["203.0.113.66:443", "203.0.113.65:853"]);
    // The test reads the rules for metadata addresses, and never sends anything to them.
    let rules = lab.nft("list ruleset");
    for around in ["168.63.129.15", "168.63.129.17-169.253.255.255", "100.100.100.199", "fd00:ec2::24-fd00:ec2::253"] {
        assert!(rules.contains(around), "{around} in {rules}");
    }
}

#[test]
fn ipv6_is_closed_and_neighbour_discovery_still_works() {
    let lab = Lab::default();
    let _sidecar = lab.sidecar("[allowed.test]", &[]);
    lab.assert_reach(Reach::Refused, &["[2001:db8::66]:443", "[2001:db8:ffff::1]:443"]);
    for (namespace, link) in [(&lab.pod, "eth0"), (&lab.world, "pod0")] {
        namespace.ip(&format!("neigh flush dev {link}"));
        assert_eq!(lab.run("curl -6sS -m 10 http://allowed.test").success(), "2001:db8::10");
    }
}

#[test]
fn resolvers_address_is_closed_on_every_port() {
    let lab = Lab::default();
    let _resolver = dns::MockResolver::start(&lab.world, "198.51.100.53:5300");
    let mut sidecar = lab.sidecar("[allowed.test]", &[]);
    lab.dig("allowed.test");
    lab.assert_reach(Reach::Refused, &["10.43.0.10:443", "10.43.0.10:853", "10.43.0.10:5353"]);
    sidecar.stop(nix::sys::signal::SIGTERM);

    let _sidecar = lab.sidecar("defaultAction: allow", &["--upstream", "198.51.100.53:5300"]);
    assert_eq!(lab.dns_status("other.test"), "NOERROR");
    let direct_lookup = lab.dig("@198.51.100.53 -p 5300 other.test");
    assert!(!direct_lookup.contains("status: "), "{direct_lookup}");
    lab.assert_reach(Reach::Refused, &["198.51.100.53:5300"]);
}

#[test]
fn loopback_and_replies_to_inbound_connections_pass() {
    let lab = Lab::default();
    let _sidecar = lab.sidecar("{}", &[]);
    let listener = lab.pod.enter(|| TcpListener::bind("[::]:9000")).unwrap();
    egress_tests::lab::serve(listener, |mut stream| stream.write_all(b"ping"));
    lab.assert_reach(Reach::Open, &["127.0.0.1:9000", "[::1]:9000", "10.42.0.2:9000"]);
    for address in ["10.42.0.2:9000", "[2001:db8:ffff::2]:9000"] {
        assert!(echoes(&mut lab.world.connect(address).unwrap()), "{address}");
    }
    assert_eq!(lab.world.connect("10.42.0.2:9").unwrap_err().kind(), ErrorKind::ConnectionRefused);
}

#[test]
fn connections_from_before_the_start_are_filtered_too() {
    let lab = Lab::default();
    let [mut allowed, mut blocked] =
        ["198.51.100.10:443", "203.0.113.66:443"].map(|address| lab.connect(address).unwrap());
    let listener = lab.world.enter(|| TcpListener::bind("203.0.113.66:9000")).unwrap();
    let (mut client, (mut server, _)) = (lab.connect("203.0.113.66:9000").unwrap(), listener.accept().unwrap());
    let _sidecar = lab.sidecar("[198.51.100.10]", &[]);
    assert_eq!([echoes(&mut allowed), echoes(&mut blocked)], [true, false]);

    // The kernel takes a connection for an inbound one if the first packet that it tracks comes from the remote end.
    server.write_all(b"hello").unwrap();
    let attempt =
        client.read(&mut [0; 8]).and_then(|_| client.write_all(b"secret")).and_then(|()| client.read(&mut [0; 8]));
    assert!(fail_on_timeout("the wait for a reset", attempt).is_err());
    // This marker has crossed the same link later, so the secret would have arrived by now.
    assert!(echoes(&mut allowed));
    assert!(!has_unread_data(&server));
}

/// The workload here is root, like the sidecar, and even reads the sidecar's packet mark from the rules.
#[test]
fn workload_gains_nothing_by_the_sidecars_mark_or_source_port() {
    let lab = Lab::default();
    let _sidecar = lab.sidecar("[allowed.test]", &[]);
    lab.dig("allowed.test");
    let rules = lab.nft("list ruleset");
    let mark = u32::from_str_radix(&rules.split("meta mark 0x").nth(1).unwrap()[..8], 16).unwrap();
    let own_ports = rules.split("set own_udp").nth(1).unwrap().split("elements = { ").nth(1).unwrap();
    let own_port: u16 = own_ports.split(',').next().unwrap().parse().unwrap();
    lab.pod.enter(|| {
        let marked = |kind| {
            let socket = Socket::new(Domain::IPV4, kind, None).unwrap();
            socket.set_mark(mark).and(socket.set_reuse_address(true)).and(socket.set_reuse_port(true)).unwrap();
            socket.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
            socket
        };
        let [own, blocked] = [format!("{POD}:{own_port}"), "203.0.113.66:443".to_owned()]
            .map(|at| at.parse::<SocketAddr>().unwrap().into());
        assert!(marked(Type::DGRAM).bind(&own).is_err());
        let tcp = marked(Type::STREAM);
        tcp.bind(&own).unwrap();
        assert!(tcp.connect(&blocked).is_err());
        let udp: UdpSocket = marked(Type::DGRAM).into();
        udp.send_to(&query("blocked.test", RecordType::A).to_vec().unwrap(), "10.43.0.10:53").unwrap();
        udp.recv(&mut [0; 512]).unwrap();
    });
    assert_eq!(lab.resolver.queried_names(), ["allowed.test"]);
}

/// IPv6 lets any process send from an address that is not its own.
#[test]
fn forged_source_address_fakes_neither_an_inbound_connection_nor_the_resolver() {
    let lab = Lab::default();
    let _sidecar = lab.sidecar("['2001:db8::10']", &["--upstream", "2001:db8::53"]);
    lab.run_in_world("nft add table inet t; add counter inet t c; add chain inet t i { type filter hook input priority 0; }; add rule inet t i iif pod0 ip6 daddr 2001:db8::66 counter name c");
    let outside = lab.world.enter(|| UdpSocket::bind("[2001:db8::66]:9000")).unwrap();
    lab.pod.enter(|| {
        let forged = |address: &str| {
            let socket = Socket::new(Domain::IPV6, Type::DGRAM, None).unwrap();
            SockRef::from(&socket).set_freebind_v6(true).unwrap();
            socket.bind(&address.parse::<SocketAddr>().unwrap().into()).unwrap();
            UdpSocket::from(socket)
        };
        let inside = UdpSocket::bind("[2001:db8:ffff::2]:9001").unwrap();
        forged("[2001:db8::66]:9000").send_to(b"hello", inside.local_addr().unwrap()).unwrap();
        let (_, claimed) = inside.recv_from(&mut [0; 8]).unwrap();
        assert!(inside.send_to(b"secret", claimed).is_err());
        // The next packets try to leak through a DNS reply, through the ICMP error for a blocked packet, and through
        // the reply direction of an allowed flow.
        let (impostor, lookup) = (forged("[2001:db8::66]:9000"), query("secret.test", RecordType::A).to_vec().unwrap());
        impostor.send_to(&lookup, "[2001:db8::54]:53").unwrap();
        assert!(impostor.send_to(b"secret", "[2001:db8::67]:9000").is_err());
        impostor.send_to(b"hello", "[2001:db8::10]:9000").unwrap();
        assert!(forged("[2001:db8::10]:9000").send_to(b"secret", "[2001:db8::66]:9000").is_err());
        assert!(forged("[2001:db8::53]:53").send_to(b"answer", inside.local_addr().unwrap()).is_err());
    });
    // The sidecar has answered a later lookup, and a later datagram has crossed the link, so nothing is still on its way.
    assert_eq!(lab.dns_status("@2001:db8::54 marker.test"), "NXDOMAIN");
    assert!(lab.datagram_arrives("[2001:db8::10]:9002"));
    assert!(!has_unread_data(&outside));
    assert!(
        lab.run_in_world("nft list counters").contains("packets 0 "),
        "a packet, perhaps an ICMP error, reached the blocked address"
    );
}

#[test]
fn dns_over_https_is_blocked_to_the_listed_addresses_or_everywhere() {
    let lab = Lab::default();
    lab.write("policy.json", "defaultAction: allow");
    for (list, elsewhere) in [("198.51.100.8/29, 2001:db8::10", Reach::Open), ("", Reach::Refused)] {
        let mut command = lab.sidecar_command(&["--policy-file", lab.path("policy.json").to_str().unwrap()]);
        let _sidecar = lab.start(
            command.env("OPENSANDBOX_EGRESS_BLOCK_DOH_443", "true").env("OPENSANDBOX_EGRESS_DOH_BLOCKLIST", list),
        );
        lab.assert_reach(Reach::Refused, &["198.51.100.10:443", "[2001:db8::10]:443"]);
        lab.assert_reach(Reach::Open, &["198.51.100.10:80"]);
        lab.assert_reach(elsewhere, &["198.51.100.20:443"]);
    }
}
