//! What the process finds around it: its privilege, its namespace, its addresses, its resolver files and its limits.

mod hosts_file;
mod memory_limit;
mod node;
mod resolv_conf;
mod sys;
pub mod tcp;

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;

use caps::{CapSet, Capability};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::SockaddrStorage;

pub use hosts_file::Hosts;
pub use memory_limit::memory_limit;
pub use node::node_addresses;
pub use resolv_conf::ResolvConf;
pub use sys::{unacknowledged_bytes, unread_bytes};

/// Where Docker's own resolver answers, inside each container's namespace.
pub const DOCKER_RESOLVER: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 11));

/// Makes NET_ADMIN effective for this thread, and for those that it starts from now on.
///
/// The image grants it as permitted only, so that it also starts without.
pub fn raise_net_admin() -> Result<(), String> {
    caps::raise(None, CapSet::Effective, Capability::CAP_NET_ADMIN).map_err(|_| {
        "the process lacks the NET_ADMIN capability; add it to the container (`--cap-add NET_ADMIN`, or \
         `securityContext.capabilities.add`), and for a non-root user keep `cap_net_admin+p` on the program's file"
            .to_owned()
    })
}

/// Linux shows this setting only in its first network namespace. Without `/proc` there is no telling, which counts as yes.
pub fn may_be_host_namespace() -> bool {
    Path::new("/proc/sys/net/core/netdev_max_backlog").exists() || !Path::new("/proc/sys/net").exists()
}

pub fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    address.as_sockaddr_in().map(|v4| (*v4).into()).or_else(|| address.as_sockaddr_in6().map(|v6| (*v6).into()))
}

/// The addresses of this namespace's interfaces. They have no port, but a link-local one has its scope.
pub fn addresses() -> io::Result<Vec<SocketAddr>> {
    let interfaces = nix::ifaddrs::getifaddrs()?;
    Ok(interfaces.filter_map(|interface| socket_address(&interface.address?)).collect())
}

/// Whether traffic to this address stays in the namespace. When in doubt, it does.
pub fn is_local(address: IpAddr) -> bool {
    addresses().map_or(true, |own| is_among(address, &own))
}

/// Whether traffic to this address stays in a namespace that has these [`addresses`].
pub fn is_among(address: IpAddr, own: &[SocketAddr]) -> bool {
    let address = address.to_canonical();
    address.is_loopback() || address.is_unspecified() || own.iter().any(|own| own.ip() == address)
}

/// Raises the limit on open files as far as it goes, and returns it.
pub fn descriptor_limit() -> u64 {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((1024, 1024));
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard)
}

/// The start of a file that the workload may be able to write. One that is missing or unreadable is empty.
fn read_bounded(path: &str, most: u64) -> String {
    let mut bytes = Vec::new();
    let _ =
        std::fs::File::open(path).and_then(|file| io::Read::read_to_end(&mut io::Read::take(file, most), &mut bytes));
    String::from_utf8_lossy(&bytes).into_owned()
}
