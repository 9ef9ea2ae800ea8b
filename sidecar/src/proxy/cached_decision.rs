//! Caches the active policy's decision on a connection's route. All requests reuse it until the policy or the route
//! changes.

use std::sync::{Arc, Weak};

use egress_policy::{Port, RequestScope};
use parking_lot::{MappedMutexGuard, MutexGuard};

use super::Connection;
use super::route::Route;
use crate::audit::Event;
use crate::decision::PolicySnapshot;

pub struct CachedDecision {
    /// The reference is weak, so that an idle connection keeps no old policy or secret alive. It still reserves the
    /// allocation, so comparing pointers is sound.
    policy: Weak<PolicySnapshot>,
    route: Arc<Route>,
    /// The decision as an audit event, with the method and path of the request that it was last logged for.
    pub event: Event,
    /// The request rules that apply, if each request on the route is checked individually.
    pub requests: Option<RequestScope>,
}

impl CachedDecision {
    fn of(route: &Arc<Route>, snapshot: &Arc<PolicySnapshot>) -> Self {
        let scope = |name: &String| {
            snapshot.evaluator.request_scope(name, Port::tcp(route.endpoint.port), route.endpoint.address)
        };
        Self {
            policy: Arc::downgrade(snapshot),
            route: Arc::clone(route),
            event: route.event(snapshot),
            requests: route.name.as_ref().filter(|_| route.is_decrypted(snapshot)).map(scope),
        }
    }

    fn is_of(&self, route: &Arc<Route>, snapshot: &Arc<PolicySnapshot>) -> bool {
        Arc::ptr_eq(&self.route, route) && self.policy.as_ptr() == Arc::as_ptr(snapshot)
    }
}

impl Connection {
    pub(super) fn cached_decision(
        &self,
        route: &Arc<Route>,
        snapshot: &Arc<PolicySnapshot>,
    ) -> MappedMutexGuard<'_, CachedDecision> {
        MutexGuard::map(self.cached_decision.lock(), |known| {
            known.take_if(|known| !known.is_of(route, snapshot));
            known.get_or_insert_with(|| CachedDecision::of(route, snapshot))
        })
    }
}
