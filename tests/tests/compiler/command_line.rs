//! Tests the command line: inputs, flags, output streams and exit codes.

use std::process::{Command, Stdio};

use egress_tests::programs::{Run, Scratch, built, compile, root, tool};

fn config_map_names(run: &Run) -> Vec<String> {
    let list = run.json();
    let maps = list["items"].as_array().unwrap().iter().filter(|object| object["kind"] == "ConfigMap");
    maps.map(|object| object["metadata"]["name"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn a_folder_is_read_in_order_without_hidden_or_other_files() {
    let scratch = Scratch::with(&[
        ("in/b/My Agent_2.yml", "{}"),
        ("in/a.yaml", "name: one\n---\nname: two\n---\n"),
        ("in/c.txt", "a.test"),
        ("in/.git/x.json", "not a policy"),
        ("in/README.md", "not a policy"),
    ]);
    assert_eq!(
        config_map_names(&scratch.run("-o json in")),
        ["egress-one", "egress-two", "egress-my-agent-2", "egress-c"]
    );
}

#[test]
fn flags_fill_in_what_a_policy_leaves_out_and_never_override_it() {
    let policy = "{name: a, namespace: b, tier: isolated}";
    let flags = ["--name", "a", "-n", "b", "--tier", "Isolated", "-"];
    assert_eq!(compile(&flags, "{}").success(), compile(&flags, policy).success());
    for flag in ["--name", "-n", "--tier"] {
        let run = compile(&[flag, "internet", "-"], policy);
        assert!(run.code == 2 && run.stderr.contains("contradicts the policy"), "{run}");
    }
}

#[test]
fn every_error_of_a_run_is_shown_and_no_data() {
    let scratch = Scratch::with(&[("a.yaml", "['*', 'x y']"), ("b.yaml", "{}"), ("c.json", "{")]);
    let run = scratch.run(".");
    assert_eq!((run.code, run.stdout.as_str(), run.stderr.matches("error[").count()), (2, "", 3), "{run}");
}

#[test]
fn a_warning_goes_to_standard_error_and_exits_0() {
    let run = compile(&["-o", "json", "-"], "[a.test, a.test]");
    assert!(run.code == 0 && run.stderr.contains("warning[duplicate-rule]") && run.json()["kind"] == "List", "{run}");
}

#[test]
fn bad_usage_is_exit_2() {
    for arguments in ["", "--check a.yaml", "-o xml a.yaml", "--name A_B a.yaml", "--profile k4s a.yaml", "empty"] {
        let run = Scratch::with(&[("a.yaml", "{}"), ("empty/README", "")]).run(arguments);
        assert!(run.code == 2 && run.stdout.is_empty() && !run.stderr.is_empty(), "{arguments}: {run}");
    }
}

#[test]
fn the_same_input_gives_the_same_bytes() {
    let run = || compile(&["examples/policy.json", "examples/denylist.yaml", "examples/private-database.yaml"], "");
    assert_eq!(run(), run());
}

#[test]
fn flags_may_come_before_a_subcommand() {
    assert_eq!(compile(&["-n", "ci", "tiers"], "").success(), compile(&["tiers", "-n", "ci"], "").success());
}

#[test]
fn control_characters_in_a_policy_never_reach_the_terminal() {
    let run = compile(&["-"], "{\"\\u001b[2J\\u202e\": 1, \"egress\": [{\"target\": \"a\\u0007\u{202e}.test\"}]}");
    assert!(run.code == 2 && !run.stderr.contains(['\u{1b}', '\u{7}', '\u{202e}']), "{run}");
}

#[test]
fn a_closed_pipe_is_not_an_error() {
    for arguments in ["examples/policy.json", "explain examples/policy.json", "schema", "completions bash"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = Command::new(built("egress-compile"));
        command.args(arguments.split(' ')).current_dir(root()).stdout(writer).stderr(Stdio::piped());
        let output = command.output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{arguments}: {output:?}");
    }
}

#[test]
fn colour_is_used_only_on_a_terminal_and_when_no_color_is_unset() {
    let on_terminal = |arguments: &str, no_color: &str| {
        let mut command = Command::new(tool("python3"));
        command.args(["-c", "import pty, sys; pty.spawn(sys.argv[1:])"]).arg(built("egress-compile"));
        Run::of(command.args(arguments.split(' ')).current_dir(root()).env("NO_COLOR", no_color), "").success()
    };
    for arguments in
        ["explain examples/policy.json pypi.org", "diff examples/policy.json examples/denylist.yaml", "absent.yaml"]
    {
        assert!(on_terminal(arguments, "").contains('\u{1b}'), "{arguments}");
        assert!(!on_terminal(arguments, "1").contains('\u{1b}'), "{arguments}");
        assert!(!compile(&arguments.split(' ').collect::<Vec<_>>(), "").to_string().contains('\u{1b}'));
    }
}

#[test]
fn every_help_shows_an_example() {
    let help = compile(&["--help"], "").success();
    let listed = help.split_once("Commands:\n").unwrap().1.lines().take_while(|line| !line.is_empty());
    let commands: Vec<&str> =
        listed.filter(|line| !line.starts_with("   ")).filter_map(|line| line.split_whitespace().next()).collect();
    assert!(help.contains("Examples:") && commands.contains(&"explain"), "{help}");
    for command in commands.into_iter().filter(|command| *command != "help") {
        assert!(compile(&[command, "--help"], "").success().contains("Example"), "{command}");
    }
}
