//! Runs the commands in the `console` blocks of every page, and compares their output with what the page shows.
//!
//! Each page gets a temporary folder that contains `examples/`, and the files of `example-repo/` if the page
//! links to it. A code block whose first line is a comment with a
//! file name, such as `# policy.yaml`, is saved there under that name for the commands further down the page.

use std::fs;
use std::path::Path;
use std::process::Command;

use egress_tests::programs::{Run, built, root};

use crate::page::{CodeBlock, Page, assert_no_problems};

/// These pages must each have a block that is run, so that a change of format cannot turn the test off unnoticed.
const PAGES_WITH_TRANSCRIPTS: [&str; 7] = [
    "README.md",
    "docs/guides/browsers.md",
    "docs/guides/convert.md",
    "docs/guides/credentials.md",
    "docs/guides/first-policy.md",
    "docs/guides/organisation.md",
    "docs/guides/review.md",
];

/// These commands of `egress-compile` need a cluster, or print something different each time.
const SKIPPED_SUBCOMMANDS: [&str; 5] = ["audit", "ca", "discover", "status", "why"];
const TEXT_TOOLS: [&str; 5] = ["cat", "echo", "grep", "head", "sed"];

/// The commands of a `console` block. A command continues on the next line after a `\` or a `|`.
fn commands(block: &CodeBlock<'_>) -> Vec<String> {
    let mut commands: Vec<String> = Vec::new();
    for line in &block.lines {
        match commands.last_mut() {
            Some(command) if command.ends_with(['\\', '|']) => *command += &format!("\n{line}"),
            _ => commands.extend(line.strip_prefix("$ ").map(str::to_owned)),
        }
    }
    commands
}

/// Whether every program in a shell command works on local files only.
fn is_offline(command: &str) -> bool {
    let words: Vec<&str> = command.split_whitespace().filter(|word| *word != "\\").collect();
    words.split(|word| ["|", "||", "&&", "&", ";"].contains(word)).all(|invocation| match invocation {
        ["egress-compile", first_argument, ..] => !SKIPPED_SUBCOMMANDS.contains(first_argument),
        [program, ..] => TEXT_TOOLS.contains(program),
        [] => false,
    })
}

/// The name of the file that a code block defines, if its first line gives one.
fn file_name<'a>(block: &CodeBlock<'a>) -> Option<&'a str> {
    let name = block.lines.first()?.strip_prefix("# ")?;
    (name.contains('.') && !name.contains([' ', '/'])).then_some(name)
}

/// Runs a command, and returns its standard output and standard error as a terminal would show them.
fn output(command: &str, folder: &Path) -> String {
    let path = format!("{}:/usr/bin:/bin", built("egress-compile").parent().unwrap().display());
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", &format!("exec 2>&1\n{command}")]).env_clear().env("PATH", path).current_dir(folder);
    Run::of(&mut shell, "").stdout
}

/// The page's text with the output that its commands print now, or `None` if it has no command that can be run.
fn with_current_output(page: &Page) -> Option<String> {
    let folder = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(root().join("examples"), folder.path().join("examples")).unwrap();
    if page.text.contains("(../../example-repo)") {
        Run::of(Command::new("cp").arg("-r").arg(root().join("example-repo/.")).arg(folder.path()), "").success();
    }
    let mut transcripts = Vec::new();
    for block in page.code_blocks() {
        let commands = commands(&block);
        if let Some(name) = file_name(&block) {
            fs::write(folder.path().join(name), block.lines.join("\n") + "\n").unwrap();
        } else if block.language == "console" && !commands.is_empty() && commands.iter().all(|line| is_offline(line)) {
            let run = |command: &String| format!("$ {command}\n{}", output(command, folder.path()));
            let transcript: String = commands.iter().map(run).collect();
            let indent = |line: &str| format!("{}{line}", block.indent).trim_end().to_owned();
            transcripts.push((block.line_numbers, transcript.trim_end().lines().map(indent).collect::<Vec<_>>()));
        }
    }
    if transcripts.is_empty() {
        return None;
    }
    let mut lines: Vec<String> = page.text.lines().map(str::to_owned).collect();
    for (line_numbers, transcript) in transcripts.into_iter().rev() {
        lines.splice(line_numbers, transcript);
    }
    Some(lines.join("\n") + "\n")
}

#[test]
fn transcripts_show_what_the_commands_print() {
    assert_no_problems(Page::all().iter().filter_map(|page| page.compare_or_update(&with_current_output(page)?)));
}

#[test]
fn pages_that_should_have_transcripts_have_them() {
    let without = PAGES_WITH_TRANSCRIPTS.into_iter().filter(|path| with_current_output(&Page::read(path)).is_none());
    assert_no_problems(without.map(|path| format!("{path} has no `console` block that this test can run")));
}

#[test]
fn stale_output_is_replaced_using_the_files_that_the_page_defines() {
    let text = |output| {
        format!("```text\n# a.txt\nnew\n```\n1. Run:\n   ```console\n   $ grep n a.txt\n   {output}\n   ```\n")
    };
    assert_eq!(with_current_output(&Page { path: "a.md".into(), text: text("old") }), Some(text("new")));
}

#[test]
fn commands_that_need_a_cluster_or_a_network_are_not_run() {
    assert!(is_offline("sed 's/a/b/' a.yaml |\n  egress-compile diff a.yaml -"));
    for command in ["egress-compile status", "egress-compile a.yaml | kubectl apply -f -", "cat a && curl a.example"] {
        assert!(!is_offline(command), "{command}");
    }
}
