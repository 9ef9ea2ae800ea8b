//! Implements `report`, which summarises audit logs.

use std::path::{Path, PathBuf};

use egress_policy::{Code, Diagnostic, Diagnostics, Evaluator};

use super::logs;
use super::options::{At, PolicyOptions};
use super::outcome::Outcome;
use crate::review::input::Input;
use crate::review::report::{Collector, Since, html, markdown, text};

const ROWS_FOR_PEOPLE: usize = 20;
const ROWS_FOR_PROGRAMS: usize = 500;

/// Summarise audit logs: what was blocked and allowed, the largest uploads, and unused or expiring rules
///
/// Decisions are listed by policy and workload. Logs of any size are read as a stream, in a fixed amount of memory. A
/// table that had too many different rows to count them all says that it is approximate.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  egress-compile report audit.log
  egress-compile report --policy policies/ --since 7d -o html logs/*.log > report.html
  kubectl logs -l egress-policy=agent -c egress-sidecar --tail=-1 | egress-compile report -

Exit codes: 0 a report was printed, even if something was blocked, 2 invalid input or usage")]
pub(super) struct Arguments {
    /// An audit log, or - for standard input. It may also contain other lines, and the prefixes of kubectl and Docker
    /// Compose
    #[arg(required = true, value_name = "LOG")]
    logs: Vec<PathBuf>,
    /// Also list the rules of this policy that nothing used, or that expire within 30 days. It may be a file or a
    /// folder, with policies or their compiled form. Repeat the flag for more
    #[arg(long = "policy", value_name = "POLICY")]
    policies: Vec<PathBuf>,
    /// Leave out the lines before this: an RFC 3339 time, a date, or a duration such as 24h or 7d, which counts back
    /// from --at
    #[arg(long, value_name = "TIME")]
    since: Option<Since>,
    #[command(flatten)]
    at: At,
    #[command(flatten)]
    options: PolicyOptions,
    /// The output format. html is one self-contained file, with a chart of the decisions over time
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
enum Format {
    #[default]
    Text,
    Markdown,
    Json,
    Html,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let policies = diagnostics.unless_errors(|diagnostics| policies(arguments, diagnostics))?;
    let now = arguments.at.time();
    let mut collector = Collector::new(&policies, arguments.since.map(|since| since.start(now)));
    let logs::Unread { skipped_lines, remarks } = logs::read(&arguments.logs, diagnostics, |line| {
        collector.observe(&line);
        true
    })?;
    // A report that nothing was blocked would hide that the command which should have printed the log has failed.
    if !collector.saw_audit_line {
        return diagnostics.take(Err(logs::no_audit_line()));
    }
    let rows = if arguments.output == Format::Json { ROWS_FOR_PROGRAMS } else { ROWS_FOR_PEOPLE };
    let summary = collector.finish(now, rows, skipped_lines);
    let data = match arguments.output {
        Format::Text => text::render(&summary),
        Format::Markdown => markdown::render(&summary),
        Format::Html => html::render(&summary),
        Format::Json => {
            let json = serde_json::to_string_pretty(&summary)
                .map_err(|error| Diagnostic::error(Code::Io, format!("cannot write the output: {error}")));
            diagnostics.take(json)? + "\n"
        }
    };
    Some(Outcome { data, remarks, finding: false })
}

fn policies(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Vec<Evaluator>> {
    let reads_stdin = |paths: &[PathBuf]| paths.iter().any(|path| path == Path::new("-"));
    if reads_stdin(&arguments.policies) && reads_stdin(&arguments.logs) {
        let error = Diagnostic::error(Code::Conflict, "a policy and a log cannot both come from standard input");
        return diagnostics.take(Err(error.help("give one of them as a file")));
    }
    let (profile, defaults) = (arguments.options.profile(diagnostics)?, arguments.options.defaults());
    let inputs: Vec<Input> = arguments.policies.iter().flat_map(|path| Input::read(path, diagnostics)).collect();
    Some(inputs.into_iter().filter_map(|input| input.evaluator(&profile, &defaults, diagnostics)).collect())
}
