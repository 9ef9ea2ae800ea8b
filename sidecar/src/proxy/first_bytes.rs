//! Reads the first bytes of a connection, until they show what it is.

use std::io::{self, ErrorKind};
use std::mem::MaybeUninit;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use egress_policy::DomainName;
use tokio::io::ReadBuf;
use tokio::net::TcpStream;

use super::splice;
use crate::protocol::client_hello::{HANDSHAKE_RECORD, Hello, HelloReader};

/// How long a client has to say where it is going.
const PATIENCE: Duration = Duration::from_secs(10);
/// The largest request head or ClientHello.
pub const MAX_BYTES: usize = 32 << 10;
pub const MAX_HEADERS: usize = 128;
const READ_BYTES: usize = 4 << 10;

#[derive(Debug, PartialEq, Eq)]
pub enum Opening {
    /// The client left without a byte.
    Nothing,
    /// The name that it is for, as a TLS hello gives it.
    Named(DomainName),
    /// A whole HTTP/1 request head.
    Http,
    /// One that gives its body both a length and chunks, which only an attempt at smuggling does.
    TwoLengths,
    /// Another protocol, TLS with no name, or too much or too slow.
    Unreadable,
}

/// Also returns all that has been read, which starts with `earlier`.
pub async fn read(client: &TcpStream, earlier: Bytes) -> (Opening, Bytes) {
    let mut inbox = Inbox { bytes: earlier.into() };
    let opening = match tokio::time::timeout(PATIENCE, inbox.classify(client)).await {
        Ok(Ok(opening)) => opening,
        Ok(Err(_)) | Err(_) if inbox.bytes.is_empty() => Opening::Nothing,
        Ok(Err(_)) | Err(_) => Opening::Unreadable,
    };
    (opening, inbox.bytes.into())
}

struct Inbox {
    bytes: Vec<u8>,
}

impl Inbox {
    async fn classify(&mut self, client: &TcpStream) -> io::Result<Opening> {
        let mut hello = HelloReader::default();
        loop {
            if let Some(opening) = classify(&self.bytes, &mut hello) {
                return Ok(opening);
            }
            self.fill(client).await?;
        }
    }

    /// Waits for more. The end of the stream is an error.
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

/// `None` until there are enough bytes to tell.
fn classify(bytes: &[u8], hello: &mut HelloReader) -> Option<Opening> {
    if *bytes.first()? == HANDSHAKE_RECORD {
        return match hello.read(bytes) {
            Hello::Incomplete => None,
            Hello::Named(name) => Some(Opening::Named(name)),
            Hello::Nameless => Some(Opening::Unreadable),
        };
    }
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    match request.parse(bytes) {
        Ok(httparse::Status::Partial) => None,
        Ok(httparse::Status::Complete(_)) => {
            let has = |name| request.headers.iter().any(|header| header.name.eq_ignore_ascii_case(name));
            Some(if has("content-length") && has("transfer-encoding") { Opening::TwoLengths } else { Opening::Http })
        }
        Err(_) => Some(Opening::Unreadable),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn first_bytes_show_the_protocol() {
        for (text, opening) in [
            ("", None),
            ("GET / HTTP/1.1|Host: a", None),
            ("GET / HTTP/1.1|Host: a||", Some(Opening::Http)),
            ("POST / HTTP/1.1|Transfer-Encoding: chunked|content-length: 1||", Some(Opening::TwoLengths)),
            ("SSH-2.0-x|", Some(Opening::Unreadable)),
            ("PRI * HTTP/2.0||SM||", Some(Opening::Unreadable)),
        ] {
            assert_eq!(classify(text.replace('|', "\r\n").as_bytes(), &mut HelloReader::default()), opening, "{text}");
        }
    }
}
