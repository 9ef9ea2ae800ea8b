//! Defines and checks the flags of `run`.

use std::ffi::OsString;
use std::time::Duration;

use clap::Arg;
use egress_policy::sidecar_ports;

use crate::errors::Fatal;
use crate::settings::seconds;

/// The sidecar's settings that `run` accepts too.
const SETTINGS: &[&str] = &[
    "policy_file",
    "rules",
    "rules_dir",
    "audit_log",
    "upstream",
    "upstream_timeout",
    "upstream_proxy",
    "upstream_proxy_auth",
    "upstream_proxy_by_name",
    "credentials_dir",
    "mitmproxy_upstream_extra_ca",
    "threads",
    "min_lease",
    "log_level",
];

/// Makes one of the sidecar's flags available to `run` if it applies there, and adjusts its help text.
pub fn adapt_flag(flag: Arg) -> Arg {
    let flag = match flag.get_id().as_str() {
        "policy_file" => flag.help("The policy, in any format or compiled"),
        "rules" => flag.help("The policy as text, in place of a file"),
        "upstream_proxy_auth" => flag.help("Its Proxy-Authorization header; taken only from the variable"),
        "audit_log" => flag.help("Append the audit log to this file"),
        "credentials_dir" => flag.help("The values of credentials, as SOURCE/KEY files; hidden from the command"),
        "threads" => flag.help("How many threads the gateway has [default: the CPUs that it may use]"),
        _ => flag,
    };
    let is_adopted = SETTINGS.contains(&flag.get_id().as_str());
    flag.global(is_adopted).help_heading("Settings")
}

#[derive(clap::Args)]
pub struct Options {
    /// Allow this too: a name, *.name, name:port, a URL, an address, a CIDR, or a set such as @pypi
    #[arg(long, value_name = "ENTRY")]
    pub allow: Vec<String>,
    /// Let through and log what default deny would block, for `egress-compile learn`
    #[arg(long)]
    pub audit: bool,
    /// Show the command's server on this TCP port of the host's loopback
    #[arg(long, value_name = "PORT", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..))]
    pub publish: Vec<u16>,
    /// Let the command reach this TCP port of the host's loopback
    #[arg(long, value_name = "PORT", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..))]
    pub host_port: Vec<u16>,
    /// Take a value of the policy's credentials from this variable, where the command then finds a placeholder
    #[arg(long, value_name = "SOURCE.KEY=VARIABLE")]
    pub credential: Vec<String>,
    /// After the command has ended, give up on what it wrote once no server has taken a byte for this long
    #[arg(long, value_name = "SECONDS", default_value = "120", value_parser = |text: &str| seconds(text, 0.1, 86_400.0))]
    pub delivery_timeout: Duration,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    pub command: Vec<OsString>,
}

impl Options {
    pub(super) fn check(&self) -> Result<(), Fatal> {
        let mut seen = Vec::new();
        for port in self.publish.iter().chain(&self.host_port) {
            if [53, sidecar_ports::DNS, sidecar_ports::GATEWAY].contains(port) {
                return Err(Fatal::BadInput(format!(
                    "port {port} cannot be forwarded: inside, it serves the command's lookups or connections"
                )));
            }
            if seen.contains(&port) {
                return Err(Fatal::BadInput(format!(
                    "port {port} is given twice; give it to --publish or to --host-port, once"
                )));
            }
            seen.push(port);
        }
        Ok(())
    }
}
