//! Stores a DNS answer in encoded form, so that replies can be written quickly.

use std::net::IpAddr;
use std::time::Instant;

use hickory_proto::op::{Message, MessageType, OpCode, ResponseCode};

use super::CnameChain;
use super::dns_query::HEADER;

#[derive(Debug)]
pub struct Answer {
    pub code: ResponseCode,
    /// The IP addresses in the answer. IPv4-mapped IPv6 addresses are converted to IPv4.
    pub addresses: Vec<IpAddr>,
    /// The targets of the CNAME chain, in order.
    pub aliases: Vec<String>,
    without_ech: Option<Box<Self>>,
    /// The encoded records. They must directly follow the question, because their compressed names point into it.
    records: Box<[u8]>,
    /// For each record, the offset of its TTL and the offset of its end.
    offsets: Box<[(u16, u16)]>,
    /// The number of records in the answer section. The remaining records are the authority section of a negative
    /// answer.
    answers: u16,
    ttl: u32,
    received: Instant,
}

impl Answer {
    /// Encodes a chain. Returns `None` if it does not fit in a DNS message.
    pub fn new(chain: CnameChain, now: Instant) -> Option<Self> {
        let without_ech = match chain.without_ech() {
            Some(stripped) => Some(Box::new(Self::new(stripped, now)?)),
            None => None,
        };
        let (code, ttl, aliases) = (chain.code, chain.ttl(), chain.aliases());
        let addresses = chain.records.iter().filter_map(|record| record.data.ip_addr());
        let addresses = addresses.map(|address| address.to_canonical()).collect();

        let answers = u16::try_from(chain.links.len() + chain.records.len()).ok()?;
        let count = usize::from(answers) + usize::from(chain.soa.is_some());
        let records = encode(chain)?;
        let offsets = offsets(&records, count)?;
        Some(Self { code, addresses, aliases, without_ech, records, offsets, answers, ttl, received: now })
    }

    /// Builds an answer that did not come from a resolver. It has one IP address, or says that there is no record of
    /// the requested type.
    pub fn of_address(address: Option<IpAddr>, ttl: u32, now: Instant) -> Self {
        let records = address_records(address.into_iter());
        let answers = u16::from(address.is_some());
        Self {
            code: ResponseCode::NoError,
            addresses: Vec::from_iter(address),
            aliases: Vec::new(),
            without_ech: None,
            offsets: offsets(&records, answers.into()).unwrap_or_default(),
            records,
            answers,
            ttl,
            received: now,
        }
    }

    /// Returns this answer without its ECH keys, which would let a client encrypt the SNI, or `None` if it has no such
    /// keys.
    pub fn without_ech(&self) -> Option<&Self> {
        self.without_ech.as_deref()
    }

    /// Returns the remaining TTL.
    pub fn ttl(&self, now: Instant) -> u32 {
        self.ttl
            .saturating_sub(u32::try_from(now.saturating_duration_since(self.received).as_secs()).unwrap_or(u32::MAX))
    }

    pub fn is_fresh(&self, now: Instant) -> bool {
        self.ttl(now) > 0
    }

    /// Estimates the memory that the answer uses.
    pub fn size(&self) -> usize {
        size_of::<Self>()
            + self.records.len()
            + size_of_val(&*self.offsets)
            + self.addresses.capacity() * size_of::<IpAddr>()
            + self.aliases.iter().map(|name| size_of::<String>() + name.len()).sum::<usize>()
            + self.without_ech().map_or(0, Self::size)
    }

    /// Returns how many answer and authority records fit in `room` bytes, and whether any record does not fit.
    pub(super) fn records_that_fit(&self, room: usize) -> ([u16; 2], bool) {
        let count = self.offsets.partition_point(|(_, end)| usize::from(*end) <= room);
        let fit = u16::try_from(count).unwrap_or_default();
        ([fit.min(self.answers), fit.saturating_sub(self.answers)], count < self.offsets.len())
    }

    pub(super) fn write_records(&self, [answers, authorities]: [u16; 2], now: Instant, out: &mut Vec<u8>) {
        let (ttl, mut start) = (self.ttl(now).to_be_bytes(), 0);
        for &(ttl_at, end) in self.offsets.iter().take((answers + authorities).into()) {
            let (ttl_at, end) = (usize::from(ttl_at), usize::from(end));
            out.extend_from_slice(self.records.get(start..ttl_at).unwrap_or_default());
            out.extend(ttl);
            out.extend_from_slice(self.records.get(ttl_at + 4..end).unwrap_or_default());
            start = end;
        }
    }
}

/// Encodes a chain's records as they appear after its question.
fn encode(chain: CnameChain) -> Option<Box<[u8]>> {
    let addresses = || chain.records.iter().filter_map(|record| record.data.ip_addr());
    // Plain address records have no names to compress, so they skip the general encoder.
    if chain.links.is_empty() && chain.soa.is_none() && addresses().count() == chain.records.len() {
        return Some(address_records(addresses()));
    }
    let mut message = Message::new(0, MessageType::Response, OpCode::Query);
    message.queries.push(chain.question);
    message.answers.extend(chain.links.into_iter().chain(chain.records));
    message.authorities.extend(chain.soa);
    let wire = message.to_vec().ok()?;
    wire.get(past_name(&wire, HEADER)? + 4..).map(Box::from)
}

fn address_records(addresses: impl Iterator<Item = IpAddr>) -> Box<[u8]> {
    let mut records = Vec::new();
    // The owner name is a pointer to the question. The class is IN, and the TTL is filled in for each reply.
    let mut push = |kind: u8, data: &[u8]| {
        records.reserve(12 + data.len());
        records.extend_from_slice(&[0xc0, HEADER as u8, 0, kind, 0, 1, 0, 0, 0, 0, 0, data.len() as u8]);
        records.extend_from_slice(data);
    };
    for address in addresses {
        match address {
            IpAddr::V4(address) => push(1, &address.octets()),
            IpAddr::V6(address) => push(28, &address.octets()),
        }
    }
    records.into()
}

fn past_name(wire: &[u8], mut offset: usize) -> Option<usize> {
    loop {
        match *wire.get(offset)? {
            0 => return Some(offset + 1),
            0xc0.. => return Some(offset + 2),
            length => offset += 1 + usize::from(length),
        }
    }
}

fn offsets(records: &[u8], count: usize) -> Option<Box<[(u16, u16)]>> {
    let mut end = 0;
    let next = |_| {
        let ttl_at = past_name(records, end)? + 4;
        end = ttl_at + 6 + usize::from(u16::from_be_bytes(*records.get(ttl_at + 4..)?.first_chunk()?));
        Some((u16::try_from(ttl_at).ok()?, u16::try_from(end).ok().filter(|_| end <= records.len())?))
    };
    (0..count).map(next).collect()
}
