//! Upstream's response, cut down to the question's own CNAME chain and kept ready to send.

use std::net::IpAddr;
use std::time::Instant;

use hickory_proto::op::{Message, MessageType, OpCode, ResponseCode};
use hickory_proto::rr::{DNSClass, RData, Record, RecordType};

use super::query::HEADER;

const MAX_CHAIN: usize = 16;
/// Bounds the leases that one answer can ask for.
const MAX_RECORDS: usize = 256;
const MAX_TTL: u32 = 86_400;
/// A name that did not exist may be about to.
const MAX_NEGATIVE_TTL: u32 = 300;

#[derive(Debug)]
pub struct Answer {
    pub code: ResponseCode,
    /// With IPv4-mapped addresses as IPv4.
    pub addresses: Vec<IpAddr>,
    /// The records as they follow the question, which their names point into.
    records: Box<[u8]>,
    /// For each record, where its TTL starts and where it ends.
    offsets: Box<[(u16, u16)]>,
    /// How many are answers. The rest are the authority of a negative one.
    answers: u16,
    ttl: u32,
    received: Instant,
}

impl Answer {
    /// `None` unless the response says what the name is, or that it is not.
    pub fn new(response: Message, now: Instant) -> Option<Self> {
        let code = Some(response.metadata.response_code)
            .filter(|code| matches!(code, ResponseCode::NoError | ResponseCode::NXDomain))?;
        let mut question = response.queries.into_iter().next()?;
        question.name = question.name.to_lowercase();
        let mut kept = Message::new(0, MessageType::Response, OpCode::Query);

        let (mut rest, mut owner, wanted) = (response.answers, question.name.clone(), question.query_type);
        rest.retain(|record| record.dns_class == DNSClass::IN);
        let alias = |record: &Record| match &record.data {
            RData::CNAME(target) if !matches!(wanted, RecordType::CNAME | RecordType::ANY) => Some(target.0.clone()),
            _ => None,
        };
        while let Some(at) = rest.iter().position(|record| record.name == owner && alias(record).is_some()) {
            let mut link = rest.remove(at);
            let target = alias(&link).filter(|_| kept.answers.len() < MAX_CHAIN)?;
            link.name = std::mem::replace(&mut owner, target);
            kept.answers.push(link);
        }
        let links = kept.answers.len();
        let answers =
            |record: &Record| record.name == owner && (wanted == RecordType::ANY || record.record_type() == wanted);
        for mut record in
            rest.into_iter().filter(|record| code == ResponseCode::NoError && answers(record)).take(MAX_RECORDS)
        {
            record.name = owner.clone();
            kept.answers.push(record);
        }

        let mut ceiling = MAX_TTL;
        if kept.answers.len() == links {
            kept.authorities
                .extend(response.authorities.into_iter().find(|record| record.record_type() == RecordType::SOA));
            ceiling = match kept.authorities.first().map(|record| &record.data) {
                Some(RData::SOA(soa)) => soa.minimum.min(MAX_NEGATIVE_TTL),
                _ => 0,
            };
        }
        // A TTL with its top bit set means zero.
        let ttl = kept
            .all_sections()
            .map(|record| if record.ttl >> 31 == 0 { record.ttl } else { 0 })
            .fold(ceiling, u32::min);
        let address = |record: &Record| match &record.data {
            RData::A(address) => Some(IpAddr::V4(address.0)),
            RData::AAAA(address) => Some(address.0.to_canonical()),
            _ => None,
        };
        let addresses = kept.answers.iter().filter_map(address).collect();
        let (answers, count) = (u16::try_from(kept.answers.len()).ok()?, kept.all_sections().count());
        kept.queries.push(question);
        let wire = kept.to_vec().ok()?;
        let records: Box<[u8]> = wire.get(past_name(&wire, HEADER)? + 4..)?.into();
        Some(Self { code, addresses, offsets: offsets(&records, count)?, records, answers, ttl, received: now })
    }

    /// What is left of the TTL.
    pub fn ttl(&self, now: Instant) -> u32 {
        self.ttl
            .saturating_sub(u32::try_from(now.saturating_duration_since(self.received).as_secs()).unwrap_or(u32::MAX))
    }

    pub fn is_fresh(&self, now: Instant) -> bool {
        self.ttl(now) > 0
    }

    /// The memory that this takes.
    pub fn size(&self) -> usize {
        size_of::<Self>()
            + self.records.len()
            + size_of_val(&*self.offsets)
            + self.addresses.capacity() * size_of::<IpAddr>()
    }

    /// How many answers and authorities fit in `room` bytes, and whether that leaves any out.
    pub(super) fn fitting(&self, room: usize) -> ([u16; 2], bool) {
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

fn past_name(wire: &[u8], mut at: usize) -> Option<usize> {
    loop {
        match *wire.get(at)? {
            0 => return Some(at + 1),
            0xc0.. => return Some(at + 2),
            length => at += 1 + usize::from(length),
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
