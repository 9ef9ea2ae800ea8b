//! The third phase of `run`: serves the namespace's sockets with the sidecar's DNS server and proxy while the command runs.

mod port_forward;
mod rejected_packets;
mod signals;

use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;

use egress_policy::sidecar_ports;
use tokio::runtime::Handle;

use super::isolate::{Channel, Porter, Role};
use super::prepare::ForServices;
use crate::dns;
use crate::dns_state::Leases;
use crate::errors::Fatal;
use crate::listener::Pool;
use crate::proxy::Door;
use crate::resolver::Sockets;
use crate::settings::Settings;
use crate::startup::components::{Parts, Surroundings};
use crate::startup::{self, Tasks};
use port_forward::Side;
use rejected_packets::Refusals;

pub use signals::{Ending, Signals, Watch};

/// The servers of a run, and what the last phase needs to know about them. Dropping this stops the servers.
pub struct Services {
    pub parts: Parts,
    /// The command's TCP connections, including those of forwarded ports.
    pub connections: Arc<Pool>,
    pub resolvers: Vec<SocketAddr>,
    /// The port of each TCP listener that this process has inside the namespace.
    pub listening_ports: Vec<u16>,
    /// The namespace's `/proc/net/tcp` and `/proc/net/tcp6`.
    pub socket_lists: Vec<File>,
    /// The namespace's `/proc/net/sockstat` and `/proc/net/sockstat6`.
    pub socket_counts: Vec<File>,
    /// This is `None` if the kernel cannot report rejected packets.
    pub rejected_packets: Option<Rc<Refusals>>,
    tasks: Tasks,
}

impl Services {
    /// Starts a server for each socket that the child hands over. The proxy's connections run on `threads`.
    pub fn start(
        settings: &Settings,
        ForServices { snapshot, muted, vault, search, servers, company, audit_log, published }: ForServices,
        channel: &Channel,
        broker: Option<Porter>,
        threads: &Handle,
    ) -> Result<Self, Fatal> {
        let sockets = Sockets::open(&servers.addresses).map_err(Fatal::cannot_start)?;
        let (addresses, front, resolvers) = (Vec::new(), Vec::new(), servers.addresses.clone());
        let surroundings =
            Surroundings { search, addresses, servers, sockets, audit_log, kernel: None, front, company, vault };
        let (leases, mut tasks) = (Leases::new(settings.min_lease), Tasks::new());
        let parts = Parts::start(settings, settings.mode, snapshot, leases, surroundings, &mut tasks)
            .map_err(Fatal::cannot_start)?;
        if settings.upstream_proxy_by_name {
            parts.dns.resolver.use_virtual_addresses();
        }
        parts.audit.mute(&muted);

        let connections = startup::capacity::for_command(Arc::clone(&parts.metrics));
        if let Some(side) = broker.map(Arc::new).map(Side::Command) {
            for (port, listener) in published {
                tasks.spawn_on(port_forward::serve(listener, side.clone(), port, Arc::clone(&connections)), threads);
            }
        }
        let mut services = Self {
            parts,
            connections,
            resolvers,
            listening_ports: Vec::new(),
            socket_lists: Vec::new(),
            socket_counts: Vec::new(),
            rejected_packets: None,
            tasks,
        };
        services.adopt(channel.take_descriptors()?, threads).map_err(Fatal::cannot_start)?;
        Ok(services)
    }

    /// Starts the server for each socket from inside the namespace, and keeps the files that are no sockets.
    fn adopt(&mut self, descriptors: Vec<(Role, OwnedFd)>, threads: &Handle) -> io::Result<()> {
        let (parts, tasks) = (&self.parts, &mut self.tasks);
        let lookups = Pool::new(dns::MAX_CLIENTS, Arc::clone(&parts.metrics));
        for (role, descriptor) in descriptors {
            let (dns, connections) = (Arc::clone(&parts.dns), Arc::clone(&self.connections));
            match role {
                Role::LookupsOverUdp => {
                    tasks.spawn_local(dns.serve_udp(descriptor.into()));
                }
                Role::LookupsOverTcp => {
                    self.listening_ports.push(sidecar_ports::DNS);
                    tasks.spawn_local(dns.serve_tcp(Arc::clone(&lookups), descriptor.into()));
                }
                Role::Connections => {
                    self.listening_ports.push(sidecar_ports::GATEWAY);
                    let gateway = Arc::clone(&parts.gateway);
                    tasks.spawn_on(gateway.serve(Door::Captured, connections, descriptor.into()), threads);
                }
                Role::HostPort(port) => {
                    self.listening_ports.push(port);
                    tasks.spawn_on(port_forward::serve(descriptor.into(), Side::Host, port, connections), threads);
                }
                Role::Refusals => {
                    let recorder =
                        Refusals::new(descriptor.into(), Arc::clone(&parts.ledger), Arc::clone(&parts.audit))?;
                    let recorder = Rc::clone(self.rejected_packets.insert(Rc::new(recorder)));
                    tasks.spawn_local(async move { recorder.keep_recording().await });
                }
                Role::SocketTable => self.socket_lists.push(descriptor.into()),
                Role::SocketCount => self.socket_counts.push(descriptor.into()),
                Role::Unconnected => {}
            }
        }
        Ok(())
    }

    /// Returns how the command ended, or an error if a server stopped first.
    pub async fn serve_until_command_ends(&mut self, watch: &mut Watch) -> Result<Ending, Fatal> {
        let ending = tokio::select! {
            ending = watch.until_the_command_ends() => ending.map_err(|error| format!("cannot wait for the command: {error}")),
            ended = self.tasks.join_next() => Err(format!("a task ended ({ended:?}), so the command is killed")),
        };
        ending.map_err(Fatal::CannotEnforce)
    }
}
