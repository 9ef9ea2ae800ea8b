//! Tests that a command cannot bypass its network namespace. Every socket here is a mock, in the test's own mount
//! namespace.

use egress_tests::lab::{Lab, Laptop, Process, eventually};

use super::{SHELL_FUNCTIONS, assert_access};

/// A script with two commands. `listen PATH... -- COMMAND...` runs a command while it listens on Unix sockets at those
/// paths. `dial PATH...` prints the paths that it can connect to.
const SOCKETS: &str = r#"
import os, socket, subprocess, sys, threading
def hang_up(server):
    while True:
        server.accept()[0].close()
def listen(path):
    os.makedirs(os.path.dirname(path), exist_ok=True)
    if os.path.exists(path):
        os.unlink(path)
    server = socket.socket(socket.AF_UNIX)
    server.bind(path)
    server.listen()
    os.chmod(path, 0o777)
    threading.Thread(target=hang_up, args=[server], daemon=True).start()
verb, *words = sys.argv[1:]
if verb == "listen":
    for path in words[:words.index("--")]:
        listen(path)
    sys.exit(subprocess.call(words[words.index("--") + 1:]))
for path in words:
    if socket.socket(socket.AF_UNIX).connect_ex(path) == 0:
        print(path)
"#;

const AS_USER: &str = "setpriv --reuid 4242 --regid 4242 --clear-groups";

const BYPASSES: [&str; 16] = [
    "/run/docker.sock",
    "/run/containerd/containerd.sock",
    "/run/podman/podman.sock",
    "/run/systemd/resolve/io.systemd.Resolve",
    "/run/systemd/private",
    "/run/nscd/socket",
    "/run/dbus/system_bus_socket",
    "/run/user/4242/bus",
    "/run/user/4242/docker.sock",
    "/run/user/4242/gnupg/S.dirmngr",
    "/run/user/4242/pulse/native",
    "/run/cups/cups.sock",
    "./.docker/desktop/docker.sock",
    "$PWD/anywhere/podman.sock",
    "./by-variable",
    "./by-bus-address",
];

fn with_sockets(lab: &Lab) -> Laptop<'_> {
    lab.write("sockets.py", SOCKETS);
    let variables =
        "export DOCKER_HOST=unix://$PWD/by-variable DBUS_SESSION_BUS_ADDRESS=unix:path=$PWD/by-bus-address,guid=1";
    lab.laptop().as_root().with_setup(variables)
}

#[test]
fn sockets_that_bypass_the_namespace_are_hidden_and_others_are_not() {
    let lab = Lab::default();
    let (hidden, kept) = (BYPASSES.join(" "), "/run/postgresql/.s.PGSQL.5432 /run/user/4242/ssh-agent /run/app.sock");
    for user in [AS_USER, "env"] {
        let dial = |wrapper: &str| {
            let line = format!(
                "python3 sockets.py listen {hidden} {kept} -- {user} {wrapper} python3 sockets.py dial {hidden} {kept}"
            );
            with_sockets(&lab).shell(&line).success()
        };
        assert_eq!(dial("").lines().count(), BYPASSES.len() + 3);
        assert_eq!(dial("egress-sidecar run --").split_whitespace().collect::<Vec<_>>().join(" "), kept, "{user}");
    }
}

#[test]
fn hidden_socket_is_reached_by_no_other_path() {
    let lab = Lab::default();
    let inside = r#"umount /run/docker.sock /run/user/4242/bus /run 2>/dev/null
                    unshare -rm sh -c 'umount -l /run/docker.sock /run; python3 ~/sockets.py dial /run/docker.sock' 2>/dev/null
                    python3 ~/sockets.py dial /run/docker.sock /var/run/docker.sock ~/mounted bus ../../docker.sock \
                      /proc/$PPID/root/run/docker.sock /proc/$OUTSIDE/root/run/docker.sock /proc/self/fd/7/docker.sock ssh-agent"#;
    lab.write("inside", inside);
    for user in [AS_USER, "env"] {
        let outside = format!(
            "touch mounted; mount --bind /run/docker.sock mounted; cd /run/user/4242
             {user} bash -c 'OUTSIDE=$$ egress-sidecar run -- bash ~/inside 7</run; true'"
        );
        lab.write("outside", &outside);
        let line =
            "python3 sockets.py listen /run/docker.sock /run/user/4242/bus /run/user/4242/ssh-agent -- bash -e outside";
        assert_eq!(with_sockets(&lab).shell(line).success(), "ssh-agent\n", "{user}");
    }
}

