//! Reads a claim and narrows the pool's policy by it. This is the table's only slow work, so it runs outside its lock.

use std::sync::Arc;

use egress_policy::{Claim, ClaimState, Diagnostic, Sets, Time};

use super::claim_text::ClaimHash;
use crate::decision::{PolicySnapshot, Reason};

/// The pool's policy, and the policies that it gives to clients that may reach no domain and no IP address.
pub struct Pool {
    pub(super) snapshot: Arc<PolicySnapshot>,
    pub(super) for_invalid_claim: Arc<PolicySnapshot>,
    pub(super) for_unknown_client: Arc<PolicySnapshot>,
    pub(super) for_broken_watch: Arc<PolicySnapshot>,
}

impl Pool {
    pub fn new(snapshot: Arc<PolicySnapshot>, time: Time) -> Result<Self, Diagnostic> {
        let closed = |reason| {
            let mut closed = snapshot.narrowed_by(&Claim::deny_all(), time)?;
            closed.closed_because = reason;
            Ok::<_, Diagnostic>(Arc::new(closed))
        };
        Ok(Self {
            for_invalid_claim: closed(None)?,
            for_unknown_client: closed(Some(Reason::UnknownClient))?,
            for_broken_watch: closed(Some(Reason::PodWatchBroken))?,
            snapshot,
        })
    }
}

pub struct Job {
    pub(super) hash: ClaimHash,
    pub(super) text: Arc<str>,
    pub(super) pool: Arc<PolicySnapshot>,
    pub(super) time: Time,
}

pub struct FinishedJob {
    pub(super) job: Job,
    /// The policy of the pods that have the claim, or the reason why the claim is invalid.
    pub(super) outcome: Result<Narrowed, String>,
}

pub(super) struct Narrowed {
    pub snapshot: Arc<PolicySnapshot>,
    /// The memory that the snapshot does not share with the pool.
    pub bytes: usize,
    /// When the claim's next rule expires. The end of one of the pool's rules arrives as a new pool.
    pub next_expiry: Option<Time>,
}

impl Job {
    pub fn run(self, sets: &Sets) -> FinishedJob {
        FinishedJob { outcome: self.narrow(sets), job: self }
    }

    fn narrow(&self, sets: &Sets) -> Result<Narrowed, String> {
        let claim = match ClaimState::of(Some(&self.text), sets) {
            ClaimState::Invalid(why) => return Err(why),
            state => state.in_force(self.pool.evaluator.compiled().claims()),
        };
        let Some(claim) = claim else {
            return Ok(Narrowed { snapshot: Arc::clone(&self.pool), bytes: 0, next_expiry: None });
        };
        let snapshot = self.pool.narrowed_by(&claim, self.time).map_err(|error| error.to_string())?;
        Ok(Narrowed {
            // Each rule refers to a copy of the text that it was read from.
            bytes: snapshot.evaluator.estimated_bytes() + snapshot.open.estimated_bytes() + self.text.len(),
            next_expiry: snapshot.evaluator.compiled().next_expiry(),
            snapshot: Arc::new(snapshot),
        })
    }
}
