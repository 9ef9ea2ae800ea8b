//! A mock resolver that answers as a test tells it to and records every query, and a minimal DNS client.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, UdpSocket};
use std::sync::{Arc, Mutex};

use hickory_proto::op::{Message, MessageType, OpCode, Query, ResponseCode};
use hickory_proto::rr::rdata::svcb::{Alpn, EchConfigList, SVCB, SvcParamKey, SvcParamValue};
use hickory_proto::rr::rdata::{CNAME, HTTPS, PTR, SOA, SRV};
use hickory_proto::rr::{Name, RData, Record, RecordType};

use super::{Namespace, WAIT_LIMIT, eventually, fail_on_timeout, has_unread_data};

/// The records that every test starts with. Each subdomain of `shop.test` also resolves to the IP address of
/// `shop.test`.
const ZONE: [(&str, &[&str]); 5] = [
    ("allowed.test", &["198.51.100.10", "2001:db8::10"]),
    ("other.test", &["198.51.100.20"]),
    ("shop.test", &["198.51.100.30"]),
    ("blocked.test", &["203.0.113.66", "2001:db8::66"]),
    ("db.test", &["10.20.0.5"]),
];

/// Computes the reply to a query, or `None` to stay silent.
type Responder = Arc<dyn Fn(&Message) -> Option<Vec<u8>> + Send + Sync>;

#[derive(Default)]
struct State {
    records: HashMap<String, Vec<Record>>,
    responders: HashMap<String, Responder>,
    received: Vec<Vec<u8>>,
    search: Vec<String>,
}

impl State {
    fn own_records(&self, domain: &str) -> Option<Vec<Record>> {
        let below_shop = || domain.ends_with("shop.test").then(|| vec![address(domain, 300, "198.51.100.30")]);
        self.records.get(domain).cloned().or_else(below_shop)
    }

    fn searched_records(&self, domain: &str) -> Option<Vec<Record>> {
        let prefix = domain.strip_suffix(self.search.first()?)?.strip_suffix('.')?;
        let mut candidates = self.search.iter().map(|domain| format!("{prefix}.{domain}")).chain([prefix.to_owned()]);
        candidates.find_map(|found| Some([vec![cname(domain, &found)], self.own_records(&found)?].concat()))
    }
}

#[derive(Clone)]
pub struct MockResolver {
    state: Arc<Mutex<State>>,
    udp: Arc<UdpSocket>,
}

fn name(text: &str) -> Name {
    Name::from_ascii(format!("{text}.")).unwrap()
}

/// Returns an A or AAAA record.
pub fn address(owner: &str, ttl: u32, address: &str) -> Record {
    let data = match address.parse().unwrap() {
        IpAddr::V4(address) => RData::A(address.into()),
        IpAddr::V6(address) => RData::AAAA(address.into()),
    };
    Record::from_rdata(name(owner), ttl, data)
}

pub fn cname(owner: &str, target: &str) -> Record {
    Record::from_rdata(name(owner), 300, RData::CNAME(CNAME(name(target))))
}

pub fn ptr_record(owner: &str, target: &str) -> Record {
    Record::from_rdata(name(owner), 300, RData::PTR(PTR(name(target))))
}

pub fn srv_record(owner: &str, target: &str, port: u16) -> Record {
    Record::from_rdata(name(owner), 300, RData::SRV(SRV::new(0, 0, port, name(target))))
}

/// Returns an HTTPS record with an Encrypted ClientHello key, which makes a client send `public_name` as its SNI. No
/// server has the private key.
pub fn https_with_ech(owner: &str, public_name: &str) -> Record {
    let sized = |bytes: &[u8]| [&(bytes.len() as u16).to_be_bytes(), bytes].concat();
    // The key uses X25519, with HKDF-SHA256 and AES-128-GCM.
    let key = [&[1, 0, 0x20], &sized(&[9; 32])[..], &sized(&[0, 1, 0, 1])].concat();
    let contents = [&key[..], &[0, public_name.len() as u8], public_name.as_bytes(), &sized(&[])].concat();
    let list = sized(&[&[0xfe, 0x0d], &sized(&contents)[..]].concat());
    let parameters = vec![
        (SvcParamKey::Alpn, SvcParamValue::Alpn(Alpn(vec!["h2".to_owned()]))),
        (SvcParamKey::EchConfigList, SvcParamValue::EchConfigList(EchConfigList(list))),
    ];
    Record::from_rdata(name(owner), 300, RData::HTTPS(HTTPS(SVCB::new(1, Name::root(), parameters))))
}

pub fn query(text: &str, kind: RecordType) -> Message {
    let mut message = Message::new(0x1234, MessageType::Query, OpCode::Query);
    message.metadata.recursion_desired = true;
    message.add_query(Query::query(name(text), kind));
    message
}

pub fn response(query: &Message, code: ResponseCode, answers: Vec<Record>) -> Message {
    let mut response = Message::error_msg(query.metadata.id, OpCode::Query, code);
    response.metadata.recursion_available = true;
    (response.queries, response.answers) = (query.queries.clone(), answers);
    response
}

fn queried_name(query: &Message) -> String {
    query.queries[0].name.to_ascii().trim_end_matches('.').to_lowercase()
}

