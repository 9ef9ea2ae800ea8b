//! Decides whether `--fail-on-block` fails a run. It keeps one flag in memory, which the command can neither delete nor
//! flood.

use std::sync::atomic::{AtomicBool, Ordering};

use egress_policy::{Evaluator, Verdict};

use crate::audit::{Event, Layer};
use crate::decision::{ActivePolicy, Reason};

pub struct Gate {
    policy: ActivePolicy,
    search: Vec<String>,
    has_block: AtomicBool,
}

impl Gate {
    pub fn new(policy: ActivePolicy, search: Vec<String>) -> Self {
        Self { policy, search, has_block: AtomicBool::new(false) }
    }

    pub fn observe(&self, event: &Event) {
        if event.verdict == Verdict::Blocked
            && !self.has_block()
            && !is_made_by_resolver(event, &self.policy.get().evaluator, &self.search)
        {
            self.has_block.store(true, Ordering::Relaxed);
        }
    }

    pub fn has_block(&self) -> bool {
        self.has_block.load(Ordering::Relaxed)
    }
}

/// Returns whether an event is a lookup that the C library makes by itself: `localhost`, or an allowed domain with a
/// search domain appended. The audit log drops most of the latter, but not after a slow or negative answer.
fn is_made_by_resolver(event: &Event, evaluator: &Evaluator, search: &[String]) -> bool {
    let is_unlisted_lookup = event.layer == Layer::Dns && event.cause.reason() == Reason::DefaultDeny;
    let Some(name) = event.host.as_deref().filter(|_| is_unlisted_lookup) else { return false };
    // A name without a dot is meant to be completed, so its blocked lookup is a real block.
    let is_allowed = |stem: &str| stem.contains('.') && evaluator.lookup(stem).decision.verdict == Verdict::Allowed;
    let mut stems = search.iter().filter_map(|domain| name.strip_suffix(domain.as_str())?.strip_suffix('.'));
    name == "localhost" || stems.any(|stem| stem == "localhost" || is_allowed(stem))
}
