//! `compose` for a policy that decrypts, in each layout.

use std::os::unix::fs::PermissionsExt;

use egress_tests::docker::{DECRYPTING, Network, TOOLS_IMAGE};
use egress_tests::programs::Scratch;

use crate::compose::Project;

#[test]
#[ignore = "needs Docker"]
fn workload_trusts_the_authority_and_never_holds_the_secret() {
    let sources = Scratch::with(&[("api/token", "open-sesame\n")]);
    for (path, mode) in [("api", 0o755), ("api/token", 0o644)] {
        std::fs::set_permissions(sources.path().join(path), PermissionsExt::from_mode(mode)).unwrap();
    }
    for layout in [&[][..], &["--proxy"], &["--gateway", "--subnet=203.0.113.208/28"]] {
        let network = Network::default();
        let flags =
            [&["--workload-image", &TOOLS_IMAGE, "--credentials-dir", sources.path().to_str().unwrap()], layout]
                .concat();
        let project = Project::with_policy(&network, &flags, DECRYPTING);
        project.service("workload").expect_decryption();
    }
}
