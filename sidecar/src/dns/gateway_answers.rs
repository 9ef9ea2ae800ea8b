//! The answers of a gateway that has an address: every allowed name outside the cluster leads to the gateway.

use std::net::IpAddr;
use std::time::Instant;

use hickory_proto::rr::RecordType;

use crate::protocol::Answer;

/// Short, so that a client soon learns of a name that an update has taken away.
const TTL: u32 = 30;

pub struct GatewayAnswers {
    /// Where clients reach the gateway: its Service's address, or its own on each of several networks.
    pub addresses: Vec<IpAddr>,
}

impl GatewayAnswers {
    /// `None` for records that lead to no connection by themselves, which get their true answer.
    pub(super) fn answer(&self, kind: u16, arrived_at: IpAddr, now: Instant) -> Option<Answer> {
        let wants: fn(&IpAddr) -> bool = match RecordType::from(kind) {
            RecordType::A => IpAddr::is_ipv4,
            RecordType::AAAA => IpAddr::is_ipv6,
            RecordType::ANY => |_| true,
            // These would send a client to another name or address, or have it hide the name.
            RecordType::HTTPS | RecordType::SVCB | RecordType::CNAME => |_| false,
            _ => return None,
        };
        let arrived_at = [arrived_at.to_canonical()];
        let reachable =
            if self.addresses.iter().any(|own| [*own] == arrived_at) { &arrived_at[..] } else { &self.addresses };
        Some(Answer::of_address(reachable.iter().copied().find(wants), TTL, now))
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
            let answer = gateway_answers.answer(kind.into(), arrived_at.parse().unwrap(), Instant::now())?;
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
