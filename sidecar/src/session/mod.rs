//! The control socket of a run, as both `run` and `ctl` see it: its address, its handshake and its messages.
//!
//! The socket is in Linux's abstract namespace. Such a socket belongs to one network namespace, so the command of a run
//! can neither connect to it nor create one that `ctl` would find. It also disappears with its process, however that
//! ends. It has no file permissions, so both ends check each other in the [`handshake`].

pub mod handshake;
mod message;
mod name;

use crate::firewall::run_loopback::OWN_ADDRESSES;
use crate::system;

pub use message::{Block, Connection, Reply, Request, RunInfo};
pub use name::SessionName;

/// Returns whether this process is in the network namespace of a run.
pub fn is_inside_a_run() -> bool {
    let [ipv4, _] = OWN_ADDRESSES;
    system::addresses().is_ok_and(|own| own.iter().any(|address| address.ip() == ipv4))
}
