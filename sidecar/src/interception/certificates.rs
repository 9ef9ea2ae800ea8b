//! A certificate for each name that clients ask for, made when it is first wanted and again before it expires.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use egress_authority::{Authority, Issued};
use parking_lot::Mutex;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

/// Past this many, all are forgotten. One takes a tenth of a millisecond to make again.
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
        // The wall clock, which is what clients go by, and which runs on while a machine is suspended.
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
