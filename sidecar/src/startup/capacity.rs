//! Derives the proxy's connection limit and memory budget from the process's limits on memory and open files.

use std::sync::Arc;

use crate::listener::{CONNECTION_BYTES, Pool};
use crate::metrics::Metrics;
use crate::settings::Mode;
use crate::{api, dns, proxy, system};

/// These are the memory limits that `inject` gives a sidecar and a gateway. They are assumed if the real limit cannot
/// be read.
const SIDECAR_LIMIT: u64 = 128 << 20;
const GATEWAY_LIMIT: u64 = 512 << 20;
/// This much memory is set aside for the program itself, its policy, its DNS tables and its pipes.
const RESERVED_BYTES: u64 = 24 << 20;
/// A gateway that watches pods also sets this much aside, for its table of pods and for one page of a list.
const POD_WATCH_BYTES: u64 = 40 << 20;
const MIN_BUDGET: u64 = 8 << 20;
/// These file descriptors are not available to proxied connections. The last term covers listeners, DNS sockets and
/// files.
const RESERVED_FILES: usize = dns::MAX_CLIENTS + api::MAX_CLIENTS + 2 * proxy::MAX_PIPES + 192;

/// Creates the pool for a sidecar or a gateway, which has its container's memory to itself.
pub fn for_container(mode: Mode, watches_pods: bool, metrics: Arc<Metrics>) -> Arc<Pool> {
    let for_pods = if watches_pods { for_claims() as u64 + POD_WATCH_BYTES } else { 0 };
    pool(container_limit(mode).saturating_sub(for_pods), metrics)
}

/// Returns the bytes that the claims on a gateway may use, which is a quarter of its memory.
pub fn for_claims() -> usize {
    usize::try_from(container_limit(Mode::Gateway) / 4).unwrap_or(usize::MAX / 4)
}

fn container_limit(mode: Mode) -> u64 {
    system::memory_limit().unwrap_or(if mode == Mode::Gateway { GATEWAY_LIMIT } else { SIDECAR_LIMIT })
}

/// Creates the pool for `run`, which shares any memory limit with its command.
pub fn for_command(metrics: Arc<Metrics>) -> Arc<Pool> {
    pool(system::memory_limit().map_or(GATEWAY_LIMIT, |limit| (limit / 2).min(GATEWAY_LIMIT)), metrics)
}

fn pool(memory_limit: u64, metrics: Arc<Metrics>) -> Arc<Pool> {
    // The budget is 85% of the rest, because the size of each buffer is only an estimate.
    let budget = (memory_limit.saturating_sub(RESERVED_BYTES) / 20 * 17).max(MIN_BUDGET);
    let budget = usize::try_from(budget).unwrap_or(usize::MAX / 2);
    let files = usize::try_from(system::descriptor_limit()).unwrap_or(usize::MAX);
    let (limit, wanted) = ((files.saturating_sub(RESERVED_FILES) / 2).max(8), budget / CONNECTION_BYTES);
    if limit < wanted {
        tracing::info!("the limit of {files} open files allows the proxy {limit} connections rather than {wanted}");
    }
    tracing::debug!("the proxy's memory budget is {} MiB", budget >> 20);
    Pool::with_memory(limit.min(wanted), budget, metrics)
}
