//! Lookups over TCP.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::{Path, Progress, Server};
use crate::listener::{Pool, Slot};
use crate::protocol::{Query, Transport};

const IDLE: Duration = Duration::from_secs(10);

impl Server {
    pub async fn serve_tcp(self: Arc<Self>, pool: Arc<Pool>, listener: TcpListener) -> io::Result<()> {
        pool.serve(listener, |stream, client, slot| Arc::clone(&self).session(stream, client, slot)).await
    }

    async fn session(self: Arc<Self>, mut stream: TcpStream, client: SocketAddr, slot: Arc<Slot>) -> io::Result<()> {
        let path = Path { transport: Transport::Tcp, client, local: stream.local_addr()? };
        let (mut query, mut out) = (Query::default(), Vec::new());
        loop {
            let mut packet = vec![0; timeout(IDLE, stream.read_u16()).await??.into()];
            timeout(IDLE, stream.read_exact(&mut packet)).await??;
            slot.set_busy(true);
            match self.answer_now(&packet, &mut query, path, Instant::now(), &mut out) {
                Progress::Answered => {}
                Progress::Ignored => return Ok(()),
                Progress::Waits(wait) => Box::pin(self.answer_later(&query, wait, path, &mut out)).await,
            }
            slot.set_busy(false);
            let length = u16::try_from(out.len()).map_err(io::Error::other)?;
            timeout(IDLE, stream.write_all(&[&length.to_be_bytes(), &out[..]].concat())).await??;
        }
    }
}
