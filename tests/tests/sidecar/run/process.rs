//! Tests that a command under `run` looks the same to its caller: its user, streams, variables, signals and exit code.

use egress_tests::lab::{Lab, Process, USER, eventually};
use egress_tests::programs::Run;
use nix::sys::signal::Signal;

use super::SHELL_FUNCTIONS;

fn read(lab: &Lab, name: &str) -> String {
    std::fs::read_to_string(lab.path(name)).unwrap_or_default()
}

#[test]
fn command_keeps_its_user_streams_variables_limits_and_arguments() {
    let lab = Lab::default();
    let show = r#"bash -c 'id -u; id -g; pwd; umask; ulimit -n; env | grep -v ^_= | sort; grep -E "SigBlk|SigIgn" /proc/self/status; ls /proc/self/fd; printf "[%s]" "$@"' - --audit '' $'a\xff b'"#;
    let script = format!("ulimit -Sn 999; umask 027; trap '' HUP; export ODD=$'a\\n\\xff'; $WRAPPER {show}; true");
    let [plain, wrapped] =
        ["", "egress-sidecar run --"].map(|wrapper| lab.laptop().shell(&script.replace("$WRAPPER", wrapper)).success());
    assert!(plain.starts_with(&format!("{USER}\n{USER}\n")));
    assert_eq!(wrapped, plain);

    let run = Run::of(&mut lab.laptop().run_command("", "cat; echo err >&2; exit 2"), "input");
    assert_eq!(run, Run { code: 2, stdout: "input".into(), stderr: "err\n".into() });
}

#[test]
fn exit_codes_follow_the_conventions_of_a_shell() {
    let lab = Lab::default();
    lab.write("text", "");
    let laptop = lab.laptop().with_setup("mkdir -p -m 700 closed; PATH=$PWD/closed:$PATH");
    for (words, code) in [
        ("true", 0),
        ("-- sh -c 'exit 255'", 255),
        ("-- sh -c 'kill -KILL $$'", 137),
        ("-- bash -c 'kill -RTMIN $$'", 162),
        ("-- ./text", 126),
        ("-- /tmp", 126),
        ("-- no-such-program", 127),
        ("-- ./no-such-file", 127),
    ] {
        let run = laptop.shell(&format!("exec egress-sidecar run {words}"));
        assert_eq!((run.code, &*run.stdout), (code, ""), "{words}: {run}");
    }
}

#[test]
fn bad_input_exits_125_and_runs_nothing() {
    let lab = Lab::default();
    lab.write("bad.yaml", "egress: [{action: permit}]");
    lab.write("good.yaml", "[allowed.test]");
    for (flags, message) in [
        ("--policy-file absent.yaml", "cannot read absent.yaml"),
        ("--policy-file bad.yaml", "permit"),
        ("--rules-dir absent", "cannot read absent"),
        ("--policy-file good.yaml --rules 'inspect: true'", "both --policy-file and --rules"),
        ("--allow 'a..test'", "a..test"),
        ("--allow ''", "the entry is empty"),
        ("--allow @pipy", "@pypi"),
        ("--allow https://a.test/path", "path"),
        (r"--allow $'a\e[2J'", "--allow `a"),
        ("--audit-log -", "standard output belongs to the command"),
        ("--audit-log /no/such/log", "cannot open the audit log"),
        ("--publish 0", "--publish"),
        ("--publish 80", "cannot publish on 127.0.0.1:80"),
        ("--publish 7000 --host-port 7000", "given twice"),
        ("--host-port 53", "cannot be forwarded"),
        ("--upstream nowhere", "--upstream"),
        ("--upstream-proxy-by-name", "need UPSTREAM_PROXY"),
        ("--delivery-timeout soon", "--delivery-timeout"),
        ("--mode dns", "--mode"),
        ("--no-such-flag", "--no-such-flag"),
    ] {
        let run = lab.laptop().run(flags, "echo ran");
        assert!(run.code == 125 && run.stdout.is_empty() && run.stderr.contains(message), "{flags}: {run}");
        assert!(!run.stderr.contains('\x1b'), "{flags}");
    }
    for line in ["egress-sidecar run", "OPENSANDBOX_EGRESS_THREADS=many egress-sidecar run -- true"] {
        assert_eq!(lab.laptop().shell(line).code, 125, "{line}");
    }
    assert!(lab.laptop().shell("egress-sidecar run --help").success().contains("--policy-file"));
}

#[test]
fn signals_reach_the_command_which_keeps_its_network_while_it_ends() {
    let lab = Lab::default();
    let script = format!(
        "{SHELL_FUNCTIONS} for signal in HUP INT QUIT USR1 USR2; do trap \"echo $signal >> got\" $signal; done
         trap 'echoes allowed.test 22 >> got; exit 7' TERM
         touch got; for _ in $(seq 600); do sleep 0.05; done"
    );
    let mut process = Process::spawn(&mut lab.laptop().run_command("--allow allowed.test", &script));
    eventually("the command runs", || lab.path("got").exists());
    for signal in [Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT, Signal::SIGUSR1, Signal::SIGUSR2] {
        process.signal(signal);
        eventually("the signal arrives", || read(&lab, "got").contains(&signal.as_str()[3..]));
    }
    process.signal(Signal::SIGTERM);
    assert_eq!(process.0.wait().unwrap().code(), Some(7));
    assert_eq!(read(&lab, "got"), "HUP\nINT\nQUIT\nUSR1\nUSR2\nopen\n");
}

#[test]
fn daemon_that_is_left_behind_has_no_network_however_the_run_ends() {
    for ending in ["exit 0", "kill -KILL $PPID; sleep 20; touch survived"] {
        let lab = Lab::default();
        let daemon = r#"trap '' PIPE; exec 4<>/dev/tcp/allowed.test/22; echoes allowed.test 22 > before
            wait_for ended
            echo ping >&4 || true; read -t 20 -u 4 || [ $? -le 128 ] || REPLY=timed-out
                        echo "[$REPLY]" $(echoes allowed.test 22) $(echoes 198.51.100.10 22) > after"#;
        lab.write("daemon", &format!("{SHELL_FUNCTIONS}{daemon}"));
        let script =
            format!("setsid bash daemon </dev/null &>/dev/null & until [ -s before ]; do sleep 0.01; done; {ending}");
        Process::spawn(&mut lab.laptop().run_command("--allow allowed.test", &script)).0.wait().unwrap();
        lab.write("ended", "");
        eventually("the daemon has made its attempts", || !read(&lab, "after").is_empty());
        assert_eq!([read(&lab, "before"), read(&lab, "after")], ["open\n", "[] closed closed\n"], "{ending}");
    }
}

#[test]
fn command_dies_with_a_run_that_is_killed() {
    let lab = Lab::default();
    let process = Process::spawn(&mut lab.laptop().run_command("", "echo $$ > pid; exec sleep 60"));
    eventually("the command runs", || read(&lab, "pid").ends_with('\n'));
    process.signal(Signal::SIGKILL);
    let status = format!("/proc/{}/status", read(&lab, "pid").trim());
    eventually("the command has ended", || {
        std::fs::read_to_string(&status).map_or(true, |text| text.contains("zombie"))
    });
}
