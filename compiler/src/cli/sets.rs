//! `sets`: what targets such as `@pypi` stand for.

use egress_policy::{Code, Diagnostic, Diagnostics, Member, Set, write};
use serde_json::{Value, json};

use super::Outcome;
use crate::load;
use crate::review::text::aligned;

/// List the sets, such as @pypi, or the names and ports of one
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  egress-compile sets\n  egress-compile sets github")]
pub(super) struct Arguments {
    /// A set, with or without its @
    name: Option<String>,
    /// A profile file, whose `sets` add to the built-in ones and replace them, or a preset
    #[arg(long, value_name = "PRESET|FILE", default_value = "generic")]
    profile: String,
    /// For people, or for programs
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Format {
    #[default]
    Text,
    Json,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let sets = load::profile(&arguments.profile, diagnostics)?.sets;
    let chosen = arguments.name.as_deref().map(|name| sets.get(name)).transpose();
    let chosen = diagnostics.take(chosen.map_err(|invalid| Diagnostic::invalid(Code::InvalidValue, invalid)))?;
    let data = match (chosen, arguments.output) {
        (Some(set), Format::Text) => table(set.members.iter().map(|it| [it.pattern.describe(), it.ports.to_string()])),
        (None, Format::Text) => table(sets.iter().map(|(name, set)| [format!("@{name}"), set.purpose.clone()])),
        (Some(set), Format::Json) => format!("{:#}\n", members(set)),
        (None, Format::Json) => {
            format!("{:#}\n", sets.iter().map(|(name, set)| (name, members(set))).collect::<Value>())
        }
    };
    Some(data.into())
}

fn table(rows: impl Iterator<Item = [String; 2]>) -> String {
    aligned(&rows.collect::<Vec<_>>()).map(|line| line + "\n").collect()
}

/// As a profile writes them.
fn members(set: &Set) -> Value {
    let member = |member: &Member| {
        let depth = member.pattern.is_one_label().then(|| ("depth", json!(1)));
        let ports = (!member.ports.is_all()).then(|| ("ports", write::ports(member.ports.port_ranges())));
        [("target", json!(member.pattern.to_string()))].into_iter().chain(depth).chain(ports).collect::<Value>()
    };
    set.members.iter().map(member).collect()
}
