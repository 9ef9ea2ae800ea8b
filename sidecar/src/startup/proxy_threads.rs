//! Starts the threads that the proxy's connections run on.

use std::io;

use tokio::runtime::{Builder, Handle};

use crate::settings::Settings;

/// Starts the proxy's own threads, so that no handshake or download delays a DNS lookup.
///
/// The threads are never stopped. Dropping their connections at exit would reset those that the kernel can still finish
/// sending.
pub fn spawn(settings: &Settings) -> io::Result<Handle> {
    let count = match (settings.threads, settings.mode) {
        (Some(count), _) => count.into(),
        (None, mode) if mode.is_unprivileged() => std::thread::available_parallelism().map_or(1, usize::from),
        (None, _) => 1,
    };
    if count > 1 {
        let runtime = Builder::new_multi_thread().worker_threads(count).thread_name("gateway").enable_all().build()?;
        return Ok(Box::leak(Box::new(runtime)).handle().clone());
    }
    // The single-threaded runtime runs its tasks in order, so the responses for one HTTP/2 client are sent in one
    // write.
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new()
        .name("gateway".to_owned())
        .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
}
