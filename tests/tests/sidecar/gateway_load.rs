//! A shared gateway at its bounds: one client cannot crowd out another, and idle connections make way.

use std::io::Write;
use std::net::{TcpListener, TcpStream};

use egress_tests::lab::{Lab, POD, echoes, read_response};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::gateway::{NEIGHBOUR, OF_GATEWAY, OF_WORKLOAD, RESOLV_CONF, SERVICE, WORKLOAD, layout, mount, tls};

#[test]
fn flood_of_connections_from_one_pod_leaves_room_for_another() {
    let (lab, objects) = (Lab::default(), layout("[{action: allow, target: allowed.test}]", 2));
    let [greedy, modest] = [WORKLOAD, NEIGHBOUR].map(|address| lab.add_pod(address, RESOLV_CONF));
    lab.apply(&objects, &[(POD, OF_GATEWAY), (WORKLOAD, OF_WORKLOAD), (NEIGHBOUR, OF_WORKLOAD)]);
    // Few descriptors make for a low bound.
    let gateway = lab.start(lab.wrapped_sidecar_command(&["prlimit", "--nofile=900"], &[]).args(mount(&lab, &objects)));
    let mut earlier = tls(&modest, "allowed.test", 443).unwrap();

    let carried: Vec<_> = (0..200).filter_map(|_| tls(&greedy, "allowed.test", 443)).collect();
    assert!((100..200).contains(&carried.len()), "{}", carried.len());
    let _silent: Vec<_> =
        [443, 53].repeat(300).iter().map(|port| greedy.connect(&format!("{SERVICE}:{port}"))).collect();
    let later: Vec<_> = (0..20).map(|_| tls(&modest, "allowed.test", 443)).collect();
    assert!(later.iter().all(Option::is_some) && echoes(&mut earlier));
    let mut dig = modest.command(egress_tests::programs::tool("dig"));
    assert_eq!(
        egress_tests::programs::Run::of(dig.args(["+short", "+tcp", "allowed.test"]), "").success().trim(),
        SERVICE
    );
    assert!(gateway.log().contains("rather than 12288"));
}

#[test]
fn idle_plain_connections_make_way_past_their_bound() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let lab = Lab::with_echo_on(&[]);
    let listener = lab.world.enter(|| TcpListener::bind("0.0.0.0:80")).unwrap();
    let gateway = lab.sidecar("[other.test]", &["--mode", "gateway", "--gateway-address", POD]);
    let open = |_| {
        let mut client = TcpStream::connect((POD, 80)).unwrap();
        client.write_all(b"GET / HTTP/1.1\r\nHost: other.test\r\n\r\n").unwrap();
        let (mut server, _) = listener.accept().unwrap();
        read_response(&mut server).unwrap();
        server.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").unwrap();
        assert_eq!(read_response(&mut client).unwrap().status, 204);
        (client, server)
    };
    let _first: Vec<_> = lab.pod.enter(|| (0..3900).map(open).collect());
    assert_eq!(gateway.metric("shed_connections_total"), 0);
    std::thread::sleep(std::time::Duration::from_millis(1100));
    let _later: Vec<_> = lab.pod.enter(|| (0..400).map(open).collect());
    assert!(gateway.metric("shed_connections_total") >= 4300 - 4096);
}
