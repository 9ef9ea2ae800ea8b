//! Plain HTTP: checks every request of a connection, and passes the responses back unread.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::head::{Body, Head, chunk_size};
use super::inbox::Inbox;
use super::route::Refusal;
use super::{Connection, HANDSHAKE, splice};

/// How long a server that is being left may be silent before its responses count as complete.
const PARTING: Duration = Duration::from_secs(1);

/// Why the requests to one server have stopped.
enum Stop {
    ClientDone,
    Refused(Refusal),
    /// This request needs another connection.
    Elsewhere(Head),
}

impl Connection {
    /// Serves `head` and the requests after it: to one `address` that the client chose, or else as a proxy.
    pub(super) async fn requests(
        &self,
        inbox: &mut Inbox<'_>,
        mut head: Head,
        address: Option<SocketAddr>,
        mut spare: Option<TcpStream>,
    ) -> io::Result<()> {
        loop {
            let server = match self.open(&head, address, spare.take()).await {
                Ok(server) => server,
                Err(refusal) => return self.refuse(refusal).await,
            };
            let (websocket, target) = (head.websocket, head.proxy_target.clone());
            let mut first = Some(head);
            // An upgrade gets a new connection, so the first bytes back can only be the response to it.
            if let Some(head) = first.take_if(|_| websocket) {
                self.send(inbox, &head, &server, address.is_none()).await?;
                if self.is_switching(&server).await? {
                    return self.tunnel(inbox, &server).await;
                }
            }
            let mut up = pin!(async {
                if let Some(head) = first {
                    self.send(inbox, &head, &server, address.is_none()).await?;
                }
                self.follow(inbox, &server, address, target).await
            });
            let mut down = pin!(splice::pump(&server, &self.client, None, &self.slot));
            let stop = tokio::select! {
                // A server may refuse a body and close. Its response must still get through.
                stop = &mut up => stop.unwrap_or(Stop::ClientDone),
                ended = &mut down => {
                    ended?;
                    splice::close_write(&self.client);
                    self.until_silent(up).await;
                    return Ok(());
                }
            };
            splice::close_write(&server);
            match stop {
                Stop::ClientDone => return down.await,
                Stop::Refused(refusal) => {
                    self.until_silent(down).await;
                    return self.refuse(refusal).await;
                }
                Stop::Elsewhere(next) => {
                    self.until_silent(down).await;
                    head = next;
                }
            }
        }
    }

    async fn open(
        &self,
        head: &Head,
        address: Option<SocketAddr>,
        spare: Option<TcpStream>,
    ) -> Result<TcpStream, Refusal> {
        let Some(address) = address else {
            // A tunnel can only be a connection's first request.
            return if head.method == "CONNECT" {
                Err(Refusal::Malformed)
            } else {
                self.admit_and_dial(head).await.map(|(server, _)| server)
            };
        };
        self.admit_at(head.name.clone(), address, Some(&head.method)).await?;
        match spare {
            Some(server) => Ok(server),
            None => self.sidecar.dial(address).await.map_err(|_| Refusal::Unreachable),
        }
    }

    /// Checks and sends the requests that follow the first, for as long as they can go to the same server.
    async fn follow(
        &self,
        inbox: &mut Inbox<'_>,
        server: &TcpStream,
        address: Option<SocketAddr>,
        target: Option<(egress_policy::Host, u16)>,
    ) -> io::Result<Stop> {
        loop {
            inbox.first_byte().await?;
            let head = match timeout(HANDSHAKE, inbox.head()).await? {
                Ok(head) => head,
                Err(error) if error.kind() == ErrorKind::InvalidData => return Ok(Stop::Refused(Refusal::Malformed)),
                Err(error) => return Err(error),
            };
            let admitted = match address {
                _ if head.websocket => return Ok(Stop::Elsewhere(head)),
                Some(address) => self.admit_at(head.name.clone(), address, Some(&head.method)).await,
                None if head.proxy_target == target && head.method != "CONNECT" => self.admit_again(&head.method),
                None => return Ok(Stop::Elsewhere(head)),
            };
            match admitted {
                Ok(()) => self.send(inbox, &head, server, address.is_none()).await?,
                Err(refusal) => return Ok(Stop::Refused(refusal)),
            }
        }
    }

    async fn send(&self, inbox: &mut Inbox<'_>, head: &Head, server: &TcpStream, proxied: bool) -> io::Result<()> {
        splice::write_all(server, &head.outgoing(inbox.bytes(), proxied).ok_or(ErrorKind::InvalidData)?).await?;
        inbox.consume(head.length);
        if let Body::Length(length) = head.body {
            return inbox.forward(server, Some(length), &self.slot).await;
        }
        let pass = async |line: Vec<u8>| splice::write_all(server, &[&line[..], b"\r\n"].concat()).await;
        loop {
            let line = inbox.line().await?;
            let size = chunk_size(&line).ok_or(ErrorKind::InvalidData)?;
            pass(line).await?;
            if size == 0 {
                break;
            }
            inbox.forward(server, Some(size), &self.slot).await?;
            pass(Some(inbox.line().await?).filter(Vec::is_empty).ok_or(ErrorKind::InvalidData)?).await?;
        }
        // Trailers. One that a server could take for a request line, or for the host, is not passed.
        loop {
            let line = inbox.line().await?;
            let name = line.split(|byte| *byte == b':').next().unwrap_or_default();
            if !name.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'-')
                || name.eq_ignore_ascii_case(b"host")
            {
                return Err(ErrorKind::InvalidData.into());
            }
            let last = line.is_empty();
            pass(line).await?;
            if last {
                return Ok(());
            }
        }
    }

    /// Passes on the start of a response, and says whether it is `101 Switching Protocols`.
    async fn is_switching(&self, server: &TcpStream) -> io::Result<bool> {
        const SWITCHING: &[u8; 13] = b"HTTP/1.1 101 ";
        let (mut start, mut filled) = ([0; SWITCHING.len()], 0);
        while let Some(rest @ [_, ..]) = start.get_mut(filled..) {
            match server
                .async_io(Interest::READABLE, || io::Read::read(&mut &*socket2::SockRef::from(server), rest))
                .await?
            {
                0 => break,
                length => filled += length,
            }
        }
        splice::write_all(&self.client, start.get(..filled).unwrap_or_default()).await?;
        Ok(start == *SWITCHING)
    }

    async fn until_silent(&self, mut work: impl Future + Unpin) {
        while timeout(PARTING, &mut work).await.is_err() && self.slot.silence() < PARTING {}
    }

    pub(super) async fn refuse(&self, refusal: Refusal) -> io::Result<()> {
        let (status, body) = match refusal {
            Refusal::Blocked => ("403 Egress blocked by policy", "Egress blocked by policy"),
            Refusal::Malformed => ("400 Bad Request", "Not a request that the egress gateway can check"),
            Refusal::Unreachable => ("502 Bad Gateway", "The host does not resolve, or does not answer"),
        };
        self.slot.set_busy(false);
        let response = format!(
            "HTTP/1.1 {status}\r\nContent-Type: text/plain\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}",
            body.len()
        );
        splice::write_all(&self.client, response.as_bytes()).await?;
        splice::close_write(&self.client);
        // Closing with the request's body unread would reset the connection before the client reads this.
        let mut rest = Inbox::new(&self.client);
        let discard = async {
            while rest.fill().await.is_ok() {
                rest.consume(usize::MAX);
            }
        };
        let _ = timeout(PARTING, discard).await;
        Ok(())
    }
}
