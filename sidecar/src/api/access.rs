//! Who may read and write through the API.

use std::net::IpAddr;

use hyper::HeaderMap;
use ring::digest::{Digest, SHA256, digest};
use subtle::ConstantTimeEq;

use crate::cli::Fatal;
use crate::settings::{Mode, Settings, TOKEN_VARIABLE};
use crate::{Sidecar, host};

const HEADER: &str = "opensandbox-egress-auth";

/// Only the token's hash is kept. Comparing hashes hides its length too.
pub struct Token(Digest);

impl Token {
    pub fn load(settings: &Settings) -> Result<Option<Self>, Fatal> {
        let of = |bytes: &[u8]| {
            Some(bytes.trim_ascii()).filter(|token| !token.is_empty()).map(|token| Self(digest(&SHA256, token)))
        };
        let Some(path) = &settings.token_file else {
            return Ok(std::env::var_os(TOKEN_VARIABLE).and_then(|token| of(token.as_encoded_bytes())));
        };
        let unusable = |why: String| {
            Fatal::BadInput(format!(
                "the token file {} {why}; put the token in it, readable by this user",
                path.display()
            ))
        };
        let bytes = std::fs::read(path).map_err(|error| unusable(format!("cannot be read: {error}")))?;
        of(&bytes).map(Some).ok_or_else(|| unusable("is empty".to_owned()))
    }

    pub fn admits(&self, headers: &HeaderMap) -> bool {
        headers
            .get(HEADER)
            .is_some_and(|given| digest(&SHA256, given.as_bytes()).as_ref().ct_eq(self.0.as_ref()).into())
    }
}

/// Why a write from this peer is refused although it needed no token.
pub fn refuses_write(sidecar: &Sidecar, peer: IpAddr) -> Option<&'static str> {
    if sidecar.token.is_some() {
        None
    } else if sidecar.status.borrow().compiled {
        Some("a compiled policy changes through its ConfigMap, or through the API with a token")
    } else if !sidecar.settings.allow_local_writes && (sidecar.mode == Mode::Proxy || host::is_local(peer)) {
        // The workload of a proxy is on another host, so there every peer may be the workload.
        Some("without a token, the workload could be the one writing; set a token, or pass --allow-local-writes")
    } else {
        None
    }
}
