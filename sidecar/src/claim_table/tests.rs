//! Drives the table with events and times, and asks each client's policy what it allows.

use std::time::SystemTime;

use egress_policy::{Basis, Sets};
use futures_util::FutureExt;

use super::*;
use crate::decision::{Reason, snapshot_of};

const POOL: &str = "{claims: required, allowList: ['*.test']}";
const NOTHING: [&str; 0] = [];

struct Harness {
    table: ClaimTable,
    now: Instant,
    time: Time,
}

fn at(seconds: u64) -> Time {
    (SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)).into()
}

fn address(host: u8) -> IpAddr {
    IpAddr::from([10, 42, 0, host])
}

fn pool(text: &str) -> Pool {
    Pool::new(Arc::new(snapshot_of(text)), at(0)).unwrap()
}

fn allowed_by(policy: &ActivePolicy) -> Vec<&'static str> {
    let passes = |name: &&str| policy.get().evaluator.lookup(name).decision.verdict.passes();
    ["a.test", "b.test", "c.example"].into_iter().filter(passes).collect()
}

fn was_woken(policy: &mut ActivePolicy) -> bool {
    policy.next().now_or_never().is_some()
}

impl Harness {
    fn new(policy: &str) -> Self {
        Self::with_budget(policy, usize::MAX)
    }

    fn with_budget(policy: &str, budget: usize) -> Self {
        let mut harness = Self { table: ClaimTable::new(pool(policy), budget), now: Instant::now(), time: at(0) };
        harness.confirm();
        harness
    }

    fn confirm(&mut self) {
        self.table.confirm(Some(self.now));
        self.table.tick(self.now, self.time);
    }

    fn wait(&mut self, seconds: u64) {
        self.now += Duration::from_secs(seconds);
        self.table.tick(self.now, self.time);
    }

    /// Adds a pod whose name is its UID, without reading its claim.
    fn see(&mut self, uid: &str, host: u8, claim: &str) {
        let (addresses, claim) = (vec![address(host)], ClaimText::new(claim));
        self.table.put(Pod { uid: uid.into(), name: uid.into(), addresses, claim });
    }

    fn put(&mut self, uid: &str, host: u8, claim: &str) {
        self.see(uid, host, claim);
        self.read_claims();
    }

    fn read_one(&mut self) -> bool {
        self.table.next_job(self.time).map(|job| self.table.finish(job.run(Sets::built_in()))).is_some()
    }

    fn read_claims(&mut self) {
        while self.read_one() {}
    }

    fn policy(&self, host: u8) -> ActivePolicy {
        self.table.directory().find(address(host)).1
    }

    fn allowed(&self, host: u8) -> Vec<&'static str> {
        allowed_by(&self.policy(host))
    }

    fn reason(&self, host: u8) -> Reason {
        self.policy(host).get().cause(Basis::DefaultAction).reason()
    }

    fn state(&self, uid: &str) -> &'static str {
        match self.table.enforced_claim(uid) {
            None => "not enforced",
            Some(EnforcedClaim::Absent) => "none",
            Some(EnforcedClaim::Valid(_)) => "valid",
            Some(EnforcedClaim::Invalid(_)) => "invalid",
        }
    }
}

#[test]
fn each_pod_gets_what_both_its_claim_and_the_pool_allow() {
    let mut harness = Harness::new(POOL);
    harness.put("a", 1, "[a.test, c.example]");
    harness.put("b", 2, "[b.test]");
    harness.put("unclaimed", 3, "");
    harness.put("bad", 4, "{egress: [");
    harness.put("huge", 5, &format!("[a.test]{}", " ".repeat(200_000)));
    assert_eq!([harness.allowed(1), harness.allowed(2)], [["a.test"], ["b.test"]]);
    assert_eq!([3, 4, 5].map(|host| harness.allowed(host)), [NOTHING; 3]);
    let states = ["a", "unclaimed", "bad", "huge", "other"].map(|uid| harness.state(uid));
    assert_eq!(states, ["valid", "none", "invalid", "invalid", "not enforced"]);
    assert!(harness.table.take_warnings()[1].contains("the pod huge is closed"));
}

#[test]
fn only_a_known_pod_gets_the_whole_pool_and_a_claim_outlasts_the_key() {
    for policy in ["{claims: optional, allowList: ['*.test']}", "['*.test']"] {
        let mut harness = Harness::new(POOL);
        harness.put("a", 1, "[a.test]");
        harness.put("unclaimed", 2, "");
        harness.table.set_pool(pool(policy));
        harness.read_claims();
        assert_eq!([1, 2, 3].map(|host| harness.allowed(host)), [&["a.test"][..], &["a.test", "b.test"], &[]]);
        assert_eq!(harness.reason(3), Reason::UnknownClient);
    }
}

