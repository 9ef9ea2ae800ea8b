//! Serves DNS lookups over TCP.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::{Progress, QueryOrigin, Server};
use crate::listener::{Pool, Slot};
use crate::protocol::{Query, Transport};

const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

impl Server {
    pub async fn serve_tcp(self: Arc<Self>, pool: Arc<Pool>, listener: TcpListener) -> io::Result<()> {
        pool.serve(listener, |stream, client, slot| Arc::clone(&self).session(stream, client, slot)).await
    }

    async fn session(self: Arc<Self>, mut stream: TcpStream, client: SocketAddr, slot: Arc<Slot>) -> io::Result<()> {
        let origin = QueryOrigin { transport: Transport::Tcp, client, local: stream.local_addr()? };
        let (mut query, mut out) = (Query::default(), Vec::new());
        loop {
            let mut packet = vec![0; timeout(IDLE_TIMEOUT, stream.read_u16()).await??.into()];
            timeout(IDLE_TIMEOUT, stream.read_exact(&mut packet)).await??;
            slot.set_busy(true);
            match self.answer_now(&packet, &mut query, origin, Instant::now(), &mut out) {
                Progress::Answered => {}
                Progress::Ignored => return Ok(()),
                Progress::Waits(wait) => Box::pin(self.answer_later(&query, wait, origin, &mut out)).await,
            }
            slot.set_busy(false);
            let length = u16::try_from(out.len()).map_err(io::Error::other)?;
            timeout(IDLE_TIMEOUT, stream.write_all(&[&length.to_be_bytes(), &out[..]].concat())).await??;
        }
    }
}
