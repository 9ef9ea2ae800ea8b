//! Reads the pod's claim from the file that the downward API keeps up to date, and narrows the policy by it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use egress_policy::{Claim, ClaimState, Claims, Sets, Time};

use super::loaded_policy::hash;
use crate::decision::{ClaimStatus, PolicySnapshot};
use crate::errors::UpdateError;

/// Kubernetes limits all annotations of a pod to this size, so a claim that is too large still gets its right hash.
const MAX_FILE_BYTES: u64 = 256 << 10;

/// The contents of the claim file, or the reason why it cannot be read.
pub(super) type ClaimText = Result<String, String>;

pub(super) fn read(path: &Path) -> ClaimText {
    let read = || -> io::Result<String> {
        let mut text = String::new();
        File::open(path)?.take(MAX_FILE_BYTES).read_to_string(&mut text)?;
        Ok(text)
    };
    read().map_err(|error| format!("cannot read {}: {error}", path.display()))
}

/// The claim as it was last read.
#[derive(Clone)]
pub struct LoadedClaim {
    pub(super) text: ClaimText,
    state: Arc<ClaimState>,
}

impl LoadedClaim {
    pub(super) fn new(text: ClaimText, sets: &Sets) -> Self {
        let state = match &text {
            Ok(text) => ClaimState::of(Some(text), sets),
            Err(error) => ClaimState::Invalid(error.clone()),
        };
        Self { text, state: Arc::new(state) }
    }

    /// Stands for the claim of a sidecar that has no claim file, or of a gateway that watches no pods. A pod may have a
    /// claim, so this must allow nothing.
    pub(super) fn unknown(is_gateway: bool) -> Self {
        let error = match is_gateway {
            true => "the policy has `claims`, and the gateway has no --watch-pods; apply the gateway's objects again",
            false => "the policy has `claims`, and the sidecar has no --claim-file; inject the pod again",
        };
        Self::new(Err(error.to_owned()), Sets::built_in())
    }

    pub(super) fn is_absent(&self) -> bool {
        matches!(*self.state, ClaimState::Absent)
    }

    pub(super) fn is_valid(&self) -> bool {
        matches!(*self.state, ClaimState::Valid(_))
    }

    /// Returns the pool's policy as this claim narrows it at `time`.
    pub(super) fn narrow(
        &self,
        pool: PolicySnapshot,
        claims: Claims,
        time: Time,
    ) -> Result<PolicySnapshot, UpdateError> {
        let mut status = ClaimStatus {
            hash: self.text.as_deref().ok().filter(|_| !self.is_absent()).map(hash),
            error: if let ClaimState::Invalid(error) = &*self.state { Some(error.clone()) } else { None },
        };
        let mut snapshot = match self.state.in_force(Some(claims)).map(|claim| pool.narrowed_by(&claim, time)) {
            None => pool,
            Some(Ok(narrowed)) => narrowed,
            Some(Err(error)) => {
                status.error = Some(error.to_string());
                pool.narrowed_by(&Claim::deny_all(), time)?
            }
        };
        snapshot.claim = Some(status);
        Ok(snapshot)
    }
}
