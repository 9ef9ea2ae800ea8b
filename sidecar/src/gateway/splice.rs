//! Moves bytes between two sockets through a pipe, so that they are never copied into this process.

use std::cell::{Cell, RefCell};
use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::OwnedFd;

use nix::fcntl::{FcntlArg, OFlag, SpliceFFlags, fcntl, splice};
use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::TcpStream;

use crate::listener::Slot;

/// The first few pipes are this large, and are kept for reuse. Any more have the kernel's default size.
const PIPE_BYTES: usize = 1 << 20;
const KEPT_PIPES: usize = 8;
/// How much one connection moves before the others, and DNS, get their turn.
const TURN_BYTES: usize = 1 << 20;

thread_local! {
    static SPARE: RefCell<Vec<(OwnedFd, OwnedFd)>> = const { RefCell::new(Vec::new()) };
    static KEPT: Cell<usize> = const { Cell::new(0) };
}

/// Held only while bytes are on their way, so an idle connection has none.
struct Pipe {
    ends: Option<(OwnedFd, OwnedFd)>,
    kept: bool,
    holding: usize,
}

impl Pipe {
    fn take() -> io::Result<Self> {
        if let Some(ends) = SPARE.with_borrow_mut(Vec::pop) {
            return Ok(Self { ends: Some(ends), kept: true, holding: 0 });
        }
        let (ends, kept) = (nix::unistd::pipe2(OFlag::O_NONBLOCK | OFlag::O_CLOEXEC)?, KEPT.get() < KEPT_PIPES);
        if kept {
            KEPT.set(KEPT.get() + 1);
            let _ = fcntl(&ends.1, FcntlArg::F_SETPIPE_SZ(PIPE_BYTES as i32));
        }
        Ok(Self { ends: Some(ends), kept, holding: 0 })
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        match self.ends.take().filter(|_| self.kept) {
            // Bytes left in it belong to a connection that has ended, and must never reach another.
            Some(_) if self.holding > 0 => KEPT.set(KEPT.get() - 1),
            Some(ends) => SPARE.with_borrow_mut(|spare| spare.push(ends)),
            None => {}
        }
    }
}

pub fn close_write(stream: &TcpStream) {
    let _ = SockRef::from(stream).shutdown(Shutdown::Write);
}

pub async fn write_all(stream: &TcpStream, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        let written = stream.async_io(Interest::WRITABLE, || SockRef::from(stream).send(bytes)).await?;
        bytes = bytes.get(written..).unwrap_or_default();
    }
    Ok(())
}

/// Moves exactly `length` bytes, or all up to the end of `from`.
pub async fn pump(from: &TcpStream, to: &TcpStream, mut length: Option<u64>, slot: &Slot) -> io::Result<()> {
    let mut this_turn = 0;
    while length != Some(0) {
        from.readable().await?;
        let most =
            length.and_then(|length| usize::try_from(length).ok()).map_or(PIPE_BYTES, |length| length.min(PIPE_BYTES));
        let moved = match step(from, to, most).await {
            Ok(0) => return if length.is_none() { Ok(()) } else { Err(ErrorKind::UnexpectedEof.into()) },
            Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
            moved => moved?,
        };
        slot.touch();
        length = length.map(|length| length - moved as u64);
        this_turn += moved.max(TURN_BYTES / 64);
        if this_turn >= TURN_BYTES {
            this_turn = 0;
            tokio::task::yield_now().await;
        }
    }
    Ok(())
}

/// Moves what is there, up to `most` bytes.
async fn step(from: &TcpStream, to: &TcpStream, most: usize) -> io::Result<usize> {
    let (mut pipe, flags) = (Pipe::take()?, SpliceFFlags::SPLICE_F_MOVE | SpliceFFlags::SPLICE_F_NONBLOCK);
    let (outlet, inlet) = pipe.ends.as_ref().ok_or(ErrorKind::BrokenPipe)?;
    let moved = match from.try_io(Interest::READABLE, || Ok(splice(from, None, inlet, None, most, flags)?)) {
        // A kernel that cannot splice sockets.
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => {
            let mut buffer = vec![0; most.min(16 << 10)];
            let length = from.try_read(&mut buffer)?;
            return write_all(to, buffer.get(..length).unwrap_or_default()).await.map(|()| length);
        }
        moved => moved?,
    };
    pipe.holding = moved;
    while pipe.holding > 0 {
        pipe.holding -=
            to.async_io(Interest::WRITABLE, || Ok(splice(outlet, None, to, None, pipe.holding, flags)?)).await?;
    }
    Ok(moved)
}
