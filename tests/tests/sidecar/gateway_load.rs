//! A shared gateway at its bounds: one client cannot crowd out another, and idle connections make way.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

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
    assert!(gateway.log().contains("open files, the gateway holds"));
    assert!(carried.into_iter().all(|mut stream| echoes(&mut stream)));
}

#[test]
fn idle_connections_make_way_and_slow_uploads_never_do() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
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
    std::thread::sleep(Duration::from_millis(1100));
    let _later: Vec<_> = lab.pod.enter(|| (0..300).map(begin).collect());
    assert_eq!(gateway.metric("refused_connections_total") + gateway.metric("refused_requests_total"), 0);
    slow.into_iter().map(finish).for_each(drop);

    // They are closed in order, as a server closes an idle connection.
    let is_closed = |(client, _): &&(TcpStream, TcpStream)| {
        client.set_nonblocking(true).unwrap();
        client.peek(&mut [0]).is_ok_and(|length| length == 0)
    };
    let closed = idle.iter().filter(is_closed).count() as u64;
    assert!(closed >= 200 && closed == gateway.metric("shed_connections_total"), "{closed}");
}
