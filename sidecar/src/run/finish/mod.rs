//! The last phase of `run`: delivers what the command wrote before it ended, and prints what was blocked.

mod advice;
mod drain;
mod socket_table;
mod summary;
mod tcp_socket;

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use super::exit_code::FAILURE;
use super::options::Options;
use super::serve::{Ending, Services, Watch};
use crate::errors::Fatal;
use crate::settings::Settings;
use drain::Delivery;
use socket_table::SocketTable;

pub use summary::Summary;

/// After Ctrl-C or a failure, the proxy gets only this long to close the command's connections.
const AFTER_INTERRUPTION: Duration = Duration::from_millis(200);

/// Returns how this process should end. That is the command's `ending`, unless the command succeeded and data was lost.
pub async fn finish(
    settings: &Settings,
    options: &Options,
    services: Services,
    watch: &Watch,
    summary: &Summary,
    ending: Result<Ending, Fatal>,
) -> Result<Ending, Fatal> {
    let table = SocketTable { lists: services.socket_lists, counts: services.socket_counts };
    let mut delivery =
        Delivery::new(table, services.listening_ports, Arc::clone(&services.connections), services.resolvers);
    tokio::select! {
        () = delivery.wait(options.delivery_timeout) => {}
        () = watch.impatience() => {}
        () = tokio::time::sleep(AFTER_INTERRUPTION), if !matches!(ending, Ok(Ending::Code(_))) => {}
    }
    let delivered = delivery.finish();

    let parts = &services.parts;
    if let Some(rejected_packets) = &services.rejected_packets {
        rejected_packets.catch_up();
    }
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
    match ending? {
        Ending::Code(0) if delivered.is_incomplete => Ok(Ending::Code(FAILURE)),
        ending => Ok(ending),
    }
}
