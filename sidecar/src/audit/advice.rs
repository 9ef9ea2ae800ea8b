//! Finds the narrowest rule that would allow an event, for the summary of `run`, for `ctl`, and for the 403.

use std::net::IpAddr;

use egress_policy::advice::{Blocked, NoRule, Suggestion, narrowest_rule};
use egress_policy::{Evaluator, Port, Request};

use super::event::Event;
use crate::decision::Reason;

impl Event {
    /// Returns whether the event was blocked for lack of an allow rule. With any other reason, either a deny rule
    /// matched or the rules did not decide.
    pub fn lacks_a_rule(&self) -> bool {
        matches!(self.cause.reason(), Reason::DefaultDeny | Reason::ProtectedRange | Reason::NoHostName)
    }

    pub fn narrowest_rule(&self, evaluator: &Evaluator) -> Result<Suggestion, NoRule> {
        let request = self.method.as_deref().zip(self.path.as_deref());
        let request = request.map(|(method, path)| Request::new(method, path, self.port == Some(80)));
        let (address, port) = (self.own_address(evaluator), self.port.map(Port::tcp));
        narrowest_rule(evaluator, &Blocked::new(self.host.as_deref(), address, port, request.as_ref()))
    }

    /// Returns the event's IP address, unless its domain is blocked. Such a domain was never resolved, so the address
    /// that the client chose need not be one of its own.
    pub fn own_address(&self, evaluator: &Evaluator) -> Option<IpAddr> {
        self.address.filter(|_| self.host.as_ref().is_none_or(|host| evaluator.lookup(host).decision.verdict.passes()))
    }
}
