//! Implements the netlink socket, and the encoding and decoding of netlink messages and attributes.

use std::io::{self, Read};
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use nix::libc;
use nix::sys::socket::{self, NetlinkAddr, sockopt};
use socket2::{Domain, Socket, Type};

const HEADER: usize = 16;
/// The size of netfilter's own header (family, version and resource id), which follows the netlink header.
const GENERIC_HEADER: usize = 4;
pub const NESTED: u16 = 0x8000;
pub const DUMP: u16 = libc::NLM_F_DUMP as u16;
const ACK: u16 = libc::NLM_F_ACK as u16;

#[derive(Clone, Copy)]
pub struct Message<'a> {
    pub kind: u16,
    pub payload: &'a [u8],
}

impl<'a> Message<'a> {
    pub fn family(&self) -> u8 {
        self.payload.first().copied().unwrap_or_default()
    }

    pub fn attributes(&self) -> Attributes<'a> {
        Attributes(self.payload.get(GENERIC_HEADER..).unwrap_or_default())
    }
}

/// Returns the messages in a datagram, up to the first malformed one.
pub fn messages(mut bytes: &[u8]) -> impl Iterator<Item = Message<'_>> {
    std::iter::from_fn(move || {
        let length = u32::from_ne_bytes(*bytes.first_chunk()?) as usize;
        let kind = u16::from_ne_bytes(*bytes.get(4..)?.first_chunk()?);
        let payload = bytes.get(HEADER..length)?;
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(Message { kind, payload })
    })
}

/// A sequence of attributes, or the value of a single attribute.
#[derive(Clone, Copy)]
pub struct Attributes<'a>(pub &'a [u8]);

impl<'a> Iterator for Attributes<'a> {
    type Item = (u16, Self);

    fn next(&mut self) -> Option<(u16, Self)> {
        let [a, b, c, d] = *self.0.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([a, b]));
        let value = self.0.get(4..length)?;
        self.0 = self.0.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((u16::from_ne_bytes([c, d]) & 0x3fff, Self(value)))
    }
}

impl<'a> Attributes<'a> {
    pub fn get(mut self, kind: u16) -> Option<Self> {
        self.find(|(found, _)| *found == kind).map(|(_, value)| value)
    }

    pub fn array<const N: usize>(self) -> Option<[u8; N]> {
        self.0.try_into().ok()
    }

    pub fn text(self) -> Option<&'a str> {
        std::ffi::CStr::from_bytes_until_nul(self.0).ok()?.to_str().ok()
    }

    pub fn address(self) -> Option<IpAddr> {
        self.array::<4>().map(IpAddr::from).or(self.array::<16>().map(IpAddr::from))
    }
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}

pub fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    push_value(&mut bytes, kind, &[value]);
    bytes
}

/// Appends an attribute whose value is the concatenation of `parts`.
pub fn push_value(bytes: &mut Vec<u8>, kind: u16, parts: &[&[u8]]) {
    push_attribute(bytes, kind, |bytes| parts.iter().for_each(|part| bytes.extend_from_slice(part)));
}

/// Appends an attribute whose value is a NUL-terminated string.
pub fn push_text(bytes: &mut Vec<u8>, kind: u16, text: &str) {
    push_value(bytes, kind, &[text.as_bytes(), &[0]]);
}

/// Appends an attribute. `fill` appends its value.
pub fn push_attribute(bytes: &mut Vec<u8>, kind: u16, fill: impl FnOnce(&mut Vec<u8>)) {
    let start = bytes.len();
    bytes.extend_from_slice(&[0; 4]);
    fill(bytes);
    let length = bytes.len() - start;
    if let Some(header) = bytes.get_mut(start..).and_then(<[u8]>::first_chunk_mut) {
        let ([a, b], [c, d]) = (u16::try_from(length).unwrap_or(u16::MAX).to_ne_bytes(), kind.to_ne_bytes());
        *header = [a, b, c, d];
    }
    bytes.resize(start + length.next_multiple_of(4), 0);
}

pub fn text_attribute(kind: u16, text: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    push_text(&mut bytes, kind, text);
    bytes
}

/// Encodes a netfilter request.
pub fn request(kind: u16, flags: u16, family: u8, resource: u16, attributes: &[Vec<u8>]) -> Vec<u8> {
    let parts: [&[u8]; 3] = [&[family, 0], &resource.to_be_bytes(), &attributes.concat()];
    message(kind, flags, &parts.concat())
}

