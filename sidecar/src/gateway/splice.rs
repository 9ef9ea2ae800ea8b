//! Moves bytes between two sockets through a pipe, so that they are never copied into this process.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;

use hyper::body::Bytes;
use nix::fcntl::{FcntlArg, OFlag, SpliceFFlags, fcntl, splice};
use parking_lot::Mutex;
use tokio::io::Interest;
use tokio::net::TcpStream;

use crate::listener::Slot;

/// The first few pipes are this large, and are kept for reuse. Any more have the kernel's default size.
const PIPE_BYTES: usize = 1 << 20;
const KEPT_PIPES: usize = 8;
/// How much one connection moves before the others get their turn.
const TURN_BYTES: usize = 1 << 20;

/// Which side of a pump failed.
pub enum Broken {
    Source,
    Sink(ErrorKind),
}

impl Broken {
    fn sink(error: io::Error) -> Self {
        Self::Sink(error.kind())
    }
}

struct Kept {
    spare: Vec<(OwnedFd, OwnedFd)>,
    /// Those in use too.
    count: usize,
}

static KEPT: Mutex<Kept> = Mutex::new(Kept { spare: Vec::new(), count: 0 });

/// Held only while bytes are on their way, so an idle connection has none.
struct Pipe {
    ends: Option<(OwnedFd, OwnedFd)>,
    is_kept: bool,
    holding: usize,
}

impl Pipe {
    fn take() -> io::Result<Self> {
        let mut kept = KEPT.lock();
        if let Some(ends) = kept.spare.pop() {
            return Ok(Self { ends: Some(ends), is_kept: true, holding: 0 });
        }
        let (ends, is_kept) = (nix::unistd::pipe2(OFlag::O_NONBLOCK | OFlag::O_CLOEXEC)?, kept.count < KEPT_PIPES);
        if is_kept {
            kept.count += 1;
            let _ = fcntl(&ends.1, FcntlArg::F_SETPIPE_SZ(PIPE_BYTES as i32));
        }
        Ok(Self { ends: Some(ends), is_kept, holding: 0 })
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        match self.ends.take().filter(|_| self.is_kept) {
            // Bytes left in it belong to a connection that has ended, and must never reach another.
            Some(_) if self.holding > 0 => KEPT.lock().count -= 1,
            Some(ends) => KEPT.lock().spare.push(ends),
            None => {}
        }
    }
}

pub async fn write_all(stream: &TcpStream, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        stream.writable().await?;
        match stream.try_write(bytes) {
            Ok(written) => bytes = bytes.get(written..).unwrap_or_default(),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Moves `first`, and then all up to the end of `from`.
pub async fn pump(from: &TcpStream, first: Bytes, to: &TcpStream, slot: &Slot) -> Result<(), Broken> {
    write_all(to, &first).await.map_err(Broken::sink)?;
    drop(first);
    let mut this_turn = 0;
    loop {
        from.readable().await.map_err(|_| Broken::Source)?;
        let moved = match step(from, to).await? {
            None => continue,
            Some(0) => return Ok(()),
            Some(moved) => moved,
        };
        slot.touch();
        this_turn += moved.max(TURN_BYTES / 64);
        if this_turn >= TURN_BYTES {
            this_turn = 0;
            tokio::task::yield_now().await;
        }
    }
}

/// Moves what is there. `None` if nothing is yet.
async fn step(from: &TcpStream, to: &TcpStream) -> Result<Option<usize>, Broken> {
    let flags = SpliceFFlags::SPLICE_F_MOVE | SpliceFFlags::SPLICE_F_NONBLOCK;
    let Ok(mut pipe) = Pipe::take() else { return copy(from, to).await };
    let (outlet, inlet) = pipe.ends.as_ref().ok_or(Broken::Source)?;
    let moved = match from.try_io(Interest::READABLE, || Ok(splice(from, None, inlet, None, PIPE_BYTES, flags)?)) {
        Ok(moved) => moved,
        Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => {
            return copy(from, to).await;
        }
        Err(_) => return Err(Broken::Source),
    };
    pipe.holding = moved;
    while pipe.holding > 0 {
        let written = to.async_io(Interest::WRITABLE, || Ok(splice(outlet, None, to, None, pipe.holding, flags)?));
        pipe.holding -= written.await.map_err(Broken::sink)?;
    }
    Ok(Some(moved))
}

/// For a kernel that cannot splice sockets, or a process that is out of descriptors.
async fn copy(from: &TcpStream, to: &TcpStream) -> Result<Option<usize>, Broken> {
    let mut buffer = Vec::with_capacity(16 << 10);
    match from.try_read_buf(&mut buffer) {
        Ok(length) => write_all(to, &buffer).await.map(|()| Some(length)).map_err(Broken::sink),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        Err(_) => Err(Broken::Source),
    }
}
