//! Reads the kernel's list of the TCP sockets in the command's namespace.

use std::fs::File;
use std::io::{Read, Seek};
use std::net::{IpAddr, SocketAddr};

use super::tcp_socket::State;

/// One socket, as a line of `/proc/net/tcp` or `/proc/net/tcp6` describes it.
#[derive(Debug, PartialEq, Eq)]
pub struct Row {
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub state: State,
    /// The number of bytes that were written to the socket, and that its peer has not acknowledged.
    pub unsent: usize,
    /// The number of bytes that the socket has received, and that no process has read.
    pub unread: usize,
    /// This is 0 if no process has the socket open, because it has been closed or not yet accepted.
    pub inode: u64,
}

impl Row {
    fn parse(line: &str) -> Option<Self> {
        let [_, local, remote, state, queues, _, _, _, _, inode, ..] = line.split_whitespace().collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let state = State::from_number(u8::from_str_radix(state, 16).ok()?);
        let (unsent, unread) = queues.split_once(':')?;
        // The kernel counts a FIN as one more byte.
        let bytes = |hex, has_end: bool| Some(usize::from_str_radix(hex, 16).ok()?.saturating_sub(has_end.into()));
        Some(Self {
            local: socket_address(local)?,
            remote: socket_address(remote)?,
            unsent: bytes(unsent, !state.can_write())?,
            unread: bytes(unread, state == State::PeerHasFinished)?,
            state,
            inode: inode.parse().ok()?,
        })
    }
}

/// Parses an address from `/proc/net/tcp`. The IP address consists of 32-bit words, each in hexadecimal in the
/// machine's byte order.
fn socket_address(text: &str) -> Option<SocketAddr> {
    let (words, port) = text.split_once(':')?;
    let mut bytes = Vec::new();
    for start in (0..words.len()).step_by(8) {
        bytes.extend(u32::from_str_radix(words.get(start..start + 8)?, 16).ok()?.to_ne_bytes());
    }
    let ipv6 = || <[u8; 16]>::try_from(bytes.as_slice()).map(IpAddr::from);
    let address = <[u8; 4]>::try_from(bytes.as_slice()).map(IpAddr::from).or_else(|_| ipv6()).ok()?;
    Some(SocketAddr::new(address.to_canonical(), u16::from_str_radix(port, 16).ok()?))
}

/// The namespace's socket lists and counts in `/proc`, with one file of each kind for each address family. The files
/// were opened inside the namespace.
#[derive(Default)]
pub struct SocketTable {
    pub lists: Vec<File>,
    pub counts: Vec<File>,
}

fn read_anew(files: &mut [File]) -> String {
    let mut text = String::new();
    for file in files {
        let _ = file.rewind().and_then(|()| file.read_to_string(&mut text));
    }
    text
}

impl SocketTable {
    /// Returns the number of TCP sockets, including listeners. It parses lines such as `TCP6: inuse 2`.
    pub fn count(&mut self) -> usize {
        let text = read_anew(&mut self.counts);
        let lines = text.lines().filter(|line| line.starts_with("TCP"));
        lines.filter_map(|line| line.split(' ').nth(2)?.parse::<usize>().ok()).sum()
    }

    /// Returns all TCP sockets. This takes milliseconds, because the kernel scans the sockets of the whole machine.
    pub fn rows(&mut self) -> Vec<Row> {
        read_anew(&mut self.lists).lines().filter_map(Row::parse).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn kernels_own_table_shows_the_unread_bytes_without_the_end_of_the_stream() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let ends = (client.peer_addr().unwrap(), client.local_addr().unwrap());
        client.write_all(b"three").and_then(|()| client.shutdown(std::net::Shutdown::Write)).unwrap();
        let mut table = SocketTable { lists: vec![File::open("/proc/self/net/tcp").unwrap()], counts: Vec::new() };
        let is_closed = |row: &Row| (row.local, row.remote) == ends && row.state == State::PeerHasFinished;
        let row = (0..100).find_map(|_| table.rows().into_iter().find(is_closed)).unwrap();
        assert_eq!((row.unread, row.unsent, row.inode), (5, 0, 0));
    }
}
