//! Tests `--publish` and `--host-port`.

use std::io::{Read, Write};
use std::net::TcpListener;

use egress_tests::lab::{Lab, POD, Process, eventually, fail_on_timeout, serve};
use nix::sys::signal::Signal;

use super::assert_access;

fn page(lab: &Lab, address: &str) -> std::io::Result<String> {
    let (mut stream, mut page) = (lab.connect(address)?, String::new());
    stream.write_all(b"GET /index.html HTTP/1.0\r\n\r\n")?;
    fail_on_timeout(address, stream.read_to_string(&mut page)).map(|_| page)
}

#[test]
fn published_port_is_reachable_only_on_the_hosts_loopback() {
    let lab = Lab::default();
    lab.write("index.html", "my site");
    let script = "busybox httpd -f -p 127.0.0.1:3000 & busybox httpd -f -p [::1]:3001 & busybox httpd -f -p 3002 &
                  trap 'kill $(jobs -p)' TERM; touch up; wait";
    let mut process = Process::spawn(&mut lab.laptop().run_command("--publish 3000 --publish 3001,3003", script));
    for address in ["127.0.0.1:3000", "[::1]:3000", "127.0.0.1:3001"] {
        eventually(address, || page(&lab, address).is_ok_and(|page| page.ends_with("my site")));
    }
    for address in ["127.0.0.1:3002", "127.0.0.1:3003", &format!("{POD}:3000")] {
        assert!(page(&lab, address).is_err(), "{address}");
    }
    eventually("the script has set its signal handler", || lab.path("up").exists());
    process.signal(Signal::SIGTERM);
    process.0.wait().unwrap();
    assert!(lab.connect("127.0.0.1:3000").is_err());
}

#[test]
fn host_port_opens_that_port_of_the_hosts_loopback_and_no_other() {
    let lab = Lab::default();
    for address in ["127.0.0.1:5432", "[::1]:6379", "127.0.0.1:7000"] {
        serve(lab.pod.enter(|| TcpListener::bind(address)).unwrap(), |stream| {
            std::io::copy(&mut &stream, &mut &stream).map(drop)
        });
    }
    let open = ["localhost 5432", "::1 5432", "127.0.0.1 6379"];
    assert_access(&lab.laptop(), "--host-port 5432 --host-port 6379", &open, &["localhost 7000", "198.51.100.10 5432"]);
}

#[test]
fn rule_for_loopback_gets_a_hint_to_use_host_port() {
    let lab = Lab::default();
    for entry in ["localhost:5432", "127.0.0.1", "::1"] {
        let run = lab.laptop().run(&format!("--allow {entry}"), "true");
        assert!(run.code == 0 && run.stderr.contains("use --host-port"), "{entry}: {run}");
    }
    assert!(!lab.laptop().run("--allow 0.0.0.0/0", "true").stderr.contains("--host-port"));
}

#[test]
fn command_reaches_its_own_servers_at_each_of_its_addresses() {
    let lab = Lab::default();
    lab.write("index.html", "mine\n");
    let script = "busybox httpd -f -p 3000 & trap 'kill $!' EXIT
                  for host in localhost [::1] $(ip -o addr show scope global | sed -E 's/.*inet (.*)\\/.*/\\1/; s/.*inet6 (.*)\\/.*/[\\1]/'); do
                    curl -gfs --retry 5 --retry-connrefused http://$host:3000/
                  done";
    let run = lab.laptop().run("", script);
    assert_eq!((&*run.stdout, &*run.stderr), (&*"mine\n".repeat(4), ""));
}
