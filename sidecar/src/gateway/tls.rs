//! Reads the server name from a ClientHello, however it is split. Nothing is decrypted or answered.

use std::io::{self, ErrorKind};

use egress_policy::DomainName;
use rustls::server::Acceptor;

use super::inbox::Inbox;

/// The first byte of a TLS connection.
pub const HANDSHAKE_RECORD: u8 = 22;

/// Leaves the bytes in the inbox, for the server.
pub async fn server_name(inbox: &mut Inbox<'_>) -> io::Result<Option<DomainName>> {
    let (mut acceptor, mut fed) = (Box::new(Acceptor::default()), 0);
    loop {
        match inbox.bytes().get(fed..).filter(|rest| !rest.is_empty()) {
            Some(mut rest) => {
                fed += Some(acceptor.read_tls(&mut rest)?).filter(|taken| *taken > 0).ok_or(ErrorKind::InvalidData)?
            }
            None => inbox.fill().await?,
        }
        if let Some(accepted) = acceptor.accept().map_err(|_| ErrorKind::InvalidData)? {
            return Ok(accepted.client_hello().server_name().and_then(|name| name.parse().ok()));
        }
    }
}
