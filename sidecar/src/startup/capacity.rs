//! Works out how much the gateway may hold, from the process's limits on memory and on open files.

use std::sync::Arc;

use crate::listener::{CONNECTION_BYTES, Pool};
use crate::metrics::Metrics;
use crate::settings::Mode;
use crate::{api, dns, proxy, system};

/// The limits that `inject` gives a sidecar and a shared gateway. They are assumed where none can be read.
const SIDECAR_LIMIT: u64 = 128 << 20;
const GATEWAY_LIMIT: u64 = 512 << 20;
/// For the program itself, its policy, its DNS tables and its pipes.
const RESERVED_BYTES: u64 = 24 << 20;
const MIN_BUDGET: u64 = 8 << 20;
/// The last term is for listeners, upstream's sockets and files.
const RESERVED_FILES: usize = dns::MAX_CLIENTS + api::MAX_CLIENTS + 2 * proxy::MAX_PIPES + 192;

/// For a sidecar or a gateway, whose container is its own.
pub fn for_container(mode: Mode, metrics: Arc<Metrics>) -> Arc<Pool> {
    let assumed = if mode == Mode::Gateway { GATEWAY_LIMIT } else { SIDECAR_LIMIT };
    pool(system::memory_limit().unwrap_or(assumed), metrics)
}

/// For `run`, which shares any limit with its command.
pub fn for_command(metrics: Arc<Metrics>) -> Arc<Pool> {
    pool(system::memory_limit().map_or(GATEWAY_LIMIT, |limit| (limit / 2).min(GATEWAY_LIMIT)), metrics)
}

fn pool(memory_limit: u64, metrics: Arc<Metrics>) -> Arc<Pool> {
    // A part is kept back, since what each buffer holds is an estimate.
    let budget = (memory_limit.saturating_sub(RESERVED_BYTES) / 20 * 17).max(MIN_BUDGET);
    let budget = usize::try_from(budget).unwrap_or(usize::MAX / 2);
    let files = usize::try_from(system::descriptor_limit()).unwrap_or(usize::MAX);
    let (limit, wanted) = ((files.saturating_sub(RESERVED_FILES) / 2).max(8), budget / CONNECTION_BYTES);
    if limit < wanted {
        tracing::info!("with {files} open files, the gateway holds {limit} connections rather than {wanted}");
    }
    tracing::debug!("the gateway's memory budget is {} MiB", budget >> 20);
    Pool::with_memory(limit.min(wanted), budget, metrics)
}