impl MockResolver {
    pub fn start(namespace: &Namespace, at: &str) -> Self {
        let (udp, tcp) = namespace.enter(|| (Arc::new(UdpSocket::bind(at).unwrap()), TcpListener::bind(at).unwrap()));
        let resolver = Self { state: Arc::default(), udp };
        for (owner, addresses) in ZONE {
            resolver.set(owner, addresses.iter().map(|text| address(owner, 300, text)).collect());
        }
        let (over_udp, over_tcp) = (resolver.clone(), resolver.clone());
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            // A query leaves the socket's queue and enters the record under one lock, so `received` misses none.
            while over_udp.udp.peek_from(&mut buffer).is_ok() {
                let mut state = over_udp.state.lock().unwrap();
                let (length, client) = over_udp.udp.recv_from(&mut buffer).unwrap();
                let (resolver, packet) = (over_udp.clone(), buffer[..length].to_vec());
                state.received.push(packet.clone());
                drop(state);
                std::thread::spawn(move || {
                    resolver.answer(&packet, false).map(|response| resolver.udp.send_to(&response, client))
                });
            }
        });
        super::serve(tcp, move |mut stream| {
            let mut length = [0; 2];
            stream.read_exact(&mut length)?;
            let mut packet = vec![0; u16::from_be_bytes(length).into()];
            stream.read_exact(&mut packet)?;
            over_tcp.state.lock().unwrap().received.push(packet.clone());
            let response = over_tcp.answer(&packet, true).unwrap_or_default();
            stream.write_all(&[&(response.len() as u16).to_be_bytes(), &response[..]].concat())
        });
        resolver
    }

    /// Sets the records for a domain name. A reply contains the CNAMEs among them and those of the queried type.
    pub fn set(&self, name: &str, records: Vec<Record>) {
        self.state.lock().unwrap().records.insert(name.to_owned(), records);
    }

    /// Answers the queries for a domain name with the bytes that the function returns, or not at all for `None`.
    pub fn respond_with(&self, name: &str, responder: impl Fn(&Message) -> Option<Vec<u8>> + Send + Sync + 'static) {
        self.state.lock().unwrap().responders.insert(name.to_owned(), Arc::new(responder));
    }

    /// Imitates CoreDNS's `autopath`: for a name under the first search domain, the resolver tries the whole search
    /// list itself and answers with a CNAME.
    pub fn autopath(&self, search: &[&str]) {
        self.state.lock().unwrap().search = search.iter().map(ToString::to_string).collect();
    }

    /// Returns every query that has arrived so far.
    pub fn received(&self) -> Vec<Vec<u8>> {
        eventually("the resolver has read every query that has arrived", || !has_unread_data(&self.udp));
        self.state.lock().unwrap().received.clone()
    }

    /// Returns the domain name in every query that has arrived so far.
    pub fn queried_names(&self) -> Vec<String> {
        self.received().iter().map(|packet| queried_name(&Message::from_vec(packet).unwrap())).collect()
    }

    fn answer(&self, packet: &[u8], tcp: bool) -> Option<Vec<u8>> {
        let state = self.state.lock().unwrap();
        let query = Message::from_vec(packet).ok()?;
        let (domain, kind) = (queried_name(&query), query.queries[0].query_type);
        if let Some(responder) = state.responders.get(&domain).cloned() {
            drop(state);
            return responder(&query);
        }
        let records = state.own_records(&domain).or_else(|| state.searched_records(&domain));
        let code = if records.is_some() { ResponseCode::NoError } else { ResponseCode::NXDomain };
        let wanted = |record: &Record| [kind, RecordType::CNAME].contains(&record.record_type());
        let mut response = response(&query, code, records.into_iter().flatten().filter(wanted).collect());
        if response.answers.is_empty() {
            let soa = SOA::new(name("ns.test"), name("admin.test"), 1, 60, 60, 60, 60);
            response.authorities.push(Record::from_rdata(name("test"), 60, RData::SOA(soa)));
        }
        let whole = response.to_vec().unwrap();
        Some(if tcp || whole.len() <= query.max_payload().into() {
            whole
        } else {
            response.truncate().to_vec().unwrap()
        })
    }
}

/// Sends one packet to the resolver from this thread's namespace. Returns the reply, or `None` if the packet was
/// refused.
pub fn exchange(packet: &[u8]) -> Option<Message> {
    let (socket, mut buffer) = (UdpSocket::bind("0.0.0.0:0").unwrap(), [0; 4096]);
    socket.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
    socket.connect((super::RESOLVER, 53)).unwrap();
    socket.send(packet).ok()?;
    let length = fail_on_timeout("the DNS query", socket.recv(&mut buffer)).ok()?;
    Some(Message::from_vec(&buffer[..length]).unwrap())
}

/// Queries a server from a socket that is bound to an interface of this thread's namespace.
pub fn exchange_on(interface: &str, server: &str, query: &Message) -> Message {
    let (socket, mut buffer) = (UdpSocket::bind("[::]:0").unwrap(), [0; 4096]);
    socket2::SockRef::from(&socket).bind_device(Some(interface.as_bytes())).unwrap();
    socket.set_read_timeout(Some(WAIT_LIMIT)).and(socket.connect(server)).unwrap();
    socket.send(&query.to_vec().unwrap()).unwrap();
    let length = socket.recv(&mut buffer).unwrap();
    Message::from_vec(&buffer[..length]).unwrap()
}

/// Looks up the IPv4 addresses of a domain name from this thread's namespace. The resolver must reply.
pub fn resolve(name: &str) -> Vec<IpAddr> {
    let reply = exchange(&query(name, RecordType::A).to_vec().unwrap()).expect("the resolver refused the query");
    reply.answers.iter().filter_map(|record| record.data.ip_addr()).collect()
}
