//! Applies the lenient reading of environment variables to the flags, and warns about variables that are unknown.

use clap::{Arg, Command};
use egress_authority::roots::EXTRA_ROOTS_VARIABLE;
use egress_policy::{did_you_mean, printable};

use crate::settings::lenient::{self, Reading};
use crate::settings::{TOKEN_VARIABLE, VARIABLE_PREFIX};

/// Applies the lenient reading to the flag's environment variable. A corrected value replaces the flag's default.
pub fn read_leniently(flag: Arg, warnings: &mut Vec<String>) -> Arg {
    let Some(name) = flag.get_env().and_then(|name| name.to_str()).map(str::to_owned) else { return flag };
    let Ok(written) = std::env::var(&name) else { return flag };
    let value = match lenient::read(&name, &written) {
        Reading::AsWritten => return flag,
        Reading::Normalized(value) if value == written && !value.is_empty() => return flag,
        Reading::Normalized(value) => Some(value).filter(|value| !value.is_empty()),
        Reading::Replaced(value) => {
            let used = value.as_deref().map_or("the default".to_owned(), printable);
            warnings.push(format!("{name}={} is not a valid value; using {used}", printable(&written)));
            value
        }
    };
    match value {
        Some(value) => flag.env(None).default_value(&*value.leak()),
        None => flag.env(None),
    }
}

pub fn warn_of_unknown_variables(command: &Command) {
    let of_flags = command.get_arguments().filter_map(|flag| flag.get_env()?.to_str());
    let variables = of_flags.chain([TOKEN_VARIABLE, EXTRA_ROOTS_VARIABLE]);
    let known: Vec<&str> = variables.filter_map(|name| name.strip_prefix(VARIABLE_PREFIX)).collect();
    for name in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
        if let Some(rest) = name.strip_prefix(VARIABLE_PREFIX).filter(|rest| !known.contains(rest)) {
            let hint = did_you_mean(rest, &known).map_or("--help lists the supported variables".to_owned(), |near| {
                format!("did you mean {VARIABLE_PREFIX}{near}?")
            });
            tracing::warn!("{} is not implemented and has no effect; {hint}", printable(&name));
        }
    }
}
