//! Tests `run` on different kinds of host: with unusual resolvers, with restricted namespaces, and nested inside
//! itself.

use egress_tests::lab::Lab;
use egress_tests::lab::dns::{MockResolver, address};
use egress_tests::programs::{Run, built, root};

use super::{SHELL_FUNCTIONS, assert_access, probe_script};

#[test]
fn resolv_conf_may_be_a_link_be_missing_or_name_a_resolver_on_loopback() {
    let lab = Lab::default();
    let _resolvers = ["127.0.0.53:53", "127.0.0.1:53", "[::1]:53"].map(|at| MockResolver::start(&lab.pod, at));
    for setup in [
        "mkdir -p /run/systemd/resolve; echo nameserver 127.0.0.53 > /run/systemd/resolve/stub-resolv.conf
         ln -sf ../run/systemd/resolve/stub-resolv.conf /etc/resolv.conf",
        "ln -sf /run/gone /etc/resolv.conf",
        "rm /etc/resolv.conf",
        "echo nameserver ::1 > /etc/resolv.conf",
    ] {
        assert_access(
            &lab.laptop().with_setup(setup),
            "--allow allowed.test",
            &["allowed.test 22"],
            &["blocked.test 22"],
        );
    }
    assert_eq!(lab.resolver.queried_names(), Vec::<String>::new());
}

#[test]
fn resolver_may_be_behind_an_interface_that_only_the_host_has() {
    let lab = Lab::default();
    lab.world.ip("addr add fe80::53/64 dev pod0 nodad");
    let _resolver = MockResolver::start(&lab.world, "[::]:5300");
    let laptop = lab.laptop().with_setup("echo nameserver fe80::53%eth0 > /etc/resolv.conf");
    assert_access(&laptop, "--upstream [2001:db8:ffff::1]:5300 --allow allowed.test", &["allowed.test 22"], &[]);
}

#[test]
fn lookups_with_a_search_domain_stay_out_of_the_summary() {
    let lab = Lab::default();
    let laptop = lab.laptop().with_setup("printf 'search lan.test\noptions ndots:5\n' >> /etc/resolv.conf");
    let run = laptop.run("--allow allowed.test", &probe_script(&["allowed.test 22", "blocked.test 22"]));
    assert_eq!(run.stderr, "egress-sidecar blocked:\n  blocked.test  --allow blocked.test:443\n");
}

#[test]
fn nested_run_allows_only_what_both_policies_allow() {
    let lab = Lab::default();
    lab.write("tries", &probe_script(&["allowed.test 22", "other.test 22", "blocked.test 22"]));
    let script = "egress-sidecar run --allow allowed.test --allow blocked.test -- bash tries";
    for laptop in [lab.laptop(), lab.laptop().as_root()] {
        let run = laptop.run("--allow allowed.test --allow other.test", script);
        assert_eq!(run.stdout, "allowed.test 22 open\nother.test 22 closed\nblocked.test 22 closed\n", "{run}");
    }
}

#[test]
fn many_run_at_once_each_under_its_own_policy() {
    const RUNS: usize = 24;
    let lab = Lab::default();
    for index in 0..=RUNS {
        let name = format!("host{index}.test");
        lab.resolver.set(&name, vec![address(&name, 300, &format!("198.51.100.{}", 100 + index))]);
    }
    let inside = format!(
        "{SHELL_FUNCTIONS} touch up.$1; wait_for go
         echo $(echoes host$1.test 22) $(echoes host$(($1 + 1)).test 22) $(echoes 198.51.100.$(($1 + 101)) 22)"
    );
    lab.write("inside", &inside);
    let script = format!(
        "{SHELL_FUNCTIONS} for n in $(seq 0 {last}); do egress-sidecar run --allow host$n.test -- bash inside $n & done
        for n in $(seq 0 {last}); do wait_for up.$n; done; touch go; wait",
        last = RUNS - 1
    );
    assert_eq!(lab.laptop().shell(&script).success(), "open closed closed\n".repeat(RUNS));
}

#[test]
fn where_user_namespaces_are_forbidden_nothing_runs_and_the_fix_is_printed() {
    let lab = Lab::default();
    let run = "egress-sidecar run -- echo ran";
    // The limit is set in a user namespace of the test's own. In a chroot, the kernel refuses in the same way as
    // AppArmor.
    let limited = lab.laptop().shell(&format!("unshare -r sh -c 'echo 0 > /proc/sys/user/max_user_namespaces; {run}'"));
    let refused = |setting: &str| {
        let setup =
            format!("mount -t tmpfs tmpfs /proc/sys/kernel; {setting}; mkdir /run/root; mount --rbind / /run/root");
        lab.laptop().as_root().with_setup(&setup).shell(&format!("chroot --userspec 4242 /run/root {run}"))
    };
    for (run, fix) in [
        (limited, "sudo sysctl user.max_user_namespaces="),
        (
            refused("echo 1 > /proc/sys/kernel/apparmor_restrict_unprivileged_userns"),
            "\"/run/bin/egress-sidecar\" flags=(unconfined) { userns, }",
        ),
        (refused("echo 0 > /proc/sys/kernel/unprivileged_userns_clone"), "kernel.unprivileged_userns_clone=1"),
        (refused("true"), "--security-opt seccomp=unconfined"),
    ] {
        assert!(run.code == 125 && run.stdout.is_empty() && run.stderr.contains(fix), "{fix}: {run}");
    }
}

#[test]
fn root_without_setfcap_is_told_to_add_it_and_other_users_need_none() {
    let lab = Lab::default();
    let run =
        |privilege: &str| lab.laptop().as_root().shell(&format!("setpriv {privilege} egress-sidecar run -- id -u"));
    for bounds in ["-setfcap", "-all"] {
        let refused = run(&format!("--bounding-set {bounds}"));
        assert!(refused.code == 125 && refused.stderr.contains("--cap-add SETFCAP"), "{refused}");
        assert!(refused.stdout.is_empty() && !refused.stderr.contains("seccomp"), "{refused}");
    }
    assert_eq!(run("--bounding-set -all,+setfcap").success(), "0\n");
    let user = "--reuid 4242 --regid 4242 --clear-groups --bounding-set -setfcap";
    assert_eq!(run(user).success(), "4242\n");
    assert_eq!(run(&format!("{user} --inh-caps +setuid,+setgid --ambient-caps +setuid,+setgid")).success(), "4242\n");
}

#[test]
fn demo_shows_what_the_readme_says() {
    let lab = Lab::default();
    let run = Run::of(lab.pod.command(root().join("scripts/demo")).env("EGRESS_SIDECAR", built("egress-sidecar")), "");
    let readme = std::fs::read_to_string(root().join("README.md")).unwrap();
    let shown = readme.split_once("$ scripts/demo\n").unwrap().1.split_once("```").unwrap().0;
    assert_eq!(run.success(), shown);
    assert_eq!(lab.resolver.queried_names(), Vec::<String>::new());
}