pub fn message(kind: u16, flags: u16, payload: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    push_message(&mut bytes, kind, flags, |bytes| bytes.extend_from_slice(payload));
    bytes
}

/// Appends a message. `fill` appends its payload.
pub fn push_message(bytes: &mut Vec<u8>, kind: u16, flags: u16, fill: impl FnOnce(&mut Vec<u8>)) {
    let (start, flags) = (bytes.len(), flags | libc::NLM_F_REQUEST as u16);
    for part in [[0; 4].as_slice(), &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8]] {
        bytes.extend_from_slice(part);
    }
    fill(bytes);
    let length = u32::try_from(bytes.len() - start).unwrap_or(u32::MAX);
    if let Some(field) = bytes.get_mut(start..).and_then(<[u8]>::first_chunk_mut) {
        *field = length.to_ne_bytes();
    }
}

/// Sets whether the kernel acknowledges the message at the start of these bytes. The kernel reports errors either way.
pub fn set_acknowledged(message: &mut [u8], acknowledged: bool) {
    if let Some(flags) = message.get_mut(6..).and_then(<[u8]>::first_chunk_mut) {
        *flags = (u16::from_ne_bytes(*flags) & !ACK | if acknowledged { ACK } else { 0 }).to_ne_bytes();
    }
}

/// Opens a non-blocking netfilter socket that joins the multicast groups in the mask `groups`.
pub fn open(groups: u32) -> io::Result<Socket> {
    open_to(libc::NETLINK_NETFILTER, groups)
}

fn open_to(subsystem: i32, groups: u32) -> io::Result<Socket> {
    let socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW.nonblocking(), Some(subsystem.into()))?;
    socket::bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups))?;
    Ok(socket)
}

/// A socket for requests. The kernel handles a request during the send call, so reading the replies never blocks.
pub struct Netlink {
    socket: Socket,
    buffer: Vec<u8>,
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        Ok(Self { socket: open(0)?, buffer: vec![0; 32 << 10] })
    }

    /// Opens a socket for configuring links, addresses and routes.
    pub fn for_routing() -> io::Result<Self> {
        Ok(Self { socket: open_to(libc::NETLINK_ROUTE, 0)?, buffer: vec![0; 4 << 10] })
    }

    /// Returns the socket's netlink port, which the kernel puts in the notifications of this socket's changes.
    pub fn port(&self) -> io::Result<u32> {
        Ok(socket::getsockname::<NetlinkAddr>(self.socket.as_raw_fd())?.pid())
    }

    pub fn into_socket(self) -> Socket {
        self.socket
    }

    /// Sends one request, and checks the kernel's acknowledgement.
    pub fn command(&mut self, mut request: Vec<u8>) -> io::Result<()> {
        set_acknowledged(&mut request, true);
        self.exchange(&request, |_| {})
    }

    /// Sends requests, and calls `reply` with each reply. It returns the kernel's first error, or an error if the
    /// kernel sends nothing.
    pub fn exchange(&mut self, requests: &[u8], mut reply: impl FnMut(Message<'_>)) -> io::Result<()> {
        if requests.len() > 128 << 10
            && socket::setsockopt(&self.socket, sockopt::SndBufForce, &(requests.len() * 2)).is_err()
        {
            self.socket.set_send_buffer_size(requests.len() * 2)?;
        }
        self.socket.send(requests)?;
        let (mut answered, mut failure) = (false, None);
        loop {
            let length = match (&self.socket).read(&mut self.buffer) {
                Ok(length) => length,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                // The kernel sent more errors than fit in the socket's buffer. The first ones can still be read.
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => continue,
                Err(error) => return Err(error),
            };
            for message in messages(self.buffer.get(..length).unwrap_or_default()) {
                answered = true;
                match i32::from(message.kind) {
                    libc::NLMSG_ERROR | libc::NLMSG_DONE => {
                        let code = message.payload.first_chunk().map(|code| i32::from_ne_bytes(*code));
                        failure = failure.or(code.filter(|code| *code < 0));
                    }
                    _ => reply(message),
                }
            }
        }
        match failure {
            Some(code) => Err(io::Error::from_raw_os_error(code.saturating_neg())),
            None if answered => Ok(()),
            None => Err(io::Error::other("the kernel did not answer")),
        }
    }
}

/// Registers a socket that receives notifications with tokio. It is wrapped as a UDP socket because only `recv` is
/// needed, which works the same on every datagram socket.
pub fn into_async(socket: Socket) -> io::Result<tokio::net::UdpSocket> {
    tokio::net::UdpSocket::from_std(socket.into())
}
