//! Reduces a resolver's response to the question's own CNAME chain and the records at the end of that chain.

use hickory_proto::op::{self, Message, ResponseCode};
use hickory_proto::rr::rdata::svcb::{SvcParamKey, SvcParamValue};
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};

use super::dns_query::{Question, push_label};

const MAX_LINKS: usize = 16;
/// This limits the number of leases that one answer can create.
const MAX_RECORDS: usize = 256;
const MAX_TTL: u32 = 86_400;
/// Negative answers are cached only briefly, because the name may be about to be created.
const MAX_NEGATIVE_TTL: u32 = 300;

#[derive(Clone, Debug)]
pub struct CnameChain {
    pub(super) question: op::Query,
    pub(super) code: ResponseCode,
    pub(super) links: Vec<Record>,
    /// The records of the requested type for the name at the end of the chain.
    pub(super) records: Vec<Record>,
    /// The SOA record, which says how long a negative answer may be cached.
    pub(super) soa: Option<Record>,
    end: Name,
    max_ttl: u32,
}

fn target(record: &Record) -> Option<&Name> {
    match &record.data {
        RData::CNAME(target) => Some(&target.0),
        _ => None,
    }
}

fn text(name: &Name) -> String {
    let mut text = String::new();
    name.iter().for_each(|label| push_label(&mut text, label));
    text
}

impl CnameChain {
    /// Extracts the chain. Returns `None` if the response is neither an answer nor NXDOMAIN, or if the chain is too
    /// long.
    pub fn of(response: Message) -> Option<Self> {
        let code = response.metadata.response_code;
        if !matches!(code, ResponseCode::NoError | ResponseCode::NXDomain) {
            return None;
        }
        let mut question = response.queries.into_iter().next()?;
        question.name = question.name.to_lowercase();
        let wanted = question.query_type;

        let (mut rest, mut end, mut links) = (response.answers, question.name.clone(), Vec::new());
        rest.retain(|record| record.dns_class == DNSClass::IN);
        while !matches!(wanted, RecordType::CNAME | RecordType::ANY)
            && let Some(index) = rest.iter().position(|record| target(record).is_some() && record.name == end)
        {
            if links.len() == MAX_LINKS {
                return None;
            }
            let mut link = rest.remove(index);
            link.name = end;
            end = target(&link)?.clone();
            links.push(link);
        }

        let is_wanted = |record: &Record| wanted == RecordType::ANY || record.record_type() == wanted;
        rest.retain(|record| code == ResponseCode::NoError && record.name == end && is_wanted(record));
        rest.truncate(MAX_RECORDS);
        rest.iter_mut().for_each(|record| record.name = end.clone());
        let is_soa = |record: &Record| record.record_type() == RecordType::SOA;
        let soa = if rest.is_empty() { response.authorities.into_iter().find(is_soa) } else { None };
        Some(Self { question, code, links, records: rest, soa, end, max_ttl: MAX_TTL })
    }

    /// Returns the targets of the CNAME chain, in order.
    pub fn aliases(&self) -> Vec<String> {
        self.links.iter().chain(&self.records).filter_map(target).map(text).collect()
    }

    /// Returns the question that remains to be asked, if the resolver stopped at a CNAME and said nothing about its
    /// target.
    pub fn unresolved_alias(&self) -> Option<Question> {
        let is_settled = self.code != ResponseCode::NoError
            || !self.records.is_empty()
            || self.soa.as_ref().is_some_and(|soa| soa.name.zone_of(&self.end));
        let is_loop = self.links.iter().any(|link| link.name == self.end);
        if is_settled || is_loop || self.links.is_empty() || self.links.len() >= MAX_LINKS {
            return None;
        }
        Some(Question { name: text(&self.end), kind: self.question.query_type.into() }).filter(Question::is_legal)
    }

    /// Appends the answer to [`Self::unresolved_alias`]. Returns whether it added CNAME records, in which case another
    /// alias may be unresolved.
    pub fn continue_with(&mut self, rest: Self) -> bool {
        if self.links.len() + rest.links.len() > MAX_LINKS {
            return false;
        }
        let grew = !rest.links.is_empty();
        self.links.extend(rest.links);
        (self.code, self.records, self.soa, self.end) = (rest.code, rest.records, rest.soa, rest.end);
        self.limit_ttl(rest.max_ttl);
        grew
    }

    pub fn has_records(&self) -> bool {
        !self.records.is_empty()
    }

    pub fn limit_ttl(&mut self, seconds: u32) {
        self.max_ttl = self.max_ttl.min(seconds);
    }

    pub(super) fn ttl(&self) -> u32 {
        let ceiling = match self.soa.as_ref().map(|record| &record.data) {
            _ if self.has_records() => self.max_ttl,
            Some(RData::SOA(soa)) => soa.minimum.min(MAX_NEGATIVE_TTL).min(self.max_ttl),
            _ => 0,
        };
        // A TTL with its top bit set counts as zero (RFC 2181).
        let ttl = |record: &Record| if record.ttl >> 31 == 0 { record.ttl } else { 0 };
        self.links.iter().chain(&self.records).chain(&self.soa).map(ttl).fold(ceiling, u32::min)
    }

    /// Returns this chain without its ECH keys, which would let a client encrypt the SNI, or `None` if it has no such
    /// keys.
    pub(super) fn without_ech(&self) -> Option<Self> {
        let is_service = |record: &Record| matches!(record.data, RData::HTTPS(_) | RData::SVCB(_));
        if !self.records.iter().any(is_service) {
            return None;
        }
        let mut stripped = self.clone();
        for record in &mut stripped.records {
            let service = match &mut record.data {
                RData::HTTPS(https) => &mut https.0,
                RData::SVCB(service) => service,
                _ => continue,
            };
            service.svc_params.retain_mut(|(key, value)| match value {
                SvcParamValue::Mandatory(keys) => {
                    keys.0.retain(|key| *key != SvcParamKey::EchConfigList);
                    !keys.0.is_empty()
                }
                _ => *key != SvcParamKey::EchConfigList,
            });
        }
        (stripped.records != self.records).then_some(stripped)
    }
}
