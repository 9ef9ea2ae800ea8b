//! Carries a WebSocket that cannot be spliced: it is decrypted, or a secret must be kept out of it.

use std::io;

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::secret::WebSocketMasker;

const READ_BYTES: usize = 4 << 10;

/// It lasts until the server ends, or until the client does and the server has had its last bytes.
pub async fn relay(
    client: impl AsyncRead + AsyncWrite,
    server: impl AsyncRead + AsyncWrite,
    masker: Option<WebSocketMasker>,
) -> io::Result<()> {
    let ((from_client, to_client), (from_server, to_server)) = (tokio::io::split(client), tokio::io::split(server));
    tokio::select! {
        ended = forward(from_client, to_server, None) => ended,
        ended = forward(from_server, to_client, masker) => ended,
    }
}

async fn forward(
    mut source: impl AsyncRead + Unpin,
    mut sink: impl AsyncWrite + Unpin,
    mut masker: Option<WebSocketMasker>,
) -> io::Result<()> {
    let mut buffer = BytesMut::new();
    loop {
        buffer.reserve(READ_BYTES);
        let is_last = source.read_buf(&mut buffer).await? == 0;
        let bytes = match &mut masker {
            Some(masker) => masker.push(buffer.split().freeze())?.into(),
            None => buffer.split().freeze(),
        };
        sink.write_all(&bytes).await?;
        if is_last {
            return sink.shutdown().await;
        }
        sink.flush().await?;
    }
}
