//! The thread that updates run on, so that reading and installing a large policy delays no cached lookup.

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
    /// Must be called on the thread that answers lookups, after NET_ADMIN is raised, which the new thread inherits.
    ///
    /// The thread starts now, since a workload that uses up the pod's process ids must not be able to prevent an update.
    pub fn start() -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel::<Box<dyn FnOnce() + Send>>();
        std::thread::Builder::new().name("updates".to_owned()).spawn(move || queue.iter().for_each(|job| job()))?;
        Ok(Self { jobs, lookups: Handle::current() })
    }

    /// The work runs to its end even if this future is dropped, so no update is left half done.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let (done, outcome) = oneshot::channel();
        let _ = self.jobs.send(Box::new(move || drop(done.send(catch_unwind(AssertUnwindSafe(work))))));
        match outcome.await {
            Ok(outcome) => outcome.unwrap_or_else(|panic| resume_unwind(panic)),
            // The thread takes jobs for as long as this value lives.
            Err(_) => std::future::pending().await,
        }
    }

    /// From inside a job, runs a short step on the thread that answers lookups, so that no lookup sees half of it.
    pub fn between_lookups<T: Send + 'static>(&self, step: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
        let (done, outcome) = oneshot::channel();
        self.lookups.spawn(async move { drop(done.send(step())) });
        outcome.blocking_recv().map_err(|_| io::Error::other("the program is ending"))
    }
}