#[test]
fn daemon_that_starts_or_restarts_during_a_run_stays_hidden() {
    let lab = Lab::default();
    let (old, new) = (
        "/run/{docker.sock,systemd/private,systemd/resolve/io.systemd.Resolve,dbus/system_bus_socket} \
         /run/user/4242/{docker.sock,bus,systemd/private,gnupg/S.dirmngr}",
        "/run/podman/podman.sock /run/user/4242/podman/podman.sock /run/user/7/bus",
    );
    let dial = format!("python3 sockets.py dial {old} {new} ./control");
    lab.write("inside", &format!("{SHELL_FUNCTIONS} touch started; wait_for restarted; {dial}; touch tried"));
    lab.write("meanwhile", &format!("{SHELL_FUNCTIONS} touch restarted; wait_for tried"));
    let outside = format!(
        "{SHELL_FUNCTIONS} {AS_USER} egress-sidecar run -- bash inside & wait_for started
        python3 sockets.py listen {old} {new} ./control -- bash meanwhile; wait"
    );
    lab.write("outside", &outside);
    assert_eq!(
        with_sockets(&lab).shell(&format!("python3 sockets.py listen {old} -- bash outside")).success(),
        "./control\n"
    );
}

#[test]
fn command_can_neither_change_the_firewall_nor_inspect_the_run_process_even_as_root() {
    let lab = Lab::default();
    let script = format!(
        r#"{SHELL_FUNCTIONS} try() {{ if "$@" &>/dev/null; then echo "could: $*"; fi; }}
        try nft flush ruleset
        try ip link add way type dummy
        try ip route del default
        try mount -t tmpfs tmpfs /run
        own=$PPID; for child in $(cat /proc/$PPID/task/*/children); do [ $child = $$ ] || own="$own $child"; done
        echo $own | wc -w
        for process in $own; do
          try cat /proc/$process/environ
          try dd if=/proc/$process/mem count=0
          try readlink /proc/$process/fd/0
          try nsenter -t $process -n true
        done
        echoes allowed.test 22; echoes blocked.test 22"#
    );
    for laptop in [lab.laptop(), lab.laptop().as_root()] {
        let laptop = laptop.with_setup("echo '[allowed.test]' > policy.yaml; chmod 666 policy.yaml");
        assert_eq!(laptop.run("--policy-file policy.yaml --publish 3000", &script).success(), "2\nopen\nclosed\n");
    }
}

/// A sidecar that does watch the file is the marker: once it has followed two changes, a run would have followed one.
#[test]
fn command_cannot_change_the_policy_by_editing_its_file() {
    for is_root in [false, true] {
        let lab = Lab::default();
        let policy = lab.write("policy.yaml", "[allowed.test]");
        let watcher = lab.start(&mut lab.sidecar_command(&["--mode", "proxy", "--policy-file", &policy]));
        let script = format!(
            "{SHELL_FUNCTIONS} echo '[blocked.test]' > policy.yaml; wait_for followed
            echo $(echoes allowed.test 22) $(echoes blocked.test 22) > outcome"
        );
        let laptop = if is_root { lab.laptop().as_root() } else { lab.laptop() }.with_setup("chmod 666 policy.yaml");
        let mut run = Process::spawn(&mut laptop.run_command("--policy-file policy.yaml", &script));
        let has_loaded = |domain: &str| watcher.api("GET /policy", "").body.contains(domain);
        eventually("the watcher loads the command's edit", || has_loaded("blocked.test"));
        lab.write("policy.yaml", "[blocked.test, marker.test]");
        eventually("the watcher loads a later edit", || has_loaded("marker.test"));
        lab.write("followed", "");
        assert!(run.0.wait().unwrap().success());
        assert_eq!(std::fs::read_to_string(lab.path("outcome")).unwrap(), "open closed\n");
    }
}

#[test]
fn root_keeps_its_privileges_over_files_and_users() {
    let lab = Lab::default();
    let laptop = lab.laptop().as_root().with_setup("install -o dev -m 600 /dev/null private");
    let script = format!("id -u; cat private; chown 7:7 private; stat -c %u private; {AS_USER} id -u");
    assert_eq!(laptop.run("", &script).success(), "0\n7\n4242\n");
    assert_access(&laptop, "--allow allowed.test", &["allowed.test 22"], &["blocked.test 22"]);
}

#[test]
fn users_runtime_folder_stays_their_own_and_closed_to_others() {
    let lab = Lab::default();
    let setup =
        "install -d -o dev -m 700 /run/user/4242; install -d -o 7 -m 700 /run/user/7; echo kept > /run/user/4242/old";
    let script = "cd /run/user/4242; stat -c '%u %a' .; cat old; touch new; ls /run/user/7 2>/dev/null || echo closed";
    lab.write("inside", script);
    for (laptop, user) in [(lab.laptop(), ""), (lab.laptop().as_root(), AS_USER)] {
        assert_eq!(
            laptop.with_setup(setup).run("", &format!("{user} bash -e inside")).success(),
            "4242 700\nkept\nclosed\n"
        );
    }
}

#[test]
fn standard_stream_that_is_a_network_socket_or_a_folder_is_refused() {
    let lab = Lab::default();
    for (redirection, stream) in
        [("</dev/tcp/blocked.test/22", "input"), (">/dev/udp/blocked.test/9", "output"), ("</run", "input")]
    {
        let run = lab.laptop().shell(&format!("egress-sidecar run -- touch ran {redirection}"));
        assert!(run.code == 125 && run.stderr.contains(&format!("standard {stream} is a network socket")), "{run}");
        assert!(!lab.path("ran").exists());
    }
}

#[test]
fn request_key_cannot_start_a_helper_outside_the_namespace() {
    let lab = Lab::default();
    // No kernel has this type of key, so no helper would start even without the seccomp filter.
    let request = format!(
        "import ctypes, errno
for for_helper in [b'text', None]:
    ctypes.CDLL(None, use_errno=True).syscall({}, b'no-such-type', b'name', for_helper, 0)
    print(ctypes.get_errno() == errno.EPERM)",
        nix::libc::SYS_request_key
    );
    lab.write("request.py", &request);
    assert_eq!(lab.laptop().run("", "python3 request.py").success(), "True\nFalse\n");
}

#[test]
fn inherited_network_socket_is_closed_and_a_pipe_is_not() {
    let lab = Lab::default();
    let script =
        "egress-sidecar run -- sh -c '[ -e /proc/self/fd/5 ] || cat <&6' 5<>/dev/tcp/blocked.test/22 6< <(echo piped)";
    assert_eq!(lab.laptop().shell(script).success(), "piped\n");
}

#[test]
fn socket_to_a_virtual_machines_host_cannot_be_opened() {
    let lab = Lab::default();
    let run = lab.laptop().run("", "python3 -c 'import socket; socket.socket(socket.AF_VSOCK)'");
    assert!(run.stderr.contains("Operation not permitted"), "{run}");
}

#[test]
fn variables_that_contain_secrets_are_removed_from_the_commands_environment() {
    let lab = Lab::default();
    let laptop = lab.laptop().with_setup(
        "export OPENSANDBOX_EGRESS_{TOKEN=secret,UPSTREAM_PROXY=http://me:secret@198.51.100.8:3128,UPSTREAM_PROXY_BY_NAME=1,THREADS=1}",
    );
    let script = "env | grep ^OPENSANDBOX; egress-sidecar run -- true";
    assert_eq!(laptop.run("", script).success(), "OPENSANDBOX_EGRESS_THREADS=1\n");
}

#[test]
fn sidecars_token_file_is_hidden() {
    let lab = Lab::default();
    lab.write("token", "secret");
    assert_eq!(
        lab.laptop().with_setup("export OPENSANDBOX_EGRESS_TOKEN_FILE=token").run("", "cat token").success(),
        ""
    );
}
