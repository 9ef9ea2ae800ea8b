//! Tests `include` in a policy that the sidecar reads itself.

use egress_tests::lab::{Lab, echoes, eventually};
use egress_tests::programs::Run;

#[test]
fn change_to_an_included_file_takes_effect_and_a_bad_one_keeps_the_last_good_policy() {
    let lab = Lab::default();
    lab.write("common/base.yaml", "include: [list.txt]");
    lab.write("common/list.txt", "allowed.test");
    let sidecar = lab.sidecar("include: [common/base.yaml]", &[]);
    assert_eq!(["allowed.test", "other.test"].map(|name| lab.dns_status(name)), ["NOERROR", "NXDOMAIN"]);
    let mut stream = lab.connect("198.51.100.10:443").unwrap();

    lab.write("common/base.yaml", "include: [list.txt, later.txt]");
    sidecar.expect_log("common/later.txt: No such file");
    assert!(echoes(&mut stream) && sidecar.status().to_string().contains("common/base.yaml:1"));
    lab.write("common/later.txt", "other.test");
    eventually("the file that was missing is read", || lab.dns_status("other.test") == "NOERROR");

    lab.write("common/list.txt", "# nothing");
    eventually("the removed domain is blocked", || lab.dns_status("allowed.test") == "NXDOMAIN");
    assert!(!echoes(&mut stream));
}

#[test]
fn policy_from_the_api_or_a_variable_cannot_include() {
    let lab = Lab::default();
    lab.write("common.yaml", "[other.test]");
    let policy = r#"{"include": ["common.yaml"]}"#;
    let refused = Run::of(lab.sidecar_command(&["--rules", policy]).current_dir(lab.path("")), "");
    assert_eq!(refused.code, 2, "{refused}");
    let sidecar = lab.start(lab.sidecar_command(&["--rules", "[allowed.test]"]).current_dir(lab.path("")));
    let response = sidecar.api("POST /policy", policy);
    assert!(response.status == 400 && response.body.contains("read from a file"), "{response:?}");
    assert_eq!(["allowed.test", "other.test"].map(|name| lab.dns_status(name)), ["NOERROR", "NXDOMAIN"]);
}
