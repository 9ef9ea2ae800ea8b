//! Reads a claim from a file, and combines it with its pool's policy.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use egress_policy::{Action, Claim, Code, Diagnostic, Diagnostics, Evaluator, Sets, Target, Time, read};
use ipnet::IpNet;

use crate::format::input::sources;

/// Reads a file, or standard input for `-`.
pub fn read_claim(path: &Path, sets: &Sets, diagnostics: &mut Diagnostics) -> Option<Claim> {
    if path.is_dir() {
        let error = Diagnostic::error(Code::InvalidValue, format!("{} is a folder", path.display()));
        return diagnostics.take(Err(error.help("give one file with the claim")));
    }
    read::claim(&sources(path, diagnostics).pop()?, sets, diagnostics)
}

/// A pool's policy together with the claim of one of its pods.
pub struct ClaimedPolicy {
    pub pool: Arc<Evaluator>,
    pub claim: Claim,
    /// Allows only what both allow.
    pub evaluator: Evaluator,
    /// The time at which rules with `expires` are evaluated.
    pub time: Time,
}

impl ClaimedPolicy {
    /// `pool` must already lack the rules that have expired by `time`.
    pub fn new(pool: &Arc<Evaluator>, claim: Claim, time: Time) -> Result<Self, Diagnostic> {
        Ok(Self { evaluator: pool.narrowed_at(&claim, time)?, pool: Arc::clone(pool), claim, time })
    }

    /// Returns an evaluator for the claim's rules without the pool's. A domain rule without `within` leaves the choice
    /// of addresses to the pool, so it is made to cover `address`.
    pub fn claim_alone(&self, address: Option<IpAddr>) -> Result<Evaluator, Diagnostic> {
        let private = address.filter(|address| !self.pool.public().contains(*address));
        self.claim_alone_within(private.map(IpNet::from).as_slice())
    }

    /// Does the same for IP ranges. With no range, such a rule covers the public addresses.
    pub fn claim_alone_within(&self, ranges: &[IpNet]) -> Result<Evaluator, Diagnostic> {
        let mut compiled = self.evaluator.compiled().clone();
        for rule in compiled.policy.rules.iter_mut().filter(|rule| rule.action == Action::Allow) {
            if let Target::Name { within, .. } = &mut rule.target
                && within.is_empty()
            {
                *within = ranges.to_vec();
            }
        }
        Evaluator::new(compiled)
    }
}

/// Says what an explanation of a pool's policy means for its pods. Returns `None` for any other policy.
pub fn ceiling_note(policy: &Evaluator) -> Option<String> {
    let claims = policy.compiled().claims().filter(|_| policy.pool().is_none())?;
    Some(format!("{}; this is the most that a claim can get", claims.as_str()))
}
