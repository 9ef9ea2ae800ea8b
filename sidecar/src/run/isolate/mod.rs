//! The second phase of `run`: forks a child that creates the namespaces and then waits to become the command.
//!
//! ```text
//! parent   fork              map the user ids                        serve the sockets, send Go
//! child         unshare  ──►                  ──►  loopback, rules,  ──►                         ──►  exec
//!                                                  mounts, restrictions
//! ```

mod channel;
mod child;
mod file_overrides;
mod mount_calls;
mod mount_table;
mod mounts;
mod namespace_errors;
mod protection;
mod restrictions;
mod socket_broker;
mod user_ids;

use nix::sys::prctl;
use nix::sys::signal::SigSet;

use super::options::Options;
use super::prepare::ForCommand;
use crate::errors::Fatal;
use channel::Message;
use child::Plan;

pub use channel::{Channel, Child, Role};
pub use restrictions::check_standard_streams;
pub use socket_broker::SocketBroker;

/// The processes inside the new namespaces. Dropping a [`Child`] kills it.
pub struct Namespaces {
    /// The child that becomes the command after [`start_command`].
    pub command: Child,
    /// The channel over which that child hands out its listening sockets.
    pub channel: Channel,
    /// The socket broker and its process, which only `--publish` needs.
    pub broker: Option<(Child, SocketBroker)>,
}

/// Forks the child and maps its user ids. `signal_mask` is the mask that the command will start with.
pub fn create(
    options: &Options,
    ForCommand { environment, hidden, protected, hosts_file }: ForCommand,
    signal_mask: SigSet,
) -> Result<Namespaces, Fatal> {
    let plan = Plan {
        command: &options.command,
        environment,
        host_ports: &options.host_port,
        hidden,
        protected,
        hosts_file,
        capabilities: user_ids::capabilities_to_keep(),
        signal_mask,
    };
    let (command, channel) = Channel::fork(|channel| child::run(&plan, channel)).map_err(Fatal::cannot_start)?;
    channel.expect(Message::Unshared)?;
    user_ids::map(command.pid()).map_err(|error| namespace_errors::explain_mapping(&error))?;
    channel.send(Message::Mapped).map_err(Fatal::cannot_start)?;
    let broker = if options.publish.is_empty() { None } else { Some(SocketBroker::start(command.pid())?) };
    // The user namespace already stops the command from reading this process. This keeps secrets out of core dumps.
    prctl::set_dumpable(false).map_err(|errno| Fatal::cannot_start(errno.into()))?;
    Ok(Namespaces { command, channel, broker })
}

/// Tells the child to execute the command. Its sockets must be served by now.
pub fn start_command(channel: &Channel) -> Result<(), Fatal> {
    channel.send(Message::Go).map_err(Fatal::cannot_start)
}
