//! Runs in the forked child. It creates the namespaces, sends their listening sockets to the parent, and executes the
//! command.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use caps::CapsHashSet;
use egress_policy::{printable, sidecar_ports};
use nix::sched::{CloneFlags, unshare};
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};

use super::channel::{Channel, Message, Role};
use super::namespace_errors::explain;
use super::{mounts, restrictions};
use crate::errors::Fatal;
use crate::firewall::{run_loopback, run_ruleset};
use crate::listener::BoundPort;
use crate::run::exit_code::{CANNOT_RUN, NOT_FOUND};
use crate::run::prepare::{Environment, ProtectedPaths};

/// Everything that the child needs, as decided by the parent before the fork.
pub struct Plan<'a> {
    pub command: &'a [OsString],
    pub environment: Environment,
    pub host_ports: &'a [u16],
    pub hidden: Vec<PathBuf>,
    pub protected: ProtectedPaths,
    pub hosts_file: Option<Vec<u8>>,
    pub capabilities: CapsHashSet,
    pub signal_mask: SigSet,
}

/// Sets up the namespaces and executes the command. It returns only if the command does not start.
pub fn run(plan: &Plan<'_>, channel: &Channel) -> Result<u8, Fatal> {
    // A file capability on the program clears the dumpable flag, and the parent could then not write the id maps.
    prctl::set_dumpable(true).map_err(|errno| Fatal::cannot_start(errno.into()))?;
    unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS)
        .map_err(|errno| explain("make the command's namespaces", &errno.into()))?;
    channel.send(Message::Unshared).map_err(Fatal::cannot_start)?;
    channel.expect(Message::Mapped)?;

    run_loopback::bring_up().map_err(|error| explain("set up the command's loopback", &error))?;
    // By default the kernel discards a closed socket's data if the proxy reads none for a few minutes, as happens with
    // a slow server. The setting applies only to the new namespace. Errors are ignored, because a container may mount
    // it read-only.
    let _ = std::fs::write("/proc/sys/net/ipv4/tcp_orphan_retries", "255");
    if let Some(reports) = run_ruleset::install().map_err(no_nftables)? {
        channel.hand_over(Role::RejectedPackets, reports).map_err(Fatal::cannot_start)?;
    }
    hand_over_listeners(Ipv4Addr::LOCALHOST.into(), plan.host_ports, channel).map_err(Fatal::cannot_start)?;
    if UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).is_ok() {
        hand_over_listeners(Ipv6Addr::LOCALHOST.into(), plan.host_ports, channel).map_err(Fatal::cannot_start)?;
    }
    mounts::arrange(&plan.hidden, &plan.protected, plan.hosts_file.as_deref())
        .map_err(|error| explain("hide sockets and secrets from the command", &error))?;
    if plan.protected.is_requested {
        restrictions::keep_mounts().map_err(|error| explain("confine the command", &error))?;
    }
    restrictions::apply(&plan.capabilities).map_err(|error| explain("confine the command", &error))?;

    // If the parent died before this call, the next use of the channel fails.
    prctl::set_pdeathsig(Signal::SIGKILL).map_err(|errno| Fatal::cannot_start(errno.into()))?;
    channel.send(Message::Ready).map_err(Fatal::cannot_start)?;
    channel.expect(Message::Go)?;
    plan.signal_mask.thread_set_mask().map_err(|errno| Fatal::cannot_start(errno.into()))?;
    Ok(exec(plan))
}

fn no_nftables(error: io::Error) -> Fatal {
    if error.kind() == io::ErrorKind::PermissionDenied {
        return explain("load the command's rules", &error);
    }
    Fatal::CannotEnforce(format!(
        "cannot load the command's rules: {error}; the kernel needs nf_tables with its nat and redir modules, which gVisor lacks"
    ))
}

fn hand_over_listeners(address: IpAddr, host_ports: &[u16], channel: &Channel) -> io::Result<()> {
    channel.hand_over(Role::LookupsOverUdp, UdpSocket::bind((address, sidecar_ports::DNS))?)?;
    let own = [(Role::LookupsOverTcp, sidecar_ports::DNS), (Role::Connections, sidecar_ports::GATEWAY)];
    for (role, port) in own.into_iter().chain(host_ports.iter().map(|port| (Role::HostPort(*port), *port))) {
        channel.hand_over(role, BoundPort::to((address, port).into())?.open()?)?;
    }
    let family = if address.is_ipv4() { "" } else { "6" };
    channel.hand_over(Role::SocketTable, File::open(format!("/proc/self/net/tcp{family}"))?)?;
    channel.hand_over(Role::SocketCount, File::open(format!("/proc/self/net/sockstat{family}"))?)
}

/// Executes the command. If that fails, it returns the exit code that a shell would use.
fn exec(plan: &Plan<'_>) -> u8 {
    let Some((program, arguments)) = plan.command.split_first() else { return NOT_FOUND };
    let error = Command::new(program).args(arguments).env_clear().envs(&plan.environment).exec();
    let name = printable(&program.to_string_lossy());
    if error.kind() == io::ErrorKind::NotFound || is_missing_from_path(program) {
        let _ = writeln!(io::stderr(), "error: {name}: command not found");
        return NOT_FOUND;
    }
    let _ = writeln!(io::stderr(), "error: cannot run {name}: {error}");
    CANNOT_RUN
}

/// `exec` reports "permission denied" for a missing program if this user cannot search a folder in `PATH`, so this
/// checks whether the program exists.
fn is_missing_from_path(program: &OsStr) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    !program.as_encoded_bytes().contains(&b'/')
        && !std::env::split_paths(&path).any(|folder| folder.join(program).is_file())
}
