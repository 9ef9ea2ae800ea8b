//! After kills, restarts, outside changes to the firewall and full disks, traffic stays blocked and the last good
//! policy stays active.

use std::process::Stdio;
use std::time::Duration;

use egress_tests::lab::{Lab, POD, Process, Reach, dns, echoes, eventually};
use egress_tests::programs::{Run, built};
use nix::sys::signal::{SIGKILL, SIGTERM};

#[test]
fn kill_and_termination_leave_the_pod_closed_until_cleanup() {
    let lab = Lab::default();
    for (signal, code) in [(SIGKILL, None), (SIGTERM, Some(0))] {
        assert_eq!(lab.sidecar("[allowed.test]", &[]).stop(signal), code);
        lab.assert_reach(Reach::Refused, &["203.0.113.66:443", "[2001:db8::66]:443"]);
        assert!(lab.dig("blocked.test").contains("connection refused") && lab.resolver.received().is_empty());
    }
    let run = |command| Run::of(lab.pod.command(built("egress-sidecar")).arg(command), "").code;
    assert_eq!([run("health"), run("cleanup"), run("cleanup")], [1, 0, 0]);
    lab.assert_reach(Reach::Open, &["203.0.113.66:443"]);
}

#[test]
fn restart_keeps_the_stored_policy_its_leases_and_their_connections() {
    let lab = Lab::default();
    let mut sidecar = lab.sidecar("[other.test]", &[]);
    sidecar
        .api("PATCH /policy", r#"[{"action": "allow", "target": "allowed.test", "description": "\u0085 😀"}]"#)
        .json();
    lab.dig("allowed.test A allowed.test AAAA other.test A");
    let addresses = ["198.51.100.10:443", "[2001:db8::10]:443", "198.51.100.20:443"];
    let (mut streams, before) =
        (addresses.map(|address| lab.connect(address).unwrap()), sidecar.api("GET /policy", "").json());
    sidecar.stop(SIGKILL);
    let mut sidecar = lab.restart(&[]);
    assert_eq!((sidecar.api("GET /policy", "").json(), streams.each_mut().map(echoes)), (before, [true; 3]));
    lab.assert_reach(Reach::Open, &addresses);

    sidecar.stop(SIGKILL);
    let _sidecar = lab.sidecar("[other.test]", &[]);
    assert_eq!(streams.each_mut().map(echoes), [false, false, true]);
    assert_eq!(addresses.map(|address| lab.reach(address)), [Reach::Refused, Reach::Refused, Reach::Open]);
}

#[test]
fn edited_resolv_conf_does_not_change_the_resolver_after_a_restart() {
    let lab = Lab::default();
    let rogue = dns::MockResolver::start(&lab.world, "203.0.113.53:53");
    lab.sidecar("[allowed.test]", &[]).stop(SIGKILL);
    lab.write("resolv.conf", "nameserver 203.0.113.53\n");
    for _ in 0..2 {
        let sidecar = lab.restart(&[]);
        assert_eq!(lab.dns_status("allowed.test"), "NOERROR");
        sidecar.expect_log("resolv.conf has changed");
    }
    assert!(rogue.received().is_empty());
}

#[test]
fn table_changed_from_outside_is_restored_with_its_leases() {
    let lab = Lab::default();
    let sidecar = lab.sidecar("[allowed.test]", &[]);
    lab.dig("allowed.test");
    lab.nft("add table inet unrelated");
    let lease_set =
        lab.nft("list ruleset").split_whitespace().find(|word| word.starts_with("lease4")).unwrap().to_owned();
    let changes = [
        &format!("flush set inet opensandbox {lease_set}"),
        "delete table inet opensandbox",
        "flush ruleset",
        "insert rule inet opensandbox decide accept",
        "add table inet opensandbox { flags dormant; }",
        "add chain inet opensandbox egress { type filter hook output priority 0; policy drop; }",
    ];
    for (done, change) in (1..).zip(changes) {
        lab.nft(change);
        eventually(change, || sidecar.metric("firewall_restores_total") == done);
        assert_eq!(
            ["198.51.100.10:443", "203.0.113.66:443"].map(|address| lab.reach(address)),
            [Reach::Open, Reach::Refused],
            "{change}"
        );
    }
    sidecar.expect_log("another program changed the table");
}

#[test]
fn table_that_cannot_be_written_causes_servfail_and_a_failing_health_check() {
    let lab = Lab::default();
    let sidecar = lab.sidecar("[allowed.test, other.test]", &[]);
    lab.dig("allowed.test");
    // Only its owner can change a table with the flag `owner`, until that process ends.
    let mut owner = Process(
        lab.pod
            .command(egress_tests::programs::tool("nft"))
            .arg("-i")
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn()
            .unwrap(),
    );
    std::io::Write::write_all(
        owner.0.stdin.as_mut().unwrap(),
        b"delete table inet opensandbox; add table inet opensandbox { flags owner; }\n",
    )
    .unwrap();
    eventually("the health check fails", || !lab.is_healthy());
    assert_eq!(
        ["allowed.test", "other.test"].map(|name| lab.dns_status(&format!("@127.0.0.1 -p 15353 {name}"))),
        ["SERVFAIL"; 2]
    );
    assert_eq!(sidecar.api("POST /policy", "[blocked.test]").status, 500);
    drop(owner);
    eventually("the health check passes again", || lab.is_healthy());
    assert_eq!(["other.test", "blocked.test"].map(|name| lab.dns_status(name)), ["NOERROR", "NXDOMAIN"]);
}

#[test]
fn bad_policy_at_start_exits_2_and_opens_nothing() {
    let lab = Lab::default();
    lab.sidecar("{}", &[]).stop(SIGKILL);
    for (policy, reason) in [
        ("{defaultAction: allow, egres: []}", "did you mean `egress`"),
        ("{formatVersion: 4}", "at least as new"),
        ("{}\n---\n{}", "one policy"),
    ] {
        let run = Run::of(
            &mut lab.sidecar_command(&[
                "--policy-file",
                &lab.write("policy.json", policy),
                "--rules",
                "defaultAction: allow",
            ]),
            "",
        );
        assert!(run.code == 2 && run.stderr.contains(reason), "{run}");
        lab.assert_reach(Reach::Refused, &["203.0.113.66:443"]);
    }
}

#[test]
fn second_sidecar_leaves_the_first_ones_rules_alone() {
    let lab = Lab::default();
    let _sidecar = lab.sidecar("{}", &[]);
    let second = Run::of(&mut lab.sidecar_command(&["--rules", "defaultAction: allow", "--http-addr", ":18081"]), "");
    assert!(second.code == 1 && second.stderr.contains("another sidecar"), "{second}");
    lab.assert_reach(Reach::Refused, &["203.0.113.66:443"]);
}

/// Looks up so many long, blocked domain names that their audit lines fill a pipe or a small disk.
fn flood_audit_log(lab: &Lab) {
    let long = vec!["x".repeat(60); 3].join(".");
    lab.pod.enter(|| {
        (0..8000).for_each(|n| {
            assert!(dns::exchange(&dns::query(&format!("n{n}.{long}"), 1.into()).to_vec().unwrap()).is_some())
        })
    });
}

#[test]
fn stalled_log_reader_stalls_nothing_and_lost_lines_are_counted() {
    let lab = Lab::default();
    let (_unread, writer) = std::io::pipe().unwrap();
    let mut sidecar = lab
        .start(lab.sidecar_command(&["--rules", "[allowed.test]"]).stdout(writer.try_clone().unwrap()).stderr(writer));
    flood_audit_log(&lab);
    sidecar.api("POST /policy", "[other.test]").json();
    assert_eq!(lab.dns_status("other.test"), "NOERROR");
    assert!(sidecar.metric("audit_lost_total") > 0);
    assert_eq!(sidecar.stop(SIGTERM), Some(0));
}

#[test]
fn full_disk_counts_the_lost_audit_lines_and_refuses_an_update_entirely() {
    let lab = Lab::default();
    let disk = lab.write("disk/.keep", "").replace("/.keep", "");
    let script =
        format!("mount -t tmpfs -o size=64k none {disk} && echo '[allowed.test]' >{disk}/policy.json && exec \"$@\"");
    let flags = ["--policy-file", &format!("{disk}/policy.json"), "--audit-log", &format!("{disk}/audit.log")];
    let sidecar = lab.start(&mut lab.wrapped_sidecar_command(&["sh", "-c", &script, "sh"], &flags));
    flood_audit_log(&lab);
    sidecar.expect_log("audit lines are being lost");
    let log = std::fs::read_to_string(format!("/proc/{}/root{disk}/audit.log", sidecar.process.0.id())).unwrap();
    eventually("every line is written or counted", || {
        log.matches('\n').count() as u64 + sidecar.metric("audit_lost_total") == 8000
    });
    assert_eq!(sidecar.api("POST /policy", "[other.test]").status, 500);
    assert_eq!([lab.dns_status("allowed.test"), lab.dns_status("other.test")], ["NOERROR", "NXDOMAIN"]);
}

#[test]
fn kill_while_the_policy_is_stored_leaves_one_complete_policy() {
    let lab = Lab::default();
    let policies =
        [300, 400].map(|count| format!("[{}]", (0..count).map(|n| format!("n{n}.test")).collect::<Vec<_>>().join(",")));
    lab.write("policy.json", &policies[0]);
    for round in 0..25 {
        let sidecar = lab.restart(&[]);
        assert!([300, 400].contains(&sidecar.status()["rules"].as_u64().unwrap()));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                policies
                    .iter()
                    .cycle()
                    .take(1000)
                    .try_for_each(|policy| sidecar.api_from(&lab.world, POD, "PUT /policy", "", policy).map(drop))
            });
            let start = std::time::Instant::now();
            while !lab.path(".policy.json.new").exists() {
                assert!(start.elapsed() < Duration::from_secs(20), "the sidecar never began to store a policy");
            }
            std::thread::sleep(Duration::from_micros(round * round * 20));
            sidecar.process.signal(SIGKILL);
        });
        drop(sidecar);
        let _ = std::fs::remove_file(lab.path(".policy.json.new"));
    }
}

