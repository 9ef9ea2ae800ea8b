//! Inspects the system that the process runs on: its capabilities, network namespace, IP addresses, resolver files and
//! limits.

mod hosts_file;
mod memory_limit;
mod node;
mod resolv_conf;
mod sys;
pub mod tcp;

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::SystemTime;

use caps::{CapSet, Capability};
use egress_policy::Time;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::SockaddrStorage;

pub use hosts_file::Hosts;
pub use memory_limit::memory_limit;
pub use node::node_addresses;
pub use resolv_conf::ResolvConf;
pub use sys::{receive, unacknowledged_bytes, unread_bytes};

/// Docker's embedded resolver answers at this address inside each container's network namespace.
pub const DOCKER_RESOLVER: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 11));

/// Reads the system's clock, by which rules expire.
pub fn now() -> Time {
    SystemTime::now().into()
}

/// Makes NET_ADMIN effective for this thread, and for the threads that it starts from now on. The image grants the
/// capability only as permitted, so that the program can also start in a container that lacks it.
pub fn raise_net_admin() -> Result<(), String> {
    caps::raise(None, CapSet::Effective, Capability::CAP_NET_ADMIN).map_err(|_| {
        "the process lacks the NET_ADMIN capability; add it to the container (`--cap-add NET_ADMIN`, or \
         `securityContext.capabilities.add`), and for a non-root user keep `cap_net_admin+p` on the program's file"
            .to_owned()
    })
}

/// Returns whether this may be the host's network namespace. Linux shows `netdev_max_backlog` only there. Without
/// `/proc` the answer is unknown, which counts as yes.
pub fn may_be_host_namespace() -> bool {
    Path::new("/proc/sys/net/core/netdev_max_backlog").exists() || !Path::new("/proc/sys/net").exists()
}

pub fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    address.as_sockaddr_in().map(|v4| (*v4).into()).or_else(|| address.as_sockaddr_in6().map(|v6| (*v6).into()))
}

/// Returns the IP addresses of this namespace's interfaces. They are socket addresses so that a link-local one keeps
/// its scope.
pub fn addresses() -> io::Result<Vec<SocketAddr>> {
    let interfaces = nix::ifaddrs::getifaddrs()?;
    Ok(interfaces.filter_map(|interface| socket_address(&interface.address?)).collect())
}

/// Returns whether traffic to this IP address stays inside the namespace. If the interfaces cannot be listed, it
/// returns true.
pub fn is_local(address: IpAddr) -> bool {
    addresses().map_or(true, |own| is_among(address, &own))
}

/// Returns whether traffic to this IP address stays inside a namespace that has the [`addresses`] in `own`.
pub fn is_among(address: IpAddr, own: &[SocketAddr]) -> bool {
    let address = address.to_canonical();
    address.is_loopback() || address.is_unspecified() || own.iter().any(|own| own.ip() == address)
}

/// Raises the limit on open files to its maximum, and returns the new limit.
pub fn descriptor_limit() -> u64 {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((1024, 1024));
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard)
}

/// Reads at most `most` bytes of a file that the workload may be able to write. A missing or unreadable file counts as
/// empty.
fn read_bounded(path: &str, most: u64) -> String {
    let mut bytes = Vec::new();
    let _ =
        std::fs::File::open(path).and_then(|file| io::Read::read_to_end(&mut io::Read::take(file, most), &mut bytes));
    String::from_utf8_lossy(&bytes).into_owned()
}
