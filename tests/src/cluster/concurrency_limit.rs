//! Limits how many clusters run at once. Their tests mostly wait, so two clusters share two cores well, but more do
//! not.

use std::sync::{Condvar, Mutex};

static FREE: Mutex<[bool; 2]> = Mutex::new([true; 2]);
static RELEASED: Condvar = Condvar::new();

/// Permission to run one cluster, which lasts until this value is dropped.
pub(super) struct Slot {
    pub number: usize,
}

impl Slot {
    /// Waits for a free slot. Every wait in a test that has a slot is limited, so this wait ends too.
    pub fn wait() -> Self {
        let mut free = RELEASED.wait_while(FREE.lock().unwrap(), |free| !free.contains(&true)).unwrap();
        let number = free.iter().position(|is_free| *is_free).unwrap();
        free[number] = false;
        Self { number }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        FREE.lock().unwrap()[self.number] = true;
        RELEASED.notify_one();
    }
}
