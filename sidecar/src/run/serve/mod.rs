//! The third phase of `run`: serves the namespace's sockets with the DNS server and the proxy until the command ends.

mod port_forward;
mod rejected_packets;
mod session;
mod signals;

use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;

use egress_policy::sidecar_ports;
use futures_util::future::OptionFuture;
use tokio::runtime::Handle;

use super::isolate::{Channel, Role, SocketBroker};
use super::prepare::ForServices;
use crate::dns;
use crate::dns_state::Leases;
use crate::errors::Fatal;
use crate::listener::Pool;
use crate::policy_manager::PolicyManager;
use crate::proxy::ListenerKind;
use crate::resolver::UpstreamSockets;
use crate::settings::Settings;
use crate::startup::components::{Components, Resources};
use crate::startup::{self, Tasks};
use port_forward::Side;
use rejected_packets::RejectedPackets;

pub use session::Session;
pub use signals::{CommandWatch, Ending, Signals};

/// The servers of a run, and what the last phase needs to know about them. Dropping this stops the servers.
pub struct Services {
    pub components: Components,
    policy_manager: Arc<PolicyManager>,
    /// The command's TCP connections, including those of forwarded ports.
    pub connections: Arc<Pool>,
    pub resolvers: Vec<SocketAddr>,
    /// The port of each TCP listener that this process has inside the namespace.
    pub listening_ports: Vec<u16>,
    /// A copy of each socket at which the command's lookups and connections arrive.
    pub arrivals: Vec<OwnedFd>,
    /// The namespace's `/proc/net/tcp` and `/proc/net/tcp6`.
    pub socket_lists: Vec<File>,
    /// The namespace's `/proc/net/sockstat` and `/proc/net/sockstat6`.
    pub socket_counts: Vec<File>,
    /// This is `None` if the kernel cannot report rejected packets.
    pub rejected_packets: Option<Rc<RejectedPackets>>,
    tasks: Tasks,
}

impl Services {
    /// Starts a server for each socket that the child hands over. The proxy's connections run on `threads`.
    pub fn start(
        settings: &Settings,
        ForServices {
            snapshot,
            sources,
            inputs,
            list_stamps,
            interceptor,
            search,
            servers,
            upstream_proxy,
            audit_log,
            published,
        }: ForServices,
        channel: &Channel,
        broker: Option<SocketBroker>,
        threads: &Handle,
    ) -> Result<Self, Fatal> {
        let sockets = UpstreamSockets::open(&servers.addresses).map_err(Fatal::cannot_start)?;
        let (addresses, gateway_addresses, resolvers) = (Vec::new(), Vec::new(), servers.addresses.clone());
        let resources = Resources {
            pod_watch: None,
            search,
            addresses,
            servers,
            sockets,
            audit_log,
            installed_firewall: None,
            gateway_addresses,
            upstream_proxy,
            interceptor: Arc::clone(&interceptor),
        };
        let (leases, mut tasks) = (Leases::new(settings.min_lease), Tasks::new());
        let components = Components::start(settings, settings.mode, snapshot, leases, resources, &mut tasks)
            .map_err(Fatal::cannot_start)?;
        if settings.upstream_proxy_by_name {
            components.dns.resolver.use_virtual_addresses();
        }
        let Components { enforcer, audit, metrics, .. } = &components;
        let (enforcer, audit, metrics) = (Arc::clone(enforcer), Arc::clone(audit), Arc::clone(metrics));
        let manager = PolicyManager::new(sources, inputs, settings.mode, enforcer, interceptor, audit, metrics);
        let policy_manager = Arc::new(manager.map_err(Fatal::cannot_start)?);
        let manager = Arc::clone(&policy_manager);
        tasks.spawn_local(startup::forever(async move {
            let lists = OptionFuture::from(list_stamps.map(|stamps| manager.watch(stamps)));
            tokio::join!(lists, manager.watch_secrets(), manager.watch_expiry());
        }));

        let connections = startup::capacity::for_command(Arc::clone(&components.metrics));
        if let Some(side) = broker.map(Arc::new).map(Side::Command) {
            for (port, listener) in published {
                tasks.spawn_on(port_forward::serve(listener, side.clone(), port, Arc::clone(&connections)), threads);
            }
        }
        let mut services = Self {
            components,
            policy_manager,
            connections,
            resolvers,
            listening_ports: Vec::new(),
            arrivals: Vec::new(),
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
        let (components, tasks) = (&self.components, &mut self.tasks);
        let lookups = Pool::new(dns::MAX_CLIENTS, Arc::clone(&components.metrics));
        for (role, descriptor) in descriptors {
            let (dns, connections) = (Arc::clone(&components.dns), Arc::clone(&self.connections));
            if matches!(role, Role::LookupsOverUdp | Role::LookupsOverTcp | Role::Connections) {
                self.arrivals.push(descriptor.try_clone()?);
            }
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
                    let proxy = Arc::clone(&components.proxy);
                    tasks.spawn_on(proxy.serve(ListenerKind::Captured, connections, descriptor.into()), threads);
                }
                Role::HostPort(port) => {
                    self.listening_ports.push(port);
                    tasks.spawn_on(port_forward::serve(descriptor.into(), Side::Host, port, connections), threads);
                }
                Role::RejectedPackets => {
                    let recorder = RejectedPackets::new(
                        descriptor.into(),
                        Arc::clone(&components.lease_manager),
                        Arc::clone(&components.audit),
                    )?;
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
    pub async fn serve_until_command_ends(&mut self, watch: &mut CommandWatch) -> Result<Ending, Fatal> {
        let ending = tokio::select! {
            ending = watch.until_the_command_ends() => ending.map_err(|error| format!("cannot wait for the command: {error}")),
            ended = self.tasks.join_next() => Err(format!("an internal task ended ({ended:?}), so the command is killed")),
        };
        ending.map_err(Fatal::CannotEnforce)
    }
}
