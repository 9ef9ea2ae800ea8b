//! Defines and checks the flags of `run`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::Arg;
use egress_policy::sidecar_ports;

use crate::errors::Fatal;
use crate::session::SessionName;
use crate::settings::seconds;

/// The sidecar's settings that `run` accepts too.
const SETTINGS: &[&str] = &[
    "policy_file",
    "rules",
    "profile",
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
        "policy_file" => flag.help("The policy file, in any supported format or compiled. It is read once"),
        "profile" => flag.help("The profile whose protected ranges, tiers, domain sets and guardrails apply: the path of a profile file, or the name of a preset. Private ranges are always protected"),
        "rules" => flag.help("The policy as text, instead of --policy-file"),
        "upstream_proxy_auth" => flag.help("The Proxy-Authorization header for the upstream proxy. Set the variable: the flag is refused, because the command could read it"),
        "audit_log" => flag.help("Append the audit log to this file [default: no audit log]"),
        "credentials_dir" => flag.help("The folder that contains the secret values of credentials, as SOURCE/KEY files. It is hidden from the command, and a changed value is reloaded"),
        "threads" => flag.help("The number of threads for the built-in proxy, in addition to the thread for DNS [default: the number of available CPUs]"),
        _ => flag,
    };
    let is_adopted = SETTINGS.contains(&flag.get_id().as_str());
    flag.global(is_adopted).help_heading("Settings")
}

#[derive(clap::Args)]
pub struct Options {
    /// Allow this destination in addition to the policy: a domain name, *.domain, domain:port, a URL, an IP address, a
    /// CIDR, or a domain set such as @pypi
    #[arg(long, value_name = "ENTRY")]
    pub allow: Vec<String>,
    /// Deny this destination before every other rule. It takes the same entries as --allow, but a domain cannot have a
    /// port
    #[arg(long, value_name = "ENTRY")]
    pub deny: Vec<String>,
    /// Exit with 123 if the command succeeded and something was blocked
    #[arg(long)]
    pub fail_on_block: bool,
    /// Append a Markdown summary of what was blocked to this file, such as $GITHUB_STEP_SUMMARY
    #[arg(long, value_name = "FILE")]
    pub summary: Option<PathBuf>,
    /// The name by which `egress-sidecar ctl` finds this run [default: run-PID]
    #[arg(long, value_name = "NAME")]
    pub session: Option<SessionName>,
    /// Keep the command from reading this file or folder
    #[arg(long, value_name = "PATH")]
    pub hide: Vec<PathBuf>,
    /// Keep the command from changing this file or folder
    #[arg(long, value_name = "PATH")]
    pub read_only: Vec<PathBuf>,
    /// Allow what the default action would block, and log it for `egress-compile learn`
    #[arg(long)]
    pub audit: bool,
    /// Make the command's server on this TCP port reachable on the same port of the host's loopback
    #[arg(long, value_name = "PORT", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..))]
    pub publish: Vec<u16>,
    /// Let the command connect to this TCP port on the host's loopback
    #[arg(long, value_name = "PORT", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..))]
    pub host_port: Vec<u16>,
    /// Read a secret value of the policy's credentials from this environment variable. The command sees a placeholder
    /// in the variable instead
    #[arg(long, value_name = "SOURCE.KEY=VARIABLE")]
    pub credential: Vec<String>,
    /// After the command has ended, stop delivering the data that it wrote once no server has accepted any for this
    /// long
    #[arg(long, value_name = "SECONDS", default_value = "120", value_parser = |text: &str| seconds(text, 0.1, 86_400.0))]
    pub delivery_timeout: Duration,
    /// The program to run, and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    pub command: Vec<OsString>,
}

impl Options {
    pub(super) fn session_name(&self) -> SessionName {
        self.session.clone().unwrap_or_else(SessionName::of_this_process)
    }

    pub(super) fn check(&self) -> Result<(), Fatal> {
        let mut seen = Vec::new();
        for port in self.publish.iter().chain(&self.host_port) {
            if [53, sidecar_ports::DNS, sidecar_ports::GATEWAY].contains(port) {
                return Err(Fatal::BadInput(format!(
                    "port {port} cannot be forwarded, because egress-sidecar uses it for the command's DNS lookups or connections"
                )));
            }
            if seen.contains(&port) {
                return Err(Fatal::BadInput(format!(
                    "port {port} is given twice; give each port only once, to either --publish or --host-port"
                )));
            }
            seen.push(port);
        }
        Ok(())
    }
}
