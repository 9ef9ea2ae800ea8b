//! Tests what the sidecar does where the kernel, its privileges or its settings do not let it enforce everything.

use std::io::Write;
use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{Duration, Instant};

use egress_tests::lab::{Lab, Process, Reach, read_response};
use egress_tests::programs::{Run, compiled_policy};
use nix::libc::{self, sock_filter};

const RELAXED: [&str; 2] = ["--rules", "[allowed.test]"];
const STRICT: [&str; 2] = ["--rules", "{requireFullIsolation: true, allowList: [allowed.test]}"];

/// Imitates a kernel that lacks a kind of socket: `socket` fails when its argument at `index` has this value.
fn without_sockets(command: &mut Command, index: u32, value: i32, error: i32) -> &mut Command {
    fail_system_call(command, libc::SYS_socket, index, libc::BPF_JEQ, value, error)
}

/// Makes a system call fail when the BPF comparison `test` is true for its argument at `index` and `value`.
fn fail_system_call(command: &mut Command, call: i64, index: u32, test: u32, value: i32, error: i32) -> &mut Command {
    let step = |code: u32, jf, k| sock_filter { code: code as u16, jt: 0, jf, k };
    let (load, equal) = (libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, libc::BPF_JMP | libc::BPF_JEQ);
    let mut filter = [
        step(load, 0, 0),
        step(equal, 3, call as u32),
        step(load, 0, 16 + 8 * index),
        step(libc::BPF_JMP | test, 1, value as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | error as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    // SAFETY: the closure makes one system call, with a pointer to a filter that it owns.
    unsafe {
        command.pre_exec(move || {
            let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
            if libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) == 0 {
                Ok(())
            } else {
                Err(std::io::Error::last_os_error())
            }
        })
    }
}

/// Asserts that the sidecar exits under a policy that requires full isolation, and otherwise runs without enforcing.
/// Both ways, it must report the cause and the fix.
#[track_caller]
fn assert_degrades_or_exits(lab: &Lab, command: impl Fn(&[&str]) -> Command, cause: &str, fix: &str) {
    for flags in [STRICT, ["--rules", &compiled_policy(&[], "{}")]] {
        let run = Run::of(&mut command(&flags), "");
        assert!(
            run.code == 1 && ["requireFullIsolation", cause, fix].iter().all(|text| run.stderr.contains(text)),
            "{run}"
        );
    }
    let sidecar = lab.start(&mut command(&RELAXED));
    let status = sidecar.status();
    assert!(status["mode"] == "disabled" && status["degraded"][0].as_str().unwrap().contains(cause), "{status}");
    ["NOTHING IS ENFORCED", cause, fix].iter().for_each(|text| sidecar.expect_log(text));
    assert_eq!(sidecar.api("GET /policy", "").json()["enforcementMode"], "disabled");
    assert_eq!(sidecar.api("POST /policy", STRICT[1]).status, 400);
}

#[test]
fn without_net_admin_the_sidecar_degrades_or_exits() {
    let lab = Lab::default();
    let command = |flags: &[&str]| {
        lab.wrapped_sidecar_command(&["setpriv", "--bounding-set=-net_admin", "--inh-caps=-all"], flags)
    };
    assert_degrades_or_exits(&lab, command, "lacks the NET_ADMIN", "--cap-add NET_ADMIN");
}

#[test]
fn without_nftables_the_sidecar_degrades_or_exits() {
    let lab = Lab::default();
    let command = |flags: &[&str]| {
        let mut command = lab.sidecar_command(flags);
        without_sockets(&mut command, 2, libc::NETLINK_NETFILTER, libc::EPROTONOSUPPORT);
        command
    };
    assert_degrades_or_exits(&lab, command, "nftables failed", "--mode proxy");
}

#[test]
fn without_ipv6_everything_else_is_enforced() {
    for flags in [RELAXED, STRICT] {
        for in_kernel in [true, false] {
            let lab = Lab::default();
            lab.pod.sysctl("ipv6/conf/all/disable_ipv6", "1");
            let mut command = lab.sidecar_command(&flags);
            let sidecar = lab.start(if in_kernel {
                &mut command
            } else {
                without_sockets(&mut command, 0, libc::AF_INET6, libc::EAFNOSUPPORT)
            });
            assert_eq!(lab.run("curl -sS http://allowed.test").success(), "198.51.100.10");
            assert_eq!((&sidecar.status()["mode"], lab.reach("203.0.113.66:443")), (&"dns+nft".into(), Reach::Refused));
            sidecar.expect_log("IPv6 is not available");
        }
    }
}

/// A mount imitates the host: it shows a sysctl that Linux has only in its initial network namespace.
#[test]
fn host_network_namespace_is_refused_unless_allowed() {
    let lab = Lab::default();
    let fake_host = [
        "sh",
        "-c",
        "mount -t tmpfs none /proc/sys/net/core && touch /proc/sys/net/core/netdev_max_backlog && exec \"$@\"",
        "sh",
    ];
    for flags in [RELAXED, STRICT] {
        let run = Run::of(&mut lab.wrapped_sidecar_command(&fake_host, &flags), "");
        assert!(
            run.code == 2 && run.stderr.contains("host's own network") && run.stderr.contains("--allow-host-network"),
            "{run}"
        );
        assert_eq!(lab.nft("list ruleset"), "");
    }
    let _sidecar = lab.start(lab.wrapped_sidecar_command(&fake_host, &STRICT).arg("--allow-host-network"));
    lab.assert_reach(Reach::Refused, &["203.0.113.66:443"]);
}

#[test]
fn mode_dns_filters_lookups_only_and_a_compiled_policy_ignores_it() {
    let lab = Lab::default();
    for (policy, mode, reach) in
        [("[allowed.test]", "dns", Reach::Open), (&compiled_policy(&[], "[allowed.test]"), "dns+nft", Reach::Refused)]
    {
        let sidecar = lab.start(lab.sidecar_command(&["--rules", policy]).env("OPENSANDBOX_EGRESS_MODE", "dns"));
        assert_eq!([lab.dns_status("allowed.test"), lab.dns_status("blocked.test")], ["NOERROR", "NXDOMAIN"]);
        assert_eq!((&sidecar.status()["mode"], lab.reach("203.0.113.66:443")), (&mode.into(), reach));
    }
}

#[test]
fn unknown_variable_gets_a_warning_and_a_bad_setting_exits_2() {
    let lab = Lab::default();
    let sidecar = lab.start(
        lab.sidecar_command(&[])
            .env("OPENSANDBOX_EGRESS_MITMPROXY_SCRIPT", "hush")
            .env("OPENSANDBOX_EGRESS_TOKN", "hush"),
    );
    sidecar.expect_log("OPENSANDBOX_EGRESS_MITMPROXY_SCRIPT is not implemented");
    sidecar.expect_log("did you mean OPENSANDBOX_EGRESS_TOKEN?");
    assert!(!sidecar.log().contains("hush"));
    drop(sidecar);
    for (name, value) in [
        ("MODE", "nft"),
        ("DNS_UPSTREAM", "dns.test"),
        ("MIN_LEASE", "-1"),
        ("DENY_WEBHOOK", "ftp://a.test"),
        ("TOKEN_FILE", "/dev/null"),
        ("AUDIT_LOG", "/"),
    ] {
        assert_eq!(
            Run::of(lab.sidecar_command(&[]).env(format!("OPENSANDBOX_EGRESS_{name}"), value), "").code,
            2,
            "{name}"
        );
    }
}

/// A seccomp filter imitates a kernel that accepts a small nftables batch and refuses a large one.
#[test]
fn refused_ruleset_degrades_to_dns_mode_unless_an_earlier_ruleset_is_in_place() {
    const SENDTO_LENGTH: u32 = 2;
    let lab = Lab::default();
    let rules = (1..400)
        .map(|n| format!("{{action: allow, target: '2001:db8::1:{n}', ports: [{}]}}", 2 * n + 1000))
        .collect::<Vec<_>>()
        .join(",");
    let command = || {
        let mut command = lab.sidecar_command(&["--rules", &format!("egress: [{rules}]")]);
        fail_system_call(&mut command, libc::SYS_sendto, SENDTO_LENGTH, libc::BPF_JGT, 40_000, libc::ENOMEM);
        command
    };
    let sidecar = lab.start(&mut command());
    sidecar.expect_log("CONNECTIONS ARE NOT FILTERED");
    assert_eq!((&sidecar.status()["mode"], lab.dns_status("blocked.test").as_str()), (&"dns".into(), "NXDOMAIN"));
    drop(sidecar);

    drop(lab.sidecar("{}", &[]));
    let run = Run::of(&mut command(), "");
    assert!(run.code == 1 && run.stderr.contains("the rules of the previous start stay"), "{run}");
    lab.assert_reach(Reach::Refused, &["203.0.113.66:443"]);
}

#[test]
fn values_that_the_opensandbox_sidecar_accepts_start_this_one_too() {
    let lab = Lab::default();
    let variables = [
        ("DNS_UPSTREAM_TIMEOUT", "0"),
        ("MAX_RULES", "-1"),
        ("MAX_NS", "many"),
        ("MODE", " NFT + dns"),
        ("BLOCK_DOH_443", " True "),
        ("DOH_BLOCKLIST", "dns.test, 198.51.100.20"),
        ("NAMESERVER_EXEMPT", "10.0.0.0/8"),
        ("LOG_LEVEL", "verbose"),
    ];
    let mut command = lab.sidecar_command(&["--rules", "defaultAction: allow"]);
    let sidecar = lab.start(command.envs(variables.map(|(name, value)| (format!("OPENSANDBOX_EGRESS_{name}"), value))));
    assert_eq!(lab.dns_status("allowed.test"), "NOERROR");
    assert_eq!(
        ["198.51.100.10:443", "198.51.100.20:443"].map(|address| lab.reach(address)),
        [Reach::Open, Reach::Refused]
    );
    let rules: Vec<String> = (0..4097).map(|n| format!("n{n}.test")).collect();
    assert_eq!(sidecar.api("POST /policy", &format!("[{}]", rules.join(","))).status, 400);
    sidecar.expect_log("MAX_RULES=-1 is not a valid value; using the default");
    assert_eq!(
        Run::of(&mut lab.sidecar_command(&["--upstream-timeout", "0"]), "").code,
        2,
        "a bad value in a flag should be refused"
    );
}

#[test]
fn mode_dns_warns_at_start_and_says_what_to_set() {
    let lab = Lab::default();
    let sidecar = lab.start(lab.sidecar_command(&RELAXED).env("OPENSANDBOX_EGRESS_MODE", "dns"));
    ["any IP address can be reached", "`mode = \"dns+nft\"` in the [egress] section"]
        .iter()
        .for_each(|text| sidecar.expect_log(text));
}

/// Another reader of the NFLOG group imitates a kernel without NFLOG. `scripts/test-kernels` tests a real one.
#[test]
fn without_nflog_the_rules_log_nothing_and_enforce_everything() {
    let lab = Lab::default();
    let _reader = lab.occupy_nflog_group();
    let sidecar = lab.start(&mut lab.sidecar_command(&STRICT));
    sidecar.expect_log("connections will not be in the audit log");
    assert!(!lab.nft("list ruleset").contains("log prefix"));
    assert_eq!(lab.run("curl -4sS http://allowed.test").success(), "198.51.100.10");
    lab.assert_reach(Reach::Refused, &["203.0.113.66:443"]);
}

#[test]
#[ignore = "needs a kernel that lacks modules: `scripts/test-kernels`"]
fn bare_kernel_enforces_everything() {
    let lab = Lab::default();
    let sidecar = lab.start(
        &mut lab
            .sidecar_command(&["--rules", "{requireFullIsolation: true, inspect: true, allowList: [allowed.test]}"]),
    );
    ["will not be in the audit log", "will time out", "bound to an interface"]
        .iter()
        .for_each(|text| sidecar.expect_log(text));
    assert_eq!(lab.run("curl -4sS http://allowed.test").success(), "198.51.100.10");
    lab.assert_reach(Reach::Dropped, &["203.0.113.66:443"]);
}

#[test]
fn health_check_made_during_the_first_start_is_refused_or_answered() {
    for _ in 0..20 {
        let lab = Lab::with_echo_on(&[]);
        let _sidecar = Process::spawn(&mut lab.sidecar_command(&RELAXED));
        let mut stream = lab.world.enter(|| {
            let deadline = Instant::now() + Duration::from_secs(20);
            let attempts = std::iter::repeat_with(|| TcpStream::connect("10.42.0.2:18080"));
            attempts.take_while(|_| Instant::now() < deadline).find_map(Result::ok).unwrap()
        });
        stream.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
        stream.write_all(b"GET /healthz HTTP/1.1\r\nHost: sidecar\r\n\r\n").unwrap();
        assert_eq!(read_response(&mut stream).unwrap().status, 200);
    }
}
