//! The lab: two linked network namespaces with no route to anything else. The *pod* runs the sidecar and the clients,
//! and the *world* stands in for the rest of the cluster and the internet.
//!
//! The world answers on every IP address of the documentation ranges and of a few private ranges. The lab needs root.

mod cgroup;
mod clock;
pub mod cni;
pub mod dns;
pub mod dns_load;
mod evidence;
mod laptop;
mod namespace;
mod pod_api;
mod sidecar;
mod sites;
mod slow_link;
mod sockets;
mod terminal;
mod tls;

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::Command;

use crate::programs::{Run, tool};

pub use cgroup::MemoryCgroup;
pub use clock::FakeClock;
pub use evidence::{
    Reach, WAIT_LIMIT, echoes, eventually, eventually_within, fail_on_curl_timeout, fail_on_timeout, has_unread_data,
};
pub use laptop::{Laptop, USER};
pub use namespace::{Namespace, Process};
pub use pod_api::{PodApi, PodSpec};
pub use sidecar::{Response, Sidecar, read_response};
pub use slow_link::SlowLink;
pub use sockets::unacknowledged_bytes;
pub use terminal::Terminal;
pub use tls::client_hello;

/// The IPv4 address of the lab's pod.
pub const POD: &str = "10.42.0.2";
/// The IP address of the cluster's DNS Service, which the pod's resolv.conf lists.
pub const RESOLVER: &str = "10.43.0.10";
/// The TCP ports on which the world runs an echo server, at all of its IP addresses. The server answers an HTTP `GET`
/// with the IP address that the client connected to.
pub const PORTS: [u16; 11] = [22, 25, 80, 443, 853, 4317, 5353, 5432, 6379, 8000, 8050];

const WORLD_SETUP: &str = "link set lo up
link set pod0 up
addr add 10.42.0.1/24 dev pod0
addr add 2001:db8:ffff::1/64 dev pod0 nodad
route add local 198.51.100.0/24 dev lo
route add local 203.0.113.0/24 dev lo
route add local 10.20.0.0/16 dev lo
route add local 10.42.1.0/24 dev lo
route add local 10.43.0.0/16 dev lo
route add local 192.168.0.0/16 dev lo
route add local 2001:db8::/48 dev lo
route add local fd00:20::/32 dev lo
";
const POD_SETUP: &str = "link set lo up
link set eth0 up
addr add 10.42.0.2/24 dev eth0
addr add 2001:db8:ffff::2/64 dev eth0 nodad
route add 0.0.0.0/0 via 10.42.0.1
route add ::/0 via 2001:db8:ffff::1
";

pub struct Lab {
    pub pod: Namespace,
    pub world: Namespace,
    /// The mock resolver that listens at [`RESOLVER`].
    pub resolver: dns::MockResolver,
    folder: tempfile::TempDir,
}

impl Default for Lab {
    fn default() -> Self {
        Self::with_echo_on(&PORTS)
    }
}

impl Lab {
    pub fn with_echo_on(ports: &[u16]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("resolv.conf"), format!("nameserver {RESOLVER}\n")).unwrap();
        let [pod, world] = [(); 2].map(|()| Namespace::new(folder.path().join("resolv.conf")));
        for namespace in [&pod, &world] {
            namespace.sysctl("ipv6/conf/default/accept_dad", "0");
        }
        world.sysctl("ipv6/ip_nonlocal_bind", "1");
        world.ip(&format!("link add pod0 type veth peer name eth0 netns {}\n{WORLD_SETUP}", pod.path()));
        pod.ip(POD_SETUP);
        for &port in ports {
            serve(world.enter(|| TcpListener::bind(("::", port))).unwrap(), echo);
        }
        Self { resolver: dns::MockResolver::start(&world, &format!("{RESOLVER}:53")), pod, world, folder }
    }

    /// Returns the path of a file in the lab's temporary folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes a file in the lab's folder, in place, and returns its path. The file `resolv.conf` is the one that the
    /// pod uses.
    pub fn write(&self, name: &str, text: &str) -> String {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), text).unwrap();
        self.path(name).display().to_string()
    }

    /// Runs a client in the pod, in the lab's folder. The command line is split at spaces.
    pub fn run(&self, line: &str) -> Run {
        let (program, arguments) = line.split_once(' ').unwrap();
        let run = || Run::of(self.pod.command(tool(program)).args(arguments.split(' ')).current_dir(self.path("")), "");
        if program == "curl" { fail_on_curl_timeout(run) } else { run() }
    }

    /// Runs dig in the pod and returns its output. A lookup that gets neither an answer nor an error fails the test.
    pub fn dig(&self, words: &str) -> String {
        let output = self.run(&format!("dig +tries=1 +time={} {words}", WAIT_LIMIT.as_secs())).stdout;
        if output.contains("timed out") {
            evidence::fail_without_evidence(format!("dig {words}"));
        }
        output
    }

    /// Returns the response code that dig gets, such as `NXDOMAIN`, or else dig's whole output.
    pub fn dns_status(&self, words: &str) -> String {
        let output = self.dig(words);
        output.split("status: ").nth(1).and_then(|rest| rest.split(',').next()).unwrap_or(&output).to_owned()
    }

    pub fn connect(&self, address: &str) -> std::io::Result<TcpStream> {
        self.pod.connect(address)
    }

    /// Runs `nft` in the pod, as another program beside the sidecar might.
    pub fn nft(&self, words: &str) -> String {
        self.run(&format!("nft {words}")).success()
    }

    /// Starts Debian's dnsmasq in a namespace, and waits until it listens. It forwards only to the resolvers in
    /// `flags`.
    pub fn dnsmasq(&self, namespace: &Namespace, address: &str, port: u16, flags: &[&str]) -> Process {
        let mut command = namespace.command(tool("dnsmasq"));
        command.args([
            "--keep-in-foreground",
            "--conf-file=/dev/null",
            "--pid-file=",
            "--no-resolv",
            "--no-hosts",
            "--user=root",
        ]);
        command
            .args(["--bind-interfaces", &format!("--listen-address={address}"), &format!("--port={port}")])
            .args(flags);
        if !address.starts_with("127.") {
            namespace.ip(&format!("addr replace {address} dev lo"));
        }
        let process = Process::spawn(&mut command);
        eventually("dnsmasq listens", || namespace.connect(&format!("{address}:{port}")).is_ok());
        process
    }

    /// Runs a tool in the world, and asserts that it succeeds. The command line is split at spaces.
    pub fn run_in_world(&self, line: &str) -> String {
        let mut words = line.split(' ');
        Run::of(self.in_world(words.next().unwrap()).args(words), "").success()
    }

    /// Returns a command that runs a tool in the world.
    pub fn in_world(&self, program: &str) -> Command {
        self.world.command(tool(program))
    }
}

/// Handles each connection on a thread of its own, until the test process ends.
pub fn serve(listener: TcpListener, handle: impl Fn(TcpStream) -> std::io::Result<()> + Clone + Send + 'static) {
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let handle = handle.clone();
            std::thread::spawn(move || handle(stream));
        }
    });
}

fn echo(mut stream: TcpStream) -> std::io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        match stream.read(&mut buffer)? {
            0 => return Ok(()),
            _ if buffer.starts_with(b"GET ") => {
                let body = stream.local_addr()?.ip().to_canonical().to_string();
                write!(stream, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len())?;
            }
            length => stream.write_all(&buffer[..length])?,
        }
    }
}
