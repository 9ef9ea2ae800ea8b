//! Runs hyper's tasks for one connection, none of which may outlive it.

use tokio::sync::watch;

#[derive(Clone)]
pub struct Tasks(watch::Receiver<()>);

impl Tasks {
    /// They end when the first value is dropped.
    pub fn new() -> (watch::Sender<()>, Self) {
        let (sender, receiver) = watch::channel(());
        (sender, Self(receiver))
    }
}

impl<F: Future + Send + 'static> hyper::rt::Executor<F> for Tasks {
    fn execute(&self, task: F) {
        let (mut ended, task) = (self.0.clone(), Box::pin(task));
        tokio::spawn(async move {
            tokio::select! {
                biased;
                _ = ended.changed() => {}
                _ = task => {}
            }
        });
    }
}
