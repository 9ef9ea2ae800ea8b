//! Tests a shared gateway at its limits: one client cannot starve another, and idle connections are closed to make
//! room.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use egress_tests::lab::{Lab, POD, echoes, read_response};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::gateway::{
    GATEWAY_LABELS, NEIGHBOUR, RESOLV_CONF, SERVICE, WORKLOAD, WORKLOAD_LABELS, connect_tls, gateway_objects,
    mount_config_map,
};

#[test]
fn flood_of_connections_from_one_pod_leaves_room_for_another() {
    let (lab, objects) = (Lab::default(), gateway_objects("[{action: allow, target: allowed.test}]", 2));
    let [flooding_pod, other_pod] = [WORKLOAD, NEIGHBOUR].map(|address| lab.add_pod(address, RESOLV_CONF));
    lab.apply(&objects, &[(POD, GATEWAY_LABELS), (WORKLOAD, WORKLOAD_LABELS), (NEIGHBOUR, WORKLOAD_LABELS)]);
    // A low limit on open files gives the gateway a low limit on connections.
    let gateway = lab
        .start(lab.wrapped_sidecar_command(&["prlimit", "--nofile=900"], &[]).args(mount_config_map(&lab, &objects)));
    let mut earlier = connect_tls(&other_pod, "allowed.test", 443).unwrap();

    let forwarded: Vec<_> = (0..200).filter_map(|_| connect_tls(&flooding_pod, "allowed.test", 443)).collect();
    assert!((100..200).contains(&forwarded.len()), "{}", forwarded.len());
    let _silent: Vec<_> =
        [443, 53].repeat(300).iter().map(|port| flooding_pod.connect(&format!("{SERVICE}:{port}"))).collect();
    let later: Vec<_> = (0..20).map(|_| connect_tls(&other_pod, "allowed.test", 443)).collect();
    assert!(later.iter().all(Option::is_some) && echoes(&mut earlier));
    let mut dig = other_pod.command(egress_tests::programs::tool("dig"));
    assert_eq!(
        egress_tests::programs::Run::of(dig.args(["+short", "+tcp", "allowed.test"]), "").success().trim(),
        SERVICE
    );
    assert!(gateway.log().contains("open files allows the proxy"));
    assert!(forwarded.into_iter().all(|mut stream| echoes(&mut stream)));
}

#[test]
fn idle_connections_are_closed_to_make_room_and_slow_uploads_are_not() {
    let (_, hard_limit) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit).unwrap();
    let lab = Lab::with_echo_on(&[]);
    let (listener, cgroup) = (lab.world.enter(|| TcpListener::bind("0.0.0.0:80")).unwrap(), lab.memory_cgroup(96));
    let flags = ["--mode", "gateway", "--gateway-address", POD, "--policy-file", &lab.write("policy", "[other.test]")];
    let gateway = lab.start(&mut lab.wrapped_sidecar_command(&cgroup.wrapper(), &flags));
    let begin = |_| {
        let mut client = TcpStream::connect((POD, 80)).unwrap();
        client.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        client.write_all(b"POST / HTTP/1.1\r\nHost: other.test\r\nContent-Length: 2\r\n\r\na").unwrap();
        (client, listener.accept().unwrap().0)
    };
    let finish = |(mut client, mut server): (TcpStream, TcpStream)| {
        client.write_all(b"b").unwrap();
        assert_eq!(read_response(&mut server).unwrap().body, "ab");
        server.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").unwrap();
        assert_eq!(read_response(&mut client).unwrap().status, 204);
        (client, server)
    };
    let slow: Vec<_> = lab.pod.enter(|| (0..100).map(begin).collect());
    let idle: Vec<_> = lab.pod.enter(|| (0..600).map(begin).map(finish).collect());
    assert_eq!(gateway.metric("shed_connections_total"), 0);
    // A connection counts as idle after one second. A slow machine only makes this pause longer, which does no harm.
    std::thread::sleep(Duration::from_millis(1100));
    let _later: Vec<_> = lab.pod.enter(|| (0..300).map(begin).collect());
    assert_eq!(gateway.metric("refused_connections_total") + gateway.metric("refused_requests_total"), 0);
    slow.into_iter().map(finish).for_each(drop);

    // The gateway closes them with a FIN and not a reset, as a server closes an idle connection.
    let is_closed = |(client, _): &&(TcpStream, TcpStream)| {
        client.set_nonblocking(true).unwrap();
        client.peek(&mut [0]).is_ok_and(|length| length == 0)
    };
    let closed = idle.iter().filter(is_closed).count() as u64;
    assert!(closed >= 200 && closed == gateway.metric("shed_connections_total"), "{closed}");
}
