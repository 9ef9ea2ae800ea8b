//! Implements `--publish` and `--host-port`, which forward a port between the host's loopback and the command's.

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

/// Says on which side's loopback the server listens.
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
    // Unless the connection ends normally, it is reset, as it would be without forwarding.
    SockRef::from(&client).set_linger(Some(Duration::ZERO))?;
    slot.set_busy(true);
    // A server that listens on `localhost` may have bound either IPv4 or IPv6.
    let server = match side.connect((Ipv4Addr::LOCALHOST, port).into()).await {
        Ok(server) => server,
        Err(_) => side.connect((Ipv6Addr::LOCALHOST, port).into()).await?,
    };
    server.set_nodelay(true)?;
    proxy::relay(&client, Bytes::new(), &server, Bytes::new(), &slot).await?;
    SockRef::from(&client).set_linger(None)
}
