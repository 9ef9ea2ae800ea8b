//! Builds the DNS answers of a gateway that has a gateway address: every allowed domain outside the cluster resolves to
//! that address.

use std::net::IpAddr;
use std::time::Instant;

use hickory_proto::rr::RecordType;

use crate::protocol::Answer;

/// The TTL is short, so that a client soon notices when an update no longer allows a domain.
pub(super) const TTL: u32 = 30;

pub struct GatewayAnswers {
    /// The addresses at which clients reach the gateway: its Service IP, or its own IP address on each of several
    /// networks.
    pub addresses: Vec<IpAddr>,
}

impl GatewayAnswers {
    /// Returns the gateway's answer, or `None` for record types that do not tell a client where to connect. Those get
    /// their real answer.
    pub(super) fn answer(&self, kind: u16, arrived_at: IpAddr, ttl: u32, now: Instant) -> Option<Answer> {
        let wants: fn(&IpAddr) -> bool = match RecordType::from(kind) {
            RecordType::A => IpAddr::is_ipv4,
            RecordType::AAAA => IpAddr::is_ipv6,
            RecordType::ANY => |_| true,
            // These records could send a client to another name or address, or let it encrypt its SNI, so the answer is
            // empty.
            RecordType::HTTPS | RecordType::SVCB | RecordType::CNAME => |_| false,
            _ => return None,
        };
        let arrived_at = [arrived_at.to_canonical()];
        let reachable =
            if self.addresses.iter().any(|own| [*own] == arrived_at) { &arrived_at[..] } else { &self.addresses };
        Some(Answer::of_address(reachable.iter().copied().find(wants), ttl, now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn client_gets_the_address_that_it_can_reach_and_no_other_way_to_connect() {
        let gateway_answers =
            GatewayAnswers { addresses: ["10.0.1.2", "10.0.2.2"].map(|address| address.parse().unwrap()).into() };
        let answer = |kind: RecordType, arrived_at: &str| {
            let answer = gateway_answers.answer(kind.into(), arrived_at.parse().unwrap(), TTL, Instant::now())?;
            Some(answer.addresses.iter().map(ToString::to_string).collect::<String>())
        };
        assert_eq!(answer(RecordType::A, "::").as_deref(), Some("10.0.1.2"));
        assert_eq!(answer(RecordType::A, "::ffff:10.0.2.2").as_deref(), Some("10.0.2.2"));
        assert_eq!(
            [RecordType::AAAA, RecordType::HTTPS].map(|kind| answer(kind, "::")),
            [Some(String::new()), Some(String::new())]
        );
        assert_eq!(answer(RecordType::SRV, "::"), None);
    }
}
