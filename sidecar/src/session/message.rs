//! Defines what `ctl` and a run say to each other after the handshake: one request and its replies, as JSON lines.

use std::io;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::net::UnixStream;

#[derive(Serialize, Deserialize)]
pub enum Request {
    Describe,
    Allow { entry: String, duration: Option<Duration> },
    Deny { entry: String },
    Blocked { follow: bool },
    Policy,
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    Run(RunInfo),
    /// Any number of these come before the last reply to [`Request::Blocked`].
    Block(Block),
    /// The request succeeded. `output` is for standard output, and `notes` are for standard error.
    Done {
        output: String,
        notes: Vec<String>,
    },
    Failed(String),
}

#[derive(Serialize, Deserialize)]
pub struct RunInfo {
    pub pid: u32,
    pub command: String,
}

/// A lookup, connection or request that was blocked, or that would have been without audit mode.
#[derive(Serialize, Deserialize)]
pub struct Block {
    /// The time of day, in UTC.
    pub time: String,
    pub is_audited: bool,
    pub destination: String,
    /// What would allow it, or why nothing would.
    pub advice: String,
    /// The entry for `ctl allow`, if one allows it.
    pub entry: Option<String>,
}

/// A connection whose other end has passed the handshake.
pub struct Connection(Lines<BufReader<UnixStream>>);

impl Connection {
    pub(super) fn new(stream: UnixStream) -> Self {
        Self(BufReader::new(stream).lines())
    }

    pub async fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        self.0.get_mut().write_all(&line).await
    }

    /// Returns `None` if the other end has closed the connection. Cancelling this loses no message.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        Ok(self.0.next_line().await?.map(|line| serde_json::from_str(&line)).transpose()?)
    }
}