#[test]
fn restart_remembers_every_rule_that_shares_an_address() {
    let lab = Lab::default();
    let mut sidecar = lab.sidecar("[a.shop.test, b.shop.test]", &[]);
    lab.dig("a.shop.test b.shop.test");
    let mut stream = lab.connect("198.51.100.30:443").unwrap();
    sidecar.stop(SIGKILL);
    let sidecar = lab.restart(&[]);
    sidecar.api("DELETE /policy", "[a.shop.test]").json();
    assert!(echoes(&mut stream));
    sidecar.api("DELETE /policy", "[b.shop.test]").json();
    assert!(!echoes(&mut stream));
}

#[test]
fn workload_that_takes_the_sidecars_port_does_not_keep_a_revoked_policy() {
    let lab = Lab::default();
    lab.sidecar("[203.0.113.66]", &[]).stop(SIGKILL);
    let mut stream = lab.connect("203.0.113.66:443").unwrap();
    let _taken = lab.pod.enter(|| std::net::UdpSocket::bind("127.0.0.1:15353")).unwrap();
    let run = Run::of(&mut lab.sidecar_command(&["--rules", "{}"]), "");
    assert!(run.code == 1 && run.stderr.contains("taken the port"), "{run}");
    assert_eq!((lab.reach("203.0.113.66:443"), echoes(&mut stream)), (Reach::Refused, false));
}

#[test]
fn policy_file_that_is_a_mount_is_stored_in_place_and_a_read_only_one_is_reported() {
    let lab = Lab::default();
    for (options, status, kept) in [("rw", "ok", false), ("ro", "degraded", true)] {
        let file = lab.write("policy.json", "[allowed.test, other.test] # a text that is longer than what will replace it, by far, so that its tail would show");
        let script = format!("mount --bind -o {options} {file} {file} && exec \"$@\"");
        let sidecar =
            lab.start(&mut lab.wrapped_sidecar_command(&["sh", "-c", &script, "sh"], &["--policy-file", &file]));
        sidecar.api("POST /policy", "{}").json();
        assert_eq!(
            (&sidecar.status()["status"], lab.dns_status("allowed.test").as_str()),
            (&status.into(), "NXDOMAIN")
        );
        assert_eq!(std::fs::read_to_string(&file).unwrap() != "{}\n", kept);
    }
}
