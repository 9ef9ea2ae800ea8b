//! Serves the namespace's listeners with the sidecar's own parts, for as long as the command runs.

use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use egress_policy::sidecar_ports;
use tokio::runtime::{Builder, Handle};

use super::channel::{Channel, Message, Role};
use super::delivery::Delivery;
use super::forward::{self, Side};
use super::outside::Outside;
use super::porter::Porter;
use super::refused::Refusals;
use super::signals::{Ending, Watch};
use super::summary::{self, Summary};
use super::{FAILURE, Options};
use crate::dns;
use crate::engine::Leases;
use crate::errors::Fatal;
use crate::gateway::Door;
use crate::listener::Pool;
use crate::resolver::Sockets;
use crate::settings::Settings;
use crate::start::parts::{Parts, Surroundings};
use crate::start::{self, Tasks};

/// After Ctrl-C, the gateway gets only this long to pass on the ends of the command's connections.
const AFTER_INTERRUPTION: Duration = Duration::from_millis(200);

pub fn until_the_end(
    settings: &Settings,
    options: &Options,
    outside: Outside,
    channel: Channel,
    porter: Option<Porter>,
    watch: Watch,
) -> Result<Ending, Fatal> {
    let runtime = Builder::new_current_thread().enable_all().build().map_err(Fatal::cannot_start)?;
    let threads = start::threads(settings).map_err(Fatal::cannot_start)?;
    let work = serve(settings, options, outside, channel, porter, watch, &threads);
    let outcome = tokio::task::LocalSet::new().block_on(&runtime, work);
    runtime.shutdown_background();
    outcome
}

async fn serve(
    settings: &Settings,
    options: &Options,
    Outside { snapshot, muted, vault, search, servers, company, proxies, audit_log, published }: Outside,
    channel: Channel,
    porter: Option<Porter>,
    mut watch: Watch,
    threads: &Handle,
) -> Result<Ending, Fatal> {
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
    let summary = Arc::new(Summary::new(proxies));
    let observer = Arc::clone(&summary);
    parts.audit.observe(move |event| observer.observe(event));
    parts.audit.mute(&muted);

    let connections = start::capacity::for_command(Arc::clone(&parts.metrics));
    if let Some(side) = porter.map(Arc::new).map(Side::Command) {
        for (port, listener) in published {
            tasks.spawn_on(forward::serve(listener, side.clone(), port, Arc::clone(&connections)), threads);
        }
    }
    let mut delivery = Delivery::new(Arc::clone(&connections), resolvers);
    let refusals = attend(channel.take_descriptors()?, &parts, &connections, &mut delivery, threads, &mut tasks)
        .map_err(Fatal::cannot_start)?;
    channel.send(Message::Go).map_err(Fatal::cannot_start)?;

    let ending = tokio::select! {
        ending = watch.until_the_command_ends() => ending.map_err(|error| format!("cannot wait for the command: {error}")),
        ended = tasks.join_next() => Err(format!("a task ended ({ended:?}), so the command is killed")),
    };
    tokio::select! {
        () = delivery.wait(options.delivery_timeout) => {}
        () = watch.impatience() => {}
        () = tokio::time::sleep(AFTER_INTERRUPTION), if !matches!(ending, Ok(Ending::Code(_))) => {}
    }
    let delivered = delivery.finish();
    refusals.inspect(|refusals| refusals.catch_up());
    if settings.audit_log.is_some() {
        parts.audit.close();
        if let lost @ 1.. = parts.audit.lost_lines() {
            tracing::warn!("the audit log is not whole: {lost} of its lines could not be written");
        }
    } else {
        parts.audit.flush();
    }
    let mut text = summary.text(&parts.ledger.policy().get().evaluator);
    if settings.upstream_proxy.is_some() && !settings.upstream_proxy_by_name {
        text += &summary.unresolved(&parts.ledger);
    }
    let _ = io::stderr().write_all((text + &summary::overload(&parts.metrics) + &delivered.report).as_bytes());
    match ending.map_err(Fatal::CannotEnforce)? {
        Ending::Code(0) if delivered.is_incomplete => Ok(Ending::Code(FAILURE)),
        ending => Ok(ending),
    }
}

/// Starts the server for each descriptor from inside. Returns the recorder of refused packets, if there is one.
fn attend(
    descriptors: Vec<(Role, OwnedFd)>,
    parts: &Parts,
    connections: &Arc<Pool>,
    delivery: &mut Delivery,
    threads: &Handle,
    tasks: &mut Tasks,
) -> io::Result<Option<Rc<Refusals>>> {
    let lookups = Pool::new(dns::MAX_CLIENTS, Arc::clone(&parts.metrics));
    let mut refusals = None;
    for (role, descriptor) in descriptors {
        let (dns, gateway, connections) = (Arc::clone(&parts.dns), Arc::clone(&parts.gateway), Arc::clone(connections));
        match role {
            Role::LookupsOverUdp => {
                tasks.spawn_local(dns.serve_udp(descriptor.into()));
            }
            Role::LookupsOverTcp => {
                delivery.own_ports.push(sidecar_ports::DNS);
                tasks.spawn_local(dns.serve_tcp(Arc::clone(&lookups), descriptor.into()));
            }
            Role::Connections => {
                delivery.own_ports.push(sidecar_ports::GATEWAY);
                tasks.spawn_on(gateway.serve(Door::Captured, connections, descriptor.into()), threads);
            }
            Role::HostPort(port) => {
                delivery.own_ports.push(port);
                tasks.spawn_on(forward::serve(descriptor.into(), Side::Host, port, connections), threads);
            }
            Role::Refusals => {
                let recorder = Refusals::new(descriptor.into(), Arc::clone(&parts.ledger), Arc::clone(&parts.audit))?;
                let recorder = Rc::clone(refusals.insert(Rc::new(recorder)));
                tasks.spawn_local(async move { recorder.keep_recording().await });
            }
            Role::SocketTable => delivery.table.lists.push(descriptor.into()),
            Role::SocketCount => delivery.table.counts.push(descriptor.into()),
            Role::Unconnected => {}
        }
    }
    Ok(refusals)
}
