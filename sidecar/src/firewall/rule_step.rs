//! Defines the matches and actions that a rule consists of, and translates each into kernel expressions.

use std::net::IpAddr;

use nftnl::nftnl_sys as sys;
use nix::libc;

use super::netlink::octets;
use super::sys::{Attribute, Expression};

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const SCTP: u8 = 132;
pub const ICMPV6: u8 = 58;
/// New connections are reported to this NFLOG group.
pub const LOG_GROUP: u16 = 15353;
const LOOPBACK_INTERFACE: u32 = 1;
/// The name of the table's conntrack timeout object, and the kernel's number for that type of object.
pub const TIMEOUTS_NAME: &str = "half_closed";
pub const TIMEOUTS_TYPE: u32 = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    pub fn digit(self) -> u8 {
        if self == Self::V4 { 4 } else { 6 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    Mark(u32),
    MarkIn(String),
    User(u32),
    /// Matches a packet that is sent to this namespace itself, at any of its addresses.
    ToLoopback,
    /// Matches a packet that was received from this namespace itself.
    FromLoopback,
    /// Matches on whether the packet travels in the reply direction of its connection.
    Reply(bool),
    Invalid,
    /// Matches on whether a bit of the conntrack mark is set.
    Flag(u32, bool),
    Protocol(u8),
    NotProtocol(u8),
    Source(IpAddr),
    Destination(IpAddr, IpAddr),
    DestinationIn(Family, String),
    SourcePort(u16),
    SourcePortIn(String),
    Ports(u16, u16),
    IcmpTypes(u8, u8),
    TcpFlag(u8),
    SetFlags(u32),
    Log(&'static str),
    /// Makes conntrack keep a new connection for as long when it is half-closed as when it is open.
    Timeouts,
    /// Redirects the packet to this port on loopback.
    Redirect(u16),
    Dnat(IpAddr, u16),
    Accept,
    Drop,
    Reset,
    Prohibit,
    Jump(&'static str),
    Goto(&'static str),
}

pub fn number(kind: u32, value: u32) -> Attribute {
    (kind, value.to_ne_bytes().to_vec())
}

pub fn text(kind: u32, value: &str) -> Attribute {
    (kind, [value.as_bytes(), &[0]].concat())
}

/// Returns an attribute that names register 1. Every step loads its value into that register and then uses it.
fn register(kind: u32) -> Attribute {
    number(kind, libc::NFT_REG_1 as u32)
}

fn meta(key: i32) -> Expression {
    Expression(c"meta", vec![number(sys::NFTNL_EXPR_META_KEY, key as u32), register(sys::NFTNL_EXPR_META_DREG)])
}

fn connection(key: i32, direction: u32) -> Expression {
    Expression(c"ct", vec![number(sys::NFTNL_EXPR_CT_KEY, key as u32), register(direction)])
}

fn payload(base: i32, offset: u32, length: u32) -> Expression {
    let operands = [
        number(sys::NFTNL_EXPR_PAYLOAD_BASE, base as u32),
        number(sys::NFTNL_EXPR_PAYLOAD_OFFSET, offset),
        number(sys::NFTNL_EXPR_PAYLOAD_LEN, length),
        register(sys::NFTNL_EXPR_PAYLOAD_DREG),
    ];
    Expression(c"payload", operands.into())
}

fn compare(operator: i32, value: &[u8]) -> Expression {
    let operands = [register(sys::NFTNL_EXPR_CMP_SREG), (sys::NFTNL_EXPR_CMP_DATA, value.to_vec())];
    Expression(c"cmp", operands.into_iter().chain([number(sys::NFTNL_EXPR_CMP_OP, operator as u32)]).collect())
}

fn equals(value: &[u8]) -> Expression {
    compare(libc::NFT_CMP_EQ, value)
}

fn between(mut load: Vec<Expression>, first: &[u8], last: &[u8]) -> Vec<Expression> {
    if first == last {
        load.push(equals(first));
    } else {
        load.extend([compare(libc::NFT_CMP_GTE, first), compare(libc::NFT_CMP_LTE, last)]);
    }
    load
}

fn bitwise<const N: usize>(mask: [u8; N], xor: [u8; N]) -> Expression {
    let operands = [
        register(sys::NFTNL_EXPR_BITWISE_SREG),
        register(sys::NFTNL_EXPR_BITWISE_DREG),
        number(sys::NFTNL_EXPR_BITWISE_LEN, N as u32),
        (sys::NFTNL_EXPR_BITWISE_MASK, mask.into()),
        (sys::NFTNL_EXPR_BITWISE_XOR, xor.into()),
    ];
    Expression(c"bitwise", operands.into())
}

fn has_bit(key: i32, bit: u32, set: bool) -> Vec<Expression> {
    let operator = if set { libc::NFT_CMP_NEQ } else { libc::NFT_CMP_EQ };
    vec![connection(key, sys::NFTNL_EXPR_CT_DREG), bitwise(bit.to_ne_bytes(), [0; 4]), compare(operator, &[0; 4])]
}

fn member(mut load: Vec<Expression>, set: &str) -> Vec<Expression> {
    load.push(Expression(
        c"lookup",
        vec![register(sys::NFTNL_EXPR_LOOKUP_SREG), text(sys::NFTNL_EXPR_LOOKUP_SET, set)],
    ));
    load
}

fn address(family: Family, destination: bool) -> Vec<Expression> {
    let (protocol, source, length) =
        if family == Family::V4 { (libc::NFPROTO_IPV4, 12, 4) } else { (libc::NFPROTO_IPV6, 8, 16) };
    let offset = if destination { source + length } else { source };
    vec![
        meta(libc::NFT_META_NFPROTO),
        equals(&[protocol as u8]),
        payload(libc::NFT_PAYLOAD_NETWORK_HEADER, offset, length),
    ]
}

fn transport(offset: u32, length: u32) -> Vec<Expression> {
    vec![payload(libc::NFT_PAYLOAD_TRANSPORT_HEADER, offset, length)]
}

fn verdict(code: i32, chain: Option<&str>) -> Vec<Expression> {
    let verdict = [
        number(sys::NFTNL_EXPR_IMM_DREG, libc::NFT_REG_VERDICT as u32),
        number(sys::NFTNL_EXPR_IMM_VERDICT, code as u32),
    ];
    vec![Expression(
        c"immediate",
        verdict.into_iter().chain(chain.map(|chain| text(sys::NFTNL_EXPR_IMM_CHAIN, chain))).collect(),
    )]
}

fn immediate(register: i32, value: &[u8]) -> Expression {
    Expression(
        c"immediate",
        vec![number(sys::NFTNL_EXPR_IMM_DREG, register as u32), (sys::NFTNL_EXPR_IMM_DATA, value.to_vec())],
    )
}

fn dnat(address: IpAddr, port: u16) -> Vec<Expression> {
    let family = if address.is_ipv4() { libc::NFPROTO_IPV4 } else { libc::NFPROTO_IPV6 };
    let operands = vec![
        number(sys::NFTNL_EXPR_NAT_TYPE, libc::NFT_NAT_DNAT as u32),
        number(sys::NFTNL_EXPR_NAT_FAMILY, family as u32),
        register(sys::NFTNL_EXPR_NAT_REG_ADDR_MIN),
        number(sys::NFTNL_EXPR_NAT_REG_PROTO_MIN, libc::NFT_REG_2 as u32),
    ];
    vec![
        immediate(libc::NFT_REG_1, &octets(address)),
        immediate(libc::NFT_REG_2, &port.to_be_bytes()),
        Expression(c"nat", operands),
    ]
}

fn reject(kind: i32, code: i32) -> Vec<Expression> {
    vec![Expression(
        c"reject",
        vec![number(sys::NFTNL_EXPR_REJECT_TYPE, kind as u32), (sys::NFTNL_EXPR_REJECT_CODE, vec![code as u8])],
    )]
}

impl Step {
    pub fn expressions(&self) -> Vec<Expression> {
        match self {
            Self::Mark(mark) => vec![meta(libc::NFT_META_MARK), equals(&mark.to_ne_bytes())],
            Self::MarkIn(set) => member(vec![meta(libc::NFT_META_MARK)], set),
            Self::FromLoopback => vec![meta(libc::NFT_META_IIF), equals(&LOOPBACK_INTERFACE.to_ne_bytes())],
            Self::User(user) => vec![meta(libc::NFT_META_SKUID), equals(&user.to_ne_bytes())],
            Self::ToLoopback => vec![meta(libc::NFT_META_OIF), equals(&LOOPBACK_INTERFACE.to_ne_bytes())],
            Self::Reply(reply) => {
                vec![connection(libc::NFT_CT_DIRECTION, sys::NFTNL_EXPR_CT_DREG), equals(&[u8::from(*reply)])]
            }
            Self::Invalid => has_bit(libc::NFT_CT_STATE, nftnl::expr::ct::States::INVALID.bits(), true),
            Self::Flag(bit, set) => has_bit(libc::NFT_CT_MARK, *bit, *set),
            Self::Protocol(protocol) => vec![meta(libc::NFT_META_L4PROTO), equals(&[*protocol])],
            Self::NotProtocol(protocol) => vec![meta(libc::NFT_META_L4PROTO), compare(libc::NFT_CMP_NEQ, &[*protocol])],
            Self::Source(source) => between(address(Family::of(*source), false), &octets(*source), &octets(*source)),
            Self::Destination(first, last) => {
                between(address(Family::of(*first), true), &octets(*first), &octets(*last))
            }
            Self::DestinationIn(family, set) => member(address(*family, true), set),
            Self::SourcePort(port) => between(transport(0, 2), &port.to_be_bytes(), &port.to_be_bytes()),
            Self::SourcePortIn(set) => member(transport(0, 2), set),
            Self::Ports(first, last) => between(transport(2, 2), &first.to_be_bytes(), &last.to_be_bytes()),
            Self::IcmpTypes(first, last) => between(transport(0, 1), &[*first], &[*last]),
            Self::TcpFlag(flag) => {
                transport(13, 1).into_iter().chain([bitwise([*flag], [0]), compare(libc::NFT_CMP_NEQ, &[0])]).collect()
            }
            Self::SetFlags(bits) => vec![
                connection(libc::NFT_CT_MARK, sys::NFTNL_EXPR_CT_DREG),
                bitwise((!bits).to_ne_bytes(), bits.to_ne_bytes()),
                connection(libc::NFT_CT_MARK, sys::NFTNL_EXPR_CT_SREG),
            ],
            Self::Log(prefix) => {
                let group = (sys::NFTNL_EXPR_LOG_GROUP, LOG_GROUP.to_ne_bytes().to_vec());
                vec![Expression(c"log", vec![text(sys::NFTNL_EXPR_LOG_PREFIX, prefix), group])]
            }
            Self::Timeouts => vec![Expression(
                c"objref",
                vec![
                    number(sys::NFTNL_EXPR_OBJREF_IMM_TYPE, TIMEOUTS_TYPE),
                    text(sys::NFTNL_EXPR_OBJREF_IMM_NAME, TIMEOUTS_NAME),
                ],
            )],
            Self::Redirect(port) => vec![
                immediate(libc::NFT_REG_1, &port.to_be_bytes()),
                Expression(c"redir", vec![register(sys::NFTNL_EXPR_REDIR_REG_PROTO_MIN)]),
            ],
            Self::Dnat(address, port) => dnat(*address, *port),
            Self::Accept => verdict(libc::NF_ACCEPT, None),
            Self::Drop => verdict(libc::NF_DROP, None),
            Self::Reset => reject(libc::NFT_REJECT_TCP_RST, 0),
            Self::Prohibit => reject(libc::NFT_REJECT_ICMPX_UNREACH, libc::NFT_REJECT_ICMPX_ADMIN_PROHIBITED),
            Self::Jump(chain) => verdict(libc::NFT_JUMP, Some(chain)),
            Self::Goto(chain) => verdict(libc::NFT_GOTO, Some(chain)),
        }
    }
}
