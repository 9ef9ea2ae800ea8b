//! Tells a client why it was blocked, if the policy has `explainDenials`.

use std::io;
use std::sync::Arc;

use egress_policy::DomainName;
use hyper::body::Bytes;

use super::admission::Refusal;
use super::http_message::explanation::Explanation;
use super::{Connection, decrypted};

impl Connection {
    /// Returns the explanation for a refusal that has just been logged, if the policy asks for one.
    pub(super) fn explain(&self, refusal: Refusal) -> Option<Explanation> {
        let denial = self.last_denial.lock();
        let event = denial.as_ref().filter(|_| refusal == Refusal::Blocked)?;
        let snapshot = self.policy.get();
        snapshot.explains_denials().then(|| Explanation::of(event, &snapshot.evaluator))
    }

    /// Returns whether a refused TLS connection is completed with our own certificate, so that the client can read a
    /// 403.
    pub(super) fn explains_inside_tls(&self, refusal: Refusal) -> bool {
        refusal == Refusal::Blocked
            && self.policy.get().explains_denials()
            && self.proxy.interceptor.acceptor().is_some()
    }

    /// Ends a TLS connection to `host` that was refused: with a 403 for each request, or else with an error, which
    /// resets it. `read` is the start of its ClientHello.
    pub(super) async fn refuse_tls(
        self: &Arc<Self>,
        refusal: Refusal,
        host: DomainName,
        read: Bytes,
    ) -> io::Result<()> {
        if !self.explains_inside_tls(refusal) {
            return Err(refusal.into());
        }
        // Without a route, no request on this connection can be forwarded.
        *self.route.lock() = None;
        let (mut policy, refusing_policy) = (self.policy.clone(), Arc::downgrade(&self.policy.get()));
        let replaced = async { while Arc::as_ptr(&policy.next().await) == refusing_policy.as_ptr() {} };
        tokio::select! {
            outcome = Box::pin(decrypted::serve(self, host, read, Err(refusal))) => outcome,
            // A browser opens connections in advance. Under a policy that allows the host, it must open a new one.
            () = replaced => Ok(()),
        }
    }
}
