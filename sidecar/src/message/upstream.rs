//! The query that goes upstream, which carries nothing of a client's but its question, and what a reply to it means.

use hickory_proto::op::{self, Edns, Message, MessageType, OpCode, ResponseCode};
use hickory_proto::rr::Name;
use hickory_proto::rr::rdata::opt::EdnsOption;

use super::query::{EDNS_SIZE, TOKEN_OPTION};
use super::{Chain, Question};

pub struct Outgoing(Message);

/// What a resolver made of a query, sorted as glibc sorts it.
#[derive(Debug)]
pub enum Reply {
    Answer(Box<Chain>),
    /// It does not fit in a datagram.
    Truncated,
    /// The resolver may not know EDNS.
    NotUnderstood,
    /// This resolver cannot say, and the next may.
    NoAnswer,
    /// It is no reply to this query, which may yet get one.
    Stray,
    /// The lookup has failed, and no other resolver is asked.
    Failure,
}

impl Outgoing {
    /// `token` marks the query as the sidecar's own, should it come back.
    pub fn new(id: u16, question: &Question, token: Option<u128>) -> Option<Self> {
        let name = Name::from_labels(question.name.split_terminator('.').map(str::as_bytes)).ok()?;
        let (mut message, mut edns) = (Message::new(id, MessageType::Query, OpCode::Query), Edns::new());
        edns.set_max_payload(EDNS_SIZE);
        if let Some(token) = token {
            edns.options_mut().insert(EdnsOption::Unknown(TOKEN_OPTION, token.to_be_bytes().into()));
        }
        message.metadata.recursion_desired = true;
        message.add_query(op::Query::query(name, question.kind.into())).set_edns(edns);
        Some(Self(message))
    }

    pub fn bytes(&self) -> Option<Vec<u8>> {
        self.0.to_vec().ok()
    }

    pub fn drop_edns(&mut self) {
        self.0.edns = None;
    }

    pub fn read_reply(&self, packet: &[u8]) -> Reply {
        const RESPONSE_AND_TRUNCATED: u8 = 0x82;
        // Read from the bytes, since a response may be cut in the middle of a record.
        if packet.get(2).is_some_and(|flags| flags & RESPONSE_AND_TRUNCATED == RESPONSE_AND_TRUNCATED) {
            return Reply::Truncated;
        }
        let Ok(response) = Message::from_vec(packet) else { return Reply::NoAnswer };
        let header = &response.metadata;
        if header.id != self.0.metadata.id || header.message_type != MessageType::Response {
            return Reply::Stray;
        }
        // A resolver that cannot recurse refers the client to other servers.
        let is_referral = !header.authoritative
            && !header.recursion_available
            && response.answers.is_empty()
            && response.additionals.is_empty();
        match header.response_code {
            // Such a complaint may leave the question out. BADVERS shares its number with BADSIG.
            ResponseCode::FormErr | ResponseCode::NotImp | ResponseCode::BADVERS | ResponseCode::BADSIG
                if self.0.edns.is_some() =>
            {
                Reply::NotUnderstood
            }
            _ if response.queries.is_empty() => Reply::NoAnswer,
            _ if response.queries != self.0.queries => Reply::Stray,
            ResponseCode::ServFail | ResponseCode::NotImp | ResponseCode::Refused => Reply::NoAnswer,
            ResponseCode::NoError if is_referral => Reply::NoAnswer,
            _ => Chain::of(response).map_or(Reply::Failure, |chain| Reply::Answer(Box::new(chain))),
        }
    }
}
