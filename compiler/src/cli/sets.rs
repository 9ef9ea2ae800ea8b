//! Implements `sets`, which lists the domain sets, such as `@pypi`, and their members.

use egress_policy::{Code, Diagnostic, Diagnostics, Member, Set, write};
use serde_json::{Value, json};

use super::options::Output;
use super::outcome::Outcome;
use crate::compile::load;
use crate::review::text::aligned;

/// List the domain sets, such as @pypi, or the domains and ports of one set
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  egress-compile sets\n  egress-compile sets github")]
pub(super) struct Arguments {
    /// The set to show, with or without its @ [default: list all sets]
    name: Option<String>,
    /// The path of a profile file, or the name of a preset. A profile's `sets` add to the built-in sets, and replace
    /// those with the same name
    #[arg(long, value_name = "PRESET|FILE", default_value = "generic")]
    profile: String,
    /// The output format
    #[arg(short, long, value_enum, default_value_t)]
    output: Output,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let sets = load::profile(&arguments.profile, diagnostics)?.sets;
    let chosen = arguments.name.as_deref().map(|name| sets.get(name)).transpose();
    let chosen = diagnostics.take(chosen.map_err(|invalid| Diagnostic::invalid(Code::InvalidValue, invalid)))?;
    let data = match (chosen, arguments.output) {
        (Some(set), Output::Text) => {
            table(set.members.iter().map(|member| [member.pattern.describe(), traffic(member)]))
        }
        (None, Output::Text) => table(sets.iter().map(|(name, set)| [format!("@{name}"), set.purpose.clone()])),
        (Some(set), Output::Json) => format!("{:#}\n", members(set)),
        (None, Output::Json) => {
            format!("{:#}\n", sets.iter().map(|(name, set)| (name, members(set))).collect::<Value>())
        }
    };
    Some(data.into())
}

fn table(rows: impl Iterator<Item = [String; 2]>) -> String {
    aligned(&rows.collect::<Vec<_>>()).map(|line| line + "\n").collect()
}

fn traffic(member: &Member) -> String {
    match member.http.is_empty() {
        true => member.ports.to_string(),
        false => format!("{}, only {}", member.ports, member.describe_requests()),
    }
}

/// Returns the members of a set in the notation that a profile uses.
fn members(set: &Set) -> Value {
    let member = |member: &Member| {
        let depth = member.pattern.is_one_label().then(|| ("depth", json!(1)));
        let ports = (!member.ports.is_all()).then(|| ("ports", write::ports(member.ports.port_ranges())));
        let http = (!member.http.is_empty()).then(|| ("http", member.http.iter().map(write::request_match).collect()));
        let target = ("target", json!(member.pattern.to_string()));
        [Some(target), depth, ports, http].into_iter().flatten().collect::<Value>()
    };
    set.members.iter().map(member).collect()
}
