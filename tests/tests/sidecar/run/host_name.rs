//! Tests the machine's own host name under `run`, because servers and test frameworks bind to it.

use egress_tests::lab::dns::address;
use egress_tests::lab::{Lab, POD};

use super::assert_access;

/// A script that binds to the host name and to each argument, in every IP family, and connects to itself there.
const BIND_SCRIPT: &str = r#"
import socket, sys
for name in [socket.gethostname(), *sys.argv[1:]]:
    for family, kind, _, _, place in socket.getaddrinfo(name, 0, type=socket.SOCK_STREAM):
        server = socket.create_server(place, family=family)
        client = socket.create_connection((name, server.getsockname()[1]), timeout=10)
        server.settimeout(10)
        server.accept()[0].send(b"ok")
        assert client.recv(2) == b"ok"
    print(name)
"#;

fn host_name_setup(host_name: &str, lines: &str) -> String {
    format!("hostname {host_name}; rm /etc/hosts; printf '127.0.0.1 localhost\n{lines}' > /etc/hosts")
}

#[test]
fn command_binds_to_the_host_name_however_the_machine_resolves_it() {
    let lab = Lab::default();
    lab.write("binds.py", BIND_SCRIPT);
    lab.resolver.set("box.test", vec![address("box.test", 300, POD)]);
    for (host_name, lines, aliases, flags) in [
        ("box", "10.42.0.2 box.lan.test box\n2001:db8:ffff::2 box", "box.lan.test", ""),
        ("box", "127.0.1.1 box\n", "", ""),
        ("box.test", "# Only DNS knows the name.", "", ""),
        ("box.test", "", "", "--allow box.test"),
    ] {
        let laptop = lab.laptop().with_setup(&host_name_setup(host_name, lines));
        let script = format!("/usr/bin/python3 binds.py {aliases}; hostname -f");
        let (plain, run) = (laptop.shell(&script).success(), laptop.run(flags, &script));
        assert_eq!((run.code, &*run.stdout, &*run.stderr), (0, &*plain, ""), "{lines}");
    }
}

#[test]
fn host_name_does_not_reach_the_machines_own_servers() {
    let lab = Lab::default();
    egress_tests::lab::serve(lab.pod.enter(|| std::net::TcpListener::bind("[::]:7000")).unwrap(), |stream| {
        std::io::copy(&mut &stream, &mut &stream).map(drop)
    });
    let laptop = lab.laptop().with_setup(&host_name_setup("box", "10.42.0.2 box\n"));
    assert_eq!(laptop.shell(&super::probe_script(&["box 7000"])).success(), "box 7000 open\n");
    assert_access(&laptop, &format!("--allow box --allow {POD}"), &[], &["box 7000"]);
}

#[test]
fn allowed_site_stays_reachable_from_a_machine_that_is_named_after_it() {
    let lab = Lab::default();
    assert_access(
        &lab.laptop().with_setup(&host_name_setup("allowed.test", "")),
        "--allow allowed.test",
        &["allowed.test 22"],
        &[],
    );
}
