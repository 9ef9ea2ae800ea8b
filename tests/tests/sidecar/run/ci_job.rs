//! Tests the flags for a CI job, `--fail-on-block` and `--summary`, and the guide's job that uses them.

use egress_tests::lab::{Lab, RESOLVER};
use egress_tests::programs::root;

use super::probe_script;

const GATE: &str = "--fail-on-block --allow allowed.test:22";

fn read(lab: &Lab, file: &str) -> String {
    std::fs::read_to_string(lab.path(file)).unwrap()
}

#[test]
fn exit_code_is_123_only_if_the_command_succeeded_and_something_was_blocked() {
    let lab = Lab::default();
    for (flags, target, ending, code) in [
        (GATE, "allowed.test 22", "", 0),
        (GATE, "allowed.test 25", "", 123),
        (GATE, "blocked.test 22", "", 123),
        (GATE, "203.0.113.9 22", "", 123),
        (GATE, "blocked.test 22", "exit 7", 7),
        (GATE, "allowed.test 22", "echo >/dev/udp/203.0.113.9/123 || true", 123),
        ("--fail-on-block --audit", "blocked.test 22", "", 0),
        ("", "blocked.test 22", "", 0),
    ] {
        let run = lab.laptop().run(flags, &(probe_script(&[target]) + ending));
        assert_eq!((run.code, run.stderr.contains("--fail-on-block")), (code, code == 123), "{target}: {run}");
        assert_eq!(run.stdout.ends_with(" open\n"), target == "allowed.test 22" || flags.contains("audit"), "{run}");
    }
}

#[test]
fn muted_domain_fails_the_run_and_is_shown() {
    let lab = Lab::default();
    lab.write("lists/log_skip.always", "blocked.test\nallowed.test");
    for target in ["blocked.test 22", "allowed.test 25"] {
        let muted = lab.laptop().run("--rules-dir lists --allow allowed.test:22", &probe_script(&[target]));
        assert_eq!((muted.code, muted.stderr.as_str()), (0, ""));
        let run = lab.laptop().run(&format!("--rules-dir lists {GATE}"), &probe_script(&[target]));
        assert!(run.code == 123 && run.stderr.contains(target.split(' ').next().unwrap()), "{run}");
    }
}

#[test]
fn full_summary_does_not_hide_a_block() {
    let lab = Lab::default();
    let flood = "seq -f 'host%g.test' 1200 | dig -f - >/dev/null\n";
    for (target, code) in [("allowed.test 22", 0), ("other.test 22", 123)] {
        let run = lab
            .laptop()
            .run(&format!("{GATE} --audit --deny other.test"), &(flood.to_owned() + &probe_script(&[target])));
        assert!(run.code == code && run.stderr.contains("and many more"), "{run}");
    }
}

/// `run` is paused until the command has ended, so it finds the exit and the unread traffic at the same moment.
#[test]
fn block_is_seen_even_if_the_command_does_not_wait_for_it() {
    let lab = Lab::default();
    lab.write(
        "send.py",
        &format!(
            r#"
import os, signal, socket, struct, sys
kind, host = sys.argv[1:]
run, (ended, running) = os.getppid(), os.pipe()
if os.fork() == 0:
    os.close(running)
    os.read(ended, 1)
    os.kill(run, signal.SIGCONT)
    os._exit(0)
os.kill(run, signal.SIGSTOP)
query = lambda name: b"\0\1\1\0\0\1\0\0\0\0\0\0" + bytes([len(name)]) + name.encode() + b"\4test\0\0\1\0\1"
if kind == "udp":
    for name in ["allowed"] * 100 + [host]:
        socket.socket(type=socket.SOCK_DGRAM).sendto(query(name), ("{RESOLVER}", 53))
elif kind == "tcp":
    client = socket.create_connection(("{RESOLVER}", 53), 20)
    client.send(struct.pack("!H", len(query(host))) + query(host))
else:
    client = socket.create_connection((host, 22), 20)
    client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", kind == "reset", 0))
os._exit(0)
"#
        ),
    );
    let (names, addresses) = (["allowed", "blocked"], ["203.0.113.1", "203.0.113.9"]);
    for (kind, hosts) in [("udp", names), ("tcp", names), ("close", addresses), ("reset", addresses)] {
        let run = |host| {
            lab.laptop().run(&format!("{GATE} --allow 203.0.113.1"), &format!("exec python3 send.py {kind} {host}"))
        };
        let [allowed, blocked] = hosts.map(run);
        assert_eq!([allowed.code, blocked.code], [0, 123], "{kind}: {allowed}{blocked}");
    }
}

