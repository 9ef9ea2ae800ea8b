//! Parses a client's DNS query and writes the reply. This runs for every lookup, so it does not allocate.

use std::fmt::Write;
use std::time::Instant;

use egress_policy::DomainName;
use hickory_proto::op::ResponseCode;

use super::Answer;

pub const HEADER: usize = 12;
/// The UDP payload size that the sidecar advertises. Packets of this size are not fragmented on any usual path.
pub const EDNS_SIZE: u16 = 1232;
/// An EDNS option code from the range for local use. It identifies the sidecar's own query when Docker's resolver sends
/// that back.
pub const TOKEN_OPTION: u16 = 65353;
pub const OPT: u16 = 41;
const OPT_BYTES: usize = 11;
/// The EDNS option for the Extended DNS Error `Blocked` (RFC 8914): option 15, two bytes long, with the error code 15.
const BLOCKED_OPTION: [u8; 6] = [0, 15, 0, 2, 0, 15];
pub const CLASS_IN: u16 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Udp,
    Tcp,
}

/// A domain name and a record type. The name is in lower case without a final dot, and each invalid byte is written as
/// `\DDD`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Question {
    pub name: String,
    pub kind: u16,
}

impl Question {
    pub fn is_legal(&self) -> bool {
        !self.name.contains('\\')
    }
}

#[derive(Clone, Debug, Default)]
pub struct Query {
    pub question: Question,
    /// The header and the question exactly as the client sent them, including letter case.
    echo: Vec<u8>,
    class: u16,
    edns_size: Option<u16>,
    pub token: Option<u128>,
}

/// Appends a label to a name, in the form that [`Question`] uses.
pub(super) fn push_label(name: &mut String, label: &[u8]) {
    if !name.is_empty() {
        name.push('.');
    }
    for &byte in label {
        if DomainName::allows_byte(byte) {
            name.push(byte.to_ascii_lowercase().into());
        } else {
            let _ = write!(name, "\\{byte:03}");
        }
    }
}

fn word(bytes: &[u8], offset: usize) -> Option<u16> {
    bytes.get(offset..)?.first_chunk().map(|word| u16::from_be_bytes(*word))
}

impl Query {
    /// Parses a packet into this query. An error contains the response code to reply with, or `None` if no reply should
    /// be sent.
    pub fn read(&mut self, packet: &[u8]) -> Result<(), Option<ResponseCode>> {
        let header @ [_, _, flags, _, counts @ ..] = *packet.first_chunk::<HEADER>().ok_or(None)?;
        self.echo.clear();
        self.echo.extend(header);
        self.question.name.clear();
        (self.edns_size, self.token) = (None, None);
        match (flags >> 3, counts) {
            (16.., _) => Err(None),
            (1.., _) => Err(Some(ResponseCode::NotImp)),
            (0, [0, 1, 0, 0, 0, 0, 0, additional @ (0 | 1)]) => {
                let end = self.read_question(packet).ok_or(ResponseCode::FormErr)?;
                let (question, rest) = packet.split_at_checked(end).ok_or(ResponseCode::FormErr)?;
                self.echo.extend(question.iter().skip(HEADER));
                match if additional == 1 { self.read_edns(rest) } else { Some(0) } {
                    Some(0) => Ok(()),
                    Some(_) => Err(Some(ResponseCode::BADVERS)),
                    None => Err(Some(ResponseCode::FormErr)),
                }
            }
            _ => Err(Some(ResponseCode::FormErr)),
        }
    }

    /// Parses the question, and returns the offset of its end.
    fn read_question(&mut self, packet: &[u8]) -> Option<usize> {
        let (name, mut offset) = (&mut self.question.name, HEADER);
        while let length @ 1.. = usize::from(*packet.get(offset)?) {
            // A length of 64 or more starts a compression pointer, which is invalid in the first name of a message.
            let label = packet
                .get(offset + 1..offset + 1 + length)
                .filter(|_| length < 64 && offset + 1 + length - HEADER < 255)?;
            push_label(name, label);
            offset += 1 + length;
        }
        (self.question.kind, self.class) = (word(packet, offset + 1)?, word(packet, offset + 3)?);
        Some(offset + 5)
    }

    /// Parses the OPT record, and returns its EDNS version.
    fn read_edns(&mut self, record: &[u8]) -> Option<u8> {
        let ([0, _, _, _, _, _, version, ..], rest) = record.split_first_chunk::<OPT_BYTES>()? else { return None };
        let mut options = rest.get(..word(record, 9)?.into()).filter(|_| word(record, 1) == Some(OPT))?;
        self.edns_size = word(record, 3);
        while let Some(code) = word(options, 0) {
            let (value, rest) = options.get(4..)?.split_at_checked(word(options, 2)?.into())?;
            self.token = self.token.or(value.try_into().ok().filter(|_| code == TOKEN_OPTION).map(u128::from_be_bytes));
            options = rest;
        }
        Some(*version)
    }

    /// Returns whether the query is for ordinary records of class IN, and not for a zone transfer or another meta-type.
    pub fn is_ordinary(&self) -> bool {
        self.class == CLASS_IN && !matches!(self.question.kind, 0 | OPT | 128..=254)
    }

    /// Replaces the contents of `out` with a reply that has a response code and no records.
    pub fn reply_with_code(&self, code: ResponseCode, out: &mut Vec<u8>) {
        self.start(code, [0, 0], false, out);
        self.finish(code, out);
    }

    /// Replaces the contents of `out` with the answer. If it is too large for the client, the reply has the records
    /// that fit and the truncation flag.
    pub fn reply(&self, answer: &Answer, transport: Transport, now: Instant, out: &mut Vec<u8>) {
        let limit = match transport {
            Transport::Tcp => u16::MAX,
            Transport::Udp => self.edns_size.unwrap_or(512).clamp(512, 4096),
        };
        let room = usize::from(limit).saturating_sub(self.echo.len() + self.edns_size.map_or(0, |_| OPT_BYTES));
        let (counts, truncated) = answer.records_that_fit(room);
        self.start(answer.code, counts, truncated, out);
        answer.write_records(counts, now, out);
        self.finish(answer.code, out);
    }

    /// Adds the Extended DNS Error `Blocked` to the short reply in `out`, if the client supports EDNS.
    pub fn mark_as_blocked(&self, out: &mut Vec<u8>) {
        // The reply ends with the length of its EDNS options.
        if let Some(length) = out.last_mut().filter(|_| self.edns_size.is_some()) {
            *length = BLOCKED_OPTION.len() as u8;
            out.extend(BLOCKED_OPTION);
        }
    }

    fn start(&self, code: ResponseCode, [answers, authorities]: [u16; 2], truncated: bool, out: &mut Vec<u8>) {
        out.clear();
        let Some(([id_high, id_low, flags, ..], question)) = self.echo.split_first_chunk::<HEADER>() else { return };
        // The flags mark a response, copy the client's opcode and "recursion desired", and set "recursion available".
        out.extend([*id_high, *id_low, 0x80 | flags & 0x79 | u8::from(truncated) << 1, 0x80 | code.low()]);
        let counts = [u16::from(!question.is_empty()), answers, authorities, u16::from(self.edns_size.is_some())];
        out.extend(counts.into_iter().flat_map(u16::to_be_bytes));
        out.extend_from_slice(question);
    }

    fn finish(&self, code: ResponseCode, out: &mut Vec<u8>) {
        if self.edns_size.is_some() {
            let [size_high, size_low] = EDNS_SIZE.to_be_bytes();
            out.extend([0, 0, OPT as u8, size_high, size_low, code.high(), 0, 0, 0, 0, 0]);
        }
    }
}
