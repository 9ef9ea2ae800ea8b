//! Builds the query for an upstream resolver, and classifies the reply. The query contains nothing from the client
//! except its question.

use hickory_proto::op::{Message, MessageType, ResponseCode};

use super::dns_query::{CLASS_IN, EDNS_SIZE, HEADER, OPT, TOKEN_OPTION};
use super::{CnameChain, Question};

const RECURSION_DESIRED: u16 = 0x0100;
const MAX_LABEL: usize = 63;
const MAX_NAME: usize = 255;

pub struct UpstreamQuery {
    bytes: Vec<u8>,
    /// The offset at which the question's name ends. The type and class follow, and then the EDNS record if there is
    /// one.
    name_end: usize,
}

/// A resolver's reply, classified as glibc classifies it.
#[derive(Debug)]
pub enum Reply {
    Answer(Box<CnameChain>),
    /// The answer does not fit in a UDP datagram.
    Truncated,
    /// The resolver rejected the query, possibly because it does not support EDNS.
    NotUnderstood,
    /// This resolver cannot answer, but the next one may.
    NoAnswer,
    /// The packet is not a reply to this query, so the real reply may still arrive.
    Stray,
    /// The lookup has failed, and no other resolver is asked.
    Failure,
}

fn push_words(bytes: &mut Vec<u8>, words: &[u16]) {
    words.iter().for_each(|word| bytes.extend_from_slice(&word.to_be_bytes()));
}

impl UpstreamQuery {
    /// Encodes a query. `token` identifies it as the sidecar's own if Docker's resolver sends it back.
    pub fn new(id: u16, question: &Question, token: Option<u128>) -> Option<Self> {
        let mut bytes = Vec::with_capacity(question.name.len() + 64);
        push_words(&mut bytes, &[id, RECURSION_DESIRED, 1, 0, 0, 1]);
        for label in question.name.split_terminator('.') {
            if label.is_empty() || label.len() > MAX_LABEL {
                return None;
            }
            bytes.push(label.len() as u8);
            bytes.extend_from_slice(label.as_bytes());
        }
        bytes.push(0);
        let name_end = bytes.len();
        if name_end - HEADER > MAX_NAME {
            return None;
        }
        push_words(&mut bytes, &[question.kind, CLASS_IN]);

        // The EDNS record has the root as its name, version 0, no flags, and then the length of its options.
        bytes.push(0);
        push_words(&mut bytes, &[OPT, EDNS_SIZE, 0, 0]);
        match token.map(u128::to_be_bytes) {
            Some(token) => {
                push_words(&mut bytes, &[4 + token.len() as u16, TOKEN_OPTION, token.len() as u16]);
                bytes.extend_from_slice(&token);
            }
            None => push_words(&mut bytes, &[0]),
        }
        Some(Self { bytes, name_end })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn question_end(&self) -> usize {
        self.name_end + 4
    }

    pub fn drop_edns(&mut self) {
        self.bytes.truncate(self.question_end());
        self.bytes.get_mut(HEADER - 2..HEADER).unwrap_or_default().fill(0);
    }

    /// Returns whether a packet repeats this query's question, ignoring letter case.
    fn is_repeated_in(&self, packet: &[u8]) -> bool {
        let (name, kind) = (HEADER..self.name_end, self.name_end..self.question_end());
        let names = packet.get(name.clone()).zip(self.bytes.get(name));
        names.is_some_and(|(in_reply, in_query)| in_reply.eq_ignore_ascii_case(in_query))
            && packet.get(kind.clone()) == self.bytes.get(kind)
    }

    pub fn read_reply(&self, packet: &[u8]) -> Reply {
        const RESPONSE_AND_TRUNCATED: u8 = 0x82;
        // The flag is read before parsing, because a truncated response may end in the middle of a record.
        if packet.get(2).is_some_and(|flags| flags & RESPONSE_AND_TRUNCATED == RESPONSE_AND_TRUNCATED) {
            return Reply::Truncated;
        }
        let Ok(response) = Message::from_vec(packet) else { return Reply::NoAnswer };
        let header = &response.metadata;
        if !self.bytes.starts_with(&header.id.to_be_bytes()) || header.message_type != MessageType::Response {
            return Reply::Stray;
        }
        // A resolver that does not recurse replies with a referral to other servers.
        let is_referral = !header.authoritative
            && !header.recursion_available
            && response.answers.is_empty()
            && response.additionals.is_empty();
        match header.response_code {
            // These errors may omit the question. BADSIG is listed because it has the same number as BADVERS.
            ResponseCode::FormErr | ResponseCode::NotImp | ResponseCode::BADVERS | ResponseCode::BADSIG
                if self.bytes.len() > self.question_end() =>
            {
                Reply::NotUnderstood
            }
            _ if response.queries.is_empty() => Reply::NoAnswer,
            _ if response.queries.len() > 1 || !self.is_repeated_in(packet) => Reply::Stray,
            ResponseCode::ServFail | ResponseCode::NotImp | ResponseCode::Refused => Reply::NoAnswer,
            ResponseCode::NoError if is_referral => Reply::NoAnswer,
            _ => CnameChain::of(response).map_or(Reply::Failure, |chain| Reply::Answer(Box::new(chain))),
        }
    }
}
