//! Issues and caches a certificate for each domain that clients ask for, and renews it before it expires.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use egress_authority::{Authority, Issued};
use parking_lot::Mutex;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

/// The cache is cleared when it has this many certificates. Issuing one again takes a tenth of a millisecond.
const CAPACITY: usize = 512;

pub struct Certificates {
    ca: Authority,
    by_host: Mutex<HashMap<String, Issued>>,
}

impl Certificates {
    pub fn new(ca: Authority) -> Self {
        Self { ca, by_host: Mutex::default() }
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        // This uses the wall clock, because clients check against it, and it keeps running while a machine is
        // suspended.
        let (host, now) = (hello.server_name()?, SystemTime::now());
        if let Some(issued) = self.by_host.lock().get(host).filter(|issued| issued.fresh.contains(&now)) {
            return Some(Arc::clone(&issued.certified));
        }
        let issued = self.ca.issue(host, now).inspect_err(|error| tracing::error!("{host}: {error}")).ok()?;
        let mut by_host = self.by_host.lock();
        if by_host.len() >= CAPACITY {
            by_host.clear();
        }
        by_host.insert(host.to_owned(), issued.clone());
        Some(issued.certified)
    }
}

impl fmt::Debug for Certificates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Certificates")
    }
}
