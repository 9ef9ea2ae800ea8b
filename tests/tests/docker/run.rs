//! `egress-sidecar run` inside a container.

use egress_tests::docker::{Network, SIDECAR_IMAGE, docker};
use egress_tests::programs::{Run, tool};

/// The image's own user runs busybox under a policy, behind Docker's resolver.
fn run(network: &Network, options: &[&str], script: &str) -> Run {
    let busybox = format!("{}:/busybox:ro", tool("busybox").display());
    let command = [&SIDECAR_IMAGE, "run", "--allow", "allowed.test", "--", "/busybox", "sh", "-c", script];
    docker(
        &[&["run", "--rm", "--pull", "never", "--volume", &busybox][..], &network.flags(), options, &command].concat(),
    )
}

#[test]
#[ignore = "needs Docker"]
fn container_needs_only_what_the_refusal_names() {
    let network = Network::default();
    let refused = run(&network, &[], "echo ran");
    assert_eq!((refused.code, &*refused.stdout), (125, ""), "{refused}");
    let cure = refused.stderr.lines().find(|line| line.contains("--security-opt")).unwrap();
    let cure: Vec<&str> = cure.split_whitespace().collect();

    let script = format!(
        "for host in allowed.test blocked.test {}; do /busybox wget -qO- $host || echo blocked; done",
        network.blocked
    );
    // With NET_ADMIN, the program's file gives it a capability at the start.
    for more in [&["--cap-drop", "ALL"][..], &["--cap-add", "NET_ADMIN"], &["--user", "0"]] {
        let run = run(&network, &[&cure, more].concat(), &script);
        assert_eq!(run.stdout, "hello\nblocked\nblocked\n", "{more:?}: {run}");
        assert!(!run.stderr.contains("timed out") && run.stderr.contains("--allow blocked.test"), "{run}");
    }
    assert!(!network.resolver_log().contains("] blocked.test"));
}