#[test]
fn change_wakes_only_its_own_pod_and_never_closes_it_in_between() {
    let mut harness = Harness::new(POOL);
    harness.put("a", 1, "[a.test]");
    harness.put("b", 2, "[a.test]");
    let [mut first, mut second] = [1, 2].map(|host| harness.policy(host));
    // A new handle may still have to report the policy that it was created with.
    let _ = [&mut first, &mut second].map(was_woken);

    harness.see("a", 1, "[a.test, b.test]");
    assert!(!was_woken(&mut first));
    harness.read_claims();
    assert!(was_woken(&mut first) && allowed_by(&first) == ["a.test", "b.test"]);
    harness.table.remove("a");
    assert!(was_woken(&mut first) && allowed_by(&first).is_empty());
    harness.put("b", 2, "[a.test]");
    harness.confirm();
    assert!(!was_woken(&mut second));
}

#[test]
fn old_connections_never_get_the_claim_of_the_next_pod_at_their_address() {
    let mut harness = Harness::new(POOL);
    harness.put("a", 1, "[a.test]");
    let of_first = harness.policy(1);
    harness.table.remove("a");
    harness.put("b", 1, "[b.test]");
    assert_eq!((allowed_by(&of_first), harness.allowed(1)), (vec![], vec!["b.test"]));
}

#[test]
fn two_pods_with_one_address_are_both_closed_whatever_is_announced() {
    let mut harness = Harness::new(POOL);
    harness.put("old", 1, "[a.test]");
    let of_old = harness.policy(1);
    harness.put("new", 1, "[b.test]");
    assert_eq!([allowed_by(&of_old), harness.allowed(1)], [NOTHING; 2]);
    assert_eq!(harness.table.announce(address(1), "new"), PodStatus::SharedAddress);
    assert_eq!(harness.allowed(1), NOTHING);
    harness.table.remove("old");
    assert_eq!(harness.table.announce(address(1), "new"), PodStatus::Known);
    assert_eq!(harness.allowed(1), ["b.test"]);
}

#[test]
fn announcement_closes_the_former_pod_for_good_and_touches_no_other_address() {
    let mut harness = Harness::new(POOL);
    harness.put("old", 1, "[a.test]");
    harness.put("neighbour", 2, "[b.test]");
    assert_eq!(harness.table.announce(address(1), "neighbour"), PodStatus::Unknown);
    assert_eq!([harness.allowed(1), harness.allowed(2)], [&[][..], &["b.test"]]);

    harness.put("old", 1, "[a.test, b.test]");
    assert_eq!(harness.table.announce(address(1), "old"), PodStatus::Displaced);
    assert_eq!((harness.allowed(1), harness.state("old")), (vec![], "not enforced"));
    harness.put("old", 3, "[a.test]");
    assert_eq!(harness.allowed(3), ["a.test"]);
}

#[test]
fn announcement_leaves_nothing_behind_for_a_later_pod() {
    let mut harness = Harness::new(POOL);
    assert_eq!(harness.table.announce(address(1), "made-up"), PodStatus::Unknown);
    assert!(harness.table.holders.is_empty() && harness.table.pods.is_empty());
    harness.see("a", 1, "[a.test]");
    assert_eq!(harness.table.announce(address(1), "a"), PodStatus::Unknown);
    harness.read_claims();
    assert_eq!(harness.table.announce(address(1), "a"), PodStatus::Known);
}

#[test]
fn table_that_is_not_confirmed_closes_and_reopens_only_with_current_claims() {
    let mut harness = Harness { table: ClaimTable::new(pool(POOL), usize::MAX), now: Instant::now(), time: at(0) };
    harness.put("a", 1, "[a.test]");
    harness.put("deleted", 2, "[a.test]");
    assert_eq!((harness.allowed(1), harness.reason(1)), (vec![], Reason::PodWatchBroken));
    harness.confirm();
    harness.wait(29);
    assert_eq!(harness.allowed(1), ["a.test"]);
    harness.wait(2);
    assert_eq!(harness.allowed(1), NOTHING);
    assert_eq!(harness.table.announce(address(1), "a"), PodStatus::WatchBroken);

    harness.table.begin_list();
    harness.see("a", 1, "[b.test]");
    harness.table.end_list();
    harness.confirm();
    assert_eq!([harness.allowed(1), harness.allowed(2)], [NOTHING; 2]);
    harness.read_claims();
    assert_eq!([harness.allowed(1), harness.allowed(2)], [&["b.test"][..], &[]]);
}

