//! Refuses secrets in this program's arguments, because every process, including the command, can read those in
//! `/proc`.

use std::ffi::OsString;

use egress_policy::{Credential, printable};

use super::environment;
use crate::errors::Fatal;
use crate::run::options::Options;
use crate::secret::Secrets;
use crate::settings::{Settings, VARIABLE_PREFIX};

pub fn refuse_secrets(settings: &Settings, options: &Options, secrets: &Secrets) -> Result<(), Fatal> {
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let has_flag = |flag: &str| {
        let mut own = arguments.iter().rev().skip(options.command.len());
        own.any(|argument| argument.to_string_lossy().split('=').next() == Some(flag))
    };
    if has_flag("--upstream-proxy-auth") {
        return Err(use_variable_instead("UPSTREAM_PROXY_AUTH"));
    }
    if has_flag("--upstream-proxy") && settings.upstream_proxy.as_ref().is_some_and(|url| url.authorization.is_some()) {
        return Err(use_variable_instead("UPSTREAM_PROXY"));
    }

    for (source, values) in secrets {
        for (key, secret) in values.0.iter().filter(|(_, secret)| environment::is_distinctive(secret)) {
            let contains_secret =
                |argument: &OsString| argument.as_encoded_bytes().windows(secret.len()).any(|window| window == secret);
            if arguments.iter().any(contains_secret) {
                return Err(Fatal::BadInput(format!(
                    "an argument contains the value of {}, which the command could read; write {} there instead",
                    printable(&format!("{source}.{key}")),
                    Credential::PLACEHOLDER,
                )));
            }
        }
    }
    Ok(())
}

fn use_variable_instead(setting: &str) -> Fatal {
    Fatal::BadInput(format!(
        "the command could read the proxy's password in this program's arguments; set {VARIABLE_PREFIX}{setting} instead"
    ))
}
