//! `egress-sidecar run`: one command in namespaces with no link out, whose lookups and connections this process serves.
//!
//! ```text
//! outside   read the policy → fork → map ids → take the listeners → serve → pass on signals → deliver → sum up
//! inside                  unshare ┘  loopback, rules, mounts ┘  give up privilege → exec
//! ```

mod arguments;
mod channel;
mod confine;
mod copies;
mod credentials;
mod delivery;
mod environment;
mod forbidden;
mod forward;
mod hidden;
mod host_name;
mod identity;
mod inside;
mod mounts;
mod options;
mod outside;
mod policy;
mod porter;
mod proxy_variables;
mod refused;
mod remedy;
mod serve;
mod signals;
mod socket_table;
mod summary;
mod sys;
mod tcp_socket;
mod trust;

use std::io::{self, Write};
use std::process::ExitCode;

use nix::sys::prctl;

use crate::errors::Fatal;
use crate::settings::{Mode, Settings};
use channel::{Channel, Message};
use inside::Plan;
use outside::{ForCommand, Outside};
use porter::Porter;
use signals::{Ending, Signals};

pub use options::{Options, adopt};

/// The exit code for a failure of this program's own, as with `env` and `timeout`.
pub const FAILURE: u8 = 125;

/// Must be called while the process has one thread, since it forks.
pub fn run(mut settings: Settings, options: &Options) -> ExitCode {
    // There is no firewall to keep, no API, and no one to notify.
    (settings.mode, settings.mitmproxy_transparent, settings.deny_webhook) = (Mode::Proxy, false, None);
    match supervise(&mut settings, options) {
        Ok(ending) => ending.pass_on(),
        Err(fatal) => {
            let _ = writeln!(io::stderr(), "error: {fatal}");
            ExitCode::from(FAILURE)
        }
    }
}

fn supervise(settings: &mut Settings, options: &Options) -> Result<Ending, Fatal> {
    options.check()?;
    confine::check_standard_streams()?;
    let (outside, ForCommand { environment, hidden, hosts_file, trust_folder: _trust_folder }) =
        Outside::prepare(settings, options)?;
    let signals = Signals::hold().map_err(Fatal::cannot_start)?;
    let plan = Plan {
        command: &options.command,
        environment,
        host_ports: &options.host_port,
        hidden,
        hosts_file,
        capabilities: identity::capabilities_to_keep(),
        signal_mask: signals.mask_before(),
    };
    let (command, channel) = Channel::fork(|channel| inside::run(&plan, channel)).map_err(Fatal::cannot_start)?;

    channel.expect(Message::Unshared)?;
    identity::map(command.pid()).map_err(|error| forbidden::explain_mapping(&error))?;
    channel.send(Message::Mapped).map_err(Fatal::cannot_start)?;
    let porter = if options.publish.is_empty() { None } else { Some(Porter::start(command.pid())?) };
    let (_porters_process, porter) = porter.unzip();
    // The user namespace keeps the command out of this process. This keeps secrets out of a core dump too.
    prctl::set_dumpable(false).map_err(|errno| Fatal::cannot_start(errno.into()))?;
    serve::until_the_end(settings, options, outside, channel, porter, signals.watch(command))
}
