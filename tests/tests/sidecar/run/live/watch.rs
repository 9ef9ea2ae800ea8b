//! Tests `ctl watch` on a real terminal.

use egress_tests::lab::{Lab, Laptop, Terminal, eventually};
use nix::sys::signal::Signal;

use super::{LiveRun, assert_refused, ctl};

const KEYS: &str = " [a] for the session  [t] for ten minutes  [s] skip";
const ERASE_QUESTION: &str = "\r\x1b[J";

fn watch(laptop: &Laptop<'_>) -> Terminal {
    let terminal = Terminal::start(laptop.command("exec egress-sidecar ctl watch"));
    terminal.expect("Press q to quit.");
    terminal
}

fn expect_question(terminal: &Terminal, entry: &str) -> String {
    terminal.expect(&format!("Allow {entry}?{KEYS}"))
}

#[test]
fn one_key_answers_the_question_on_the_screen_and_not_a_later_block() {
    let lab = Lab::default();
    let laptop = lab.laptop();
    let mut run = LiveRun::start(&lab, &laptop, "");
    let mut terminal = watch(&laptop);
    let targets = ["allowed.test 443", "other.test 443", "blocked.test 443"];
    assert_eq!(run.probe(&targets[..1]), "closed");
    expect_question(&terminal, "allowed.test:443");
    assert_eq!(run.probe(&targets[1..]), "closed closed");
    terminal.expect("blocked  blocked.test");

    terminal.press("a");
    terminal.expect("allowed allowed.test:443 for the session");
    assert_eq!(run.probe(&targets), "open closed closed");
    expect_question(&terminal, "other.test:443");
    terminal.press("t");
    terminal.expect("allowed other.test:443 for 10m");
    expect_question(&terminal, "blocked.test:443");
    terminal.press("s");
    terminal.expect("skipped blocked.test:443");
    assert_eq!(run.probe(&targets), "open open closed");
    let policy = ctl(&laptop, "policy").json();
    assert_eq!([0, 1].map(|index| policy["egress"][index]["expires"].is_string()), [false, true]);

    run.end();
    terminal.expect("The run has ended.");
    assert!(terminal.process.0.wait().unwrap().success());
}

#[test]
fn key_that_comes_with_a_block_and_pasted_text_allow_nothing() {
    let lab = Lab::default();
    let laptop = lab.laptop();
    let mut run = LiveRun::start(&lab, &laptop, "");
    let mut terminal = watch(&laptop);
    // While `watch` is stopped, the block and then the key arrive. It sees both when it continues.
    terminal.process.signal(Signal::SIGSTOP);
    let status = format!("/proc/{}/status", terminal.process.0.id());
    eventually("watch is stopped", || std::fs::read_to_string(&status).unwrap().contains("State:\tT"));
    run.ask("dig +short other.test A");
    terminal.press("a");
    terminal.process.signal(Signal::SIGCONT);
    expect_question(&terminal, "other.test:443");

    // The second is how a terminal reports its colour, which any program that can write to it may ask for.
    for text in ["at", "\x1b]11;rgb:aaaa/aaaa/aaaa\x07"] {
        terminal.press(text);
        terminal.expect("Allow other.test:443?\r");
        expect_question(&terminal, "other.test:443");
    }
    assert!(!ctl(&laptop, "policy").success().contains("other.test"));
    terminal.press("a");
    terminal.expect("allowed other.test:443");
}

#[test]
fn question_that_wraps_is_erased_completely() {
    let lab = Lab::default();
    let laptop = lab.laptop();
    let mut run = LiveRun::start(&lab, &laptop, "");
    let mut terminal = watch(&laptop);
    // The question has 72 characters, so it fills exactly three rows.
    terminal.resize(24, 24);
    run.ask("dig other.test A");
    expect_question(&terminal, "other.test:443");
    terminal.press("s");
    let two_rows_up = "\x1b[A".repeat(2);
    let shown = terminal.expect("skipped other.test:443");
    assert!(shown.starts_with(&format!("{two_rows_up}{ERASE_QUESTION}")), "{shown:?}");
}

#[test]
fn text_that_the_command_chose_stays_text() {
    let (lab, _sites) = Lab::with_sites();
    let laptop = lab.laptop();
    let rules = "--rules 'egress: [{action: allow, target: allowed.test, http: [{paths: [/hello]}]}]'";
    let mut run = LiveRun::start(&lab, &laptop, rules);
    let terminal = watch(&laptop);
    run.ask(
        r"dig '\027[2J\007\013evil.test' A; curl -s --request-target $'/\xc2\x9b2J\xe2\x80\xae' http://allowed.test/",
    );
    run.ask("dig other.test A");
    let shown = expect_question(&terminal, "other.test:443").replace(ERASE_QUESTION, "").replace("\r\n", "");
    for text in [shown, ctl(&laptop, "blocked").success().replace('\n', "")] {
        assert!(text.contains("evil.test") && text.contains("GET /"), "{text}");
        assert!(text.chars().all(|c| c.is_ascii() && !c.is_control()), "{text:?}");
    }
}

#[test]
fn terminal_is_restored_however_watch_ends() {
    let lab = Lab::default();
    let laptop = lab.laptop();
    let mut run = LiveRun::start(&lab, &laptop, "");
    let script = r#"trap : INT; before=$(stty -g)
        for _ in 1 2 3 4; do
          sh -c 'echo $$ > pid; exec egress-sidecar ctl watch' || true
          [ "$(stty -g)" = "$before" ] && echo restored
        done"#;
    let mut terminal = Terminal::start(laptop.command(script));
    for ending in ["Ctrl-Z, then q", "\x03", "SIGTERM", "the run is killed"] {
        terminal.expect("Press q to quit.");
        match ending {
            "Ctrl-Z, then q" => {
                for key in ["\x1a", "q"] {
                    // The last line is drawn at the start, and again after each key.
                    terminal.expect(ERASE_QUESTION);
                    terminal.press(key);
                }
            }
            "SIGTERM" => drop(laptop.shell("kill $(cat pid)").success()),
            "the run is killed" => run.process.0.kill().unwrap(),
            keys => terminal.press(keys),
        }
        terminal.expect("restored");
    }
}

#[test]
fn watch_without_a_terminal_points_to_follow() {
    assert_refused(&Lab::default().laptop(), "watch", "ctl blocked --follow");
}
