//! Tests how `ctl` finds a run, and who may use a run's control socket. Each lab has its own network namespace, and so
//! its own sessions.

use egress_tests::lab::{Lab, Process, USER, eventually};
use nix::sys::signal::Signal;

use super::{LiveRun, assert_refused, ctl};

/// A client without the checks of `ctl`. It asks for a grant, and prints how far it got. With `handover`, the process
/// that connects is not the one that answers the challenge, as when a process id has been reused.
const CLIENT: &str = r#"
import os, socket, sys
run = socket.socket(socket.AF_UNIX)
run.settimeout(15)
try:
    run.connect("\0egress-sidecar/4242/work")
except ConnectionRefusedError:
    sys.exit(print("unreachable"))
if "handover" in sys.argv and os.fork():
    sys.exit(os.wait()[1])
try:
    run.sendall(run.recv(16))
    _, descriptors, _, _ = socket.recv_fds(run, 1, 1)
    run.sendall(b'{"Allow": {"entry": "other.test:22"}}\n')
    print("served" if descriptors and run.recv(100) else "refused")
except (BrokenPipeError, ConnectionResetError):
    print("refused")
"#;

/// A server that behaves like a run, and writes the requests that it gets to the file `requests`.
const SERVER: &str = r#"
import os, socket, sys
listener = socket.socket(socket.AF_UNIX)
listener.settimeout(60)
listener.bind("\0egress-sidecar/4242/" + sys.argv[1])
listener.listen()
open("bound-" + sys.argv[1], "w")
for _ in range(10):
    client, _ = listener.accept()
    try:
        client.sendall(bytes(16))
        client.recv(16)
        socket.send_fds(client, [b"0"], [os.open("/proc/self/ns/user", os.O_RDONLY)])
        if client.recv(100):
            print(sys.argv[1], file=open("requests", "a"), flush=True)
            client.sendall(b'{"Run": {"pid": 1, "command": "mock"}}\n')
    except OSError:
        pass
    client.close()
"#;

fn sessions(listed: &str) -> Vec<&str> {
    listed.lines().skip(1).map(|line| line.split(' ').next().unwrap()).collect()
}

#[test]
fn only_run_needs_no_name_and_a_run_that_is_killed_leaves_nothing() {
    let lab = Lab::default();
    let laptop = lab.laptop();
    assert_eq!(ctl(&laptop, "list").success(), "");
    assert_refused(&laptop, "policy", "no run");
    let mut unnamed = LiveRun::start(&lab, &laptop, "");
    let mut named = LiveRun::start(&lab, &laptop, "--session work --publish 5173");
    let [first, second] = [&unnamed, &named].map(|run| run.process.0.id());
    let listed = ctl(&laptop, "list").success();
    let words: Vec<&str> = listed.split_whitespace().collect();
    assert_eq!(words.join(" "), format!("SESSION PID COMMAND run-{first} {first} bash work {second} bash"));
    assert_refused(&laptop, "allow other.test", &format!("--session: run-{first}, work"));
    assert_refused(&laptop, "--session play policy", "no run named `play`");
    ctl(&laptop, "--session work allow other.test").success();
    assert_eq!([named.probe(&["other.test 22"]), unnamed.probe(&["other.test 22"])], ["open", "closed"]);

    named.ask("sleep 60 >/dev/null & echo $! > background");
    named.process.signal(Signal::SIGKILL);
    named.end();
    ctl(&laptop, "allow other.test").success();
    assert_eq!(unnamed.probe(&["other.test 22"]), "open");
    assert_eq!(LiveRun::start(&lab, &laptop, "--session work").errors(), "");
    laptop.shell("kill $(cat background)").success();
}

#[test]
fn chosen_session_name_must_be_free_and_a_run_starts_without_its_default_one() {
    let lab = Lab::default();
    let laptop = lab.laptop();
    let _first = LiveRun::start(&lab, &laptop, "--session work");
    let second = laptop.run("--session work", "echo started");
    assert!(second.code == 125 && second.stdout.is_empty() && second.stderr.contains("`work` is in use"), "{second}");
    assert_eq!(sessions(&ctl(&laptop, "list").success()), ["work"]);

    lab.write("server.py", SERVER);
    let script = format!(
        "{}python3 server.py run-$$ >/dev/null 2>&1 & wait_for bound-run-$$
         exec egress-sidecar run -- sh -c \"kill $!; echo started\"",
        super::SHELL_FUNCTIONS
    );
    let run = laptop.shell(&script);
    assert!(run.code == 0 && run.stdout == "started\n" && run.stderr.contains("cannot create the session"), "{run}");
    assert_eq!(laptop.run("--session 'a b'", "echo started").code, 125);
}

