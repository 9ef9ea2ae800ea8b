//! Relays a WebSocket through user space. This is needed when it is decrypted, or when secrets must be masked in it.

use std::io;

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::secret::WebSocketMasker;

const READ_BYTES: usize = 4 << 10;

/// Relays until the server closes, or until the client closes and the server has received the client's last bytes.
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
