//! HTTP on hyper: every request of a connection is checked, and goes on framed anew, so no body can hide another.

mod body;
pub mod decrypted;
mod edited;
pub mod head;
mod inflate;
mod last_write;
mod link;
mod refusal;
mod secrets;
mod session;
mod stream;
mod targets;
mod websocket;
mod wire;

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;

use hyper::body::Bytes;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::admit::Refusal;
use super::opening::{MAX_BYTES, MAX_HEADERS};
use super::route::Place;
use super::screen::head_bytes;
use super::{Connection, splice, tunnel};
use crate::listener::{Load, Slot};
use session::{Next, Session};
use stream::Stream;
use wire::{ORDINARY_BYTES, Side, Wire};

pub use refusal::refuse_unread;

/// Where the requests of a connection go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    /// To the address that the client chose.
    To(Place),
    /// Each to the name in its `Host`, on this port.
    Named(u16),
    /// Each to the host that it names.
    Proxy,
}

pub enum Ending {
    Closed,
    /// The client has been told that its `CONNECT` is through. `read` is what it has sent since.
    Tunnel {
        server: TcpStream,
        place: Place,
        read: Bytes,
    },
}

/// Serves the requests that start with `read`. `server` may be connected already.
pub async fn serve(
    connection: &Arc<Connection>,
    way: Way,
    read: Bytes,
    server: Option<TcpStream>,
) -> io::Result<Ending> {
    let (session, client) = (Arc::new(Session::new(Arc::clone(connection), way, server)), &connection.client);
    connection.slot.grow(Load::Plain)?;
    let (outcome, read) = Box::pin(converse(&session, connection, read)).await;
    connection.slot.shrink(Load::Plain);
    match (outcome, session.take_next()) {
        (Ok(()), Next::Tunnel(server, place)) => return Ok(Ending::Tunnel { server, place, read }),
        (Ok(()), Next::WebSocket(server, early, passed)) => match secrets::websocket_masker(passed.as_deref()) {
            None => tunnel::carry(client, read, &server, early, &connection.slot).await?,
            masker => {
                let stream =
                    |socket, unread| Stream::new(Wire::new(socket, Arc::clone(&connection.slot), Side::Client), unread);
                Box::pin(websocket::carry(stream(Arc::clone(client), read), stream(server, early), masker)).await?;
                tunnel::part(client).await;
            }
        },
        (Ok(()), Next::LastWords(bytes)) => {
            splice::write_all(client, &bytes).await?;
            tunnel::part(client).await;
        }
        // hyper has answered a head that it could not read, and the rest are orderly ends.
        (Err(error), next) if !error.is_parse() && !matches!(next, Next::Close) => {
            tunnel::deliver(client).await;
            return Err(io::Error::other(error));
        }
        _ => {
            tunnel::close_write(client);
            session.finish().await;
            drop(session);
            connection.slot.set_busy(false);
            tunnel::linger(client).await;
        }
    }
    Ok(Ending::Closed)
}

/// Runs hyper until it is done with the client. Also returns what was read past the last request.
async fn converse(session: &Arc<Session>, connection: &Connection, read: Bytes) -> (hyper::Result<()>, Bytes) {
    let wire = Wire::new(Arc::clone(&connection.client), Arc::clone(&connection.slot), Side::Client)
        .told_of(session.closing.clone());
    let service = service_fn(|request| Box::pin(session.respond(request)));
    let mut requests =
        server_builder().half_close(true).serve_connection(TokioIo::new(Stream::of_requests(wire, read)), service);

    let mut half_close = pin!(session.pass_on_half_close());
    let outcome = loop {
        tokio::select! {
            biased;
            outcome = poll_fn(|context| requests.poll_without_shutdown(context)) => break outcome,
            () = session.server_closed() => std::pin::Pin::new(&mut requests).graceful_shutdown(),
            never = &mut half_close => match never {},
        }
    };
    let parts = requests.into_parts();
    (outcome, [parts.read_buf, parts.io.into_inner().unread].concat().into())
}

fn server_builder() -> Builder {
    let mut builder = Builder::new();
    builder.preserve_header_case(true).title_case_headers(true).auto_date_header(false);
    builder.max_buf_size(MAX_BYTES).max_headers(MAX_HEADERS).header_read_timeout(None);
    builder
}

/// hyper keeps what it took for a large head as long as the connection lasts.
fn make_room(slot: &Arc<Slot>, target: &str, headers: &hyper::HeaderMap) -> Result<(), Refusal> {
    if head_bytes(target, headers) > ORDINARY_BYTES {
        slot.grow(Load::Head).map_err(|_| Refusal::Overloaded)?;
    }
    Ok(())
}
