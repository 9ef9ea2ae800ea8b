//! Counts the work of a comparison, so that no policy can make it run for long.

use std::cell::Cell;

/// The work limit of one comparison, counted in rule visits. It keeps a comparison down to seconds.
const MAX_WORK: usize = 60_000_000;

#[derive(Default)]
pub struct WorkBudget(Cell<usize>);

impl WorkBudget {
    pub fn add(&self, work: usize) {
        self.0.set(self.0.get().saturating_add(work));
    }

    /// Adds work, and returns `None` if the budget is then exhausted.
    pub fn spend(&self, work: usize) -> Option<()> {
        self.add(work);
        (!self.is_exhausted()).then_some(())
    }

    pub fn is_exhausted(&self) -> bool {
        self.0.get() > MAX_WORK
    }

    #[cfg(test)]
    pub fn used(&self) -> usize {
        self.0.get()
    }
}
