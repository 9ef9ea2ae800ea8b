//! Decides who may read and who may write through the API.

use std::net::IpAddr;
use std::path::Path;

use hyper::HeaderMap;
use hyper::header::AUTHORIZATION;
use ring::digest::{Digest, SHA256, digest};
use subtle::ConstantTimeEq;

use crate::errors::Fatal;
use crate::policy_manager::{PolicyStatus, Writer};
use crate::settings::TOKEN_VARIABLE;
use crate::system;

const HEADER: &str = "opensandbox-egress-auth";

/// The API token. Only its hash is stored, and comparing hashes also hides the token's length.
pub struct Token(Digest);

impl Token {
    /// Reads the token from `file` if one is given, and otherwise from the environment variable.
    pub fn load(file: Option<&Path>) -> Result<Option<Self>, Fatal> {
        let Some(path) = file else {
            return Ok(std::env::var_os(TOKEN_VARIABLE).and_then(|token| Self::of(token.as_encoded_bytes())));
        };
        let unusable = |why: String| {
            Fatal::BadInput(format!(
                "the token file {} {why}; it must contain the API token, and be readable by this user",
                path.display()
            ))
        };
        let bytes = std::fs::read(path).map_err(|error| unusable(format!("cannot be read: {error}")))?;
        Self::of(&bytes).map(Some).ok_or_else(|| unusable("is empty".to_owned()))
    }

    fn is(&self, given: &[u8]) -> bool {
        digest(&SHA256, given).as_ref().ct_eq(self.0.as_ref()).into()
    }

    fn of(bytes: &[u8]) -> Option<Self> {
        let token = bytes.trim_ascii();
        (!token.is_empty()).then(|| Self(digest(&SHA256, token)))
    }
}

/// Which clients may change the policy when no token is configured.
#[derive(Clone, Copy)]
pub enum Writers {
    Anyone,
    /// Only clients outside this network namespace may write, because the workload is inside it.
    Outsiders,
    /// No client may write. The workload is on another host, so any client could be the workload.
    NoOne,
}

pub struct Access {
    pub token: Option<Token>,
    pub writers: Writers,
}

impl Access {
    pub(super) fn is_authorized(&self, headers: &HeaderMap) -> bool {
        let Some(token) = &self.token else { return true };
        headers.get(HEADER).is_some_and(|given| token.is(given.as_bytes()))
    }

    /// Also accepts the token as a bearer token, as sandbox0's clients send it. Without a configured token, no request
    /// is authorized.
    pub(super) fn is_authorized_bearer(&self, headers: &HeaderMap) -> bool {
        let given = headers.get(AUTHORIZATION).and_then(|value| value.as_bytes().split_at_checked("Bearer ".len()));
        let given = given.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "));
        self.token
            .as_ref()
            .is_some_and(|token| given.is_some_and(|(_, given)| token.is(given)) || self.is_authorized(headers))
    }

    /// Decides whether a request that presented the token may write. The error is the message for the client.
    pub(super) fn permit_write_with_token(&self, status: &PolicyStatus) -> Result<Writer, &'static str> {
        if status.is_replicated {
            return Err(match status.is_for_cluster {
                true => "with several replicas, a write would reach only one; change the ConfigMap",
                false => "with several replicas, a write would reach only one; change the policy of each replica",
            });
        }
        Ok(Writer::WithToken)
    }

    /// Decides whether an authorized request may write. The error is the message for the client.
    pub(super) fn permit_write(&self, status: &PolicyStatus, peer: IpAddr) -> Result<Writer, &'static str> {
        match self.writers {
            _ if status.is_replicated || self.token.is_some() => self.permit_write_with_token(status),
            _ if status.compiled && status.is_for_cluster => {
                Err("a compiled policy changes through its ConfigMap, or through the API with a token")
            }
            _ if status.compiled => {
                Err("a compiled policy changes when it is compiled again, or through the API with a token")
            }
            Writers::Anyone => Ok(Writer::Unknown),
            Writers::Outsiders if !system::is_local(peer) => Ok(Writer::Unknown),
            Writers::Outsiders | Writers::NoOne => {
                Err("without a token, the workload could be the one writing; set a token, or pass --allow-local-writes")
            }
        }
    }
}
