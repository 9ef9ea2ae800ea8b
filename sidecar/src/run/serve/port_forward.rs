//! `--publish` and `--host-port`: joins a port of one loopback to the same port of the other.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Bytes;
use socket2::SockRef;
use tokio::net::TcpStream;

use crate::listener::{Pool, Slot};
use crate::proxy;
use crate::run::isolate::SocketBroker;

/// Whose loopback the server is on.
#[derive(Clone)]
pub enum Side {
    Host,
    Command(Arc<SocketBroker>),
}

impl Side {
    async fn connect(&self, address: SocketAddr) -> io::Result<TcpStream> {
        match self {
            Self::Host => TcpStream::connect(address).await,
            Self::Command(broker) => broker.connect(address).await,
        }
    }
}

pub async fn serve(listener: TcpListener, side: Side, port: u16, pool: Arc<Pool>) -> io::Result<()> {
    pool.serve(listener, |client, _, slot| relay(client, side.clone(), port, slot)).await
}

async fn relay(client: TcpStream, side: Side, port: u16, slot: Arc<Slot>) -> io::Result<()> {
    // Any end but an orderly one is a reset, as it would be with nothing between.
    SockRef::from(&client).set_linger(Some(Duration::ZERO))?;
    slot.set_busy(true);
    // A server on `localhost` may have taken either family.
    let server = match side.connect((Ipv4Addr::LOCALHOST, port).into()).await {
        Ok(server) => server,
        Err(_) => side.connect((Ipv6Addr::LOCALHOST, port).into()).await?,
    };
    server.set_nodelay(true)?;
    proxy::relay(&client, Bytes::new(), &server, Bytes::new(), &slot).await?;
    SockRef::from(&client).set_linger(None)
}
