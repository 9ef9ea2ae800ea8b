//! Finds a policy's `gateway` key, which may be absent even in the gateway layout.

use egress_policy::{CompiledPolicy, GatewaySettings, Location};

/// Returns the policy's `gateway` key, and creates it if it is absent.
pub(crate) fn gateway_settings(compiled: &mut CompiledPolicy) -> &mut GatewaySettings {
    let location = gateway_location(compiled).clone();
    compiled.policy.gateway.get_or_insert_with(|| GatewaySettings::new(location))
}

/// Returns the location that a diagnostic about a policy's gateway points at.
pub(crate) fn gateway_location(policy: &CompiledPolicy) -> &Location {
    let layout_key = policy.policy.layout.as_ref().map(|layout| &layout.location);
    let gateway_key = policy.policy.gateway.as_ref().map(|gateway| &gateway.location);
    gateway_key.or(layout_key).unwrap_or(&policy.policy.location)
}
