//! Runs policy updates on a dedicated thread, so that reading and installing a large policy delays no cached lookup.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc;

use tokio::runtime::Handle;
use tokio::sync::oneshot;

pub struct UpdateThread {
    jobs: mpsc::Sender<Box<dyn FnOnce() + Send>>,
    /// The runtime of the thread that answers lookups.
    lookups: Handle,
}

impl UpdateThread {
    /// Starts the thread. This must be called on the thread that answers lookups, and after NET_ADMIN has been raised,
    /// because the new thread inherits the capability.
    ///
    /// The thread is started in advance, so that a workload cannot prevent an update by exhausting the pod's process
    /// ids.
    pub fn start() -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel::<Box<dyn FnOnce() + Send>>();
        std::thread::Builder::new().name("updates".to_owned()).spawn(move || queue.iter().for_each(|job| job()))?;
        Ok(Self { jobs, lookups: Handle::current() })
    }

    /// Runs `work` on the thread. The work completes even if this future is dropped, so no update is left half done.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let (done, outcome) = oneshot::channel();
        let _ = self.jobs.send(Box::new(move || drop(done.send(catch_unwind(AssertUnwindSafe(work))))));
        match outcome.await {
            Ok(outcome) => outcome.unwrap_or_else(|panic| resume_unwind(panic)),
            // This cannot happen, because the thread accepts jobs for as long as `self` exists.
            Err(_) => std::future::pending().await,
        }
    }

    /// Lets a job run a short step on the thread that answers lookups, so that no lookup sees the step half done.
    pub fn between_lookups<T: Send + 'static>(&self, step: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
        let (done, outcome) = oneshot::channel();
        self.lookups.spawn(async move { drop(done.send(step())) });
        outcome.blocking_recv().map_err(|_| io::Error::other("the process is shutting down"))
    }
}
