//! Tests what happens to requests and credentials when a rule expires.

use egress_tests::lab::FakeClock;
use nix::sys::signal::SIGKILL;

use super::{BEARER, OriginLab, sidecar_command, status};
use crate::expiry::{HOUR, wait_for_expired_rules, with_times};

const POLICY: &str = "
egress:
  - {action: allow, target: allowed.test, expires: 'IN_1_HOUR'}
  - {action: allow, target: other.test, http: [{methods: [POST]}], expires: 'IN_1_HOUR'}
  - {action: allow, target: other.test, http: [{methods: [GET]}]}
  - {action: allow, target: api.shop.test, http: [{methods: [GET]}], expires: 'IN_1_HOUR'}
  - {action: allow, target: '*.shop.test'}
credentials:
  - {name: api, hosts: [allowed.test], headers: {Authorization: 'Bearer {{ .token }}'}}
";

#[test]
fn expired_rule_ends_its_requests_and_its_credential_but_not_decryption_and_the_policy_still_loads() {
    let (lab, policy) = (OriginLab::new(), with_times(POLICY));
    let clock = FakeClock::new(&lab);
    let start = || lab.start(clock.apply_to_wall_clock(&mut sidecar_command(&lab, &policy, &[], "")));
    let mut sidecar = start();
    let requests = [
        "https://allowed.test/",
        "-X POST https://other.test/",
        "https://other.test/",
        "https://api.shop.test/",
        "-H 'Host: blocked.test' https://api.shop.test/",
    ];
    assert_eq!(requests.map(|request| status(&lab, request)), [200, 200, 200, 200, 421]);
    assert!(lab.authorizations()[0].ends_with(BEARER));

    clock.set_ahead(2 * HOUR);
    for _ in 0..2 {
        wait_for_expired_rules(&sidecar, &lab, 3);
        assert_eq!(requests.map(|request| status(&lab, request)), [0, 403, 200, 200, 421]);
        assert_eq!(lab.authorizations(), ["other.test none", "api.shop.test none"]);
        sidecar.stop(SIGKILL);
        sidecar = start();
    }
}
