//! The last phase of `run`: delivers what the command wrote before it ended, and prints what was blocked.

mod arrivals;
mod block_list;
mod drain;
mod gate;
mod markdown;
mod socket_table;
mod summary;
mod tcp_socket;

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use super::exit_code::{BLOCKED, FAILURE};
use super::options::Options;
use super::serve::{CommandWatch, Ending, Services};
use crate::errors::Fatal;
use crate::settings::Settings;
use drain::Drain;
use socket_table::SocketTable;

pub use summary::Summary;

/// After Ctrl-C or a failure, the proxy gets only this long to close the command's connections.
const AFTER_INTERRUPTION: Duration = Duration::from_millis(200);

/// Returns how this process should end. That is the command's `ending`, unless the command succeeded and either
/// data was lost or `--fail-on-block` applies.
pub async fn finish(
    settings: &Settings,
    options: &Options,
    services: Services,
    watch: &CommandWatch,
    summary: &Summary,
    ending: Result<Ending, Fatal>,
) -> Result<Ending, Fatal> {
    let table = SocketTable { lists: services.socket_lists, counts: services.socket_counts };
    let mut drain = Drain::new(table, services.listening_ports, Arc::clone(&services.connections), services.resolvers);
    tokio::select! {
        () = drain.wait(options.delivery_timeout) => {}
        () = watch.until_termination_signal() => {}
        () = tokio::time::sleep(AFTER_INTERRUPTION), if !matches!(ending, Ok(Ending::Code(_))) => {}
    }
    if options.fail_on_block || options.summary.is_some() {
        arrivals::until_decided(&services.arrivals, &services.connections).await;
    }
    let delivered = drain.finish();

    let components = &services.components;
    if let Some(rejected_packets) = &services.rejected_packets {
        rejected_packets.catch_up();
    }
    if settings.audit_log.is_some() {
        components.audit.close();
        if let lost @ 1.. = components.audit.lost_lines() {
            tracing::warn!("the audit log is incomplete: {lost} of its lines could not be written");
        }
    } else {
        components.audit.flush();
    }

    let mut text = summary.report(&components.lease_manager);
    if settings.upstream_proxy.is_some() && !settings.upstream_proxy_by_name {
        text += &summary.unresolved(&components.lease_manager);
    }
    let _ = io::stderr().write_all((text + &summary::overload(&components.metrics) + &delivered.report).as_bytes());
    match ending? {
        Ending::Code(0) if delivered.is_incomplete => Ok(Ending::Code(FAILURE)),
        Ending::Code(0) if options.fail_on_block && summary.has_block() => {
            let _ = writeln!(io::stderr(), "egress-sidecar exits with {BLOCKED}, because of --fail-on-block");
            Ok(Ending::Code(BLOCKED))
        }
        ending => Ok(ending),
    }
}
