//! Tests `compose` with a policy that decrypts, in each layout.

use std::os::unix::fs::PermissionsExt;
use std::time::SystemTime;

use egress_authority::Authority;
use egress_tests::docker::{DECRYPTING, Network, TOOLS_IMAGE};
use egress_tests::programs::Scratch;

use crate::project::Project;

#[test]
#[ignore = "needs Docker"]
fn workload_trusts_the_ca_and_never_sees_the_secret() {
    let root = Authority::generate(SystemTime::now()).unwrap().certificate;
    let profile = "{preset: docker, extraRoots: root.crt}";
    let sources = Scratch::with(&[("api/token", "open-sesame\n"), ("root.crt", &root), ("profile.yaml", profile)]);
    let profile = format!("--profile={}", sources.path().join("profile.yaml").display());
    for (path, mode) in [("api", 0o755), ("api/token", 0o644)] {
        std::fs::set_permissions(sources.path().join(path), PermissionsExt::from_mode(mode)).unwrap();
    }
    for layout in [&[][..], &["--proxy"], &["--gateway", "--subnet=203.0.113.208/28"]] {
        let network = Network::default();
        let flags = [
            &["--workload-image", &TOOLS_IMAGE, &profile, "--credentials-dir", sources.path().to_str().unwrap()],
            layout,
        ]
        .concat();
        let project = Project::with_policy(&network, &flags, DECRYPTING);
        let workload = project.service("workload");
        workload.expect_decryption();
        assert!(workload.sh("cat $NODE_EXTRA_CA_CERTS").success().ends_with(&root));
    }
}
