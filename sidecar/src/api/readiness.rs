//! Tracks whether `/healthz` must still fail because the CNI has not been seen to enforce the NetworkPolicy.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

pub struct Readiness {
    is_waiting: AtomicBool,
    /// The result of the last attempt to reach the canary. Attempts may continue after the wait has ended.
    reason: Mutex<String>,
}

impl Readiness {
    pub fn new(is_waiting: bool) -> Self {
        Self { is_waiting: is_waiting.into(), reason: Mutex::new("the canary is being tried".to_owned()) }
    }

    pub fn is_waiting(&self) -> bool {
        self.is_waiting.load(Ordering::Relaxed)
    }

    pub fn finish(&self) {
        self.is_waiting.store(false, Ordering::Relaxed);
    }

    pub fn reason(&self) -> String {
        self.reason.lock().clone()
    }

    pub fn set_reason(&self, reason: String) {
        *self.reason.lock() = reason;
    }
}
