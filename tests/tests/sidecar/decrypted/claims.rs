//! Tests the requests and credentials of a claimed pod.

use super::{BEARER, OriginLab, start, status};
use crate::claims::set_claim;

const POOL: &str = "
claims: required
egress:
  - {action: allow, target: other.test, http: [{methods: [GET, PUT]}]}
  - {action: allow, target: allowed.test}
credentials:
  - {name: first, hosts: [allowed.test], headers: {Authorization: 'Bearer {{ .token }}'}}
  - {name: api, hosts: [allowed.test], headers: {Authorization: 'Bearer {{ .token }}'}}
";

#[test]
fn pod_gets_only_the_credentials_that_it_claims_and_the_requests_that_both_allow() {
    let lab = OriginLab::new();
    lab.write("credentials/first/token", "someone-elses-token\n");
    lab.write("claim", "[allowed.test, other.test]");
    let sidecar = start(&lab, POOL, "--claim-file claim");
    let requests =
        ["https://allowed.test/", "-X PUT https://other.test/", "-X POST https://other.test/", "https://other.test/"];
    assert_eq!(requests.map(|request| status(&lab, request)), [200, 200, 403, 200]);
    assert_eq!(lab.authorizations()[0], "allowed.test none");

    let rules =
        "[{action: allow, target: allowed.test}, {action: allow, target: other.test, http: [{methods: [GET, POST]}]}]";
    set_claim(&sidecar, &lab, &format!("{{credentials: [api], egress: {rules}}}"));
    assert_eq!(requests.map(|request| status(&lab, request)), [200, 403, 403, 200]);
    assert_eq!(lab.authorizations()[0], format!("allowed.test {BEARER}"));
}
