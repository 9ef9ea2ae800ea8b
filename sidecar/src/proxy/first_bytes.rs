//! Reads the first bytes of a connection until they show its protocol and, for TLS, its SNI.

use std::io::{self, ErrorKind};
use std::mem::MaybeUninit;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use egress_policy::DomainName;
use tokio::io::ReadBuf;
use tokio::net::TcpStream;

use super::splice;
use crate::protocol::client_hello::{HANDSHAKE_RECORD, Hello, HelloReader};

/// A client has this long to send its ClientHello or request head.
const FIRST_BYTES_TIMEOUT: Duration = Duration::from_secs(10);
/// The maximum size of a request head or ClientHello.
pub const MAX_BYTES: usize = 32 << 10;
pub const MAX_HEADERS: usize = 128;
const READ_BYTES: usize = 4 << 10;

#[derive(Debug, PartialEq, Eq)]
pub enum FirstBytes {
    /// The client sent nothing.
    Nothing,
    /// The connection is TLS, and this is its SNI.
    Named(DomainName),
    /// A complete HTTP/1 request head has arrived.
    Http,
    /// The request has both `Content-Length` and `Transfer-Encoding`, which indicates request smuggling.
    ConflictingLengths,
    /// The connection uses another protocol or TLS without SNI, or its first message is too large or too slow.
    Unrecognized,
}

/// Classifies the connection. It also returns all bytes that were read, starting with `earlier`.
pub async fn read(client: &TcpStream, earlier: Bytes) -> (FirstBytes, Bytes) {
    let mut buffered = Buffer { bytes: earlier.into() };
    let first_bytes = match tokio::time::timeout(FIRST_BYTES_TIMEOUT, buffered.classify(client)).await {
        Ok(Ok(first_bytes)) => first_bytes,
        Ok(Err(_)) | Err(_) if buffered.bytes.is_empty() => FirstBytes::Nothing,
        Ok(Err(_)) | Err(_) => FirstBytes::Unrecognized,
    };
    (first_bytes, buffered.bytes.into())
}

struct Buffer {
    bytes: Vec<u8>,
}

impl Buffer {
    async fn classify(&mut self, client: &TcpStream) -> io::Result<FirstBytes> {
        let mut hello = HelloReader::default();
        loop {
            if let Some(first_bytes) = classify(&self.bytes, &mut hello) {
                return Ok(first_bytes);
            }
            self.fill(client).await?;
        }
    }

    /// Reads more bytes. The end of the stream is an error.
    async fn fill(&mut self, client: &TcpStream) -> io::Result<()> {
        let room = MAX_BYTES.saturating_sub(self.bytes.len());
        if room == 0 {
            return Err(ErrorKind::InvalidData.into());
        }
        loop {
            client.readable().await?;
            let mut chunk = [MaybeUninit::uninit(); READ_BYTES];
            let mut chunk = ReadBuf::uninit(&mut chunk).limit(room);
            match splice::try_receive(client, &mut chunk) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(_) => {
                    self.bytes.extend_from_slice(chunk.get_ref().filled());
                    break;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        tokio::task::coop::consume_budget().await;
        Ok(())
    }
}

/// Returns `None` until there are enough bytes to classify the connection.
fn classify(bytes: &[u8], hello: &mut HelloReader) -> Option<FirstBytes> {
    if *bytes.first()? == HANDSHAKE_RECORD {
        return match hello.read(bytes) {
            Hello::Incomplete => None,
            Hello::Named(name) => Some(FirstBytes::Named(name)),
            Hello::Nameless => Some(FirstBytes::Unrecognized),
        };
    }
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    match request.parse(bytes) {
        Ok(httparse::Status::Partial) => None,
        Ok(httparse::Status::Complete(_)) => {
            let has = |name| request.headers.iter().any(|header| header.name.eq_ignore_ascii_case(name));
            Some(if has("content-length") && has("transfer-encoding") {
                FirstBytes::ConflictingLengths
            } else {
                FirstBytes::Http
            })
        }
        Err(_) => Some(FirstBytes::Unrecognized),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn first_bytes_show_the_protocol() {
        for (text, first_bytes) in [
            ("", None),
            ("GET / HTTP/1.1|Host: a", None),
            ("GET / HTTP/1.1|Host: a||", Some(FirstBytes::Http)),
            ("POST / HTTP/1.1|Transfer-Encoding: chunked|content-length: 1||", Some(FirstBytes::ConflictingLengths)),
            ("SSH-2.0-x|", Some(FirstBytes::Unrecognized)),
            ("PRI * HTTP/2.0||SM||", Some(FirstBytes::Unrecognized)),
        ] {
            assert_eq!(
                classify(text.replace('|', "\r\n").as_bytes(), &mut HelloReader::default()),
                first_bytes,
                "{text}"
            );
        }
    }
}
