//! Parses the `--help` output of the two programs, from which the reference pages are generated.

use std::process::Command;

use egress_tests::programs::{Run, built};

/// Lines with at least this indent continue the description of the entry above them.
const DESCRIPTION_INDENT: &str = "          ";

#[derive(Default)]
pub struct Help {
    pub about: String,
    pub usage: Vec<String>,
    pub subcommands: Vec<Entry>,
    /// The positional arguments, followed by the flags.
    pub arguments: Vec<Entry>,
    /// The examples and notes at the end, line by line.
    pub epilogue: Vec<String>,
}

/// A subcommand, a positional argument or a flag.
#[derive(Debug, Default, PartialEq)]
pub struct Entry {
    /// How it is written, as in `-o, --output <OUTPUT>`.
    pub syntax: String,
    pub description: String,
    pub default: Option<String>,
    pub variable: Option<String>,
    /// The values that it accepts, each with its description, which may be empty.
    pub values: Vec<(String, String)>,
}

impl Help {
    /// Runs a command, such as `egress-compile inject`, with `--help`.
    pub fn of(command: &str) -> Self {
        let mut words = command.split(' ');
        let mut program = Command::new(built(words.next().unwrap()));
        // The help is wrapped at `COLUMNS`, and would show the values of the caller's variables.
        program.args(words).arg("--help").env_clear().env("COLUMNS", "10000");
        Self::parse(&Run::of(&mut program, "").success())
    }

    fn parse(text: &str) -> Self {
        let (about, rest) = text.split_once("\nUsage: ").unwrap();
        let (usage, rest) = rest.split_once("\n\n").unwrap();
        let usage = usage.lines().map(|line| line.trim().to_owned()).collect();
        let mut help = Self { about: about.trim().to_owned(), usage, ..Self::default() };
        let lines: Vec<&str> = rest.lines().collect();
        // Each section is a line with no indent, and the indented or empty lines below it.
        for section in lines.chunk_by(|_, next| next.is_empty() || next.starts_with(' ')) {
            match section {
                ["Commands:", body @ ..] => help.subcommands = entries(body),
                [_, first, ..] if help.epilogue.is_empty() && first.trim_start().starts_with(['-', '<', '[']) => {
                    help.arguments.extend(entries(&section[1..]));
                }
                _ => help.epilogue.extend(section.iter().map(ToString::to_string)),
            }
        }
        help.subcommands.retain(|entry| entry.syntax != "help");
        help.arguments.retain(|entry| entry.syntax != "-h, --help");
        help
    }
}

fn entries(lines: &[&str]) -> Vec<Entry> {
    lines.chunk_by(|_, next| next.is_empty() || next.starts_with(DESCRIPTION_INDENT)).map(Entry::parse).collect()
}

impl Entry {
    fn parse(lines: &[&str]) -> Self {
        let (syntax, same_line) = lines[0].trim().split_once("  ").unwrap_or((lines[0].trim(), ""));
        let (mut entry, mut text) = (Self { syntax: syntax.to_owned(), ..Self::default() }, same_line.to_owned());
        for line in lines[1..].iter().map(|line| line.trim()).filter(|line| *line != "Possible values:") {
            if let Some(item) = line.strip_prefix("- ") {
                let (value, description) = item.split_once(": ").unwrap_or((item, ""));
                entry.values.push((value.to_owned(), description.trim().to_owned()));
            } else {
                text += &format!(" {line}");
            }
        }
        entry.variable = take_note(&mut text, "env:").map(|name| name.trim_end_matches('=').to_owned());
        // A default may have a condition, as in `[default for a URL: GET]`.
        entry.default = take_note(&mut text, "default:").or_else(|| take_note(&mut text, "default "));
        if let Some(values) = take_note(&mut text, "possible values:") {
            entry.values.extend(values.split(", ").map(|value| (value.to_owned(), String::new())));
        }
        entry.description = text.split_whitespace().collect::<Vec<_>>().join(" ");
        entry
    }
}

/// Removes a note such as `[default: [::]:18080]` from the text, and returns what follows its label.
fn take_note(text: &mut String, label: &str) -> Option<String> {
    let start = text.find(&format!("[{label}"))?;
    let mut depth = 0;
    let length = text[start..].find(|c| {
        depth += i32::from(c == '[') - i32::from(c == ']');
        depth == 0
    })?;
    let note: String = text.drain(start..=start + length).collect();
    Some(note[1 + label.len()..length].trim().to_owned())
}

#[test]
fn both_of_claps_layouts_give_the_same_entry() {
    let compact = ["  -a, --addr <ADDR>  Listen here [env: ADDR=] [default: [::]:80]"];
    let spread = ["  -a, --addr <ADDR>", "    Listen here", "", "    [env: ADDR=]", "    [default: [::]:80]"];
    let expected = Entry {
        syntax: "-a, --addr <ADDR>".into(),
        description: "Listen here".into(),
        default: Some("[::]:80".into()),
        variable: Some("ADDR".into()),
        values: Vec::new(),
    };
    assert_eq!(Entry::parse(&compact), expected);
    assert_eq!(Entry::parse(&spread), expected);
}
