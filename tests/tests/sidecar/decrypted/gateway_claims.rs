//! Tests credentials, request rules and explained denials for two pods that share a gateway and have different claims.

use egress_tests::lab::{Namespace, POD, PodApi, PodSpec, eventually};
use egress_tests::programs::Run;
use serde_json::json;

use super::modes::mount_ca;
use super::{BEARER, OriginLab, script};
use crate::gateway_claims::{FIRST, SECOND, clients};

const POOL: &str = "
name: pool
claims: required
explainDenials: true
allowList: [allowed.test, other.test]
credentials:
  - {name: api, hosts: [allowed.test], headers: {Authorization: 'Bearer {{.token}}'}}
  - {name: git, hosts: [other.test], headers: {Authorization: 'Bearer {{.token}}'}}
";

#[test]
#[ignore = "needs an API server"]
fn each_pod_gets_only_the_credentials_and_requests_of_its_own_claim() {
    let lab = OriginLab::new();
    let (api, [first, second]) = (PodApi::start(&lab), clients(&lab));
    mount_ca(&lab);
    lab.write("credentials/git/token", "git-0123456789");
    lab.write("policy.json", POOL);
    let of_first = "{egress: [{action: allow, target: allowed.test}], credentials: [api]}";
    let of_second = "{egress: [{action: allow, target: other.test},
        {action: allow, target: allowed.test, http: [{methods: [GET]}]}], credentials: [git]}";
    api.create(&[PodSpec::client("first", FIRST, of_first), PodSpec::client("second", SECOND, of_second)]);
    let flags = ["--credentials-dir=credentials", "--ca-dir=ca", "--mitmproxy-upstream-extra-ca=root.pem"];
    let gateway = lab.start(api.gateway_command(&lab.pod, POD).args(flags));
    let curl = |pod: &Namespace, words: &str| {
        Run::of(&mut script(&lab, pod, &format!("curl -sS -m 20 {words}")), "").success()
    };
    let sent_by = |pod, words: &str| {
        curl(pod, words);
        lab.authorizations().concat()
    };

    for flags in ["--http1.1".to_owned(), "--http2".to_owned(), format!("-x {POD}:3128")] {
        let [allowed, other] = ["allowed", "other"].map(|host| format!("{flags} https://{host}.test/"));
        assert_eq!(sent_by(&first, &format!("-d x {allowed}")), format!("allowed.test {BEARER}"));
        assert_eq!(sent_by(&second, &allowed), "allowed.test none");
        assert_eq!(sent_by(&second, &other), "other.test Bearer git-0123456789");
        assert!(curl(&first, &other).contains("Refused: "));
        assert!(curl(&second, &format!("-d x {allowed}")).contains("Refused: POST allowed.test:443/"));
        assert_eq!(lab.authorizations().concat(), "");
    }
    gateway.expect_audit(json!({"workload": "second", "host": "other.test", "credential": "git"}));

    lab.write("credentials/api/token", "rotated-0123456789");
    let of_first = || sent_by(&first, "https://allowed.test/");
    eventually("the new secret is sent", || of_first() == "allowed.test Bearer rotated-0123456789");
    api.claim("first", "{egress: [{action: allow, target: allowed.test, http: [{methods: [GET]}]}]}");
    eventually("the credential is withdrawn", || of_first() == "allowed.test none");
}