#[test]
fn stopped_run_is_listed_and_is_not_changed_later() {
    let lab = Lab::default();
    let laptop = lab.laptop();
    let mut run = LiveRun::start(&lab, &laptop, "--session work");
    run.process.signal(Signal::SIGSTOP);
    assert!(ctl(&laptop, "list").success().contains("not answering"));
    assert_refused(&laptop, "--session work allow other.test", "nothing was changed");
    run.process.signal(Signal::SIGCONT);
    assert_eq!(run.probe(&["other.test 22"]), "closed");
}

#[test]
fn command_its_children_and_another_run_cannot_reach_the_socket() {
    let lab = Lab::default();
    lab.write("client.py", CLIENT);
    let laptop = lab.laptop();
    let mut runs = ["--session work", "--session other"].map(|flags| LiveRun::start(&lab, &laptop, flags));
    for run in &mut runs {
        for wrapper in ["", "unshare -Ur", "unshare -Urn", "egress-sidecar run --"] {
            assert_eq!(run.ask(&format!("{wrapper} python3 client.py")), "unreachable", "{wrapper}");
        }
        assert!(run.ask("egress-sidecar ctl --session work allow other.test").contains("does not work inside a run"));
    }
    assert_eq!(runs[0].probe(&["other.test 22"]), "closed");
    assert_eq!(laptop.shell("python3 client.py").success(), "served\n");
    assert_eq!(runs[0].probe(&["other.test 22"]), "open");
}

#[test]
fn run_refuses_another_user_another_user_namespace_and_another_process_than_the_one_that_connected() {
    let lab = Lab::default();
    lab.write("client.py", CLIENT);
    let (laptop, root) = (lab.laptop(), lab.laptop().as_root());
    let mut run = LiveRun::start(&lab, &laptop, "--session work");
    let in_the_commands_namespace = format!("nsenter --preserve-credentials -U -t {}", run.ask("echo $$"));
    for (laptop, script) in [
        (&root, "python3 client.py"),
        (&root, &format!("setpriv --reuid {} --regid {USER} --clear-groups python3 client.py", USER + 1)),
        (&laptop, "unshare -Uc python3 client.py"),
        (&laptop, &format!("{in_the_commands_namespace} python3 client.py")),
        (&laptop, "python3 client.py handover"),
    ] {
        assert_eq!(laptop.shell(script).success(), "refused\n", "{script}");
    }
    assert_eq!(run.probe(&["other.test 22"]), "closed");
    assert_eq!(laptop.shell("python3 client.py").success(), "served\n");
}

#[test]
fn session_cannot_be_forged_from_a_run_by_another_user_or_from_another_user_namespace() {
    let lab = Lab::default();
    lab.write("server.py", SERVER);
    let (laptop, root) =
        (lab.laptop().with_setup("[ -e requests ] || install -m 666 /dev/null requests"), lab.laptop().as_root());
    let mut run = LiveRun::start(&lab, &laptop, "--session work");
    run.ask("python3 server.py inside >/dev/null & wait_for bound-inside");
    let nested = run.ask("egress-sidecar run --session nested -- echo started");
    assert!(nested.contains("this run has no session") && nested.ends_with("started"), "{nested}");
    let _servers = [(&root, "", "user"), (&laptop, "unshare -Uc", "namespace"), (&laptop, "", "control")].map(
        |(laptop, wrapper, name)| {
            let server = Process::spawn(&mut laptop.command(&format!("exec {wrapper} python3 server.py {name}")));
            eventually("the mock listens", || lab.path(&format!("bound-{name}")).exists());
            server
        },
    );
    assert_eq!(sessions(&ctl(&laptop, "list").success()), ["control", "work"]);
    assert_refused(&laptop, "--session inside policy", "no run named");
    for name in ["user", "namespace"] {
        assert_refused(&laptop, &format!("--session {name} policy"), "is not a run that this user started");
    }
    assert_eq!(std::fs::read_to_string(lab.path("requests")).unwrap(), "control\n");
    run.ask("kill $!");
}

#[test]
fn root_and_a_program_with_a_file_capability_can_control_their_own_runs() {
    let lab = Lab::default();
    let setup = "mkdir /run/capable; cp /run/bin/egress-sidecar /run/capable; PATH=/run/capable:$PATH
                 setcap cap_net_admin+p /run/capable/egress-sidecar";
    for laptop in [lab.laptop().as_root(), lab.laptop().with_setup(setup)] {
        let mut run = LiveRun::start(&lab, &laptop, "");
        ctl(&laptop, "allow other.test").success();
        assert_eq!(run.probe(&["other.test 22"]), "open");
    }
}
