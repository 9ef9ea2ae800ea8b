//! Tests `run` on a real terminal, under an interactive shell. The terminal echoes the keys, so each text that a test
//! waits for differs from what it typed.

use egress_tests::lab::{Lab, Terminal};

use super::SHELL_FUNCTIONS;

fn shell(lab: &Lab) -> Terminal {
    lab.write("inner.rc", &format!("{SHELL_FUNCTIONS}PS1='inner> '"));
    let terminal = Terminal::start(lab.laptop().command("PS1='outer> ' exec bash --norc -i"));
    terminal.expect("outer> ");
    terminal
}

#[test]
fn interactive_shell_has_job_control_the_windows_size_and_a_network() {
    let lab = Lab::default();
    let mut terminal = shell(&lab);
    terminal.press("egress-sidecar run --allow allowed.test -- bash --rcfile inner.rc\n");
    terminal.expect("inner> ");
    for (key, outcome) in [("\x03", "code 130"), ("\x1a", "code 148")] {
        terminal.press("sh -c 'echo sleep$0; exec sleep 60' ing\n");
        terminal.expect("sleeping");
        terminal.press(key);
        terminal.expect("inner> ");
        terminal.press("echo code $?\n");
        terminal.expect(outcome);
    }
    terminal.resize(50, 132);
    terminal.press("kill -KILL %1; stty size\n");
    terminal.expect("50 132");

    terminal.press("suspend\n");
    terminal.expect("outer> ");
    terminal.press("fg\n");
    terminal.expect("inner> ");
    terminal.press("echoes allowed.test 22; echoes blocked.test 22; jobs; exit 3\n");
    terminal.expect("open\r\nclosed\r\n");
    terminal.expect("--allow blocked.test");
    terminal.expect("outer> ");
    terminal.press("echo code $?\n");
    terminal.expect("code 3");
}

const COUNTER: &str = r#"
import signal, socket
keys = {signal.SIGINT, signal.SIGWINCH, signal.SIGCONT}
signal.pthread_sigmask(signal.SIG_BLOCK, keys)
print("listening", flush=True)
while (got := signal.sigtimedwait(keys, 20)).si_signo != signal.SIGCONT:
    print(signal.Signals(got.si_signo).name, "from", got.si_pid, flush=True)
print(socket.gethostbyname("allowed.test"))
"#;

#[test]
fn keys_reach_the_command_once_and_ctrl_z_stops_the_whole_job() {
    let lab = Lab::default();
    lab.write("counter.py", COUNTER);
    let mut terminal = shell(&lab);
    terminal.press("egress-sidecar run --allow allowed.test -- python3 counter.py\n");
    terminal.expect("listening");
    terminal.press("\x03");
    terminal.expect("SIGINT from 0");
    terminal.resize(30, 190);
    assert!(!terminal.expect("SIGWINCH from 0").contains("SIG"));
    terminal.press("\x1a");
    assert!(!terminal.expect("Stopped").contains("SIG"));
    terminal.expect("outer> ");
    terminal.press("fg\n");
    terminal.expect("198.51.100.10");
}

#[test]
fn ctrl_c_ends_the_script_around_a_run() {
    let lab = Lab::default();
    lab.write("script", "egress-sidecar run -- sh -c 'echo sleeping; exec sleep 60'; echo went on");
    let mut terminal = shell(&lab);
    terminal.press("bash script\n");
    terminal.expect("sleeping");
    terminal.press("\x03");
    assert!(!terminal.expect("outer> ").contains("went on"));
}

#[test]
fn command_cannot_type_into_the_terminal() {
    let lab = Lab::default();
    lab.write("type.py", "import fcntl, termios\nfcntl.ioctl(0, termios.TIOCSTI, b'#')");
    let mut terminal = shell(&lab);
    terminal.press("egress-sidecar run -- python3 type.py\n");
    terminal.expect("Operation not permitted");
}
