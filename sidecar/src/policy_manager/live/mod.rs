//! Applies the grants and denies that `ctl` gives to a run.
//!
//! A grant comes after every rule of the policy, so it lifts no deny. A deny comes before every rule.

mod bypass;
mod effect;
mod export;

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use egress_policy::{Action, Evaluator, Expiry, Rule, RuleMeaning, Time, read};

use super::{PolicyInputs, PolicyManager, PolicySources, Storage};
use crate::errors::UpdateError;
use crate::system;

pub use export::ExportedPolicy;

impl PolicyManager {
    /// Allows an entry, for `duration` if that is given. The grant is in force when this returns.
    pub async fn grant(self: &Arc<Self>, entry: &str, duration: Option<Duration>) -> Result<(), UpdateError> {
        let mut grants = self.rules_of(entry, Action::Allow)?;
        let update = move |manager: &Self, inputs: &mut PolicyInputs| {
            let expires = duration.map(expiry_after);
            grants.iter_mut().for_each(|grant| grant.expires = expires);
            let mut next = inputs.clone();
            next.advance_to(system::now());
            let before = without_audit(&next, &manager.sources)?;
            add_grants(&mut next.granted, &grants);
            let after = without_audit(&next, &manager.sources)?;
            effect::require(&before, &after, &grants)
                .and_then(|()| bypass::refuse(&before, &grants))
                .map_err(UpdateError::Invalid)?;
            next.check_guardrails(&manager.sources)?;
            manager.update(inputs, next, Storage::Skip)
        };
        self.on_update_thread(self.lock_inputs().await, update).await
    }

    /// Returns why [`Self::grant`] would refuse an entry for the sake of the policy's request rules, if it would.
    pub fn request_rule_conflict(&self, entry: &str, policy: &Evaluator) -> Option<String> {
        bypass::refuse(policy, &self.rules_of(entry, Action::Allow).ok()?).err()
    }

    /// Denies an entry, and closes its connections. Returns whether it names a domain.
    pub async fn deny(self: &Arc<Self>, entry: &str) -> Result<bool, UpdateError> {
        let mut denies = self.rules_of(entry, Action::Deny)?;
        let names_a_domain = denies.iter().any(|deny| deny.pattern().is_some());
        let update = move |manager: &Self, inputs: &mut PolicyInputs| {
            let mut next = inputs.clone();
            denies.retain(|deny| next.denied.iter().all(|earlier| earlier.meaning() != deny.meaning()));
            next.denied.extend(denies);
            manager.update(inputs, next, Storage::Skip)
        };
        self.on_update_thread(self.lock_inputs().await, update).await.map(|()| names_a_domain)
    }

    /// Returns the active policy as a file.
    pub async fn export(self: &Arc<Self>) -> ExportedPolicy {
        self.on_update_thread(self.lock_inputs().await, |manager, inputs| export::export(inputs, &manager.sources))
            .await
    }

    fn rules_of(&self, entry: &str, action: Action) -> Result<Vec<Rule>, UpdateError> {
        read::flag_rules(action, entry, self.sources.profile.sets())
            .map_err(|invalid| UpdateError::Invalid(format!("{}; {}", invalid.message, invalid.help)))
    }
}

/// Audit mode lets everything through, but a grant there still puts the destination into the policy that is kept.
fn without_audit(inputs: &PolicyInputs, sources: &PolicySources) -> Result<Arc<Evaluator>, UpdateError> {
    let mut inputs = inputs.clone();
    inputs.policy.current.policy.audit = None;
    Ok(inputs.snapshot(sources)?.evaluator)
}

/// The time is in whole milliseconds, because `ctl policy` prints it.
fn expiry_after(duration: Duration) -> Expiry {
    let end = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().saturating_add(duration);
    let end = UNIX_EPOCH.checked_add(Duration::new(end.as_secs(), end.subsec_millis() * 1_000_000));
    Time::from(end.unwrap_or(UNIX_EPOCH)).into()
}

/// Adds grants to the earlier ones. Of two that differ only in their end, the longer one is kept.
fn add_grants(granted: &mut Vec<Rule>, grants: &[Rule]) {
    let end = |rule: &Rule| rule.expires.map_or(Time::MAX, Expiry::end);
    for grant in grants {
        match granted.iter_mut().find(|earlier| without_end(earlier) == without_end(grant)) {
            Some(earlier) if end(earlier) < end(grant) => earlier.expires = grant.expires,
            Some(_) => {}
            None => granted.push(grant.clone()),
        }
    }
}

fn without_end(rule: &Rule) -> RuleMeaning<'_> {
    RuleMeaning { expires: None, ..rule.meaning() }
}
