//! Tests how the replies of upstream resolvers are interpreted, and which of their records reach a client.

use std::time::Instant;

use hickory_proto::op::{Message, OpCode, ResponseCode};
use hickory_proto::rr::rdata::svcb::{Alpn, EchConfigList, Mandatory, SVCB, SvcParamKey, SvcParamValue};
use hickory_proto::rr::rdata::{CNAME, HTTPS, SOA};
use hickory_proto::rr::{Name, RData, Record, RecordType};

use super::upstream_query::{Reply, UpstreamQuery};
use super::{Answer, CnameChain, Query, Question, Transport};

fn name(text: &str) -> Name {
    Name::from_ascii(format!("{text}.")).unwrap()
}

pub fn alias(owner: &str, target: &str) -> Record {
    Record::from_rdata(name(owner), 60, RData::CNAME(CNAME(name(target))))
}

pub fn address(owner: &str) -> Record {
    Record::from_rdata(name(owner), 300, RData::A("198.51.100.1".parse().unwrap()))
}

fn soa(zone: &str) -> Record {
    Record::from_rdata(name(zone), 90, RData::SOA(SOA::new(name("ns.test"), name("admin.test"), 1, 1, 1, 1, 30)))
}

fn upstream_query(asked: &str, kind: RecordType) -> UpstreamQuery {
    UpstreamQuery::new(7, &Question { name: asked.to_owned(), kind: kind.into() }, None).unwrap()
}

pub fn response(asked: &str, kind: RecordType, code: ResponseCode, answers: Vec<Record>) -> Message {
    let mut response = Message::error_msg(7, OpCode::Query, code);
    response.metadata.recursion_available = true;
    response.queries.push(hickory_proto::op::Query::query(name(asked), kind));
    response.answers = answers;
    response
}

fn chain(asked: &str, answers: Vec<Record>, authorities: Vec<Record>) -> CnameChain {
    let mut response = response(asked, RecordType::A, ResponseCode::NoError, answers);
    response.authorities = authorities;
    CnameChain::of(response).unwrap()
}

/// Returns the records that a client receives for this question.
fn replied(asked: &str, kind: RecordType, answer: &Answer) -> Vec<Record> {
    let (mut query, mut out) = (Query::default(), Vec::new());
    query.read(upstream_query(asked, kind).bytes()).unwrap();
    query.reply(answer, Transport::Udp, Instant::now(), &mut out);
    Message::from_vec(&out).unwrap().answers
}

#[test]
fn replies_are_classified_as_glibc_classifies_them() {
    let mut query = upstream_query("a.test", RecordType::A);
    let with = |code| response("a.test", RecordType::A, code, Vec::new());
    let read = |query: &UpstreamQuery, response: Message| query.read_reply(&response.to_vec().unwrap());
    for code in [ResponseCode::FormErr, ResponseCode::NotImp] {
        assert!(matches!(read(&query, with(code)), Reply::NotUnderstood));
    }
    query.drop_edns();
    for code in [ResponseCode::ServFail, ResponseCode::NotImp, ResponseCode::Refused] {
        assert!(matches!(read(&query, with(code)), Reply::NoAnswer));
    }
    for code in [ResponseCode::NoError, ResponseCode::NXDomain] {
        assert!(matches!(read(&query, with(code)), Reply::Answer(_)));
    }
    assert!(matches!(read(&query, with(ResponseCode::FormErr)), Reply::Failure));
    assert!(matches!(read(&query, with(ResponseCode::NoError).truncate()), Reply::Truncated));

    let mut referral = with(ResponseCode::NoError);
    referral.metadata.recursion_available = false;
    assert!(matches!(read(&query, referral.clone()), Reply::NoAnswer));
    referral.metadata.authoritative = true;
    assert!(matches!(read(&query, referral), Reply::Answer(_)));
    let other = response("b.test", RecordType::A, ResponseCode::NoError, vec![address("a.test")]);
    assert!(matches!(read(&query, other), Reply::Stray));
}

#[test]
fn alias_is_unresolved_unless_the_response_answers_for_its_target() {
    let link = || vec![alias("a.test", "B.cdn.test")];
    let loose = |chain: CnameChain| chain.unresolved_alias().map(|question| question.name);
    assert_eq!(loose(chain("a.test", link(), Vec::new())).as_deref(), Some("b.cdn.test"));
    assert_eq!(loose(chain("a.test", link(), vec![soa("a.test")])).as_deref(), Some("b.cdn.test"));
    assert_eq!(loose(chain("a.test", link(), vec![soa("cdn.test")])), None);
    assert_eq!(loose(chain("a.test", [link(), vec![address("b.cdn.test")]].concat(), Vec::new())), None);
    assert_eq!(loose(chain("a.test", [link(), vec![alias("b.cdn.test", "a.test")]].concat(), Vec::new())), None);
    assert_eq!(loose(chain("a.test", Vec::new(), Vec::new())), None);
}

#[test]
fn continued_chain_reads_as_one_answer() {
    let mut whole = chain("a.test", vec![alias("a.test", "b.test")], Vec::new());
    assert!(whole.continue_with(chain("b.test", vec![alias("b.test", "c.test")], Vec::new())));
    assert!(!whole.continue_with(chain("c.test", vec![address("c.test")], Vec::new())));
    let now = Instant::now();
    let answer = Answer::new(whole, now).unwrap();
    assert_eq!(
        (&answer.aliases[..], answer.addresses.len(), answer.ttl(now)),
        (&["b.test", "c.test"].map(String::from)[..], 1, 60)
    );
    assert_eq!(
        replied("a.test", RecordType::A, &answer),
        [alias("a.test", "b.test"), alias("b.test", "c.test"), address("c.test")]
    );
}

#[test]
fn ech_is_removed_from_the_record_and_from_its_mandatory_keys() {
    let alpn = (SvcParamKey::Alpn, SvcParamValue::Alpn(Alpn(vec!["h2".to_owned()])));
    let record =
        |params| Record::from_rdata(name("a.test"), 60, RData::HTTPS(HTTPS(SVCB::new(1, Name::root(), params))));
    let with_ech = record(vec![
        (SvcParamKey::Mandatory, SvcParamValue::Mandatory(Mandatory(vec![SvcParamKey::EchConfigList]))),
        alpn.clone(),
        (SvcParamKey::EchConfigList, SvcParamValue::EchConfigList(EchConfigList(vec![0, 2, 1, 2]))),
    ]);
    let response = response("a.test", RecordType::HTTPS, ResponseCode::NoError, vec![with_ech.clone()]);
    let answer = Answer::new(CnameChain::of(response).unwrap(), Instant::now()).unwrap();
    assert_eq!(replied("a.test", RecordType::HTTPS, &answer), [with_ech]);
    assert_eq!(replied("a.test", RecordType::HTTPS, answer.without_ech().unwrap()), [record(vec![alpn])]);
}
