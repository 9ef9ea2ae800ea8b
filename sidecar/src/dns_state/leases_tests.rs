//! Tests the lease table with a simulated clock.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use super::leases::CAPACITY;
use super::{LeaseChange, Leases};
use crate::decision::{PolicySnapshot, snapshot_of as snapshot};

const A: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(198, 51, 100, 1));

fn grant(
    leases: &mut Leases,
    policy: &PolicySnapshot,
    name: &str,
    address: IpAddr,
    ttl: u32,
    now: Instant,
) -> Vec<LeaseChange> {
    let mut changes = leases.make_room(1);
    changes.extend(leases.grant(policy, name, &policy.evaluator.lookup(name), &[address], ttl, now));
    changes
}

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn lifetime(changes: &[LeaseChange]) -> u64 {
    changes[0].add.as_ref().unwrap().1.as_secs()
}

#[test]
fn lease_lasts_the_longer_of_the_minimum_and_a_minute_past_the_ttl() {
    let (policy, now) = (snapshot("[a.test]"), Instant::now());
    assert_eq!(lifetime(&grant(&mut Leases::new(seconds(3600)), &policy, "a.test", A, 0, now)), 3600 + 56);
    assert_eq!(lifetime(&grant(&mut Leases::new(seconds(10)), &policy, "a.test", A, 580, now)), 640 + 10);
}

#[test]
fn long_lease_needs_no_write_and_a_short_one_is_renewed() {
    let (policy, now, mut leases) = (snapshot("['*.test']"), Instant::now(), Leases::new(seconds(3600)));
    grant(&mut leases, &policy, "a.test", A, 30, now);
    assert!(leases.last_long_enough("a.test", &[A], 30, now + seconds(50)));
    assert_eq!(grant(&mut leases, &policy, "b.test", A, 30, now + seconds(50)), []);
    assert!(!leases.last_long_enough("a.test", &[A], 30, now + seconds(57)));
    let renewal = grant(&mut leases, &policy, "a.test", A, 30, now + seconds(57));
    assert!(renewal[0].remove && lifetime(&renewal) == 3656);
}

#[test]
fn full_table_evicts_from_the_rule_that_filled_it() {
    let (policy, now, mut leases) = (snapshot("[a.test, '*.flood.test']"), Instant::now(), Leases::new(seconds(3600)));
    grant(&mut leases, &policy, "a.test", A, 30, now);
    let mut kernel = HashSet::from([A]);
    for n in 1..CAPACITY as u64 + 3000 {
        let address = Ipv6Addr::from(0x2001_0db8 << 96 | u128::from(n)).into();
        for change in
            grant(&mut leases, &policy, &format!("n{n}.flood.test"), address, 30, now + Duration::from_micros(n))
        {
            assert!(if change.add.is_some() { kernel.insert(change.address) } else { kernel.remove(&change.address) });
        }
        assert!(leases.count() <= CAPACITY && kernel.contains(&address));
    }
    assert_eq!(kernel, leases.elements(now).map(|element| element.address).collect());
    assert!(kernel.contains(&A));
}

#[test]
fn many_names_on_one_address_stay_bounded() {
    let (policy, now, mut leases) = (snapshot("[a.test, '*.flood.test']"), Instant::now(), Leases::new(seconds(3600)));
    grant(&mut leases, &policy, "a.test", A, 30, now);
    let first = grant(&mut leases, &policy, "n0.flood.test", A, 30, now);
    assert_eq!(first[0].add.as_ref().unwrap().0, "a.test n0.flood.test");
    (1..1000).for_each(|n| assert_eq!(grant(&mut leases, &policy, &format!("n{n}.flood.test"), A, 30, now), []));
    assert_eq!(leases.count(), 129);
    assert!(leases.is_live("a.test", A, now));
}

#[test]
fn expired_lease_keeps_only_its_name_and_only_while_connected() {
    let (policy, now, mut leases) = (snapshot("[a.test]"), Instant::now(), Leases::new(seconds(0)));
    grant(&mut leases, &policy, "a.test", A, 0, now);
    let later = now + seconds(61);
    assert!(leases.has_expired(later) && !leases.has_expired(now));
    leases.sweep(&HashSet::from([A]), later);
    let updated = leases.carried_over_to(&policy, later);
    assert!(updated.elements(later).map(|element| element.lease_ports.ports.is_empty()).eq([true]));
    assert!(updated.domains_at(A).len() == 1 && !updated.is_live("a.test", A, later));
    leases.sweep(&HashSet::new(), later + seconds(600));
    assert_eq!(leases.count(), 0);
}

#[test]
fn update_keeps_an_address_that_another_domain_still_leases() {
    let (policy, now, mut leases) = (snapshot("[a.test, b.test]"), Instant::now(), Leases::new(seconds(3600)));
    grant(&mut leases, &policy, "a.test", A, 0, now);
    grant(&mut leases, &policy, "b.test", A, 0, now);
    let narrowed = leases.carried_over_to(&snapshot("egress: [{action: allow, target: b.test, ports: [443]}]"), now);
    let elements: Vec<_> =
        narrowed.elements(now).map(|element| (element.add.unwrap().0, element.lease_ports.ports.to_string())).collect();
    assert_eq!(elements, [("b.test".into(), "443".to_owned())]);
    assert_eq!(leases.carried_over_to(&snapshot("{}"), now).count(), 0);
}