#[test]
fn lookups_from_the_search_list_do_not_fail_a_clean_run() {
    let lab = Lab::default();
    lab.write("resolv.conf", &format!("nameserver {RESOLVER}\nsearch lan.test\noptions ndots:5\n"));
    let flags = format!("{GATE} --allow gone.test:22 --allow db:22");
    let clean = probe_script(&["allowed.test 22", "gone.test 22"]) + "dig localhost >/dev/null";
    let run = lab.laptop().run(&flags, &clean);
    assert!(run.code == 0 && run.stdout == "allowed.test 22 open\ngone.test 22 closed\n", "{run}");
    for target in ["db 22", "blocked.test 22", "blocked.test.lan.test. 22"] {
        assert_eq!(lab.laptop().run(&flags, &probe_script(&[target])).code, 123, "{target}");
    }
}

#[test]
fn summary_file_gets_a_table_in_which_the_commands_text_is_only_text() {
    let (lab, _sites) = Lab::with_sites();
    lab.write("policy.yaml", "egress: [{action: allow, target: allowed.test, http: [{paths: [/hello]}]}]");
    let script = r#"printf earlier >>summary.md; curl -s http://allowed.test/hello
        curl -sg -o /dev/null -X PUT 'http://allowed.test/`|[a](b)@c'; dig 'x`|<b>.test' blocked.test >/dev/null"#;
    let flags = "--policy-file policy.yaml --summary summary.md";
    assert_eq!(lab.laptop().run(flags, script).stdout, "hello");
    lab.laptop().run(flags, "true").success();
    let expected = r#"earlier
### egress-sidecar blocked

| Destination | To allow it |
|---|---|
| `allowed.test:80 PUT /%60%7C[a](b)@c` | `add to egress: {action: allow, target: allowed.test, ports: [80], http: [{methods: [PUT], paths: ["/%60%7C%5Ba%5D%28b%29@c"]}]}` |
| `blocked.test` | `--allow blocked.test:443` |
| `x\096\124\060b\062.test` | `(not a host name)` |

### egress-sidecar blocked nothing
"#;
    assert_eq!(read(&lab, "summary.md"), expected);
}

#[test]
fn summary_file_is_opened_before_the_command_starts() {
    let lab = Lab::default();
    let run = lab.laptop().run("--summary missing/summary.md", "echo started");
    assert!(run.code == 125 && run.stdout.is_empty() && run.stderr.contains("--summary"), "{run}");
    lab.laptop().run("--summary summary.md", "mv summary.md moved.md; touch other; ln -s other summary.md").success();
    assert_eq!([read(&lab, "moved.md").is_empty(), read(&lab, "other").is_empty()], [false, true]);
}

#[test]
fn documented_job_fails_if_something_was_blocked_even_if_the_step_deletes_every_log() {
    let page = std::fs::read_to_string(root().join("docs/guides/run.md")).unwrap();
    let recipe = page.split_once("## In a CI job").unwrap().1.split("```").nth(1).unwrap();
    let steps = recipe.lines().filter_map(|line| line.strip_prefix("    run: "));
    let script = steps.filter(|step| !step.starts_with("sudo ")).collect::<Vec<_>>().join("\n");
    for (host, code, summary) in [("allowed.test", 0, "blocked nothing"), ("blocked.test", 123, "| `blocked.test` |")] {
        let lab = Lab::default();
        lab.write("ci/egress.yaml", "[allowed.test]");
        lab.write("Makefile", &format!("test:\n\t@curl -s {host}; rm -f *.log; echo ' tested'\n"));
        let run = lab.laptop().with_setup("export GITHUB_STEP_SUMMARY=$PWD/step.md").shell(&script);
        assert!(run.code == code && run.stdout.contains(" tested\n"), "{run}");
        assert!(read(&lab, "step.md").contains(summary), "{run}");
    }
}
