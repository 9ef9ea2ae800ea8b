//! What has been read from a client and not yet passed on.

use std::io::{self, ErrorKind};

use tokio::net::TcpStream;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::head::Head;
use super::splice;
use crate::listener::Slot;

/// The largest request head, chunk line or ClientHello.
const MAX_BYTES: usize = 32 << 10;
const ORDINARY_BYTES: usize = 4 << 10;
/// Only so many connections may hold more than the ordinary at once, which bounds what a flood can take.
static LARGE: Semaphore = Semaphore::const_new(256);

pub struct Inbox<'a> {
    client: &'a TcpStream,
    bytes: Vec<u8>,
    large: Option<SemaphorePermit<'static>>,
}

impl<'a> Inbox<'a> {
    pub fn new(client: &'a TcpStream) -> Self {
        Self { client, bytes: Vec::new(), large: None }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Waits for more. The end of the stream is an error.
    pub async fn fill(&mut self) -> io::Result<()> {
        if self.bytes.len() >= ORDINARY_BYTES && self.large.is_none() {
            self.large = LARGE.acquire().await.ok();
        }
        let room = if self.large.is_some() { MAX_BYTES } else { ORDINARY_BYTES }.saturating_sub(self.bytes.len());
        if room == 0 {
            return Err(ErrorKind::InvalidData.into());
        }
        loop {
            self.client.readable().await?;
            let mut chunk = [0; ORDINARY_BYTES];
            match self.client.try_read(chunk.get_mut(..room.min(ORDINARY_BYTES)).unwrap_or_default()) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(length) => {
                    self.bytes.extend(chunk.iter().take(length));
                    break;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        tokio::task::coop::consume_budget().await;
        Ok(())
    }

    pub fn consume(&mut self, length: usize) {
        self.bytes.drain(..length.min(self.bytes.len()));
        if self.bytes.len() < ORDINARY_BYTES {
            self.bytes.shrink_to_fit();
            self.large = None;
        }
    }

    pub async fn first_byte(&mut self) -> io::Result<u8> {
        loop {
            match self.bytes.first() {
                Some(byte) => return Ok(*byte),
                None => self.fill().await?,
            }
        }
    }

    /// Waits for a whole request head, and leaves its bytes in place.
    pub async fn head(&mut self) -> io::Result<Head> {
        loop {
            match Head::parse(&self.bytes).map_err(|_| ErrorKind::InvalidData)? {
                Some(head) => return Ok(head),
                None => self.fill().await?,
            }
        }
    }

    /// Takes one line, without its ending. It must end in CRLF and hold no other control character.
    pub async fn line(&mut self) -> io::Result<Vec<u8>> {
        self.first_byte().await?;
        let deadline = tokio::time::Instant::now() + super::HANDSHAKE;
        while !self.bytes.contains(&b'\n') {
            tokio::time::timeout_at(deadline, self.fill()).await??;
        }
        let line = self.bytes.split_inclusive(|byte| *byte == b'\n').next().and_then(|line| line.strip_suffix(b"\r\n"));
        let line = line
            .filter(|line| line.iter().all(|byte| *byte == b'\t' || !byte.is_ascii_control()))
            .ok_or(ErrorKind::InvalidData)?
            .to_vec();
        self.consume(line.len() + 2);
        Ok(line)
    }

    /// Passes on exactly `length` bytes, or all up to the end of the stream.
    pub async fn forward(&mut self, server: &TcpStream, length: Option<u64>, slot: &Slot) -> io::Result<()> {
        let held = length
            .and_then(|length| usize::try_from(length).ok())
            .map_or(self.bytes.len(), |length| length.min(self.bytes.len()));
        splice::write_all(server, self.bytes.get(..held).unwrap_or_default()).await?;
        self.consume(held);
        splice::pump(self.client, server, length.map(|length| length - held as u64), slot).await
    }
}
