//! Writes log lines from a dedicated thread, so that a stalled reader or a full disk never blocks the caller.

use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// At most this many bytes wait to be written. Further lines are dropped and counted.
const MAX_QUEUED: usize = 1 << 20;
/// The thread pauses this long after each write, so that a busy log needs few system calls.
const BATCH_PAUSE: Duration = Duration::from_millis(10);

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    writing: bool,
}

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    changed: Condvar,
    lost: AtomicU64,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Clone)]
pub struct Sink(Arc<Shared>);

impl Sink {
    pub fn new(output: impl Write + Send + 'static) -> io::Result<Self> {
        let shared = Arc::new(Shared::default());
        let sink = Self(Arc::clone(&shared));
        std::thread::Builder::new().name("log".to_owned()).spawn(move || drain(&shared, output))?;
        Ok(sink)
    }

    /// Queues one line, which must end in a newline.
    pub fn push(&self, line: &[u8]) {
        let mut queue = self.0.lock();
        if queue.bytes.len() + line.len() > MAX_QUEUED {
            self.0.lost.fetch_add(1, Ordering::Relaxed);
            return;
        }
        if queue.bytes.is_empty() && !queue.writing {
            self.0.changed.notify_all();
        }
        queue.bytes.extend_from_slice(line);
    }

    pub fn lost(&self) -> u64 {
        self.0.lost.load(Ordering::Relaxed)
    }

    /// Waits up to a second for the queued lines to be written.
    pub fn wait_until_written(&self) {
        drop(self.0.changed.wait_timeout_while(self.0.lock(), Duration::from_secs(1), |queue| {
            queue.writing || !queue.bytes.is_empty()
        }));
    }
}

/// This lets `tracing` write to the sink. It relies on `tracing` writing each line in a single call.
impl Write for Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn drain(shared: &Shared, mut output: impl Write) {
    let (mut lines, mut ends_mid_line) = (Vec::new(), false);
    loop {
        let mut queue = shared.lock();
        queue.writing = false;
        shared.changed.notify_all();
        queue =
            shared.changed.wait_while(queue, |queue| queue.bytes.is_empty()).unwrap_or_else(PoisonError::into_inner);
        queue.writing = true;
        std::mem::swap(&mut queue.bytes, &mut lines);
        drop(queue);

        // If a full disk truncated the previous line, end that line first so that it does not corrupt the next one.
        ends_mid_line = ends_mid_line && output.write_all(b"\n").is_err();
        let mut rest = lines.as_slice();
        while !ends_mid_line && !rest.is_empty() {
            match output.write(rest) {
                Ok(written @ 1..) => rest = rest.get(written..).unwrap_or_default(),
                Err(error) if matches!(error.kind(), io::ErrorKind::Interrupted | io::ErrorKind::WouldBlock) => {
                    std::thread::sleep(BATCH_PAUSE)
                }
                _ => break,
            }
        }
        ends_mid_line |= lines.iter().rev().nth(rest.len()).is_some_and(|last| *last != b'\n');
        shared.lost.fetch_add(rest.iter().filter(|byte| **byte == b'\n').count() as u64, Ordering::Relaxed);
        lines.clear();
        std::thread::sleep(BATCH_PAUSE);
    }
}
