//! Generates the reference tables of commands, settings and diagnostic codes, and checks that the pages match them.

use egress_policy::Code;

use crate::help::{Entry, Help};
use crate::page::{Page, assert_no_problems};

const BEGIN: &str = "<!-- BEGIN GENERATED. To update: UPDATE_DOCS=1 cargo test --workspace --test docs -->";
const END: &str = "<!-- END GENERATED -->";

/// A `Code` has no severity, because each place that reports one chooses it. So the page's column comes from here.
const SEVERITIES: [(&str, &str); 3] = [
    ("Error", "io encoding syntax unknown-key repeated-key wrong-type invalid-value invalid-rule failed-test"),
    (
        "Error or warning",
        "missing-key empty limit unsupported conflict object-size blank-value guardrail exposed-secret",
    ),
    (
        "Warning",
        "not-http host-bits missing-action ignored-list duplicate-rule shadowed-rule dead-rule within-overlap unreachable-pods \
         audit-mode shared-wildcard doh-resolver metadata-address any-port unreachable-name cni-limit unprotected-range \
         expired \
         not-injected not-enforced sidecar-refused sidecar-resources not-carried request-bypass literal-credential \
         unfiltered-lookups block-list narrowed widened unseen-address not-in-csp no-start-gate proxy-bypass",
    ),
];

/// Compares the part of a page between the two markers with `generated`. The rest of the page is written by hand.
#[track_caller]
fn assert_current(path: &str, generated: &str) {
    let page = Page::read(path);
    let parts = page.text.split_once(BEGIN).zip(page.text.split_once(END));
    let ((before, _), (_, after)) = parts.unwrap_or_else(|| panic!("{path} needs the lines\n{BEGIN}\n{END}"));
    assert_no_problems(page.compare_or_update(&format!("{before}{BEGIN}\n\n{}\n\n{END}{after}", generated.trim())));
}

/// Turns plain text into Markdown. Words that Markdown would misread, flags and variables become code spans.
fn markdown(text: &str) -> String {
    let format_word = |word: &str| {
        let core = word.trim_start_matches('(').trim_end_matches([',', '.', ';', ':', ')']);
        let is_code = core.starts_with("--") || core.contains(['*', '[', '_', '$', '~', '@']);
        if is_code { word.replacen(core, &format!("`{core}`"), 1) } else { word.replace('<', "&lt;") }
    };
    let format_prose = |prose: &str| prose.split(' ').map(format_word).collect::<Vec<_>>().join(" ");
    // Every second piece is a code span already.
    let pieces = text.split('`').enumerate();
    pieces.map(|(index, piece)| if index % 2 == 0 { format_prose(piece) } else { format!("`{piece}`") }).collect()
}

fn sentence(text: &str) -> String {
    markdown(text) + if text.ends_with('.') { "" } else { "." }
}

/// A Markdown table, or nothing if there are no rows.
fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let row = |cells: [String; N]| format!("| {} |\n", cells.map(|cell| cell.replace('|', "\\|")).join(" | "));
    let body: String = rows.into_iter().map(row).collect();
    if body.is_empty() { body } else { format!("{}|{}\n{body}\n", row(header.map(str::to_owned)), "---|".repeat(N)) }
}

fn default_cell(entry: &Entry) -> String {
    match entry.default.as_deref() {
        None => String::new(),
        Some(description) if description.contains(' ') => markdown(description),
        Some(value @ ("any" | "none")) => value.to_owned(),
        Some(value) => format!("`{value}`"),
    }
}

fn description_cell(entry: &Entry) -> String {
    let mut cell = sentence(&entry.description);
    if entry.values.iter().any(|(_, description)| !description.is_empty()) {
        cell.extend(
            entry.values.iter().map(|(value, description)| format!("<br>`{value}`: {}", sentence(description))),
        );
    } else if !entry.values.is_empty() {
        let values: Vec<&str> = entry.values.iter().map(|(value, _)| value.as_str()).collect();
        cell += &format!(" One of `{}`.", values.join("`, `"));
    }
    cell
}

/// Formats the end of a help text, in which indented lines are examples and the others are prose.
fn epilogue(lines: &[String]) -> String {
    let is_example = |line: &String| line.starts_with("  ");
    let paragraph = |lines: &[String]| {
        if is_example(&lines[0]) {
            format!("```text\n{}```\n\n", lines.iter().map(|line| format!("{}\n", &line[2..])).collect::<String>())
        } else {
            lines.iter().map(|line| markdown(line) + "\n").collect::<String>() + "\n"
        }
    };
    let continues =
        |line: &String, next: &String| is_example(line) == is_example(next) && !next.starts_with("Exit codes");
    lines.split(String::is_empty).flat_map(|group| group.chunk_by(continues)).map(paragraph).collect()
}

/// The section for a command, followed by the sections for its subcommands.
fn command_sections(command: &str, heading: &str) -> String {
    let help = Help::of(command);
    let subcommand_row = |entry: &Entry| {
        let anchor = format!("{command} {}", entry.syntax).replace(' ', "-");
        [format!("[`{}`](#{anchor})", entry.syntax), sentence(&entry.description)]
    };
    let argument_row = |entry: &Entry| {
        let variable = entry.variable.as_ref().map(|name| format!("<br>Variable: `{name}`")).unwrap_or_default();
        [format!("`{}`", entry.syntax), description_cell(entry) + &variable, default_cell(entry)]
    };
    let mut text = format!("{heading} {command}\n\n{}\n\n", sentence(&help.about));
    text += &format!("```text\n{}\n```\n\n", help.usage.join("\n"));
    text += &table(["Command", "Description"], help.subcommands.iter().map(subcommand_row));
    text += &table(["Argument", "Description", "Default"], help.arguments.iter().map(argument_row));
    text += &epilogue(&help.epilogue);
    text.extend(help.subcommands.iter().map(|entry| command_sections(&format!("{command} {}", entry.syntax), "###")));
    text
}

#[test]
fn commands_page_matches_the_help_of_both_programs() {
    let sections = ["egress-compile", "egress-sidecar"].map(|program| command_sections(program, "##"));
    assert_current("docs/reference/commands.md", &sections.concat());
}

#[test]
fn settings_page_matches_the_help_of_the_sidecar() {
    let row = |entry: &Entry| {
        let (variable, flag) = (entry.variable.as_ref()?, entry.syntax.split(" <").next()?);
        Some([format!("`{variable}`"), format!("`{flag}`"), default_cell(entry), description_cell(entry)])
    };
    let rows: Vec<_> = Help::of("egress-sidecar").arguments.iter().filter_map(row).collect();
    assert!(!rows.is_empty(), "the sidecar's help names no variable");
    assert_current("docs/reference/settings.md", &table(["Variable", "Flag", "Default", "Meaning"], rows));
}

#[test]
fn diagnostics_page_lists_every_code() {
    let row = |code: &Code| {
        let found = SEVERITIES.iter().find(|(_, names)| names.split(' ').any(|name| name == code.as_str()));
        let (severity, _) = found.unwrap_or_else(|| panic!("add `{}` to SEVERITIES", code.as_str()));
        [format!("`{}`", code.as_str()), severity.to_string(), markdown(code.summary())]
    };
    let mut rows: Vec<_> = Code::ALL.iter().map(row).collect();
    rows.sort();
    assert_current("docs/reference/diagnostics.md", &table(["Code", "Severity", "Meaning"], rows));
}