#[test]
fn job_that_ran_under_a_replaced_pool_is_discarded() {
    let mut harness = Harness::new(POOL);
    harness.put("a", 1, "[a.test, b.test]");
    harness.see("b", 2, "[a.test]");
    let job = harness.table.next_job(harness.time).unwrap();
    let narrower = pool("{claims: required, allowList: [b.test]}");
    let snapshot = Arc::clone(&narrower.snapshot);
    harness.table.set_pool(narrower);
    harness.table.finish(job.run(Sets::built_in()));
    assert!(harness.allowed(2).is_empty() && !harness.table.enforces(&snapshot));
    harness.read_claims();
    assert_eq!([harness.allowed(1), harness.allowed(2)], [&["b.test"][..], &[]]);
    assert!(harness.table.enforces(&snapshot));
}

#[test]
fn grant_ends_on_time_and_does_not_return_if_the_clock_goes_back() {
    let mut harness = Harness::new(POOL);
    let grant = "{action: allow, target: b.test, expires: '1970-01-01T00:00:10Z'}";
    harness.put("a", 1, &format!("egress: [{{action: allow, target: a.test}}, {grant}]"));
    assert_eq!(harness.table.tick(harness.now, at(4)), Some(Duration::from_secs(6)));
    assert!(harness.allowed(1) == ["a.test", "b.test"] && !harness.table.has_jobs());
    harness.table.tick(harness.now, at(10));
    harness.read_claims();
    assert_eq!(harness.allowed(1), ["a.test"]);
    harness.table.set_pool(pool(POOL));
    harness.read_claims();
    assert_eq!(harness.allowed(1), ["a.test"]);
}

#[test]
fn large_claims_neither_delay_nor_displace_a_small_one() {
    const BUDGET: usize = 1 << 20;
    let large = |n| format!("[a.test{}]", (0..200).map(|rule| format!(", r{rule}.p{n}.test")).collect::<String>());
    let mut harness = Harness::with_budget(POOL, BUDGET);
    harness.put("early", 1, "[a.test]");
    (10..40).for_each(|host| harness.see(&format!("large-{host}"), host, &large(host)));
    harness.see("late", 2, "[b.test]");
    harness.read_one();
    assert_eq!(harness.allowed(2), ["b.test"]);
    while harness.read_one() {
        assert!(harness.table.claim_bytes() <= BUDGET);
    }
    assert_eq!([harness.allowed(1), harness.allowed(2)], [["a.test"], ["b.test"]]);
    let (kept, dropped): (Vec<u8>, Vec<u8>) = (10..40).partition(|host| harness.allowed(*host) == ["a.test"]);
    assert!(!kept.is_empty() && dropped.iter().all(|host| harness.state(&format!("large-{host}")) == "invalid"));

    kept.iter().for_each(|host| harness.table.remove(&format!("large-{host}")));
    harness.put(&format!("large-{}", dropped[0]), dropped[0], &large(dropped[0]));
    assert_eq!(harness.allowed(dropped[0]), ["a.test"]);
}

#[test]
fn pod_whose_short_claim_keeps_changing_delays_neither_a_longer_claim_nor_an_expiry() {
    let mut harness = Harness::new(POOL);
    harness.put("granted", 1, "egress: [{action: allow, target: a.test, expires: '1970-01-01T00:01:00Z'}]");
    harness.put("narrowed", 2, "[a.test, b.test]");
    harness.see("narrowed", 2, "[b.test, a-long-name.test]");
    (10..200).for_each(|host| harness.see(&format!("pod-{host}"), host, &format!("[p{host}.test]")));
    assert_eq!([harness.allowed(1), harness.allowed(2)], [vec!["a.test"], vec!["a.test", "b.test"]]);
    harness.time = at(60);
    harness.confirm();
    for change in 0..3 {
        harness.see("busy", 3, &format!("[x{change}]"));
        harness.read_one();
    }
    assert_eq!([harness.allowed(1), harness.allowed(2)], [vec![], vec!["b.test"]]);
}

#[test]
fn equal_claims_are_stored_once_and_nothing_outlasts_the_pods() {
    let mut harness = Harness::new(POOL);
    harness.put("a", 1, "[a.test]");
    let bytes = harness.table.claim_bytes();
    harness.put("b", 2, "[b.test]");
    harness.see("b", 2, "[c.example]");
    harness.put("b", 2, "[a.test]");
    assert!(bytes > 0 && harness.table.claim_bytes() == bytes);
    harness.see("b", 2, "[b.test]");
    harness.table.begin_list();
    harness.table.end_list();
    assert!(harness.table.claim_bytes() == 0 && harness.table.holders.is_empty() && !harness.table.has_jobs());
}
