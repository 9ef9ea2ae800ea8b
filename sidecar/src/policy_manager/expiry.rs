//! Ends the rules with `expires` by the system's clock. Ending a rule switches the policy like any other update, which
//! removes the rule's leases and closes its connections.

use std::sync::Arc;
use std::time::Duration;

use egress_policy::Time;

use super::{PolicyInputs, PolicyManager};
use crate::decision::{ActivePolicy, PolicySnapshot};
use crate::errors::UpdateError;
use crate::system;

/// The clock is read at least this often while a rule is waiting to expire. One long sleep would end too late if the
/// clock was set forward or the machine was suspended.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const MAX_LOGGED_RULES: usize = 20;

impl PolicyManager {
    /// Runs forever, and removes each rule from the active policy when it expires.
    pub async fn watch_expiry(self: &Arc<Self>) {
        let mut policy = self.enforcer.lease_manager.policy();
        loop {
            let time = next_expiry(&mut policy).await;
            let expire = move |manager: &Self, inputs: &mut PolicyInputs| {
                let error = manager.expire(inputs, time).err();
                let error = error.map(|error| format!("a rule has expired, but is still in force: {error}"));
                let mut status = manager.status.lock();
                if let Some(error) = error.as_ref().filter(|_| status.expiry_error.is_none()) {
                    tracing::error!("{error}; trying again every second");
                }
                status.expiry_error = error;
                status.expiry_error.is_some()
            };
            if self.on_update_thread(self.lock_inputs().await, expire).await {
                tokio::time::sleep(CHECK_INTERVAL).await;
            }
        }
    }

    /// Activates the same inputs at a later time. Nothing is read or stored, so the policy's hash and revision stay the
    /// same.
    fn expire(&self, inputs: &mut PolicyInputs, time: Time) -> Result<(), UpdateError> {
        inputs.advance_to(time);
        let snapshot = inputs.snapshot(&self.sources)?;
        self.switch_to(snapshot).map_err(UpdateError::Kernel)?;
        log_expired_rules(&self.enforcer.lease_manager.policy().get());
        Ok(())
    }
}

/// Waits until a rule of the active policy has expired, and returns the time.
async fn next_expiry(policy: &mut ActivePolicy) -> Time {
    loop {
        let Some(end) = policy.get().next_expiry else {
            policy.next().await;
            continue;
        };
        let now = system::now();
        if end <= now {
            return now;
        }
        let _ = tokio::time::timeout(now.until(end).min(CHECK_INTERVAL), policy.next()).await;
    }
}

/// Logs the rules that expired most recently.
pub fn log_expired_rules(snapshot: &PolicySnapshot) {
    let policies = snapshot.evaluator.pool().into_iter().chain([&*snapshot.evaluator]);
    let mut rules: Vec<_> = policies.flat_map(|policy| policy.compiled().expired_rules()).collect();
    rules.sort_by_key(|rule| std::cmp::Reverse(rule.expires.map(|expires| expires.end())));
    for rule in rules.into_iter().take(MAX_LOGGED_RULES) {
        tracing::warn!("`{rule}` has expired, and allows nothing");
    }
}
